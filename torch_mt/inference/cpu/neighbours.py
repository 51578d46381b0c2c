"""The posterior mean of one row on the CPU, under its nearest landmark, the neighbours and the linear model.

Evidence is a binary logarithm throughout the kernels.

Here z is a row in graph coordinates and v its noise variance. `reference/posterior.py` states the formulas plainly.
A landmark's directions go four at a time. Beyond its rank the last one repeats, and the normal variance stands for its
own, so that it adds nothing.
"""

from typing import Any

from numpy import ndarray

from ...native.jit import inline
from ...native.products import add_scaled, along, assign
from ...native.simd import (
    LANES,
    QUAD,
    exp2,
    fma,
    item,
    largest,
    load,
    load_quad,
    log2,
    maximum,
    splat,
    splat_quad,
    store,
    total,
    totals,
    where_less,
)
from ..interface import EXHAUSTIVE, MIXED
from .packed import BITS, CHECK, LOG_LINEAR, LOWEST, MISS_LIMIT, PackedMixture
from .scan import nearest_within
from .walk import walk

_NEGLIGIBLE = -20 * BITS  # a relative weight that float32 would lose in a sum


@inline
def weight_of(below: Any) -> Any:
    """The softmax weights for a vector of evidence less the highest. A negligible weight is exactly zero."""
    return where_less(below, _NEGLIGIBLE, 0.0, exp2(maximum(below, _NEGLIGIBLE)))


@inline
def running(most: Any, evidence: Any) -> tuple:
    """Add one component to an online softmax, for a row to a lane.

    Returns the highest evidence so far, the component's weight, and the factor for what was summed before.
    """
    highest = maximum(most, evidence)
    return highest, weight_of(evidence - highest), weight_of(most - highest)


@inline
def normalise(evidence: ndarray, count: int) -> tuple:
    """Softmax in place of the first `count`, with room for a vector after them.

    Returns the highest evidence, and the sum of all over that.
    """
    most = splat(evidence, LOWEST)
    store(evidence, count, most)
    for n in range(0, count, LANES):
        most = maximum(most, load(evidence, n))
    highest = largest(most)
    sums = splat(evidence, 0)
    for n in range(0, count, LANES):
        weights = weight_of(load(evidence, n) - highest)
        store(evidence, n, weights)
        sums += weights
    mass = total(sums)
    for n in range(0, count, LANES):
        store(evidence, n, load(evidence, n) / mass)
    return highest, mass


@inline
def _four_rows(model: PackedMixture, i: int, first: int) -> tuple:
    """Where the directions of landmark i from `first` on lie in the bases."""
    _, k, width = model.mixture.bases.shape
    last = (i * k + max(item(model.mixture.ranks, i) - 1, 0)) * width
    at = (i * k + first) * width
    return at, min(at + width, last), min(at + 2 * width, last), min(at + 3 * width, last)


@inline
def _fit(model: PackedMixture, i: int, z: ndarray, v: float, gained: ndarray, place: int) -> tuple:
    """The Mahalanobis distance² of z from landmark i, and the log-determinant that goes with it unless v = 1.

    Leaves in `gained`, from `place` on, what `add_mean` needs of the coordinates of z − q.
    """
    mixture = model.mixture
    bases = mixture.bases
    width = len(z)
    noise = splat_quad(z, v)
    normal_variance = item(mixture.normal_variance, i)
    log_normal = noise if v == 1 else log2(noise + normal_variance)
    volume = log_normal * (len(mixture.spectrum) / QUAD)
    explained = splat_quad(z, 0)
    squares = splat(z, 0)
    for first in range(0, max(item(mixture.ranks, i), 1), QUAD):
        u0, u1, u2, u3 = _four_rows(model, i, first)
        a = b = c = d = squares = splat(z, 0)
        for j in range(0, width, LANES):
            offset = load(z, j) - load(mixture.landmarks, i * width + j)
            squares = fma(offset, offset, squares)
            a, b = fma(load(bases, u0 + j), offset, a), fma(load(bases, u1 + j), offset, b)
            c, d = fma(load(bases, u2 + j), offset, c), fma(load(bases, u3 + j), offset, d)
        coordinates = totals(a, b, c, d)
        variances = load_quad(mixture.variances, i * mixture.variances.shape[1] + first)
        spread = noise + variances
        shrunk = coordinates * ((variances - normal_variance) / spread)
        store(gained, place + first, shrunk)
        explained = fma(coordinates, shrunk, explained)
        if v != 1:
            volume += log2(spread) - log_normal
    return max(total(squares) - total(explained), 0) / (normal_variance + v), total(volume)


@inline
def misfit(model: PackedMixture, i: int, z: ndarray, v: float, scratch: ndarray) -> float:
    return _fit(model, i, z, v, scratch, 0)[0]


@inline
def linear_height(model: PackedMixture, z: ndarray, v: float) -> float:
    """The evidence of the linear model at its centre. It takes only its precision from z."""
    if model.numbers[LOG_LINEAR] == LOWEST:
        return LOWEST
    noise = splat(z, v)
    volume = log2(noise) * ((len(model.mixture.spectrum) - len(model.spectrum)) / LANES)  # for the padding
    for j in range(0, len(model.spectrum), LANES):
        volume += log2(noise + load(model.spectrum, j))
    return model.numbers[LOG_LINEAR] - 0.5 * total(volume)


@inline
def linear_evidence(model: PackedMixture, z: ndarray, v: float, height: float) -> float:
    squares = splat(z, 0)
    for j in range(0, len(z) * (height != LOWEST), LANES):
        squares = fma(load(z, j) / (splat(z, v) + load(model.spectrum, j)), load(z, j), squares)
    return max(height - 0.5 * BITS * total(squares), LOWEST)


