"""JPEG."""

import io
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import require, warn
from .exif import save_options, with_metadata
from .picture import Frames, split

# Segments that are written anew, or that describe the images that followed the first.
_REMADE = (b"JFIF", b"JFXX", b"Exif", b"ICC_PROFILE", b"Adobe", b"MPF", b"http://ns.adobe.com/xap/1.0/")
_MOST_BYTES = 65500  # of a segment
_MOST_DPI = 0xFFFF
MOST_SIDE = 65500  # pixels


def read(path: Path) -> Frames:
    with require("PIL.Image", "images").open(path, formats=["JPEG"]) as image:
        kept = [(name, body) for name, body in image.applist if name == "COM" or not body.startswith(_REMADE)]
        segments = b"".join(
            struct.pack(">BBH", 0xFF, 0xFE if name == "COM" else 0xE0 + int(name[3:]), len(body) + 2) + body
            for name, body in kept
        )
        picture = replace(split(np.asarray(image), False), ink="separated" if image.mode == "CMYK" else None)
        content = Frames("JPEG", [replace(with_metadata(picture, image), native=segments)])
        content.others = ["its comment" if name == "COM" else f"the segment {name}" for name, _ in kept]
        if (count := getattr(image, "n_frames", 1)) > 1:
            content.lost = [f"{count - 1} more images, such as a preview or a gain map"]
    return content


def encode(content: Frames, name: str) -> bytes:
    pillow = require("PIL.Image", "images")
    (picture,) = content.frames
    pixels = picture.pixels()
    image = pillow.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes()) if picture.ink else pillow.fromarray(pixels)
    options = save_options(picture) | {"xmp": picture.xmp, "dpi": picture.dpi}
    fits = {key: len(options[key] or b"") <= _MOST_BYTES for key in ("exif", "xmp")}
    fits["dpi"] = all(1 <= size <= _MOST_DPI for size in picture.dpi or ())
    if lost := [key for key, fit in fits.items() if not fit]:
        warn(f"{name} does not keep the input's {' and '.join(lost)}, which a JPEG has no room for")
    options = {key: value for key, value in options.items() if value and key not in lost}
    extra = picture.native if content.format == "JPEG" else b""
    image.save(out := io.BytesIO(), "JPEG", quality=95, subsampling=0, extra=extra, **options)
    return out.getvalue()
