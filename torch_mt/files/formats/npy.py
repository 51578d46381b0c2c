"""NumPy's .npy and .npz."""

import shutil
import struct
import tempfile
import zipfile
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from ...errors import warn
from ..limits import check_unpacked
from ..stored import FileOptions, Output, StoredArray, choose_array, mapped, write_raw

_LOCAL_HEADER = 30  # bytes, before each member of a ZIP archive


def _npy_header(file: IO[bytes]) -> tuple[tuple, bool, np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)


def read_npy(path: Path, options: FileOptions, offset: int = 0) -> StoredArray:
    with open(path, "rb") as file:
        file.seek(offset)
        header = _npy_header(file)
        return mapped(path, file.tell(), *header)


def _data_offset(path: Path, entry: zipfile.ZipInfo) -> int:
    """Where an uncompressed member of an archive starts, so that it can be mapped. NumPy would hold it whole."""
    with open(path, "rb") as file:
        file.seek(entry.header_offset)
        header = file.read(_LOCAL_HEADER)
    return entry.header_offset + _LOCAL_HEADER + sum(struct.unpack("<HH", header[-4:]))  # its name and its extras


def _member(path: Path, name: str, options: FileOptions) -> StoredArray:
    with zipfile.ZipFile(path) as archive:
        entry = archive.getinfo(name)
        with archive.open(entry) as member:
            header = _npy_header(member)
            if entry.compress_type != zipfile.ZIP_STORED:
                check_unpacked(entry.file_size, path)
                unpacked = tempfile.TemporaryFile()  # noqa: SIM115  (it lives as long as the array)
                shutil.copyfileobj(member, unpacked)
                return mapped(unpacked, 0, *header)
            while member.read(1 << 24):  # for the archive's checksum
                pass
    return read_npy(path, options, _data_offset(path, entry))


def read_npz(path: Path, options: FileOptions) -> StoredArray:
    with zipfile.ZipFile(path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        name = choose_array({name: _npy_header(archive.open(f"{name}.npy"))[0] for name in names}, options.key)
        check_unpacked(sum(entry.file_size for entry in archive.infolist()), path, spooled=False)

    def rewrite(file: IO[bytes], output: Output) -> None:
        write_npz(file, output)
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(file, "a") as new:
            for entry in old.infolist():
                if entry.filename in new.namelist() and entry.filename != f"{name}.npy":
                    warn(f"the result takes the place of the input's own {entry.filename[:-4]!r}")
                elif entry.filename != f"{name}.npy":
                    with old.open(entry) as source, new.open(copy(entry), "w", force_zip64=True) as target:
                        shutil.copyfileobj(source, target)

    others = [f"the array {other!r}" for other in names if other != name]
    return replace(_member(path, f"{name}.npy", options), others=others, rewrite=rewrite)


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
