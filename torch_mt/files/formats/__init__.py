"""The formats of data files, by the ending of their names."""

from functools import partial
from pathlib import Path

from . import hdf5, npy, pt, safetensor, table
from .interface import Format

FORMATS = {
    ".npy": Format(npy.read_npy, npy.write_npy),
    ".npz": Format(npy.read_npz, npy.write_npz),
    ".safetensors": Format(safetensor.read, safetensor.write),
    **dict.fromkeys((".pt", ".pth"), Format(pt.read, pt.write)),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), Format(hdf5.read, hdf5.write)),
    ".csv": Format(table.read, partial(table.write, ",")),
    **dict.fromkeys((".tsv", ".txt"), Format(table.read, partial(table.write, "\t"))),
}


def format_of(path: Path) -> Format:
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"the format of {path} is unknown: its name must end in one of {', '.join(FORMATS)}")
    return FORMATS[path.suffix.lower()]
