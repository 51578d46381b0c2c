"""The first pass: each patch by the landmarks, and overlaps averaged."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..inference import operator
from ..model import Model
from ..model.mixture import miss_limit
from ..noise.marchenko_pastur import edge
from .geometry import overlay, patches_of, tiles, window
from .noise import ImageNoise


def _removed(
    model: Model, patches: Tensor, means: Tensor, sigma: float | Tensor, white: bool, noise: ImageNoise | None
) -> Tensor:
    """The noise in patches [rows, columns, C, size, size] that have lost their `means`."""
    amplitude = None if noise is None else noise.amplitude(means[..., 0, 0])[..., None, None]
    rows = (patches if amplitude is None else patches / amplitude).view(-1, model.frame.size)
    levels = sigma.reshape(1) if isinstance(sigma, Tensor) else sigma
    removed = rows - operator.denoise(model, rows, levels, "mixed", white)
    # What is too strong to be noise is detail that the model never saw, and goes back in (James–Stein).
    limit = math.sqrt(miss_limit(model.frame.size))
    if noise is None:
        strength = removed / (limit * sigma)
    else:
        strength = model.frame.whiten(removed / (limit * model.frame.scaling.to(rows.dtype).unit))
    removed = (removed / strength.square().sum(1, keepdim=True).clamp(min=1)).view_as(patches)
    return removed if amplitude is None else removed * amplitude


def _noise_of_means(coarse: Tensor, deviation: float | Tensor, noise: ImageNoise | None) -> Tensor:
    """The matrix [C, C] that gives the noise in a patch's centred means, by the Wiener filter of `coarse` [C, h, w].

    Patches of many channels are small, so their means hold much of the noise, and are alike from channel to channel.
    """
    scales = (coarse.new_ones(len(coarse)) if noise is None else noise.scales()) * deviation
    white = coarse.detach().flatten(1) / scales.detach()[:, None]
    variances, axes = torch.linalg.eigh(white @ white.T / white.shape[1])
    signal = variances > float(edge(len(white), torch.tensor(float(white.shape[1]), device="cpu")))
    return (axes / torch.where(signal, variances, 1)) @ axes.T * (scales / scales[:, None]).detach()


def first_pass(
    model: Model, image: Tensor, sigma: float | Tensor, white: bool, noise: ImageNoise | None, stride: int, tile: int
) -> Tensor:
    """Denoise image [C, H, W] on a grid that does not depend on the tiles. Without `noise`, that is white."""
    size = model.facts.shape[1]
    out = torch.empty_like(image)
    margin = (size - 1) // stride * stride
    # A patch's mean is no part of the model. It is shrunk only when the noise rivals the image's own contrast.
    coarse = avg_pool2d(image, (min(size, image.shape[1]), min(size, image.shape[2]))).nan_to_num(0, 0, 0)
    tone = coarse.mean((1, 2), keepdim=True)
    contrast = ((coarse - tone) / (sigma / size)).square().mean((1, 2), keepdim=True).clamp(min=1)
    across = _noise_of_means(coarse - tone, sigma / size, noise) if model.facts.many_channels else None
    for top, left, height, width in tiles(image.shape[1], image.shape[2], stride * math.ceil(tile / stride)):
        reach = (margin + (extent - 1) // stride * stride + size for extent in (height, width))
        patches = patches_of(window(image, top - margin, left - margin, *reach), size, stride).contiguous()
        means = patches.mean((3, 4), keepdim=True)
        removed = _removed(model, patches - means, means, sigma, white, noise)
        if across is None:
            denoised = torch.addcdiv(patches - removed, tone - means, contrast)
        else:
            denoised = patches - removed - ((means - tone)[..., 0, 0] @ across)[..., None, None]
        blend = overlay(denoised, stride) / overlay(torch.ones_like(denoised[:, :, :1]), stride)
        out[:, top : top + height, left : left + width] = blend[:, margin : margin + height, margin : margin + width]
    return out
