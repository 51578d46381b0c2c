"""An array that arrives in chunks, written to any of the formats that are read."""

import errno
import json
import math
import struct
import tempfile
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import torch
from numpy import ndarray

from ..errors import require
from .atomic import replacing


@dataclass
class Output:
    chunks: Iterable[ndarray]  # [n, D] each, C-contiguous
    shape: tuple[int, ...]
    dtype: np.dtype  # float32 or float64
    key: str = "denoised"


def _raw(file: IO[bytes], output: Output) -> None:
    for chunk in output.chunks:
        file.write(chunk.reshape(-1).view(np.uint8).data)


def _npy(file: IO[bytes], output: Output) -> None:
    np.lib.format.write_array_header_1_0(
        file, {"descr": output.dtype.str, "fortran_order": False, "shape": output.shape}
    )
    _raw(file, output)


def _npz(file: IO[bytes], output: Output) -> None:
    with (
        zipfile.ZipFile(file, "w") as archive,
        archive.open(f"{output.key}.npy", "w", force_zip64=True) as member,
    ):
        _npy(member, output)


def _safetensors(file: IO[bytes], output: Output) -> None:
    size = math.prod(output.shape) * output.dtype.itemsize
    entry = {"dtype": f"F{8 * output.dtype.itemsize}", "shape": output.shape, "data_offsets": [0, size]}
    header = json.dumps({output.key: entry}).encode()
    header += b" " * (-len(header) % 8)
    file.write(struct.pack("<Q", len(header)) + header)
    _raw(file, output)


def _pt(file: IO[bytes], output: Output) -> None:
    """torch writes the archive around a tensor that has no data, and it is copied with the data put in."""
    from torch._subclasses import FakeTensorMode

    with FakeTensorMode():
        hollow = torch.empty(output.shape, dtype=getattr(torch, output.dtype.name))
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(file, "w") as archive:
        try:
            with torch.serialization.skip_data(materialize_fake_tensors=True):
                torch.save(hollow, f"{folder}/archive")
        except RuntimeError as error:  # torch's word for a failed write
            raise OSError(errno.ENOSPC, f"in {folder}") from error
        with zipfile.ZipFile(f"{folder}/archive") as skeleton:
            for name in skeleton.namelist():
                with archive.open(name, "w", force_zip64=name.endswith("/data/0")) as member:
                    _raw(member, output) if name.endswith("/data/0") else member.write(skeleton.read(name))


def _hdf5(file: IO[bytes], output: Output) -> None:
    """HDF5 lays out the dataset, and the rows go straight to its place: its own errors on a full disk are fatal."""
    h5py = require("h5py", "hdf5")
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with h5py.File(file, "w") as archive:
        dataset = archive.create_dataset(output.key, output.shape, output.dtype, dcpl=layout, fill_time="never")
        offset = dataset.id.get_offset()
    file.seek(offset or 0)
    _raw(file, output)


def _table(delimiter: str, file: IO[bytes], output: Output) -> None:
    for chunk in output.chunks:  # with the digits that give the same floats back
        np.savetxt(file, chunk, "%.9g" if output.dtype.itemsize == 4 else "%.17g", delimiter)


_WRITERS: dict[str, Callable[[IO[bytes], Output], None]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".safetensors": _safetensors,
    **dict.fromkeys((".pt", ".pth"), _pt),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), _hdf5),
    ".csv": partial(_table, ","),
    **dict.fromkeys((".tsv", ".txt"), partial(_table, "\t")),
}


def check_format(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise ValueError(f"the format of {path} is unknown: its name must end in one of {', '.join(_WRITERS)}")


def write(path: Path, output: Output) -> None:
    check_format(path)
    with replacing(path) as file:
        _WRITERS[path.suffix.lower()](file, output)
