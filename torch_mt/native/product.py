"""Products of small matrices that lie in flat arrays.

Unlike BLAS, they can be called from a kernel, and use the widest vectors on any maker's processor.
"""

import numpy as np
from numpy import ndarray

from .jit import inline, routine
from .linear import aligned, aligned_empty
from .simd import WIDE, fma, item, load_wide, padded, splat_wide, store, take_ticket
from .threads import share, shared, threads_for

ROWS = 8  # that share one pass over the right factor
_TASK = 64  # rows


@inline
def _put(out: ndarray, at: int, value: ndarray, adding: bool) -> None:
    store(out, at, value + load_wide(out, at) if adding else value)


@routine
def product(
    out: ndarray, a: ndarray, b: ndarray, steps: tuple, rows: int, depth: int, columns: int, lower: bool
) -> None:
    """out = AB, in whole multiples of ROWS rows and WIDE columns. With `lower`, AB is added to the lower triangle.

    `steps` are from one row of `out` to the next, from one row and from one column of A, and from one row of B.
    """
    in_out, across, down, in_b = steps
    for i in range(0, rows, ROWS):
        for j in range(0, min(columns, i + ROWS) if lower else columns, WIDE):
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
def _times(counter: ndarray, rows: ndarray, matrix: ndarray, out: ndarray) -> None:
    depth, width = matrix.shape
    while True:
        first = take_ticket(counter) * _TASK
        if first >= len(rows):
            return
        count = min(len(rows) - first, _TASK)
        product(out[first:], rows[first:], matrix, (width, depth, 1, width), count, depth, width, False)


def times(rows: ndarray, matrix: ndarray) -> ndarray:
    """rows [n, D] times matrix [D, m], with columns of zeros up to a multiple of WIDE."""
    whole = len(rows) // ROWS * ROWS
    wide = aligned(matrix, WIDE, dtype=rows.dtype)
    out = aligned_empty((len(rows), padded(matrix.shape[1], WIDE)), rows.dtype)
    share(_times, threads_for(whole * wide.size), np.ascontiguousarray(rows[:whole]), wide, out)
    out[whole:] = np.einsum("nd,dm->nm", rows[whole:], wide)
    return out
