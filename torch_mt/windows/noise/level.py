"""A noise level that varies over space and time. It is measured in the recording that is being denoised."""

import math
from collections.abc import Sequence
from functools import reduce
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import expect
from ...inputs.arrays import Shape, cube
from ...model import chi_square
from ...model.checks import check_tensors
from ..blocks import (
    block_sums,
    interpolated,
    near,
    nearest_neighbours,
    neighbour_sums,
    repeated,
    running_median,
    with_margin,
)
from ..exact import continued
from ..geometry import sine_taper
from .details import MIDDLE, PIECE, TOP, details_along

_BLOCK = 128  # places whose details give one variance. With the median of its neighbours, that is good to a tenth.
_FRAMES = 4 * PIECE  # from which on each pixel of a film tells its own level
_COARSER = 4  # blocks along each axis make one of the baseline
_STEP = 2.0  # ratio of the variances of two neighbouring blocks, from which on there is an edge between them
_FALLING = 1.5  # ratio of the middle degrees to the top ones, beyond which those hold signal too
_NO_FLOOR = 2.0  # and beyond which most of them may be signal
_SHORTEST_FRAME = 32  # values, in whose spectrum a tone leaves half of the frequencies empty
_BY_CHANCE = 2.0  # factor by which one block in twenty falls short of its noise in the lower third of its spectrum
_QUIETEST = 1e-6  # variance, over the usual one


def block_means(values: Tensor, sides: Sequence[int]) -> Tensor:
    """The means of the measured values in blocks. A block without any continues its neighbours."""
    sums, counts = block_sums(torch.cat([values.nan_to_num(0), ~values.isnan()]), sides).chunk(2)
    return continued(sums / counts.clamp(min=1), counts == 0)


