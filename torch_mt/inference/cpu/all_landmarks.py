"""Eight rows on the CPU, one to a lane: the posterior mean over all landmarks, for heavy noise.

The softmax is kept running, so memory does not depend on the number of landmarks. Logarithms are binary.
"""

import math
from typing import Any

from numpy import ndarray

from ...native.jit import inline, routine
from ...native.linear import TILE
from ...native.simd import LANES, exp2, fma, load, log2, maximum, splat, store, total, where_less
from .neighbours import NEGLIGIBLE
from .packed import LOG_LINEAR, Packed

_BITS = 1 / math.log(2)
_FLOOR = NEGLIGIBLE * _BITS
_LOWEST = -1e30  # stands in for log 0, which would turn differences into NaN


@inline
def _weight(exponent: Any) -> Any:
    return where_less(exponent, _FLOOR, 0.0, exp2(maximum(exponent, _FLOOR)))


@inline
def _coordinates(basis: ndarray, k: int, rank: int, offset: ndarray, c: ndarray) -> None:
    """c[j] = basis[j]·offset for j < k, four directions at a time where the basis has them."""
    tiled = 0 if len(basis) < TILE else k + -k % TILE
    for j in range(0, tiled, TILE):
        c0 = c1 = c2 = c3 = splat(offset, 0)
        for n in range(rank):
            x = load(offset, n * LANES)
            c0 = fma(x, basis[j, n], c0)
            c1 = fma(x, basis[j + 1, n], c1)
            c2 = fma(x, basis[j + 2, n], c2)
            c3 = fma(x, basis[j + 3, n], c3)
        store(c, j * LANES, c0)
        store(c, (j + 1) * LANES, c1)
        store(c, (j + 2) * LANES, c2)
        store(c, (j + 3) * LANES, c3)
    for j in range(tiled, k):
        c0 = splat(offset, 0)
        for n in range(rank):
            c0 = fma(load(offset, n * LANES), basis[j, n], c0)
        store(c, j * LANES, c0)


@inline
def _add_directions(basis: ndarray, k: int, rank: int, c: ndarray, out: ndarray) -> None:
    """out += Σ c[j]·basis[j]. c is zero from k to the end of its tile."""
    tiled = 0 if len(basis) < TILE else k + -k % TILE
    for j in range(0, tiled, TILE):
        c0 = load(c, j * LANES)
        c1 = load(c, (j + 1) * LANES)
        c2 = load(c, (j + 2) * LANES)
        c3 = load(c, (j + 3) * LANES)
        for n in range(rank):
            y = fma(c0, basis[j, n], fma(c1, basis[j + 1, n], load(out, n * LANES)))
            store(out, n * LANES, fma(c2, basis[j + 2, n], fma(c3, basis[j + 3, n], y)))
    for j in range(tiled, k):
        c0 = load(c, j * LANES)
        for n in range(rank):
            store(out, n * LANES, fma(c0, basis[j, n], load(out, n * LANES)))


@inline
def _start_with_linear(model: Packed, z: ndarray, v: Any, out: ndarray) -> Any:
    mixture = model.mixture
    evidence = splat(z, max(model.numbers[LOG_LINEAR] * _BITS, _LOWEST))
    for n in range(len(mixture.spectrum)):
        x = load(z, n * LANES)
        spread = splat(z, mixture.spectrum[n]) + v
        evidence -= 0.5 * fma(x * _BITS, x / spread, log2(spread))
        store(out, n * LANES, x * mixture.spectrum[n] / spread)
    return evidence


@routine
def posterior_means(model: Packed, z: ndarray, variance: ndarray, scratch: ndarray, out: ndarray) -> None:
    """z and out are [r, 8], variance is [8], and scratch is [2, max(r, k) + 4, 8]."""
    mixture = model.mixture
    rank = len(mixture.spectrum)
    v = load(variance, 0)
    offset = scratch[0]
    c = scratch[1]
    most = _start_with_linear(model, z, v, out)
    mass = splat(z, 1)
    for i in range(len(mixture.landmarks)):
        q = mixture.landmarks[i]
        k = mixture.ranks[i]
        rest = splat(z, 0)
        for n in range(rank):
            x = load(z, n * LANES) - q[n]
            store(offset, n * LANES, x)
            rest = fma(x, x, rest)
        _coordinates(mixture.bases[i], k, rank, offset, c)
        normal = v + mixture.normal_variance[i]
        gain = mixture.normal_variance[i] / normal
        inside = splat(z, 0)
        volume = log2(normal) * (rank - k)
        for j in range(k):
            x = load(c, j * LANES)
            spread = v + mixture.variances[i, j]
            scaled = x / spread
            rest = rest - x * x
            inside = fma(x, scaled, inside)
            volume = volume + log2(spread)
            store(c, j * LANES, scaled * mixture.variances[i, j] - x * gain)
        distance = inside + maximum(rest, 0.0) / normal
        evidence = model.log_weights[i, 0] * _BITS - 0.5 * fma(distance, _BITS, volume)
        highest = maximum(most, evidence)
        weight = _weight(evidence - highest)
        if total(weight) == 0:
            continue
        fade = _weight(most - highest)
        most = highest
        mass = fma(mass, fade, weight)
        gain = gain * weight
        for n in range(rank):
            y = fma(weight, q[n], load(out, n * LANES) * fade)
            store(out, n * LANES, fma(gain, load(offset, n * LANES), y))
        for j in range(k + -k % TILE):
            store(c, j * LANES, load(c, j * LANES) * weight if j < k else splat(z, 0))
        _add_directions(mixture.bases[i], k, rank, c, out)
    for n in range(rank):
        store(out, n * LANES, load(out, n * LANES) / mass)
