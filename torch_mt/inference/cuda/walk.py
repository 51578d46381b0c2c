"""Algorithm 1, its check and the mending scan, a program to a row."""

import triton
import triton.language as tl

# The bits of `moves`. With neither kind of step, a walk is a scan.
FIRST_ORDER, ZERO_ORDER, ALONG_EDGES, CHECK = (tl.constexpr(1 << n) for n in range(4))
SIZES = ["size", "entry_count", "rank", "k", "d", "moves"]  # of the arguments that every walk takes


@triton.jit
def _distances(z, landmarks, listed, rank, COLUMNS: tl.constexpr):
    """Squared distances from the row at pointer z to a block of landmarks."""
    total = tl.zeros(listed.shape, z.dtype.element_ty)
    for first in range(0, rank, COLUMNS):
        column = first + tl.arange(0, COLUMNS)
        x = tl.load(z + column, column < rank, other=0)
        q = tl.load(landmarks + listed.to(tl.int64)[:, None] * rank + column[None, :], column[None, :] < rank, other=0)
        total += tl.sum((x[None, :] - q) * (x[None, :] - q), 1)
    return total


@triton.jit
def _distance(z, landmark, rank, COLUMNS: tl.constexpr):
    total = tl.zeros([COLUMNS], z.dtype.element_ty)
    for first in range(0, rank, COLUMNS):
        column = first + tl.arange(0, COLUMNS)
        offset = tl.load(z + column, column < rank, other=0) - tl.load(landmark + column, column < rank, other=0)
        total += offset * offset
    return tl.sum(total, 0)


@triton.jit
def along(z, landmark, direction, rank, COLUMNS: tl.constexpr, OFFSET: tl.constexpr = True):
    """direction·(z − landmark), or without OFFSET direction·z."""
    total = tl.zeros([COLUMNS], z.dtype.element_ty)
    for first in range(0, rank, COLUMNS):
        column = first + tl.arange(0, COLUMNS)
        values = tl.load(z + column, column < rank, other=0)
        if OFFSET:
            values -= tl.load(landmark + column, column < rank, other=0)
        total += values * tl.load(direction + column, column < rank, other=0)
    return tl.sum(total, 0)


@triton.jit
def _nearest(
    z, landmarks, targets, count, best, least, rank, ROWS: tl.constexpr, COLUMNS: tl.constexpr, ALL: tl.constexpr
):
    """The first of `count` targets (with ALL, of the landmarks) that is nearest and nearer than `least`."""
    for first in range(0, count, ROWS):
        slot = first + tl.arange(0, ROWS)
        real = slot < count
        listed = tl.where(real, slot, 0).to(tl.int32) if ALL else tl.load(targets + slot, real, other=0)
        distance = tl.where(real, _distances(z, landmarks, listed, rank, COLUMNS), float("inf"))
        low, place = tl.min(distance, 0, return_indices=True)
        winner = tl.sum(tl.where(tl.arange(0, ROWS) == place, listed, 0), 0).to(tl.int32)
        best = tl.where(low < least, winner, best)
        least = tl.where(low < least, low, least)
    return best, least


@triton.jit
def _steepest(z, landmark, basis, edges, embeddings, degree, rank, d, COLUMNS: tl.constexpr, TANGENTS: tl.constexpr):
    """The neighbour whose embedding is best aligned with Uᵀ(z − q)."""
    axis = tl.arange(0, TANGENTS)
    gradient = tl.zeros([TANGENTS], z.dtype.element_ty)
    for a in range(0, d):
        gradient = tl.where(axis == a, along(z, landmark, basis + a * rank, rank, COLUMNS), gradient)
    best = tl.full([], 0, tl.int32)
    most = tl.full([], float("-inf"), z.dtype.element_ty)
    for first in range(0, degree, 32):
        slot = first + tl.arange(0, 32)
        mask = (slot[:, None] < degree) & (axis[None, :] < d)
        xi = tl.load(embeddings + slot[:, None] * d + axis[None, :], mask, other=0)
        alignment = tl.where(slot < degree, tl.sum(xi * gradient[None, :], 1), float("-inf"))
        high, place = tl.max(alignment, 0, return_indices=True)
        best = tl.where(high > most, (first + place).to(tl.int32), best)
        most = tl.where(high > most, high, most)
    return tl.load(edges + best)


