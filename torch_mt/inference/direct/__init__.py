"""The shortest way to the kernels, for the plain calls of which loops make thousands.

On a few rows, the general way through the checks, the operator and a back end takes several times as long as the
kernels. This one asks only whether a call is of the plainest kind, and leaves every other to that.
"""

from collections.abc import Callable
from contextlib import suppress
from operator import is_
from typing import Any

import torch
from torch import Tensor

from ...model import Model
from ...model.buffers import GraphBuffers
from ...native.torch_private import any_requires_grad, buffers_of, is_unwatched
from ..dispatch import is_forced
from .aligned import AlignedOnCpu
from .changes import watch
from .on_cpu import OnCpu


def _way_to_kernels(model: Model) -> Callable[[Tensor, Any], Tensor | None]:
    landmarks = model.mixture.landmarks
    if landmarks.is_cpu:
        return (OnCpu(model) if model.aligned is None else AlignedOnCpu(model)).call
    if landmarks.is_cuda and model.aligned is None:
        with suppress(ImportError):
            from .on_cuda import OnCuda

            return OnCuda(model).call
    return lambda _x, _sigma: None


class _Prepared:
    """The way for one state of the buffers, and what tells whether they are still in it."""

    def __init__(self, buffers: GraphBuffers) -> None:
        model = buffers.model()
        self.numbers = buffers.numbers
        self.tensors = list(buffers_of(buffers).values())
        filled = [tensor for tensor in self.tensors if tensor.numel()]
        self.changed, self.floats = watch(filled), tuple(filter(Tensor.is_floating_point, filled))
        self.call = _way_to_kernels(model)


def denoise(buffers: GraphBuffers, x: Any, sigma: Any) -> Tensor | None:
    """What `m(x, sigma)` gives, or None if the call must take the general way."""
    if type(x) is not Tensor or x.dtype is not torch.float32 or not is_unwatched() or is_forced():
        return None
    if type(sigma) is Tensor:
        if sigma.is_cpu and not (sigma.ndim or sigma.requires_grad or sigma.is_complex()):
            sigma = float(sigma)  # as a loop over a schedule gives it
    elif sigma is not None and type(sigma) is not float:
        return None
    known = buffers.shortcut
    if (
        known is None
        or known.numbers is not buffers.numbers
        or not all(map(is_, buffers_of(buffers).values(), known.tensors))
        or known.changed()
        or any_requires_grad(*known.floats)  # which the buffers refuse
    ):
        known = buffers.shortcut = _Prepared(buffers)
    return known.call(x, sigma)
