"""Where the members of a ZIP archive lie, so that they can be mapped."""

import struct
import zipfile
from pathlib import Path
from typing import IO

ALIGNMENT = 64  # bytes, as in torch's own archives
_LOCAL_HEADER = 30
_ZIP64_FIELD = 20
_PADDING = 0x4246  # the id of an extra field that readers skip


def data_offset(path: Path, entry: zipfile.ZipInfo) -> int:
    with open(path, "rb") as file:
        file.seek(entry.header_offset + _LOCAL_HEADER - 4)  # the lengths of the name and the extras
        return entry.header_offset + _LOCAL_HEADER + sum(struct.unpack("<HH", file.read(4)))


def open_aligned(archive: zipfile.ZipFile, file: IO[bytes], name: str) -> IO[bytes]:
    """A new, uncompressed member of the archive that is being written to `file`."""
    entry = zipfile.ZipInfo(name)
    spare = -(file.tell() + _LOCAL_HEADER + len(name.encode()) + 4 + _ZIP64_FIELD) % ALIGNMENT
    entry.extra = struct.pack("<HH", _PADDING, spare) + bytes(spare)
    return archive.open(entry, "w", force_zip64=True)
