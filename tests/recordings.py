"""Small recordings whose windows have few degrees of freedom, as batches [N, C, *axes]."""

import torch

from tests.support import randn

SIGMA = 0.1


def beats(length=6000, channels=2, seed=0):
    """Pulses of one shape at random times, with a gain in each channel."""
    times = torch.rand(length, generator=torch.Generator().manual_seed(seed)) < 0.012
    pulse = torch.exp(-(torch.linspace(-3, 3, 25) ** 2)) * torch.linspace(-1, 2, 25)
    series = torch.conv1d(times.float()[None, None], pulse[None, None], padding=12)
    return series * torch.linspace(2, -1.3, channels)[:, None]


def blobs(*extent, channels=1, seed=0):
    """Smooth shapes with soft edges, which span two directions among the channels."""
    fields = randn(2, *extent, seed=seed)
    for axis, length in enumerate(extent, 1):
        places = torch.arange(float(length))
        fields = (fields.movedim(axis, -1) @ torch.exp(-((places - places[:, None]) ** 2) / 24)).movedim(-1, axis)
    fields = torch.tanh(2 * fields / fields.std())
    return torch.einsum("ck,k...->c...", randn(channels, 2, seed=5) / 2, fields)[None]


def noisy(clean, sigma=SIGMA, seed=1):
    return clean + sigma * randn(*clean.shape, seed=seed).to(clean.real.dtype)


def gain(estimate, given, clean):
    """In decibels."""
    before, after = ((torch.as_tensor(x) - torch.as_tensor(clean)).abs().square().nanmean() for x in (given, estimate))
    return float(10 * (before / after).log10())
