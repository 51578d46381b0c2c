"""Noise with heavy or skewed tails. Its extremes are cut back (winsorised), which leaves nearly Gaussian noise.

An extreme value is noise if it stands alone. One that a neighbour shares, as in a star or a line, is signal and stays.
"""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ...noise.spikes import MEDIAN_SIZE
from ..blocks import nearest_neighbours, running_median, with_margin
from ..excerpts import Excerpts
from .details import PIECE, TOP, details_along

_LIMIT = 2.5  # standard deviations from the local median, which one Gaussian value in eighty passes
_SHARED = 3.0  # the peak of the sharpest spot that is still resolved, over the height of its nearest neighbours
_LEAST_ENERGY = 0.02  # of the variance, that the tails must hold beyond those of Gaussian noise
_SURE = 4.0  # standard deviations of a count
_VALUES = 1 << 18  # in which the tails are sought


def _shared_height(neighbours: list[Tensor]) -> Tensor:
    """The highest of two neighbours, or the second highest of more, as one of those is often an outlier itself."""
    first, second = neighbours[0], torch.full_like(neighbours[0], -torch.inf)
    for other in neighbours[1:]:
        first, second = first.maximum(other), second.maximum(first.minimum(other))
    return first if len(neighbours) <= 2 else second


@torch.no_grad()
def beyond_limits(values: Tensor, sigma: float) -> Tensor:
    """The part of each value [N, C, *axes] that passes what its surroundings and Gaussian noise of `sigma` allow."""
    median = running_median(with_margin(values, 2))
    around = list(nearest_neighbours(values)) or [values]
    slopes = [(other - median).abs() for other in nearest_neighbours(median)] or [torch.zeros_like(median)]
    steepest = reduce(torch.maximum, slopes)
    steepest = reduce(torch.maximum, nearest_neighbours(steepest), steepest)
    reach = _LIMIT * sigma + _SHARED * (steepest - sigma).clamp(min=0)
    above = reach + _SHARED * (_shared_height(around) - median - _LIMIT * sigma).clamp(min=0)
    below = reach + _SHARED * (_shared_height([-other for other in around]) + median - _LIMIT * sigma).clamp(min=0)
    offsets = values - median
    return (offsets - offsets.clamp(-below, above)).nan_to_num(0)


class HeavyTails(NamedTuple):
    """The tails that a fit found, in the units of its model."""

    sigma: float  # of the Gaussian core of the noise
    mean: float  # of what is cut off. It is put back, since a skewed tail belongs to the mean of the noise.
    share: float  # of the values that are cut

    def cut_from(self, values: Tensor) -> Tensor:
        """What to take off the values, so that their noise has light tails and the same mean."""
        return beyond_limits(values, self.sigma) - self.mean


def heavy_tails(excerpts: Excerpts, seed: int) -> HeavyTails | None:
    """The tails of the noise, if they hold clearly more than those of Gaussian noise, and are one law with its core.

    Rare events are no such tail: more of them lie far out than just beyond the limit.
    """
    batch = max(excerpts, key=Tensor.numel)
    batch = batch[: max(_VALUES // batch[0].numel(), 1)]
    axis = max(range(2, batch.ndim), key=batch.size)
    batch = batch.narrow(axis, 0, min(batch.shape[axis], max(_VALUES * batch.shape[axis] // batch.numel(), 4 * PIECE)))
    if batch.shape[axis] < PIECE:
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
    if energy < _LEAST_ENERGY or near < _SURE * count**0.5 or near < far:
        return None
    return HeavyTails(sigma, sigma * float(cut.sum()) / measured, int(cut.count_nonzero()) / measured)
