"""Tensors in the files of `torch.save`."""

import errno
import pickle
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import torch

from ...native.torch_private import hollow_tensor
from ..archives import ALIGNMENT, data_offset, open_aligned
from ..limits import check_in_memory, check_unpacked
from ..stored import Options, Output, StoredArray, choose_array, write_raw


def _leaves(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict | list | tuple):
        for key, member in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(member, f"{name}/{key}".lstrip("/"))
    else:
        yield name, value


def _mappable(path: Path, folder: str) -> Path:
    """torch maps an archive as it lies. One that another program has packed anew is first put in order."""
    with zipfile.ZipFile(path) as old:
        entries = old.infolist()
        values = [entry for entry in entries if "/data/" in entry.filename and not entry.is_dir()]
        check_in_memory(sum(entry.file_size for entry in entries) - sum(own.file_size for own in values), "its index")
        if all(own.compress_type == zipfile.ZIP_STORED and data_offset(path, own) % ALIGNMENT == 0 for own in values):
            return path
        check_unpacked(sum(entry.file_size for entry in entries), path)
        with open(copy := Path(folder) / "aligned.pt", "wb") as file, zipfile.ZipFile(file, "w") as new:
            for entry in entries:
                with old.open(entry) as source, open_aligned(new, file, entry.filename) as target:
                    shutil.copyfileobj(source, target)
    return copy


def read(path: Path, options: Options) -> StoredArray:
    def load() -> dict[str, Any]:
        try:
            return dict(_leaves(torch.load(source, "cpu", weights_only=True, mmap=zipped)))
        except pickle.UnpicklingError:
            raise ValueError(
                "it holds more than tensors, and loading the rest could run code: save tensors alone"
            ) from None

    def take(index: tuple) -> torch.Tensor:
        return (whole or load())[name][index].clone()

    folder = tempfile.mkdtemp()
    weakref.finalize(take, shutil.rmtree, folder, ignore_errors=True)
    zipped = zipfile.is_zipfile(path)
    if not zipped:  # the format before torch 1.6 cannot be mapped
        check_in_memory(path.stat().st_size, "it")
    source = _mappable(path, folder) if zipped else path
    leaves = load()
    name = choose_array({name: own.shape for name, own in leaves.items() if torch.is_tensor(own)}, options.key)
    check_unpacked(leaves[name].numel() * leaves[name].itemsize, path, spooled=False)  # strides can repeat a value
    whole = None if zipped else leaves
    return StoredArray(tuple(leaves[name].shape), take, [f"the entry {other!r}" for other in leaves if other != name])


def write(file: IO[bytes], output: Output) -> None:
    """torch writes the archive around a tensor that has no data, and it is copied with the data put in."""
    hollow = hollow_tensor(output.shape, getattr(torch, output.dtype.name))
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(file, "w") as archive:
        try:
            with torch.serialization.skip_data(materialize_fake_tensors=True):
                torch.save(hollow, f"{folder}/archive")
            skeleton = zipfile.ZipFile(f"{folder}/archive")
        except (RuntimeError, zipfile.BadZipFile) as error:  # a failed write, reported by torch or not
            raise OSError(errno.ENOSPC, f"in {folder}") from error
        with skeleton:
            for name in skeleton.namelist():
                with open_aligned(archive, file, name) as member:
                    if name.endswith("/data/0"):
                        write_raw(member, output)
                    else:
                        member.write(skeleton.read(name))
