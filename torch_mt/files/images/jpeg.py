"""JPEG."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import require, warn
from .exif import save_options, with_metadata
from .picture import Frames, split


def read(path: Path) -> Frames:
    with require("PIL.Image", "images").open(path, formats=["JPEG"]) as image:
        if (count := getattr(image, "n_frames", 1)) > 1:
            warn(f"{path} carries {count - 1} more images, such as a preview or a gain map, which are not kept")
        picture = replace(split(np.asarray(image), False), ink="separated" if image.mode == "CMYK" else None)
        return Frames([with_metadata(picture, image)])


def encode(content: Frames) -> bytes:
    pillow = require("PIL.Image", "images")
    (picture,) = content.frames
    pixels = picture.pixels()
    image = pillow.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes()) if picture.ink else pillow.fromarray(pixels)
    image.save(out := io.BytesIO(), "JPEG", quality=95, subsampling=0, **save_options(picture))
    return out.getvalue()
