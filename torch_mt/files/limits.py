"""How large a file may be once it is unpacked. Each is checked against what the file declares, before it is read."""

import shutil
import tempfile
from pathlib import Path

IN_MEMORY = 4 << 30  # bytes of anything that must be held whole
EXPANSION = 200  # times its own size, for a file that unpacks to more than that. Noise does not compress so far.
LINE = 64 << 20  # characters in a line of text


def check_in_memory(size: int, what: str) -> None:
    if size > IN_MEMORY:
        raise ValueError(f"{what} would take {size:,} bytes of memory, over the limit of {IN_MEMORY:,}")


def check_unpacked(size: int, path: Path, spooled: bool = True) -> None:
    """`spooled`: whether those bytes go into the temporary folder."""
    packed = path.stat().st_size
    if size > max(IN_MEMORY, EXPANSION * packed):
        raise ValueError(
            f"its {packed:,} bytes would unpack to {size:,}, "
            f"over the limit of {IN_MEMORY:,} or {EXPANSION} times its size"
        )
    if spooled and size > (free := shutil.disk_usage(tempfile.gettempdir()).free):
        raise ValueError(
            f"it would unpack to {size:,} bytes, and {tempfile.gettempdir()} has {free:,} free: set TMPDIR"
        )
