"""MATLAB's MAT-files. Version 7.3 is HDF5. The earlier ones go through SciPy, which holds a variable whole."""

import io
import math
import re
import struct
from pathlib import Path
from typing import IO

import numpy as np
import scipy.io

from ..limits import check_in_memory
from ..stored import FileOptions, Output, StoredArray, choose_array
from . import hdf5

_HEADER = 128  # bytes of a file's
_OBJECTS_AT = slice(116, 124)  # where the header tells the place of the data of MATLAB's objects
_MOST_BYTES = (1 << 31) - 1024  # of a variable, less room for its name and its shape
_NUMERIC = re.compile(r"double|single|logical|u?int\d+")  # classes of arrays


def read(path: Path, options: FileOptions) -> StoredArray:
    with open(path, "rb") as file:
        header = file.read(_HEADER)
    if header.startswith(b"\x89HDF") or header[124:] in (b"\0\2IM", b"\2\0MI"):
        return hdf5.read(path, options, matlab=True)
    variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path) if not name.startswith("__")}
    shapes = {name: shape for name, (shape, kind) in variables.items() if _NUMERIC.fullmatch(kind)}
    unread = variables.keys() - shapes.keys()
    only_scalars = options.key is None and all(math.prod(shape) < 2 for shape in shapes.values())
    if options.key in unread or (unread and only_scalars):
        raise ValueError(
            "structs, cells and sparse matrices are not read: save the samples as a full array of their own"
        )
    name = choose_array(shapes, options.key, {name for name in shapes if variables[name][1] == "logical"})
    check_in_memory(math.prod(shapes[name]), f"its variable {name!r}")
    values = scipy.io.loadmat(path, variable_names=[name])[name]
    # MATLAB stores doubles in any type that holds their values.
    dtype = np.result_type(values.dtype, float) if variables[name][1] == "double" else values.dtype

    def rewrite(target: IO[bytes], output: Output) -> None:
        """The other variables are copied byte for byte."""
        with open(path, "rb") as source:
            files = scipy.io.matlab.varmats_from_mat(source)
        elements = [(_file_of(name, output) if key == name else file).getbuffer()[_HEADER:] for key, file in files]
        new_header = bytearray(header)
        if not files[-1][0]:  # the data of objects comes last and has no name
            new_header[_OBJECTS_AT] = struct.pack("<Q", _HEADER + sum(map(len, elements[:-1])))
        target.writelines([new_header, *elements])

    def save_anew(target: IO[bytes], output: Output) -> None:
        content = {key: value for key, value in scipy.io.loadmat(path).items() if key in variables}
        scipy.io.savemat(target, content | {name: output.mapped()})

    others = [f"the variable {other!r}" for other in variables if other != name]
    # SciPy writes version 5 in this machine's byte order, which would not go with variables of another.
    writer = rewrite if header[124:] == b"\0\1IM" else save_anew
    return StoredArray(values.shape, lambda index: values[index].astype(dtype), others, writer)


def _file_of(name: str, output: Output) -> io.BytesIO:
    """A MAT-file in memory, with the output as its one variable."""
    if (size := math.prod(output.shape) * output.dtype.itemsize) > _MOST_BYTES:
        raise ValueError(f"a variable of a MAT-file holds at most {_MOST_BYTES:,} bytes, not {size:,}: write .h5")
    scipy.io.savemat(file := io.BytesIO(), {name: output.mapped()})
    return file


def write(file: IO[bytes], output: Output) -> None:
    name = re.sub(r"\W", "_", output.key.strip("/"), flags=re.A)
    file.write(_file_of((name if name[:1].isalpha() else "x" + name)[:63], output).getbuffer())
