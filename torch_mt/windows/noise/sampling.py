"""The windows of some excerpts in which their noise is sought, and the sizes that suit that."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...inputs.arrays import Shape, cube
from ..clipping import piled_up_ends
from ..excerpts import Excerpts, drawn, near_gaps_filled, usual_extent
from .covariance import WindowNoise


class _WindowSides(NamedTuple):
    """The sides of the windows in which noise is sought, for one number of axes."""

    pieces: tuple[int, ...]  # for independent noise: the first that suits
    larger: tuple[int, ...]  # and for correlated noise
    rows: int  # for correlated noise outside pictures
    side_by_side: int  # of them that a recording should hold along each axis
    lags: int  # up to which a correlation is kept


SIDES = {  # by the number of axes
    1: _WindowSides((64, 32, 16), (256,), 64, 6, 511),
    2: _WindowSides((8, 4), (20, 16), 0, 6, 15),
    3: _WindowSides((4, 3), (8,), 5, 2, 7),
    4: _WindowSides((3, 2), (4,), 3, 2, 3),
}
SAMPLED = 1 << 20  # places, in pieces or in larger windows
STRETCH = 64  # places, over which a level or a correlation is measured
_MOST_CORRELATIONS = 1 << 22
_MOST_VALUES = 4096  # of a window
_SHORTEST = 8  # places of an axis
_CLIPPED = 0.05  # share of the values of a window, below which its variance is within a tenth
_MOST_GAPS = 0.05  # likewise


def suits(excerpts: Excerpts, side: int) -> bool:
    """Whether the excerpts have room for enough windows of this side, and those are not too large."""
    channels, extent = excerpts[0].shape[1], usual_extent(excerpts)
    return SIDES[len(extent)].side_by_side * side <= min(extent) and channels * side ** len(extent) <= _MOST_VALUES


def piece_shape(excerpts: Excerpts) -> Shape:
    """The shape of the windows in which independent noise is sought."""
    extent = usual_extent(excerpts)
    sides = SIDES[len(extent)].pieces
    return cube(extent, next((side for side in sides if suits(excerpts, side)), sides[-1]) ** len(extent))


def sampled(excerpts: Excerpts, shape: Shape, places: int, seed: int, apart: bool) -> tuple[Tensor, float]:
    """Draw the windows [n, C, *shape] with the fewest gaps, in random order, and fill those.

    Also returns their share.
    """
    channels = excerpts[0].shape[1]

    def stacked(batches: Excerpts) -> Tensor:
        rows = torch.cat(list(drawn(batches, shape, places // math.prod(shape), seed, shape if apart else None)))
        return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed))].view(-1, channels, *shape)

    windows = stacked(excerpts)
    shares = windows.isnan().flatten(1).float().mean(1)
    if not shares.any():
        return windows, 0.0
    windows = stacked(list(map(near_gaps_filled, excerpts)))
    shares = shares.where(~windows.isnan().flatten(1).any(1), torch.nan)
    used = shares <= max(_MOST_GAPS, float(shares.nanmedian()))
    return windows[used], float(shares[used].mean().nan_to_num(0))


def with_noise(windows: Tensor) -> Tensor:
    """Drop the windows that are constant, and as far as possible those that are clipped."""
    if not len(windows):
        return windows
    ends = piled_up_ends([windows.transpose(0, 1).flatten(1).numpy()])
    darkest, brightest = windows.new_tensor(ends).T[..., None]
    windows = windows[(windows.flatten(2).amax(2) > windows.flatten(2).amin(2)).any(1)]
    values = windows.flatten(2)
    varying = values.amax((0, 2)) > values.amin((0, 2)) if len(windows) else slice(None)
    clipped = ((values == darkest) | (values == brightest))[:, varying].float().mean(2)
    if not clipped.numel():
        return windows
    clipped = clipped.amax(1)
    return windows[clipped <= max(_CLIPPED, float(clipped.quantile(0.1)))]


def lags_for(channels: int, extent: Shape) -> Shape:
    most = int((_MOST_CORRELATIONS / channels**2) ** (1 / len(extent)) - 1) // 2
    return (min(SIDES[len(extent)].lags, max(most, 1)),) * len(extent)


def squeezed(excerpts: Excerpts) -> tuple[Excerpts, list[bool]]:
    """Fold the axes that are too short to show noise into the samples. Also returns which axes are left."""
    extent = usual_extent(excerpts)
    live = [length >= min(_SHORTEST, max(extent)) for length in extent]
    short = [axis for axis, is_live in enumerate(live, 2) if not is_live]
    return [batch.movedim(short, list(range(1, len(short) + 1))).flatten(0, len(short)) for batch in excerpts], live


def unsqueezed(noise: WindowNoise, live: list[bool]) -> WindowNoise:
    sides = iter(noise.correlation.shape[2:])
    shape = (*noise.correlation.shape[:2], *(next(sides) if is_live else 1 for is_live in live))
    return noise._replace(correlation=noise.correlation.view(shape))
