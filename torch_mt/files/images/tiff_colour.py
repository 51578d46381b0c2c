"""What the samples of a TIFF page mean, and how they become planes that can be denoised."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from .picture import Picture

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
    """Also the kinds of its extra samples. `measured`: whether a smooth palette only colours a measurement."""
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
    """Among the samples of a pixel, from their end."""
    return next((n - len(extras) for n, kind in enumerate(extras) if kind in _ALPHAS), None)
