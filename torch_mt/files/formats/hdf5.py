"""Datasets in HDF5 files. Needs the `hdf5` extra."""

from pathlib import Path
from typing import IO

from numpy import ndarray

from ...errors import require
from .interface import Options, Output, StoredArray, choose_array, write_raw


def read(path: Path, options: Options) -> StoredArray:
    h5py = require("h5py", "hdf5")
    shapes = {}
    with h5py.File(path, "r") as file:
        file.visititems(lambda name, item: shapes.update({name: item.shape or ()} if hasattr(item, "dtype") else {}))
    name = choose_array(shapes, options.key)

    def take(index: tuple) -> ndarray:
        with h5py.File(path, "r") as file:
            return file[name][index]

    return StoredArray(shapes[name], take)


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
