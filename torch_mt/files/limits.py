"""How large a file may be once it is unpacked. Each is checked against what the file declares, before it is read."""

import os
import shutil
import tempfile
from pathlib import Path

IN_MEMORY = 4 << 30  # bytes of anything that must be held whole
EXPANSION = 200  # times its own size, for a file that unpacks to more than that. Noise does not compress so far.
LINE = 64 << 20  # characters in a line of text
EXTENSIONS = 256 << 20  # bytes in the extensions of a NIfTI header
_FLOATS_FOR_A_VALUE = 3  # that are held while an image is denoised: the input, the result and a copy for the file


def check_in_memory(size: int, what: str) -> None:
    if size > IN_MEMORY:
        raise ValueError(f"{what} would take {size:,} bytes of memory, over the limit of {IN_MEMORY:,}")


def check_fits_machine(needed: int, what: str, advice: str) -> None:
    """Refuse a file that a library would hold whole in more memory than the machine has.

    Windows has no `sysconf`, but refuses what it cannot hold.
    """
    if hasattr(os, "sysconf") and needed > (memory := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")):
        raise ValueError(
            f"{what} need about {needed / 2**30:,.1f} GiB of memory, and this machine has {memory / 2**30:,.1f}. "
            + advice
        )


def check_image_fits(values: int, itemsize: int) -> None:
    """An image file is held whole, with all its frames."""
    needed = values * (itemsize + _FLOATS_FOR_A_VALUE * max(itemsize, 4))
    check_fits_machine(needed, f"its {values:,} values", "Convert it to .npy or .h5, which are read a tile at a time")


def check_unpacked(size: int, path: Path, spooled: bool = True) -> None:
    """Refuse a file that unpacks to an implausible size. `spooled` says that its bytes go into the temporary folder."""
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
