"""What PNG and JPEG keep beside their pixels, by way of Pillow."""

from dataclasses import replace
from typing import Any

from ...errors import require
from .picture import ORIENTATION, Picture


def with_metadata(picture: Picture, image: Any) -> Picture:
    orientation = image.getexif().get(ORIENTATION, 1)  # before `info` is read: it may follow the pixels
    info = image.info
    stated = image.format == "PNG" or info.get("jfif_unit") or 282 in image.getexif()  # else Pillow makes one up
    dpi = info.get("dpi") if stated else None
    return replace(
        picture,
        profile=info.get("icc_profile"),
        orientation=orientation,
        exif=info.get("exif"),
        xmp=info.get("xmp"),
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
    )


def save_options(picture: Picture) -> dict[str, Any]:
    exif = require("PIL.Image", "images").Exif()
    exif[ORIENTATION] = picture.orientation
    return {"icc_profile": picture.profile, "exif": picture.exif or (exif if picture.orientation != 1 else b"")}
