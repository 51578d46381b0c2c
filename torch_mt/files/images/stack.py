"""The frames of an image file as arrays, and the same frames with other values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from numpy import ndarray

from ...errors import warn
from ..stored import StoredArray
from .picture import Frames, Picture, Series

_ROUNDING = 1 / 8  # of what was removed from a frame: an error of rounding that undoes much of the gain


@dataclass
class StoredFrames(StoredArray):
    """A series of frames as the array [*frames, H, W] or [*frames, H, W, C], with NaN for no data."""

    content: Frames = field(kw_only=True)
    numbers: list[int] = field(kw_only=True)  # of its frames in the file, in the order of the array


def _is_grey(frames: list[Picture]) -> bool:
    """Whether all channels are equal. Grey that is stored as colour has one noise, which would pass for signal."""
    colours = (frame.colour for frame in frames)
    return all(
        np.array_equal(colour[..., 0], plane, colour.dtype.kind == "f")
        for colour in colours
        for plane in colour.transpose(2, 0, 1)[1:]
    )


def _leading_axes(series: Series, grey: bool) -> tuple[str, tuple[int, ...]]:
    """The letters and the lengths of the axes along which the frames of a series lie."""
    lengths = {letter: size for letter, size in series.lengths.items() if size > 1}
    known = [letter for letter in lengths if letter in ("NTZC" if grey else "NTZ")]
    free = (letter for letter in "ZTN" if letter not in known)
    letters = "".join(letter if letter in known else next(free, "") for letter in lengths)
    return (letters, tuple(lengths.values())) if len(letters) == len(lengths) else ("N", (len(series.numbers),))


def _stacked(content: Frames, series: Series, path: Path, channels: int | None, apart: bool) -> StoredFrames:
    frames = [content.frames[number] for number in series.numbers]
    height, width, stored_channels = frames[0].colour.shape
    grey = stored_channels == 1 or (channels != stored_channels and _is_grey(frames))
    letters, lengths = ("N", (len(frames),)) if apart else _leading_axes(series, grey)
    planes = [frame.planes().numpy()[: 1 if grey else None] for frame in frames]
    stack = planes[0][None] if len(planes) == 1 else np.stack(planes)
    values = stack[:, 0] if grey else np.moveaxis(stack, 1, -1)
    values = values.reshape(*lengths, height, width, *values.shape[3:])
    return StoredFrames(
        values.shape,
        values.__getitem__,
        others=["its metadata"],
        path=path,
        axes=letters + ("YX" if grey else "YXC"),
        content=content,
        numbers=series.numbers,
    )


def arrays_of(content: Frames, path: Path, channels: int | None = None, apart: bool = False) -> list[StoredFrames]:
    """An array for each series of the file. Frames whose arrangement it does not state are taken for slices.

    With `apart`, and where the frames differ in their size, they are separate samples, with an array for each size.
    Grey that is stored as colour becomes one channel, unless as many `channels` are wanted as it is stored in.
    """
    by_size: dict[tuple[int, ...], list[int]] = {}
    for number, frame in enumerate(content.frames):
        by_size.setdefault(frame.colour.shape, []).append(number)
    count, stated = len(content.frames), content.series
    complete = sorted(number for series in stated for number in series.numbers) == list(range(count))
    if apart or not (complete and all(math.prod(series.lengths.values()) == len(series.numbers) for series in stated)):
        letter = "N" if len(by_size) > 1 else "T" if content.frames[0].seconds else "Z"
        stated = [Series({letter: len(numbers)}, numbers) for numbers in by_size.values()]
    return [_stacked(content, series, path, channels, apart) for series in stated]


def _rounding_costs(frame: Picture, planes: torch.Tensor) -> bool:
    step = max(planes.shape[1] // 256, 1)
    given, result = replace(frame, colour=frame.colour[::step], alpha=None).planes(), planes[:, ::step]
    return bool((result - result.round()).square().nanmean() > _ROUNDING * (result - given).square().nanmean())


def refilled(results: Sequence[tuple[StoredFrames, ndarray]], floats: bool | None, holds_floats: bool) -> Frames:
    """The file's frames with the new values of each of its arrays, which are used up.

    Integers become `floats`, by default where rounding would cost the gain and the output `holds_floats`.
    """
    content = results[0][0].content
    planes: dict[int, torch.Tensor] = {}
    for array, values in results:
        height, width, channels = content.frames[array.numbers[0]].colour.shape
        frames = torch.from_numpy(values).reshape(len(array.numbers), height, width, -1).permute(0, 3, 1, 2)
        planes.update(zip(array.numbers, frames.expand(-1, channels, -1, -1), strict=True))
    pairs = [(frame, planes[number]) for number, frame in enumerate(content.frames)]
    costly = sum(frame.colour.dtype.kind in "iu" and _rounding_costs(frame, new) for frame, new in pairs)
    if costly and not floats:
        cost = f"rounding to integers would cost {costly} of {len(pairs)} frames much of what was gained"
        if floats is None and holds_floats:
            warn(f"{cost}, so the output holds floats; --no-float rounds it all the same")
        else:
            warn(f"{cost}: write a TIFF with --float")
    floats = holds_floats and bool(costly if floats is None else floats)
    changed = [(frame.as_floats() if floats else frame).with_planes(new.contiguous()) for frame, new in pairs]
    return replace(content, frames=changed)
