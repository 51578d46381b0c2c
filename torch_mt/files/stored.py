"""Arrays in files: what every format gives when it reads, and is given to write."""

import math
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy import ndarray

from ..inputs.columns import Names, Wanted

DEFAULT_KEY = "denoised"
_AT_ONCE = 1 << 20  # values


@dataclass(frozen=True)
class Options:
    """The answers to what a file may leave open."""

    key: str | None = None
    turned: bool = False  # the samples run along the last axis
    header: bool | None = None
    decimal: str | None = None
    wanted: Wanted = field(default_factory=Wanted)
    gaps: bool = False  # whether the cells of a table may be empty
    nan: bool = True  # whether they may hold NaN even if not


@dataclass
class StoredArray:
    """An array in a file, read a part at a time."""

    shape: tuple[int, ...]
    take: Callable[[tuple], Any]  # a copy of the part at this index
    others: list[str] = field(default_factory=list)  # what else the file holds, in words
    rewrite: Callable[[IO[bytes], "Output"], None] | None = None  # writes all of that around other values
    names: Names | None = None
    labels: list[str] = field(default_factory=list)  # the columns of a table that are not in the array
    path: Path | None = None
    axes: str | None = None  # a letter for each, as `inputs.recordings` has them, if the file says what they are


def choose_array(shapes: Mapping[str, Sequence[int]], key: str | None, auxiliary: Collection[str] = ()) -> str:
    """Without a key, the only one that can be samples. An `auxiliary` one describes others."""
    listing = ", ".join(f"{name!r} {list(shape)}" for name, shape in list(shapes.items())[:20]) or "none"
    if key is not None:
        if key.lstrip("/") not in shapes and key not in shapes:
            raise ValueError(f"it has no array {key!r}; its arrays are {listing}")
        return key if key in shapes else key.lstrip("/")
    names = [name for name in shapes if name not in auxiliary] or list(shapes)
    names = [name for name in names if len(shapes[name]) > 1] or names
    names = [name for name in names if sum(n != 1 for n in shapes[name]) > 1] or names  # MATLAB's vectors have two axes
    if len(names) != 1:
        raise ValueError(f"it holds {len(shapes)} arrays ({listing}): name one with --key")
    return names[0]


def _in_c_order(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Boxes of bounded size that follow each other in memory."""
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= _AT_ONCE)
    step = _AT_ONCE // max(math.prod(shape[axis + 1 :]), 1)
    for *outer, first in product(*map(range, shape[:axis]), range(0, shape[axis], step)):
        yield (*(slice(n, n + 1) for n in outer), slice(first, first + step), *[slice(None)] * len(shape[axis + 1 :]))


class Spool:
    """An array in a temporary file, written a box at a time."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._file, self._dtype = tempfile.TemporaryFile(), dtype  # noqa: SIM115  (it lives as long as the array)
        try:  # written out, since a mapped file that meets a full disk kills the process
            for left in range(math.prod(shape) * dtype.itemsize, 0, -_AT_ONCE):
                self._file.write(bytes(min(left, _AT_ONCE)))
            self._file.flush()
        except OSError as error:
            raise OSError(
                f"no room for the result in {tempfile.gettempdir()} ({error.strerror}): set TMPDIR"
            ) from error
        self.array = mapped(self._file, 0, shape, False, dtype)

    def view(self, first: int, shape: tuple[int, ...]) -> ndarray:
        """Of the values from this one on. Its pages stay in memory for as long as it lives."""
        return np.memmap(self._file, self._dtype, "r+", first * self._dtype.itemsize, shape)

    def put(self, index: tuple, values: ndarray) -> None:
        self.view(0, self.array.shape)[index] = values


@dataclass
class Output:
    """An array that arrives in chunks."""

    chunks: Iterable[ndarray]  # [n, D] each, C-contiguous
    shape: tuple[int, ...]
    dtype: np.dtype  # float32 or float64, or complex with such parts
    key: str = DEFAULT_KEY
    sources: Sequence[StoredArray] = ()  # whose samples these are, in order
    turned: bool = False  # they had their samples along the last axis
    whole: StoredArray | None = None  # the same values, where they can be read in any order

    @classmethod
    def of(cls, whole: StoredArray, dtype: np.dtype, key: str, sources: Sequence[StoredArray]) -> "Output":
        """Of an array whose rows may be too long to hold."""
        step = max(_AT_ONCE // math.prod(whole.shape[1:]), 1)
        parts = (whole.take((slice(first, first + step),)) for first in range(0, whole.shape[0], step))
        return cls((part.reshape(len(part), -1) for part in parts), whole.shape, dtype, key, sources, whole=whole)

    def parts(self) -> Iterator[tuple[tuple[slice, ...], ndarray]]:
        """In C order, each with a slice for every axis."""
        if self.whole is not None:
            yield from ((index, self.whole.take(index)) for index in _in_c_order(self.shape))
            return
        done, rest = 0, [slice(None)] * (len(self.shape) - 1)
        for chunk in self.chunks:
            rows = slice(done, done := done + len(chunk))
            yield (
                ((rows, *rest), chunk.reshape(len(chunk), *self.shape[1:])) if rest else ((slice(None),), chunk.ravel())
            )

    def in_any_order(self) -> StoredArray:
        if self.whole is None:
            spool = Spool(self.shape, self.dtype)
            for index, values in self.parts():
                spool.put(index, values)
            self.whole = spool.array
        return self.whole

    def in_fortran_order(self) -> Iterator[ndarray]:
        """Its values, in flat parts."""
        whole = self.in_any_order()
        return (whole.take(index[::-1]).ravel("F") for index in _in_c_order(self.shape[::-1]))

    @property
    def count(self) -> int:
        return self.shape[0] if len(self.shape) > 1 else 1

    @property
    def size(self) -> int:
        """Of a sample."""
        return math.prod(self.shape[len(self.shape) > 1 :])


def mapped(source: Path | IO[bytes], offset: int, shape: tuple, fortran: bool, dtype: np.dtype) -> StoredArray:
    if dtype.hasobject:
        raise ValueError("it holds Python objects, and unpickling them could run code: save plain numbers")
    size = source.stat().st_size if isinstance(source, Path) else source.seek(0, 2)
    if offset + math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"it is cut short: {size:,} bytes cannot hold {list(shape)} of {dtype}")

    def take(index: tuple) -> ndarray:  # mapped anew each time, or the pages read would pile up
        if not math.prod(shape):
            return np.empty(shape, dtype)[index]
        return np.array(np.memmap(source, dtype, "r", offset, shape, "F" if fortran else "C")[index])

    if not isinstance(source, Path):
        weakref.finalize(take, source.close)
    return StoredArray(shape, take)


def spooled(chunks: Iterable[ndarray], width: int, dtype: np.dtype) -> StoredArray:
    """Rows that can only be read in order, in a temporary file that lives as long as the array."""
    file = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        for chunk in chunks:
            file.write(chunk.astype(dtype, copy=False).tobytes())
    except BaseException:
        file.close()
        raise
    return mapped(file, 0, (file.tell() // (width * dtype.itemsize), width), False, dtype)


def write_raw(file: IO[bytes], output: Output) -> None:
    for _, values in output.parts():
        file.write(values.reshape(-1).view(np.uint8).data)


def copy_range(source: IO[bytes], target: IO[bytes], start: int, end: int) -> None:
    source.seek(start)
    for at in range(start, end, 1 << 22):
        target.write(source.read(min(end - at, 1 << 22)))
