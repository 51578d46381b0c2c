"""All frames of an image file as one array, and back."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray

from ...errors import warn
from .picture import Frames, Picture

_ROUNDING = 1 / 8  # of what was removed from a frame: an error of rounding that undoes much of the gain


def is_grey(content: Frames) -> bool:
    """Grey that is stored as colour has one noise for all channels, which would pass for signal."""
    colours = (frame.colour for frame in content.frames)
    return all(
        np.array_equal(own[..., 0], plane, own.dtype.kind == "f") for own in colours for plane in own.transpose(2, 0, 1)
    )


def are_alike(content: Frames) -> bool:
    return len({frame.colour.shape for frame in content.frames}) == 1


def stacked(content: Frames) -> tuple[ndarray, str]:
    """The array [*frames, H, W] or [*frames, H, W, C], with NaN where there is no data, and its axes.

    Frames whose arrangement the file does not state are taken for slices.
    """
    if not are_alike(content):
        raise ValueError("its frames differ in their size: `torch-mt image` denoises them one by one")
    grey, count = is_grey(content), len(content.frames)
    values = np.stack(
        [frame.planes().numpy()[0] if grey else frame.planes().permute(1, 2, 0).numpy() for frame in content.frames]
    )
    arranged = (
        content.arrangement
        if np.prod([*content.arrangement.values()]) == count
        else {"T" if content.frames[0].seconds else "Z": count}
    )
    arranged = {letter: size for letter, size in arranged.items() if size > 1}
    known = [letter for letter in arranged if letter in ("TZC" if grey else "TZ")]
    free = (letter for letter in "ZTN" if letter not in known)
    letters = "".join(letter if letter in known else next(free, "") for letter in arranged)
    if len(letters) < len(arranged):
        arranged, letters = {"N": count}, "N"
    return values.reshape(*arranged.values(), *values.shape[1:]), letters + ("YX" if grey else "YXC")


def planes_of(values: ndarray, content: Frames) -> list[torch.Tensor]:
    """From the layout of `stacked`, each frame's [C, H, W]."""
    height, width, channels = content.frames[0].colour.shape
    frames = torch.from_numpy(values).reshape(len(content.frames), height, width, -1)
    return [frame.permute(2, 0, 1).expand(channels, -1, -1) for frame in frames]


def _rounding_costs(frame: Picture, planes: torch.Tensor) -> bool:
    step = max(planes.shape[1] // 256, 1)
    given, result = replace(frame, colour=frame.colour[::step], alpha=None).planes(), planes[:, ::step]
    return bool((result - result.round()).square().nanmean() > _ROUNDING * (result - given).square().nanmean())


def refilled(content: Frames, planes: list[torch.Tensor], floats: bool | None, holds_floats: bool) -> Frames:
    """With these values, which are used up. Integers become `floats`, by default where rounding costs the gain."""
    pairs = list(zip(content.frames, planes, strict=True))
    integers = [frame.colour.dtype.kind in "iu" for frame in content.frames]
    costly = sum(whole and _rounding_costs(*pair) for whole, pair in zip(integers, pairs, strict=True))
    if costly and not floats:
        cost = f"rounding to integers would cost {costly} of {len(pairs)} frames much of what was gained"
        if floats is None and holds_floats:
            warn(f"{cost}, so the output holds floats; --no-float rounds it all the same")
        else:
            warn(f"{cost}: write a TIFF with --float")
    floats = holds_floats and bool(costly if floats is None else floats)
    frames = [(frame.as_floats() if floats else frame).with_planes(own.contiguous()) for frame, own in pairs]
    return replace(content, frames=frames)
