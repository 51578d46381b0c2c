"""Values that hold no noise: padding, a zeroed background, a flat stretch, a code that is held, a sentinel.

Noise seldom repeats a value, so a run of equal values is no measurement. But sparse counts, clipped values and coarse
steps repeat as well. They are told apart by how their runs end: the same value comes back at once. And the zeros of
counts have single counts strewn among them.
"""

import math
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .blocks import apart, block_sums, dilated, eroded, interpolated, may_hold, neighbour_sums, padded
from .geometry import by_kernel

_CHANCE = 1e-5  # that noise starts a run which counts as exact
_TIES = (2, 4, 8, 16, 32, 64)  # in a row, of which a run needs the fewest that are so unlikely
_LONG = 48  # places of a run, which is three of the largest blocks that JPEG flattens
_BACKGROUND = 1 / 16  # share of a channel, from which on its runs of zeros or of an extreme value are one
_RECURRING = 1 / 4  # share of the runs whose value comes back within three places. Of counts most do, of a mask few.
_SINGLE_COUNTS = 3  # amid zeros, from which on those zeros are counts too
_FULL_SLICE = -4 * math.log(_CHANCE)  # counts in the usual slice. One with a quarter of them is still never empty.
_GROSS = 4.0  # times the range of all other values, from which on a single one is a sentinel
_MOST_SENTINELS = 3  # different values at each end of the range
_COARSER = 4  # places of a block along each axis, from one level of the filling to the next


def _equal(a: Tensor, b: Tensor) -> Tensor:
    """Compare two tensors. On the CPU, NumPy does that in a quarter of torch's time."""
    return torch.from_numpy(a.numpy() == b.numpy()) if by_kernel(a, b) else a == b


def _both(a: Tensor, b: Tensor) -> Tensor:
    """Where both flags are set, likewise."""
    return torch.from_numpy(a.numpy() & b.numpy()) if by_kernel(a, b) else a & b


def _count(flags: Tensor) -> Tensor:
    """Count the flags that are set in each channel of each recording."""
    return flags.flatten(2).sum(2, dtype=torch.int32).view(*flags.shape[:2], *[1] * (flags.ndim - 2))


def _runs_along(values: Tensor, axis: int) -> Tensor | None:
    """The places in runs that noise would not make. None if there are none."""
    ties = _equal(*apart(values, axis, 1))
    runs = _both(*apart(ties, axis, 1))
    if not runs.numel() or not may_hold(runs):
        return None
    # How often noise repeats a value shows in the runs of just two, whose share of all runs is p·(1 − p).
    starts = ~padded(ties, axis, 1, 0) & (values == values)
    pairs = apart(starts, axis, 2)[0] & apart(ties, axis, 1)[0] & ~runs
    share = _count(pairs) / _count(starts).clamp(min=1)
    needed = math.log(_CHANCE) / (share * (1 + 4 * share)).clamp(max=0.99).log()
    found = torch.zeros_like(starts)
    for length in _TIES:
        if length >= values.shape[axis] or not may_hold(runs):
            break
        sides = [length + 1 if other == axis else 1 for other in range(2, values.ndim)]
        if may_hold(suiting := (needed <= length) & ((needed > length / 2) | (length == _TIES[0]))):
            found |= dilated(runs & suiting, sides)
        runs = torch.logical_and(*apart(runs, axis, length))
    return found


def _has_single_counts(values: Tensor, lowest: Tensor, runs: Tensor) -> Tensor:
    """Whether each channel's second lowest value stands alone amid runs of the lowest, repeatedly, as counts do."""
    axes, zeros = list(range(2, values.ndim)), runs & lowest
    single = _equal(values, values.nan_to_num(torch.inf).masked_fill_(lowest, torch.inf).amin(axes, keepdim=True))
    for axis in (axis for axis in axes if values.shape[axis] > 2):
        single &= padded(torch.logical_and(*apart(zeros, axis, 2)), axis, 1, 1)
    return _count(single) >= _SINGLE_COUNTS


def _empty_slices(lowest: Tensor) -> Tensor:
    """Whole rows or frames of the lowest value. Among counts they are padding, if all others hold many counts."""
    axes, others = list(range(2, lowest.ndim)), ~lowest
    empty, total = torch.zeros_like(lowest), _count(others)
    for axis in axes if len(axes) > 1 else ():
        held = others.any([other for other in axes if other != axis], keepdim=True)
        empty |= ~held & (total > _FULL_SLICE * lowest.shape[axis])
    return empty


def _in_runs(values: Tensor, lowest: Tensor, highest: Tensor) -> Tensor | None:
    """The places in exact runs. Those of the least and the greatest value are judged apart, as they may be clipped."""
    along = {axis: runs for axis in range(2, values.ndim) if (runs := _runs_along(values, axis)) is not None}
    if not any(map(may_hold, along.values())):
        return None
    runs = reduce(torch.logical_or, along.values())
    ends, recurring = [], []
    for axis, axis_runs in along.items():
        second, third = (
            padded(torch.eq(*apart(values, axis, lag)), axis, 0, min(lag, values.shape[axis])) for lag in (2, 3)
        )
        # A run that meets another, as at a dead pixel, has not ended.
        ends.append(end := axis_runs & padded(~apart(runs, axis, 1)[1], axis, 0, 1))
        recurring.append(end & (second | third))
    exact = torch.zeros_like(runs)
    for kind in (lowest & ~_has_single_counts(values, lowest, runs), highest, ~(lowest | highest)):
        again, every = (sum(_count(flags & kind) for flags in by_axis) for by_axis in (recurring, ends))
        exact |= runs & kind & (again <= _RECURRING * every)
    # The tips of a region are too short to be runs themselves.
    for axis in range(2, values.ndim):
        ties, (before, after) = torch.eq(*apart(values, axis, 1)), apart(exact, axis, 1)
        exact = exact | padded(ties & before, axis, 1, 0) | padded(ties & after, axis, 0, 1)
    return exact | _empty_slices(lowest)


