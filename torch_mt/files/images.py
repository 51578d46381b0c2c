"""PNG, JPEG and TIFF in their own units, with what must survive a round trip. Needs the `images` extra."""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from numpy import ndarray

from ..errors import require
from ..inputs.arrays import real_array
from .atomic import replacing

_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}
_ORIENTATION, _PROFILE = 274, 34675  # TIFF and Exif tags
_PNG_START = 33  # the signature and the header chunk
_PNG_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"pHYs")


@dataclass
class Picture:
    colour: ndarray  # [H, W, C]
    alpha: ndarray | None = None  # [H, W, 1]
    profile: bytes | None = None
    orientation: int = 1
    exif: bytes | None = None
    ink: str | None = None  # a TIFF photometric other than grey and RGB
    premultiplied: bool = False
    png_chunks: bytes = b""

    def planes(self) -> torch.Tensor:
        return torch.from_numpy(real_array(np.array(self.colour.transpose(2, 0, 1), order="C"), "the image"))

    def with_planes(self, planes: torch.Tensor) -> "Picture":
        """The same picture with these values, which are rounded in place if it holds integers."""
        if self.colour.dtype.kind in "iu":
            limits = np.iinfo(self.colour.dtype)
            planes = planes.round_().clamp_(limits.min, limits.max)
        return replace(self, colour=planes.numpy().transpose(1, 2, 0).astype(self.colour.dtype, order="C"))

    def pixels(self) -> ndarray:
        pixels = self.colour if self.alpha is None else np.concatenate([self.colour, self.alpha], 2)
        return pixels[..., 0] if pixels.shape[2] == 1 else pixels


def images_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = sorted(p for p in path.iterdir() if p.suffix.lower() in _FORMATS and not p.name.startswith("."))
    if not found:
        raise ValueError(f"{path} holds no PNG, JPEG or TIFF file")
    return found


def _split(pixels: ndarray, has_alpha: bool) -> Picture:
    pixels = pixels[..., None] if pixels.ndim == 2 else pixels
    if pixels.dtype.kind not in "iuf":
        raise ValueError(f"its pixels are of type {pixels.dtype}, and must be integers or floats")
    return Picture(pixels[..., :-1], pixels[..., -1:]) if has_alpha else Picture(pixels)


def _png_chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 8
    while at + 12 <= len(data):
        end = at + 12 + struct.unpack_from(">I", data, at)[0]
        yield data[at + 4 : at + 8], data[at:end]
        at = end


def _read_tiff(path: Path) -> Picture:
    with require("tifffile", "images").TiffFile(path) as file:
        page = file.pages[0]
        if sum(not other.is_reduced for other in file.pages) > 1:
            raise ValueError(f"it is a stack of {len(file.pages)} pages: save them one to a file")
        pixels = page.asarray()
        ink = page.photometric.name.lower()
        pixels = np.moveaxis(pixels, 0, -1) if page.axes[0] == "S" else pixels
        if ink == "palette":
            pixels = (page.colormap.T[pixels] >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
        extra = [int(kind) for kind in page.extrasamples]
        picture = _split(pixels, extra[-1:] in ([1], [2]))
        picture.ink = ink if ink in ("separated", "miniswhite", "cielab") else None
        picture.premultiplied = extra[-1:] == [1]
        picture.profile = page.tags.valueof(_PROFILE)
        picture.orientation = int(page.tags.valueof(_ORIENTATION, 1))
    return picture


def _read_other(path: Path) -> Picture:
    with require("PIL.Image", "images").open(path, formats=["PNG", "JPEG"]) as image:
        if image.format == "PNG":  # Pillow would cut 16-bit colour to 8
            data = path.read_bytes()
            pixels = require("imagecodecs", "images").png_decode(data)
            picture = _split(pixels, pixels.ndim == 3 and pixels.shape[2] in (2, 4))
            picture.png_chunks = b"".join(chunk for name, chunk in _png_chunks(data) if name in _PNG_COLOUR_CHUNKS)
        else:
            picture = replace(_split(np.asarray(image), False), ink="separated" if image.mode == "CMYK" else None)
        exif = image.getexif()
        picture.profile = image.info.get("icc_profile")
        picture.orientation = exif.get(_ORIENTATION, 1)
        picture.exif = image.info.get("exif")
    return picture


def read_image(path: Path) -> Picture:
    with open(path, "rb") as file:
        is_tiff = file.read(2) in (b"II", b"MM")
    try:
        return _read_tiff(path) if is_tiff else _read_other(path)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each decoder has its own kinds
        raise ValueError(f"{path} cannot be read as PNG, JPEG or TIFF: {error}") from error


def format_for(picture: Picture, path: Path) -> str:
    """The format that `path` asks for, if it can hold all of this picture."""
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"{path} must end in one of {', '.join(_FORMATS)}")
    kind = _FORMATS[path.suffix.lower()]
    dtype = picture.colour.dtype.name
    channels = picture.colour.shape[2]
    inks = {"PNG": (None,), "JPEG": (None, "separated")}
    losses = {
        f"{dtype} pixels": dtype not in (("uint8", "uint16") if kind == "PNG" else ("uint8",)),
        "its alpha": picture.alpha is not None and (kind == "JPEG" or picture.premultiplied),
        "its colour model": picture.ink not in inks.get(kind, ()) or (picture.ink is None and channels not in (1, 3)),
    }
    if kind != "TIFF" and any(losses.values()):
        lost = " and ".join(name for name, is_lost in losses.items() if is_lost)
        raise ValueError(f"{kind} cannot keep {lost}: write {path.with_suffix('.tif')} instead")
    return kind


def _encode(picture: Picture, kind: str) -> bytes:
    pillow = require("PIL.Image", "images")
    pixels = picture.pixels()
    out = io.BytesIO()
    exif = pillow.Exif()
    exif[_ORIENTATION] = picture.orientation
    extras = {
        "icc_profile": picture.profile,
        "exif": picture.exif or (exif if picture.orientation != 1 else b""),
    }
    if kind == "JPEG":
        image = (
            pillow.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes()) if picture.ink else pillow.fromarray(pixels)
        )
        image.save(out, kind, quality=95, subsampling=0, **extras)
        return out.getvalue()
    # Pillow writes the metadata around one pixel, and those chunks join the pixels at their full depth.
    pillow.new("L", (1, 1)).save(out, kind, **extras)
    chunks = b"".join(chunk for name, chunk in _png_chunks(out.getvalue()) if name in (b"iCCP", b"eXIf"))
    data = require("imagecodecs", "images").png_encode(np.ascontiguousarray(pixels))
    return data[:_PNG_START] + chunks + picture.png_chunks + data[_PNG_START:]


def _encode_tiff(picture: Picture) -> bytes:
    channels = picture.colour.shape[2]
    out = io.BytesIO()
    ink = picture.ink or ("rgb" if channels == 3 else "minisblack")
    extra = [0] * (channels - 1 if ink.startswith("minis") else 0)
    extra += [] if picture.alpha is None else [1 if picture.premultiplied else 2]
    require("tifffile", "images").imwrite(
        out,
        picture.pixels(),
        photometric=ink,
        planarconfig="contig",
        extrasamples=extra,
        compression="zlib",
        iccprofile=picture.profile,
        extratags=[(_ORIENTATION, "H", 1, picture.orientation, True)],
        metadata=None,
    )
    return out.getvalue()


def write_image(picture: Picture, path: Path) -> None:
    kind = format_for(picture, path)
    with replacing(path) as file:
        file.write(_encode_tiff(picture) if kind == "TIFF" else _encode(picture, kind))
