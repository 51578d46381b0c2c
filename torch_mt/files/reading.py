"""Arrays in users' files, read a slice at a time so that memory stays flat."""

import math
import pickle
import re
import shutil
import struct
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import safetensors
import torch
from numpy import ndarray

from .. import storage
from ..errors import require
from ..samples import real_array
from .table import read_table


@dataclass(frozen=True)
class Options:
    """The answers to what a file may leave open."""

    key: str | None = None
    columns: bool = False  # the samples run along the last axis
    header: bool | None = None
    decimal: str | None = None


@dataclass
class _Array:
    shape: tuple[int, ...]
    take: Callable[[tuple], Any]  # a copy of the part at this index


def _choose(shapes: Mapping[str, Sequence[int]], key: str | None) -> str:
    listing = ", ".join(f"{name!r} {list(shape)}" for name, shape in list(shapes.items())[:20]) or "none"
    if key is not None:
        if key.lstrip("/") not in shapes and key not in shapes:
            raise ValueError(f"it has no array {key!r}; its arrays are {listing}")
        return key if key in shapes else key.lstrip("/")
    names = [name for name, shape in shapes.items() if len(shape) > 1] or list(shapes)
    if len(names) != 1:
        raise ValueError(f"it holds {len(shapes)} arrays ({listing}): name one with --key")
    return names[0]


def _mapped(source: Path | IO[bytes], offset: int, shape: tuple, fortran: bool, dtype: np.dtype) -> _Array:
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
    return _Array(shape, take)


def _npy_header(file: IO[bytes]) -> tuple[tuple, bool, np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)


def _npy(path: Path, options: Options, offset: int = 0) -> _Array:
    with open(path, "rb") as file:
        file.seek(offset)
        header = _npy_header(file)
        return _mapped(path, file.tell(), *header)


def _npz(path: Path, options: Options) -> _Array:
    with zipfile.ZipFile(path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        name = _choose({name: _npy_header(archive.open(f"{name}.npy"))[0] for name in names}, options.key)
        entry = archive.getinfo(f"{name}.npy")
        with archive.open(entry) as member:
            header = _npy_header(member)
            if entry.compress_type != zipfile.ZIP_STORED:
                unpacked = tempfile.TemporaryFile()  # noqa: SIM115  (it lives as long as the array)
                shutil.copyfileobj(member, unpacked)
                return _mapped(unpacked, 0, *header)
            while member.read(1 << 24):  # for the archive's checksum
                pass
    with open(path, "rb") as file:
        file.seek(entry.header_offset + 26)  # the lengths of the name and the extras that precede the data
        return _npy(path, options, entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))))


def _tensors(value: Any, name: str = "") -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(value, torch.Tensor):
        yield name, value
    elif isinstance(value, dict | list | tuple):
        for key, member in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _tensors(member, f"{name}/{key}".lstrip("/"))


def _pt(path: Path, options: Options) -> _Array:
    def load() -> dict[str, torch.Tensor]:
        try:
            return dict(_tensors(torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))))
        except pickle.UnpicklingError:
            raise ValueError(
                "it holds more than tensors, and loading the rest could run code: save tensors alone"
            ) from None

    tensors = load()
    name = _choose({name: tensor.shape for name, tensor in tensors.items()}, options.key)
    whole = None if zipfile.is_zipfile(path) else tensors  # the format before torch 1.6 cannot be mapped
    return _Array(tuple(tensors[name].shape), lambda index: (whole or load())[name][index].clone())


def _safetensors(path: Path, options: Options) -> _Array:
    with safetensors.safe_open(path, "pt") as file:
        shapes = {name: file.get_slice(name).get_shape() for name in file.keys()}  # noqa: SIM118
    name = _choose(shapes, options.key)

    def take(index: tuple) -> torch.Tensor:
        with safetensors.safe_open(path, "pt") as file:
            return file.get_tensor(name)[index].clone()

    return _Array(tuple(shapes[name]), take)


def _hdf5(path: Path, options: Options) -> _Array:
    h5py, shapes = require("h5py", "hdf5"), {}
    with h5py.File(path, "r") as file:
        file.visititems(lambda name, item: shapes.update({name: item.shape or ()} if hasattr(item, "dtype") else {}))
    name = _choose(shapes, options.key)

    def take(index: tuple) -> ndarray:
        with h5py.File(path, "r") as file:
            return file[name][index]

    return _Array(shapes[name], take)


