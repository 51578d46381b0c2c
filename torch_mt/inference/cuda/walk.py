"""Algorithm 1, its check and the mending scan as one Triton launch, a program to a row.

The code keeps to what both its compiler and its interpreter accept.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...model import Model
from ...model.mixture import miss_limit
from ..interface import EXHAUSTIVE, FIRST, MIXED, ZERO

_TILE = 4096  # values that a program of four warps holds in registers at ease


@triton.jit
def _distances(z, landmarks, listed, rank, COLUMNS: tl.constexpr):  # type: ignore[no-untyped-def]
    """Squared distances from the row at pointer z to a block of landmarks."""
    total = tl.zeros(listed.shape, z.dtype.element_ty)
    for first in range(0, rank, COLUMNS):
        column = first + tl.arange(0, COLUMNS)
        x = tl.load(z + column, column < rank, other=0)
        q = tl.load(landmarks + listed.to(tl.int64)[:, None] * rank + column[None, :], column[None, :] < rank, other=0)
        total += tl.sum((x[None, :] - q) * (x[None, :] - q), 1)
    return total


@triton.jit
def _along(z, landmark, direction, rank, COLUMNS: tl.constexpr, SELF: tl.constexpr):  # type: ignore[no-untyped-def]
    """direction·(z − landmark), or with SELF the squared distance."""
    total = tl.zeros([COLUMNS], z.dtype.element_ty)
    for first in range(0, rank, COLUMNS):
        column = first + tl.arange(0, COLUMNS)
        offset = tl.load(z + column, column < rank, other=0) - tl.load(landmark + column, column < rank, other=0)
        if SELF:
            total += offset * offset
        else:
            total += offset * tl.load(direction + column, column < rank, other=0)
    return tl.sum(total, 0)


@triton.jit
def _nearest(  # type: ignore[no-untyped-def]
    z,
    landmarks,
    targets,
    count,
    best,
    least,
    rank,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    ALL: tl.constexpr,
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
def _steepest(  # type: ignore[no-untyped-def]
    z, landmark, basis, edges, embeddings, degree, rank, d, COLUMNS: tl.constexpr, TANGENTS: tl.constexpr
):
    """The neighbour whose embedding is best aligned with Uᵀ(z − q)."""
    axis = tl.arange(0, TANGENTS)
    gradient = tl.zeros([TANGENTS], z.dtype.element_ty)
    for a in range(0, d):
        gradient = tl.where(axis == a, _along(z, landmark, basis + a * rank, rank, COLUMNS, False), gradient)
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


# fmt: off
@triton.jit(do_not_specialize=["size", "entry_count", "rank", "k", "d"])
def walk_kernel(  # type: ignore[no-untyped-def]
    rows, variance, out, landmarks, bases, variances, normal_variance, ranks, edge_spans, edges, edge_embeddings,
    tunnel_spans, tunnels, entries, size, entry_count, rank, k, d, limit,
    FIRST_ORDER: tl.constexpr, ZERO_ORDER: tl.constexpr, ALONG_EDGES: tl.constexpr, CHECK: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, TANGENTS: tl.constexpr,
):
    # fmt: on
    row = tl.program_id(0).to(tl.int64)
    z = rows + row * rank
    far = tl.full([], float("inf"), rows.dtype.element_ty)
    at = tl.full([], 0, tl.int32)
    steps = tl.full([], 0, tl.int64)
    cost = tl.full([], 0, tl.int64)
    scan = at == (1 if FIRST_ORDER or ZERO_ORDER else 0)  # Triton 3.2's interpreter has no boolean constant
    if FIRST_ORDER or ZERO_ORDER:
        at, least = _nearest(z, landmarks, entries, entry_count, at, far, rank, ROWS, COLUMNS, False)
        cost += entry_count.to(tl.int64) * rank
        moving = least < far
        while moving:
            ahead = at
            there = least
            start = tl.load(edge_spans + 2 * at)
            degree = tl.load(edge_spans + 2 * at + 1)
            if FIRST_ORDER:  # noqa: SIM102  (one condition is known when compiling, the other is not)
                if degree > 0:
                    here = at.to(tl.int64) * rank
                    xi = edge_embeddings + start.to(tl.int64) * d
                    steepest = _steepest(
                        z, landmarks + here, bases + here * k, edges + start, xi, degree, rank, d, COLUMNS, TANGENTS
                    )
                    distance = _along(z, landmarks + steepest.to(tl.int64) * rank, z, rank, COLUMNS, True)
                    ahead = tl.where(distance < least, steepest, at)
                    there = tl.where(distance < least, distance, least)
                    cost += rank * d + degree * d + rank
            if ZERO_ORDER:  # noqa: SIM102
                if ahead == at:
                    first = tl.load(tunnel_spans + 2 * at)
                    count = tl.load(tunnel_spans + 2 * at + 1)
                    ahead, there = _nearest(
                        z, landmarks, tunnels + first, count, ahead, there, rank, ROWS, COLUMNS, False
                    )
                    cost += count.to(tl.int64) * rank
                    if ALONG_EDGES:
                        ahead, there = _nearest(
                            z, landmarks, edges + start, degree, ahead, there, rank, ROWS, COLUMNS, False
                        )
                        cost += degree.to(tl.int64) * rank
            moving = ahead != at
            steps += moving.to(tl.int64)
            at = ahead
            least = there
        if CHECK:
            v = tl.load(variance + row)
            used = tl.load(ranks + at)
            end = at.to(tl.int64)
            rest = least
            inside = tl.zeros_like(least)
            for j in range(0, used):
                c = _along(z, landmarks + end * rank, bases + (end * k + j) * rank, rank, COLUMNS, False)
                rest -= c * c
                inside += c * c / (tl.load(variances + end * k + j) + v)
            scan = inside + tl.maximum(rest, 0) / (tl.load(normal_variance + at) + v) > limit
            cost += rank * (1 + used)
    if scan:
        at, _closest = _nearest(z, landmarks, entries, size, at, far, rank, ROWS, COLUMNS, True)
        cost += size.to(tl.int64) * rank
    tl.store(out + 3 * row, at.to(tl.int64))
    tl.store(out + 3 * row + 1, steps)
    tl.store(out + 3 * row + 2, cost)


def _arguments(model: Model, z: Tensor, variance: Tensor, search: int) -> dict[str, Any]:
    size, k, rank = model.mixture.bases.shape
    d = model.graph.tangents
    check = model.rules.check
    columns = min(triton.next_power_of_2(rank), 512)
    tensors = model.mixture._asdict() | model.graph._asdict()
    return {name: tensor.contiguous() for name, tensor in tensors.items() if name in walk_kernel.arg_names} | {
        "rows": z.contiguous(),
        "variance": variance.to(z.dtype).contiguous(),
        "out": z.new_empty(len(z), 3, dtype=torch.int64),
        "size": size,
        "entry_count": len(model.graph.entries),
        "rank": rank,
        "k": k,
        "d": d,
        "limit": miss_limit(rank),
        "FIRST_ORDER": search in (MIXED, FIRST),
        "ZERO_ORDER": search not in (FIRST, EXHAUSTIVE),
        "ALONG_EDGES": check or search == ZERO,
        "CHECK": check and search == MIXED,
        "ROWS": min(_TILE // columns, 32),
        "COLUMNS": columns,
        "TANGENTS": triton.next_power_of_2(d),
    }


def locate(model: Model, z: Tensor, variance: Tensor, search: int) -> Tensor:
    """What the reference's `locate` returns, with no word from the device to the host."""
    arguments = _arguments(model, z, variance, search)
    if len(z):
        with torch.cuda.device_of(z):
            walk_kernel[(len(z),)](**arguments)
    return arguments["out"]
