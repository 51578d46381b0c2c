"""PNG, still or animated. Pillow would cut 16-bit colour to 8, and merge frames that are alike."""

import io
import itertools
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from ...errors import require
from ..limits import check_unpacked
from .exif import save_options, with_metadata
from .picture import Frames, Picture, split

_START = 33  # the signature and the header chunk
_DEPTH = 24  # the place of the bits a sample
# Chunks that are written anew, or that depend on a palette or a depth that may change.
_REMADE = (b"acTL", b"fcTL", b"fdAT", b"iCCP", b"eXIf", b"tRNS", b"bKGD", b"hIST", b"sBIT", b"iDOT")
# A capital as the fourth letter marks a chunk as unsafe to copy once the pixels change. These are known to still hold.
_STILL_TRUE = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"sCAL", b"pCAL", b"sTER")
_XMP = b"XML:com.adobe.xmp"
_INCH = 0.0254  # metres
_DEFAULT_SECONDS = 0.1


def _chunks(data: bytes, *names: bytes) -> Iterator[bytes]:
    """Yield the chunks of a PNG that have these names, or all of them if none is named."""
    at = 8
    while at + 12 <= len(data):
        end = at + 12 + struct.unpack_from(">I", data, at)[0]
        if not names or data[at + 4 : at + 8] in names:
            yield data[at:end]
        at = end


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def _picture(pixels: ndarray) -> Picture:
    return split(pixels, pixels.ndim == 3 and pixels.shape[2] in (2, 4))


def _animation(image: Any, data: bytes) -> Frames:
    """Read an animated PNG, with each frame composed as it is shown."""
    content = Frames("PNG", plays=image.info.get("loop", 0), poster=bool(image.info.get("default_image")))
    if data[_DEPTH] == 16 and image.mode != "I;16":
        raise ValueError("it is an animation with 16 bits in several channels: save it as a TIFF stack")
    mode = image.mode if image.mode in ("L", "LA", "I;16") else "RGB"
    mode = "RGBA" if image.has_transparency_data and mode not in ("LA", "I;16") else mode
    for number in range(image.n_frames):
        image.seek(number)
        seconds = image.info.get("duration", 0) / 1000
        content.frames.append(replace(_picture(np.array(image.convert(mode))), seconds=seconds))
    return content


def read(path: Path) -> Frames:
    data = path.read_bytes()
    with require("PIL.Image", "images").open(path, formats=["PNG"]) as image:
        check_unpacked(image.n_frames * image.width * image.height * len(image.getbands()), path, spooled=False)
        if image.n_frames > 1:
            content = _animation(image, data)
        else:
            content = Frames("PNG", [_picture(require("imagecodecs", "images").png_decode(data))])
        ancillary = [chunk for chunk in _chunks(data) if chunk[4:5].islower() and chunk[4:8] not in _REMADE]
        kept = [chunk for chunk in ancillary if chunk[7:8].islower() or chunk[4:8] in _STILL_TRUE]
        content.frames = [replace(with_metadata(frame, image), native=b"".join(kept)) for frame in content.frames]
    names = (chunk[4:8].decode("latin-1") for chunk in kept if not chunk[8:].startswith(_XMP))
    content.others = [f"the chunk {name!r}" for name in names if name not in ("pHYs", "sRGB")]
    unsafe = (chunk[4:8].decode("latin-1") for chunk in ancillary if chunk not in kept)
    content.lost = [f"the chunk {name!r}, which is unsafe to copy" for name in unsafe if name != "tIME"]
    return content


def _animated(content: Frames, stills: list[bytes]) -> Iterator[bytes]:
    """The chunks of the pixels."""
    sequence = itertools.count()
    yield _chunk(b"acTL", struct.pack(">II", len(stills) - content.poster, content.plays))
    timed = any(picture.seconds for picture in content.frames)
    for number, (picture, still) in enumerate(zip(content.frames, stills, strict=True)):
        if number or not content.poster:
            seconds = picture.seconds if timed else _DEFAULT_SECONDS
            delay = Fraction(seconds).limit_denominator(max(int(0xFFFF / max(seconds, 1)), 1))
            control = (next(sequence), *picture.colour.shape[1::-1], 0, 0, delay.numerator, delay.denominator, 0, 0)
            yield _chunk(b"fcTL", struct.pack(">5I2H2B", *control))
        for chunk in _chunks(still, b"IDAT"):
            yield _chunk(b"fdAT", struct.pack(">I", next(sequence)) + chunk[8:-4]) if number else chunk
    yield _chunk(b"IEND", b"")


def _converted(picture: Picture) -> bytes:
    """The chunks for what came from another format."""
    sizes = (min(round(size / _INCH), 0x7FFFFFFF) for size in picture.dpi or ())
    resolution = _chunk(b"pHYs", struct.pack(">IIB", *sizes, 1)) if picture.dpi else b""
    return resolution + (_chunk(b"iTXt", _XMP + bytes(5) + picture.xmp) if picture.xmp else b"")


def encode(content: Frames, name: str) -> bytes:
    first = content.frames[0]
    # Pillow writes the metadata around one pixel, and those chunks join the pixels at their full depth.
    require("PIL.Image", "images").new("L", (1, 1)).save(dot := io.BytesIO(), "PNG", **save_options(first))
    metadata = b"".join(_chunks(dot.getvalue(), b"iCCP", b"eXIf"))
    metadata += first.native if content.format == "PNG" else _converted(first)
    codecs = require("imagecodecs", "images")
    stills = [bytes(codecs.png_encode(np.ascontiguousarray(picture.pixels()))) for picture in content.frames]
    pixels = b"".join(_animated(content, stills)) if len(stills) > 1 else stills[0][_START:]
    return stills[0][:_START] + metadata + pixels
