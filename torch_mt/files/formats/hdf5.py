"""Datasets in HDF5 files, netCDF-4's among them. Needs the `hdf5` extra."""

import math
import re
import weakref
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, ClassVar

import numpy as np
from numpy import ndarray

from ...errors import require
from ...inputs.recordings import letters_for
from ..limits import IN_MEMORY, check_in_memory, check_unpacked
from ..stored import FileOptions, Output, StoredArray, choose_array, write_raw
from .cf import IN_STORED_UNITS, Packing, text_of
from .hdf5_copy import able_to_hold, add_default_name, copied, filters_of

_MOST_HOPS = 16  # soft links on the way to a dataset, as in HDF5 itself
_LEAST_CACHE = 32 << 20  # bytes
_HELD_OPEN = 4  # files at a time. A folder may have thousands, and a fit reads its noisy and its clean ones in turn.


def _cache_for(dataset: Any) -> dict[str, int]:
    """The keywords of `h5py.File` for a cache in which no chunk is unpacked twice on a way along the longest axis."""
    if not dataset.chunks:
        return {}
    counts = sorted(zip(dataset.shape, dataset.chunks, strict=True))[:-1]
    across = math.prod(math.ceil(length / side) for length, side in counts)
    chunk_bytes = math.prod(dataset.chunks) * dataset.dtype.itemsize
    size = min(max(2 * across * chunk_bytes, _LEAST_CACHE), IN_MEMORY)
    return {"rdcc_nbytes": size, "rdcc_nslots": min(10 * (size // chunk_bytes), 1 << 22) | 1}


class _HeldOpen:
    """A dataset whose file stays open between reads, so that HDF5's cache of its chunks lasts."""

    _recent: ClassVar["deque[weakref.ref[_HeldOpen]]"] = deque()

    def __init__(self, path: Path, name: str, cache: dict[str, int]) -> None:
        self._path, self._name, self._cache = path, name, cache
        self._dataset: Any = None  # h5py closes its file along with it

    def __getitem__(self, index: tuple) -> ndarray:
        if self._dataset is None:
            if len(self._recent) == _HELD_OPEN and (oldest := self._recent.popleft()()):
                oldest._dataset = None
            self._recent.append(weakref.ref(self))
            self._dataset = require("h5py", "hdf5").File(self._path, "r", **self._cache)[self._name]
        return np.asarray(self._dataset[index])


def _load_filters(dataset: Any) -> None:
    """Register the compression filters that a dataset needs, or say which one is missing."""
    from h5py.h5z import filter_avail

    filters = filters_of(dataset)
    remedy = "install hdf5plugin, which has the common ones"
    if not all(map(filter_avail, filters)):
        with suppress(ImportError):
            import hdf5plugin  # noqa: F401  (the import registers its filters)

            remedy = "point HDF5_PLUGIN_PATH at its plug-in, or store the data with gzip by h5repack"
    for number, name in filters.items():
        if not filter_avail(number):
            raise ValueError(f"it needs the HDF5 filter {number}{f' ({name!r})' if name else ''}: {remedy}")


def _resolved(file: Any, name: str) -> str:
    """The path without soft links. HDF5 itself would follow a link into another file."""
    h5py = require("h5py", "hdf5")
    done: list[str] = []
    left = name.split("/")
    hops = 0
    while left:
        part = left.pop(0)
        if part in ("", "."):
            continue
        parent = file["/" + "/".join(done)]
        link = parent.get(part, getlink=True) if isinstance(parent, h5py.Group) else None
        if isinstance(link, h5py.ExternalLink):
            raise ValueError(
                f"{name!r} is a link to another file, {link.filename!r}, which is not followed: name that file"
            )
        if link is None or hops > _MOST_HOPS:
            if hops:
                raise ValueError(f"{name!r} is a link that leads nowhere")
            return name
        if isinstance(link, h5py.SoftLink):
            done = [] if link.path.startswith("/") else done
            left = link.path.split("/") + left
            hops += 1
        else:
            done.append(part)
    return "/".join(done)


def _is_auxiliary(name: str, item: Any, datasets: dict[str, Any], matlab: bool) -> bool:
    """Whether it only describes other data, and so is read only if asked for."""
    if matlab:
        return text_of(item.attrs.get("MATLAB_class", "char")) in ("char", "logical", "cell") or name.startswith("#")
    cited = (
        text_of(other.attrs.get(key, "")).split() for other in datasets.values() for key in ("bounds", "coordinates")
    )
    is_table = len(item.shape or ()) > 1
    return (
        item.dtype.kind in "OSU"
        or item.is_scale
        or (is_table and any(name.rpartition("/")[2] in names for names in cited))
    )


def _chosen(file: Any, key: str | None, matlab: bool) -> tuple[str, list[str]]:
    """The dataset's path, and those of all the others."""
    h5py = require("h5py", "hdf5")
    datasets = {}
    file.visititems(lambda name, item: datasets.update({name: item} if isinstance(item, h5py.Dataset) else {}))
    if key is not None:
        key = _resolved(file, key)
        if key in file and isinstance(file[key], h5py.Dataset):  # it may have been visited under another name
            datasets = {name: item for name, item in datasets.items() if item != file[key]} | {key: file[key]}
    if not datasets:
        for name in file:
            _resolved(file, name)  # to say why its links give none
    shapes = {name: item.shape or () for name, item in datasets.items()}
    if matlab:
        shapes = {name: shape[::-1] for name, shape in shapes.items()}
    auxiliary = {name for name, item in datasets.items() if key is None and _is_auxiliary(name, item, datasets, matlab)}
    if key is None and "Experiments" in file:  # of HyperSpy, whose other datasets are metadata
        auxiliary |= {name for name in datasets if not re.fullmatch("Experiments/[^/]+/data", name)}
    name = choose_array(shapes, key, auxiliary)
    return name, [other for other in datasets if other != name and not other.startswith("#")]


def _axes(dataset: Any) -> str | None:
    """A dataset's axis letters, from its attribute `axes` or from the names of its dimensions, as netCDF has them."""
    stated = text_of(dataset.attrs.get("axes", ""))
    names = list(stated) if len(stated) == dataset.ndim else []
    if not names and all(f"axis-{n}" in dataset.parent for n in range(dataset.ndim)):  # as HyperSpy describes them
        return letters_for([text_of(dataset.parent[f"axis-{n}"].attrs.get("name", "")) for n in range(dataset.ndim)])
    for axis in () if names else dataset.dims:
        scales = list(axis.values())
        names.append(text_of(scales[0].attrs.get("axis", scales[0].name.rpartition("/")[2])) if scales else axis.label)
    return letters_for(names)


def read(path: Path, options: FileOptions, matlab: bool = False) -> StoredArray:
    """Open one dataset of an HDF5 file. `matlab` marks a MAT-file of version 7.3, whose axes are stored in reverse."""
    h5py = require("h5py", "hdf5")
    with open(path, "rb") as head:
        if head.read(3) == b"CDF":
            raise ValueError("it is classic netCDF, and only netCDF-4 is read: convert it with `nccopy -k nc4`")

    with h5py.File(path, "r") as file:
        name, others = _chosen(file, options.key, matlab)
        dataset = file[name]
        if dataset.external or (
            dataset.is_virtual and any(mapping.file_name != "." for mapping in dataset.virtual_sources())
        ):
            raise ValueError(f"the values of {name!r} lie in other files, which are not followed: name those")
        shape, axes = dataset.shape or (), None if matlab else _axes(dataset)
        check_unpacked(math.prod(shape) * dataset.dtype.itemsize, path, spooled=False)
        check_in_memory(math.prod(dataset.chunks or ()) * dataset.dtype.itemsize, "one of its chunks")
        _load_filters(dataset)
        cache = _cache_for(dataset)
        # netCDF fills what was never written, with a value of its own if no attribute names one.
        filled = "_NCProperties" in file.attrs and dataset.dtype.itemsize > 1 and dataset.fillvalue != 0
        packing = Packing.of(dataset.dtype, dataset.attrs, dataset.fillvalue if filled else None)
        attributes = {*file.attrs, *dataset.attrs} - {"MATLAB_class", "scale_factor", "add_offset", *IN_STORED_UNITS}

    stored = _HeldOpen(path, name, cache)

    def take(index: tuple) -> ndarray:
        if not matlab:
            return packing.physical(stored[index])
        values = stored[(index if ... in index else (*index, ...))[::-1]].T
        return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values

    def rewrite(target: IO[bytes], output: Output) -> None:
        wider = {key: 2 * size + 1 for key, size in cache.items()}  # integers become floats
        with copied(path, target, wider) as (file, check):
            dataset = able_to_hold(file, name, packing, matlab)
            for index, part in output.parts():
                values = part if part.dtype.kind == "c" else packing.stored(part)
                if matlab and dataset.dtype.names:
                    values = np.rec.fromarrays([values.real, values.imag], dataset.dtype)
                dataset[index[::-1] if matlab else index] = values.T if matlab else values
                check()
            if options.key is None and not matlab and path.suffix.lower() not in (".nc", ".nc4", ".hspy"):
                add_default_name(file, name)

    described = [f"the dataset {other!r}" for other in others] + [
        f"the attribute {key!r}" for key in sorted(attributes)
    ]
    return StoredArray(shape[::-1] if matlab else shape, take, described, rewrite, axes=axes)


def write(file: IO[bytes], output: Output) -> None:
    """HDF5 lays out the dataset, and the rows go straight to its place: its own errors on a full disk are fatal."""
    h5py = require("h5py", "hdf5")
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with h5py.File(file, "w") as archive:
        dataset = archive.create_dataset(output.key, output.shape, output.dtype, dcpl=layout, fill_time="never")
        offset = dataset.id.get_offset()
    file.seek(offset or 0)
    write_raw(file, output)
