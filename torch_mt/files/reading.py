"""Arrays in users' files, read a slice at a time so that memory stays flat."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy import ndarray

from ..inputs.arrays import float_array, real_array
from . import images
from .formats import FORMATS, format_of, suffix_of
from .images.stack import arrays_of
from .limits import check_in_memory
from .records import read_header
from .stored import FileOptions, StoredArray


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
    if path.name.startswith((".", "~$")) or suffix_of(path) not in FORMATS.keys() - {".txt"}:
        return False
    with suppress(ValueError, OSError):
        return not (path.suffix == ".safetensors" and read_header(path))
    return True


def shards(paths: Sequence[Path]) -> list[Path]:
    """The files themselves, and of each folder its data files, or failing any its images. 2 comes before 10."""
    found = []
    for path in paths:
        inside = [path]
        if path.is_dir():
            visible = [file for file in path.iterdir() if not file.name.startswith(".")]
            inside = list(filter(is_shard, visible)) or list(filter(images.is_image, visible))
        if not inside:
            suffixes = ", ".join([*FORMATS, *images.SUFFIXES])
            raise ValueError(f"{path} holds no data files; their names end in {suffixes}")
        found += sorted(inside, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.name))
    return found


def arrays_in(path: Path, options: FileOptions) -> list[StoredArray]:
    """The array that a file holds the data in. An image file has one for each of its series."""
    if images.is_image(path):
        return [*arrays_of(images.read_frames(path), path, options.channels, options.frames_apart)]
    read = format_of(path).read
    with _naming(path):
        return [replace(read(path, options), path=path)]


def opened(path: Path, options: FileOptions) -> StoredArray:
    """The array of a file that must hold just one."""
    first, *others = arrays_in(path, options)
    if others:
        raise ValueError(f"{path} has {1 + len(others)} series or sizes of frames, and must have one")
    return first


def read_whole(path: Path, options: FileOptions) -> ndarray:
    """Read a file that holds one sample. As a table it may be a row, whose names are matched, or a column."""
    array = opened(path, replace(options, wanted=options.wanted._replace(names=None)))
    if array.names and array.shape[0] == 1:
        array = opened(path, options)
    with _naming(path):
        check_in_memory(8 * math.prod(array.shape), "it")
        return real_array(array.take((...,)), "it")


class SliceableArray:
    """A file's array, which can be sliced along all its axes."""

    def __init__(self, stored: StoredArray) -> None:
        self._stored, self.shape = stored, stored.shape

    @property
    def dtype(self) -> np.dtype:
        return self[(slice(0, 1),) * len(self.shape)].dtype

    def __getitem__(self, index: tuple) -> ndarray:
        with _naming(self._stored.path or Path("the result")):
            return float_array(self._stored.take(index), "it")


class FileRows:
    """Files as one array [N, *shape] that can be sliced by rows. Slices are of floats, real or complex."""

    def __init__(self, paths: Sequence[Path], options: FileOptions | None = None) -> None:
        self.options = options or FileOptions()
        self.paths = shards(paths)
        first = opened(self.paths[0], self.options)
        wanted = self.options.wanted
        self.names = None if self.options.turned else wanted.names or (first.names if first.named_axis == 1 else None)
        if not self.options.turned:  # the others have the columns of the first
            wanted = wanted._replace(names=self.names, size=math.prod(first.shape[len(first.shape) > 1 :]))
        self.arrays = [first, *(opened(path, replace(self.options, wanted=wanted)) for path in self.paths[1:])]
        self.labels = list(dict.fromkeys(label for array in self.arrays for label in array.labels))
        shapes = [(a.shape[-1], *a.shape[:-1]) if self.options.turned and a.shape else a.shape for a in self.arrays]
        self.lone = len(shapes) == 1 and len(shapes[0]) == 1  # one sample, with no axis of rows
        shapes = [(1, *shape) if len(shape) == 1 else shape for shape in shapes]
        for path, shape in zip(self.paths, shapes, strict=True):
            if len(shape) < 2 or 0 in shape[1:]:
                raise ValueError(f"{path} has shape {list(shape)}, expected [N, *shape], a sample to a row")
            check_in_memory(8 * math.prod(shape[1:]), f"one sample of {path}")
            if shape[1:] != shapes[0][1:]:
                raise ValueError(
                    f"the samples of {path} are {list(shape[1:])}, but {self.paths[0]}'s are {list(shapes[0][1:])}"
                )
        self._starts = np.cumsum([0, *(shape[0] for shape in shapes)])
        self.shape = (int(self._starts[-1]), *shapes[0][1:])
        self.dtype = np.result_type(*(self._read(n, 0, 1) for n in range(len(shapes))))

    def _read(self, n: int, start: int, stop: int) -> ndarray:
        array = self.arrays[n]
        with _naming(self.paths[n]):
            if len(array.shape) == 1:
                return float_array(array.take((...,)), "it")[None][start:stop]
            if self.options.turned:
                return np.moveaxis(float_array(array.take((..., slice(start, stop))), "it"), -1, 0)
            return float_array(array.take((slice(start, stop),)), "it")

    def __getitem__(self, rows: slice) -> ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        touched = np.flatnonzero((self._starts[:-1] < stop) & (self._starts[1:] > start))
        parts = [self._read(n, max(start - self._starts[n], 0), stop - self._starts[n]) for n in map(int, touched)]
        whole = parts[0] if len(parts) == 1 else np.concatenate([np.empty((0, *self.shape[1:]), self.dtype), *parts])
        return np.ascontiguousarray(whole, self.dtype)
