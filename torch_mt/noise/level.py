"""The level of white noise, from the eigenvalues of the noisy data."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from . import marchenko_pastur

RESOLUTION = 1e-5  # noise below this share of the data's extent drowns in the graph's float32
_CLIFF = 10.0  # ratio of neighbouring eigenvalues that noise never shows, with twice as many samples as directions


class Plateau(NamedTuple):
    """The level part of a spectrum of eigenvalues: its variance and its width."""

    variance: float
    width: int


def plateau(eigenvalues: Tensor, trace: float, size: int, freedom: int) -> Plateau:
    """The variance that is left when all signal is taken out, and the number of directions that hold it."""
    samples = torch.tensor(float(freedom), dtype=torch.float64)
    variance = trace / size
    spiked = -1
    for _ in range(size + 10):
        if variance <= 0:
            return Plateau(0.0, size - spiked)
        top = (eigenvalues / variance)[: min(size, freedom) - 1]
        top = top[top > marchenko_pastur.edge(size, samples)]
        room = size - float((top - marchenko_pastur.signal(top, size / samples)).sum())
        before = variance
        variance = (trace - variance * float(top.sum())) / max(room, 1)
        if len(top) == spiked and abs(variance - before) < 1e-7 * before:
            break
        spiked = len(top)
    if size <= min(len(eigenvalues), freedom):
        return _narrowed(eigenvalues[:size], Plateau(variance, size - spiked), freedom)
    return Plateau(variance, size - spiked)


def _narrowed(eigenvalues: Tensor, found: Plateau, freedom: int) -> Plateau:
    """The plateau, less its top for as long as the smallest eigenvalues are too small to come from it.

    A signal whose spectrum decays smoothly passes the test at the upper edge, but not at the lower.
    """
    size = len(eigenvalues)
    for width in range(found.width, 0, -1):
        left = freedom - (size - width)  # each stronger direction takes one sample's worth of noise along
        bottom = eigenvalues[size - width :] * freedom / left
        variance = found.variance if width == found.width else float(bottom.mean())
        root = 1 - math.sqrt(width / left)
        lowest = root**2 - 3 * root * (width**-0.5 - left**-0.5) ** (1 / 3) / math.sqrt(left)
        if bottom[-1] >= lowest * variance:
            break
    return Plateau(variance, width)


def quiet_directions(variances: Tensor, freedom: int, sampled: bool = True) -> int:
    """How many of these falling variances lie far below all others, as where channels are referenced to their mean.

    They are `sampled` eigenvalues, or else along directions that were fixed beforehand.
    """
    size = len(variances)
    bottom = variances[size - size // 4 - 1 :]
    cliffs = (bottom[1:] * _CLIFF < bottom[:-1]).nonzero()[:, 0]
    least = RESOLUTION**2 * variances.sum()
    if not len(cliffs) or bottom[0] < least or (sampled and freedom < 2 * size):
        return 0
    # Below the cliff may lie noise itself, under a signal that fills the other directions evenly. Noise is flat.
    quiet = bottom[int(cliffs[0]) + 1 :]
    nothing = quiet[0] < least or quiet[0] * _CLIFF**2 < bottom[int(cliffs[0])]
    return len(quiet) if nothing or len(quiet) <= max(size // 16, 1) else 0


def resolution_of_clean(rows: ndarray) -> float:
    """The noise to learn clean rows [n, D] under: such that it moves a row about as far as its nearest neighbour."""
    x = torch.tensor(rows, dtype=torch.float64)
    x = (x - x.nanmean(0)).nan_to_num(0)
    extent = float(x.abs().max()) or float(np.nanmax(np.abs(rows))) or 1.0
    x = x / extent
    distances = torch.cdist(x[:64], x).fill_diagonal_(torch.inf).amin(1).nan_to_num(posinf=0)
    radius = float(x.square().sum(1).mean().sqrt()) or 1.0
    return extent * max(float(distances.median()) / math.sqrt(x.shape[1]), 10 * RESOLUTION * radius)
