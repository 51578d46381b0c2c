"""A vector of rows on the CPU, one to a lane: the posterior mean over all landmarks, for heavy noise.

The softmax is kept running, so memory does not depend on the number of landmarks.
"""

from typing import Any

from numpy import ndarray

from ...native.jit import inline, routine
from ...native.simd import WIDE, fma, item, load_wide, log2, maximum, splat_wide, store, total
from .neighbours import running
from .packed import BITS, LOG_LINEAR, PackedMixture

_AT_ONCE = 6  # directions. A sum waits for its last term, and so many side by side take no longer than one.


@inline
def _directions(basis: ndarray, k: int, first: int) -> tuple:
    """_AT_ONCE rows, of which the last of the k stands in for any beyond it."""
    last = max(k - 1, 0)
    second, third = basis[min(first + 1, last)], basis[min(first + 2, last)]
    return (
        basis[first],
        second,
        third,
        basis[min(first + 3, last)],
        basis[min(first + 4, last)],
        basis[min(first + 5, last)],
    )


@inline
def coordinates(basis: ndarray, k: int, rank: int, z: ndarray, q: ndarray, c: ndarray) -> Any:
    """Set c[j] = basis[j]·(z − q) for j < k, and return ‖z − q‖²."""
    squares = splat_wide(z, 0)
    for j in range(0, max(k, 1), _AT_ONCE):
        b0, b1, b2, b3, b4, b5 = _directions(basis, k, j)
        squares = c0 = c1 = c2 = c3 = c4 = c5 = splat_wide(z, 0)
        for n in range(rank):
            x = load_wide(z, n * WIDE) - item(q, n)
            squares = fma(x, x, squares)
            c0 = fma(x, item(b0, n), c0)
            c1 = fma(x, item(b1, n), c1)
            c2 = fma(x, item(b2, n), c2)
            c3 = fma(x, item(b3, n), c3)
            c4 = fma(x, item(b4, n), c4)
            c5 = fma(x, item(b5, n), c5)
        store(c, j * WIDE, c0)
        store(c, (j + 1) * WIDE, c1)
        store(c, (j + 2) * WIDE, c2)
        store(c, (j + 3) * WIDE, c3)
        store(c, (j + 4) * WIDE, c4)
        store(c, (j + 5) * WIDE, c5)
    return squares


@inline
def add_point(basis: ndarray, k: int, rank: int, c: ndarray, weight: Any, q: ndarray, fade: Any, out: ndarray) -> None:
    """Set out = fade·out + weight·q + Σ c[j]·basis[j] over j < k."""
    zero = splat_wide(c, 0)
    for j in range(k, max(k, 1) + _AT_ONCE - 1):
        store(c, j * WIDE, zero)
    for j in range(0, max(k, 1), _AT_ONCE):
        b0, b1, b2, b3, b4, b5 = _directions(basis, k, j)
        c0, c1, c2 = load_wide(c, j * WIDE), load_wide(c, (j + 1) * WIDE), load_wide(c, (j + 2) * WIDE)
        c3, c4, c5 = load_wide(c, (j + 3) * WIDE), load_wide(c, (j + 4) * WIDE), load_wide(c, (j + 5) * WIDE)
        for n in range(rank):
            y = fma(c0, item(b0, n), fma(weight, item(q, n), load_wide(out, n * WIDE) * fade))
            y = fma(c2, item(b2, n), fma(c1, item(b1, n), y))
            store(out, n * WIDE, fma(c5, item(b5, n), fma(c4, item(b4, n), fma(c3, item(b3, n), y))))
        weight, fade = zero, zero + 1


@inline
def start_with_linear(model: PackedMixture, z: ndarray, v: Any, out: ndarray) -> Any:
    mixture = model.mixture
    evidence = splat_wide(z, model.numbers[LOG_LINEAR])
    for n in range(len(mixture.spectrum)):
        x = load_wide(z, n * WIDE)
        spread = splat_wide(z, mixture.spectrum[n]) + v
        evidence -= 0.5 * fma(x * BITS, x / spread, log2(spread))
        store(out, n * WIDE, x * mixture.spectrum[n] / spread)
    return evidence


@inline
def log_evidence(model: PackedMixture, i: int, z: ndarray, v: Any, c: ndarray) -> Any:
    """The log evidence of landmark i. Leaves the coordinates of z − q in the landmark's basis in c."""
    mixture = model.mixture
    rank = len(mixture.spectrum)
    k = mixture.ranks[i]
    rest = coordinates(mixture.bases[i], k, rank, z, mixture.landmarks[i], c)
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
def posterior_means(model: PackedMixture, z: ndarray, variance: ndarray, c: ndarray, out: ndarray) -> None:
    """Write the posterior means over all landmarks to `out`.

    z and out are [r, WIDE], variance is [WIDE], and the scratch c is [r + 5, WIDE].
    """
    mixture = model.mixture
    rank = len(mixture.spectrum)
    v = load_wide(variance, 0)
    most = start_with_linear(model, z, v, out)
    mass = splat_wide(z, 1)
    gains = splat_wide(z, 0)  # on z itself, which is added once
    for i in range(len(mixture.landmarks)):
        most, weight, fade = running(most, log_evidence(model, i, z, v, c))
        if total(weight) == 0:
            continue
        mass = fma(mass, fade, weight)
        k = mixture.ranks[i]
        gain = weight * mixture.normal_variance[i] / (v + mixture.normal_variance[i])
        gains = fma(gains, fade, gain)
        for j in range(k):
            extra = weight * mixture.variances[i, j] / (v + mixture.variances[i, j]) - gain
            store(c, j * WIDE, load_wide(c, j * WIDE) * extra)
        add_point(mixture.bases[i], k, rank, c, weight - gain, mixture.landmarks[i], fade, out)
    for n in range(rank):
        store(out, n * WIDE, fma(gains, load_wide(z, n * WIDE), load_wide(out, n * WIDE)) / mass)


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
