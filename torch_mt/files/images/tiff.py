"""TIFF, with any number of pages."""

import io
import json
import math
import re
import struct
from dataclasses import dataclass, replace
from html import escape
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...errors import require, warn
from ..limits import check_image_fits, check_unpacked
from . import tiff_pages as tags
from .picture import ORIENTATION, Frames, Picture, Series
from .tiff_pages import alpha_place, check_readable, ink_of, lab_turned, picture_of

_INCHES = {2: 1, 3: 2.54, 4: 25.4, 5: 25400}  # in each unit of resolution
_CLASSIC = 3 << 30  # bytes of pixels that surely fit a file with offsets of 32 bits
_SHAPED = re.compile(rb'\{"shape":|shape=|<\?xml.*<OME', re.S)  # descriptions that state the samples of a pixel


@dataclass
class Page:
    """What only a TIFF can hold of a frame."""

    tags: list[tags.Tag]
    extras: list[int]  # the kinds of the samples beyond the colour's
    planar: bool
    resolution: tuple[Any, Any] | None  # as fractions
    unit: int
    order: str  # of the bytes, which some tags depend on
    name: str  # of its file


def _frames(page: Any, stack: Any, path: Path, file: IO[bytes], content: Frames) -> None:
    """Add the frames that one page describes."""
    carried, lost = tags.tags_of(page)
    content.lost += [f"the tag {name}" for name in lost]
    sizes = page.tags.valueof(282), page.tags.valueof(283)
    resolution = sizes if all(isinstance(size, tuple) and len(size) == 2 and all(size) for size in sizes) else None
    inch = _INCHES.get(page.resolutionunit)
    no_data = page.tags.valueof(tags.NO_DATA)
    xmp = page.tags.valueof(tags.XMP)
    for number, pixels in enumerate(stack):
        picture, extras = picture_of(page, pixels, page.parent.is_imagej or page.parent.is_ome)
        if ink_of(page) == "palette" and picture.palette is None:
            no_data = None
            stale = [tag for tag in carried if tag[0] == tags.DESCRIPTION and _SHAPED.match(bytes(tag[3]))]
            if stale:
                content.lost.append("its description, as its palette becomes full colour")
            carried = [tag for tag in carried if tag[0] != tags.COLOUR_MAP and tag not in stale]
        elif page.bitspersample != 8 * pixels.itemsize:
            content.lost += [f"its depth of {page.bitspersample} bits: the same values now take {8 * pixels.itemsize}"]
        stored_page = Page(
            [] if number else carried,
            extras,
            page.axes[0] == "S",
            resolution,
            int(page.resolutionunit) if inch else 1,
            page.parent.byteorder,
            path.name,
        )
        described = replace(
            picture,
            profile=page.tags.valueof(tags.PROFILE),
            orientation=int(page.tags.valueof(ORIENTATION, 1)),
            exif=None if number else tags.exif_of(page, file),
            xmp=xmp.encode() if isinstance(xmp, str) else xmp and bytes(xmp),
            dpi=(inch * page.resolution[0], inch * page.resolution[1]) if inch and resolution else None,
            no_data=None if no_data is None else repr(float(no_data)).removesuffix(".0"),
            native=stored_page,
        )
        content.frames.append(described)
    codes = {tag[0] for tag in carried} - {254} - ({tag[0] for tag in tags.exif_texts(described.exif)})
    content.others += [f"the tag {tag.name}" for tag in page.tags if tag.code in codes]


def _series(file: Any, pages: list[Any], frames: int) -> list[Series]:
    """The file's series, as ImageJ, OME or tifffile state them. Those of an OME set of files would open the others."""

    def lengths(series: Any) -> dict[str, int]:
        return {letter: size for letter, size in zip(series.axes, series.shape, strict=True) if letter not in "YXS"}

    if not file.is_ome:
        return [Series(lengths(file.series[0]), list(range(frames)))]
    if len(set(re.findall(r'FileName="([^"]*)"', file.ome_metadata or ""))) > 1:
        return []
    numbers = {page.offset: number for number, page in enumerate(pages)}  # OME's pages may lie in any order
    return [
        Series(lengths(series), [numbers.get(getattr(page, "offset", None), -1) for page in series])
        for series in file.series
    ]


