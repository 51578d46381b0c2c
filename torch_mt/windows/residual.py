"""The tests that what is removed from a recording looks like noise, at every scale and in every channel.

The residual is tested as the noise that it is said to be. First come its slow and its steady parts, and the bands of a
series: those that fail go back, with the little noise that they hold. Then single events, which go back whole. Last
its local energy and the shape of its law, which decide what share of the remainder is removed.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inference.reference.familiarity import DRIFT, LEAST_REMOVED
from ..inputs.arrays import Shape, cube
from ..native.linalg import outer
from .blocks import apart, block_sums, cropped, interpolated, may_hold, near, neighbour_sums, padded, repeated
from .events import CONNECTED, FEWEST_FRAMES, SURE, energy_limit, events_in
from .geometry import sine_taper
from .noise.covariance import NoiseSums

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
