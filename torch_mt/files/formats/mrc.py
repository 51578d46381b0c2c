"""MRC, the format of electron microscopy and of CCP4's maps, by mrcfile. Needs the `mrc` extra."""

from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...errors import require
from ..stored import FileOptions, Output, StoredArray, by_way_of_a_name, mapped

_STACK_OF_IMAGES = 0  # the space group that marks one


def _stored_dtype(output: Output) -> np.dtype:
    """MRC has no double precision."""
    return np.dtype(np.complex64 if output.dtype.kind == "c" else np.float32)


def _axes(path: Path, header: Any, count: int) -> str:
    """The images of a `.mrcs` are separate particles. Those of another stack follow each other, as tilts or frames."""
    if count == 3 and path.suffix.lower() == ".mrcs":
        return "NYX"
    return "TYX" if count == 3 and header.ispg == _STACK_OF_IMAGES else "NZYX"[-count:]


def read(path: Path, options: FileOptions) -> StoredArray:
    mrcfile = require("mrcfile", "mrc")
    with mrcfile.mmap(path) as file:
        header, extended = file.header.copy(), file.extended_header.tobytes()
        shape, dtype = file.data.shape, file.data.dtype

    def rewrite(target: IO[bytes], output: Output) -> None:
        """Of the header, only the mode and the statistics change. `set_data` would also reset the unit cell's grid."""
        values, new, stored = output.mapped(), header.copy(), _stored_dtype(output)
        new.mode = mrcfile.utils.mode_from_dtype(stored)
        if stored.kind == "f":
            new.dmin, new.dmax, new.dmean, new.rms = values.min(), values.max(), values.mean(), values.std()
        target.write(new.tobytes() + extended)
        for _, part in output.parts():
            target.write(part.astype(stored.newbyteorder(header.mode.dtype.byteorder)).tobytes())

    array = mapped(path, header.nbytes + len(extended), shape, False, dtype)
    return replace(array, others=["its MRC header"], rewrite=rewrite, axes=_axes(path, header, len(shape)))


def write(file: IO[bytes], output: Output) -> None:
    if not 2 <= len(output.shape) <= 4:
        raise ValueError(f"MRC holds two to four axes, not {len(output.shape)}: write .npy or .h5")
    with by_way_of_a_name(file) as path:
        require("mrcfile", "mrc").write(path, np.asarray(output.mapped(), _stored_dtype(output)))
