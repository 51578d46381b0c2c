"""Dataclasses of tensors and numbers as one safetensors file. docs/reference/files.md describes the format.

A record's tree is the record as plain dicts, lists, numbers and tensors. It names no class.
A tree may lack the fields that have defaults, so a record can gain fields without a new format.
"""

import inspect
import io
import json
import math
import os
import zlib
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from types import UnionType
from typing import IO, Any, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..errors import expect
from ..native.modes import plain_torch
from .atomic import replacing
from .tensor_header import tensor_header

T = TypeVar("T")
Path = str | os.PathLike[str]
VERSION = 6
MAX_BYTES = 4 << 30
_KEY = "torch_mt"  # of the file's metadata
_DTYPES = (torch.float32, torch.float64, torch.int32, torch.int64)


def _child(path: str, key: object) -> str:
    return f"{path}.{key}" if path else str(key)


def to_tree(value: Any) -> Any:
    if is_dataclass(value) or hasattr(value, "_asdict"):
        keys = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
        return {key: to_tree(getattr(value, key)) for key in keys}
    if isinstance(value, dict):
        return {key: to_tree(item) for key, item in value.items()}
    return [to_tree(item) for item in value] if isinstance(value, list | tuple) else value


def from_tree(kind: Any, tree: Any, path: str = "") -> Any:
    """Rebuild a record on the CPU from what `to_tree` gave.

    Only the annotations of `kind` decide what is built, never the tree.
    """
    name = path or "the state"
    if isinstance(kind, UnionType):
        options = get_args(kind)
        keys = tree.keys() if isinstance(tree, dict) else None
        fitting = (option for option in options if keys == set(getattr(option, "_fields", ())) or type(tree) is option)
        return None if tree is None else from_tree(next(fitting, options[0]), tree, path)
    if kind is Tensor:
        expect(isinstance(tree, Tensor), f"the tensor {name} is missing")
        return tree.cpu()
    if (container := get_origin(kind)) in (list, tuple):
        expect(isinstance(tree, list), f"{name} is not a list")
        return container(from_tree(get_args(kind)[0], item, _child(path, n)) for n, item in enumerate(tree))
    if kind is str:
        expect(isinstance(tree, str), f"{name} is no text")
        return tree
    if kind in (int, float, bool):
        expect(type(tree) is kind or (kind is float and type(tree) is int), f"{name} is not of type {kind.__name__}")
        expect(abs(tree) < (2**63 if type(tree) is int else math.inf), f"{name} is out of range")
        return kind(tree)
    hints = get_type_hints(kind)
    needed = {key for key, field in inspect.signature(kind).parameters.items() if field.default is field.empty}
    complete = isinstance(tree, dict) and needed <= tree.keys() <= hints.keys()
    expect(complete, f"{name} must have the keys {', '.join(hints)}")
    return kind(**{key: from_tree(hints[key], item, _child(path, key)) for key, item in tree.items()})


def _map_leaves(function: Callable[[Any, str], Any], tree: Any, path: str = "") -> Any:
    if isinstance(tree, dict):
        return {key: _map_leaves(function, item, _child(path, key)) for key, item in tree.items()}
    if isinstance(tree, list):
        return [_map_leaves(function, item, _child(path, n)) for n, item in enumerate(tree)]
    return function(tree, path)


def checksum(state: Any, tensors: dict[str, Tensor]) -> int:
    crc = zlib.crc32(json.dumps(state).encode())
    for name in sorted(tensors):
        crc = zlib.crc32(tensors[name].numpy().reshape(-1).data, crc)
    return crc


