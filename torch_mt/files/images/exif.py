"""What PNG and JPEG keep beside their pixels, by way of Pillow."""

from dataclasses import replace
from typing import Any

from ...errors import require
from .picture import ORIENTATION, Picture


def with_metadata(picture: Picture, image: Any) -> Picture:
    orientation = image.getexif().get(ORIENTATION, 1)
    return replace(picture, profile=image.info.get("icc_profile"), orientation=orientation, exif=image.info.get("exif"))


def save_options(picture: Picture) -> dict[str, Any]:
    exif = require("PIL.Image", "images").Exif()
    exif[ORIENTATION] = picture.orientation
    return {"icc_profile": picture.profile, "exif": picture.exif or (exif if picture.orientation != 1 else b"")}
