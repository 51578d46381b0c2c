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
    spectrum: Tensor  # [r]: variance of the signal along each axis
    outside: float  # and along each other direction
    # Axes lean towards the samples that they were learned from. Times this factor [r], the coordinates
    # of those samples are distributed like those of new ones.
    shrink: ndarray
    complaint: str | None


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
    return _Plateau(variance, size - spiked)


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
        # A sphere's spectrum is as flat as noise. Neighbours in noise alone crowd together, but not 4-fold.
        local = scale * math.sqrt(_local_variance(moments.white(pilot), size))
        if not plain or local < found / 4:
            found, plain = min(found, local), False
    if given is not None:
        if given < 1e-6 * _RESOLUTION * extent:
            raise ValueError(f"sigma = {given:g} is nothing beside data of extent {extent:.3g}: is it in the data's units?")
        if plain and given < found / 2:
            return given, f"sigma = {given:g} looks too low: the noise in the data is about {found:.3g}"
        return given, None
    advice = "pass sigma (--sigma), the standard deviation of the noise in one coordinate"
    if found <= _RESOLUTION * extent:
        least = _RESOLUTION * (extent or scale)
        return least, f"no noise was found in {moments.count} samples, so sigma is set to {least:.3g}: {advice}"
    return found, None if plain else f"sigma cannot be told from the signal, and {found:.3g} is a guess: {advice}"


def find(moments: Moments, sigma: float | None, doubt: float, max_rank: int | None, pilot: ndarray | None = None) -> Subspace:
    """Keep the directions whose variance passes the edge of the noise, raised by `doubt` in its whiteness."""
    variances, freedom = moments.variances(), max(moments.count - 1, 1)
    trace, size = float(variances.sum()), max(int((variances > 0).sum()), 1)  # constant columns hold no noise
    samples = torch.tensor(float(freedom), dtype=torch.float64)
    for leading in (_FIRST_LOOK, None):
        eigenvalues, axes = moments.eigenpairs(leading)
        level, complaint = _noise_level(moments, _plateau(eigenvalues, trace, size, freedom), size, sigma, pilot)
        variance = (level / moments.level) ** 2
        rank = int((eigenvalues > variance * doubt * spikes.edge(size, samples)).sum())
        if len(eigenvalues) != leading or rank <= leading * 3 // 4:
            break
    rank, ratio = min(rank, max_rank or rank), size / samples
    signal = spikes.signal(eigenvalues[:rank] / variance, ratio)
    spectrum = spikes.captured(signal, ratio)
    # What the axes miss of their spikes, and whatever else the trace holds beyond its own sampling error.
    unexplained = trace / variance - size - float(signal.sum()) - 3 * math.sqrt(2 * size / freedom)
    outside = (float((signal - spectrum).sum()) + max(unexplained, 0)) / max(size - rank, 1) * (rank < size)
    if rank == 0:  # the graph needs one axis, though nothing lies along it
        signal, spectrum, axes = ratio.sqrt()[None], torch.tensor([outside]), torch.eye(1, len(variances)).double()
    axes = axes[: len(spectrum)]
    axes = axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()  # solvers leave the sign to chance
    encoder, decoder = axes, torch.cat([moments.mean[None], axes])
    if len(moments.whitener):
        whitener = moments.whitener.double()
        encoder, decoder = axes @ whitener, torch.linalg.solve_triangular(whitener, decoder.T, upper=False).T
    origin, unit = moments.anchor + moments.scale * decoder[0], moments.scale / moments.level * level
    frame = Frame(origin, unit, moments.whitener, encoder.float().contiguous(), decoder[1:].float().contiguous())
    shrink = signal / (signal + ratio) if rank else torch.ones(1)
    return Subspace(frame, level, spectrum.float(), outside, shrink.float().numpy(), complaint)


def moments_behind(graph: Graph, rules: Rules, count: int) -> Moments:
    """Moments from which `find` would draw this graph's subspace. A fitted model need not keep the whole."""
    (rank, size), spectrum = graph.decoder.shape, graph.spectrum.double()
    eigenvalues = spikes.eigenvalue_for(spectrum, spectrum.new_tensor(size / max(count - 1, 1)))
    trace = size + spectrum.sum() + (size - rank) * rules.outside
    rest = max(float(trace - eigenvalues.sum()) / (size - rank), 0.0) if rank < size else 0.0
    axes = graph.decoder.double() @ graph.whitener.double().T if len(graph.whitener) else graph.decoder.double()
    return Moments.summarised(graph.frame, count, axes, eigenvalues, rest)
