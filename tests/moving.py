"""Small families of signals with known parameters, under noise of level 1."""

import math
from functools import cache

import torch

from tests.support import randn
from torch_mt import ManifoldDenoiser

LENGTH = 96
NAMES = ["delay", "frequency", "strength"]


def uniform(count, ranges, seed):
    least, largest = torch.tensor(ranges, dtype=torch.float32).T
    return least + (largest - least) * torch.rand(count, len(ranges), generator=torch.Generator().manual_seed(seed))


def at_strength(signals, strength):
    return signals * (strength.flatten() / signals.flatten(1).norm(dim=1)).view(-1, *[1] * (signals.ndim - 1))


def complex_bursts(count, seed=0):
    """Tone bursts of any delay and phase, and their `NAMES`."""
    drawn = uniform(count, [(20, 76), (0.12, 0.2), (25, 50), (0, 2 * math.pi)], seed)
    delay, frequency, strength, phase = drawn.T[..., None]
    t = torch.arange(LENGTH) - delay
    return at_strength(torch.polar((-t.square() / 40).exp(), 2 * math.pi * frequency * t + phase), strength), drawn[
        :, :3
    ]


def bursts(count, seed=0):
    """Noisy and clean tone bursts, and their `NAMES`. The floor is 4."""
    signals, parameters = complex_bursts(count, seed)
    clean = at_strength(signals.real, parameters[:, 2])
    return clean + randn(count, LENGTH, seed=seed + 500), clean, parameters


def spots(count, seed=0):
    """Noisy and clean pictures of a spot of any place, width and strength. The floor is 4."""
    down, across, width, strength = uniform(count, [(4, 12), (4, 16), (1, 1.5), (25, 50)], seed).T[..., None, None]
    squares = (torch.arange(16)[:, None] - down).square() + (torch.arange(20) - across).square()
    clean = at_strength((-squares / (2 * width**2)).exp(), strength)
    return clean + randn(*clean.shape, seed=seed + 500), clean


def ringing(count, seed=0):
    """Noisy and clean damped oscillations, which start with the sample, and their frequency and strength."""
    parameters = uniform(count, [(2, 6), (25, 50)], seed)
    t = torch.linspace(0, 1, 48)
    clean = at_strength((-3 * t).exp() * (2 * math.pi * parameters[:, :1] * t).cos(), parameters[:, 1])
    return clean + randn(count, 48, seed=seed + 500), clean, parameters


@cache
def burst_model(**settings):
    """A model of the bursts and their parameters. Do not change it."""
    noisy, _, parameters = bursts(3000)
    return ManifoldDenoiser(**settings).fit(noisy, targets=dict(zip(NAMES, parameters.T, strict=True)))
