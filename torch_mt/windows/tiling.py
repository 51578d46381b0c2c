"""The tiles of a batch [N, C, *axes], which bound the memory of a call.

What is measured over a part of a recording, as the tests of the residual are, must not depend on the size that a user
gave the tiles. It is measured over sections: the tiles of the default size.
"""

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


def sections_of(shape: Shape, values: int | None) -> list[Tile]:
    """Small samples go several to a section, as they would to a tile of so many values."""
    boxes = [tile.box for tile in tiles_of((1, *shape[1:]))]
    groups = dict.fromkeys(tile.samples for tile in tiles_of(shape, values))
    return [Tile(samples, box) for samples in groups for box in boxes]


def tiles_in(box: Box, channels: int, values: int | None) -> list[Box]:
    """Those of so many values that cover a box. By default it is one."""
    if values is None:
        return [box]
    inner = (tile.box for tile in tiles_of((1, channels, *map(len, box)), values))
    return [tuple(own[part.start : part.stop] for own, part in zip(box, parts, strict=True)) for parts in inner]


def by_tiles(batch: Tensor, every: list[Tile], denoise: Callable[[Callable[[Box], Tensor], Box], Tensor]) -> Tensor:
    """`denoise` is given what reads any box of a tile's samples, and the tile's own box."""
    out = None if len(every) == 1 else torch.empty_like(batch)
    for samples, box in every:
        own = batch[samples.start : samples.stop]
        result = denoise(lambda needed, own=own: own[(..., *slices(needed))], box)  # type: ignore[misc]
        if out is None:
            return result.contiguous()
        out[(slice(samples.start, samples.stop), slice(None), *slices(box))] = result
    assert out is not None
    return out