def _low_sentinels(values: Tensor, most: Tensor) -> Tensor:
    """The lowest values, if they lie apart from all others. `most` is the greatest value of each channel."""
    axes, rest = list(range(2, values.ndim)), values.nan_to_num(torch.inf)
    levels, repeated = [], []
    for _ in range(_MOST_SENTINELS + 2):
        levels.append(rest.amin(axes, keepdim=True))
        repeated.append(_count(at_level := _equal(rest, levels[-1])) > 1)
        rest.masked_fill_(at_level, torch.inf)
    noise = torch.sub(*apart(rest, values.ndim - 1, 1)).abs_().nan_to_num_(torch.nan, torch.nan).nanmean(axes, True)
    bound, narrowest = torch.full_like(most, -torch.inf), torch.full_like(most, torch.inf)
    for level, above, beyond, recurs in zip(levels, levels[1:], levels[2:], repeated, strict=False):
        narrowest = narrowest.minimum(gap := above - level)
        # Counts lie one step above zero, and clipped noise comes as near to its bound as to anything.
        isolated = (narrowest > 1.5 * (beyond - above)) & ((gap > _GROSS * (most - above)) | (recurs & (gap > noise)))
        bound = level.where(isolated, bound)
    return values <= bound


def _long_runs(runs: Tensor) -> Tensor:
    """The places of those runs that are long along some axis, or as long as that."""
    extent = runs.shape[2:]
    lines = ([min(_LONG, n) if axis == along else 1 for axis, n in enumerate(extent)] for along in range(len(extent)))
    long = (dilated(eroded(runs, sides), sides) for sides in lines if max(sides) > 2)
    return reduce(torch.logical_or, long, torch.zeros_like(runs))


@torch.no_grad()
def exact_values(values: Tensor, short_runs: bool = True) -> Tensor | None:
    """Which of these values [N, C, *axes] hold no noise. None if it is known that all do.

    Without `short_runs`, those that rounding or compression may have made are left out, unless they belong to a
    background. They show how weak the noise is, and a search without them would take texture for it.
    """
    axes = list(range(2, values.ndim))
    least, most, mean = (values.amin(axes, True), values.amax(axes, True), values.mean(axes, True))
    if may_hold(mean.isnan()):
        least, most = values.nan_to_num(torch.inf).amin(axes, True), values.nan_to_num(-torch.inf).amax(axes, True)
    lowest, highest = _equal(values, least), _equal(values, most)
    runs = _in_runs(values, lowest, highest)
    if runs is not None and not short_runs:
        kinds = (runs & kind for kind in (lowest, highest, values == 0))
        backgrounds = (kind & (_count(kind) > _BACKGROUND * values[0, 0].numel()) for kind in kinds)
        runs = reduce(torch.logical_or, backgrounds, _long_runs(runs))
    found = [runs]
    for at_end, end, other_end, sign in ((lowest, least, most, 1), (highest, most, least, -1)):
        # An extreme that is neither repeated nor far from the mean is the commonest case, and needs no closer look.
        far = ~((mean - end) * sign < 2 / 3 * (most - least))
        if may_hold(far) or np.count_nonzero(at_end.numpy()) > end.numel():
            found.append(_low_sentinels(values * sign, other_end * sign))
    flagged = [flags for flags in found if flags is not None and may_hold(flags)]
    return reduce(torch.logical_or, flagged) if flagged else None


def _spread(sums: Tensor, counts: Tensor) -> Tensor:
    """Interpolate the mean of the nearest values at every place, from a pyramid of their sums and their numbers."""
    extent = sums.shape[2:]
    near_sums, near_counts = neighbour_sums(torch.cat([sums, counts])).chunk(2)
    means = near_sums / near_counts.clamp(min=1)
    if max(extent) <= 2 or not may_hold(near_counts == 0):
        return means
    sides = [_COARSER] * len(extent)
    farther = interpolated(_spread(*block_sums(torch.cat([sums, counts]), sides).chunk(2)), sides, extent)
    return means.where(near_counts > 0, farther)


def continued(values: Tensor, where: Tensor) -> Tensor:
    """Put a smooth continuation of the measured values in these places, so that windows there meet no edge.

    They and NaN are not measured.
    """
    measured = ~(where | values.isnan())
    usual = values.detach().where(measured, torch.nan).nanmean(list(range(2, values.ndim)), keepdim=True).nan_to_num(0)
    offsets = (values.detach() - usual).where(measured, 0)
    return torch.where(where, usual + _spread(offsets, measured.to(values.dtype)), values)
