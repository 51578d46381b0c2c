"""The kernel that tells whether a row is like the training data, as `reference/familiarity.py` does."""

import triton
import triton.language as tl

from ..interface import UNFAMILIAR
from ..reference.familiarity import LAGS
from .frame import centred
from .gaussians import store_vector
from .rows import summed
from .walk import mahalanobis, walk

_LAGS = tl.constexpr(LAGS)
_UNFAMILIAR = tl.constexpr(UNFAMILIAR)
_RUN = tl.constexpr(256)  # coordinates at a time
_TERMS = tl.constexpr(16)  # of each sum at a time
# The places in `tables.Residual.limits`. The usual correlations follow them, from USUAL on.
REMOVED, STRUCTURE, MISFIT, FREE, USUAL = (tl.constexpr(n) for n in range(5))


@triton.jit
def _store_residual(x, z, residual, origin, unit, decoder, size, width):
    """What the subspace leaves of the row, in units of the noise."""
    for first in range(0, size, _RUN):
        column = (first + tl.arange(0, _RUN))[None, :]
        real = column < size
        kept = tl.zeros([_TERMS, _RUN], tl.float32)
        for start in range(0, width, _TERMS):
            axis = (start + tl.arange(0, _TERMS))[:, None]
            kept += tl.load(z + axis) * tl.load(decoder + axis.to(tl.int64) * size + column, real, other=0)
        left = centred(tl.load(x + column, real, other=0), origin, column, size) - tl.sum(kept, 0)[None, :]
        tl.store(residual + column, left / tl.load(unit + column, real, other=1), real)


@triton.jit
def _whiten_along(source, target, corner, side, length, stride, size):
    """Along one axis, by a lower triangular matrix whose last row goes on."""
    for first in range(0, size, _RUN // 4):
        column = (first + tl.arange(0, _RUN // 4))[:, None]
        line = tl.minimum(column // stride % length, side - 1)
        total = tl.zeros([_RUN // 4, _TERMS], tl.float32)
        for start in range(0, tl.max(line) + 1, _TERMS):
            lag = (start + tl.arange(0, _TERMS))[None, :]
            real = (column < size) & (lag <= line)
            weights = tl.load(corner + line * side + line - lag, real, other=0)
            total += weights * tl.load(source + column - lag * stride, real, other=0)
        tl.store(target + column, tl.sum(total, 1)[:, None], column < size)


@triton.jit
def _lag_sums(values, size):
    """For the lags from 0 on, of which those up to LAGS count."""
    lag = tl.arange(0, 2 * _LAGS)[:, None]
    total = tl.zeros([2 * _LAGS, _RUN], tl.float32)
    for first in range(0, size, _RUN):
        column = (first + tl.arange(0, _RUN))[None, :]
        earlier = tl.load(values + column - lag, (column < size) & (column >= lag) & (lag <= _LAGS), other=0)
        total += tl.load(values + column, column < size, other=0) * earlier
    return tl.sum(total, 1)


@triton.jit
def _level_and_structure(residual, spare, limits, corners, lengths, axes, side, size):
    """Of one row's whitened residual: its variance, and the sum of squares of its unusual correlations."""
    stride = tl.full([], 0, tl.int32) + size
    for axis in range(0, axes):
        length = tl.load(lengths + axis)
        stride //= length
        _whiten_along(residual, spare, corners + axis * side * side, side, length, stride, size)
        residual, spare = spare, residual
        tl.debug_barrier()
    sums, lag = _lag_sums(residual, size), tl.arange(0, 2 * _LAGS)
    energy, counts = tl.sum(tl.where(lag == 0, sums, 0), 0), (lag > 0) & (lag <= _LAGS)
    unusual = tl.where(counts, sums / energy - tl.load(limits + USUAL + lag - 1, counts, other=0), 0)
    return energy / tl.load(limits + FREE), tl.sum(unusual * unusual, 0)


@triton.jit
def _suspects(sums, ends, rows, batch, tiles, limits, RESTORE: tl.constexpr):
    """These rows, with `batch` in the place of those that are not suspect."""
    if RESTORE:
        removed = tl.zeros([rows.shape[0], _TERMS], tl.float32)
        for first in range(0, tiles, _TERMS):
            tile = (first + tl.arange(0, _TERMS))[None, :]
            removed += tl.load(sums + rows[:, None] * tiles + tile, (rows[:, None] < batch) & (tile < tiles), other=0)
        suspect = tl.sum(removed, 1) > tl.load(limits + REMOVED)
    else:
        suspect = tl.load(ends + rows, rows < batch, other=0) != 0
    return tl.where(suspect, rows, batch)


# fmt: off
@triton.jit(do_not_specialize=["batch", "parts", "tiles", "axes", "side", "rank", "moves"])
def guard_kernel(
    x, z, sums, out, ends, room, batch, parts, tiles, origin, decoder, size, unit, limits, corners, lengths, axes, side,
    vectors, variances, numbers, rungs, spans, links, embeddings, rank, width, moves,
    RESTORE: tl.constexpr, COLUMNS: tl.constexpr, ROWS: tl.constexpr, TANGENTS: tl.constexpr,
):
    # fmt: on
    """With RESTORE a row is suspect by what it lost, `sums` [B, tiles], and `out` gets it back if it is unfamiliar.

    Without, `ends` holds a boolean for each row: first whether it is suspect, and then whether it is unfamiliar.
    `room` has a row for each program to work in.
    """
    program, programs = tl.program_id(0).to(tl.int64), tl.num_programs(0)
    padded = tl.cdiv(size, _TERMS) * _TERMS
    room += program * (width + padded * (1 + (axes > 0)))
    # Neighbouring rows, which are often suspect together, go to different programs.
    for start in range(program, batch, 32 * programs):
        rows = _suspects(sums, ends, start + programs * tl.arange(0, 32).to(tl.int64), batch, tiles, limits, RESTORE)
        row = tl.min(rows, 0)
        while row < batch:
            own = summed(z, row, batch, parts, width, COLUMNS, ROWS)
            v, unfamiliar = tl.full([], 1, tl.float32), row < 0
            if tl.load(limits + FREE) > 0:
                store_vector(room, row * 0, width, own)
                tl.debug_barrier()
                _store_residual(x + row * size, room, room + width, origin, unit, decoder, size, width)
                tl.debug_barrier()
                level, structure = _level_and_structure(
                    room + width, room + width + padded, limits, corners, lengths, axes, side, size
                )
                v, unfamiliar = tl.maximum(v, level), structure > tl.load(limits + STRUCTURE)
            count, k = tl.load(rungs + 1), tl.load(rungs + 2)
            at, _steps, _cost, _checked = walk(
                own, v, vectors, variances, numbers, spans, links, embeddings, count, k, rank, width, moves,
                ROWS, TANGENTS,
            )  # fmt: skip
            misfit = mahalanobis(own, at, v, vectors, variances, count, k, width, ROWS)
            unfamiliar = (unfamiliar | (misfit > tl.load(limits + MISFIT))) & (misfit < float("inf"))
            tl.debug_barrier()
            if not RESTORE:
                tl.store(ends + row, unfamiliar)
            elif unfamiliar:
                tl.store(ends + row, _UNFAMILIAR)
                for first in range(0, size, 4 * _RUN):
                    column = first + tl.arange(0, 4 * _RUN)
                    tl.store(out + row * size + column, tl.load(x + row * size + column, column < size), column < size)
            row = tl.min(tl.where(rows > row, rows, batch), 0)
