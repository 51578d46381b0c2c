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
    shape = (*array.shape[:lead], *map(padded, array.shape[lead:], multiples))
    out = (aligned_empty if shape == array.shape else aligned_zeros)(shape, dtype or array.dtype)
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
    """[m, n] as [n / PANEL · m, PANEL], the order in which `times_panel` reads it."""
    wide = aligned(matrix, PANEL, dtype=dtype)
    return aligned(wide.reshape(len(wide), wide.shape[1] // PANEL, PANEL).swapaxes(0, 1).reshape(-1, PANEL))


@inline
def times_panel(x: ndarray, at: int, across: int, down: int, panels: ndarray, first: int, count: int) -> tuple:
    """TILE rows times `count` rows of panels, as two vectors each. Value i of row n is x[at + n·across + i·down]."""
    a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat_wide(x, 0)
    for i in range(count):
        w0 = load_wide(panels, (first + i) * PANEL)
        w1 = load_wide(panels, (first + i) * PANEL + WIDE)
        here = at + i * down
        a, b, c, d = item(x, here), item(x, here + across), item(x, here + 2 * across), item(x, here + 3 * across)
        a0, b0, c0, d0 = fma(a, w0, a0), fma(b, w0, b0), fma(c, w0, c0), fma(d, w0, d0)
        a1, b1, c1, d1 = fma(a, w1, a1), fma(b, w1, b1), fma(c, w1, c1), fma(d, w1, d1)
    return a0, a1, b0, b1, c0, c1, d0, d1


@inline
def times_panels(x: ndarray, across: int, down: int, panels: ndarray, count: int, out: ndarray) -> None:
    """The first TILE rows of `out` are those of x, laid out as in `times_panel`, times a matrix of `count` rows."""
    width = out.shape[1]
    at = 0
    for first in range(0, len(panels), count):
        a0, a1, b0, b1, c0, c1, d0, d1 = times_panel(x, 0, across, down, panels, first, count)
        store_panel(out, at, a0, a1)
        store_panel(out, at + width, b0, b1)
        store_panel(out, at + 2 * width, c0, c1)
        store_panel(out, at + 3 * width, d0, d1)
        at += PANEL


@inline
def store_panel(array: ndarray, offset: int, first: Any, second: Any) -> None:
    store(array, offset, first)
    store(array, offset + WIDE, second)