@triton.jit
def mahalanobis(z, at, v, landmarks, bases, variances, normal_variance, ranks, rank, k, COLUMNS: tl.constexpr):
    """The squared distance of the row from the landmark `at`, under that Gaussian plus the noise v."""
    end = at.to(tl.int64)
    rest = _distance(z, landmarks + end * rank, rank, COLUMNS)
    inside = tl.zeros_like(rest)
    for j in range(0, tl.load(ranks + at)):
        c = along(z, landmarks + end * rank, bases + (end * k + j) * rank, rank, COLUMNS)
        rest -= c * c
        inside += c * c / (tl.load(variances + end * k + j) + v)
    return inside + tl.maximum(rest, 0) / (tl.load(normal_variance + at) + v)


# fmt: off
@triton.jit
def walk(
    z, v, landmarks, bases, variances, normal_variance, ranks, edge_spans, edges, edge_embeddings,
    tunnel_spans, tunnels, entries, size, entry_count, rank, k, d, miss_limit, moves,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, TANGENTS: tl.constexpr,
):
    # fmt: on
    """The landmark of the row at pointer z with noise v, and the steps and multiplications that found it."""
    far = tl.full([], float("inf"), z.dtype.element_ty)
    at = tl.full([], 0, tl.int32)
    steps = tl.full([], 0, tl.int64)
    cost = tl.full([], 0, tl.int64)
    scan = (moves & (FIRST_ORDER | ZERO_ORDER)) == 0
    if (moves & (FIRST_ORDER | ZERO_ORDER)) != 0:
        at, least = _nearest(z, landmarks, entries, entry_count, at, far, rank, ROWS, COLUMNS, False)
        cost += entry_count.to(tl.int64) * rank
        moving = least < far
        while moving:
            ahead = at
            there = least
            start = tl.load(edge_spans + 2 * at)
            degree = tl.load(edge_spans + 2 * at + 1)
            if ((moves & FIRST_ORDER) != 0) & (degree > 0):
                here = at.to(tl.int64) * rank
                xi = edge_embeddings + start.to(tl.int64) * d
                steepest = _steepest(
                    z, landmarks + here, bases + here * k, edges + start, xi, degree, rank, d, COLUMNS, TANGENTS
                )
                distance = _distance(z, landmarks + steepest.to(tl.int64) * rank, rank, COLUMNS)
                ahead = tl.where(distance < least, steepest, at)
                there = tl.where(distance < least, distance, least)
                cost += rank * d + degree * d + rank
            if ((moves & ZERO_ORDER) != 0) & (ahead == at):
                first = tl.load(tunnel_spans + 2 * at)
                count = tl.load(tunnel_spans + 2 * at + 1)
                ahead, there = _nearest(z, landmarks, tunnels + first, count, ahead, there, rank, ROWS, COLUMNS, False)
                degree = tl.where((moves & ALONG_EDGES) != 0, degree, 0)
                ahead, there = _nearest(z, landmarks, edges + start, degree, ahead, there, rank, ROWS, COLUMNS, False)
                cost += (count + degree).to(tl.int64) * rank
            moving = ahead != at
            steps += moving.to(tl.int64)
            at = ahead
            least = there
        if (moves & CHECK) != 0:
            misfit = mahalanobis(z, at, v, landmarks, bases, variances, normal_variance, ranks, rank, k, COLUMNS)
            scan = misfit > miss_limit
            cost += rank * (1 + tl.load(ranks + at))
    if scan:
        at, _closest = _nearest(z, landmarks, entries, size, at, far, rank, ROWS, COLUMNS, True)
        cost += size.to(tl.int64) * rank
    return at, steps, cost


# fmt: off
@triton.jit(do_not_specialize=SIZES)
def walk_kernel(
    z, variance, out, landmarks, bases, variances, normal_variance, ranks, edge_spans, edges, edge_embeddings,
    tunnel_spans, tunnels, entries, size, entry_count, rank, k, d, miss_limit, moves,
    LANDMARKS: tl.constexpr, COLUMNS: tl.constexpr, TANGENTS: tl.constexpr,
):
    row = tl.program_id(0).to(tl.int64)
    at, steps, cost = walk(
        z + row * rank, tl.load(variance + row), landmarks, bases, variances, normal_variance, ranks, edge_spans, edges,
        edge_embeddings, tunnel_spans, tunnels, entries, size, entry_count, rank, k, d, miss_limit, moves,
        LANDMARKS, COLUMNS, TANGENTS,
    )
    # fmt: on
    tl.store(out + 3 * row, at.to(tl.int64))
    tl.store(out + 3 * row + 1, steps)
    tl.store(out + 3 * row + 2, cost)
