"""The intrinsic dimension, from the samples in a model's cells."""

import math
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..inference.training import ModelQueries
from ..model import Model
from ..noise.marchenko_pastur import edge

_MARGIN = 1.2  # over the edge of the noise, for what a polynomial misses of a bend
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
    return int((variances > edge(z.shape[1], torch.tensor(_NEIGHBOURHOOD - 1.0))).sum(1).median())


def _monomials(coordinates: Tensor, degree: int) -> Tensor:
    factors = torch.cat([torch.ones_like(coordinates[:, :1]), coordinates], 1).T.contiguous()
    choices = torch.tensor(list(combinations_with_replacement(range(len(factors)), degree)))
    return reduce(torch.mul, (factors[chosen] for chosen in choices.T)).T


def _cell_dimension(x: Tensor, generator: torch.Generator) -> int:
    """Add coordinates until what is left of x [n, r] is a polynomial in them, plus noise."""
    count, rank = x.shape
    x = x - x.mean(0)
    axes = x[:0].T
    covariance = x.T @ x / (count - 1)
    freedom = count - 1
    for d in range(rank):
        eigenvalues, vectors = torch.linalg.eigh(covariance)
        above = int((eigenvalues > _MARGIN * edge(rank, torch.tensor(float(freedom)))).sum())
        degree = next((p for p in (4, 3, 2) if math.comb(d + 1 + p, p) <= count // 4), 1)
        if above == 0 or d == _MOST_CURVED or degree == 1:
            return d + above
        axes = torch.cat([axes, vectors[:, -1:]], 1)
        coordinates = x @ axes
        spread = coordinates.std(0)
        terms = _monomials(coordinates / spread, degree)
        polynomial = torch.linalg.lstsq(terms, x, driver="gelsd").solution
        # Noise in the coordinates leaks into the rest wherever the manifold slopes. A little more shows how much.
        nudge = torch.randn(coordinates.shape, generator=generator, dtype=x.dtype)
        leak = (_monomials((coordinates + 1e-3 * nudge) / spread, degree) - terms) @ polynomial / 1e-3
        left = x - terms @ polynomial
        freedom = count - terms.shape[1]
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
