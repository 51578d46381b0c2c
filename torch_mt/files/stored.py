"""Arrays in files: what every format gives when it reads, and is given to write."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy import ndarray

from ..inputs.columns import ColumnNames, ColumnRequest

DEFAULT_KEY = "denoised"
_AT_ONCE = 1 << 20  # values


@dataclass(frozen=True)
class FileOptions:
    """The answers to what a file may leave open."""

    key: str | None = None
    turned: bool = False  # the samples run along the last axis
    header: bool | None = None
    decimal: str | None = None
    wanted: ColumnRequest = field(default_factory=ColumnRequest)
    gaps: bool = False  # whether the cells of a table may be empty
    nan: bool = True  # whether they may hold NaN even if not
    channels: int | None = None  # that the frames of an image file must have, if they are stored in as many
    frames_apart: bool = False  # those frames are separate samples, however the file arranges them
    values: bool = True  # whether to choose and read the columns of values of a table, which may have none


@dataclass
class StoredArray:
    """An array in a file, read a part at a time."""

    shape: tuple[int, ...]
    take: Callable[[tuple], Any]  # a copy of the part at this index
    others: list[str] = field(default_factory=list)  # what else the file holds, in words
    rewrite: Callable[[IO[bytes], "Output"], None] | None = None  # writes all of that around other values
    names: ColumnNames | None = None  # of the columns of a table, or of the signals of a recording
    named_axis: int = 1  # along which those lie
    labels: list[str] = field(default_factory=list)  # the columns of a table that are not in the array
    path: Path | None = None
    axes: str | None = None  # a letter for each, as `inputs.recordings` has them, if the file says what they are
    rate: float | None = None  # of a series, in hertz
    units: list[str] = field(default_factory=list)  # of the values: one for all, or one for each channel


def choose_array(shapes: Mapping[str, Sequence[int]], key: str | None, auxiliary: Collection[str] = ()) -> str:
    """Choose a file's array by `key`, or else the only one that can be samples. An `auxiliary` one describes others."""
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

    def mapped(self) -> ndarray:
        """The array as a memory map.

        The pages that are read stay in memory while it lives, unless memory runs short.
        """
        shape = self.array.shape
        return np.memmap(self._file, self._dtype, "r+", 0, shape) if math.prod(shape) else np.empty(shape, self._dtype)

    def chunks(self) -> Iterator[ndarray]:
        """Yield the array's rows in order, flattened, some at a time."""
        shape = self.array.shape
        for first in range(0, shape[0], step := max(_AT_ONCE // math.prod(shape[1:]), 1)):
            part = self.array.take((slice(first, first + step),))
            yield part.reshape(len(part), -1)

    def __setitem__(self, index: tuple, values: ndarray) -> None:
        self.mapped()[index] = values


@dataclass
class Output:
    """An array that arrives in chunks."""

    chunks: Iterable[ndarray]  # [n, D] each, C-contiguous
    shape: tuple[int, ...]
    dtype: np.dtype  # float32 or float64, or complex with such parts
    key: str = DEFAULT_KEY
    sources: Sequence[StoredArray] = ()  # whose samples these are, in order
    turned: bool = False  # they had their samples along the last axis
    spool: Spool | None = None  # the same values, where they can be read in any order
    axes: str | None = None  # a letter for each, if it is a recording

    @classmethod
    def of(cls, spool: Spool, dtype: np.dtype, key: str, sources: Sequence[StoredArray], axes: str | None) -> "Output":
        """The output for an array in a temporary file, whose rows may be too long to hold."""
        return cls(spool.chunks(), spool.array.shape, dtype, key, sources, spool=spool, axes=axes)

    def parts(self) -> Iterator[tuple[tuple[slice, ...], ndarray]]:
        """Yield the parts of the array in C order, each with a slice for every axis."""
        if self.spool is not None:
            yield from ((index, self.spool.array.take(index)) for index in _in_c_order(self.shape))
            return
        done, rest = 0, [slice(None)] * (len(self.shape) - 1)
        for chunk in self.chunks:
            rows = slice(done, done := done + len(chunk))
            yield (
                ((rows, *rest), chunk.reshape(len(chunk), *self.shape[1:])) if rest else ((slice(None),), chunk.ravel())
            )

    def _spooled(self) -> Spool:
        if self.spool is None:
            spool = Spool(self.shape, self.dtype)
            for index, values in self.parts():
                spool[index] = values
            self.spool, self.chunks = spool, spool.chunks()
        return self.spool

    def in_any_order(self) -> StoredArray:
        """The array in a temporary file, from which any part can be read."""
        return self._spooled().array

    def mapped(self) -> ndarray:
        """The array as a memory map, for a library that takes all values at once."""
        return self._spooled().mapped()

    def in_fortran_order(self, order: Sequence[int]) -> Iterator[ndarray]:
        """Yield the array in flat parts, with its axes in this order, of which the first runs fastest."""
        whole, backwards = self.in_any_order(), order[::-1]
        for box in _in_c_order(tuple(self.shape[axis] for axis in backwards)):
            yield whole.take(tuple(box[place] for place in np.argsort(backwards))).transpose(backwards).ravel()

    @property
    def count(self) -> int:
        return self.shape[0] if len(self.shape) > 1 else 1

    @property
    def size(self) -> int:
        """The number of values in a sample."""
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


@contextmanager
def by_way_of_a_name(file: IO[bytes]) -> Iterator[Path]:
    """A temporary path for a library that writes only to named files. What it writes there is copied into `file`."""
    with tempfile.TemporaryDirectory() as folder:
        yield (path := Path(folder, "output"))
        with open(path, "rb") as written:
            shutil.copyfileobj(written, file)


def write_raw(file: IO[bytes], output: Output) -> None:
    for _, values in output.parts():
        file.write(values.reshape(-1).view(np.uint8).data)


def copy_range(source: IO[bytes], target: IO[bytes], start: int, end: int) -> None:
    source.seek(start)
    for at in range(start, end, 1 << 22):
        target.write(source.read(min(end - at, 1 << 22)))
