"""Files that appear whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


def prepare(path: str | os.PathLike[str]) -> Path:
    """The real place of an output, with its folder made. Fails now if writing it would fail later."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is a folder or a device: name a file to write")
    target.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(errno.EACCES, "the folder is not writable", os.fspath(path))
    return target


def _nameless(folder: Path) -> int | None:
    """A file that vanishes with the process, even a killed one. Only Linux has them."""
    try:
        return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666) if os.path.isdir("/proc/self/fd") else None
    except (AttributeError, OSError):
        return None


def _sync(file: BinaryIO) -> None:
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # the file system has no such thing
            raise


def _give_name(file: BinaryIO, path: Path) -> None:
    try:  # with a dir_fd Python calls linkat, which follows the link
        os.link(f"/proc/self/fd/{file.fileno()}", path, src_dir_fd=file.fileno())
    except OSError:  # the file system has no links
        file.seek(0)
        with open(path, "xb") as copy:
            shutil.copyfileobj(file, copy)
            copy.flush()
            _sync(copy)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a new file. It takes the place of `path` if the block succeeds, and leaves no trace if not."""
    target = prepare(path)
    scratch = target.with_name(f".torch_mt-{secrets.token_hex(6)}.partial")
    descriptor = _nameless(target.parent)
    try:
        with open(scratch, "xb+") if descriptor is None else open(descriptor, "rb+") as file:
            yield file
            file.flush()
            _sync(file)
            if descriptor is not None:
                _give_name(file, scratch)
        with suppress(OSError):  # there may be no earlier file, and a mounted share may refuse
            scratch.chmod(target.stat().st_mode)
        os.replace(scratch, target)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(f"no room to write {path} ({error.strerror}); it is as it was before") from error
        raise
    finally:
        scratch.unlink(missing_ok=True)
