"""The kernel that tells whether a row is like the training data, as `reference/familiarity.py` does.

In `m(x)` it also leaves the frame, in the place of that kernel, and looks only at rows that lose too much on the way.
"""

import triton
import triton.language as tl

from ..interface import UNFAMILIAR
from ..reference.familiarity import LAGS
from .frame import leave_tile, scaled
from .walk import SIZES, mahalanobis, walk

_LAGS = tl.constexpr(LAGS)
_UNFAMILIAR = tl.constexpr(UNFAMILIAR)
_RUN = tl.constexpr(256)  # coordinates at a time


@triton.jit
def _store_residual(x, z, residual, origin, origin_rest, unit, decoder, width, rank):
    """What the subspace leaves of the scaled row."""
    for first in range(0, width, _RUN):
        column = first + tl.arange(0, _RUN)
        real = column < width
        values = scaled(tl.load(x + column, real, other=0), origin, origin_rest, unit, column, width)
        vector = decoder + column
        for axis in range(0, rank):
            values -= tl.load(z + axis) * tl.load(vector, real, other=0)
            vector += width
        tl.store(residual + column, values, real)


@triton.jit
def _whiten_along(source, target, corner, side, length, stride, width):
    """Along one axis, by a lower triangular matrix whose last row goes on."""
    for first in range(0, width, _RUN):
        column = first + tl.arange(0, _RUN)
        line = tl.minimum(column // stride % length, side - 1)
        total = tl.zeros([_RUN], tl.float32)
        for lag in range(0, tl.minimum(side, length)):
            real = (column < width) & (lag <= line)
            weights = tl.load(corner + line * side + line - lag, real, other=0)
            total += weights * tl.load(source + column - lag * stride, real, other=0)
        tl.store(target + column, total, column < width)


@triton.jit
def _lag_sum(values, lag, width):
    total = tl.zeros([_RUN], tl.float32)
    for first in range(lag, width, _RUN):
        column = first + tl.arange(0, _RUN)
        real = column < width
        total += tl.load(values + column, real, other=0) * tl.load(values + column - lag, real, other=0)
    return tl.sum(total, 0)


# fmt: off
@triton.jit
def _level_and_structure(
    x, z, residual, spare, origin, origin_rest, unit, decoder, corners, lengths, usual, width, rank, axes, side, free
):
    # fmt: on
    """Of one row's whitened residual: its variance, and the sum of squares of its unusual correlations."""
    _store_residual(x, z, residual, origin, origin_rest, unit, decoder, width, rank)
    stride = tl.full([], 0, tl.int32) + width
    for axis in range(0, axes):
        length = tl.load(lengths + axis)
        stride //= length
        tl.debug_barrier()
        _whiten_along(residual, spare, corners + axis * side * side, side, length, stride, width)
        residual, spare = spare, residual
    tl.debug_barrier()
    energy = _lag_sum(residual, 0, width)
    structure = tl.zeros_like(energy)
    for lag in range(0, _LAGS):
        correlation = _lag_sum(residual, lag + 1, width) / energy - tl.load(usual + lag)
        structure += correlation * correlation
    return energy / free, structure


@triton.jit
def _copy(source, target, width):
    for first in range(0, width, _RUN):
        column = first + tl.arange(0, _RUN)
        tl.store(target + column, tl.load(source + column, column < width), column < width)


# fmt: off
@triton.jit(do_not_specialize=[*SIZES, "batch", "free", "axes", "side"])
def guard_kernel(
    x, z, inside, gains, residuals, out, ends, origin, origin_rest, unit, decoder, corners, lengths, usual,
    landmarks, bases, variances, normal_variance, ranks, edge_spans, edges, edge_embeddings, tunnel_spans, tunnels,
    entries, batch, width, free, axes, side, size, entry_count, rank, k, d, moves,
    training_sigma, removed_limit, structure_limit, misfit_limit, miss_limit,
    LEAVE: tl.constexpr, SUBSPACE: tl.constexpr, ROWS: tl.constexpr, OUT_COLUMNS: tl.constexpr, STEP: tl.constexpr,
    LANDMARKS: tl.constexpr, COLUMNS: tl.constexpr, TANGENTS: tl.constexpr,
):
    """With LEAVE an unfamiliar row is copied to `out` and marked in `ends`.

    Without, `ends` holds a boolean for each row: first whether it is suspect, and then whether it is unfamiliar.
    `residuals` is room to work in.
    """
    rows = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    if LEAVE:
        removed = tl.zeros([ROWS], tl.float32)
        for first in range(0, width, OUT_COLUMNS):
            removed += leave_tile(
                rows[:, None], first, x, inside, gains, out, origin, origin_rest, unit, decoder,
                batch, width, rank, training_sigma, SUBSPACE, True, False, OUT_COLUMNS, STEP,
            )
        suspect = removed > removed_limit
    else:
        suspect = tl.load(ends + rows, rows < batch, other=0) != 0
    tl.debug_barrier()

    row = tl.min(tl.where(suspect, rows, batch), 0)
    while row < batch:
        own_z = z + row * rank
        v = tl.full([], 1, tl.float32)
        unfamiliar = row < 0
        if free > 0:
            level, structure = _level_and_structure(
                x + row * width, own_z, residuals + row * width, residuals + (batch + row) * width,
                origin, origin_rest, unit, decoder, corners, lengths, usual, width, rank, axes, side, free,
            )
            v = tl.maximum(v, level)
            unfamiliar = structure > structure_limit
        at, _steps, _cost = walk(
            own_z, v, landmarks, bases, variances, normal_variance, ranks, edge_spans, edges, edge_embeddings,
            tunnel_spans, tunnels, entries, size, entry_count, rank, k, d, miss_limit, moves,
            LANDMARKS, COLUMNS, TANGENTS,
        )
        # fmt: on
        misfit = mahalanobis(own_z, at, v, landmarks, bases, variances, normal_variance, ranks, rank, k, COLUMNS)
        unfamiliar = (unfamiliar | (misfit > misfit_limit)) & (misfit < float("inf"))
        if not LEAVE:
            tl.store(ends + row, unfamiliar)
        elif unfamiliar:
            tl.store(ends + row, _UNFAMILIAR)
            _copy(x + row * width, out + row * width, width)
        row = tl.min(tl.where(suspect & (rows > row), rows, batch), 0)
