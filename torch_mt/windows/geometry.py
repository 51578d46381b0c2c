"""Where the windows and tiles of a batch [N, C, *axes] lie, and how windows are cut out and added up.

Tiles bound the memory of a call.

What is measured over a part of a recording, as the tests of the residual are, must not depend on the size that a user
gave the tiles. It is measured over sections: the tiles of the default size.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..inference.dispatch import is_host
from ..inference.operator import runs_eagerly
from ..inputs.arrays import Shape, cube
from ..inputs.recordings import Box
from ..native.jit import kernel
from ..native.modes import plain_torch, tensor_cache
from ..native.simd import item, put, take_ticket
from ..native.threads import share, shared, threads_for

T = TypeVar("T")
_TASK = 256  # windows


@dataclass(frozen=True)
class AxisWindows:
    """The windows along one axis. Without a `last` start, those at the ends reach into the mirrored recording."""

    count: int
    step: int
    size: int
    first: int = 0
    last: int | None = None

    @classmethod
    def inside(cls, length: int, size: int, step: int) -> "AxisWindows":
        """The last is moved in to end with the axis. An axis that is shorter than a window is mirrored."""
        last = max(length - size, 0)
        return cls(math.ceil(last / step) + 1, step, size, 0, last)

    def start(self, n: int) -> int:
        start = self.first + n * self.step
        return start if self.last is None else min(max(start, 0), self.last)

    def starts(self, which: range, device: torch.device) -> Tensor:
        first, stop = (self.first + n * self.step for n in (which.start, which.stop))
        starts = torch.arange(first, stop, self.step, device=device)
        return starts if self.last is None else starts.clamp(0, self.last)

    def touching(self, places: range) -> range:
        """The windows that hold any of these places."""
        ends = (places.start - self.size + 1, places.stop)
        return range(*(bisect_left(range(self.count), end, key=self.start) for end in ends))

    def covered(self, which: range) -> range:
        return range(self.start(which[0]), self.start(which[-1]) + self.size)


def covering(runs: Sequence[AxisWindows], box: Box) -> Box:
    """The box that holds all windows which touch this box."""
    return tuple(run.covered(run.touching(places)) for run, places in zip(runs, box, strict=True))


def within(box: Box, extent: Shape) -> Box:
    """The part of a recording that this box shows, if the recording is mirrored at its ends."""
    return tuple(
        range(max(min(span.start, 2 * length - span.stop), 0), min(max(span.stop, -span.start), length))
        for span, length in zip(box, extent, strict=True)
    )


def whole(extent: Shape) -> Box:
    return tuple(map(range, extent))


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """Cache a function that makes tensors on the device that is its last argument, where making them costs launches."""
    plain = plain_torch()(function)
    keeping = tensor_cache(32)(plain)

    def make(*arguments: Any) -> T:
        return (plain if is_host(torch.empty(0, device=arguments[-1])) else keeping)(*arguments)

    return make


@remembered
def _mirrored(places: range, length: int, first: int, device: torch.device) -> Tensor:
    """Places on an axis that is mirrored at its ends without end, as places on the axis from `first` on."""
    index = torch.arange(places.start, places.stop, device=device) % (2 * length)
    return index.minimum(2 * length - 1 - index) - first


class Piece(NamedTuple):
    """A box of some recordings of this `extent`."""

    values: Tensor  # [N, C, *box]
    box: Box
    extent: Shape

    @classmethod
    def of(cls, values: Tensor) -> "Piece":
        return cls(values, whole(tuple(values.shape[2:])), tuple(values.shape[2:]))

    def over(self, box: Box) -> Tensor:
        """The values in another box, which may reach into the mirrored recording."""
        values = self.values
        for axis, (wanted, held, length) in enumerate(zip(box, self.box, self.extent, strict=True), 2):
            if held.start <= wanted.start and wanted.stop <= held.stop:
                values = values.narrow(axis, wanted.start - held.start, len(wanted))
            else:
                values = values.index_select(axis, _mirrored(wanted, length, held.start, values.device))
        return values


def offsets(lines: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
    """The flat offsets [*lengths] into an array of this shape, of the grid that has these places along each axis."""
    steps = (math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    scaled = (line * step for line, step in zip(lines, steps, strict=True))
    return reduce(lambda grid, line: grid[..., None] + line, scaled)


def corner(sizes: Sequence[int], shape: Sequence[int], device: torch.device) -> Tensor:
    """The flat offsets of the first `sizes` places of each axis."""
    return offsets([torch.arange(size, device=device) for size in sizes], shape).flatten()


def kaiser(size: int, like: Tensor) -> Tensor:
    return torch.kaiser_window(size, False, 2.0, dtype=like.dtype, device=like.device)  # as in BM3D


def sine_taper(size: int, like: Tensor) -> Tensor:
    """The root of a Hann window. The squares of two that overlap by half add up to 1."""
    return torch.arange(0.5, size, dtype=like.dtype, device=like.device).mul(math.pi / size).sin()


def by_kernel(*tensors: Tensor | float) -> bool:
    """Whether a Numba kernel may take these: they are on the CPU, and nothing follows their operations."""
    followed = (not is_host(x) or x.requires_grad or not runs_eagerly(x) for x in tensors if isinstance(x, Tensor))
    return not any(followed)


@shared
def _cut(counter: ndarray, values: ndarray, starts: ndarray, elements: ndarray, rows: ndarray) -> None:
    while True:
        first = take_ticket(counter) * _TASK
        if first >= len(starts):
            return
        for n in range(first, min(first + _TASK, len(starts))):
            start = item(starts, n)
            for j in range(len(elements)):
                put(rows, n * len(elements) + j, item(values, start + item(elements, j)))


@kernel
def _add(sums: ndarray, starts: ndarray, elements: ndarray, rows: ndarray, taper: ndarray) -> None:
    for n in range(len(starts)):
        row, target = rows[n], sums[starts[n] :]
        for j in range(len(elements)):
            target[elements[j]] += row[j] * taper[j]


def cut(values: Tensor, starts: Tensor, elements: Tensor) -> Tensor:
    """The windows [n, D] of contiguous values, by the flat offsets of their starts [n] and of their elements [D]."""
    if not by_kernel(values):
        return values.view(-1)[starts[:, None] + elements]
    rows = torch.from_numpy(np.empty((len(starts), len(elements)), values.numpy().dtype))  # NumPy asks for huge pages
    share(_cut, threads_for(8 * rows.numel()), *(part.numpy() for part in (values.view(-1), starts, elements, rows)))
    return rows


def added(sums: Tensor, starts: Tensor, elements: Tensor, rows: Tensor, taper: Tensor) -> Tensor:
    """The flat `sums` plus these windows times a taper [D]. The sums may be changed in place."""
    if not by_kernel(sums, rows):
        places, terms = (starts[:, None] + elements).flatten(), (rows * taper).flatten()
        if sums.is_cuda:
            # Atomic sums come in any order. In float64 these few terms add up exactly all the same. A change in the
            # last digit could put a window into another group of the second pass, and that changes the third digit.
            return sums.double().index_add(0, places, terms.double()).to(sums.dtype)
        return sums.index_add(0, places, terms)
    _add(sums.numpy(), starts.numpy(), elements.numpy().view("u8"), rows.contiguous().numpy(), taper.numpy())
    return sums


@dataclass(frozen=True)
class Windows:
    """Windows of one shape on a grid. Those of pictures are `mirrored`: every pixel lies in equally many."""

    shape: Shape
    stride: Shape
    mirrored: bool = False

    def runs(self, extent: Shape) -> list[AxisWindows]:
        def run(length: int, size: int, step: int) -> AxisWindows:
            margin = (size - 1) // step * step
            mirrored = AxisWindows(math.ceil((length + margin) / step), step, size, -margin)
            return mirrored if self.mirrored else AxisWindows.inside(length, size, step)

        return list(map(run, extent, self.shape, self.stride))

    def taper(self, size: int, like: Tensor) -> Tensor:
        """The weight of each place of a window along one axis: the root of a Hann window, or Kaiser's."""
        if self.mirrored:
            return kaiser(size, like)
        return sine_taper(size, like)


