"""An image file in memory: its frames in their own units, with what must survive a round trip."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ...inputs.arrays import real_array

ORIENTATION = 274  # the tag in TIFF and in Exif


@dataclass
class Picture:
    """A frame of an image file: its pixels, and the metadata that must survive a round trip."""

    colour: ndarray  # [H, W, C]
    alpha: ndarray | None = None  # [H, W, 1]
    profile: bytes | None = None
    orientation: int = 1
    exif: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    ink: str | None = None  # a TIFF photometric other than grey and RGB
    premultiplied: bool = False
    palette: ndarray | None = None  # [256, 3], the colours in which one measured channel is shown
    no_data: str | None = None  # the value that stands for it, as a GeoTIFF writes that
    seconds: float = 0.0  # for which an animation shows it
    widened: bool = False  # it was read as integers, and holds floats now
    native: Any = None  # what only the format that it came from can hold

    def __post_init__(self) -> None:
        if self.colour.dtype.kind not in "iuf":
            kind = "of one bit" if self.colour.dtype.kind == "b" else f"of type {self.colour.dtype}"
            raise ValueError(f"its pixels are {kind}, and must be integers or floats")

    def _lacks_data(self) -> ndarray:
        lacking = ~np.isfinite(self.colour)
        if self.no_data is not None:
            mark = float(self.no_data)
            lacking |= self.colour == (self.colour.dtype.type(mark) if self.colour.dtype.kind == "f" else mark)
        return lacking if self.alpha is None else lacking | (self.alpha == 0)

    def planes(self) -> torch.Tensor:
        """The pixels as planes [C, H, W], with NaN where there is no data or the picture is wholly transparent."""
        values = real_array(np.array(self.colour.transpose(2, 0, 1), order="C"), "the image")
        values[self._lacks_data().transpose(2, 0, 1)] = np.nan
        return torch.from_numpy(values)

    def with_planes(self, planes: torch.Tensor) -> "Picture":
        """A copy with the values of `planes` wherever it has data. They are rounded in place if it holds integers."""
        if self.colour.dtype.kind in "iu":
            limits = np.iinfo(self.colour.dtype)
            planes = planes.nan_to_num_(0).round_().clamp_(limits.min, limits.max)
        changed = replace(self, colour=planes.numpy().transpose(1, 2, 0).astype(self.colour.dtype, order="C"))
        # Nor may a value that has data come to look like none.
        np.copyto(changed.colour, self.colour, where=self._lacks_data() | changed._lacks_data())
        return changed

    def as_floats(self) -> "Picture":
        """A copy that holds the same values as floats."""
        return self if self.colour.dtype.kind == "f" else replace(self, colour=real_array(self.colour), widened=True)

    def as_shown(self) -> "Picture":
        """A copy in plain grey or RGB, if a palette or inverted ink can be converted exactly."""
        if self.palette is not None:
            return replace(self, colour=self.palette[self.colour[..., 0]], ink=None, palette=None)
        if self.ink == "miniswhite" and self.colour.dtype.kind == "u":
            return replace(self, colour=~self.colour, ink=None)
        return self

    def pixels(self) -> ndarray:
        pixels = self.colour if self.alpha is None else np.concatenate([self.colour, self.alpha], 2)
        return pixels[..., 0] if pixels.shape[2] == 1 else pixels


class Series(NamedTuple):
    """Frames of one size that make up one recording."""

    lengths: dict[str, int]  # of the axes along which they lie, by their letters
    numbers: list[int]  # of the frames in their file, with the last axis running fastest


@dataclass
class Frames:
    """The contents of an image file: its frames, their series and what else it holds."""

    format: str
    frames: list[Picture] = field(default_factory=list)
    plays: int = 0  # how often an animation runs; 0 is without end
    poster: bool = False  # its first frame is shown only by viewers that cannot play it
    series: list[Series] = field(default_factory=list)  # as far as the file states them
    others: list[str] = field(default_factory=list)  # in words, what only this format can hold of the file
    lost: list[str] = field(default_factory=list)  # and what no output does


def split(pixels: ndarray, has_alpha: bool) -> Picture:
    pixels = pixels[..., None] if pixels.ndim == 2 else pixels
    return Picture(pixels[..., :-1], pixels[..., -1:]) if has_alpha else Picture(pixels)
