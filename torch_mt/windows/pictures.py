"""How `PatchDenoiser` learns from pictures and denoises one.

Its windows are square, reach into the mirrored picture, and have lost their means, so one model serves any brightness.
"""

import math
import os
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..files.images import images_in, read_frames
from ..inference.call import Call
from ..inference.estimate import nonnegative
from ..inputs.arrays import real_array
from ..inputs.recordings import Recording
from ..model import Model
from ..noise.marchenko_pastur import edge
from .defects import tone_of, usual_step, without_defects
from .excerpts import Excerpts, excerpts_of
from .first_pass import noise_in
from .geometry import Box, Piece, Windows, slices, whole
from .noise.covariance import WindowNoise
from .passes import Passes, needs
from .rounds import Round
from .second_pass import GroupNoise
from .tiling import by_tiles, tiles_of


def default_patch_size(channels: int) -> int:
    """About 192 values, 8 × 8 in colour."""
    return min(max(round(math.sqrt(192 / channels)), 2), 10)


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


def picture_excerpts(images: Any, seed: int, allow_missing: bool) -> Excerpts:
    """Without their stuck pixels. A pixel that lacks one channel is a gap in all."""
    excerpts = excerpts_of((Recording.of(image[None]) for image in checked_images(images, allow_missing)), seed)
    if not excerpts:
        raise ValueError("there are no images to learn from")
    for image in (image for batch in excerpts for image in batch):
        gaps = image.isnan().any(0)
        image.copy_(
            without_defects(image, whole(tuple(gaps.shape)), usual_step(image), tone_of(image)).masked_fill(
                gaps, torch.nan
            )
        )
    return excerpts


class _Means(NamedTuple):
    """A patch's mean is no part of the model. It is shrunk only when the noise rivals the image's own contrast."""

    tone: Tensor  # [C]
    noise: Tensor  # [C] or [C, C]: from means less the tone to their noise

    @classmethod
    def of(cls, coarse: Tensor, model: Model, sigma: float | Tensor, noise: WindowNoise | None) -> "_Means":
        """From the means [C, n] of patches that do not overlap."""
        size = model.facts.shape[1]
        tone = coarse.mean(1)
        centred = coarse - tone[:, None]
        if not model.facts.many_channels:
            return cls(tone, 1 / (centred / (sigma / size)).square().mean(1).clamp(min=1))
        # Patches of many channels are small, so their means hold much of the noise, and are alike among the channels.
        scales = ((tone.new_ones(len(tone)) if noise is None else noise.scales()) * (sigma / size)).detach()
        white = centred.detach() / scales[:, None]
        variances, axes = torch.linalg.eigh(white @ white.T / white.shape[1])
        signal = variances > float(edge(len(white), torch.tensor(float(white.shape[1]), device="cpu")))
        return cls(tone, (axes / torch.where(signal, variances, 1)) @ axes.T * (scales / scales[:, None]))

    def noise_in(self, means: Tensor) -> Tensor:
        return (means - self.tone) * self.noise if self.noise.ndim == 1 else (means - self.tone) @ self.noise


def _removal(
    model: Model, sigma: float | Tensor, white: bool, noise: WindowNoise | None, of_means: _Means, rows: Tensor
) -> Tensor:
    planes = rows.unflatten(1, (len(of_means.tone), -1))
    means = planes.mean(2)
    centred = planes - means[..., None]
    amplitude = None if noise is None else noise.amplitude(means)[..., None]
    removed = noise_in(model, (centred if amplitude is None else centred / amplitude).flatten(1), sigma, white)
    removed = removed.view_as(planes) if amplitude is None else removed.view_as(planes) * amplitude
    return (removed + of_means.noise_in(means)[..., None]).flatten(1)


def denoise_picture(
    model: Model, image: Tensor, call: Call, stride: int, rounds: list[Round], noise: GroupNoise | None, tile: int
) -> Tensor:
    """Of [C, H, W], in tiles of this side. Its defects are filled in for as long as it is worked on."""
    sigma = model.rules.sigma if call.sigma is None else call.sigma
    size, extent, tone = model.facts.shape[1], tuple(image.shape[1:]), tone_of(image)
    # A picture of several tiles has its defects filled in twice, so that no copy of it is held.
    alone = Piece.of(without_defects(image, whole(extent), sigma, tone)[None]) if math.prod(extent) <= tile**2 else None

    def read(box: Box) -> Tensor:
        return without_defects(image, box, sigma, tone)[None] if alone is None else alone.over(box)

    def means(top: int, height: int) -> Tensor:
        strip = read((range(top, min(top + height, extent[0])), range(extent[1])))[0]
        return avg_pool2d(strip, (min(size, extent[0]), min(size, extent[1]))).nan_to_num(0, 0, 0).flatten(1)

    height = size * math.ceil(tile**2 / extent[1] / size)
    coarse = torch.cat([means(top, height) for top in range(0, max(extent[0] - size, 0) + 1, height)], 1)
    law = noise and noise.noise
    removal = partial(_removal, model, sigma, call.white, law, _Means.of(coarse, model, sigma, law))
    windows = Windows((size, size), (min(stride, size),) * 2, mirrored=True)
    passes = Passes(extent, windows, removal, rounds, sigma, model.rules.sigma, noise)

    def of_tile(_: object, box: Box) -> Tensor:
        needed = needs(windows, rounds, extent, box)[0]
        piece, given = Piece(read(needed), needed, extent), image[None, :, *slices(box)]
        return passes(piece, box).where(piece.over(box) == given, given)

    result = by_tiles(image[None], tiles_of((1, *image.shape), len(image) * tile**2), of_tile)[0]
    return _without_negatives(result, image) if call.traits.nonnegative else result


def _without_negatives(result: Tensor, image: Tensor) -> Tensor:
    """What has come back as it was stays so."""
    changed = (result != image) & ~image.isnan()
    return nonnegative(result.where(changed, 0).flatten(1)).view_as(result).where(changed, image)