def tiles(extent: Shape, sides: Shape) -> Iterator[Box]:
    """Boxes of about equal size, with at most these sides, that cover an extent."""
    counts = (math.ceil(length / side) for length, side in zip(extent, sides, strict=True))
    ends = ([length * n // count for n in range(count + 1)] for length, count in zip(extent, counts, strict=True))
    return product(*(list(map(range, bounds, bounds[1:])) for bounds in ends))


def slices(box: Box) -> tuple[slice, ...]:
    return tuple(slice(span.start, span.stop) for span in box)


# Values, by the number of axes. Each tile is read with a margin, which counts for more with each axis.
_VALUES = {1: 1 << 19, 2: 1 << 21, 3: 1 << 23, 4: 1 << 24}
_FEWEST_PLACES = 32  # along an axis, however many channels there are


class Tile(NamedTuple):
    """A box of some samples of a batch."""

    samples: range
    box: Box


def tiles_of(shape: Shape, values: int | None = None) -> list[Tile]:
    """Cut a batch into tiles of about so many values. Small samples go several to a tile."""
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
    """Cover a box with tiles of so many values, or by default with one."""
    if values is None:
        return [box]
    inner = (tile.box for tile in tiles_of((1, channels, *map(len, box)), values))
    return [tuple(span[part.start : part.stop] for span, part in zip(box, parts, strict=True)) for parts in inner]


def by_tiles(batch: Tensor, every: list[Tile], denoise: Callable[[Callable[[Box], Tensor], Tile], Tensor]) -> Tensor:
    """Denoise a batch tile by tile.

    `denoise` is given a reader of any box of the tile's samples, and the tile.
    """
    out = None if len(every) == 1 else torch.empty_like(batch)
    for samples, box in every:
        tile_batch = batch[samples.start : samples.stop]
        result = denoise(lambda needed, own=tile_batch: own[(..., *slices(needed))], Tile(samples, box))  # type: ignore[misc]
        if out is None:
            return result.contiguous()
        out[(slice(samples.start, samples.stop), slice(None), *slices(box))] = result
    assert out is not None
    return out
