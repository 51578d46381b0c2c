"""The tags of a TIFF page, and the conversion of its samples into planes that can be denoised."""

import io
import struct
from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy import ndarray

from ...errors import require
from .picture import Picture

Tag = tuple[int, int, int, Any, bool]  # code, type, count, value and True, as tifffile writes them

PROFILE, XMP, NO_DATA, DESCRIPTION, COLOUR_MAP = 34675, 700, 42113, 270, 320
_EXIF, _GPS, _INTEROPERABILITY = 34665, 34853, 40965
_TEXTS = (
    270,
    271,
    272,
    305,
    306,
    315,
    33432,
)  # that Exif shares with TIFF: description, camera, software, date, author
# Written anew with the pixels, or taken into a Picture.
_STORAGE = {255, 256, 257, 258, 259, 262, 266, 273, 274, 277, 278, 279, 282, 283, 284, 288, 289, 292, 293, 296, 317}
_STORAGE |= {322, 323, 324, 325, 330, 338, 339, 347, *range(512, 522), 529, 530, 531, 532, 32995, 32996, 32997, 32998}
_STORAGE |= {50674, PROFILE, XMP, NO_DATA, _EXIF, _GPS}
# They point to places in the file: TIFF-FX, Olympus, MetaMorph, Zeiss LSM, TVIPS, DNG and Hamamatsu.
_POINTERS = {400, 33560, 33628, 33631, 34412, 37706, _INTEROPERABILITY, 50740, 65426, 65432}
_DIRECTORY_TYPES = (13, 18)
_FORMATS = dict(zip((3, 4, 5, 6, 8, 9, 10, 11, 12, 16, 17), "H I II b h i ii f d Q q".split(), strict=True))  # noqa: SIM905


def tags_of(page: Any) -> tuple[list[Tag], list[str]]:
    """The tags of a page that can be carried over, and the names of those that cannot."""
    file, order = page.parent.filehandle, page.parent.byteorder
    carried, lost = [], []
    for tag in page.tags:
        if tag.code in _POINTERS or (tag.dtype in _DIRECTORY_TYPES and tag.code not in _STORAGE):
            lost.append(tag.name)
        elif tag.code not in _STORAGE:
            file.seek(tag.valueoffset)  # its `value` is decoded, and cannot always be encoded again
            value = file.read(tag.valuebytecount)
            if form := _FORMATS.get(tag.dtype):
                value = struct.unpack(f"{order}{tag.count * len(form)}{form[0]}", value)
            carried.append((tag.code, int(tag.dtype), tag.count, value, True))
    return carried, lost


def exif_of(page: Any, file: IO[bytes]) -> bytes | None:
    """The Exif data of a page, in the form in which JPEG and PNG hold it."""
    if not any(code in page.tags for code in (_EXIF, _GPS, 271, 272)):
        return None
    pillow = require("PIL.Image", "images")
    stored, exif = pillow.Exif(), pillow.Exif()
    stored.endian, stored.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
    stored.load_from_fp(file, page.offset)
    exif.update({code: stored[code] for code in (274, *_TEXTS) if code in stored} | _directories(stored))
    return bytes(exif.tobytes())


def _directories(exif: Any) -> dict[int, dict[int, Any]]:
    found = {code: dict(exif.get_ifd(code)) for code in (_EXIF, _GPS) if code in exif}
    if _INTEROPERABILITY in found.get(_EXIF, ()):
        found[_EXIF][_INTEROPERABILITY] = dict(exif.get_ifd(_INTEROPERABILITY))
    return {code: entries for code, entries in found.items() if entries}


def _loaded(data: bytes | None) -> Any:
    exif = require("PIL.Image", "images").Exif()
    exif.load(data or b"")
    return exif


def exif_texts(data: bytes | None) -> list[Tag]:
    exif = _loaded(data)  # Pillow takes their bytes for Latin-1
    return [(code, 2, 0, exif[code].encode("latin-1"), True) for code in _TEXTS if isinstance(exif.get(code), str)]


def exif_pointers(data: bytes | None) -> list[Tag]:
    """Placeholder tags for the Exif directories, which tifffile does not write.

    Each has the unused code before its own until `append_exif` has run.
    """
    return [(code - 1, 4, 1, 0, True) for code in _directories(_loaded(data))]


def append_exif(out: io.BytesIO, exifs: list[bytes | None]) -> None:
    """Give each page of a finished file its directories."""
    out.seek(0)
    header = out.read(8)
    out.seek(0)
    with require("tifffile", "images").TiffFile(out) as file:
        order = file.byteorder
        places = [{tag.code: tag.offset for tag in page.aspage().tags} for page in file.pages]
    for data, pointers in zip(exifs, places, strict=True):
        for code, entries in _directories(_loaded(data)).items():
            directory = require("PIL.TiffImagePlugin", "images").ImageFileDirectory_v2(header, group=code)
            directory.update(entries)
            out.write(bytes(out.seek(0, 2) % 2))
            start = out.tell()
            out.write(directory.tobytes(start))
            out.seek(pointers[code - 1])
            out.write(struct.pack(order + "HHII", code, 4, 1, start))