def _write(file: IO[bytes], kind: str, record: object) -> None:
    """Write a record as safetensors. Each tensor is stored under its dotted path, and leaves that path in the JSON."""
    tensors: dict[str, Tensor] = {}

    def set_aside(leaf: Any, name: str) -> Any:
        if not isinstance(leaf, Tensor):
            return leaf
        tensors[name] = leaf.detach().cpu().contiguous()
        return name

    state = _map_leaves(set_aside, to_tree(record))
    header = {"format_version": VERSION, "kind": kind, "checksum": checksum(state, tensors), "state": state}
    # The widest values go first, so that all are aligned.
    arrays = {name: tensors[name].numpy() for name in sorted(tensors, key=lambda name: -tensors[name].itemsize)}
    file.write(tensor_header({name: (a.dtype, a.shape) for name, a in arrays.items()}, {_KEY: json.dumps(header)}))
    for array in arrays.values():
        file.write(array.reshape(-1).data)


def save(path: Path, kind: str, record: object) -> None:
    with replacing(path) as file:
        _write(file, kind, record)


def _tree(state: Any, tensors: dict[str, Tensor], expected: Any) -> Any:
    expect(all(tensor.dtype in _DTYPES for tensor in tensors.values()), "a tensor has a foreign dtype")
    expect(checksum(state, tensors) == expected, "its checksum does not match")
    return _map_leaves(lambda leaf, name: tensors.get(name, leaf) if leaf == name else leaf, state)


def packed(record: object) -> Tensor:
    """The bytes of a record's file as a tensor, for a state dict."""
    _write(file := io.BytesIO(), "record", record)
    return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)


def bytes_in(values: Tensor) -> bytes:
    """The bytes of a tensor of bytes. Those that a moving average has made floats are rounded."""
    return values.detach().cpu().float().round().to(torch.uint8).numpy().tobytes()


def unpacked(values: Tensor) -> Any:
    """The tree of a record that was `packed`."""
    data = bytes_in(values)
    try:
        header = json.loads(json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])["__metadata__"][_KEY])
        check_version(header["format_version"], "it")
        with plain_torch():
            return _tree(header["state"], safetensors.torch.load(data), header["checksum"])
    except (safetensors.SafetensorError, json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
        raise ValueError(f"its record is damaged: {error}") from error


def check_version(version: int, name: object) -> None:
    if version > VERSION:
        raise ValueError(f"{name} has format version {version}, newer than this torch_mt's {VERSION}: upgrade torch_mt")


class InvalidFile(ValueError):
    """The error for a file that does not hold a valid record."""

    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(f"{path} is damaged, or is no torch_mt file: {cause}")


class Header(NamedTuple):
    """The JSON header of a stored record."""

    version: int
    kind: str
    checksum: Any
    state: Any


def read_header(path: Path) -> Header:
    open(path, "rb").close()  # for Python's own message about a missing file or a folder
    try:
        with safetensors.safe_open(path, "pt") as file:
            entries = json.loads((file.metadata() or {}).get(_KEY, "null"))
        expect(isinstance(entries, dict), "it has no torch_mt header")
        header = Header._make(entries.get(key) for key in ("format_version", "kind", "checksum", "state"))
        complete = type(header.version) is int and header.version > 0 and isinstance(header.kind, str)
        expect(complete, "its header is incomplete")
    except (safetensors.SafetensorError, ValueError, RecursionError) as error:
        raise InvalidFile(path, error) from error
    check_version(header.version, path)
    return header


def load(path: Path, kind: str, build: Callable[[int, Any], T], max_bytes: int = MAX_BYTES) -> T:
    """What `build` makes of the format version and the tree of a file of this `kind`. It may raise ValueError."""
    header = read_header(path)
    if header.kind != kind:
        raise ValueError(f"{path} holds a {header.kind[:80]!r}, expected a {kind!r}")
    if (size := os.path.getsize(path)) > max_bytes:
        raise ValueError(f"{path} has {size:,} bytes, over the limit of {max_bytes:,}: raise max_bytes if you trust it")
    try:
        # Copied out of the mapping, so that a later change to the file cannot reach the kernels.
        tensors = {name: tensor.clone() for name, tensor in safetensors.torch.load_file(path).items()}
        return build(header.version, _tree(header.state, tensors, header.checksum))
    except (safetensors.SafetensorError, ValueError, RuntimeError, KeyError) as error:
        raise InvalidFile(path, error) from error
