"""Whether a recording holds a signal beside the noise that was found, and what stands in where it holds no noise."""

import math

import torch
from torch import Tensor

from ...inputs.arrays import cube
from ...noise.level import resolution_of_clean
from ..excerpts import Excerpts, drawn, usual_extent
from .covariance import Found
from .sampling import SAMPLED, STRETCH, sampled

_STANDS_OUT = 6.0  # standard errors of a correlation, with other places or with other channels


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


def empty_channels(excerpts: Excerpts) -> Tensor:
    """[C]: those in which nothing stands out. They are not correlated with themselves, nor with any other."""
    largest = max(excerpts, key=Tensor.numel)
    if len(largest) > 1 and largest.shape[1] == 1 and not _is_ordered(largest):
        return torch.ones(1, dtype=torch.bool)
    shape = cube(usual_extent(excerpts), STRETCH)
    pieces = sampled(excerpts, shape, SAMPLED // excerpts[0].shape[1], 0, True)[0].flatten(2).double()
    if not len(pieces):
        return torch.zeros(largest.shape[1], dtype=torch.bool)
    standard = pieces - pieces.mean((0, 2), keepdim=True)
    standard = standard / standard.square().mean((0, 2), keepdim=True).sqrt().clamp(min=1e-300)
    size, chance = standard.shape[2], _STANDS_OUT / math.sqrt(standard[:, 0].numel())
    along = torch.fft.irfft(torch.fft.rfft(standard).abs().square().mean(0), size)[:, 1:] / size
    across = torch.einsum("nck,ndk->cd", standard, standard).fill_diagonal_(0) / standard[:, 0].numel()
    return torch.cat([along, across], 1).abs().amax(1) < chance
