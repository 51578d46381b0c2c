"""Dot products and matrix products on rows padded with zeros to whole vectors."""

import numpy as np
from numpy import ndarray

from .jit import inline, routine
from .simd import LANES, fma, load, padded, splat, store, total

TILE = 4  # rows that share one pass over a matrix; 4 × 3 sums and their operands fill 16 registers


def aligned(array: ndarray, *multiples: int, dtype: type | np.dtype | None = None) -> ndarray:
    """A copy whose last axes are padded to `multiples`, and whose vectors straddle no cache line."""
    lead = array.ndim - len(multiples)
    shape = (*array.shape[:lead], *map(padded, array.shape[lead:], multiples))
    kind = np.dtype(dtype or array.dtype)
    size = int(np.prod(shape)) * kind.itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    out = raw[start : start + size].view(kind).reshape(shape)
    out[tuple(map(slice, array.shape))] = array
    return out


@inline
def squared_distance(x: ndarray, q: ndarray) -> float:
    a = b = splat(x, 0)
    pairs = len(x) // (2 * LANES) * (2 * LANES)
    for j in range(0, pairs, 2 * LANES):
        u, v = load(x, j) - load(q, j), load(x, j + LANES) - load(q, j + LANES)
        a, b = fma(u, u, a), fma(v, v, b)
    if pairs < len(x):
        u = load(x, pairs) - load(q, pairs)
        a = fma(u, u, a)
    return total(a + b)


@inline
def along(u: ndarray, x: ndarray, q: ndarray) -> float:
    """u·(x − q)."""
    a = b = splat(x, 0)
    pairs = len(x) // (2 * LANES) * (2 * LANES)
    for j in range(0, pairs, 2 * LANES):
        a = fma(load(u, j), load(x, j) - load(q, j), a)
        b = fma(load(u, j + LANES), load(x, j + LANES) - load(q, j + LANES), b)
    if pairs < len(x):
        a = fma(load(u, pairs), load(x, pairs) - load(q, pairs), a)
    return total(a + b)


@inline
def add_scaled(y: ndarray, factor: float, x: ndarray) -> None:
    """y += factor·x."""
    f = splat(y, factor)
    for j in range(0, len(y), LANES):
        store(y, j, fma(f, load(x, j), load(y, j)))


@inline
def _fma3(x: object, w: tuple, sums: tuple) -> tuple:
    return fma(x, w[0], sums[0]), fma(x, w[1], sums[1]), fma(x, w[2], sums[2])


@inline
def _load3(matrix: ndarray, offset: int, stride: int) -> tuple:
    return load(matrix, offset), load(matrix, offset + stride), load(matrix, offset + 2 * stride)


@inline
def _totals3(out: ndarray, i: int, sums: tuple) -> None:
    for k in range(min(3, len(out) - i)):
        out[i + k] = total(sums[k])


@inline
def _store3(out: ndarray, offset: int, sums: tuple) -> None:
    store(out, offset, sums[0])
    store(out, offset + LANES, sums[1])
    store(out, offset + 2 * LANES, sums[2])


@routine
def times_transposed(x: ndarray, matrix: ndarray, out: ndarray, rows: int) -> None:
    """out = x·matrixᵀ for the first `rows` of x [TILE, n]; matrix is [m, n] with m a multiple of 3."""
    n = x.shape[1]
    zero = splat(x, 0)
    for i in range(0, len(matrix), 3):
        a = b = c = d = (zero, zero, zero)
        if rows == 1:
            for j in range(0, n, LANES):
                a = _fma3(load(x, j), _load3(matrix, i * n + j, n), a)
        else:
            for j in range(0, n, LANES):
                w = _load3(matrix, i * n + j, n)
                a, b = _fma3(load(x, j), w, a), _fma3(load(x, n + j), w, b)
                c, d = _fma3(load(x, 2 * n + j), w, c), _fma3(load(x, 3 * n + j), w, d)
        _totals3(out[0], i, a)
        _totals3(out[1], i, b)
        _totals3(out[2], i, c)
        _totals3(out[3], i, d)


def in_panels(matrix: ndarray) -> ndarray:
    """[m, n] as [n / 24, m, 24], the order in which `times` reads it."""
    wide = aligned(matrix, 3 * LANES)
    return aligned(wide.reshape(len(wide), wide.shape[1] // (3 * LANES), 3 * LANES).swapaxes(0, 1))


@routine
def times(x: ndarray, panels: ndarray, out: ndarray, rows: int) -> None:
    """out = x·matrix for the first `rows` of x [TILE, ≥ m], with the matrix given by `in_panels`."""
    m, n = panels.shape[1], out.shape[1]
    zero = splat(x, 0)
    for p in range(len(panels)):
        panel, j = panels[p], p * 3 * LANES
        a = b = c = d = (zero, zero, zero)
        if rows == 1:
            for i in range(m):
                a = _fma3(splat(x, x[0, i]), _load3(panel, i * 3 * LANES, LANES), a)
        else:
            for i in range(m):
                w = _load3(panel, i * 3 * LANES, LANES)
                a, b = _fma3(splat(x, x[0, i]), w, a), _fma3(splat(x, x[1, i]), w, b)
                c, d = _fma3(splat(x, x[2, i]), w, c), _fma3(splat(x, x[3, i]), w, d)
        _store3(out, j, a)
        _store3(out, n + j, b)
        _store3(out, 2 * n + j, c)
        _store3(out, 3 * n + j, d)
