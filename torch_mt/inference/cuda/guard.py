"""The kernel that gives back what does not look like noise, as `reference/familiarity.py` does."""

import triton
import triton.language as tl

from . import constants as const
from .frame import centred
from .layout import mixture_at, store_vector
from .rows import summed
from .walk import mahalanobis, walk


@triton.jit
def _store_residual(x, z, residual, origin, unit, decoder, size, width):
    """What the subspace leaves of the row, in units of the noise."""
    for first in range(0, size, const.RUN):
        column = (first + tl.arange(0, const.RUN))[None, :]
        real = column < size
        kept = tl.zeros([const.TERMS, const.RUN], tl.float32)
        for start in range(0, width, const.TERMS):
            axis = (start + tl.arange(0, const.TERMS))[:, None]
            kept += tl.load(z + axis) * tl.load(decoder + axis.to(tl.int64) * size + column, real, other=0)
        left = centred(tl.load(x + column, real, other=0), origin, column, size) - tl.sum(kept, 0)[None, :]
        tl.store(residual + column, left / tl.load(unit + column, real, other=1), real)


@triton.jit
def _whiten_along(source, target, corner, side, length, stride, size):
    """Whiten a row along one axis, by a lower triangular matrix whose last row goes on."""
    for first in range(0, size, const.RUN // 4):
        column = (first + tl.arange(0, const.RUN // 4))[:, None]
        line = tl.minimum(column // stride % length, side - 1)
        total = tl.zeros([const.RUN // 4, const.TERMS], tl.float32)
        for start in range(0, tl.max(line) + 1, const.TERMS):
            lag = (start + tl.arange(0, const.TERMS))[None, :]
            real = (column < size) & (lag <= line)
            weights = tl.load(corner + line * side + line - lag, real, other=0)
            total += weights * tl.load(source + column - lag * stride, real, other=0)
        tl.store(target + column, tl.sum(total, 1)[:, None], column < size)


@triton.jit
def _lag_sums(values, size):
    """The sums of a row's lagged products, for the lags from 0 on, of which those up to LAGS count."""
    lag = tl.arange(0, 2 * const.LAGS)[:, None]
    total = tl.zeros([2 * const.LAGS, const.RUN], tl.float32)
    for first in range(0, size, const.RUN):
        column = (first + tl.arange(0, const.RUN))[None, :]
        earlier = tl.load(values + column - lag, (column < size) & (column >= lag) & (lag <= const.LAGS), other=0)
        total += tl.load(values + column, column < size, other=0) * earlier
    return tl.sum(total, 1)


@triton.jit
def _level_and_structure(residual, spare, limits, sizes, size):
    """The variance of one row's whitened residual, and the sum of squares of its unusual correlations."""
    stride, side, corners = tl.full([], size, tl.int32), tl.load(sizes + 1), limits + const.UNIT + size
    for axis in range(0, tl.load(sizes)):
        length = tl.load(sizes + 2 + axis)
        stride //= length
        _whiten_along(residual, spare, corners + axis * side * side, side, length, stride, size)
        residual, spare = spare, residual
        tl.debug_barrier()
    sums, lag = _lag_sums(residual, size), tl.arange(0, 2 * const.LAGS)
    energy, counts = tl.sum(tl.where(lag == 0, sums, 0), 0), (lag > 0) & (lag <= const.LAGS)
    unusual = tl.where(counts, sums / energy - tl.load(limits + const.USUAL + lag - 1, counts, other=0), 0)
    return energy / tl.load(limits + const.FREE), tl.sum(unusual * unusual, 0)


@triton.jit
def _energies(sums, rows, batch, tiles):
    total = tl.zeros([rows.shape[0], const.TERMS], tl.float32)
    for first in range(0, tiles, const.TERMS):
        tile = (first + tl.arange(0, const.TERMS))[None, :]
        total += tl.load(sums + rows[:, None] * tiles + tile, (rows[:, None] < batch) & (tile < tiles), other=0)
    return tl.sum(total, 1)


@triton.jit
def _give_back(x, out, end, energy, unfamiliar, limits, size):
    """Give one row back the share of its residual that `EnergyLimits.shares` prescribes."""
    energy = tl.maximum(energy, 1e-30)
    removed = tl.load(limits + tl.where(unfamiliar, const.STRUCTURED, const.LOUD)) / energy
    share = (1 - removed * removed) / (1 - const.LEAST_REMOVED)
    quiet, own_error = tl.load(limits + const.QUIET), tl.load(limits + const.OWN_ERROR)
    if energy < quiet:
        share = (quiet / energy - 1) / (quiet / own_error - 1)
    share = tl.minimum(tl.maximum(share, 0.0), 1.0)
    landmark = tl.load(end)
    tl.debug_barrier()
    tl.store(end, landmark + ((share * const.WHOLE_SHARE).to(tl.int64) << const.SHARE_SHIFT))
    for first in range(0, size, 4 * const.RUN):
        column = first + tl.arange(0, 4 * const.RUN)
        given, estimate = tl.load(x + column, column < size), tl.load(out + column, column < size)
        tl.store(out + column, given + (1 - share) * (estimate - given), column < size)


# fmt: off
@triton.jit(do_not_specialize=["batch", "parts", "rank", "moves"])
def guard_kernel(
    x, z, sums, out, ends, room, batch, parts, origin, decoder, limits, sizes, reals, indices, rank, moves,
    size: tl.constexpr, width: tl.constexpr, tiles: tl.constexpr, RESTORE: tl.constexpr,
    COLUMNS: tl.constexpr, ROWS: tl.constexpr, TANGENTS: tl.constexpr,
    DIGEST: tl.constexpr,
):
    # fmt: on
    """Test the residuals of suspect rows.

    With RESTORE a row is suspect by what it lost, `sums` [B, tiles], and `out` gets a share of that back.

    Without, `ends` holds a boolean for each row: first whether it is suspect, and then whether it is unfamiliar.
    `room` has a row for each program to work in.
    """
    program, programs = tl.program_id(0).to(tl.int64), tl.num_programs(0)
    padded = tl.cdiv(size, const.TERMS) * const.TERMS
    room += program * (width + padded * (1 + (tl.load(sizes) > 0)))
    # Neighbouring rows, which are often suspect together, go to different programs.
    for start in range(program, batch, 32 * programs):
        rows = start + programs * tl.arange(0, 32).to(tl.int64)
        if RESTORE:
            energies = _energies(sums, rows, batch, tiles)
            suspect = (energies > tl.load(limits + const.STRUCTURED)) | (energies < tl.load(limits + const.QUIET))
        else:
            suspect = tl.load(ends + rows, rows < batch, other=0) != 0
        rows = tl.where(suspect, rows, batch)
        row = tl.min(rows, 0)
        while row < batch:
            row_z = summed(z, row, batch, parts, width, COLUMNS, ROWS)
            v, unfamiliar = tl.full([], 1, tl.float32), row < 0
            if tl.load(limits + const.FREE) > 0:
                store_vector(room, row * 0, width, row_z)
                tl.debug_barrier()
                _store_residual(x + row * size, room, room + width, origin, limits + const.UNIT, decoder, size, width)
                tl.debug_barrier()
                level, structure = _level_and_structure(room + width, room + width + padded, limits, sizes, size)
                v, unfamiliar = tl.maximum(v, level), structure > tl.load(limits + const.STRUCTURE)
            at, _steps, _cost, _checked = walk(row_z, v, reals, indices, rank, width, moves, ROWS, TANGENTS)
            vectors, variances, _constants, _start, count, k = mixture_at(reals, indices, 1.0, False, width)
            misfit = mahalanobis(row_z, at, v, vectors, variances, count, k, width, ROWS)
            unfamiliar = (unfamiliar | (misfit > tl.load(limits + const.MISFIT))) & (misfit < float("inf"))
            tl.debug_barrier()
            if RESTORE:
                energy = tl.sum(tl.where(rows == row, energies, 0), 0)
                _give_back(x + row * size, out + row * size, ends + row, energy, unfamiliar, limits, size)
            else:
                tl.store(ends + row, unfamiliar)
            row = tl.min(tl.where(rows > row, rows, batch), 0)
