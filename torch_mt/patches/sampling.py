"""Uniform samples of the patches of many images, which are seen one at a time."""

import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..files.images import images_in, read_frames
from ..inputs.arrays import real_array
from .geometry import patches_of, window

_MOST_GAPS = 0.05  # of a patch. A filled pixel has no noise, so the variance comes out too low by their share.


def each_image(images: Any) -> Iterator[tuple[str, Tensor]]:
    """Named images [C, H, W], one at a time, from a batch, an image, a path, or an iterable of any of these."""
    if isinstance(images, str | os.PathLike):
        for path in images_in(Path(images)):
            yield from ((str(path), frame.planes()) for frame in read_frames(path).frames)
    elif hasattr(images, "shape"):
        if len(images.shape) not in (3, 4) or 0 in images.shape[-3:]:
            raise ValueError(f"images must have shape [N, C, H, W] or [C, H, W], found {list(images.shape)}")
        for image in images if len(images.shape) == 4 else [images]:
            array = real_array(image, "the image")
            yield "", torch.from_numpy(array) if array.flags.writeable else torch.tensor(array)
    elif isinstance(images, Iterable):
        for item in images:
            labelled = isinstance(item, tuple | list) and item and getattr(item[0], "ndim", 0) == 4
            yield from each_image(item[0] if labelled else item)
    else:
        raise ValueError(f"images must be arrays or paths, found {type(images).__name__}")


def checked_images(images: Any, allow_missing: bool) -> Iterator[Tensor]:
    """A file says for itself which of its pixels have no data."""
    channels = None
    for number, (name, image) in enumerate(each_image(images)):
        gaps = allow_missing or bool(name)
        name = name or f"image {number}"
        if channels not in (None, len(image)):
            raise ValueError(f"{name} has {len(image)} channels, but the images before it have {channels}")
        channels = len(image)
        if image.shape[2] <= 4 and channels > 4 * image.shape[2] and image.shape[1] > 4 * image.shape[2]:
            raise ValueError(
                f"{name} has shape {list(image.shape)}, which looks like [H, W, C]: put the channels first"
            )
        if gaps and any(plane.isinf().any() for plane in image):
            raise ValueError(f"{name} holds infinity")
        if not gaps and not all(plane.isfinite().all() for plane in image):
            raise ValueError(f"{name} holds NaN or infinity; if NaN stands for no data, pass allow_missing=True")
        yield image


class Sample:
    """Of at most `most` patches, in random order: every patch draws a key, and the lowest stay."""

    def __init__(self, size: int, most: int, seed: int, stride: int = 1) -> None:
        self._size = size
        self._stride = stride
        self._most = most
        self._generator = torch.Generator().manual_seed(seed)
        self._keys = torch.empty(0, dtype=torch.float64)
        self.kept = torch.empty(0)  # [n, C, size, size]

    def add(self, image: Tensor, gaps: Tensor) -> None:
        """`gaps` [H, W] says which pixels have been filled."""
        size, stride, keys = self._size, self._stride, self._keys
        reach = [max(n - size + 1, min(n, size)) for n in image.shape[1:]]  # a small image is mirrored
        rows, columns = (math.ceil(n / stride) for n in reach)
        count = min(rows * columns, self._most)
        drawn = torch.rand(count, generator=self._generator, dtype=torch.float64) * count / (rows * columns)
        drawn = drawn[drawn < keys[-1]] if len(keys) == self._most else drawn
        # One patch from each of as many equal runs, so that none is drawn twice.
        runs = torch.arange(len(drawn) + 1) * (rows * columns) // max(len(drawn), 1)
        places = runs[:-1] + (torch.rand(len(drawn), generator=self._generator) * runs.diff()).long()
        drawn, order = drawn.sort()
        at = places[order] // columns, places[order] % columns

        def gathered(planes: Tensor) -> Tensor:
            return patches_of(window(planes, 0, 0, reach[0] + size - 1, reach[1] + size - 1), size, stride)[at]

        new = gathered(image)
        if gaps.any():
            whole = gathered(gaps[None]).sum((1, 2, 3)) <= _MOST_GAPS * size**2
            new, drawn = new[whole], drawn[whole]
        if len(keys):
            drawn, order = torch.cat([keys, drawn]).sort()
            new = torch.cat([self.kept, new])[order[: self._most]]
        self._keys = drawn[: self._most]
        self.kept = new.contiguous()
