"""The formats of data files, by the ending of their names."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from ..images import SUFFIXES as IMAGE_SUFFIXES
from ..stored import FileOptions, Output, StoredArray
from . import delimited, edf, fits, hdf5, mat, mrc, nifti, npy, parquet, pt, safetensor, xlsx


class Format(NamedTuple):
    """The reader and the writer of one file format, and whether it can hold labels."""

    read: Callable[[Path, FileOptions], StoredArray]
    write: Callable[[IO[bytes], Output], None] | None  # None if only its own files can be written again
    has_labels: bool = False


FORMATS = {
    ".npy": Format(npy.read_npy, npy.write_npy),
    ".npz": Format(npy.read_npz, npy.write_npz),
    ".safetensors": Format(safetensor.read, safetensor.write),
    **dict.fromkeys((".pt", ".pth"), Format(pt.read, pt.write)),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nc", ".nc4"), Format(hdf5.read, hdf5.write)),
    ".mat": Format(mat.read, mat.write),
    **dict.fromkeys((".nii", ".nii.gz"), Format(nifti.read, nifti.write)),
    ".hspy": Format(hdf5.read, None),
    **dict.fromkeys((".mrc", ".mrcs", ".map", ".rec"), Format(mrc.read, mrc.write)),
    **dict.fromkeys((".fits", ".fit", ".fts"), Format(fits.read, fits.write)),
    ".edf": Format(edf.read, None),
    ".bdf": Format(edf.read, None),
    **{suffix: Format(delimited.read, partial(delimited.write, suffix), True) for suffix in (".csv", ".tsv", ".txt")},
    ".parquet": Format(parquet.read, parquet.write, True),
    ".xlsx": Format(xlsx.read, xlsx.write, True),
}
# The endings of files that hold one recording, and not a sample to a row.
RECORDINGS = (".nii", ".nii.gz", ".hspy", ".mrc", ".mrcs", ".map", ".rec", ".fits", ".fit", ".fts", ".edf", ".bdf")


def suffix_of(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def format_of(path: Path) -> Format:
    if suffix_of(path) not in FORMATS:
        suffixes = ", ".join([*FORMATS, *IMAGE_SUFFIXES])
        raise ValueError(f"the format of {path} is unknown: its name must end in one of {suffixes}")
    return FORMATS[suffix_of(path)]
