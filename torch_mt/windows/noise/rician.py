"""Rician noise: that of the magnitude of a complex signal under Gaussian noise, as in MRI.

Its mean lies above the signal, by 1.25 σ where there is none. A denoiser estimates that mean, so the bias is taken off
its result (Koay and Basser's correction).
"""

import math

import torch
from torch import Tensor

from ...inputs.arrays import cube
from ...noise.spikes import MEDIAN_SIZE
from ..blocks import block_sums, near, repeated
from .covariance import WindowNoise
from .details import LOW, PIECE, TOP, details_along

NAME = "rician"
_MEAN, _VARIANCE, _SKEWNESS = math.sqrt(math.pi / 2), 2 - math.pi / 2, 0.631  # of Rayleigh's law, which has no signal
_POWER = 2.2  # with which the inverse of the mean is right to 0.03 σ
_BLOCK = 64  # places, over which the mean of Rayleigh's law is good to 7 %
_BRIGHT = 3.0  # times σ, from which on the noise is nearly Gaussian
_FEWEST = 2048  # values of background
_FINEST = 4.0  # steps of the data's lattice in σ. With fewer, a background of counts looks the same.


def without_bias(means: Tensor, sigma: Tensor | float) -> Tensor:
    """The signals whose magnitudes have these means under noise of `sigma`, and 0 for a mean that no signal has."""
    ratio = (_MEAN * sigma / means.maximum(torch.as_tensor(_MEAN * sigma).to(means))).pow(_POWER)
    return (means * (1 - ratio).clamp(min=1e-12).pow(1 / _POWER)).where(ratio < 1, 0)


def variance_law(channels: int, axes: int, sigma: float) -> WindowNoise:
    """The variance of a magnitude, which rises from that of Rayleigh's law to σ² as the signal leaves the noise."""
    noise = WindowNoise.steady(torch.eye(channels).view(channels, channels, *[1] * axes))
    centre = (_MEAN + _BRIGHT) / 2 + _VARIANCE
    law = torch.tensor([centre * sigma, (1 - _VARIANCE) / (centre - _MEAN) / sigma, _VARIANCE, 1.0])
    return noise._replace(law=law.float()[:, None].repeat(1, channels))


def background_level(batch: Tensor) -> float | None:
    """The σ of magnitudes [N, C, *axes] whose background follows Rayleigh's law, and whose bright parts agree."""
    extent = tuple(batch.shape[2:])
    if len(extent) < 2 or max(extent) < PIECE or (batch < 0).any():
        return None
    sides = cube(extent, _BLOCK)
    sums, counts = block_sums(torch.cat([batch.nan_to_num(0), ~batch.isnan()]), sides).sum(1, True).chunk(2)
    size = math.prod(sides) * batch.shape[1]
    means = (sums / counts).where(2 * counts > size, torch.nan)
    if means.isnan().all():
        return None
    # The darkest blocks tell roughly where the background lies, and then all that agree with them are measured.
    typical = means.flatten()[:: means.numel() // (1 << 20) + 1].nanquantile(0.02)
    for _ in range(3):
        dark = means < typical * (1 + 3 * math.sqrt(_VARIANCE / size) / _MEAN)
        typical = means[dark].mean()
    inner = ~near(~dark & ~means.isnan(), [1] * len(extent))  # a block at the rim may hold weak signal
    dark &= inner if int((dark & inner).sum()) * size >= _FEWEST else True
    values = batch[repeated(dark, sides, extent) & ~batch.isnan()].double()
    if len(values) < _FEWEST:
        return None
    sigma, chance = float(values.square().mean() / 2) ** 0.5, 4 * math.sqrt(6 / len(values))
    skewness = float(((values - values.mean()) / values.std()).pow(3).mean())
    rayleigh = abs(float(values.var()) / sigma**2 / _VARIANCE - 1) < 0.1 and abs(skewness - _SKEWNESS) < 0.1 + chance
    if not rayleigh or sigma < _FINEST * float(values.unique().diff().median()):
        return None
    # Counts and speckle are louder where they are bright. Detail adds to that too, but not along every axis.
    levels = []
    for details in (details_along(batch, axis) for axis in range(2, batch.ndim) if batch.shape[axis] >= PIECE):
        bright = details[:, details[0] > _BRIGHT * sigma * PIECE**0.5]
        if (count := bright.shape[1] // 2) >= _BLOCK // 2:
            flattest = bright[LOW].square().sum(0).topk(count, largest=False).indices
            levels.append(float(bright[TOP][:, flattest].abs().median()) / MEDIAN_SIZE)
    return sigma if levels and abs(math.log(min(levels) / sigma)) < math.log(1.3) else None
