"""What noisy samples say about a finished graph: its error, its dimension, and how far a walk suffices."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..estimate import cpu
from ..estimate.near import add_mean, candidate, locate, normalise, weigh
from ..estimate.packed import WALK_LIMIT, WIDEST, Packed, pack
from ..graph import Graph, Rules
from ..native.jit import kernel
from ..native.linear import add_scaled, squared_distance
from ..native.simd import LANES
from ..traversal.cpu import MIXED
from . import spikes
from .refine import assign, for_learning

_MARGIN = 1.2  # over the edge of the noise, for what a polynomial misses of a bend
_MOST_CURVED = 6  # dimensions; beyond them a cell has too few samples to tell a bend from a direction


@kernel
def _under_landmarks(fields: tuple, z: ndarray) -> tuple:
    """Each row's log evidence, posterior mean and its divergence, with no linear model beside the landmarks."""
    model = Packed(*fields)
    width = model.landmarks.shape[1]
    row, own, means = (
        np.zeros(width, np.float32),
        np.zeros(width, np.float32),
        np.zeros((len(z), width), np.float32),
    )
    scratch = np.empty(model.edge_embeddings.shape[1] + 2 * LANES, np.float32)
    weights, evidence, divergence = (
        np.empty(int(model.numbers[WIDEST]) + 1),
        np.empty(len(z)),
        np.zeros(len(z)),
    )
    for n in range(len(z)):
        for j in range(z.shape[1]):
            row[j] = z[n, j]
        i = locate(model, row, 1.0, MIXED, scratch)[0]
        count = weigh(model, i, row, 1.0, weights)
        evidence[n] = normalise(weights[:count])
        for c in range(count):
            if weights[c] > 0:
                own[:] = 0
                # The divergence of a mixture's mean: that of its parts, plus their variance.
                part = add_mean(model, candidate(model, i, c), row, 1.0, 1.0, own)
                divergence[n] += weights[c] * (part + squared_distance(own, row))
                add_scaled(means[n], weights[c], own)
        divergence[n] -= squared_distance(means[n], row)
    return evidence, means, divergence


def held_out(graph: Graph, z: ndarray, share: float | None = None) -> tuple[float, ndarray]:
    """From rows that the graph has not seen: the share of the linear model, and each row's SURE.

    The share is the likeliest one, or, given the one in use, a single step of EM away from it.
    """
    evidence, means, divergence = _under_landmarks(tuple(for_learning(graph)), z)
    spread, means = graph.spectrum.double().numpy() + 1, means[:, : z.shape[1]]
    log_odds = (-0.5 * (z**2 / spread + np.log(spread)).sum(1) - evidence).clip(-50, 50)

    def chance(share: float) -> ndarray:
        return 1 / (1 + np.exp(-log_odds) * (1 - share) / share)

    if share is None:
        share = 0.5
        for _ in range(30):  # EM for one weight, with half a sample on either side as the prior
            share = float(chance(share).sum() + 0.5) / (len(z) + 1)
        p = chance(share)
    else:
        p = chance(max(share, 1e-12))
        share = float(p.mean())
    step = (1 - 1 / spread) * z - means
    divergence = (1 - p) * divergence + p * (1 - 1 / spread).sum() + p * (1 - p) * np.square(step).sum(1)
    risks = np.square(means + p[:, None] * step - z).sum(1) + 2 * divergence - z.shape[1]
    return share, risks


def linear_risk(variances: Tensor, z: ndarray) -> ndarray:
    """Each row's SURE under the Wiener filter for these signal variances."""
    gain = (variances / (variances + 1)).double().numpy()
    return np.square((1 - gain) * z).sum(1) + (2 * gain - 1).sum()


def estimated_mse(graph: Graph, rules: Rules, risk: float) -> float:
    """The error inside the subspace and outside it. Noise that is not white counts as whitened to σ."""
    others = len(graph.origin) - len(graph.spectrum)
    error = max(risk, 0) + others * rules.outside / (1 + rules.outside)
    return error * rules.sigma**2


def _monomials(coordinates: Tensor, degree: int) -> Tensor:
    factors = torch.cat([torch.ones_like(coordinates[:, :1]), coordinates], 1)
    return factors[:, torch.combinations(torch.arange(factors.shape[1]), degree, with_replacement=True)].prod(-1)


def _cell_dimension(x: Tensor, generator: torch.Generator) -> int:
    """Add coordinates until what is left of x [n, r] is a polynomial in them, plus noise."""
    count, rank = x.shape
    x = x - x.mean(0)
    axes, covariance, freedom = x[:0].T, x.T @ x / (count - 1), count - 1
    for d in range(rank):
        eigenvalues, vectors = torch.linalg.eigh(covariance)
        above = int((eigenvalues > _MARGIN * spikes.edge(rank, torch.tensor(float(freedom)))).sum())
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
        left, freedom = x - terms @ polynomial, count - terms.shape[1]
        covariance = left.T @ left / freedom - leak.T @ leak / count
    return rank


def dimension(graph: Graph, z: ndarray) -> int:
    """The intrinsic dimension: the upper quartile over well-filled cells, as a manifold may be thin in places."""
    owners = assign(for_learning(graph), z)[1][:, 0]
    counts, found = np.bincount(owners, minlength=len(graph.landmarks)), []
    full = np.argsort(-counts, kind="stable")[: max(len(counts) // 2, 1)]
    for i in full[:: max(len(full) // 16, 1)]:
        rows = torch.from_numpy(z[owners == i][:1024]).double()
        found.append(_cell_dimension(rows, torch.Generator().manual_seed(0)) if len(rows) > 2 else 1)
    return max(int(np.quantile(found, 0.75, method="nearest")), 1)


def walk_limit(graph: Graph, rules: Rules, z: ndarray, generator: np.random.Generator) -> float:
    """The largest noise variance at which weighing the walk's neighbours errs under 1 % more than weighing all."""
    model, limit, variance = pack(graph, rules), rules.walk_limit, rules.walk_limit

    def denoise(x: ndarray, variance: float, walk: bool) -> ndarray:
        model.numbers[WALK_LIMIT], out = np.inf if walk else 0, np.empty_like(x)
        cpu.run(model, x, np.array([variance]), cpu.POSTERIOR, MIXED, out)
        return out

    clean = denoise(z, 1.0, True)
    while (variance := 2 * variance) < 4 * float(graph.spectrum.sum()):
        x = (clean + math.sqrt(variance) * generator.standard_normal(z.shape)).astype(np.float32)
        near, wide = denoise(x, variance, True), denoise(x, variance, False)
        if np.square(near - wide).sum() > 0.01 * np.square(wide - clean).sum():
            break
        limit = variance
    return limit
