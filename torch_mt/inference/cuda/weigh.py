"""The kernel between entering and leaving the frame, in which each row takes its own branch.

Its first programs take a tile of rows each, and weigh all landmarks for those under heavy noise. The others take one
row each, and if its noise is light they walk, and weigh the landmarks around the end.
"""

import triton
import triton.language as tl

from ..coarse import RUNG_OFFSET, RUNGS_PER_OCTAVE
from ..interface import NO_WALK, NOT_FINITE, UNFAMILIAR
from .frame import UNCHANGED
from .posterior import load_columns, posterior
from .walk import SIZES, along, walk

_NO_WALK, _NOT_FINITE, _UNFAMILIAR = (tl.constexpr(end) for end in (NO_WALK, NOT_FINITE, UNFAMILIAR))
_OFFSET = tl.constexpr(RUNG_OFFSET)
_PER_OCTAVE = tl.constexpr(RUNGS_PER_OCTAVE)


@triton.jit
def _store_columns(vectors, live, first, rank, values):
    column = first + tl.arange(0, values.shape[1])
    tl.store(vectors[:, None] + column[None, :], values, live[:, None] & (column[None, :] < rank))


@triton.jit
def _screen(rows, slopes, live, rank, BACKWARD: tl.constexpr, COLUMNS: tl.constexpr):
    """Which rows are finite, and with BACKWARD each one's g·z. The others are set to zero."""
    energy = tl.zeros(live.shape, tl.float32)
    product = tl.zeros(live.shape, tl.float32)
    for first in range(0, rank, COLUMNS):
        z = load_columns(rows, live, first, rank, COLUMNS)
        energy += tl.sum(z * z, 1)
        if BACKWARD:
            product += tl.sum(z * load_columns(slopes, live, first, rank, COLUMNS), 1)
    finite = energy < float("inf")
    tl.debug_barrier()
    for first in range(0, rank, COLUMNS):
        _store_columns(rows, live & (finite == 0), first, rank, tl.zeros([live.shape[0], COLUMNS], tl.float32))
    tl.debug_barrier()
    return finite, product


@triton.jit
def _projection(vector, at, own, landmarks, bases, rank, k, d, BACKWARD: tl.constexpr, COLUMNS: tl.constexpr):
    """The columns from `own` of a row on the tangent plane at its landmark, or of a gradient on the tangents."""
    column = own + tl.arange(0, COLUMNS)
    q = landmarks + at.to(tl.int64) * rank
    result = tl.zeros([COLUMNS], tl.float32) if BACKWARD else tl.load(q + column, column < rank, other=0)
    for j in range(0, d):
        u = bases + (at.to(tl.int64) * k + j) * rank
        result += along(vector, q, u, rank, COLUMNS, not BACKWARD) * tl.load(u + column, column < rank, other=0)
    return result[None, :]


# fmt: off
@triton.jit
def _estimate(
    row, live, v, gain, at, targets, count, linear_prior, z, grad_z, inside,
    spectrum, landmarks, bases, variances, normal_variance, ranks, counts, rank, k, d,
    ALL: tl.constexpr, PROJECT: tl.constexpr, BACKWARD: tl.constexpr,
    LANDMARKS: tl.constexpr, COLUMNS: tl.constexpr, STEP: tl.constexpr,
):
    """Stores the estimates or the gradients, less the share that `gain` passes anyway. Returns the gradients in v."""
    rows = z + row * rank
    slopes = grad_z + row * rank
    in_v = tl.zeros([row.shape[0], 1], tl.float32)
    for own in range(0, rank, COLUMNS):
        own_z = load_columns(rows, live, own, rank, COLUMNS)
        given = load_columns(slopes, live, own, rank, COLUMNS) if BACKWARD else own_z
        if PROJECT:
            vector = (grad_z if BACKWARD else z) + tl.sum(row, 0) * rank
            result = _projection(vector, at, own, landmarks, bases, rank, k, d, BACKWARD, COLUMNS)
        else:
            result, in_v = posterior(
                own_z, given, rows, slopes, live, v[:, None], own, at, targets, count, linear_prior,
                spectrum, landmarks, bases, variances, normal_variance, ranks, counts, rank, k,
                ALL, BACKWARD, LANDMARKS, COLUMNS, STEP,
            )
        _store_columns(inside + row * rank, live, own, rank, result - gain[:, None] * given)
    return tl.sum(in_v, 1)


