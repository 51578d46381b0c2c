"""Dot products and products of small matrices, for kernels. Rows are padded with zeros to whole vectors.

Unlike BLAS, they can be called from a kernel, and use the widest vectors on any maker's processor.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from .jit import inline, routine
from .simd import (
    LANES,
    WIDE,
    aligned,
    aligned_empty,
    fma,
    item,
    load,
    load_wide,
    padded,
    splat,
    splat_wide,
    store,
    take_ticket,
    total,
)
from .threads import share, shared, threads_for

TILE = 4  # rows that share one pass over a matrix; 4 × 2 sums keep two units of latency four busy
PANEL = 2 * WIDE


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
    """The dot product u·(x − q)."""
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
    """Add factor·x to y."""
    f = splat(y, factor)
    for j in range(0, len(y), LANES):
        store(y, j, fma(f, load(x, j), load(y, j)))


def in_panels(matrix: ndarray, dtype: type) -> ndarray:
    """Lay a matrix [m, n] out as [n / PANEL · m, PANEL], the order in which `times_panel` reads it."""
    wide = aligned(matrix, PANEL, dtype=dtype)
    return aligned(wide.reshape(len(wide), wide.shape[1] // PANEL, PANEL).swapaxes(0, 1).reshape(-1, PANEL))


@inline
def times_panel(
    x: ndarray, at: int, across: int, down: int, matrix: ndarray, first: int, step: int, count: int
) -> tuple:
    """TILE rows times PANEL columns of a matrix, as two vectors each.

    Value i of row n is x[at + n·across + i·down]. The matrix has `count` rows, `step` apart from `first` on.
    """
    a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat_wide(x, 0)
    for i in range(count):
        w0 = load_wide(matrix, first + i * step)
        w1 = load_wide(matrix, first + i * step + WIDE)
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
        a0, a1, b0, b1, c0, c1, d0, d1 = times_panel(x, 0, across, down, panels, first * PANEL, PANEL, count)
        store_panel(out, at, a0, a1)
        store_panel(out, at + width, b0, b1)
        store_panel(out, at + 2 * width, c0, c1)
        store_panel(out, at + 3 * width, d0, d1)
        at += PANEL


@inline
def store_panel(array: ndarray, offset: int, first: Any, second: Any) -> None:
    store(array, offset, first)
    store(array, offset + WIDE, second)


ROWS = 8  # that share one pass over the right factor
_TASK = 64  # rows


@inline
def _put(out: ndarray, at: int, value: ndarray, adding: bool) -> None:
    store(out, at, value + load_wide(out, at) if adding else value)


@routine
def product(
    out: ndarray, a: ndarray, b: ndarray, steps: tuple, rows: int, depth: int, columns: int, lower: bool
) -> None:
    """Set out = AB, in whole multiples of ROWS rows and WIDE columns. With `lower`, AB is added to the lower triangle.

    `steps` are from one row of `out` to the next, from one row and from one column of A, and from one row of B.
    The arrays are flat, as each other type would be compiled anew.
    """
    in_out, across, down, in_b = steps
    for i in range(0, rows, ROWS):
        end = min(columns, i + ROWS) if lower else columns
        paired = (end + WIDE - 1) // PANEL * PANEL
        for j in range(0, paired, PANEL):
            for row in range(i, i + ROWS, TILE):
                s0, s1, s2, s3, s4, s5, s6, s7 = times_panel(a, row * across, across, down, b, j, in_b, depth)
                at = row * in_out + j
                _put(out, at, s0, lower)
                _put(out, at + WIDE, s1, lower)
                _put(out, at + in_out, s2, lower)
                _put(out, at + in_out + WIDE, s3, lower)
                _put(out, at + 2 * in_out, s4, lower)
                _put(out, at + 2 * in_out + WIDE, s5, lower)
                _put(out, at + 3 * in_out, s6, lower)
                _put(out, at + 3 * in_out + WIDE, s7, lower)
        for j in range(paired, end, WIDE):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat_wide(out, 0)
            for k in range(depth):
                w, at = load_wide(b, k * in_b + j), i * across + k * down
                s0, s1 = fma(item(a, at), w, s0), fma(item(a, at + across), w, s1)
                s2, s3 = fma(item(a, at + 2 * across), w, s2), fma(item(a, at + 3 * across), w, s3)
                s4, s5 = fma(item(a, at + 4 * across), w, s4), fma(item(a, at + 5 * across), w, s5)
                s6, s7 = fma(item(a, at + 6 * across), w, s6), fma(item(a, at + 7 * across), w, s7)
            at = i * in_out + j
            _put(out, at, s0, lower)
            _put(out, at + in_out, s1, lower)
            _put(out, at + 2 * in_out, s2, lower)
            _put(out, at + 3 * in_out, s3, lower)
            _put(out, at + 4 * in_out, s4, lower)
            _put(out, at + 5 * in_out, s5, lower)
            _put(out, at + 6 * in_out, s6, lower)
            _put(out, at + 7 * in_out, s7, lower)


@shared
def _times(counter: ndarray, rows: ndarray, matrix: ndarray, out: ndarray, sizes: tuple) -> None:
    size, depth, width = sizes
    while True:
        first = take_ticket(counter) * _TASK
        if first >= size:
            return
        steps, count = (width, depth, 1, width), min(size - first, _TASK)
        product(out[first * width :], rows[first * depth :], matrix, steps, count, depth, width, False)


def times(rows: ndarray, matrix: ndarray, out: ndarray | None = None) -> ndarray:
    """Multiply rows [n, D] by a matrix [D, m]. The result is contiguous, and padded to a multiple of WIDE columns."""
    whole = len(rows) // ROWS * ROWS
    wide = aligned(matrix, WIDE, dtype=rows.dtype)
    out = aligned_empty((len(rows), padded(matrix.shape[1], WIDE)), rows.dtype) if out is None else out
    share(_times, threads_for(whole * wide.size), rows[:whole].ravel(), wide.ravel(), out.ravel(), (whole, *wide.shape))
    out[whole:] = np.einsum("nd,dm->nm", rows[whole:], wide)
    return out
