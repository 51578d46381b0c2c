"""Dataclasses of tensors and numbers as one safetensors file. docs/files.md describes the format."""

import json
import math
import os
import zlib
from dataclasses import is_dataclass
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from .files.atomic import replacing
from .graph import expect

T = TypeVar("T")
VERSION = 1
MAX_BYTES = 4 << 30
_DTYPES = (torch.float32, torch.float64, torch.int32, torch.int64)


def flatten(value: Any, tensors: dict[str, Tensor], name: str = "") -> Any:
    """The JSON form of `value`. Each tensor goes into `tensors` under its dotted path, and leaves that behind."""
    if isinstance(value, Tensor):
        tensors[name] = value.detach().cpu().contiguous()
        return name
    if is_dataclass(value) or hasattr(value, "_asdict"):
        members = vars(value) if is_dataclass(value) else value._asdict()
        return {key: flatten(member, tensors, f"{name}.{key}".lstrip(".")) for key, member in members.items()}
    if isinstance(value, list):
        return [flatten(item, tensors, f"{name}.{n}") for n, item in enumerate(value)]
    return value


def restore(kind: Any, value: Any, tensors: dict[str, Tensor], name: str = "the state") -> Any:
    """The reverse of `flatten`. Only the annotations of `kind` decide what is built, never the file."""
    if isinstance(kind, UnionType):
        return None if value is None else restore(get_args(kind)[0], value, tensors, name)
    if kind is Tensor:
        expect(value == name and name in tensors, f"the tensor {name} is missing")
        return tensors[name]
    if get_origin(kind) is list:
        expect(isinstance(value, list), f"{name} is not a list")
        return [restore(get_args(kind)[0], item, tensors, f"{name}.{n}") for n, item in enumerate(value)]
    if kind in (int, float, bool):
        expect(
            type(value) is kind or (kind is float and type(value) is int),
            f"{name} is not of type {kind.__name__}",
        )
        expect(abs(value) < (2**63 if type(value) is int else math.inf), f"{name} is out of range")
        return kind(value)
    hints, prefix = get_type_hints(kind), "" if name == "the state" else f"{name}."
    expect(
        isinstance(value, dict) and value.keys() == hints.keys(),
        f"{name} must have the keys {', '.join(hints)}",
    )
    return kind(**{key: restore(hint, value[key], tensors, prefix + key) for key, hint in hints.items()})


def _checksum(state: Any, tensors: dict[str, Tensor]) -> int:
    checksum = zlib.crc32(json.dumps(state).encode())
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].numpy().reshape(-1).data, checksum)
    return checksum


def save(path: str | os.PathLike[str], kind: str, value: object) -> None:
    tensors: dict[str, Tensor] = {}
    state = flatten(value, tensors)
    header = {"format_version": VERSION, "kind": kind, "checksum": _checksum(state, tensors), "state": state}
    copies = {name: tensor.clone() for name, tensor in tensors.items()}  # safetensors refuses shared memory
    with replacing(path) as file:
        file.write(safetensors.torch.save(copies, {"torch_mt": json.dumps(header)}))


class UnsoundFile(ValueError):
    def __init__(self, path: str | os.PathLike[str], cause: object) -> None:
        super().__init__(f"{path} is damaged, or is no torch_mt file: {cause}")


def _header(path: str | os.PathLike[str]) -> dict[str, Any]:
    open(path, "rb").close()  # for Python's own message about a missing file or a folder
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {}).get("torch_mt", "null"))
        expect(isinstance(header, dict), "it has no torch_mt header")
        version = header.get("format_version")
        expect(
            type(version) is int and version > 0 and isinstance(header.get("kind"), str),
            "its header is incomplete",
        )
    except (safetensors.SafetensorError, ValueError, RecursionError) as error:
        raise UnsoundFile(path, error) from error
    if version > VERSION:
        raise ValueError(f"{path} has format version {version}, newer than this torch_mt's {VERSION}: upgrade torch_mt")
    return header


def kind_of(path: str | os.PathLike[str]) -> str:
    return _header(path)["kind"]


def load(path: str | os.PathLike[str], kind: str, shape: type[T], max_bytes: int = MAX_BYTES) -> T:
    """Read a `shape` from a file of this `kind`, and run its `check(max_bytes)` if it has one."""
    header = _header(path)
    if header["kind"] != kind:
        raise ValueError(f"{path} holds a {header['kind'][:80]!r}, expected a {kind!r}")
    if (size := os.path.getsize(path)) > max_bytes:
        raise ValueError(f"{path} has {size:,} bytes, over the limit of {max_bytes:,}: raise max_bytes if you trust it")
    try:
        # Copied out of the mapping, so that a later change to the file cannot reach the kernels.
        tensors = {name: tensor.clone() for name, tensor in safetensors.torch.load_file(path).items()}
        expect(all(tensor.dtype in _DTYPES for tensor in tensors.values()), "a tensor has a foreign dtype")
        expect(_checksum(header.get("state"), tensors) == header.get("checksum"), "its checksum does not match")
        value = restore(shape, header.get("state"), tensors)
        if hasattr(value, "check"):
            value.check(max_bytes)
    except (safetensors.SafetensorError, ValueError, RuntimeError, KeyError) as error:
        raise UnsoundFile(path, error) from error
    return value
