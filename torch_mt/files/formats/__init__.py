"""The formats of data files, by the ending of their names."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from ..stored import Options, Output, StoredArray
from . import delimited, hdf5, mat, npy, parquet, pt, safetensor, xlsx


class Format(NamedTuple):
    read: Callable[[Path, Options], StoredArray]
    write: Callable[[IO[bytes], Output], None]
    has_labels: bool = False


FORMATS = {
    ".npy": Format(npy.read_npy, npy.write_npy),
    ".npz": Format(npy.read_npz, npy.write_npz),
    ".safetensors": Format(safetensor.read, safetensor.write),
    **dict.fromkeys((".pt", ".pth"), Format(pt.read, pt.write)),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nc", ".nc4"), Format(hdf5.read, hdf5.write)),
    ".mat": Format(mat.read, mat.write),
    **{suffix: Format(delimited.read, partial(delimited.write, suffix), True) for suffix in (".csv", ".tsv", ".txt")},
    ".parquet": Format(parquet.read, parquet.write, True),
    ".xlsx": Format(xlsx.read, xlsx.write, True),
}


def format_of(path: Path) -> Format:
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"the format of {path} is unknown: its name must end in one of {', '.join(FORMATS)}")
    return FORMATS[path.suffix.lower()]
