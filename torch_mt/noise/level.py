"""The level σ of white noise, from the spectrum of the noisy data."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from . import marchenko_pastur

RESOLUTION = 1e-5  # noise below this share of the data's extent drowns in the graph's float32
_CLIFF = 10.0  # ratio of neighbouring eigenvalues that noise never shows, with twice as many samples as directions
_FEW = 32  # coordinates, which a manifold can fill evenly


class Spectrum(NamedTuple):
    """Of the covariance of whitened samples, in units of `unit`²."""

    eigenvalues: Tensor  # the largest, or all
    trace: float
    size: int  # coordinates that vary: a constant one holds no noise
    samples: int
    unit: float

    @property
    def freedom(self) -> int:
        return max(self.samples - 1, 1)


class _Plateau(NamedTuple):
    variance: float
    width: int


def _plateau(eigenvalues: Tensor, trace: float, size: int, freedom: int) -> _Plateau:
    """The variance that is left when all signal is taken out, and the number of directions that hold it."""
    samples = torch.tensor(float(freedom), dtype=torch.float64)
    variance = trace / size
    spiked = -1
    for _ in range(size + 10):
        if variance <= 0:
            return _Plateau(0.0, size - spiked)
        top = (eigenvalues / variance)[: min(size, freedom) - 1]
        top = top[top > marchenko_pastur.edge(size, samples)]
        room = size - float((top - marchenko_pastur.signal(top, size / samples)).sum())
        before = variance
        variance = (trace - variance * float(top.sum())) / max(room, 1)
        if len(top) == spiked and abs(variance - before) < 1e-7 * before:
            break
        spiked = len(top)
    if size <= min(len(eigenvalues), freedom):
        return _narrowed(eigenvalues[:size], _Plateau(variance, size - spiked), freedom)
    return _Plateau(variance, size - spiked)


def _narrowed(eigenvalues: Tensor, plateau: _Plateau, freedom: int) -> _Plateau:
    """The plateau, less its top for as long as the smallest eigenvalues are too small to come from it.

    A signal whose spectrum decays smoothly passes the test at the upper edge, but not at the lower.
    """
    size = len(eigenvalues)
    for width in range(plateau.width, 0, -1):
        left = freedom - (size - width)  # each stronger direction takes one sample's worth of noise along
        bottom = eigenvalues[size - width :] * freedom / left
        variance = plateau.variance if width == plateau.width else float(bottom.mean())
        root = 1 - math.sqrt(width / left)
        lowest = root**2 - 3 * root * (width**-0.5 - left**-0.5) ** (1 / 3) / math.sqrt(left)
        if bottom[-1] >= lowest * variance:
            break
    return _Plateau(variance, width)


def _local_variance(white: Tensor, size: int) -> float:
    """The plateau among near neighbours, where a manifold is flat even if it fills every dimension."""
    count = max(32, 4 * size)
    if len(white) < 2 * count:
        return math.inf
    levels = []
    for probe in white[:: len(white) // 32]:
        around = white[(white - probe).square().sum(1).topk(count, largest=False).indices].double()
        eigenvalues = torch.linalg.svdvals(around - around.mean(0)).square() / (count - 1)
        levels.append(_plateau(eigenvalues, float(eigenvalues.sum()), size, count - 1).variance)
    return float(np.median(levels))


def without_quiet_directions(spectrum: Spectrum) -> Spectrum:
    """Less a few directions that lie far below all others, as where channels are referenced to their mean."""
    size = spectrum.size
    if size > len(spectrum.eigenvalues) or spectrum.freedom < 2 * size:
        return spectrum
    most = size // 4
    bottom = spectrum.eigenvalues[size - most - 1 : size]
    cliffs = (bottom[1:] * _CLIFF < bottom[:-1]).nonzero()[:, 0]
    if not len(cliffs) or bottom[0] < RESOLUTION**2 * spectrum.trace:
        return spectrum
    # Below the cliff may lie noise itself, under a signal that fills the other directions evenly. Noise is flat.
    quiet = bottom[int(cliffs[0]) + 1 :]
    nothing = quiet[0] < RESOLUTION**2 * spectrum.trace or quiet[0] * _CLIFF**2 < bottom[int(cliffs[0])]
    return spectrum._replace(size=size - len(quiet)) if nothing or len(quiet) <= max(size // 16, 1) else spectrum


def resolution_of_clean(rows: ndarray) -> float:
    """The noise to learn clean rows [n, D] under: such that it moves a row about as far as its nearest neighbour."""
    x = torch.tensor(rows, dtype=torch.float64)
    x = (x - x.nanmean(0)).nan_to_num(0)
    extent = float(x.abs().max()) or float(np.nanmax(np.abs(rows))) or 1.0
    x = x / extent
    distances = torch.cdist(x[:64], x).fill_diagonal_(torch.inf).amin(1).nan_to_num(posinf=0)
    radius = float(x.square().sum(1).mean().sqrt()) or 1.0
    return extent * max(float(distances.median()) / math.sqrt(x.shape[1]), 10 * RESOLUTION * radius)


def noise_level(
    spectrum: Spectrum, given: float | None, white_rows: Callable[[], Tensor] | None
) -> tuple[float, str | None]:
    """σ in the data's units, and what the user should know about it.

    `white_rows` gives some of the samples in the spectrum's units, for where the spectrum alone cannot tell.
    """
    size = spectrum.size
    plateau = _plateau(spectrum.eigenvalues, spectrum.trace, size, spectrum.freedom)
    extent = spectrum.unit * math.sqrt(spectrum.trace)
    found = spectrum.unit * math.sqrt(plateau.variance)
    plain = plateau.width >= max(3, size / 4) and spectrum.samples > 8
    if white_rows is not None and (size <= _FEW or not plain) and (given is None or given < found / 2):
        # A sphere's spectrum is as flat as noise, so near neighbours must confirm the level. They crowd
        # together even in pure noise, though, and replace it only if they show a quarter of it or less.
        local = spectrum.unit * math.sqrt(_local_variance(white_rows(), size))
        confirmed = plain and local > found / 2
        if not plain or local < found / 4:
            found = min(found, local)
        plain = confirmed
    if given is not None:
        if given < 1e-6 * RESOLUTION * extent:
            raise ValueError(
                f"sigma = {given:g} is nothing beside data of extent {extent:.3g}: is it in the data's units?"
            )
        if plain and given < found / 2:
            return given, f"sigma = {given:g} looks too low: the noise in the data is about {found:.3g}"
        return given, None
    advice = "pass sigma (--sigma), the standard deviation of the noise in one coordinate, or noise_sample"
    if found <= RESOLUTION * extent:
        least = RESOLUTION * (extent or spectrum.unit)
        return least, f"no noise was found in {spectrum.samples} samples, so sigma is set to {least:.3g}: {advice}"
    return found, None if plain else f"sigma cannot be told from the signal, and {found:.3g} is a guess: {advice}"
