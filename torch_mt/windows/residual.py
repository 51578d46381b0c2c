"""The tests that what is removed from a recording looks like noise, at every scale and in every channel.

What fails them goes back: single events, which stand out once the residual is smoothed, and excess energy.

The residual is tested as the noise that it is said to be. First come its slow and its steady parts, and the bands of a
series: those that fail go back, with the little noise that they hold. Then single events, which go back whole. Last
its local energy and the shape of its law, which decide what share of the remainder is removed.
"""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inference.reference.familiarity import DRIFT, LEAST_REMOVED
from ..inputs.arrays import Shape, cube
from ..model import chi_square
from ..native.linalg import outer
from .blocks import apart, block_sums, cropped, dilated, interpolated, may_hold, near, neighbour_sums, padded, repeated
from .geometry import by_kernel, sine_taper
from .noise.covariance import NoiseSums

# Standard deviations. Noise passes so many at one place in two million, so what false alarms give back costs under a
# hundredth of the error even after a gain of 20 dB.
SURE = 5.0
CONNECTED = 2.0  # and from so many on, a place next to an event belongs to it
_RECURRING = 3.0  # and so many make an event, at a place where many others have been
REACH = 10  # places beyond a value, from which an event can have a say in it
FEWEST_FRAMES = 8  # along an axis, for anything to be called steady or recurring along it
_CACHED = 1 << 18  # values that are smoothed at once on the CPU, if the channels are small enough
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
    """The places under the kernels that are seeds, or are `connected` and near one."""
    found = dilated(near(seeds, [min(side, 4) for side in sides]) & connected, [_CORES[side] for side in sides])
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


def _worthwhile(sides: Shape) -> float:
    """The least mean square under this kernel, for which the places beneath it go back."""
    places = math.prod(float(weights.sum() ** 2 / (weights @ weights)) for weights in map(_WEIGHTS.__getitem__, sides))
    return max(1 + _WORTH * places, DRIFT)


def _by_energy(events: Tensor, energies: Tensor, freedom: float, sides: Shape) -> None:
    """Set the events that stand out in these mean squares, each of which has so many degrees of freedom."""
    if may_hold(seeds := energies > max(energy_limit(freedom, SURE), _worthwhile(sides))):
        events |= _grown(seeds, energies > energy_limit(freedom, CONNECTED), sides)


def _in_some_channels(
    events: Tensor, values: Tensor, variances: Tensor | None, noise: NoiseSums, which: slice
) -> Iterator[tuple[Shape, Tensor, float]]:
    """Set the events of these channels. Yields each kernel, its sums, and the variance that noise gives those."""
    _, _, first, *others = values.shape
    both = values[:, which] if variances is None else torch.cat([values[:, which], variances[:, which]])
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
            _by_energy(events[:, which], energies, freedom, sides)
            # Against the usual place too, as noise that is a little louder raises all of them.
            usual = energies.mean(list(range(3, values.ndim)), keepdim=True).clamp(min=1)
            if may_hold(active := energies > energy_limit(freedom, SURE) * usual):
                seed_level = torch.where(near(active, [0, *[2] * len(others)]), _RECURRING, seed_level)
        _in_each_channel(events[:, which], sums, seed_level, math.sqrt(variance), sides)
        yield sides, sums, variance


