"""The tags of a TIFF page that do not say how its pixels are stored, and its Exif directories."""

import io
import struct
from typing import IO, Any

from ...errors import require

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
    """Those that can be carried over, and the names of those that cannot."""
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
    """As JPEG and PNG hold it."""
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
    """tifffile does not write them, so each has the unused code before its own until `append_exif` has run."""
    return [(code - 1, 4, 1, 0, True) for code in _directories(_loaded(data))]


def append_exif(out: io.BytesIO, exifs: list[bytes | None]) -> None:
    """Give each page of a finished file its directories."""
    out.seek(0)
    header = out.read(8)
    out.seek(0)
    with require("tifffile", "images").TiffFile(out) as file:
        order = file.byteorder
        places = [{tag.code: tag.offset for tag in page.aspage().tags} for page in file.pages]
    for data, own in zip(exifs, places, strict=True):
        for code, entries in _directories(_loaded(data)).items():
            directory = require("PIL.TiffImagePlugin", "images").ImageFileDirectory_v2(header, group=code)
            directory.update(entries)
            out.write(bytes(out.seek(0, 2) % 2))
            start = out.tell()
            try:
                out.write(directory.tobytes(start))
            except (TypeError, struct.error) as error:  # Pillow reads values that do not suit their tags
                raise ValueError(f"the Exif of the image is damaged, and cannot go into a TIFF: {error}") from error
            out.seek(own[code - 1])
            out.write(struct.pack(order + "HHII", code, 4, 1, start))
