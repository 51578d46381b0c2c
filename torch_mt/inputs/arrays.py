"""Arrays of any type and layout, as plain arrays of floats."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy import ndarray

Shape = tuple[int, ...]
_CHUNK_VALUES = 1 << 22  # 16 MB: long enough for matrix products at full speed


def chunk_rows(size: int) -> int:
    return min(max(_CHUNK_VALUES // size, 16), 1 << 14)


def is_complex(data: Any) -> bool:
    return (
        data.is_complex()
        if isinstance(data, torch.Tensor)
        else getattr(getattr(data, "dtype", None), "kind", "") == "c"
    )


def is_sparse(data: Any) -> bool:
    """Whether it is one of SciPy's sparse matrices or arrays."""
    return hasattr(data, "tocsr") and hasattr(data, "toarray")


def refuse_dict(data: Any, name: str) -> None:
    """Loaders often give dicts, and nothing tells which entry holds the samples."""
    if isinstance(data, Mapping):
        key = next((key for key, value in data.items() if getattr(value, "ndim", 0) > 1), "x")
        raise ValueError(
            f"{name} has a dict, with the keys {', '.join(map(repr, data))}: pick the entry that holds the samples, as "
            f"in batch[{key!r}], or for a DataLoader by collate_fn=lambda items: default_collate(items)[{key!r}]"
        )


def real_array(data: Any, name: str = "the data", pairs: bool = False) -> ndarray:
    """A C-contiguous array of float32, or of float64 where float32 could not hold the values.

    With `pairs`, complex values gain a last axis, of their real and imaginary parts.
    """
    refuse_dict(data, name)
    if isinstance(data, torch.Tensor):
        data = data.detach().cpu()
        data = (data.float() if data.is_floating_point() and data.itemsize < 4 else data).numpy(force=True)
    if is_sparse(data):
        data = data.toarray()
    if np.ma.is_masked(data):
        data = data.astype(np.result_type(data.dtype, np.float32)).filled(np.nan)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind == "c":
        if not pairs:
            raise ValueError(f"{name} is complex, and must be real")
        array = np.stack([array.real, array.imag], -1)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers, found {type(data).__name__} of dtype {array.dtype}")
    narrow = array.dtype.itemsize <= (4 if array.dtype.kind == "f" else 2)
    return np.asarray(array, np.float32 if narrow else np.float64, order="C")


def float_array(data: Any, name: str = "the data") -> ndarray:
    """Convert data to a NumPy array of floats, real or complex."""
    array = real_array(data, name, pairs=True)
    return array.view(np.result_type(array.dtype, np.complex64))[..., 0] if is_complex(data) else array


def read_only(rows: ndarray) -> ndarray:
    """A contiguous view that cannot be written, so that one compiled kernel serves memory maps too."""
    rows = np.ascontiguousarray(rows).view()
    rows.flags.writeable = False
    return rows


def cube(extent: Shape, places: int) -> Shape:
    """The sides of a box of at most so many places, as equal as the extent allows."""
    sides = list(extent)
    for rank, axis in enumerate(sorted(range(len(extent)), key=extent.__getitem__)):
        sides[axis] = max(min(extent[axis], int(places ** (1 / (len(extent) - rank)) + 1e-6)), 1)
        places //= sides[axis]
    return tuple(sides)