def _spectral_floors(values: Tensor, axis: int, sides: Sequence[int]) -> Tensor:
    """The variance of white noise whose periodogram along an axis has the same lower third, in each block.

    It is NaN where every line through a block has a gap.
    """
    length, side = values.shape[axis + 2], sides[axis]
    size = min(max(side, _SHORTEST_FRAME), length)
    starts = (torch.arange(0, length, side, device=values.device) + (side - size) // 2).clamp(0, length - size)
    frames = values.movedim(axis + 2, -1)[..., starts[:, None] + torch.arange(size, device=values.device)]
    spectra = torch.fft.rfft((frames - frames.mean(-1, keepdim=True)) * sine_taper(size, values).square())
    powers = torch.view_as_real(spectra[..., size // 8 :]).square().sum(-1).movedim(-2, axis + 2)
    lines = [1 if other == axis else own for other, own in enumerate(sides)]
    sums, counts = block_sums(torch.cat([powers.nan_to_num(0), ~powers.isnan()]), [*lines, 1]).chunk(2)
    freedom, third = 2 * math.prod(lines), NormalDist().inv_cdf(1 / 3)
    usual = 3 / 8 * size * chi_square.quantile(freedom, third) / freedom  # under Hann's window
    return (sums / counts).sort().values[..., sums.shape[-1] // 3] / usual


class LevelMap(NamedTuple):
    """How the level at each place is measured: by the details along one axis, or by the weakest mixtures of channels.

    All channels share one level, but for those that have their `own`.
    """

    sides: Shape  # of the blocks in which it is measured
    axis: int | None = None  # of the details, counted from the first that windows slide along
    mixtures: Tensor | None = None  # [k, C]: orthonormal, and without signal
    steady: bool = False  # it is one level for each line along the axis, as for each pixel of a film
    unit: float = 1.0  # the mean variance in training, at which the level is 1
    own: tuple[int, ...] = ()

    @classmethod
    def along(cls, axis: int, extent: Shape) -> "LevelMap":
        sides = list(cube(extent, _BLOCK))
        sides[axis] = math.ceil(sides[axis] / PIECE) * PIECE
        return cls(tuple(sides), axis)

    @classmethod
    def of_lines(cls, axis: int, extent: Shape) -> "LevelMap":
        """A level for each line along the axis where those are many and long, and else for each block."""
        steady = len(extent) > 2 and extent[axis] >= _FRAMES
        return cls((1,) * len(extent), axis, steady=True) if steady else cls.along(axis, extent)

    @classmethod
    def across(cls, mixtures: Tensor, extent: Shape) -> "LevelMap":
        return cls(cube(extent, max(_BLOCK // 4 // len(mixtures), 1)), mixtures=mixtures)

    def normalised(self, values: Tensor) -> "LevelMap":
        """The same map, with a mean variance of 1 in these values."""
        return self._replace(unit=float(self._by_channel(self.variances(*self.energies(values)), values).mean()))

    def block_sides(self, extent: Shape, factor: int = 1) -> list[int]:
        if self.steady:
            return [length if axis == self.axis else 1 for axis, length in enumerate(extent)]
        return [side * factor for side in self.sides]

    def channels_of(self, which: int, channels: int) -> list[int]:
        """The channels that one of the maps is for."""
        return [self.own[which]] if which < len(self.own) else [c for c in range(channels) if c not in self.own]

    def by_map(self, squares: Tensor) -> Tensor:
        """Pool the channels of each map: that of every channel with its own, and then that of all others."""
        if not self.own:
            return squares.nanmean(1, True)
        if len(self.own) == squares.shape[1]:
            return squares
        others = torch.stack([squares[:, c] for c in self.channels_of(len(self.own), squares.shape[1])], 1)
        return torch.stack([*(squares[:, c] for c in self.own), others.nanmean(1)], 1)

    def _by_channel(self, maps: Tensor, values: Tensor) -> Tensor:
        if not self.own:
            return maps
        return torch.stack([maps[:, self.own.index(c) if c in self.own else -1] for c in range(values.shape[1])], 1)

    def energies(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Two independent mean squares in each block [N, maps, *blocks]. Signal shows more in the first, if in any.

        A fast oscillation fills both as noise does. So they are held to what the other frequencies of the block allow.
        """
        sides = self.block_sides(values.shape[2:])
        if self.axis is None:
            assert self.mixtures is not None
            mixed = self.mixtures.to(values.dtype).to(values.device) @ values.flatten(2)
            halves = [half.unflatten(2, values.shape[2:]).square().mean(1, True) for half in mixed.tensor_split(2, 1)]
            middle, top = block_means(torch.cat(halves), sides).chunk(2)
            return middle, top
        details = details_along(values, self.axis + 2).square_()
        pieces = [math.ceil(side / PIECE) if axis == self.axis else side for axis, side in enumerate(sides)]
        halves = [self.by_map(details[degrees].mean(0)) for degrees in (MIDDLE, TOP)]
        middle, top = block_means(torch.cat(halves), pieces).chunk(2)
        if values.shape[self.axis + 2] < _SHORTEST_FRAME:
            return middle, top
        most = _BY_CHANCE * self.by_map(_spectral_floors(values, self.axis, sides))
        share = (2 * most / (middle + top)).nan_to_num(1).clamp(max=1)
        return middle * share, top * share

    def smoothed(self, energies: Tensor) -> Tensor:
        """The running median of blocks, which keeps the edge of a loud stretch and ignores a single event."""
        size = 5 if energies.ndim == 3 else 3
        return running_median(with_margin(energies, size // 2), size)

    def variances(self, middle: Tensor, top: Tensor) -> Tensor:
        """The variance of the noise in each block [N, maps, *blocks], from its `energies`."""
        both, middle, top = self.smoothed(torch.cat([(middle + top) / 2, middle, top])).chunk(3)
        # Where the spectrum still falls, its end is signal in part.
        variances = both.minimum((1 + _FALLING) / 2 * top * (_FALLING * top / middle).nan_to_num(1).clamp(max=1))
        if self.steady or self.axis is None:
            return variances
        # An edge may lie anywhere within a block, and it is safer to leave noise than to take signal.
        quietest = reduce(torch.minimum, nearest_neighbours(variances), variances)
        return variances.where(variances < _STEP * quietest, quietest)

    def _without_floor(self, middle: Tensor, top: Tensor) -> Tensor:
        """The blocks at and next to places that are quieter than the usual noise, and show none of their own."""
        quiet = self.smoothed(top) < self.unit / _STEP
        shares = (middle / (middle + top)).nan_to_num(0).where(quiet, 0)
        shares, counts = neighbour_sums(neighbour_sums(torch.cat([shares, quiet.to(shares.dtype)]))).chunk(2)
        core, axes = quiet & (shares > _NO_FLOOR / (1 + _NO_FLOOR) * counts), top.ndim - 2
        alike = (_FALLING * top < self.unit) | ((top < self.unit) & (middle > _FALLING * top))
        corners = near(core, [2] * axes) & alike  # which the median cuts off
        return near(core | corners, [1] * axes)

    @torch.no_grad()
    def of(self, values: Tensor) -> Tensor:
        """The factor on the noise at each place of values [N, C, *axes], in a shape that broadcasts to them.

        It is 0 where no noise shows.
        """
        extent = values.shape[2:]
        if self.axis is not None and extent[self.axis] < PIECE:
            return values.new_ones(()).expand(len(values), 1, *extent)
        energies = self.energies(values)
        logarithms = (self.variances(*energies) / self.unit).clamp(min=_QUIETEST).log() / 2
        sides = self.block_sides(extent)
        level = interpolated(logarithms, sides, extent).exp()
        if not (self.steady or self.axis is None):
            level = level.masked_fill(repeated(self._without_floor(*energies), sides, extent), 0)
        return self._by_channel(level, values).expand(-1, -1, *extent)

    def baseline(self, values: Tensor) -> Tensor | None:
        """The slow part of the values, which must come off first: divided by the level, it would print that on them.

        Across channels there is none, as a factor on all of them leaves the signal in the same mixtures.
        """
        if self.axis is None:
            return None
        extent = values.shape[2:]
        sides = self.block_sides(extent, _COARSER)
        return interpolated(block_means(values, sides), sides, extent)

    def check(self, channels: int, axes: int) -> None:
        expect(
            len(self.sides) == axes and min(self.sides) > 0 and self.unit > 0, "its map of the level is out of range"
        )
        if self.axis is None:
            expect(self.mixtures is not None and len(self.mixtures) > 1, "its map of the level has nothing to measure")
            check_tensors(self, {"mixtures": (torch.float64, "kC")}, {"C": channels})
        else:
            valid = 0 <= self.axis < axes and (self.steady or self.sides[self.axis] % PIECE == 0)
            expect(valid, "its map of the level has no such axis")
        expect(
            list(self.own) == sorted(set(self.own) & set(range(channels))), "its map of the level has no such channel"
        )
