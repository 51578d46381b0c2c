"""The level of white noise in an image, from the weakest directions of its patches. It serves the smallest images."""

import math

import torch
from torch import Tensor

from .clipping import clipping


def _floor(patches: Tensor) -> float:
    """The level of the longest tail of eigenvalues that is not skewed by signal (after Chen, Zhu and Heng)."""
    while patches.shape[-1] > 1 and len(patches) < 16 * patches[0].numel():
        patches = patches[..., 1:, 1:]
    rows = patches.flatten(1).double()
    rows = rows - rows.mean(0)
    eigenvalues = torch.linalg.eigvalsh(rows.T @ rows / max(len(rows) - 1, 1)).clamp(min=0)
    tails = (eigenvalues[:n] for n in range(len(eigenvalues), 0, -1))
    return math.sqrt(next(tail.mean() for tail in tails if tail.mean() <= tail.quantile(0.5) or len(tail) == 1))


def _level(patches: Tensor) -> float:
    # JPEG and grey stored as colour have lost the noise between channels, and keep it in their sum.
    everywhere = _floor(patches)
    brightness = _floor(patches.sum(1, keepdim=True) / math.sqrt(patches.shape[1]))
    return brightness if brightness > 1.5 * everywhere else everywhere


def estimate_sigma(patches: Tensor) -> float:
    """σ from patches [n, C, size, size], leaving aside those within 2σ of clipping if enough others remain."""
    sigma = _level(patches)
    low, high = clipping(patches)
    means = patches.mean((2, 3))
    free = ((means > low + 2 * sigma) & (means < high - 2 * sigma)).all(1)
    return _level(patches[free]) if len(patches) / 20 < free.sum() < len(patches) else sigma
