"""Maps of the noise level over one recording: that which a user gives, and that which a fit keeps to show."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...errors import expect
from ...inputs.arrays import Shape, cube, real_array
from ...inputs.recordings import Recording, aligned_map
from ..blocks import interpolated
from ..geometry import Box, whole
from .level import block_means
from .standardising import Standardised, in_units_of

_SMOOTHED = 64  # places, over which a map is averaged before the values are divided by it
_BASELINE = 4  # times as many along each axis make a block of the baseline
_WHOLE = 1 << 22  # values of a recording that is mapped whole
_CELLS, _SAMPLED_CELLS, _SAMPLED = 1 << 16, 1 << 8, 1 << 14  # of a kept map; of a larger recording's; places in each


class GivenLevel(NamedTuple):
    """The standard deviation of the noise in each value, as `noise_scale` gave it, over its root mean square."""

    scale: Tensor  # [1, C or 1, *axes], each of which may have length 1. It is 0 where a value keeps its noise.

    @classmethod
    def of(cls, noise_scale: Any, recording: Recording) -> tuple["GivenLevel", Tensor]:
        """The map for recordings like this one, and the root mean square [C] of each channel's part of it."""
        values, letters = aligned_map(noise_scale, recording.axes, tuple(recording.array.shape), "noise_scale")
        scale = torch.tensor(real_array(values[...], "noise_scale"), dtype=torch.float64).nan_to_num(0, torch.inf)
        if not ((scale >= 0) & scale.isfinite()).all() or not scale.any():
            raise ValueError("noise_scale holds standard deviations, which must be finite, not negative and not all 0")
        laid_out = Recording(
            scale[tuple(slice(None) if a in letters else None for a in recording.axes)], recording.axes
        )
        scale = laid_out.read(range(laid_out.count), whole(laid_out.extent))
        if len(scale) > 1:
            raise ValueError("noise_scale is one map for all samples, and must not have their axis N")
        scale = scale.repeat(1, 2, *[1] * (scale.ndim - 2)) if recording.is_complex and scale.shape[1] > 1 else scale
        axes = list(range(2, scale.ndim))
        levels = (scale.square().sum(axes, True) / (scale > 0).sum(axes, True).clamp(min=1)).sqrt()
        return cls((scale / levels).nan_to_num(0).float()), levels.flatten().expand(recording.channels)

    def check_fits(self, extent: Shape) -> None:
        if any(side not in (1, length) for side, length in zip(self.scale.shape[2:], extent, strict=True)):
            raise ValueError(
                f"the model has a noise_scale for recordings of the extent {list(self.scale.shape[2:])}, and this one "
                f"has {list(extent)}: learn from it with a noise_scale of its own, or pass sigma"
            )

    def over(self, box: Box) -> Tensor:
        """The map [1, C or 1, *box]."""
        sides = self.scale.shape[2:]
        spans = (
            slice(span.start, span.stop) if side > 1 else slice(None) for span, side in zip(box, sides, strict=True)
        )
        return self.scale[(..., *spans)].expand(-1, -1, *map(len, box))

    def standardised(self, values: Tensor, box: Box, own_noise: bool = True) -> Standardised:
        """Divide the values of a box by the smoothed map. The map itself would print its roughness on the signal."""
        extent, sides = values.shape[2:], cube(tuple(values.shape[2:]), _SMOOTHED)
        coarse = [_BASELINE * side for side in sides]
        baseline = interpolated(block_means(values, coarse), coarse, extent)
        if not own_noise:
            return Standardised(values - baseline, baseline)
        scale = self.over(box).to(values.dtype)
        level = interpolated(block_means(scale.where(scale > 0, torch.nan).square(), sides), sides, extent).sqrt()
        level = level.where(scale > 0, 0)
        standard = in_units_of(level, values - baseline)
        return Standardised(standard, baseline, level, variances=(scale / level).square().nan_to_num(1))

    def check(self, channels: int, axes: int) -> None:
        shape = self.scale.shape
        fits = len(shape) == axes + 2 and shape[0] == 1 and shape[1] in (1, channels) and self.scale.numel() > 0
        expect(fits and bool(((self.scale >= 0) & self.scale.isfinite()).all()), "its noise_scale is out of range")


class LevelByCell(NamedTuple):
    """The level that was measured over the first recording of a fit, as a factor on σ."""

    factors: Tensor  # [1, C or 1, *cells]
    sides: Shape  # of a cell

    @classmethod
    def of(cls, recording: Recording, measure: Callable[[Tensor], Tensor]) -> "LevelByCell":
        """Of a large recording, only the middle of each cell is read."""
        extent, places = recording.extent, math.prod(recording.extent)
        if places * recording.channels <= _WHOLE:
            levels = measure(recording.read(range(1), whole(extent)))
            sides = cube(extent, math.ceil(levels.numel() / _CELLS))
            return cls(block_means(levels.square(), sides).sqrt().float(), sides)
        sides = cube(extent, math.ceil(places / _SAMPLED_CELLS))
        inner = cube(sides, _SAMPLED)
        starts = [
            [min(first + (side - part) // 2, length - part) for first in range(0, length, side)]
            for length, side, part in zip(extent, sides, inner, strict=True)
        ]
        boxes = (
            tuple(range(at, at + part) for at, part in zip(corner, inner, strict=True)) for corner in product(*starts)
        )
        variances = [measure(recording.read(range(1), box)).square().flatten(2).mean(2) for box in boxes]
        return cls(torch.stack(variances, 2).sqrt().view(1, -1, *map(len, starts)).float(), sides)

    def among(self, used: Tensor) -> "LevelByCell":
        """The map for all channels [C], of which it was measured in the `used` ones."""
        if self.factors.shape[1] == 1:
            return self
        ones = self.factors.new_ones(1, len(used), *self.factors.shape[2:])
        return self._replace(factors=ones.index_copy(1, used.nonzero()[:, 0], self.factors))

    def by_place(self, extent: Shape) -> Tensor:
        return interpolated(self.factors, self.sides, extent)

    def check(self, channels: int, extent: Shape) -> None:
        valid = len(self.sides) == len(extent) and min(self.sides) > 0
        cells = valid and tuple(-(-length // side) for length, side in zip(extent, self.sides, strict=True))
        expect(
            self.factors.shape[2:] == cells and self.factors.shape[:2] in ((1, 1), (1, channels)),
            "its map does not fit its extent",
        )