@triton.jit
def _conclude(
    row, live, finite, level, v, gain, at, in_v, product, overlap, gains, ends, in_sigma, outside_variance,
    BACKWARD: tl.constexpr,
):
    # fmt: on
    """Stores what is one number for each row. `level` is its variance as it entered, which may be 0 or NaN."""
    valid = level >= 0
    if BACKWARD:
        outside = tl.load(overlap + row, live, other=0) - product
        tl.store(in_sigma + row, 2 * tl.sqrt(level) * (in_v - outside * gain / (outside_variance + v)), live)
        unchanged = (level == 0) | (tl.load(ends + row, live, other=0) == _UNFAMILIAR)
    else:
        valid &= finite
        tl.store(ends + row, tl.where(valid, at, _NOT_FINITE).to(tl.int64), live)
        unchanged = level == 0
    tl.store(gains + row, tl.where(valid, tl.where(unchanged, UNCHANGED, gain), float("nan")), live)


# fmt: off
@triton.jit(do_not_specialize=[*SIZES, "batch", "tiles", "coarse_k", "lowest_rung", "rungs"])
def weigh_kernel(
    z, grad_z, overlap, variance, inside, gains, ends, in_sigma,
    spectrum, landmarks, bases, variances, normal_variance, ranks, counts,
    edge_spans, edges, edge_embeddings, tunnel_spans, tunnels, entries,
    coarse_landmarks, coarse_bases, coarse_variances, coarse_normal_variance, coarse_ranks, coarse_counts, coarse_spans,
    batch, tiles, size, entry_count, rank, k, d, coarse_k, lowest_rung, rungs, moves,
    miss_limit, walk_limit, linear_prior, outside_variance,
    LIGHT: tl.constexpr, HEAVY: tl.constexpr, PROJECT: tl.constexpr, BACKWARD: tl.constexpr,
    LANDMARKS: tl.constexpr, COLUMNS: tl.constexpr, STEP: tl.constexpr, TANGENTS: tl.constexpr,
    TILE_ROWS: tl.constexpr, TILE_LANDMARKS: tl.constexpr, TILE_COLUMNS: tl.constexpr, TILE_STEP: tl.constexpr,
):
    """LIGHT and HEAVY say which rows there may be. With BACKWARD, `ends` are given, and nothing walks."""
    program = tl.program_id(0).to(tl.int64)
    if program < tiles:
        if HEAVY:
            _heavy_tile(
                program * TILE_ROWS + tl.arange(0, TILE_ROWS), z, grad_z, overlap, variance, inside, gains, ends,
                in_sigma, spectrum, landmarks, bases, variances, normal_variance, ranks, counts, coarse_landmarks,
                coarse_bases, coarse_variances, coarse_normal_variance, coarse_ranks, coarse_counts, coarse_spans,
                batch, size, rank, k, coarse_k, lowest_rung, rungs, walk_limit, linear_prior, outside_variance,
                BACKWARD, TILE_LANDMARKS, TILE_COLUMNS, TILE_STEP,
            )
    elif LIGHT:
        _light_row(
            program - tiles, z, grad_z, overlap, variance, inside, gains, ends, in_sigma,
            spectrum, landmarks, bases, variances, normal_variance, ranks, counts,
            edge_spans, edges, edge_embeddings, tunnel_spans, tunnels, entries,
            size, entry_count, rank, k, d, moves, miss_limit, walk_limit, linear_prior, outside_variance,
            PROJECT, BACKWARD, LANDMARKS, COLUMNS, STEP, TANGENTS,
        )


