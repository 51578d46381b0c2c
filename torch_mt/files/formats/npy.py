"""NumPy's .npy and .npz."""

import shutil
import struct
import tempfile
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from .interface import Options, Output, StoredArray, choose_array, mapped, write_raw


def _npy_header(file: IO[bytes]) -> tuple[tuple, bool, np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)


def read_npy(path: Path, options: Options, offset: int = 0) -> StoredArray:
    with open(path, "rb") as file:
        file.seek(offset)
        header = _npy_header(file)
        return mapped(path, file.tell(), *header)


def read_npz(path: Path, options: Options) -> StoredArray:
    with zipfile.ZipFile(path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        name = choose_array({name: _npy_header(archive.open(f"{name}.npy"))[0] for name in names}, options.key)
        entry = archive.getinfo(f"{name}.npy")
        with archive.open(entry) as member:
            header = _npy_header(member)
            if entry.compress_type != zipfile.ZIP_STORED:
                unpacked = tempfile.TemporaryFile()  # noqa: SIM115  (it lives as long as the array)
                shutil.copyfileobj(member, unpacked)
                return mapped(unpacked, 0, *header)
            while member.read(1 << 24):  # for the archive's checksum
                pass
    with open(path, "rb") as file:
        file.seek(entry.header_offset + 26)  # the lengths of the name and the extras that precede the data
        return read_npy(path, options, entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))))


def write_npy(file: IO[bytes], output: Output) -> None:
    np.lib.format.write_array_header_1_0(
        file, {"descr": output.dtype.str, "fortran_order": False, "shape": output.shape}
    )
    write_raw(file, output)


def write_npz(file: IO[bytes], output: Output) -> None:
    with (
        zipfile.ZipFile(file, "w") as archive,
        archive.open(f"{output.key}.npy", "w", force_zip64=True) as member,
    ):
        write_npy(member, output)
