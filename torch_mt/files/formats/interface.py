"""What a format provides, and the parts that formats share."""

import math
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy import ndarray


@dataclass(frozen=True)
class Options:
    """The answers to what a file may leave open."""

    key: str | None = None
    columns: bool = False  # the samples run along the last axis
    header: bool | None = None
    decimal: str | None = None


@dataclass
class StoredArray:
    """An array in a file, read a part at a time."""

    shape: tuple[int, ...]
    take: Callable[[tuple], Any]  # a copy of the part at this index


def choose_array(shapes: Mapping[str, Sequence[int]], key: str | None) -> str:
    listing = ", ".join(f"{name!r} {list(shape)}" for name, shape in list(shapes.items())[:20]) or "none"
    if key is not None:
        if key.lstrip("/") not in shapes and key not in shapes:
            raise ValueError(f"it has no array {key!r}; its arrays are {listing}")
        return key if key in shapes else key.lstrip("/")
    names = [name for name, shape in shapes.items() if len(shape) > 1] or list(shapes)
    if len(names) != 1:
        raise ValueError(f"it holds {len(shapes)} arrays ({listing}): name one with --key")
    return names[0]


@dataclass
class Output:
    """An array that arrives in chunks."""

    chunks: Iterable[ndarray]  # [n, D] each, C-contiguous
    shape: tuple[int, ...]
    dtype: np.dtype  # float32 or float64
    key: str = "denoised"


class Format(NamedTuple):
    read: Callable[[Path, Options], StoredArray]
    write: Callable[[IO[bytes], Output], None]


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


def write_raw(file: IO[bytes], output: Output) -> None:
    for chunk in output.chunks:
        file.write(chunk.reshape(-1).view(np.uint8).data)
