"""Noise that was cut off at the ends of the range, and the bias that this gave it."""

import math

import torch
from torch import Tensor

Bounds = tuple[float, float]
_AT_ONCE = 1 << 20  # values
_PILED_UP = 1e-4  # share of the values at an extreme that noise would not put there by chance


def clipping(values: Tensor) -> Bounds:
    """The values at which noise was cut off below and above, or ∓∞."""
    parts = [part[~part.isnan()] if part.isnan().any() else part for part in values.flatten().split(_AT_ONCE)]
    if not (count := sum(map(len, parts))):
        return -math.inf, math.inf
    low, high = torch.stack([end for part in parts if len(part) for end in part.aminmax()]).aminmax()
    at_ends = (sum(int((part == end).count_nonzero()) for part in parts) for end in (low, high))
    piled = [found > max(_PILED_UP * count, 8) and low < high for found in at_ends]
    return float(low) if piled[0] else -math.inf, float(high) if piled[1] else math.inf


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
    for part in denoised.view(-1).split(_AT_ONCE):
        right = torch.searchsorted(seen, part).clamp(1, len(seen) - 1)
        share = ((part - seen[right - 1]) / (seen[right] - seen[right - 1])).nan_to_num(0).clamp(0, 1)
        part.copy_(true[right - 1].lerp(true[right], share))
    return denoised
