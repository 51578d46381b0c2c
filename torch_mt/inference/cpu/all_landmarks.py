"""A vector of rows on the CPU, one to a lane: the posterior mean over all landmarks, for heavy noise.

The softmax is kept running, so memory does not depend on the number of landmarks.
"""

from typing import Any

from numpy import ndarray

from ...native.jit import inline, routine
from ...native.linear import TILE
from ...native.simd import WIDE, fma, item, load_wide, log2, maximum, splat_wide, store, total
from .packed import LOG_LINEAR, Core
from .weights import BITS, running


@inline
def coordinates(basis: ndarray, k: int, rank: int, offset: ndarray, c: ndarray) -> None:
    """c[j] = basis[j]·offset for j < k, four directions at a time where the basis has them."""
    width = basis.shape[1]
    tiled = 0 if len(basis) < TILE else k + -k % TILE
    for j in range(0, tiled, TILE):
        c0 = c1 = c2 = c3 = splat_wide(offset, 0)
        for n in range(rank):
            x = load_wide(offset, n * WIDE)
            c0 = fma(x, item(basis, j * width + n), c0)
            c1 = fma(x, item(basis, (j + 1) * width + n), c1)
            c2 = fma(x, item(basis, (j + 2) * width + n), c2)
            c3 = fma(x, item(basis, (j + 3) * width + n), c3)
        store(c, j * WIDE, c0)
        store(c, (j + 1) * WIDE, c1)
        store(c, (j + 2) * WIDE, c2)
        store(c, (j + 3) * WIDE, c3)
    for j in range(tiled, k):
        c0 = splat_wide(offset, 0)
        for n in range(rank):
            c0 = fma(load_wide(offset, n * WIDE), item(basis, j * width + n), c0)
        store(c, j * WIDE, c0)


@inline
def add_directions(basis: ndarray, k: int, rank: int, c: ndarray, out: ndarray) -> None:
    """out += Σ c[j]·basis[j] over j < k."""
    width = basis.shape[1]
    tiled = 0 if len(basis) < TILE else k + -k % TILE
    for j in range(k, tiled):
        store(c, j * WIDE, splat_wide(c, 0))
    for j in range(0, tiled, TILE):
        c0 = load_wide(c, j * WIDE)
        c1 = load_wide(c, (j + 1) * WIDE)
        c2 = load_wide(c, (j + 2) * WIDE)
        c3 = load_wide(c, (j + 3) * WIDE)
        for n in range(rank):
            y = fma(c0, item(basis, j * width + n), fma(c1, item(basis, (j + 1) * width + n), load_wide(out, n * WIDE)))
            y = fma(c2, item(basis, (j + 2) * width + n), fma(c3, item(basis, (j + 3) * width + n), y))
            store(out, n * WIDE, y)
    for j in range(tiled, k):
        c0 = load_wide(c, j * WIDE)
        for n in range(rank):
            store(out, n * WIDE, fma(c0, item(basis, j * width + n), load_wide(out, n * WIDE)))


@inline
def start_with_linear(model: Core, z: ndarray, v: Any, out: ndarray) -> Any:
    mixture = model.mixture
    evidence = splat_wide(z, model.numbers[LOG_LINEAR])
    for n in range(len(mixture.spectrum)):
        x = load_wide(z, n * WIDE)
        spread = splat_wide(z, mixture.spectrum[n]) + v
        evidence -= 0.5 * fma(x * BITS, x / spread, log2(spread))
        store(out, n * WIDE, x * mixture.spectrum[n] / spread)
    return evidence


@inline
def log_evidence(model: Core, i: int, z: ndarray, v: Any, offset: ndarray, c: ndarray) -> Any:
    """Of landmark i. Leaves z − q in `offset`, and its coordinates in the landmark's basis in c."""
    mixture = model.mixture
    rank = len(mixture.spectrum)
    q = mixture.landmarks[i]
    k = mixture.ranks[i]
    rest = splat_wide(z, 0)
    for n in range(rank):
        x = load_wide(z, n * WIDE) - item(q, n)
        store(offset, n * WIDE, x)
        rest = fma(x, x, rest)
    coordinates(mixture.bases[i], k, rank, offset, c)
    normal = v + mixture.normal_variance[i]
    inside = splat_wide(z, 0)
    volume = log2(normal) * (rank - k)
    for j in range(k):
        x = load_wide(c, j * WIDE)
        spread = v + mixture.variances[i, j]
        rest = rest - x * x
        inside = fma(x, x / spread, inside)
        volume = volume + log2(spread)
    return model.log_weights[i] - 0.5 * fma(inside + maximum(rest, 0.0) / normal, BITS, volume)


@routine
def posterior_means(model: Core, z: ndarray, variance: ndarray, offset: ndarray, c: ndarray, out: ndarray) -> None:
    """z and out hold [r, WIDE] values, variance WIDE, and the scratch `offset` and c [r + TILE, WIDE]."""
    mixture = model.mixture
    rank = len(mixture.spectrum)
    v = load_wide(variance, 0)
    most = start_with_linear(model, z, v, out)
    mass = splat_wide(z, 1)
    for i in range(len(mixture.landmarks)):
        most, weight, fade = running(most, log_evidence(model, i, z, v, offset, c))
        if total(weight) == 0:
            continue
        mass = fma(mass, fade, weight)
        q = mixture.landmarks[i]
        k = mixture.ranks[i]
        gain = weight * mixture.normal_variance[i] / (v + mixture.normal_variance[i])
        for n in range(rank):
            y = fma(weight, item(q, n), load_wide(out, n * WIDE) * fade)
            store(out, n * WIDE, fma(gain, load_wide(offset, n * WIDE), y))
        for j in range(k):
            extra = weight * mixture.variances[i, j] / (v + mixture.variances[i, j]) - gain
            store(c, j * WIDE, load_wide(c, j * WIDE) * extra)
        add_directions(mixture.bases[i], k, rank, c, out)
    for n in range(rank):
        store(out, n * WIDE, load_wide(out, n * WIDE) / mass)


@inline
def to_lanes(rows: ndarray, count: int, rank: int, lanes: ndarray) -> None:
    """The first `count` of WIDE rows, each into its lane."""
    for j in range(rank):
        for n in range(WIDE):
            lanes[j * WIDE + n] = rows[n, j] if n < count else 0


@inline
def from_lanes(lanes: ndarray, count: int, rank: int, rows: ndarray) -> None:
    for j in range(rank):
        for n in range(count):
            rows[n, j] = lanes[j * WIDE + n]
