"""Single events in what was removed from a recording, which stand out once that is smoothed at a few scales."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import product

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..inference.reference.familiarity import DRIFT
from ..inputs.arrays import Shape
from ..model import chi_square
from ..native.jit import kernel
from ..native.simd import WIDE, aligned_zeros, fma, largest, load_wide, maximum, splat_wide, store
from .blocks import apart, cropped, dilated, may_hold, near, padded
from .geometry import by_kernel
from .noise.covariance import NoiseSums

# Standard deviations. Noise passes so many at one place in two million, so what false alarms give back costs under a
# hundredth of the error even after a gain of 20 dB.
SURE = 5.0
CONNECTED = 2.0  # and from so many on, a place next to an event belongs to it
_RECURRING = 3.0  # and so many make an event, at a place where many others have been
_NEAR = 4  # places from a sum that stands out, up to which others can belong to its event
REACH = 10  # places beyond a value, from which an event can have a say in it
FEWEST_FRAMES = 8  # along an axis, for anything to be called steady or recurring along it
_CACHED = 1 << 18  # values that are smoothed at once on the CPU, if the channels are small enough
_MANY_CHANNELS = 16  # from which on they are screened first
_WORTH = 1 / 4  # least energy of an event, over that of the noise which comes back with it: half its amplitude
# The kernels by their lengths: a value, a pair, a box and a triangle. Each is the last, with pairs added at more lags.
_LAGS = {1: (), 2: (1,), 4: (1, 2), 7: (1, 2, 1, 2)}
_WEIGHTS = {1: np.ones(1), 2: np.ones(2), 4: np.ones(4), 7: np.convolve(np.ones(4), np.ones(4))}
_CORES = {1: 1, 2: 2, 4: 4, 7: 3}  # the places in the middle of each, that go back if its sum stands out


def energy_limit(freedom: Tensor | float, deviations: float) -> Tensor | float:
    """The limit on the mean square of noise of so many degrees of freedom, as rare as so many `deviations`."""
    if isinstance(freedom, Tensor):
        return (chi_square.quantile(freedom.clamp(min=1), deviations) / freedom.clamp(min=1)).clamp(max=deviations**2)
    return min(chi_square.quantile(max(freedom, 1), deviations) / max(freedom, 1), deviations**2)


def _kernels_for(extent: Shape) -> set[Shape]:
    """The lengths of the smoothing kernels along each axis.

    The first of three or more axes may be time, and so has scales of its own.
    """
    count = len(extent)
    wanted = {*product((1, 2), repeat=count), (4,) * count, (7,) * count}
    if count > 2:
        wanted |= {(first, *[rest] * (count - 1)) for first, rest in ((1, 4), (1, 7), (2, 7), (7, 1), (7, 2))}
    return {tuple(side if side <= n else 1 for side, n in zip(sides, extent, strict=True)) for sides in wanted}


def _smoothed(sums: Tensor, wanted: set[Shape], done: Shape = ()) -> Iterator[tuple[Shape, Tensor]]:
    """The sums under each kernel, wherever it fits. `done` are the lengths already summed along the last axes."""
    axis, lags = sums.ndim - 3 - len(done), 0
    if axis < 0:
        yield done, sums
        return
    for side in sorted({sides[axis] for sides in wanted if sides[axis + 1 :] == done}):
        for lag in _LAGS[side][lags:]:
            sums = torch.add(*apart(sums, axis + 2, lag))
        lags = len(_LAGS[side])
        yield from _smoothed(sums, wanted, (side, *done))


def _grown(seeds: Tensor, connected: Tensor, sides: Shape) -> Tensor:
    """The places under the kernels that are seeds, or are `connected` and near one.

    An event leaks into the estimate around it. In a series the farthest reach takes in few places, and so always holds.
    """
    reaches = [min(side, _NEAR) for side in sides] if len(sides) > 1 else [_NEAR]
    found = dilated(near(seeds, reaches) & connected, [_CORES[side] for side in sides])
    for axis, side in enumerate(sides, 2):
        found = padded(found, axis, *[(side - _CORES[side]) // 2] * 2)
    return found


def _in_each_channel(events: Tensor, sums: Tensor, seed_level: Tensor | float, deviation: float, sides: Shape) -> None:
    """Mark the events that stand out of one channel. On the CPU, a channel without any is skipped by its extremes."""
    if by_kernel(sums) and isinstance(seed_level, float):
        flat = sums.flatten(2)
        rows = (flat.amax(2).maximum(-flat.amin(2)) > seed_level * deviation).nonzero(as_tuple=True)
        if not len(rows[0]):
            return
        sizes = sums[rows][None].abs()
        events[rows] |= _grown(sizes > seed_level * deviation, sizes > CONNECTED * deviation, sides)[0]
    else:
        sizes = sums.abs()
        events |= _grown(sizes > seed_level * deviation, sizes > CONNECTED * deviation, sides)


@cache
def _worthwhile(sides: Shape) -> float:
    """The least mean square under this kernel, for which the places beneath it go back."""
    places = math.prod(float(weights.sum() ** 2 / (weights @ weights)) for weights in map(_WEIGHTS.__getitem__, sides))
    return max(1 + _WORTH * places, DRIFT)


def _by_energy(events: Tensor, energies: Tensor, freedom: float, sides: Shape) -> None:
    """Set the events that stand out in these mean squares, each of which has so many degrees of freedom."""
    if may_hold(seeds := energies > max(energy_limit(freedom, SURE), _worthwhile(sides))):
        events |= _grown(seeds, energies > energy_limit(freedom, CONNECTED), sides)


def _in_some_channels(
    events: Tensor, values: Tensor, variances: Tensor | None, noise: NoiseSums, which: Tensor
) -> Iterator[tuple[Shape, Tensor, float]]:
    """Set the `events` of these channels. Yields each kernel, its sums, and the variance that noise gives those."""
    _, _, first, *others = values.shape
    both = values.index_select(1, which)
    both = both if variances is None else torch.cat([both, variances.index_select(1, which)])
    for sides, sums in _smoothed(both, _kernels_for((first, *others))):
        weights = [_WEIGHTS[side] for side in sides]
        variance = noise.variance(weights)
        variance = variance[which] if isinstance(variance, Tensor) else variance
        if variances is not None:
            sums, weighted = sums.chunk(2)
            variance = (weighted * (variance / math.prod(map(np.sum, weights)))).clamp(min=1e-30)
        if isinstance(variance, Tensor):
            sums, variance = sums * variance.rsqrt(), 1.0
        seed_level: Tensor | float = max(SURE, math.sqrt(_worthwhile(sides)))
        if len(others) > 1 and sides[0] == 1 and first >= FEWEST_FRAMES:  # events that recur add up over the frames
            energies, freedom = sums.square().mean(2, keepdim=True) / variance, first * noise.of_a_place
            _by_energy(events, energies, freedom, sides)
            # Against the usual place too, as noise that is a little louder raises all of them.
            usual = energies.mean(list(range(3, values.ndim)), keepdim=True).clamp(min=1)
            if may_hold(active := energies > energy_limit(freedom, SURE) * usual):
                seed_level = torch.where(near(active, [0, *[2] * len(others)]), _RECURRING, seed_level)
        _in_each_channel(events, sums, seed_level, math.sqrt(variance), sides)
        yield sides, sums, variance


@kernel
def _sweep(values: ndarray, steps: ndarray, weights: ndarray, sums: ndarray, peaks: ndarray, squares: ndarray) -> None:
    """Smooth each channel of flat values [C, places] by the `steps`, while it is in the cache.

    Step s adds the result of step `steps[s, 0]` to itself, `steps[s, 1]` places on. The square of that, times
    `weights[c, s]`, is added to `squares[s]`, and its largest is `peaks[c, s]`.
    """
    places, row = values.shape[1], sums.shape[1]
    for c in range(len(values)):
        for place in range(places):
            sums[0, place] = values[c, place] / 2  # the first step adds it to itself
        for s in range(len(steps)):
            source, lag, weight, peak = steps[s, 0] * row, steps[s, 1], weights[c, s], splat_wide(sums, 0)
            for place in range(0, places, WIDE):
                total = load_wide(sums, source + place) + load_wide(sums, source + place + lag)
                store(sums, s * row + place, total)
                if weight:
                    peak = maximum(peak, total * total)
                    store(squares, s * row + place, fma(total * total, weight, load_wide(squares, s * row + place)))
            peaks[c, s] = largest(peak) * weight


def _steps_to(kernels: set[Shape], extent: Shape) -> tuple[ndarray, dict[Shape, int]]:
    """The steps of `_sweep` for these kernels, and the last of each. Kernels share the steps that they begin with."""
    strides = [math.prod(extent[axis + 1 :]) for axis in range(len(extent))]
    known: dict[tuple[int, int], int] = {(0, 0): 0}
    last = dict.fromkeys(kernels, 0)
    for sides, depth in product(sorted(kernels), range(max(map(len, _LAGS.values())))):
        for side, stride in zip(sides, strides, strict=True):
            for lag in _LAGS[side][depth : depth + 1]:
                last[sides] = known.setdefault((last[sides], lag * stride), len(known))
    return np.array(list(known)), last


def _screened(values: Tensor, noise: NoiseSums) -> tuple[Tensor, dict[Shape, Tensor]]:
    """The channels [C] that may hold an event, and for each kernel the mean square of all, on the CPU.

    Most of many channels hold none. Sums that wrap around an edge only add a few suspects.
    """
    (count, channels), extent = values.shape[:2], tuple(values.shape[2:])
    steps, last = _steps_to(_kernels_for(extent), extent)
    flat, places = values.flatten(2).contiguous().numpy(), math.prod(extent)
    weights, limits = np.zeros((channels, len(steps)), flat.dtype), np.zeros(len(steps))
    for sides, step in last.items():
        weights[:, step] = 1 / np.ravel(noise.variance([_WEIGHTS[side] for side in sides]))
        limits[step] = max(SURE**2, _worthwhile(sides))
    row = WIDE * math.ceil((places + steps[:, 1].max()) / WIDE + 1)
    sums, *squares = aligned_zeros((count + 1, len(steps), row), flat.dtype)
    peaks = np.empty((count, *weights.shape))
    for arrays in zip(flat, peaks, squares, strict=True):
        _sweep(arrays[0], steps, weights, sums, *arrays[1:])
    means = torch.from_numpy(np.stack(squares)[..., :places] / channels).unflatten(2, extent)
    energies = {
        sides: cropped(means[:, step, None], [0] * len(extent), [n - k + 1 for n, k in zip(extent, sides, strict=True)])
        for sides, step in last.items()
    }
    return torch.from_numpy((peaks > limits).any((0, 2))), energies


def _ringing(events: Tensor, values: Tensor, variances: Tensor | None, noise: NoiseSums) -> None:
    """Set the events of series that show in the energy of a few values.

    The estimate takes up the slow part of a short pulse. What is left changes its sign, and cancels in every sum.
    """
    sides, weights = (max(_WEIGHTS),), _WEIGHTS[max(_WEIGHTS)]
    if values.shape[2] >= len(weights):
        squares = values.square() if variances is None else values.square() / variances.clamp(min=1e-30)
        ((_, sums),) = _smoothed(squares, {sides})
        _by_energy(
            events, sums / weights.sum(), float(weights.sum() ** 2 / (weights @ weights)) * noise.of_a_place, sides
        )


def events_in(values: Tensor, variances: Tensor | None, noise: NoiseSums) -> Tensor:
    """The places of all events in a residual [N, C, *axes], whose noise has these variances or else 1.

    One that is too weak for any channel may still show in the energy of all.
    """
    events, channels = torch.zeros_like(values, dtype=torch.bool), values.shape[1]
    energies: dict[Shape, Tensor] = {}
    # A film has a test of its own for events that recur, which no single sum shows.
    screens = by_kernel(values) and variances is None and channels >= _MANY_CHANNELS and values.ndim <= 4
    which = torch.arange(channels, device=values.device)
    if screens:
        suspects, energies = _screened(values, noise)
        which = which[suspects]
    for some in which.split(max(_CACHED // values[:, 0].numel(), 1) if by_kernel(values) else channels):
        found = events.index_select(1, some)
        for sides, sums, variance in _in_some_channels(found, values, variances, noise, some):
            if channels > 1 and not screens:
                squares = sums.square().sum(1, keepdim=True)
                energies.setdefault(sides, torch.zeros_like(squares)).add_(squares, alpha=1 / (channels * variance))
        events.index_copy_(1, some, found)
    for sides, squares in energies.items():
        _by_energy(events, squares, channels * noise.of_a_channel, sides)
    if values.ndim == 3:
        _ringing(events, values, variances, noise)
    return events
