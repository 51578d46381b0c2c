"""The images, cubes and spectra of FITS files, by astropy, which holds an array whole. Needs the `fits` extra."""

import math
import re
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...errors import require
from ..limits import check_in_memory
from ..stored import FileOptions, Output, StoredArray, by_way_of_a_name, choose_array

# Extensions that describe the values of another: their errors, flags and weights.
_AUXILIARY = re.compile(r"err|dq|i?var|mask|wht|weight|uncert|qual|stat|con\b|samp|time", re.I)
_AXES = {1: "T", 2: "YX", 3: "ZYX", 4: "TZYX"}


def _images_in(units: Any) -> dict[str, int]:
    """The place of each unit that holds an image, by its name. Units of one name are told apart as `SCI,2`."""
    places = [n for n, unit in enumerate(units) if unit.is_image and unit.shape and math.prod(unit.shape)]
    names = [units[n].name or str(n) for n in places]
    versioned = (
        name if names.count(name) == 1 else f"{name},{units[n].ver}" for name, n in zip(names, places, strict=True)
    )
    return dict(zip(versioned, places, strict=True))


def read(path: Path, options: FileOptions) -> StoredArray:
    fits = require("astropy.io.fits", "fits")
    with fits.open(path, memmap=False, uint=False) as units:
        places = _images_in(units)
        if not places:
            raise ValueError("it holds no image, and FITS tables are not read: save the table as CSV or Parquet")
        shapes = {name: units[n].shape for name, n in places.items()}
        name = choose_array(shapes, options.key and options.key.upper(), set(filter(_AUXILIARY.match, shapes)))
        place = places[name]
        check_in_memory(
            math.prod(shapes[name]) * max(abs(units[place].header["BITPIX"]) // 8, 4), f"its image {name!r}"
        )
        values, unit = units[place].data, units[place].header.get("BUNIT")
        others = [
            "its FITS header",
            *(f"the extension {units[n].name or n}" for n in range(1, len(units)) if n != place),
        ]

    def rewrite(target: IO[bytes], output: Output) -> None:
        """The image becomes floats with no scaling and no compression, which would both round it."""
        with fits.open(path, do_not_scale_image_data=True) as units, by_way_of_a_name(target) as copy:
            header = units[place].header.copy()
            for keyword in ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX"):
                header.remove(keyword, ignore_missing=True)
            new = (fits.ImageHDU if place else fits.PrimaryHDU)(np.array(output.mapped()), header)
            units[place] = new
            units.writeto(copy, output_verify="silentfix+ignore", checksum="CHECKSUM" in header or "DATASUM" in header)

    array = StoredArray(values.shape, lambda index: np.array(values[index]), others, rewrite)
    array.axes, array.units = _AXES.get(values.ndim), [str(unit)] if unit else []
    return array


def write(file: IO[bytes], output: Output) -> None:
    if output.dtype.kind == "c":
        raise ValueError("a FITS image cannot hold complex values: write .npy, .h5 or .mat")
    with by_way_of_a_name(file) as path:
        require("astropy.io.fits", "fits").writeto(path, np.array(output.mapped()))