_SAMPLES = {  # of colour, by the interpretations that are read
    "miniswhite": 1,
    "minisblack": 1,
    "rgb": 3,
    "palette": 1,
    "separated": 4,
    "ycbcr": 3,
    "cielab": 3,
    "icclab": 3,
    "itulab": 3,
}
_JPEG = (6, 7, 33007, 34892)  # compressions
_COEFFICIENTS, _BLACK_AND_WHITE = 529, 532  # tags
_ALPHAS = (1, 2)  # kinds of extra samples: premultiplied, and plain
_SMOOTH = 1 / 8  # of the range: the most that a look-up table's colour changes from one value to the next


def ink_of(page: Any) -> str:
    return str(getattr(page.photometric, "name", page.photometric)).lower()


def _is_decoded_to_rgb(page: Any) -> bool:
    return page.compression in _JPEG and page.planarconfig == 1 and not page.extrasamples


def check_readable(page: Any) -> None:
    ink = ink_of(page)
    if ink not in _SAMPLES:
        raise ValueError(f"its photometric interpretation is {ink.upper()}: convert it to RGB or grey")
    if ink == "ycbcr" and page.is_subsampled and not _is_decoded_to_rgb(page):
        raise ValueError(
            "it is YCbCr with subsampled chroma, which is read only under JPEG compression: save it as RGB"
        )
    if "Z" in page.axes:
        raise ValueError("a page of it is a volume: save it with a page for each slice")


def _fractions(page: Any, tag: int, default: list[float]) -> ndarray:
    value = page.tags.valueof(tag)
    return np.array(default if value is None else np.divide(value[::2], value[1::2]), np.float32)


def _rgb_of_ycbcr(page: Any, colour: ndarray) -> ndarray:
    if colour.dtype.kind != "u" or colour.shape[2] != 3:
        raise ValueError("it is YCbCr of other than three unsigned samples: save it as RGB")
    top = np.iinfo(colour.dtype).max
    middle = (top + 1) // 2
    red, green, blue = _fractions(page, _COEFFICIENTS, [0.299, 0.587, 0.114])
    black, white = _fractions(page, _BLACK_AND_WHITE, [0, top, middle, top, middle, top]).reshape(3, 2).T
    spans = np.array([top, middle - 1, middle - 1], np.float32)
    y, cb, cr = np.moveaxis((colour - black) * spans / (white - black), 2, 0)
    r, b = y + cr * (2 - 2 * red), y + cb * (2 - 2 * blue)
    return np.stack([r, (y - red * r - blue * b) / green, b], 2).round().clip(0, top).astype(colour.dtype)


def lab_turned(colour: ndarray) -> ndarray:
    """CIELab has an unsigned L beside signed a and b, under one type. This makes all three of that type, and back."""
    if colour.dtype.kind == "f":
        return colour
    turned = colour.copy()
    turned[..., slice(1, 3) if colour.dtype.kind == "u" else 0].view(f"u{colour.itemsize}")[...] ^= (
        1 << 8 * colour.itemsize - 1
    )
    return turned


def picture_of(page: Any, pixels: ndarray, measured: bool) -> tuple[Picture, list[int]]:
    """Turn a page's pixels into a picture.

    Also returns the kinds of its extra samples. `measured` says that a smooth palette only colours a measurement.
    """
    ink = ink_of(page)
    pixels = np.moveaxis(pixels, 0, -1) if page.axes[0] == "S" else pixels.reshape(*pixels.shape[:2], -1)
    extras = [int(kind) for kind in page.extrasamples]
    extras += [0] * (pixels.shape[2] - _SAMPLES[ink] - len(extras))
    place = alpha_place(extras)
    picture = Picture(pixels) if place is None else Picture(np.delete(pixels, place, 2), pixels[..., [place]])
    picture.premultiplied = place is not None and extras[place] == 1
    if ink == "palette":
        table = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
        if measured and page.bitspersample == 8 and abs(np.diff(table.astype(int), axis=0)).max() < 256 * _SMOOTH:
            return replace(picture, ink=ink, palette=table), extras
        return replace(picture, colour=table[picture.colour[..., 0].astype(np.uint16)]), extras
    if ink == "ycbcr" and not _is_decoded_to_rgb(page):
        picture.colour = _rgb_of_ycbcr(page, picture.colour)
    if ink == "cielab":
        picture.colour = lab_turned(picture.colour)
    return replace(picture, ink=None if ink in ("minisblack", "rgb", "ycbcr") else ink), extras


def alpha_place(extras: list[int]) -> int | None:
    """The index of the alpha sample in a pixel, counted from the end, or None."""
    return next((n - len(extras) for n, kind in enumerate(extras) if kind in _ALPHAS), None)
