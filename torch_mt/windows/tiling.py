"""The tiles of a batch [N, C, *axes], which bound the memory of a call."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs.arrays import Shape, cube
from .geometry import Box, slices, tiles

# Values, by the number of axes. Each tile is read with a margin, which counts for more with each axis.
_VALUES = {1: 1 << 19, 2: 1 << 21, 3: 1 << 23, 4: 1 << 24}
_FEWEST_PLACES = 32  # along an axis, however many channels there are


class Tile(NamedTuple):
    samples: range
    box: Box


def tiles_of(shape: Shape, values: int | None = None) -> list[Tile]:
    """Of about so many values. Small samples go several to a tile."""
    count, channels, *lengths = shape
    extent = tuple(lengths)
    places = (
        values // channels if values else max(_VALUES[len(extent)] // channels, _FEWEST_PLACES ** min(len(extent), 3))
    )
    sides = (max(places // math.prod(extent), 1), *cube(extent, max(places, 1)))
    return [Tile(box[0], box[1:]) for box in tiles((count, *extent), sides)]


def by_tiles(batch: Tensor, values: int | None, denoise: Callable[[Callable[[Box], Tensor], Box], Tensor]) -> Tensor:
    """`denoise` is given what reads any box of a tile's samples, and the tile's own box."""
    every = tiles_of(tuple(batch.shape), values)
    out = None if len(every) == 1 else torch.empty_like(batch)
    for samples, box in every:
        own = batch[samples.start : samples.stop]
        result = denoise(lambda needed, own=own: own[(..., *slices(needed))], box)  # type: ignore[misc]
        if out is None:
            return result.contiguous()
        out[(slice(samples.start, samples.stop), slice(None), *slices(box))] = result
    assert out is not None
    return out