@inline
def first_scan(model: PackedMixture, search: int) -> tuple:
    """The points that this search scans first, and their number: all landmarks, or the entries."""
    if search == EXHAUSTIVE:
        return model.all_points, len(model.mixture.landmarks)
    return model.paths.entry_points, len(model.paths.graph.entries)


@inline
def candidate(model: PackedMixture, i: int, n: int) -> int:
    """Landmark i itself for n = 0, and then its neighbours."""
    graph = model.paths.graph
    return i if n == 0 else item(graph.edges, item(graph.edge_spans, 2 * i) + n - 1)


@inline
def evidence_of(model: PackedMixture, i: int, z: ndarray, v: float, gained: ndarray, place: int) -> tuple:
    """The evidence of landmark i, and the Mahalanobis distance² of z from it. `gained` is filled as by `_fit`."""
    distance, volume = _fit(model, i, z, v, gained, place)
    height = item(model.heights, i) if v == 1 else item(model.log_weights, i) - 0.5 * volume
    return max(height - 0.5 * BITS * distance, LOWEST / 2), distance  # a linear model of no weight stays below


@inline
def find_landmark(
    model: PackedMixture,
    z: ndarray,
    v: float,
    search: int,
    i: int,
    scratch: ndarray,
    evidence: ndarray,
    gained: ndarray,
) -> tuple:
    """The landmark for z, with the steps and the multiplications that it takes from landmark i on.

    Checking the end of the walk weighs it as `weigh` would. So the last result is the number of candidates, 0 or 1,
    that are weighed already.
    """
    mixture = model.mixture
    rank = len(mixture.spectrum)
    check = model.numbers[CHECK] != 0
    i, distance, steps, cost = walk(model.paths, z, i, search, check, rank, scratch)
    if not (check and search == MIXED):
        return i, steps, cost, 0
    cost += rank * (1 + item(mixture.ranks, i))
    evidence[0], fit = evidence_of(model, i, z, v, gained, 0)
    if fit <= model.numbers[MISS_LIMIT]:
        return i, steps, cost, 1
    return nearest_within(model.all_points, model.boxes, z, distance), steps, cost + rank * len(mixture.landmarks), 0


@inline
def weigh(model: PackedMixture, i: int, z: ndarray, v: float, first: int, evidence: ndarray, gained: ndarray) -> int:
    """Fill in the evidence and the row of `gained` of each candidate from the `first` on. Returns the number of all."""
    count = 1 + item(model.paths.graph.edge_spans, 2 * i + 1)
    for n in range(first, count):
        evidence[n] = evidence_of(model, candidate(model, i, n), z, v, gained, n * gained.shape[1])[0]
    return count


@inline
def add_mean(
    model: PackedMixture, i: int, z: ndarray, v: float, gained: ndarray, n: int, weight: float, out: ndarray
) -> None:
    """Add to `out` the posterior mean under landmark i, which is candidate n, times its weight."""
    mixture = model.mixture
    bases = mixture.bases
    width = len(z)
    normal_variance = item(mixture.normal_variance, i)
    share = weight / (normal_variance + v)
    pull = of_landmark = splat(z, share * v)
    of_row = splat(z, share * normal_variance)
    for first in range(0, max(item(mixture.ranks, i), 1), QUAD):
        u0, u1, u2, u3 = _four_rows(model, i, first)
        at = n * gained.shape[1] + first
        a, b = pull * item(gained, at), pull * item(gained, at + 1)
        c, d = pull * item(gained, at + 2), pull * item(gained, at + 3)
        for j in range(0, width, LANES):
            y = fma(of_landmark, load(mixture.landmarks, i * width + j), of_row * load(z, j))
            y = fma(a, load(bases, u0 + j), fma(b, load(bases, u1 + j), y))
            store(out, j, load(out, j) + fma(c, load(bases, u2 + j), fma(d, load(bases, u3 + j), y)))
        of_landmark = of_row = splat(z, 0)


@inline
def weigh_with_linear(
    model: PackedMixture, i: int, z: ndarray, v: float, height: float, first: int, weights: ndarray, gained: ndarray
) -> int:
    """The weights of the candidates, and after them that of the linear model. Returns the number of the former."""
    count = weigh(model, i, z, v, first, weights, gained)
    weights[count] = linear_evidence(model, z, v, height)
    normalise(weights, count + 1)
    return count


@inline
def posterior_mean(
    model: PackedMixture,
    i: int,
    z: ndarray,
    v: float,
    height: float,
    first: int,
    weights: ndarray,
    gained: ndarray,
    out: ndarray,
) -> None:
    """Write the posterior mean around landmark i into `out`, which holds zeros.

    `height` is that of the linear model, and the candidates before the `first` are weighed already.
    """
    count = weigh_with_linear(model, i, z, v, height, first, weights, gained)
    for j in range(0, len(z) * (item(weights, count) != 0), LANES):
        spectrum = splat(z, 0) + load(model.spectrum, j)
        store(out, j, spectrum / (spectrum + v) * load(z, j) * item(weights, count))
    for n in range(count):
        if item(weights, n) != 0:
            add_mean(model, candidate(model, i, n), z, v, gained, n, item(weights, n) + 0.0, out)


@inline
def project(landmark: ndarray, tangents: ndarray, z: ndarray, out: ndarray) -> None:
    """Project z onto a landmark's tangent plane: out = q + UUᵀ(z − q)."""
    assign(out, landmark)
    for a in range(len(tangents)):
        add_scaled(out, along(tangents[a], z, landmark), tangents[a])
