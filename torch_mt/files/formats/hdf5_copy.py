"""A copy of an HDF5 file, made ready to take new values in one of its datasets."""

import io
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...errors import require, warn
from ...inputs.columns import listing
from ..stored import DEFAULT_KEY
from .cf import IN_STORED_UNITS, Packing

# The registered numbers of deflate, shuffle, Fletcher-32, szip, bzip2, LZF, Blosc, LZ4, bitshuffle and Zstandard.
_LOSSLESS = {1, 2, 3, 4, 307, 32000, 32001, 32004, 32008, 32015}


def filters_of(dataset: Any) -> dict[int, str]:
    """The names of a dataset's filters by their numbers, without the address that often follows a name."""
    layout = dataset.id.get_create_plist()
    found = map(layout.get_filter, range(layout.get_nfilters()))
    return {number: name.decode(errors="replace").partition(";")[0][:60] for number, _, _, name in found}


def _may_round(dataset: Any) -> bool:
    return not _LOSSLESS.issuperset(filters_of(dataset))


def add_default_name(file: Any, name: str) -> None:
    """Programs look for an output under this name. The old one stays wherever something else may refer to it."""
    if file.get(DEFAULT_KEY, getlink=True) is None:
        alone = list(file) == [name]
        file[DEFAULT_KEY] = file[name]
        if alone:
            del file[name]
    elif name != DEFAULT_KEY:
        warn(f"the output holds the result as {name!r}, since the input has something else named {DEFAULT_KEY!r}")


@contextmanager
def _replacing(file: Any, name: str) -> Iterator[None]:
    """Removes a dataset. Its other names, and attributes that refer to it, then lead to the one made in its place."""
    h5py = require("h5py", "hdf5")
    old = file[name]
    items = [file]
    file.visititems(lambda _, item: items.append(item) if item != old else None)
    entries = [(item, key) for item in items if isinstance(item, h5py.Group) for key in item]
    links = [
        (at, key) for at, key in entries if isinstance(at.get(key, getlink=True), h5py.HardLink) and at[key] == old
    ]

    def referring(references: Any) -> list[tuple[int, ...]]:
        return [at for at, reference in np.ndenumerate(references) if reference and file[reference] == old]

    attributes = [
        (item, key, np.array(item.attrs[key], h5py.ref_dtype))
        for item in items
        for key in item.attrs
        if h5py.check_ref_dtype(item.attrs.get_id(key).dtype) is h5py.Reference
    ]
    places = [referring(value) for _, _, value in attributes]
    lists = [item for item in items if isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype)]
    if stale := [item.name for item in lists if referring(item[...])]:
        warn(f"{name!r} is stored anew, as floats, so the references in {listing(stale)} no longer lead to it")
    old.id.close()
    for group, key in links:
        del group[key]
    yield
    for group, key in links:
        if key not in group:
            group[key] = file[name]
    for (item, key, value), pointing in zip(attributes, places, strict=True):
        for at in pointing:
            value[at] = file[name].ref
            item.attrs.modify(key, value)


def able_to_hold(file: Any, name: str, packing: Packing, matlab: bool) -> Any:
    """The dataset, or one of floats with no lossy filter in its place: rounding would put some of the noise back."""
    old = file[name]
    floats = old.dtype.kind in "fc" and old.dtype.itemsize > 2
    if old.dtype.names or (floats and not old.is_virtual and not _may_round(old)):
        return old
    # By section 8.1 of CF, floats have the type of their scale_factor and add_offset.
    factors = {key: packing.numbers(old.attrs, key) for key in ("scale_factor", "add_offset") if key in old.attrs}
    dtype = np.result_type(old.dtype, np.float32, *(factor.dtype for factor in factors.values()))
    attributes = {key: (old.attrs[key], old.attrs.get_id(key).dtype) for key in old.attrs if key != "DIMENSION_LIST"}
    attributes.pop("_Unsigned", None)
    attributes |= {
        key: (factor.reshape(np.shape(old.attrs[key])), dtype) for key, factor in factors.items() if len(factor)
    }
    for key in IN_STORED_UNITS:
        if key in attributes:
            attributes[key] = (packing.numbers(old.attrs, key), dtype)
    bounds = {"valid_range": [packing.least, packing.most], "valid_min": [packing.least], "valid_max": [packing.most]}
    attributes |= {key: (value, dtype) for key, value in bounds.items() if key in attributes}
    if len(packing.missing) and "missing_value" not in attributes:
        attributes["_FillValue"] = (packing.missing[:1], dtype)
    if matlab:
        attributes["MATLAB_class"] = (np.bytes_("single" if dtype.itemsize == 4 else "double"), np.dtype("S6"))
    scales = [list(axis.values()) for axis in old.dims]
    for axis, axis_scales in zip(old.dims, scales, strict=True):
        for scale in axis_scales:
            axis.detach_scale(scale)
    layout = {key: getattr(old, key) for key in ("chunks", "maxshape", "shuffle") if old.chunks}
    layout |= {"compression": "gzip"} if old.compression or _may_round(old) else {}
    shape = old.shape
    del old  # so that its space is used again
    fill = packing.missing[0] if "_FillValue" in attributes else None
    with _replacing(file, name):
        new = file.create_dataset(name, shape, dtype, fillvalue=fill, track_order=True, **layout)
    for key, (value, kind) in attributes.items():
        new.attrs.create(key, value, dtype=kind)
    for axis, axis_scales in zip(new.dims, scales, strict=True):
        for scale in axis_scales:
            axis.attach_scale(scale)
    return new


class _DeferredErrorFile(io.FileIO):
    """Holds back the error of a full disk, after which HDF5 could not even close the file."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while len(left):
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error.with_traceback(None)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error.with_traceback(None)
            return size or 0

    def check(self) -> None:
        if self.error:
            raise self.error


@contextmanager
def copied(path: Path, target: IO[bytes], cache: dict[str, int]) -> Iterator[tuple[Any, Any]]:
    """A copy of the file that is open for changes, and what raises the error of a write that failed."""
    with open(path, "rb") as source:
        shutil.copyfileobj(source, target)
    target.flush()
    with _DeferredErrorFile(target.fileno(), "r+", closefd=False) as raw:
        try:
            with require("h5py", "hdf5").File(raw, "r+", **cache) as file:
                yield file, raw.check
        finally:
            raw.check()
