"""Noise with heavy or skewed tails. Its extremes are cut back (winsorised), which leaves nearly Gaussian noise.

An extreme value is noise if it stands alone. One that a neighbour shares, as in a star or a line, is signal and stays.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ...noise.spikes import MEDIAN_SIZE
from ..blocks import cropped, nearest_neighbours, running_median, with_margin
from ..excerpts import Excerpts
from .details import PIECE, TOP, details_along

_LIMIT = 2.5  # standard deviations from the local median, which one Gaussian value in eighty passes
_SHARED = 3.0  # the peak of the sharpest spot that is still resolved, over the height of its nearest neighbours
_LEAST_ENERGY = 0.02  # of the variance, that the tails must hold beyond those of Gaussian noise
_CLUSTERED = 1.15  # size of the details beside an extreme over their usual size, beyond which it is no lone event
_BESIDE = 4  # places
_RAISED = 0.3  # standard deviations by which the neighbours of an extreme may lean its way
_SURE = 4.0  # standard deviations of a count
_FEWEST_OUTLIERS = 5  # on each side, beyond twice that limit
_JUDGED_ALONE = 8  # channels, up to which each may have tails of its own
_VALUES = 1 << 18  # in which the tails are sought


def _highest(candidates: list[Tensor], rank: int) -> Tensor:
    """The highest at each place for a `rank` of 1, the second highest for 2, and so on."""
    top = [torch.full_like(candidates[0], -torch.inf)] * rank
    for other in candidates:
        for place in range(rank):
            top[place], other = top[place].maximum(other), top[place].minimum(other)
    return top[-1]


def _shared_height(values: Tensor) -> Tensor:
    """The height that the neighbours of each value share with it.

    In a series that is the higher of two. Elsewhere one of the nearest is often an outlier itself, so it is their
    second highest, or the third highest of six along an axis, as on a thin line.
    """
    around = list(nearest_neighbours(values)) or [values]
    if len(around) <= 2:
        return _highest(around, 1)
    wider, extent = with_margin(values, 3), values.shape[2:]
    lines = (
        [
            cropped(wider, [at if other == axis else 3 for other in range(len(extent))], extent)
            for at in (0, 1, 2, 4, 5, 6)
        ]
        for axis, length in enumerate(extent)
        if length > PIECE
    )
    return reduce(torch.maximum, (_highest(line, 3) for line in lines), _highest(around, 2))


@torch.no_grad()
def beyond_limits(values: Tensor, sigma: float) -> Tensor:
    """The part of each value [N, C, *axes] that passes what its surroundings and Gaussian noise of `sigma` allow."""
    median = running_median(with_margin(values, 2))
    slopes = [(other - median).abs() for other in nearest_neighbours(median)] or [torch.zeros_like(median)]
    steepest = reduce(torch.maximum, slopes)
    steepest = reduce(torch.maximum, nearest_neighbours(steepest), steepest)
    reach = _LIMIT * sigma + _SHARED * (steepest - sigma).clamp(min=0)
    above = reach + _SHARED * (_shared_height(values) - median - _LIMIT * sigma).clamp(min=0)
    below = reach + _SHARED * (_shared_height(-values) + median - _LIMIT * sigma).clamp(min=0)
    offsets = values - median
    return (offsets - offsets.clamp(-below, above)).nan_to_num(0)


class HeavyTails(NamedTuple):
    """The tails that a fit found, in the units of its model."""

    sigma: float  # of the Gaussian core of the noise
    mean: float  # of what is cut off. It is put back, since a skewed tail belongs to the mean of the noise.
    share: float  # of the values that are cut
    channel: int | None = None  # in which they lie, or None for all


def cut_from(values: Tensor, tails: Sequence[HeavyTails]) -> Tensor:
    """What to take off the values, so that their noise has light tails and the same mean."""
    cut = torch.zeros_like(values)
    for tail in tails:
        channels = slice(None) if tail.channel is None else slice(tail.channel, tail.channel + 1)
        cut[:, channels] = beyond_limits(values[:, channels], tail.sigma) - tail.mean
    return cut


def _stand_alone(values: Tensor, cut: Tensor, axis: int) -> bool:
    """Whether the places beside the extremes are like any others, for values in units of the noise.

    Beside the peaks of a texture the details are large too, and beside those of faint stars the values are raised.
    """
    length = values.shape[axis] - 2 * _BESIDE

    def at(offset: int) -> Tensor:
        return values.narrow(axis, _BESIDE + offset, length)

    cut = cut.narrow(axis, _BESIDE, length)
    extreme = cut.abs() > 0.5
    bends = sum((at(2 * side) - 2 * at(3 * side) + at(4 * side)).abs().clamp(max=_LIMIT * 6**0.5) for side in (-1, 1))
    raised = ((at(-1) + at(1) - at(-3) - at(3)) / 2 * cut.sign())[extreme].nanmedian()
    assert isinstance(bends, Tensor)
    return bool(bends[extreme].nanmean() < _CLUSTERED * bends.nanmean() and raised < _RAISED)


def _scatter_both_ways(cut: Tensor) -> bool:
    """Whether the far extremes have both signs, and thin out with their size. Events of one origin do neither."""
    far = cut[cut.abs() > _LIMIT]
    if min(int((far > 0).sum()), int((far < 0).sum())) < max(_FEWEST_OUTLIERS, len(far) / 4):
        return False
    return bool(far.abs().quantile(0.25) < 2 * _LIMIT and far.abs().max() > 2 * far.abs().median())


def _tails_of(batch: Tensor, seed: int) -> HeavyTails | None:
    """The tails of the noise, if they hold clearly more than those of Gaussian noise, and are one law with its core.

    Rare events are no such tail: more of them lie far out than just beyond the limit, and to one side or at one height.
    """
    batch = batch[: max(_VALUES // batch[0].numel(), 1)]
    axis = max(range(2, batch.ndim), key=batch.size)
    batch = batch.narrow(axis, 0, min(batch.shape[axis], max(_VALUES * batch.shape[axis] // batch.numel(), 4 * PIECE)))
    if batch.shape[axis] < 2 * PIECE:
        return None
    sigma = float(details_along(batch, axis)[TOP].abs().nanmedian()) / MEDIAN_SIZE
    if not sigma > 0:
        return None
    gaussian = torch.randn(batch.shape, generator=torch.Generator().manual_seed(seed), dtype=batch.dtype)
    cut, usual = beyond_limits(batch, sigma) / sigma, beyond_limits(gaussian.where(~batch.isnan(), torch.nan), 1.0)
    measured = int((~batch.isnan()).sum())

    def more(low: float, high: float) -> tuple[int, int]:
        found, expected = (int(((part.abs() > low) & (part.abs() <= high)).sum()) for part in (cut, usual))
        return found - expected, found + expected

    (near, count), (far, _) = more(0.5, 1.5), more(2.5, 3.5)
    energy = float(cut.square().sum() - usual.square().sum()) / measured
    if energy < _LEAST_ENERGY or not (near >= max(_SURE * count**0.5, far) or _scatter_both_ways(cut)):
        return None
    if not _stand_alone(batch / sigma, cut, axis):
        return None
    return HeavyTails(sigma, sigma * float(cut.sum()) / measured, int(cut.count_nonzero()) / measured)


def heavy_tails(excerpts: Excerpts, seed: int) -> tuple[HeavyTails, ...]:
    """The tails of those channels that have any. Many channels are judged together."""
    batch = max(excerpts, key=Tensor.numel)
    if batch.shape[1] > _JUDGED_ALONE:
        return tuple(filter(None, [_tails_of(batch, seed)]))
    found = (_tails_of(channel, seed) for channel in batch.split(1, 1))
    return tuple(tail._replace(channel=n) for n, tail in enumerate(found) if tail is not None)
