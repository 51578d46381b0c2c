"""The intrinsic dimension, from the samples in a model's cells."""

import math
from itertools import combinations_with_replacement

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..inference.training import ModelQueries
from ..model import Model
from ..noise.marchenko_pastur import edge

_MARGIN = 1.2  # over the edge of the noise, for what a polynomial misses of a bend
_RIDGE = 1e-10  # for coordinates that take only a few values, whose powers depend on each other
_MOST_CURVED = 6  # dimensions; beyond them a cell has too few samples to tell a bend from a direction
_NEIGHBOURHOOD = 64  # rows
THICK = _NEIGHBOURHOOD // 2  # a `neighbourhood_rank` at which no tangent plane is likely to describe the data
_PROBES = 32  # neighbourhoods
_SEARCHED = 1 << 24  # values


def neighbourhood_rank(z: ndarray) -> int:
    """The usual number of directions in which a row's nearest neighbours stand above unit noise. 0 if too few tell."""
    rows = torch.from_numpy(z[: max(_SEARCHED // z.shape[1], 4 * _NEIGHBOURHOOD)])
    if len(rows) < 4 * _NEIGHBOURHOOD:
        return 0
    distances = torch.cdist(rows[:: len(rows) // _PROBES], rows, compute_mode="donot_use_mm_for_euclid_dist")
    near = rows[distances.topk(_NEIGHBOURHOOD, largest=False).indices].double()
    near = near - near.mean(1, keepdim=True)
    variances = torch.linalg.eigvalsh(near @ near.mT) / (_NEIGHBOURHOOD - 1)
    return int((variances > edge(z.shape[1], _NEIGHBOURHOOD - 1)).sum(1).median())


def _monomials(coordinates: ndarray, degree: int) -> Tensor:
    """All products [terms, n] of up to so many of the coordinates [d, n]. Each is one factor times an earlier one."""
    terms: dict[tuple[int, ...], ndarray] = {(): np.ones(coordinates.shape[1])}
    for count in range(1, degree + 1):
        for factors in combinations_with_replacement(range(len(coordinates)), count):
            terms[factors] = terms[factors[:-1]] * coordinates[factors[-1]]
    return torch.from_numpy(np.stack(list(terms.values())))


def _cell_dimension(x: Tensor, generator: torch.Generator) -> int:
    """Add coordinates until what is left of x [n, r] is a polynomial in them, plus noise."""
    count, rank = x.shape
    x = x - x.mean(0)
    axes = x[:0].T
    covariance = x.T @ x / (count - 1)
    freedom = count - 1
    for d in range(rank):
        eigenvalues, vectors = torch.linalg.eigh(covariance)
        above = int((eigenvalues > _MARGIN * edge(rank, freedom)).sum())
        degree = next((p for p in (4, 3, 2) if math.comb(d + 1 + p, p) <= count // 4), 1)
        if above == 0 or d == _MOST_CURVED or degree == 1:
            return d + above
        axes = torch.cat([axes, vectors[:, -1:]], 1)
        coordinates = x @ axes
        # Noise in the coordinates leaks into the rest wherever the manifold slopes. A little more shows how much.
        nudged = coordinates + 1e-3 * torch.randn(coordinates.shape, generator=generator, dtype=x.dtype)
        both = (torch.cat([coordinates, nudged]) / coordinates.std(0)).T.contiguous().numpy()
        terms, moved = _monomials(both, degree).chunk(2, 1)
        gram = terms @ terms.T
        gram.diagonal().mul_(1 + _RIDGE)
        polynomial = torch.linalg.solve(gram, terms @ x)
        leak, left = (moved - terms).T @ polynomial / 1e-3, torch.addmm(x, terms.T, polynomial, alpha=-1)
        freedom = count - len(terms)
        covariance = left.T @ left / freedom - leak.T @ leak / count
    return rank


def intrinsic_dimension(model: Model, z: ndarray) -> int:
    """The upper quartile over well-filled cells, as a manifold may be thin in places."""
    owners = ModelQueries.unframed(model).assign(z).owners[:, 0]
    counts = np.bincount(owners, minlength=model.mixture.size)
    full = np.argsort(-counts, kind="stable")[: max(len(counts) // 2, 1)]
    found = []
    for i in full[:: max(len(full) // 16, 1)]:
        rows = torch.from_numpy(z[owners == i][:1024]).double()
        found.append(_cell_dimension(rows, torch.Generator().manual_seed(0)) if len(rows) > 2 else 1)
    return max(int(np.quantile(found, 0.75, method="nearest")), 1)
