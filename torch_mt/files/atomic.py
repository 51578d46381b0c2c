"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def scratch_for(path: Path) -> Path:
    """A hidden name beside `path`, which no reader of a folder takes for data."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: name the file to write")
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{path.name[:200]}.{secrets.token_hex(4)}.partial")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path. It takes the place of `path` if the block succeeds, and is removed if not."""
    path = Path(path)
    scratch = scratch_for(path)
    try:
        scratch.touch()
        mode = (path if path.exists() else scratch).stat().st_mode  # a writer may put a private file in its place
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        scratch.chmod(mode)
        os.replace(scratch, path.resolve())
    finally:
        scratch.unlink(missing_ok=True)
