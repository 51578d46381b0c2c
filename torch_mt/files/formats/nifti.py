"""NIfTI-1 and NIfTI-2, plain or gzipped. Needs the `nifti` extra."""

import gzip
import math
import struct
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy import ndarray

from ...errors import require
from ..limits import EXTENSIONS, check_unpacked
from ..stored import FileOptions, Output, StoredArray, mapped

_MOST_CHANNELS = 512  # volumes of a series that are taken for channels, as MP-PCA takes them
_LONGEST = 32767  # axis of NIfTI-1


def _axes(shape: tuple[int, ...]) -> str | None:
    if len(shape) == 4:
        return "XYZC" if shape[3] <= _MOST_CHANNELS else "XYZT"
    return "XYZTC"[: len(shape)] if len(shape) <= 5 else None


def _check_extensions(nibabel: Any, path: Path) -> None:
    """Check the sizes of the header's extensions, since nibabel reads as many bytes as each claims to have."""
    with nibabel.openers.ImageOpener(path) as file:
        start = file.read(nibabel.Nifti2Header.single_vox_offset)
        kind = nibabel.Nifti2Header if nibabel.Nifti2Header.may_contain_header(start) else nibabel.Nifti1Header
        if not kind.may_contain_header(start) or not any(start[kind.sizeof_hdr :][:1]):
            return
        header = kind(start[: kind.sizeof_hdr], check=False)
        place, end = kind.single_vox_offset, float(header["vox_offset"])
        if end - place > EXTENSIONS:
            raise ValueError(
                f"the extensions of its header take {end - place:,.0f} bytes, over the limit of {EXTENSIONS:,}"
            )
        while not 0 <= end - place < 16:
            file.seek(place)
            (size,) = struct.unpack(header.endianness + "i", file.read(4).ljust(4, b"\0"))
            if not 8 <= size <= end - place:
                raise ValueError(
                    f"its header is damaged: an extension claims {size:,} bytes, "
                    f"and {max(end - place, 0):,.0f} are left before the values"
                )
            place += size


def _stored(path: Path, proxy: Any) -> StoredArray:
    shape = tuple(map(int, proxy.shape))
    if path.suffix.lower() != ".gz":
        return mapped(path, proxy.offset, shape, True, proxy.dtype)
    left = proxy.offset + math.prod(shape) * proxy.dtype.itemsize
    check_unpacked(left, path)
    unpacked = tempfile.TemporaryFile()  # noqa: SIM115  (it lives as long as the array)
    with gzip.open(path) as file:
        while left and (piece := file.read(min(left, 1 << 22))):
            left -= unpacked.write(piece)
        file.read(1)  # for its checksum
    return mapped(unpacked, proxy.offset, shape, True, proxy.dtype)


def _write(file: IO[bytes], header: Any, output: Output, order: Sequence[int]) -> None:
    """Write the values with their axes in this order, as floats: rounding would put some of the noise back."""
    header.set_data_dtype(output.dtype)
    header.set_slope_inter(1, 0)
    header.set_data_offset(0)  # which lets nibabel place the values behind the extensions
    header.write_to(file)
    file.write(bytes(header.get_data_offset() - file.tell()))
    for part in output.in_fortran_order(order):
        file.write(part.astype(header.get_data_dtype(), copy=False).tobytes())


def read(path: Path, options: FileOptions) -> StoredArray:
    nibabel = require("nibabel", "nifti")
    _check_extensions(nibabel, path)
    image = nibabel.load(path)
    if not isinstance(image, nibabel.Nifti1Image):
        raise ValueError(f"it is a {type(image).__name__}, whose axes are no grid")
    stored, slope, inter = _stored(path, image.dataobj), image.dataobj.slope, image.dataobj.inter

    def take(index: tuple) -> ndarray:
        values = stored.take(index)
        if (slope, inter) == (1, 0):
            return values
        return values.astype(np.result_type(values.dtype, np.float32)) * float(slope) + float(inter)

    return replace(
        stored,
        take=take,
        others=["its NIfTI header and affine"],
        rewrite=lambda file, output: _write(file, image.header.copy(), output, range(len(stored.shape))),
        axes=_axes(stored.shape),
    )


def write(file: IO[bytes], output: Output) -> None:
    nibabel = require("nibabel", "nifti")
    if len(output.shape) > 7:
        raise ValueError(f"NIfTI holds at most 7 axes, not {len(output.shape)}: write .h5")
    header = (nibabel.Nifti1Header if max(output.shape) <= _LONGEST else nibabel.Nifti2Header)()
    order, shape, axes = list(range(len(output.shape))), list(output.shape), output.axes or ""
    if "X" in axes and "Y" in axes:  # NIfTI has x, y and z first
        order = [axes.index(letter) for letter in "XYZTCN" if letter in axes]
        shape = [output.shape[axis] for axis in order]
        if "Z" not in axes and len(shape) > 2:
            shape.insert(2, 1)
    header.set_data_shape(shape)
    _write(file, header, output, order)
