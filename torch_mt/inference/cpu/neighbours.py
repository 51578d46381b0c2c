"""One row on the CPU: walk, check the end, and weigh that landmark, its neighbours and the linear model.

Here z is a row in graph coordinates and v its noise variance. `reference/posterior.py` states the formulas plainly.
"""

import math

import numpy as np
from numpy import ndarray

from ...native.jit import inline
from ...native.linear import add_scaled, along, along_four, assign, clear, squared_distance
from ...native.simd import LANES, fma, item, load, splat, total
from ..interface import EXHAUSTIVE, MIXED
from .packed import CHECK, LOG_LINEAR, LOG_LINEAR_AT_ONE, MISS_LIMIT, Core
from .walk import nearest_lane, walk

NEGLIGIBLE = -20.0  # log of a relative weight that float32 would lose in a sum


@inline
def _mahalanobis(model: Core, i: int, z: ndarray, v: float) -> float:
    mixture = model.mixture
    q = mixture.landmarks[i]
    rest = float(squared_distance(z, q))
    variances = mixture.variances
    inside = 0.0
    tiled = mixture.ranks[i] // 4 * 4
    for j in range(0, tiled, 4):
        a, b, c, d = along_four(mixture.bases[i, j], z, q)
        at = i * variances.shape[1] + j
        rest -= a * a + b * b + c * c + d * d
        inside += a * a / (item(variances, at) + v) + b * b / (item(variances, at + 1) + v)
        inside += c * c / (item(variances, at + 2) + v) + d * d / (item(variances, at + 3) + v)
    for j in range(tiled, mixture.ranks[i]):
        c = along(mixture.bases[i, j], z, q)
        rest -= c * c
        inside += c * c / (mixture.variances[i, j] + v)
    return inside + max(rest, 0.0) / (mixture.normal_variance[i] + v)


@inline
def _log_product(variances: ndarray, v: float) -> float:
    """Σ log(λ + v), with one logarithm for every eight terms."""
    result = 0.0
    product = 1.0
    for j in range(len(variances)):
        product *= variances[j] + v
        if j % 8 == 7:
            result = result + math.log(product)
            product = 1.0
    return result + math.log(product)


@inline
def _log_evidence(model: Core, i: int, z: ndarray, v: float) -> float:
    mixture = model.mixture
    if v == 1:
        height = model.log_weights[i, 1]
    else:
        k = mixture.ranks[i]
        rest = (len(mixture.spectrum) - k) * math.log(mixture.normal_variance[i] + v)
        height = model.log_weights[i, 0] - 0.5 * (rest + _log_product(mixture.variances[i, :k], v))
    return height - 0.5 * _mahalanobis(model, i, z, v)


@inline
def linear_evidence(model: Core, z: ndarray, v: float) -> float:
    mixture = model.mixture
    if v == 1:
        evidence = model.numbers[LOG_LINEAR_AT_ONE]
    else:
        evidence = model.numbers[LOG_LINEAR] - 0.5 * _log_product(mixture.spectrum, v)
    squares = splat(z, 0)
    for j in range(0, len(z), LANES):
        squares = fma(load(z, j) / (splat(z, v) + load(model.spectrum, j)), load(z, j), squares)
    evidence -= 0.5 * total(squares)
    return evidence


@inline
def find_landmark(model: Core, z: ndarray, v: float, search: int, scratch: ndarray) -> tuple:
    """The landmark for z, with the steps and the multiplications that it took."""
    mixture = model.mixture
    rank = len(mixture.spectrum)
    check = model.numbers[CHECK] != 0
    steps = cost = 0
    if search != EXHAUSTIVE:
        i, _, steps, cost = walk(model.paths, z, search, check, rank, scratch)
        if not check or search != MIXED:
            return i, steps, cost
        cost += rank * (1 + mixture.ranks[i])
        if _mahalanobis(model, i, z, v) <= model.numbers[MISS_LIMIT]:
            return i, steps, cost
    return nearest_lane(model.all_points, z), steps, cost + rank * len(mixture.landmarks)


@inline
def candidate(model: Core, i: int, n: int) -> int:
    """Landmark i itself for n = 0, and then its neighbours."""
    return i if n == 0 else model.paths.graph.edges[model.paths.graph.edge_spans[i, 0] + n - 1]


@inline
def weigh(model: Core, i: int, z: ndarray, v: float, evidence: ndarray) -> int:
    """Fill in the log evidence of each candidate, and return their number."""
    count = 1 + model.paths.graph.edge_spans[i, 1]
    for n in range(count):
        evidence[n] = _log_evidence(model, candidate(model, i, n), z, v)
    return count


@inline
def normalise(evidence: ndarray) -> tuple:
    """Softmax in place, with negligible weights exactly zero. Returns the largest before, and the sum over it."""
    most = -np.inf
    mass = 0.0
    for value in evidence:
        most = max(most, value)
    for n in range(len(evidence)):
        below = evidence[n] - most
        evidence[n] = 0.0 if below < NEGLIGIBLE else 1.0 if below == 0 else math.exp(below)
        mass += evidence[n]
    for n in range(len(evidence)):
        evidence[n] /= mass
    return most, mass


@inline
def add_mean(model: Core, i: int, z: ndarray, v: float, weight: float, out: ndarray) -> float:
    """out += weight·(the posterior mean under landmark i). Returns the divergence of that mean."""
    mixture = model.mixture
    q = mixture.landmarks[i]
    gain = mixture.normal_variance[i] / (mixture.normal_variance[i] + v)
    add_scaled(out, weight * (1 - gain), q)
    add_scaled(out, weight * gain, z)
    divergence = gain * len(mixture.spectrum)
    for j in range(mixture.ranks[i]):
        extra = mixture.variances[i, j] / (mixture.variances[i, j] + v) - gain
        add_scaled(out, weight * extra * along(mixture.bases[i, j], z, q), mixture.bases[i, j])
        divergence += extra
    return divergence


@inline
def posterior_mean(model: Core, i: int, z: ndarray, v: float, weights: ndarray, out: ndarray) -> None:
    mixture = model.mixture
    count = weigh(model, i, z, v, weights)
    weights[count] = linear_evidence(model, z, v)
    normalise(weights[: count + 1])
    clear(out)
    if weights[count] != 0:
        for j in range(len(mixture.spectrum)):
            out[j] = weights[count] * mixture.spectrum[j] / (mixture.spectrum[j] + v) * z[j]
    for n in range(count):
        if weights[n] != 0:
            add_mean(model, candidate(model, i, n), z, v, weights[n], out)


@inline
def project(landmark: ndarray, tangents: ndarray, z: ndarray, out: ndarray) -> None:
    """out = q + UUᵀ(z − q)."""
    assign(out, landmark)
    for a in range(len(tangents)):
        add_scaled(out, along(tangents[a], z, landmark), tangents[a])
