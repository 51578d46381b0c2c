"""Tensors in the files of `torch.save`."""

import pickle
import zipfile
from collections.abc import Iterator
from copy import copy
from pathlib import Path
from typing import IO, Any

import torch

from ..limits import check_in_memory, check_unpacked
from ..stored import FileOptions, Output, StoredArray, choose_array


def _members(value: Any) -> list[tuple[Any, Any]] | None:
    """The keys and the members of a dict, a list or a tuple. None for anything else."""
    if isinstance(value, dict):
        return list(value.items())
    return list(enumerate(value)) if isinstance(value, list | tuple) else None


def _leaves(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield every leaf of nested dicts and lists, with its path."""
    if (members := _members(value)) is None:
        yield name, value
    for key, member in members or ():
        yield from _leaves(member, f"{name}/{key}".lstrip("/"))


def _with_leaf(value: Any, wanted: str, leaf: Any, name: str = "") -> Any:
    """A copy of nested dicts and lists, with this leaf at the `wanted` path."""
    if (members := _members(value)) is None:
        return leaf if name == wanted else value
    replaced = {key: _with_leaf(member, wanted, leaf, f"{name}/{key}".lstrip("/")) for key, member in members}
    if not isinstance(value, dict):
        return type(value)(replaced.values())
    (value := copy(value)).update(replaced)
    return value


def _can_be_mapped(path: Path) -> bool:
    """Whether torch can memory-map this file.

    It would read noise from an archive that another program has compressed.
    """
    if not zipfile.is_zipfile(path):  # the format before torch 1.6
        check_in_memory(path.stat().st_size, "it")
        return False
    with zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
    mappable = all(entry.compress_type == zipfile.ZIP_STORED for entry in entries)
    check_in_memory(sum(entry.file_size for entry in entries if not (mappable and "/data/" in entry.filename)), "it")
    return mappable


def read(path: Path, options: FileOptions) -> StoredArray:
    def load() -> Any:
        try:
            return torch.load(path, "cpu", weights_only=True, mmap=mapped)
        except pickle.UnpicklingError:
            raise ValueError(
                "it holds more than tensors, and loading the rest could run code: save tensors alone"
            ) from None

    mapped = _can_be_mapped(path)
    content = load()
    leaves = dict(_leaves(content))
    name = choose_array({name: leaf.shape for name, leaf in leaves.items() if torch.is_tensor(leaf)}, options.key)
    check_unpacked(leaves[name].numel() * leaves[name].itemsize, path, spooled=False)  # strides can repeat a value

    def take(index: tuple) -> torch.Tensor:  # mapped anew each time, or the pages read would pile up
        return dict(_leaves(load() if mapped else content))[name][index].clone()

    def rewrite(file: IO[bytes], output: Output) -> None:
        _save(_with_leaf(content, name, torch.from_numpy(output.mapped())), file)

    others = [f"the entry {other!r}" for other in leaves if other != name]
    return StoredArray(tuple(leaves[name].shape), take, others, rewrite)


def _save(content: Any, file: IO[bytes]) -> None:
    try:
        torch.save(content, file)
    except RuntimeError as error:  # which torch raises as it closes an archive on a full disk
        raise error.__context__ or error from None


def write(file: IO[bytes], output: Output) -> None:
    _save(torch.from_numpy(output.mapped()), file)
