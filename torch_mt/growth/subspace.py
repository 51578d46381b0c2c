"""The noise level and the signal subspace, from the spectrum of the noisy data."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..graph import Frame, Graph, Rules
from . import spikes
from .moments import Moments

_RESOLUTION = 1e-5  # noise below this share of the data's extent drowns in the graph's float32
_FEW = 32  # coordinates, which a manifold can fill evenly
_FIRST_LOOK = 48  # eigenpairs to seek before paying for all


class Subspace(NamedTuple):
    frame: Frame
    sigma: float
    spectrum: Tensor  # [r]: the data's variance along each axis, less the noise
    captured: Tensor  # [r]: the variance of new clean samples along each axis, which is less
    outside: float  # and along each other direction
    # Axes lean towards the samples that they were learned from. Times this factor [r], the coordinates
    # of those samples are distributed like those of new ones.
    shrink: ndarray
    complaint: str | None

    @property
    def noiseless(self) -> bool:
        return _RESOLUTION**2 * float(self.spectrum.sum()) > 0.5


class _Plateau(NamedTuple):
    variance: float
    width: int


def _plateau(eigenvalues: Tensor, trace: float, size: int, freedom: int) -> _Plateau:
    """The variance that is left when all spikes are taken out, and the number of directions that hold it."""
    samples, variance, spiked = torch.tensor(float(freedom), dtype=torch.float64), trace / size, -1
    for _ in range(size + 10):
        if variance <= 0:
            return _Plateau(0.0, size - spiked)
        top = (eigenvalues / variance)[: min(size, freedom) - 1]
        top = top[top > spikes.edge(size, samples)]
        room = size - float((top - spikes.signal(top, size / samples)).sum())
        before, variance = variance, (trace - variance * float(top.sum())) / max(room, 1)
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


def _noise_level(
    moments: Moments, plateau: _Plateau, size: int, given: float | None, pilot: ndarray | None
) -> tuple[float, str | None]:
    """σ in the data's units, and what the user should know about it."""
    scale = moments.level
    extent, found = scale * math.sqrt(float(moments.variances().sum())), scale * math.sqrt(plateau.variance)
    plain = plateau.width >= max(3, size / 4) and moments.count > 8
    if pilot is not None and (size <= _FEW or not plain) and (given is None or given < found / 2):
        # A sphere's spectrum is as flat as noise, so near neighbours must confirm the level. They crowd
        # together even in pure noise, though, and replace it only if they show a quarter of it or less.
        local = scale * math.sqrt(_local_variance(moments.white(pilot), size))
        found, plain = min(found, local) if not plain or local < found / 4 else found, plain and local > found / 2
    if given is not None:
        if given < 1e-6 * _RESOLUTION * extent:
            raise ValueError(
                f"sigma = {given:g} is nothing beside data of extent {extent:.3g}: is it in the data's units?"
            )
        if plain and given < found / 2:
            return given, f"sigma = {given:g} looks too low: the noise in the data is about {found:.3g}"
        return given, None
    advice = "pass sigma (--sigma), the standard deviation of the noise in one coordinate"
    if found <= _RESOLUTION * extent:
        least = _RESOLUTION * (extent or scale)
        return (
            least,
            f"no noise was found in {moments.count} samples, so sigma is set to {least:.3g}: {advice}",
        )
    return (
        found,
        None if plain else f"sigma cannot be told from the signal, and {found:.3g} is a guess: {advice}",
    )


class _Spikes(NamedTuple):
    signal: Tensor
    captured: Tensor
    ratio: Tensor


def _spikes(eigenvalues: Tensor, size: int, freedom: int, doubt: float) -> _Spikes:
    """The leading eigenvalues that pass the edge of the noise, raised by `doubt` in its whiteness.

    Each is judged as the largest of what the stronger ones leave, which is one dimension and one sample less.
    """
    eigenvalues = eigenvalues[: min(size, freedom)]
    stronger = torch.arange(len(eigenvalues), dtype=torch.float64)
    dimensions, samples = size - stronger, freedom - stronger
    eigenvalues = eigenvalues * freedom / samples
    rank = int((eigenvalues > doubt * spikes.edge(dimensions, samples)).cumprod(0).sum())
    ratio = (dimensions / samples)[:rank]
    signal = spikes.signal(eigenvalues[:rank], ratio)
    return _Spikes(signal, spikes.captured(signal, ratio), ratio)


def find(
    moments: Moments, sigma: float | None, doubt: float, max_rank: int | None, pilot: ndarray | None = None
) -> Subspace:
    """The directions that stand above the noise. `pilot` rows help to tell σ where the spectrum cannot."""
    variances, freedom = moments.variances(), max(moments.count - 1, 1)
    trace, size = float(variances.sum()), max(int((variances > 0).sum()), 1)  # constant columns hold no noise
    for leading in (_FIRST_LOOK, None):
        eigenvalues, axes = moments.eigenpairs(leading)
        level, complaint = _noise_level(moments, _plateau(eigenvalues, trace, size, freedom), size, sigma, pilot)
        variance = (level / moments.level) ** 2
        found = _spikes(eigenvalues / variance, size, freedom, doubt)
        if len(eigenvalues) != leading or len(found.signal) <= leading * 3 // 4:
            break
    signal, captured, ratio = (values[:max_rank] for values in found)
    rank = len(signal)
    # What the axes miss of their spikes, and whatever else the trace holds beyond its own sampling error.
    unexplained = trace / variance - size - float(signal.sum()) - 3 * math.sqrt(2 * size / freedom)
    outside = (float((signal - captured).sum()) + max(unexplained, 0)) / max(size - rank, 1) * (rank < size)
    spectrum, shrink = (eigenvalues[:rank] / variance - 1).maximum(captured), signal / (signal + ratio)
    if rank == 0:  # the graph needs one axis, though nothing lies along it
        spectrum = captured = eigenvalues.new_tensor([outside])
        shrink, axes = eigenvalues.new_ones(1), torch.eye(1, len(variances), dtype=torch.float64)
    axes = axes[: len(spectrum)]
    axes = axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()  # solvers leave the sign to chance
    encoder, decoder = axes, torch.cat([moments.mean[None], axes])
    if len(moments.whitener):
        whitener = moments.whitener.double()
        encoder, decoder = axes @ whitener, torch.linalg.solve_triangular(whitener, decoder.T, upper=False).T
    origin, unit = moments.anchor + moments.scale * decoder[0], moments.scale / moments.level * level
    frame = Frame(origin, unit, moments.whitener, encoder.float().contiguous(), decoder[1:].float().contiguous())
    return Subspace(frame, level, spectrum.float(), captured.float(), outside, shrink.float().numpy(), complaint)


def moments_behind(graph: Graph, rules: Rules, count: int) -> Moments:
    """Moments from which `find` would draw this graph's subspace. A fitted model need not keep the whole."""
    (rank, size), eigenvalues = graph.decoder.shape, graph.spectrum.double() + 1
    # Each axis has taken 1/N of every other direction's noise, and up to twice that of `outside` is its own error.
    taken = rank / max(count - 1, 1)
    rest = max(1 - taken, 0.0) + max(rules.outside - 2 * taken, 0.0) if rank < size else 0.0
    axes = graph.encoder.double()
    if len(graph.whitener):
        axes = torch.linalg.solve_triangular(graph.whitener.double(), axes, upper=False, left=False)
    return Moments.summarised(graph.frame, count, axes, eigenvalues, rest)
