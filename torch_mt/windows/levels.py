"""The σ of a call on whole recordings: none, one, or one for each."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..inference.call import CallOptions, decode
from ..inference.dispatch import is_readable
from ..inputs import arguments
from ..model import Model
from ..native.modes import exact_products
from .geometry import by_kernel

# One for all recordings, as a number or a tensor without axes; or one for each, as [N, 1, …] beside [N, C, *axes].
Level = float | Tensor


def call_on(model: Model, sigma: Any, batch: tuple[int, ...], like: Tensor) -> CallOptions:
    """Levels on a device are not checked, which would wait for it."""
    call = decode(model, None if sigma is None else arguments.noise_levels(sigma, batch))
    if isinstance(call.sigma, float) or (call.sigma is not None and is_readable(call.sigma, like)):
        arguments.check_levels(np.array([call.sigma] if isinstance(call.sigma, float) else call.sigma.tolist()))
    return call


def of_samples(call: CallOptions, samples: range) -> CallOptions:
    """The call on some recordings of a batch."""
    if isinstance(call.sigma, Tensor) and call.sigma.numel() > 1:
        return call._replace(sigma=call.sigma[samples.start : samples.stop])
    return call


def of_windows(level: Level, recordings: Tensor) -> Level:
    """The level of windows [n], given the index of the recording that each is from. One level stays one."""
    return level.flatten()[recordings] if isinstance(level, Tensor) and level.ndim else level


def at_each_level(
    batch: Tensor, unchanged: Tensor, call: CallOptions, unit: float, denoise: Callable[[Tensor, CallOptions], Tensor]
) -> Tensor:
    """Call `denoise` with a `Level`. At zero the recordings are `unchanged`, but for their gaps.

    The CPU's kernels take one level at a time.
    """

    def at(values: Tensor, unchanged: Tensor, level: Level | None) -> Tensor:
        if isinstance(level, Tensor):
            noiseless = level == 0
            result = denoise(values, call._replace(sigma=level.masked_fill(noiseless, unit)))
            return unchanged.where(~unchanged.isnan() & noiseless if call.traits.gaps else noiseless, result)
        if level != 0:
            return denoise(values, call)
        if not call.traits.gaps:
            return unchanged.clone()
        return unchanged.where(~unchanged.isnan(), denoise(values, call._replace(sigma=unit)))

    with exact_products(batch):
        if not isinstance(call.sigma, Tensor):
            return at(batch, unchanged, call.sigma)
        levels = call.sigma.to(batch.dtype)
        levels = levels.to(batch.device, non_blocking=levels.is_cpu)
        if not by_kernel(batch, levels):
            return at(batch, unchanged, levels.expand(len(batch)).view(-1, *[1] * (batch.ndim - 1)))
        size = len(batch) // len(levels)
        results = [at(*parts) for parts in zip(batch.split(size), unchanged.split(size), levels, strict=True)]
        return results[0] if len(results) == 1 else torch.cat(results)
