"""HDF5's chunks and filters.

HDF5 unpacks a whole chunk for any part of it, and packs it again for any change. Where chunks span many more rows than
are taken at a time, the values go through a temporary file that holds them unpacked.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, product
from typing import Any

import numpy as np
from numpy import ndarray

from ..stored import Spool

Box = tuple[slice, ...]
_TILE = 1 << 20  # values
# The registered numbers of deflate, shuffle, Fletcher-32, szip, bzip2, LZF, Blosc, LZ4, bitshuffle and Zstandard.
_LOSSLESS = {1, 2, 3, 4, 307, 32000, 32001, 32004, 32008, 32015}


def _filters(dataset: Any) -> dict[int, str]:
    """By their numbers, their names without the address that often follows."""
    layout = dataset.id.get_create_plist()
    found = map(layout.get_filter, range(layout.get_nfilters()))
    return {number: name.decode(errors="replace").partition(";")[0][:60] for number, _, _, name in found}


def may_round(dataset: Any) -> bool:
    return not _LOSSLESS.issuperset(_filters(dataset))


def load_filters(dataset: Any) -> None:
    from h5py.h5z import filter_avail

    filters = _filters(dataset)
    remedy = "install hdf5plugin, which has the common ones"
    if not all(map(filter_avail, filters)):
        with suppress(ImportError):
            import hdf5plugin  # noqa: F401  (the import registers its filters)

            remedy = "point HDF5_PLUGIN_PATH at its plug-in, or store the data with gzip by h5repack"
    for number, name in filters.items():
        if not filter_avail(number):
            raise ValueError(f"it needs the HDF5 filter {number}{f' ({name!r})' * bool(name)}: {remedy}")


def _ranges(index: tuple, shape: tuple[int, ...]) -> list[range]:
    """Of an index of slices, which may hold an Ellipsis."""
    at = index.index(...) if ... in index else len(index)
    after = index[at + 1 :]
    slices = (*index[:at], *[slice(None)] * (len(shape) - at - len(after)), *after)
    return [range(size)[own] for own, size in zip(slices, shape, strict=True)]


def _covering(ranges: list[range], sides: tuple[int, ...]) -> list[range]:
    """The first positions of the blocks with these sides that hold any of it."""
    return [range(own.start // n * n, own.stop, n) if own else own for own, n in zip(ranges, sides, strict=True)]


def _excess(index: tuple, shape: tuple[int, ...], chunks: tuple[int, ...]) -> int:
    """The values that are unpacked for this part, beyond twice its own."""
    ranges = _ranges(index, shape)
    spans = (min(len(own) * own.step, size) for own, size in zip(_covering(ranges, chunks), shape, strict=True))
    return max(math.prod(spans) - 2 * math.prod(map(len, ranges)), 0)


class _Tiles:
    """An array in a temporary file, as one block of whole chunks after another. Blocks and rows are both cheap."""

    def __init__(self, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: np.dtype) -> None:
        sides = list(chunks)
        for axis in reversed(range(len(shape))):
            sides[axis] *= min(max(_TILE // math.prod(sides), 1), math.ceil(shape[axis] / sides[axis]))
        self._shape, self._sides, self._dtype = shape, tuple(sides), dtype
        self._spool = Spool((math.prod(shape),), dtype)
        self._places: dict[tuple[int, ...], tuple[int, tuple[int, ...]]] = {}  # by its corner, an offset and a shape
        offset = 0
        for corner in product(*_covering([range(size) for size in shape], self._sides)):
            own = tuple(min(n, size - first) for n, size, first in zip(sides, shape, corner, strict=True))
            self._places[corner] = (offset, own)
            offset += math.prod(own)

    def boxes(self) -> Iterator[Box]:
        for corner, (_, shape) in self._places.items():
            yield tuple(slice(first, first + n) for first, n in zip(corner, shape, strict=True))

    def _overlaps(self, ranges: list[range]) -> Iterator[tuple[ndarray, Box]]:
        """Views of the file, each with its place in the part."""
        for corner in product(*_covering(ranges, self._sides)):
            offset, shape = self._places[corner]
            in_tile, in_part = [], []
            for own, first, n in zip(ranges, corner, shape, strict=True):
                start, stop = max(own.start, first), min(own.stop, first + n)
                in_tile.append(slice(start - first, stop - first))
                in_part.append(slice(start - own.start, stop - own.start))
            yield self._spool.view(offset, shape)[tuple(in_tile)], tuple(in_part)

    def put(self, index: tuple, values: ndarray) -> None:
        for view, place in self._overlaps(_ranges(index, self._shape)):
            view[...] = values[place]

    def take(self, index: tuple) -> ndarray:
        ranges = _ranges(index, self._shape)
        values = np.empty([len(own) for own in ranges], self._dtype)
        for view, place in self._overlaps(ranges):
            values[place] = view
        return values


class Unpacking:
    """Reads parts of a dataset. Once it has unpacked half the dataset in vain, it unpacks all of it for good."""

    def __init__(self, dataset: Any, read: Callable[[tuple], ndarray]) -> None:
        self._read, self._shape, self._dtype = read, dataset.shape, dataset.dtype
        self._chunks = None if dataset.dtype.hasobject else dataset.chunks
        self._in_vain = 0
        self._tiles: _Tiles | None = None

    def __call__(self, index: tuple) -> ndarray:
        is_box = all(own is ... or (isinstance(own, slice) and own.step in (None, 1)) for own in index)
        if not (self._chunks and is_box):
            return self._read(index)
        self._in_vain += _excess(index, self._shape, self._chunks)
        if self._tiles is None and 2 * self._in_vain > math.prod(self._shape):
            try:
                tiles = _Tiles(self._shape, self._chunks, self._dtype)
            except OSError:  # no room, so the slow way it is
                self._chunks = None
                return self._read(index)
            for box in tiles.boxes():
                tiles.put(box, self._read(box))
            self._tiles = tiles
        return self._read(index) if self._tiles is None else self._tiles.take(index)


def in_whole_chunks(dataset: Any, parts: Iterable[tuple[Box, ndarray]]) -> Iterator[tuple[Box, ndarray]]:
    """The parts that fill a dataset, cut anew if the first lies across its chunks."""
    parts = iter(parts)
    for first in parts:
        parts = chain([first], parts)
        if not (dataset.chunks and _excess(first[0], dataset.shape, dataset.chunks)):
            yield from parts
            return
        tiles = _Tiles(dataset.shape, dataset.chunks, dataset.dtype)
        for index, values in parts:
            tiles.put(index, values)
        yield from ((box, tiles.take(box)) for box in tiles.boxes())
