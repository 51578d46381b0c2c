"""TIFF, with any number of pages."""

import io
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from ...errors import require
from .picture import ORIENTATION, Frames, Picture, split

_PROFILE, _NO_DATA = 34675, 42113  # tags


def _picture(page: Any, pixels: ndarray) -> Picture:
    ink = page.photometric.name.lower()
    pixels = np.moveaxis(pixels, 0, -1) if page.axes[0] == "S" else pixels
    if ink == "palette":
        pixels = (page.colormap.T[pixels] >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
    extra = [int(kind) for kind in page.extrasamples]
    no_data = page.tags.valueof(_NO_DATA)
    return replace(
        split(pixels, extra[-1:] in ([1], [2])),
        ink=ink if ink in ("separated", "miniswhite", "cielab") else None,
        premultiplied=extra[-1:] == [1],
        profile=page.tags.valueof(_PROFILE),
        orientation=int(page.tags.valueof(ORIENTATION, 1)),
        no_data=None if no_data is None or ink == "palette" else repr(float(no_data)).removesuffix(".0"),
    )


def read(path: Path) -> Frames:
    with require("tifffile", "images").TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        pages = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages[:1]
        if any("Z" in page.axes for page in pages):
            raise ValueError("a page of it is a volume: save it with a page for each slice")
        first = pages[0]
        if len(pages) == 1 and file.series[0].size > first.size:  # ImageJ lists only the first page of a large stack
            frames = [_picture(first, pixels) for pixels in file.series[0].asarray().reshape(-1, *first.shape)]
        else:
            frames = [_picture(page, page.asarray()) for page in pages]
        # It holds only if the pages come back as they were.
        if len(frames) > 1 and first.photometric.name != "PALETTE" and first.axes[0] != "S":
            frames[0].description = first.description or None
    return Frames(frames)


def encode(content: Frames) -> bytes:
    out = io.BytesIO()
    large = sum(picture.colour.nbytes for picture in content.frames) > 2 << 30
    with require("tifffile", "images").TiffWriter(out, bigtiff=large) as file:
        for picture in content.frames:
            channels = picture.colour.shape[2]
            ink = picture.ink or ("rgb" if channels == 3 else "minisblack")
            extra = [0] * (channels - 1 if ink.startswith("minis") else 0)
            extra += [] if picture.alpha is None else [1 if picture.premultiplied else 2]
            no_data = [] if picture.no_data is None else [(_NO_DATA, "s", 0, picture.no_data, True)]
            file.write(
                picture.pixels(),
                photometric=ink,
                planarconfig="contig",
                extrasamples=extra,
                compression="zlib",
                iccprofile=picture.profile,
                description=picture.description and picture.description.encode(),
                extratags=[(ORIENTATION, "H", 1, picture.orientation, True), *no_data],
                metadata=None,
            )
    return out.getvalue()