def _check_complete(file: Any, pages: list[Any]) -> None:
    """Refuse a truncated file. tifffile reads what it can of one, and only logs the rest."""
    handle, form = file.filehandle, file.tiff

    def unpacked(place: int, layout: str) -> tuple:
        handle.seek(place)
        return struct.unpack(layout, handle.read(struct.calcsize(layout)).ljust(struct.calcsize(layout), b"\xff"))

    if not pages or unpacked(file.pages.next_page_offset, form.offsetformat)[0] >= handle.size:
        raise ValueError(f"it is truncated: its list of pages breaks off after {len(pages)}")
    for number, page in enumerate(pages, 1):
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)), default=0) > handle.size:
            raise ValueError(f"it is truncated within page {number}")
    first = pages[0]
    entries = range(unpacked(first.offset, form.tagnoformat)[0])
    codes = {unpacked(first.offset + form.tagnosize + n * form.tagsize, file.byteorder + "H")[0] for n in entries}
    if tags.DESCRIPTION in codes and tags.DESCRIPTION not in first.tags:  # OME writes it last
        raise ValueError("it is truncated within its description, which tells how its pages are arranged")
    # ImageJ and tifffile may list only the first page of a stack, and state the number of the others.
    frames = (file.imagej_metadata or {}).get("images", 1)
    if first.is_shaped and '"truncated": true' in first.description:
        frames = math.prod(json.loads(first.description)["shape"]) // first.size
    if (
        len(pages) == 1 < frames
        and first.is_final
        and (held := (handle.size - first.dataoffsets[0]) // first.nbytes) < frames
    ):
        raise ValueError(f"it is truncated: it holds {held} whole frames of {frames}")


def _check_size(parts: list[Any], path: Path) -> None:
    """Refuse pages or a series that would unpack to more than is allowed, or than fits in memory."""
    check_unpacked(sum(part.nbytes for part in parts), path, spooled=False)
    check_image_fits(sum(part.size for part in parts), parts[0].dtype.itemsize)


def _as_floats(tag: tags.Tag, picture: Picture) -> tags.Tag:
    """OME states the type of the pixels too."""
    if tag[0] != tags.DESCRIPTION or not picture.widened or not isinstance(tag[3], bytes):
        return tag
    kind = b"float" if picture.colour.itemsize == 4 else b"double"
    text = re.sub(rb'\sSignificantBits="\d+"', b"", re.sub(rb'(\sType=")u?int\d+', rb"\g<1>" + kind, tag[3]))
    return (*tag[:3], text, True)


def read(path: Path) -> Frames:
    content = Frames("TIFF")
    with require("tifffile", "images").TiffFile(path) as file, open(path, "rb") as raw:
        every = [page.aspage() for page in file.pages]
        _check_complete(file, every)
        pages = [page for page in every if not (page.is_reduced or page.is_mask)] or every[:1]
        first = pages[0]
        content.lost += ["its masks"] * any(page.is_mask for page in every)
        content.lost += ["its smaller copies"] * any(page.is_reduced or page.subifds for page in every)
        for page in pages:
            check_readable(page)
        _check_size(pages, path)
        if any(len(page.dataoffsets) < math.prod(page.chunked) for page in pages):  # tifffile would make up the rest
            raise ValueError("it is damaged: a page lists too few strips or tiles for its size")
        # ImageJ lists only the first page of a large stack. Of OME's several files, each is read alone.
        series = file.series[0] if len(pages) == 1 and not file.is_ome else first
        if series.size > first.size:
            _check_size([series], path)
            _frames(first, series.asarray().reshape(-1, *first.shape), path, raw, content)
        else:
            for page in pages:
                _frames(page, [page.asarray()], path, raw, content)
        content.series = _series(file, pages, len(content.frames))
    return content


def _renamed(tag: tags.Tag, old: str, new: str) -> tags.Tag:
    """The description for the new file. OME names the file of each plane, and its readers would go to the noisy one."""
    if tag[0] != tags.DESCRIPTION or not isinstance(tag[3], bytes):
        return tag
    before, after = (f'FileName="{escape(name, False)}"'.encode() for name in (old, new.replace('"', "_")))
    text = (
        tag[3].replace(before, after).replace(b'"truncated": true', b'"truncated": false')
    )  # each frame has a page now
    if text.count(b'<UUID FileName="') > text.count(after):
        warn(f"the OME metadata of {new} still names the other files of {old}'s set")
    return (*tag[:3], text, True)


def _options(picture: Picture, name: str) -> dict[str, Any]:
    """The keywords of tifffile's `write` that keep a picture's layout and tags."""
    page = picture.native
    if not isinstance(page, Page):
        dpi = picture.dpi and (picture.dpi[0], picture.dpi[1])
        page = Page(
            tags.exif_texts(picture.exif), [2] * (picture.alpha is not None), False, dpi, 2 if dpi else 1, "", ""
        )
    pixels = lab_turned(picture.colour) if picture.ink == "cielab" else picture.colour
    if (place := alpha_place(page.extras)) is not None and picture.alpha is not None:
        pixels = np.insert(pixels, pixels.shape[2] + 1 + place, picture.alpha[..., 0], 2)
    ink = picture.ink or ("rgb" if pixels.shape[2] - len(page.extras) == 3 else "minisblack")
    if ink in ("separated", "cielab", "icclab", "itulab") and pixels.shape[2] < 3 + (ink == "separated"):
        raise ValueError(f"{ink} pixels of {pixels.shape[2]} samples cannot be written")
    written = [_as_floats(_renamed(tag, page.name, name), picture) for tag in page.tags] + [
        (ORIENTATION, 3, 1, picture.orientation, True)
    ]
    written += [(tags.NO_DATA, 2, 0, picture.no_data, True)] if picture.no_data is not None else []
    written += [(tags.XMP, 1, len(picture.xmp), picture.xmp, True)] if picture.xmp else []
    several = pixels.shape[2] > 1
    palette = [tag[3] for tag in written if tag[0] == tags.COLOUR_MAP and ink == "palette"]
    return {
        "data": (np.moveaxis(pixels, 2, 0) if page.planar else pixels) if several else pixels[..., 0],
        "photometric": ink,
        "planarconfig": ("separate" if page.planar else "contig") if several else None,
        "extrasamples": page.extras,
        "colormap": np.array(palette[0], np.uint16).reshape(3, -1) if palette else None,
        "resolution": page.resolution,
        "resolutionunit": page.unit if page.resolution else 1,
        "iccprofile": picture.profile,
        "extratags": [tag for tag in written if not (palette and tag[0] == tags.COLOUR_MAP)],
    }


def encode(content: Frames, name: str) -> bytes:
    out = io.BytesIO()
    first = content.frames[0].native
    large = sum(picture.colour.nbytes + getattr(picture.alpha, "nbytes", 0) for picture in content.frames) > _CLASSIC
    exifs = [None if large else picture.exif for picture in content.frames]
    if large and any(picture.exif for picture in content.frames):
        warn(f"{name} is a BigTIFF, and does not keep the Exif directories")
    order = first.order if isinstance(first, Page) else None
    with require("tifffile", "images").TiffWriter(out, bigtiff=large, byteorder=order) as file:
        for picture, exif in zip(content.frames, exifs, strict=True):
            options = _options(picture, name)
            options["extratags"] += tags.exif_pointers(exif)
            file.write(**options, compression="zlib", software=False, metadata=None)
    if any(exifs):
        tags.append_exif(out, exifs)
    return out.getvalue()
