"""Arrays in files: what every format gives when it reads, and is given to write."""

import math
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy import ndarray

from ..inputs.columns import Names, Wanted

DEFAULT_KEY = "denoised"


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


@dataclass
class Output:
    """An array that arrives in chunks."""

    chunks: Iterable[ndarray]  # [n, D] each, C-contiguous
    shape: tuple[int, ...]
    dtype: np.dtype  # float32 or float64
    key: str = DEFAULT_KEY
    sources: Sequence[StoredArray] = ()  # whose samples these are, in order
    turned: bool = False  # they had their samples along the last axis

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
    for chunk in output.chunks:
        file.write(chunk.reshape(-1).view(np.uint8).data)


def copy_range(source: IO[bytes], target: IO[bytes], start: int, end: int) -> None:
    source.seek(start)
    for at in range(start, end, 1 << 22):
        target.write(source.read(min(end - at, 1 << 22)))