def events_in(values: Tensor, variances: Tensor | None, noise: NoiseSums) -> Tensor:
    """The places of all events in a residual [N, C, *axes], whose noise has these variances or else 1.

    One that is too weak for any channel may still show in the energy of all.
    """
    events, channels = torch.zeros_like(values, dtype=torch.bool), values.shape[1]
    step = max(_CACHED // values[:, 0].numel(), 1) if by_kernel(values) else channels
    energies: dict[Shape, Tensor] = {}
    for first in range(0, channels, step):
        for sides, sums, variance in _in_some_channels(events, values, variances, noise, slice(first, first + step)):
            if channels > 1:
                squares = sums.square().sum(1, keepdim=True)
                energies.setdefault(sides, torch.zeros_like(squares)).add_(squares, alpha=1 / (channels * variance))
    for sides, squares in energies.items():
        _by_energy(events, squares, channels * noise.of_a_channel, sides)
    return events


_SLOW = {1: (256, 16), 2: (16, 4), 3: (4,), 4: (4,)}  # by the number of axes: sides of blocks whose means are tested
_POOLED = {1: 16, 2: 4, 3: 3, 4: 2}  # and of the smallest block whose energy is, together with its neighbours
_COARSER = 4  # blocks along each axis make one of the next size
_FRAMES = (256, 32)  # lengths, for the bands of a series
_DETAIL = np.array([1.0, -3, 3, -1])  # a third difference, which leaves little of a smooth signal
_QUIET = -4.0  # standard deviations. A false alarm gives back little, as the level that it measures is near the true.
_SHAPE_VALUES, _SHAPE_PLACES = 1 << 15, 1 << 10  # in which the shape of the law is measured, and at least in a channel
_BLURRING = 3 / 4  # share of a denoiser's error that is noise from other places, at the least
_FLATTEST = 1.8  # kurtosis less squared skewness of a uniform law. No symmetric law with one mode has less.
# Correlation of a value with the square of the one before. Independent noise has none, and the errors of a denoiser
# lend it under half of this.
_PREDICTED = 0.2


class _BlockEnergy(NamedTuple):
    """Sums over blocks, which broadcast to each other."""

    squares: Tensor
    expected: Tensor  # of those, under the noise
    counts: Tensor  # of their terms

    def summed(self, add_up: Callable[[Tensor], Tensor]) -> "_BlockEnergy":
        return _BlockEnergy._make(map(add_up, self))

    @property
    def ratio(self) -> Tensor:
        return self.squares / self.expected


def _least_share(energies: list[_BlockEnergy], share_of: Callable[..., Tensor]) -> Tensor:
    """The least share for each block that the sums around it allow, over ever larger neighbourhoods."""
    share = share_of(*(energy.summed(neighbour_sums) for energy in energies))
    if max(share.shape[2:]) <= 2:
        return share
    sides = [min(_COARSER, length) for length in share.shape[2:]]
    coarser = _least_share([energy.summed(lambda sums: block_sums(sums, sides)) for energy in energies], share_of)
    return share.minimum(repeated(coarser, sides, share.shape[2:]))


def _detail_energy(noisy: Tensor, noise: NoiseSums) -> tuple[Tensor, Tensor]:
    """The square of the input's finest detail, in units of what unit noise gives; and 1 where that is known.

    Its mean is an upper bound on the variance of the noise.
    """
    axis = max(range(2, noisy.ndim), key=lambda axis: (min(noisy.shape[axis], 16), axis))
    if noisy.shape[axis] < len(_DETAIL):
        return torch.zeros_like(noisy), torch.zeros_like(noisy)
    variance = noise.variance([_DETAIL if other == axis else np.ones(1) for other in range(2, noisy.ndim)])
    squares = noisy.diff(len(_DETAIL) - 1, axis).square_().div_(variance)
    known = (squares.clamp(0, 0) + 1).nan_to_num_(0)
    return padded(squares.nan_to_num_(0), axis, 1, 2), padded(known, axis, 1, 2)


class ResidualTests:
    """What a denoiser removed from recordings [N, C, *axes], in units of the noise, and 0 where nothing was measured.

    `variances` are those of its values, if they are not all 1. The tests change `values` in place, to the part that
    is noise.
    """

    def __init__(self, values: Tensor, variances: Tensor | None, noise: NoiseSums) -> None:
        self.values, self._variances, self._noise = values, variances, noise
        self._measured = None if variances is None else variances.sign()
        self._extent = tuple(values.shape[2:])
        self.shares: list[Tensor] = []  # the factors that the values have been multiplied by

    def _expected(self, sides: Shape) -> tuple[Tensor, Tensor]:
        """The sum of the variances in each block, and the number of its measured values."""
        if self._variances is not None and self._measured is not None:
            return block_sums(self._variances, sides), block_sums(self._measured, sides)
        ones = self.values.new_ones(1, 1, max(self._extent))
        lines = [block_sums(ones[..., :length], [side])[0, 0] for length, side in zip(self._extent, sides, strict=True)]
        return (counts := outer(lines)[None, None]), counts

    def _keep(self, share: Tensor) -> None:
        self.values.mul_(share)
        self.shares.append(share)

    def _share_if_loud(self, energy: _BlockEnergy) -> Tensor:
        """The square of the James–Stein factor, beyond the drift that a level of noise is allowed."""
        limit = energy.expected * energy_limit(energy.counts * self._noise.of_a_place, SURE)
        if not may_hold(loud := energy.squares > limit):
            return energy.squares.new_ones(()).expand_as(loud)
        return (DRIFT / energy.ratio).square().clamp(max=1).where(loud, 1)

    def _slow_part(self, source: Tensor, sides: Shape) -> Tensor | None:
        """The means of the source in these blocks, as far as they are too strong to be noise."""
        sums, (variances, counts) = block_sums(source, sides), self._expected(sides)
        of_a_sum = self._noise.variance([np.ones(side) for side in sides]) / math.prod(sides)
        energy = _BlockEnergy(sums.square(), variances * of_a_sum, counts.sign())
        share = self._share_if_loud(energy).minimum(_least_share([energy], self._share_if_loud))
        if not may_hold(share < 1):
            return None
        return interpolated((1 - share) * sums / counts.clamp(min=1), sides, self._extent)

    def _tones(self, source: Tensor, size: int) -> Tensor | None:
        """The part of a series whose short-time spectrum is too strong to be noise."""
        length, hop, taper = self._extent[0], size // 2, sine_taper(size, source)

        def frames(values: Tensor) -> Tensor:
            return padded(values, 2, hop, hop + -length % hop).unfold(2, size, hop)

        spectra, expected = torch.fft.rfft(frames(source) * taper), self._noise.spectrum(size)
        if self._variances is not None:
            expected = expected * (frames(self._variances) * taper.square()).sum(3, keepdim=True) / hop
        power = (spectra.real.square() + spectra.imag.square()) / expected
        power[..., ::hop] /= 2  # the first and the last bin are real, and so have a longer tail
        if not may_hold(seeds := power > energy_limit(2, SURE)):
            return None
        chosen = near(near(seeds, (2, 2)) & (power > energy_limit(2, CONNECTED)), (0, 1))
        halves = (torch.fft.irfft(spectra * chosen) * taper).unflatten(3, (2, hop))
        return (halves[:, :, :-1, 1] + halves[:, :, 1:, 0]).flatten(2)[..., :length]

    def give_back_slow_parts(self) -> None:
        """The offset of each channel, what is steady along an axis, the means of blocks, and the bands of a series."""
        extent = self._extent

        def give_back(part: Tensor | None, *residuals: Tensor) -> None:
            if part is not None:
                for residual in residuals:
                    residual.sub_(part if self._measured is None else part * self._measured)

        give_back(self._slow_part(self.values, extent), self.values)
        bound: Any = SURE if self._variances is None else SURE * self._variances.sqrt()
        clipped = self.values.clamp(-bound, bound)  # or a strong event would spread into the blocks around it
        lines = (tuple(n if other == axis else 1 for other in range(len(extent))) for axis, n in enumerate(extent))
        steady = [sides for sides in lines if max(sides) >= FEWEST_FRAMES]
        slow = [tuple(min(side, length) for length in extent) for side in _SLOW[len(extent)]]
        for sides in dict.fromkeys(sides for sides in (*steady, *slow) if sides != extent):
            give_back(self._slow_part(clipped, sides), self.values, clipped)
        for size in (size for size in _FRAMES if len(extent) == 1 and size <= extent[0]):
            give_back(self._tones(clipped, size), self.values, clipped)

    def give_back_other_laws(self, error: float) -> None:
        """The channels in which it has several modes, as bits do, or in which each value follows from the last.

        `error` is the denoiser's usual squared error, which blurs the law towards a normal one.
        """
        sides = cube(self._extent, max(_SHAPE_VALUES // self.values.shape[1], _SHAPE_PLACES))
        corner = [(length - side) // 2 for length, side in zip(self._extent, sides, strict=True)]
        values, last = cropped(self.values, corner, sides), self.values.ndim - 1

        def total(terms: Tensor) -> Tensor:
            return terms.sum(list(range(2, terms.ndim)), keepdim=True)

        count = math.prod(sides) if self._measured is None else total(cropped(self._measured, corner, sides))
        values = values * (total(values.square()) / count).rsqrt()
        squares, chance = values.square(), SURE / (count * self._noise.of_a_place) ** 0.5
        skewness, kurtosis = total(squares * values) / count, total(squares.square()) / count
        following = total((apart(squares, last, 1)[0] - 1) * apart(values, last, 1)[1]) / count / (kurtosis - 1).sqrt()
        flattest = 3 - (3 - _FLATTEST) * (1 - min(_BLURRING * error, 1 / 8)) ** 2
        signal = (kurtosis - skewness.square() < flattest - chance) | (following.abs() > _PREDICTED + chance)
        if may_hold(signal):
            self._keep(~signal)

    def give_back_events(self) -> None:
        if may_hold(events := events_in(self.values, self._variances, self._noise)):
            self.values.masked_fill_(events, 0)
            self.shares.append(~events)

    def give_back_by_energy(self, noisy: Callable[[], Tensor], error: float) -> None:
        """Wherever it is louder than the noise, or the recording is quieter.

        `noisy` gives the input in the same units, with NaN where it was not measured. `error` is the denoiser's usual
        squared error: in a quiet place so much of the residual may be that, and no noise.
        """
        sides = tuple(min(_POOLED[len(self._extent)], length) for length in self._extent)
        energy = _BlockEnergy(block_sums(self.values.square(), sides), *self._expected(sides))

        def is_quiet(energy: _BlockEnergy) -> Tensor:
            return energy.squares < energy.expected * (
                energy_limit(energy.counts * self._noise.of_a_place, _QUIET) / DRIFT
            )

        def share_if_quiet(energy: _BlockEnergy, detail: _BlockEnergy) -> Tensor:
            noise = detail.ratio.minimum(energy.ratio - error)
            return (
                (noise / energy.ratio).nan_to_num(0).clamp(0, 1).square().where(is_quiet(energy) & is_quiet(detail), 1)
            )

        def share_and_doubt(energy: _BlockEnergy) -> Tensor:
            doubts.append(may_hold(is_quiet(energy)))
            return self._share_if_loud(energy)

        doubts: list[bool] = []
        share = _least_share([energy], share_and_doubt)
        if any(doubts):
            squares, known = _detail_energy(noisy(), self._noise)
            expected = known if self._variances is None else known * self._variances
            # Neighbouring differences overlap, and so count for half.
            detail = _BlockEnergy(block_sums(squares, sides), block_sums(expected, sides), block_sums(known, sides) / 2)
            share = share.minimum(_least_share([energy, detail], share_if_quiet))
        if may_hold(share < 1):
            share = (share - LEAST_REMOVED**2).clamp(min=0) / (1 - LEAST_REMOVED**2)
            self._keep(repeated(share, sides, self._extent))
