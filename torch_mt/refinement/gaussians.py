"""A mixture for rows that lie on no thin manifold, as windows do, by stochastic expectation–maximisation.

Its cells differ more in their directions than in their places, so a row belongs to the Gaussian that explains it best,
and not to the nearest. Each row weighs only the few Gaussians that compete with its own.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..inference.training import drawn_among, evidence_among
from ..model import Graph, Mixture, Model
from . import wiring
from .cells import Cells
from .k_means import by_cell, k_means
from .local_models import continued_models

_RIVALS = (9, 12)  # Gaussians that a row weighs, its own among them: the root of their number, within these bounds
_PROBES = 16  # rows of each cell that weigh all Gaussians, to find its rivals
_DIRECTIONS = 24  # of a Gaussian, beyond which the rest count as equal
_ALL_DIRECTIONS = 1024  # of all Gaussians together. A few may have more each.
_LLOYD = 3  # rounds of k-means


class _MixtureWithCells(NamedTuple):
    """A mixture after an M step, with the rows of its cells."""

    mixture: Mixture  # with all the directions that were sought
    noise: Tensor  # [M]: the mean noise variance of each cell's rows
    order: ndarray  # the rows, cell by cell
    bounds: ndarray  # [M + 1]


def _maximise(
    z: ndarray, noise: ndarray, owners: ndarray, before: Mixture, steps: int, last: bool
) -> _MixtureWithCells:
    """The Gaussians of these cells. So many `steps` of subspace iteration go on from the directions they had."""
    order, bounds, kept = by_cell(owners, before.size)
    cells = Cells.of_runs(z, order, bounds, before.rank)
    level = torch.from_numpy(np.add.reduceat(noise[order], bounds[:-1], dtype=float)) / cells.mass
    mixture = continued_models(cells, level, before._replace(bases=before.bases[kept]), steps, last)
    return _MixtureWithCells(mixture, level.float(), order, bounds)


def _rivals(z: ndarray, fit: _MixtureWithCells) -> ndarray:
    """The rivals of each Gaussian: itself, and those that would take most of its rows if it were gone."""
    size = fit.mixture.size
    everyone = np.tile(np.arange(size), (size, 1))
    count = min(max(math.isqrt(size), _RIVALS[0]), _RIVALS[1])
    if size <= count:
        return everyone
    places = fit.bounds[:-1, None] + np.diff(fit.bounds)[:, None] * np.arange(_PROBES) // _PROBES
    probes, bounds = fit.order[places.ravel()], np.arange(size + 1) * _PROBES
    found = evidence_among(fit.mixture, fit.noise, z, probes, bounds, everyone)
    evidence = torch.from_numpy(found).view(size, _PROBES, size)
    evidence.diagonal(dim1=0, dim2=2).fill_(-torch.inf)
    votes = (evidence - evidence.amax(2, keepdim=True)).div_(2).clamp_(min=-30).exp_().mean(1)
    return votes.fill_diagonal_(torch.inf).topk(count).indices.numpy()


def fit_gaussians(z: ndarray, noise: ndarray, spectrum: Tensor, size: int, passes: int, seed: int) -> Model:
    """Fit about `size` Gaussians to the signal in z [n, a multiple of WIDE], whose rows have the `noise` variances [n].

    The first r columns are graph coordinates, along which the linear model has the `spectrum` [r].
    """
    generator = np.random.default_rng(seed)
    rank = len(spectrum)
    # The metric is halfway to whitening: the strongest directions would settle the first cells alone.
    owners = k_means(z, np.pad((spectrum.numpy() + 1) ** -0.5, (0, z.shape[1] - rank)), size, _LLOYD, generator)
    axes = torch.eye(min(rank, max(_DIRECTIONS, _ALL_DIRECTIONS // size)), rank, dtype=torch.float32)
    empty = torch.empty(size, 0)
    start, passes = Mixture(spectrum, empty, axes.expand(size, -1, -1), *[empty] * 4), passes * (size > 1)
    fit = _maximise(z, noise, owners, start, 2, not passes)
    for turn in range(passes):
        owners = drawn_among(fit.mixture, fit.noise, z, fit.order, fit.bounds, _rivals(z, fit), generator)
        last = turn == passes - 1
        fit = _maximise(z, noise, owners, fit.mixture, 1 + last, last)
    return _linked(fit.mixture)


def _linked(mixture: Mixture) -> Model:
    """The model of a mixture, with only the directions that count, and with edges to the nearest landmarks.

    It is always scanned, and never walked.
    """
    used = slice(max(int(mixture.ranks.max()), 1))
    bases, variances = (values[:, used].contiguous() for values in (mixture.bases, mixture.variances))
    model = Model.unframed(mixture._replace(bases=bases, variances=variances), Graph.unlinked(mixture.size, 1))
    near = wiring.nearest_of_all(mixture.landmarks)
    return wiring.with_neighbours(model, wiring.from_each(torch.arange(mixture.size), near))
