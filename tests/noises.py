"""Noise as instruments make it, for clean rows [N, D]. All but `counts` have a root mean square of SIGMA."""

import torch

from tests.support import SIGMA, randn, ribbon


def uniform(*shape, seed):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed))


def spread(*shape, seed=7):
    scales = 10 ** uniform(*shape, seed=seed)
    return scales / scales.square().mean().sqrt()


def white(clean, seed=0):
    return clean + SIGMA * randn(*clean.shape, seed=50 + seed)


def uneven(clean, seed=0):
    return clean + spread(*clean.shape[1:]) * white(0 * clean, seed)


def along(noise, axis, correlation):
    noise = noise.movedim(axis, 0).clone()
    for j in range(1, len(noise)):
        noise[j] = correlation * noise[j - 1] + (1 - correlation**2) ** 0.5 * noise[j]
    return noise.movedim(0, axis)


def coloured(clean, seed=0):
    return clean + along(white(0 * clean, seed), -1, 0.8)


def rows(clean, seed=0):
    return clean + spread(len(clean), 1, seed=seed) * white(0 * clean, seed)


def spikes(clean, seed=0, size=30, share=0.01):
    return clean + torch.where(uniform(*clean.shape, seed=60 + seed) < share, size, 1) * white(0 * clean, seed)


def gaps(clean, seed=0):
    return white(clean, seed).masked_fill(uniform(*clean.shape, seed=70 + seed) < 0.1, torch.nan)


def rates(clean):
    return 0.5 + 400 * clean.square()


def counts(rates, seed=0):
    return torch.poisson(rates, torch.Generator().manual_seed(seed))


WIDE = 96
TRAIN, TEST = ribbon(5000, size=WIDE)[1], ribbon(1000, seed=1, size=WIDE)[1]


def truth(name):
    return rates(TEST) if name == "counts" else TEST


def training(name):
    return globals()[name](rates(TRAIN) if name == "counts" else TRAIN)


def unseen(name):
    return globals()[name](truth(name), seed=1)
