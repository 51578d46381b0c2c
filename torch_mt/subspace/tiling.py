"""Whether to find the subspace in two levels, and in which blocks: by the risk on held-out rows."""

import itertools
import math
from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from ..inputs.arrays import Shape
from ..model import Frame
from ..noise.covariance import NoiseCovariance
from ..noise.standardise import standardise, whitened
from .blocks import BlockMoments, block_axes, inner_moments, subspace_within
from .moments import Moments, sketched
from .search import SubspaceFit, find_subspace, under_noise

_SMALLEST = 32  # coordinates of a block: two of the widest vectors
_MOST_SCATTER = 1 << 25  # values in the covariances of all blocks
_FEWEST_BLOCKS = 4
_CHANNELS = 4  # an axis no longer than this is not cut
_SKETCHES = (48, 256)  # directions that are tried before all
_MOST_KEPT = 0.9  # share of the coordinates; blocks that keep more leave too few to tell σ


def tiles(shape: Shape, tile: list[int]) -> Tensor:
    """The `Blocks.members` that cut a sample into tiles of this shape."""
    size = math.prod(shape)
    spare = [n for length, edge in zip(shape[::-1], tile[::-1], strict=True) for n in (0, -length % edge)]
    grid = pad(torch.arange(size, dtype=torch.int32).view(shape), spare, value=size)
    for axis, edge in enumerate(tile):
        grid = grid.unfold(axis, edge, edge)
    return grid.reshape(-1, math.prod(tile))


def _tile_shapes(shape: Shape, count: int) -> list[list[int]]:
    """The shapes of blocks to try for `count` rows, from small to large, with edges that are powers of two."""
    size = math.prod(shape)
    found = []
    for power in itertools.count(1):
        tile = [length if length <= _CHANNELS else min(1 << power, length) for length in shape]
        members = math.prod(tile)
        if size < _FEWEST_BLOCKS * members or count < 2 * members or size * members > _MOST_SCATTER:
            break
        found += [tile] * (members >= _SMALLEST)
    return found


class _BlockTrial(NamedTuple):
    """A subspace found with one shape of blocks, and its risk on held-out rows."""

    fit: SubspaceFit
    removed: Tensor  # from each held-out row by the fit's Wiener filter: its energy, in the units of the moments
    passed: float  # the trace of that filter

    def risks(self, variance: float) -> Tensor:
        """SURE, up to a constant."""
        return self.removed / variance + 2 * self.passed


def _judged(fit: SubspaceFit, held: ndarray, unit: float) -> _BlockTrial:
    frame = fit.frame
    gains = fit.captured / (fit.captured + 1)
    scaled = standardise(held, frame.scaling)
    removed = whitened(scaled - frame.expand(gains * frame.reduce(scaled)), frame).square().sum(1).double()
    return _BlockTrial(fit, removed * (fit.sigma / unit) ** 2, float(gains.sum()))


def _cost(frame: Frame) -> int:
    """The multiplications that a frame costs.

    Summing the lanes of a vector takes each axis about one more vector's time.
    """
    return frame.multiplications + (0 if frame.blocks is None else _SMALLEST // 2 * int(frame.blocks.block_ranks.sum()))


def _is_better(trial: _BlockTrial, other: _BlockTrial, unit: float) -> bool:
    """Clearly more accurate, or no less so and cheaper."""
    variance = (min(trial.fit.sigma, other.fit.sigma) / unit) ** 2  # an estimate errs upwards
    gain = other.risks(variance) - trial.risks(variance)
    chance = float(gain.std()) / math.sqrt(len(gain))
    cheaper = _cost(trial.fit.frame) < _cost(other.fit.frame)
    return float(gain.mean()) > (-chance if cheaper else 2 * chance)


def choose_blocks(rows: ndarray, shape: Shape, empty: Moments, noise: NoiseCovariance) -> Tensor | None:
    """The members of the blocks that suit these first rows [n, D], or None if the dense subspace does better.

    `empty` are the moments that the rows would go into.
    """
    shapes = _tile_shapes(shape, len(rows))
    if not shapes or noise.traits.null_directions:
        return None
    held, train = rows[: len(rows) // 5], rows[len(rows) // 5 :]
    frame: Frame = empty.frame
    margin = noise.margin
    white = empty.whiten(train)

    def densely(moments: Moments) -> SubspaceFit:
        return under_noise(lambda sigma: find_subspace(moments, sigma, margin, emptied=noise.emptied), noise)[0]

    for count in (count for count in _SKETCHES if 8 * count <= min(white.shape)):
        dense = densely(sketched(frame, white, count))
        if dense.rank <= count * 3 // 4:
            break
    else:
        whole = Moments.empty(frame, white.dtype == torch.float64)
        whole.add(train)
        dense = densely(whole)
    if dense.noiseless:
        return None

    def attempt(tile: list[int]) -> _BlockTrial | None:
        outer = BlockMoments.empty(frame, tiles(shape, tile))
        outer.add(train, white.dtype)
        axes, _ = under_noise(lambda sigma: block_axes(outer, sigma, margin), noise)
        if axes.size > _MOST_KEPT * frame.size:
            return None
        inner = inner_moments(axes, white.dtype)
        inner.add(axes.reduce(white).numpy())
        return _judged(subspace_within(axes, inner, margin, None), held, empty.unit)

    # Blocks of about √D balance the cost of the two levels. From there, go on for as long as it pays.
    start = min(range(len(shapes)), key=lambda n: abs(math.log(math.prod(shapes[n]) ** 2 / frame.size)))
    best = attempt(shapes[start])
    for others in (shapes[start + 1 :], shapes[:start][::-1]):
        before = best
        for tile in others:
            trial = attempt(tile)
            if trial is None or (best is not None and not _is_better(trial, best, empty.unit)):
                break
            best = trial
        if best is not before:
            break
    if best is None or not _is_better(best, _judged(dense, held, empty.unit), empty.unit):
        return None
    assert best.fit.frame.blocks is not None
    return best.fit.frame.blocks.members
