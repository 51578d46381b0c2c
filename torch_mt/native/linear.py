"""Dot products and matrix products on rows padded with zeros to whole vectors."""

import numpy as np
from numpy import ndarray

from .jit import inline
from .simd import LANES, fma, load, padded, splat, store, total

TILE = 4  # rows that share one pass over a matrix; 4 × 3 sums and their operands fill 16 registers
PANEL = 3 * LANES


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
        u = load(x, j) - load(q, j)
        v = load(x, j + LANES) - load(q, j + LANES)
        a = fma(u, u, a)
        b = fma(v, v, b)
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
def along_four(u: ndarray, x: ndarray, q: ndarray) -> tuple:
    """u[j]·(x − q) for the first four rows of u, in one pass over x and q."""
    n = len(x)
    a = b = c = d = splat(x, 0)
    for j in range(0, n, LANES):
        offset = load(x, j) - load(q, j)
        a = fma(load(u, j), offset, a)
        b = fma(load(u, n + j), offset, b)
        c = fma(load(u, 2 * n + j), offset, c)
        d = fma(load(u, 3 * n + j), offset, d)
    return total(a), total(b), total(c), total(d)


@inline
def assign(y: ndarray, x: ndarray) -> None:
    for j in range(0, len(y), LANES):
        store(y, j, load(x, j))


@inline
def add_scaled(y: ndarray, factor: float, x: ndarray) -> None:
    """y += factor·x."""
    f = splat(y, factor)
    for j in range(0, len(y), LANES):
        store(y, j, fma(f, load(x, j), load(y, j)))


def in_panels(matrix: ndarray, dtype: type) -> ndarray:
    """[m, n] as [n / PANEL, m, PANEL], the order in which `times_panel` reads it."""
    wide = aligned(matrix, PANEL, dtype=dtype)
    return aligned(wide.reshape(len(wide), wide.shape[1] // PANEL, PANEL).swapaxes(0, 1))


@inline
def _fma3(x: float, w: tuple, sums: tuple) -> tuple:
    return fma(x, w[0], sums[0]), fma(x, w[1], sums[1]), fma(x, w[2], sums[2])


@inline
def load3(array: ndarray, offset: int) -> tuple:
    return load(array, offset), load(array, offset + LANES), load(array, offset + 2 * LANES)


@inline
def store3(array: ndarray, offset: int, values: tuple) -> None:
    store(array, offset, values[0])
    store(array, offset + LANES, values[1])
    store(array, offset + 2 * LANES, values[2])


@inline
def times_panel(x: ndarray, panel: ndarray, rows: int) -> tuple:
    """x·panel as TILE rows of three vectors, for x [TILE, ≥ m] of which only the first `rows` matter."""
    zero = splat(x, 0)
    a = b = c = d = (zero, zero, zero)
    if rows == 1:
        for i in range(len(panel)):
            a = _fma3(x[0, i], load3(panel, i * PANEL), a)
    else:
        for i in range(len(panel)):
            w = load3(panel, i * PANEL)
            a = _fma3(x[0, i], w, a)
            b = _fma3(x[1, i], w, b)
            c = _fma3(x[2, i], w, c)
            d = _fma3(x[3, i], w, d)
    return a, b, c, d
