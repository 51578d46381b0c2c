"""The noise of an image: its level, and the bias that clipping gave it."""

import math

import torch
from torch import Tensor

Bounds = tuple[float, float]
_PILED_UP = 1e-4  # share of the values at an extreme that noise would not put there by chance


def clipping(values: Tensor) -> Bounds:
    """The values at which noise was cut off below and above, or ∓∞."""
    low, high = values.aminmax()
    piled = [bool((values == end).sum() > max(_PILED_UP * values.numel(), 8)) and low < high for end in (low, high)]
    return float(low) if piled[0] else -math.inf, float(high) if piled[1] else math.inf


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


def unclip_(denoised: Tensor, sigma: float, bounds: Bounds) -> Tensor:
    """Undo in place the pull towards the middle that the mean of clipped noise has."""
    low, high = bounds
    if sigma == 0 or (math.isinf(low) and math.isinf(high)):
        return denoised
    first = low if math.isfinite(low) else min(float(denoised.min()), high) - 5 * sigma
    last = high if math.isfinite(high) else max(float(denoised.max()), low) + 5 * sigma
    near = torch.linspace(0, min(5 * sigma, (last - first) / 2.01), 128, dtype=torch.float64)
    true = torch.cat([first + near, last - near.flip(0)])

    def lift(gap: Tensor) -> Tensor:  # E max(noise − gap, 0)
        t = (gap / sigma).clamp(max=30)
        return sigma * (torch.exp(-t * t / 2) / math.sqrt(2 * math.pi) - t * torch.special.ndtr(-t))

    seen = (true + lift(true - low) - lift(high - true)).to(denoised)
    true = true.to(denoised)
    for part in denoised.view(-1).split(1 << 20):
        right = torch.searchsorted(seen, part).clamp(1, len(seen) - 1)
        share = ((part - seen[right - 1]) / (seen[right] - seen[right - 1])).nan_to_num(0).clamp(0, 1)
        part.copy_(true[right - 1].lerp(true[right], share))
    return denoised