def _table(path: Path, options: Options) -> _Array:
    parsed, count, width = tempfile.TemporaryFile(), 0, 0  # noqa: SIM115  (it lives as long as the array)
    try:
        for row in read_table(path, options.header, options.decimal):
            parsed.write(row.data)
            count, width = count + 1, len(row)
    except BaseException:
        parsed.close()
        raise
    return _mapped(parsed, 0, (count, width), False, np.dtype(float))


_READERS: dict[str, Callable[[Path, Options], _Array]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".safetensors": _safetensors,
    **dict.fromkeys((".pt", ".pth"), _pt),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), _hdf5),
    **dict.fromkeys((".csv", ".tsv", ".txt"), _table),
}


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ImportError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # each library has its own kinds for a damaged file
        raise ValueError(f"cannot read {path}: {error}") from error


def is_shard(path: Path) -> bool:
    """Whether a folder's reader takes this file for data. Notes and saved models may lie beside the shards."""
    if path.name.startswith(".") or path.suffix.lower() not in _READERS.keys() - {".txt"}:
        return False
    with suppress(ValueError, OSError):
        return not (path.suffix == ".safetensors" and storage.kind_of(path))
    return True


def shards(paths: Sequence[Path]) -> list[Path]:
    """The files themselves, and those of each folder in natural order: 2 before 10."""
    found = []
    for path in paths:
        inside = [file for file in path.iterdir() if is_shard(file)] if path.is_dir() else [path]
        if not inside:
            raise ValueError(f"{path} holds no data files; their names end in {', '.join(_READERS)}")
        found += sorted(inside, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.name))
    return found


def _open(path: Path, options: Options) -> _Array:
    if path.suffix.lower() not in _READERS:
        raise ValueError(f"the format of {path} is unknown: its name must end in one of {', '.join(_READERS)}")
    with _naming(path):
        return _READERS[path.suffix.lower()](path, options)


def read_whole(path: Path, options: Options) -> ndarray:
    array = _open(path, options)
    with _naming(path):
        return real_array(array.take((...,)), "it")


class Rows:
    """Files as one array [N, *shape] that can be sliced by rows. Slices are float32 or float64."""

    def __init__(self, paths: Sequence[Path], options: Options | None = None) -> None:
        self.options, self.paths = options or Options(), shards(paths)
        self._arrays = [_open(path, self.options) for path in self.paths]
        shapes = [(a.shape[-1], *a.shape[:-1]) if self.options.columns and a.shape else a.shape for a in self._arrays]
        self.lone = len(shapes) == 1 and len(shapes[0]) == 1  # one sample, with no axis of rows
        shapes = [(1, *shape) if len(shape) == 1 else shape for shape in shapes]
        for path, shape in zip(self.paths, shapes, strict=True):
            if len(shape) < 2 or 0 in shape[1:]:
                raise ValueError(f"{path} has shape {list(shape)}, expected [N, *shape], a sample to a row")
            if shape[1:] != shapes[0][1:]:
                raise ValueError(
                    f"the samples of {path} are {list(shape[1:])}, but {self.paths[0]}'s are {list(shapes[0][1:])}"
                )
        self._starts = np.cumsum([0, *(shape[0] for shape in shapes)])
        self.shape = (int(self._starts[-1]), *shapes[0][1:])
        self.dtype = np.result_type(*(self._read(n, 0, 1) for n in range(len(shapes))))

    def _read(self, n: int, start: int, stop: int) -> ndarray:
        array = self._arrays[n]
        with _naming(self.paths[n]):
            if len(array.shape) == 1:
                return real_array(array.take((...,)), "it")[None][start:stop]
            if self.options.columns:
                return np.moveaxis(real_array(array.take((..., slice(start, stop))), "it"), -1, 0)
            return real_array(array.take((slice(start, stop),)), "it")

    def __getitem__(self, rows: slice) -> ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        touched = np.flatnonzero((self._starts[:-1] < stop) & (self._starts[1:] > start))
        parts = [self._read(n, max(start - self._starts[n], 0), stop - self._starts[n]) for n in map(int, touched)]
        whole = parts[0] if len(parts) == 1 else np.concatenate([np.empty((0, *self.shape[1:]), self.dtype), *parts])
        return np.ascontiguousarray(whole, self.dtype)


class Share:
    """One rank's consecutive part of the rows."""

    def __init__(self, rows: Rows, rank: int, ranks: int) -> None:
        self._rows, self.first_row = rows, rows.shape[0] * rank // ranks
        self.shape = (rows.shape[0] * (rank + 1) // ranks - self.first_row, *rows.shape[1:])

    def __getitem__(self, rows: slice) -> ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        return self._rows[self.first_row + start : self.first_row + stop]
