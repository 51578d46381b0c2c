"""The kernel that tells whether a row is like the training data, as `reference/familiarity.py` does.

A program takes one row, and ends at once unless denoising has removed too much of it.
"""

import triton
import triton.language as tl

from ..interface import UNFAMILIAR
from ..reference.familiarity import LAGS
from .frame import scaled
from .walk import SIZES, mahalanobis, walk

_LAGS = tl.constexpr(LAGS)
_UNFAMILIAR = tl.constexpr(UNFAMILIAR)
_RUN = tl.constexpr(256)  # coordinates at a time


@triton.jit
def _sum(values, count):
    total = tl.zeros([_RUN], tl.float32)
    for first in range(0, count, _RUN):
        slot = first + tl.arange(0, _RUN)
        total += tl.load(values + slot, slot < count, other=0).to(tl.float32)
    return tl.sum(total, 0)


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
@triton.jit(do_not_specialize=[*SIZES, "parts", "free", "axes", "side"])
def guard_kernel(
    x, z, removed, residuals, out, ends, origin, origin_rest, unit, decoder, corners, lengths, usual,
    landmarks, bases, variances, normal_variance, ranks, edge_spans, edges, edge_embeddings, tunnel_spans, tunnels,
    entries, width, parts, free, axes, side, size, entry_count, rank, k, d, moves,
    removed_limit, structure_limit, misfit_limit, miss_limit,
    RESTORE: tl.constexpr, LANDMARKS: tl.constexpr, COLUMNS: tl.constexpr, TANGENTS: tl.constexpr,
):
    """A row is suspect if its `parts` of `removed` sum to over the limit. `residuals` is room to work in.

    With RESTORE an unfamiliar row is copied to `out` and marked in `ends`. Without, `ends` gets a boolean for each row.
    """
    row = tl.program_id(0).to(tl.int64)
    x += row * width
    z += row * rank
    unfamiliar = row < 0
    if _sum(removed + row * parts, parts) > removed_limit:
        v = tl.full([], 1, tl.float32)
        if free > 0:
            residual = residuals + row * width
            spare = residual + tl.num_programs(0).to(tl.int64) * width
            _store_residual(x, z, residual, origin, origin_rest, unit, decoder, width, rank)
            stride = row.to(tl.int32) * 0 + width
            for axis in range(0, axes):
                length = tl.load(lengths + axis)
                stride //= length
                tl.debug_barrier()
                _whiten_along(residual, spare, corners + axis * side * side, side, length, stride, width)
                residual, spare = spare, residual
            tl.debug_barrier()
            energy = _lag_sum(residual, 0, width)
            v = tl.maximum(v, energy / free)
            structure = tl.zeros_like(energy)
            for lag in range(0, _LAGS):
                correlation = _lag_sum(residual, lag + 1, width) / energy - tl.load(usual + lag)
                structure += correlation * correlation
            unfamiliar = structure > structure_limit
        at, _steps, _cost = walk(
            z, v, landmarks, bases, variances, normal_variance, ranks, edge_spans, edges, edge_embeddings,
            tunnel_spans, tunnels, entries, size, entry_count, rank, k, d, miss_limit, moves,
            LANDMARKS, COLUMNS, TANGENTS,
        )
        # fmt: on
        misfit = mahalanobis(z, at, v, landmarks, bases, variances, normal_variance, ranks, rank, k, COLUMNS)
        unfamiliar = (unfamiliar | (misfit > misfit_limit)) & (misfit < float("inf"))
    if not RESTORE:
        tl.store(ends + row, unfamiliar)
    elif unfamiliar:
        tl.store(ends + row, _UNFAMILIAR)
        for first in range(0, width, _RUN):
            column = first + tl.arange(0, _RUN)
            tl.store(out + row * width + column, tl.load(x + column, column < width), column < width)
