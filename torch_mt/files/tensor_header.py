"""The header of a safetensors file. The library writes only what it holds whole, and copies that twice."""

import json
import math
import struct
from collections.abc import Sequence
from typing import IO, Any

import numpy as np

_METADATA = "__metadata__"


def _entry(dtype: np.dtype, shape: Sequence[int], start: int) -> dict[str, Any]:
    code = f"{dtype.kind.upper()}{8 * dtype.itemsize}"
    return {"dtype": code, "shape": list(shape), "data_offsets": [start, start + math.prod(shape) * dtype.itemsize]}


def _encoded(entries: dict[str, Any]) -> bytes:
    text = json.dumps(entries, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    return struct.pack("<Q", len(text)) + text


def tensor_header(arrays: dict[str, tuple[np.dtype, Sequence[int]]], metadata: dict[str, str] | None = None) -> bytes:
    """What goes before the values of arrays with these dtypes and shapes, which follow in this order."""
    entries: dict[str, Any] = {_METADATA: metadata} if metadata else {}
    end = 0
    for name, (dtype, shape) in arrays.items():
        entries[name] = _entry(dtype, shape, end)
        end = entries[name]["data_offsets"][1]
    return _encoded(entries)


def header_with(
    file: IO[bytes], old: str, new: str, dtype: np.dtype, shape: Sequence[int]
) -> tuple[bytes, list[tuple[int, int]]]:
    """The header of a valid file with one array replaced, and the ranges of the file to copy.

    The new array comes first.
    """
    size = struct.unpack("<Q", file.read(8))[0]
    entries = {name: entry for name, entry in json.loads(file.read(size)).items() if name not in (old, new)}
    others = sorted((entries[name] for name in entries.keys() - {_METADATA}), key=lambda entry: entry["data_offsets"])
    entries[new] = _entry(dtype, shape, 0)
    end = entries[new]["data_offsets"][1]
    ranges = []
    for entry in others:
        start, stop = entry["data_offsets"]
        ranges.append((8 + size + start, 8 + size + stop))
        entry["data_offsets"] = [end, end + stop - start]
        end += stop - start
    return _encoded(entries), ranges
