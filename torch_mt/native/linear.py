"""Dot products and matrix products on rows padded with zeros to whole vectors."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from .bundle import address_of
from .jit import inline
from .simd import LANES, WIDE, fma, item, load, load_wide, padded, splat, splat_wide, store, total

TILE = 4  # rows that share one pass over a matrix; 4 × 2 sums keep two units of latency four busy
PANEL = 2 * WIDE


def aligned_empty(shape: tuple[int, ...], dtype: type | np.dtype) -> ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    raw = np.empty(size + 64, dtype)
    start = -address_of(raw) % 64 // raw.itemsize
    return raw[start : start + size].reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: type | np.dtype) -> ndarray:
    out = aligned_empty(shape, dtype)
    out.fill(0)
    return out


def aligned(array: ndarray, *multiples: int, dtype: type | np.dtype | None = None) -> ndarray:
    """A copy that starts on a cache line, and whose last axes are padded to `multiples`."""
    lead = array.ndim - len(multiples)
    out = aligned_zeros((*array.shape[:lead], *map(padded, array.shape[lead:], multiples)), dtype or array.dtype)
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
    """`along` for the row u of a matrix and the three after it, in one pass over x and q."""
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
def clear(y: ndarray) -> None:
    """Zero an array of any shape whose size is of whole vectors."""
    for j in range(0, y.size, LANES):
        store(y, j, splat(y, 0))


@inline
def dot(x: ndarray, y: ndarray) -> float:
    a = splat(y, 0)
    for j in range(0, len(x), LANES):
        a = fma(load(x, j), load(y, j), a)
    return total(a)


@inline
def add_scaled(y: ndarray, factor: float, x: ndarray) -> None:
    """y += factor·x."""
    f = splat(y, factor)
    for j in range(0, len(y), LANES):
        store(y, j, fma(f, load(x, j), load(y, j)))


def in_panels(matrix: ndarray, dtype: type) -> ndarray:
    """[m, n] as [n / PANEL, m, PANEL], the order in which `times_panels` reads it."""
    wide = aligned(matrix, PANEL, dtype=dtype)
    return aligned(wide.reshape(len(wide), wide.shape[1] // PANEL, PANEL).swapaxes(0, 1))


@inline
def times_panels(x: ndarray, across: int, down: int, panels: ndarray, rows: int, out: ndarray) -> None:
    """out [TILE, ≥ n] = x·matrix, where value i of row k of x lies at k·across + i·down. Only `rows` of them matter."""
    zero = splat_wide(x, 0)
    m = panels.shape[1]
    # Rows that do not matter repeat the last, as stale values may be slow subnormals.
    second = min(1, rows - 1) * across
    third = min(2, rows - 1) * across
    fourth = (rows - 1) * across
    width = out.shape[1]
    for p in range(len(panels)):
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = zero
        for i in range(m):
            w0 = load_wide(panels, (p * m + i) * PANEL)
            w1 = load_wide(panels, (p * m + i) * PANEL + WIDE)
            a0 = fma(item(x, i * down), w0, a0)
            a1 = fma(item(x, i * down), w1, a1)
            if rows > 1:
                b0 = fma(item(x, second + i * down), w0, b0)
                b1 = fma(item(x, second + i * down), w1, b1)
                c0 = fma(item(x, third + i * down), w0, c0)
                c1 = fma(item(x, third + i * down), w1, c1)
                d0 = fma(item(x, fourth + i * down), w0, d0)
                d1 = fma(item(x, fourth + i * down), w1, d1)
        store_panel(out, p * PANEL, a0, a1)
        store_panel(out, width + p * PANEL, b0, b1)
        store_panel(out, 2 * width + p * PANEL, c0, c1)
        store_panel(out, 3 * width + p * PANEL, d0, d1)


@inline
def store_panel(array: ndarray, offset: int, first: Any, second: Any) -> None:
    store(array, offset, first)
    store(array, offset + WIDE, second)