@triton.jit
def _light_row(
    place, z, grad_z, overlap, variance, inside, gains, ends, in_sigma,
    spectrum, landmarks, bases, variances, normal_variance, ranks, counts,
    edge_spans, edges, edge_embeddings, tunnel_spans, tunnels, entries,
    size, entry_count, rank, k, d, moves, miss_limit, walk_limit, linear_prior, outside_variance,
    PROJECT: tl.constexpr, BACKWARD: tl.constexpr,
    LANDMARKS: tl.constexpr, COLUMNS: tl.constexpr, STEP: tl.constexpr, TANGENTS: tl.constexpr,
):
    level = tl.load(variance + place)
    if (level <= walk_limit) | (level != level):
        row = place + tl.arange(0, 1)
        live = row >= 0
        levels = tl.zeros([1], tl.float32) + level
        v = tl.where(levels > 0, levels, 1)
        gain = outside_variance / (outside_variance + v)
        finite, product = _screen(z + row * rank, grad_z + row * rank, live, rank, BACKWARD, COLUMNS)
        if BACKWARD:
            at = tl.maximum(tl.load(ends + place), 0).to(tl.int32)
        else:
            at, _steps, _cost = walk(
                z + place * rank, tl.sum(v, 0), landmarks, bases, variances, normal_variance, ranks, edge_spans, edges,
                edge_embeddings, tunnel_spans, tunnels, entries, size, entry_count, rank, k, d, miss_limit, moves,
                LANDMARKS, COLUMNS, TANGENTS,
            )
        in_v = _estimate(
            row, live, v, gain, at, edges + tl.load(edge_spans + 2 * at), 1 + tl.load(edge_spans + 2 * at + 1),
            linear_prior, z, grad_z, inside, spectrum, landmarks, bases, variances, normal_variance, ranks, counts,
            rank, k, d, False, PROJECT, BACKWARD, LANDMARKS, COLUMNS, STEP,
        )
        _conclude(
            row, live, finite, levels, v, gain, at, in_v, product, overlap, gains, ends, in_sigma, outside_variance,
            BACKWARD,
        )


@triton.jit
def _heavy_tile(
    row, z, grad_z, overlap, variance, inside, gains, ends, in_sigma,
    spectrum, landmarks, bases, variances, normal_variance, ranks, counts,
    coarse_landmarks, coarse_bases, coarse_variances, coarse_normal_variance, coarse_ranks, coarse_counts, coarse_spans,
    batch, size, rank, k, coarse_k, lowest_rung, rungs, walk_limit, linear_prior, outside_variance,
    BACKWARD: tl.constexpr, LANDMARKS: tl.constexpr, COLUMNS: tl.constexpr, STEP: tl.constexpr,
):
    """The rows take turns by the mixture that they weigh: the model's own at −1, or one of the `rungs` coarser ones."""
    levels = tl.load(variance + row, row < batch, other=0)
    heavy = levels > walk_limit
    v = tl.where(heavy, levels, 1)
    gain = outside_variance / (outside_variance + v)
    finite, product = _screen(z + row * rank, grad_z + row * rank, heavy, rank, BACKWARD, COLUMNS)
    rung = tl.floor(tl.log2(tl.maximum(v, 1)) * _PER_OCTAVE + _OFFSET).to(tl.int32)
    turns = tl.where(heavy, tl.minimum(tl.maximum(rung - lowest_rung, -1), rungs - 1), rungs)
    turn = tl.min(turns, 0)
    while turn < rungs:
        live = turns == turn
        coarse = turn >= 0
        start = tl.load(coarse_spans + 2 * turn, coarse, other=0).to(tl.int64)
        count = tl.where(coarse, tl.load(coarse_spans + 2 * turn + 1, coarse, other=0), size)
        in_v = _estimate(
            row, live, v, gain, 0, ranks, count, linear_prior, z, grad_z, inside, spectrum,
            tl.where(coarse, coarse_landmarks + start * rank, landmarks),
            tl.where(coarse, coarse_bases + start * coarse_k * rank, bases),
            tl.where(coarse, coarse_variances + start * coarse_k, variances),
            tl.where(coarse, coarse_normal_variance + start, normal_variance),
            tl.where(coarse, coarse_ranks + start, ranks),
            tl.where(coarse, coarse_counts + start, counts),
            rank, tl.where(coarse, coarse_k, k), 0, True, False, BACKWARD, LANDMARKS, COLUMNS, STEP,
        )
        _conclude(
            row, live, finite, levels, v, gain, _NO_WALK, in_v, product, overlap, gains, ends, in_sigma,
            outside_variance, BACKWARD,
        )
        turns = tl.where(live, rungs, turns)
        turn = tl.min(turns, 0)
