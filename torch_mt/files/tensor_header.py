"""The header of a safetensors file. The library writes only what it holds whole, and copies that twice."""

import json
import math
import struct
from collections.abc import Sequence

import numpy as np


def tensor_header(arrays: dict[str, tuple[np.dtype, Sequence[int]]], metadata: dict[str, str] | None = None) -> bytes:
    """What goes before the values of arrays with these dtypes and shapes, which follow in this order."""
    entries: dict[str, object] = {"__metadata__": metadata} if metadata else {}
    end = 0
    for name, (dtype, shape) in arrays.items():
        start = end
        end += math.prod(shape) * dtype.itemsize
        code = f"{dtype.kind.upper()}{8 * dtype.itemsize}"
        entries[name] = {"dtype": code, "shape": list(shape), "data_offsets": [start, end]}
    text = json.dumps(entries, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    return struct.pack("<Q", len(text)) + text
