"""Whether a recording holds a signal beside the noise that was found, and what stands in where it holds no noise."""

import math

import torch
from torch import Tensor

from ...errors import warn
from ...inputs.arrays import cube
from ...model.traits import UNKNOWN
from ...noise import advice
from ...noise.level import resolution_of_clean
from ..excerpts import Excerpts, drawn, usual_extent
from .covariance import Found
from .sampling import SAMPLED, STRETCH, sampled

_STANDS_OUT = 6.0  # standard errors of a correlation, with other places or with other channels
_LOUDER = 2.0  # than the usual channel


def as_clean(excerpts: Excerpts, kind: str) -> Found:
    rows = next(drawn(excerpts, cube(usual_extent(excerpts), STRETCH), 1 << 13, 0))
    rows = (rows - rows.nanmean(0)).nan_to_num(0)
    return Found(kind, resolution_of_clean(rows.numpy()), noiseless=True)


def _is_ordered(batch: Tensor) -> bool:
    """Whether, along some axis of these samples, neighbours are more alike than any two places of a sample are.

    The columns of a table are not, and any window of them looks like noise.
    """
    centred = batch - batch.nanmean(list(range(2, batch.ndim)), keepdim=True)
    steps = (centred.diff(dim=axis).square().nanmean() for axis in range(2, batch.ndim) if batch.shape[axis] > 1)
    chance = min(_STANDS_OUT / 2 / math.sqrt(batch[0, 0].numel()), 1 / 2)
    return any(step < 2 * (1 - chance) * centred.square().nanmean() for step in steps)


def beside_signal(found: Found, excerpts: Excerpts) -> Found:
    """The noise that was found, unless nothing stands out of it: then all may as well be signal.

    So a loud channel in which nothing stands out is given the noise of the quietest, and keeps its values.
    """
    largest = max(excerpts, key=Tensor.numel)
    if found.kind == UNKNOWN or (len(largest) > 1 and largest.shape[1] == 1 and not _is_ordered(largest)):
        return Found(UNKNOWN, 0.0)
    shape = cube(usual_extent(excerpts), STRETCH)
    pieces = sampled(excerpts, shape, SAMPLED // excerpts[0].shape[1], 0, True)[0].flatten(2).double()
    scales = pieces.new_ones(pieces.shape[1]) if found.noise is None else found.noise.scales().double()
    standard = pieces - pieces.mean((0, 2), keepdim=True)
    standard = standard / standard.square().mean((0, 2), keepdim=True).sqrt().clamp(min=1e-300)
    size, chance = standard.shape[2], _STANDS_OUT / math.sqrt(standard[:, 0].numel())
    along = torch.fft.irfft(torch.fft.rfft(standard).abs().square().mean(0), size)[:, 1:] / size
    across = torch.einsum("nck,ndk->cd", standard, standard).fill_diagonal_(0) / standard[:, 0].numel()
    empty = torch.cat([along, across], 1).abs().amax(1) < chance
    if empty.all():
        return Found(UNKNOWN, 0.0)
    own = empty & (scales > _LOUDER * scales[~empty].median())
    if found.noise is None or not own.any():
        return found
    warn(advice.kept_channels(own.nonzero()[:, 0].tolist()))
    lowered = (scales[~empty].min() / scales).clamp(max=1).where(own, 1).float()
    correlation = found.noise.correlation * torch.outer(lowered, lowered).view(*across.shape, *[1] * len(shape))
    variance = float(found.noise._replace(correlation=correlation).scales().square().mean())
    return found._replace(
        sigma=found.sigma * math.sqrt(variance), noise=found.noise._replace(correlation=correlation / variance)
    )
