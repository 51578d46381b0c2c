"""Algorithm 1 and the check of its end, for one row z [1, COLUMNS] that a program holds in registers."""

import triton
import triton.language as tl

from . import constants as const
from .gaussians import inner
from .layout import graph_of, load_vectors, mixture_at


@triton.jit
def _nearest(z, vectors, targets, count, best, least, width, ROWS: tl.constexpr, ALL: tl.constexpr):
    """The first of `count` targets (with ALL, of the landmarks) that is nearest and nearer than `least`."""
    lows = tl.full([ROWS, 1], float("inf"), z.dtype)
    slots = tl.zeros([ROWS, 1], tl.int32)
    for first in range(0, count, ROWS):
        slot = tl.minimum(first + tl.arange(0, ROWS), count - 1).to(tl.int32)[:, None]
        offset = z - load_vectors(vectors, slot if ALL else tl.load(targets + slot), width, z.shape[1])
        distance = inner(offset, offset)
        slots = tl.where(distance < lows, slot, slots)
        lows = tl.where(distance < lows, distance, lows)
    low = tl.min(tl.min(lows, 0), 0)
    winner = tl.min(tl.min(tl.where(lows == low, slots, 2**31 - 1), 0), 0)
    if not ALL:
        winner = tl.load(targets + winner, low < least, other=0)
    return tl.where(low < least, winner, best), tl.where(low < least, low, least)


@triton.jit
def _steepest(z, vectors, at, embeddings, degree, size, width, TANGENTS: tl.constexpr):
    """The slot of the edge whose embedding is best aligned with Uᵀ(z − q)."""
    offset = z - load_vectors(vectors, at, width, z.shape[1])
    best = tl.full([], 0, tl.int32)
    most = tl.full([], float("-inf"), z.dtype)
    for first in range(0, degree, 32):
        slot = first + tl.arange(0, 32)
        alignment = tl.zeros([32], z.dtype)
        for j in range(0, TANGENTS):
            along = tl.sum(offset * load_vectors(vectors, (j + 1) * size + at, width, z.shape[1]))
            alignment += along * tl.load(embeddings + slot * TANGENTS + j, slot < degree, other=0)
        alignment = tl.where(slot < degree, alignment, float("-inf"))
        high, place = tl.max(alignment, 0, return_indices=True)
        best = tl.where(high > most, (first + place).to(tl.int32), best)
        most = tl.where(high > most, high, most)
    return best


@triton.jit
def mahalanobis(z, at, v, vectors, variances, size, k, width, ROWS: tl.constexpr):
    """The squared distance of the row from the landmark `at`, under that Gaussian plus the noise v."""
    offset = z - load_vectors(vectors, at, width, z.shape[1])
    precision = 1 / (tl.load(variances + at) + v)
    saved = tl.zeros([ROWS, 1], z.dtype)
    for first in range(1, k + 1, ROWS):
        j = (first + tl.arange(0, ROWS))[:, None]
        place = tl.minimum(j, k) * size + at
        c = inner(offset, load_vectors(vectors, place, width, z.shape[1]))
        saved += tl.where(j <= k, c * c * (precision - 1 / (tl.load(variances + place) + v)), 0)
    return tl.sum(offset * offset) * precision - tl.sum(tl.sum(saved, 0), 0)


@triton.jit
def walk(z, v, reals, indices, rank, width, moves, ROWS: tl.constexpr, TANGENTS: tl.constexpr):
    """The landmark of the row at noise v, its steps, their multiplications, and the landmark that was checked or −1."""
    vectors, variances, _constants, _start, size, k = mixture_at(reals, indices, 1.0, False, width)
    spans, links, embeddings = graph_of(reals, indices, width)
    far = tl.full([], float("inf"), z.dtype)
    at, checked = tl.full([], 0, tl.int32), tl.full([], -1, tl.int32)
    steps, cost = tl.full([], 0, tl.int64), tl.full([], 0, tl.int64)
    scan = (moves & (const.FIRST_ORDER | const.ZERO_ORDER)) == 0
    if (moves & (const.FIRST_ORDER | const.ZERO_ORDER)) != 0:
        entries = tl.load(spans + 4 * size + 1)
        at, least = _nearest(z, vectors, links + tl.load(spans + 4 * size), entries, at, far, width, ROWS, False)
        cost += entries.to(tl.int64) * rank
        moving = least < far
        while moving:
            ahead, there = at, least
            start, degree = tl.load(spans + 4 * at), tl.load(spans + 4 * at + 1)
            if ((moves & const.FIRST_ORDER) != 0) & (degree > 0):
                edge_block = embeddings + start.to(tl.int64) * TANGENTS
                steepest = tl.load(links + start + _steepest(z, vectors, at, edge_block, degree, size, width, TANGENTS))
                offset = z - load_vectors(vectors, steepest, width, z.shape[1])
                distance = tl.sum(offset * offset)
                ahead = tl.where(distance < least, steepest, at)
                there = tl.where(distance < least, distance, least)
                cost += rank * TANGENTS + degree * TANGENTS + rank
            if ((moves & const.ZERO_ORDER) != 0) & (ahead == at):
                tunnels, count = links + tl.load(spans + 4 * at + 2), tl.load(spans + 4 * at + 3)
                ahead, there = _nearest(z, vectors, tunnels, count, ahead, there, width, ROWS, False)
                degree = tl.where((moves & const.ALONG_EDGES) != 0, degree, 0)
                ahead, there = _nearest(z, vectors, links + start, degree, ahead, there, width, ROWS, False)
                cost += (count + degree).to(tl.int64) * rank
            moving = ahead != at
            steps += moving.to(tl.int64)
            at, least = ahead, there
        if (moves & const.CHECK) != 0:
            scan = mahalanobis(z, at, v, vectors, variances, size, k, width, ROWS) > tl.load(reals + const.MISS_LIMIT)
            checked = at
    if scan:
        at, _least = _nearest(z, vectors, links, size, at, far, width, ROWS, True)
        cost += size.to(tl.int64) * rank
    return at, steps, cost, checked


# fmt: off
@triton.jit(do_not_specialize=["rank", "moves"])
def walk_kernel(
    z, variance, out, ranks, reals, indices, rank, moves,
    width: tl.constexpr, COLUMNS: tl.constexpr, ROWS: tl.constexpr, TANGENTS: tl.constexpr,
    DIGEST: tl.constexpr,
):
    # fmt: on
    """Walk each row of z [B, width], and write its landmark, steps and multiplications to `out` [B, 3]."""
    row = tl.program_id(0).to(tl.int64)
    row_z, v = load_vectors(z, row, width, COLUMNS), tl.load(variance + row)
    at, steps, cost, checked = walk(row_z, v, reals, indices, rank, width, moves, ROWS, TANGENTS)
    tl.store(out + 3 * row, at.to(tl.int64))
    tl.store(out + 3 * row + 1, steps)
    tl.store(out + 3 * row + 2, cost + rank * (1 + tl.load(ranks + checked, checked >= 0, other=-1)))
