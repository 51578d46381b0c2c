"""From images to a model of their patches."""

import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..files.images import images_in, read_image
from ..inputs.arrays import real_array
from ..learning.fit import fit_coordinates
from ..model import Facts, Model, Settings
from ..noise.standardise import encode
from ..subspace.moments import Moments
from ..subspace.search import find_subspace
from .geometry import mirrored

_SAMPLED = 1 << 16  # patches that a model is learned from, however many the images have
_PER_DIMENSION = 8  # patches for each landmark and coordinate: enough for its covariance


def default_patch_size(channels: int) -> int:
    """About 192 values, 8 × 8 in colour."""
    return min(max(round(math.sqrt(192 / channels)), 2), 10)


def each_image(images: Any) -> Iterator[tuple[str, Tensor]]:
    """Named images [C, H, W], one at a time, from a batch, an image, a path, or an iterable of any of these."""
    if isinstance(images, str | os.PathLike):
        for path in images_in(Path(images)):
            yield str(path), read_image(path).planes()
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


def sample_patches(images: Any, size: int | None, seed: int) -> Tensor:
    """A uniform sample [n, C, size, size] in random order: every patch draws a key, and the lowest stay."""
    generator = torch.Generator().manual_seed(seed)
    kept = None
    keys = torch.empty(0, dtype=torch.float64)
    for number, (name, image) in enumerate(each_image(images)):
        name = name or f"image {number}"
        channels = len(image)
        if kept is not None and channels != kept.shape[1]:
            raise ValueError(f"{name} has {channels} channels, but the images before it have {kept.shape[1]}")
        if image.shape[2] <= 4 and channels > 4 * image.shape[2] and image.shape[1] > 4 * image.shape[2]:
            raise ValueError(
                f"{name} has shape {list(image.shape)}, which looks like [H, W, C]: put the channels first"
            )
        if not all(plane.isfinite().all() for plane in image):
            raise ValueError(f"{name} holds NaN or infinity")
        size = size or default_patch_size(channels)
        rows, columns = (max(n - size + 1, min(n, size)) for n in image.shape[1:])  # a small image is mirrored
        count = min(rows * columns, _SAMPLED)
        drawn = torch.rand(count, generator=generator, dtype=torch.float64) * count / (rows * columns)
        drawn = drawn[drawn < keys[-1]] if len(keys) == _SAMPLED else drawn
        # One patch from each of as many equal runs, so that none is drawn twice.
        runs = torch.arange(len(drawn) + 1) * (rows * columns) // max(len(drawn), 1)
        places = runs[:-1] + (torch.rand(len(drawn), generator=generator) * runs.diff()).long()
        ys, xs = (
            mirrored(at[:, None] + torch.arange(size), n)
            for at, n in zip((places // columns, places % columns), image.shape[1:], strict=True)
        )
        new = image[:, ys[:, :, None], xs[:, None]].transpose(0, 1)
        keys, order = torch.cat([keys, drawn]).sort()
        keys = keys[:_SAMPLED]
        kept = (new if kept is None else torch.cat([kept, new]))[order[:_SAMPLED]]
    if kept is None:
        raise ValueError("there are no images to learn from")
    return kept


def learn(patches: Tensor, sigma: float, seed: int) -> tuple[Settings, Model]:
    """The default recipe on mean-free patches, unscreened: a rare edge is no outlier, and a flat sky no repeat."""
    rows = (patches - patches.mean((2, 3), keepdim=True)).flatten(1).contiguous().numpy()
    landmarks = max(len(rows) // (_PER_DIMENSION * rows.shape[1]), 2)
    settings = Settings(intrinsic_dim=1, sigma=sigma, seed=seed, landmarks=landmarks)
    moments = Moments.suiting(rows, None)
    moments.add(rows)
    subspace = find_subspace(moments, sigma)
    facts = Facts(list(patches.shape[1:]), len(rows))
    model = fit_coordinates(encode(rows, subspace.frame) * subspace.shrink, subspace, settings, facts)
    # These landmarks differ in their directions more than in their places, so all are weighed at any σ.
    return settings, replace(model, rules=model.rules._replace(walk_limit=0.0))
