"""The first pass: each patch by the landmarks, and overlaps averaged."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..denoiser import ManifoldDenoiser
from ..model.mixture import miss_limit
from .geometry import overlay, patches_of, tiles, window


def first_pass(
    model: ManifoldDenoiser, size: int, image: Tensor, sigma: float | Tensor, stride: int, tile: int
) -> Tensor:
    """Denoise image [C, H, W] by patches of `size`, on a grid that does not depend on the tiles."""
    out = torch.empty_like(image)
    margin = (size - 1) // stride * stride
    # A patch's mean is no part of the model. It is shrunk only when the noise rivals the image's own contrast.
    coarse = avg_pool2d(image, (min(size, image.shape[1]), min(size, image.shape[2]))).nan_to_num(0, 0, 0)
    tone = coarse.mean((1, 2), keepdim=True)
    contrast = ((coarse - tone) / sigma * size).square().mean((1, 2), keepdim=True)
    keep = 1 - 1 / contrast.clamp(min=1)
    for top, left, height, width in tiles(image.shape[1], image.shape[2], stride * math.ceil(tile / stride)):
        reach = (margin + (extent - 1) // stride * stride + size for extent in (height, width))
        patches = patches_of(window(image, top - margin, left - margin, *reach), size, stride).contiguous()
        means = patches.mean((3, 4), keepdim=True)
        noisy = patches - means
        denoised = model(noisy, sigma)
        # What is too strong to be noise is detail that the model never saw, and goes back in (James–Stein).
        removed = noisy - denoised
        energy = (removed / sigma).square().sum((2, 3, 4), keepdim=True)
        limit = miss_limit(noisy[0, 0].numel())
        denoised = denoised + (1 - limit / energy.clamp(min=limit)) * removed + (tone + keep * (means - tone))
        blend = overlay(denoised, stride) / overlay(torch.ones_like(denoised[:, :, :1]), stride)
        out[:, top : top + height, left : left + width] = blend[:, margin : margin + height, margin : margin + width]
    return out
