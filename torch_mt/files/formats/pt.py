"""Tensors in the files of `torch.save`."""

import errno
import pickle
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import torch

from ...native.torch_private import hollow_tensor
from .interface import Options, Output, StoredArray, choose_array, write_raw


def _tensors(value: Any, name: str = "") -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(value, torch.Tensor):
        yield name, value
    elif isinstance(value, dict | list | tuple):
        for key, member in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _tensors(member, f"{name}/{key}".lstrip("/"))


def read(path: Path, options: Options) -> StoredArray:
    def load() -> dict[str, torch.Tensor]:
        try:
            return dict(_tensors(torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))))
        except pickle.UnpicklingError:
            raise ValueError(
                "it holds more than tensors, and loading the rest could run code: save tensors alone"
            ) from None

    tensors = load()
    name = choose_array({name: tensor.shape for name, tensor in tensors.items()}, options.key)
    whole = None if zipfile.is_zipfile(path) else tensors  # the format before torch 1.6 cannot be mapped
    return StoredArray(tuple(tensors[name].shape), lambda index: (whole or load())[name][index].clone())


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
                with archive.open(name, "w", force_zip64=name.endswith("/data/0")) as member:
                    if name.endswith("/data/0"):
                        write_raw(member, output)
                    else:
                        member.write(skeleton.read(name))
