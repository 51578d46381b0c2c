"""Algorithm 1 in plain torch, for a whole batch on any device. The kernels are tested against it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..graph import Graph, miss_limit, neighbours
from .cpu import EXHAUSTIVE, FIRST, MIXED, ZERO

BUDGET = 1 << 22  # values in the largest temporary
_STEPS_PER_SYNC = 4  # about the length of a walk


class Location(NamedTuple):
    """Where each sample's search ended, and what it took. A sample that is not finite has landmark −1."""

    landmark: Tensor
    steps: Tensor
    multiplications: Tensor


def rows_within_budget(values_per_row: int) -> int:
    return max(BUDGET // max(values_per_row, 1), 1)


def distance(graph: Graph, z: Tensor, at: Tensor) -> Tensor:
    """Squared distances from z [B, r] to the landmarks `at` [B] or [B, n]."""
    return ((z if at.ndim == 1 else z[:, None]) - graph.landmarks[at]).square().sum(-1)


def tangential(graph: Graph, z: Tensor, at: Tensor) -> Tensor:
    """Uᵀ(z − q), the negative Riemannian gradient, [B, d]."""
    tangents = graph.bases[:, : graph.edge_embeddings.shape[1]][at]
    return (tangents * (z - graph.landmarks[at])[:, None]).sum(-1)


def nearest(points: Tensor, z: Tensor) -> Tensor:
    """A scan by differences, which unlike a matrix product survives an offset."""
    points, exact = points.to(z.dtype), "donot_use_mm_for_euclid_dist"
    parts = z.split(rows_within_budget(len(points)))
    return torch.cat([torch.cdist(part, points, compute_mode=exact).argmin(1) for part in parts])


def nearest_listed(graph: Graph, spans: Tensor, targets: Tensor, z: Tensor, at: Tensor) -> Tensor:
    """The nearest landmark in the list of each `at`, or `at` itself where the list is empty."""
    width = max(int(spans[at, 1].max()), 1) if len(at) else 1
    size, ends = rows_within_budget(width * z.shape[1]), []
    for part, here in zip(z.split(size), at.split(size), strict=True):
        listed, _, real = neighbours(spans, targets, here, width)
        best = distance(graph, part, listed).masked_fill(~real, torch.inf).argmin(1, keepdim=True)
        ends.append(listed.gather(1, best)[:, 0])
    return torch.cat(ends)


def mahalanobis(graph: Graph, z: Tensor, variance: Tensor, at: Tensor) -> Tensor:
    offset = z - graph.landmarks[at]
    used = torch.arange(graph.bases.shape[1], device=z.device) < graph.ranks[at, None]
    c2 = (graph.bases[at] * offset[:, None]).sum(-1).square() * used
    rest = (offset.square().sum(1) - c2.sum(1)).clamp(min=0)
    return (c2 / (graph.variances[at] + variance[:, None])).sum(1) + rest / (graph.slack[at] + variance)


def _round(graph: Graph, z: Tensor, state: Tensor, search: int, thorough: bool, width: int) -> tuple[Tensor, Tensor]:
    """A few first-order steps, then a zero-order step for the rows that stalled. Also says who goes on."""
    rank, d = z.shape[1], graph.edge_embeddings.shape[1]
    at, steps, cost = state.unbind(1)
    least = distance(graph, z, at)
    moving = torch.full_like(at, search != ZERO, dtype=torch.bool)
    for _ in range(_STEPS_PER_SYNC if search != ZERO else 0):
        listed, slots, real = neighbours(graph.edge_spans, graph.edges, at, width)
        alignment = (graph.edge_embeddings[slots] * tangential(graph, z, at)[:, None]).sum(-1)
        ahead = listed.gather(1, alignment.masked_fill(~real, -torch.inf).argmax(1, keepdim=True))[:, 0]
        degree, there = real.sum(1), distance(graph, z, ahead)
        cost = cost + (moving & (degree > 0)) * (rank * d + degree * d + rank)
        moving = moving & (there < least)
        at, least, steps = torch.where(moving, ahead, at), torch.where(moving, there, least), steps + moving
    if search != FIRST:
        stalled, start = ~moving, at
        lists = [(graph.tunnel_spans, graph.tunnels), (graph.edge_spans, graph.edges)]
        for spans, targets in lists[: 2 if thorough or search == ZERO else 1]:
            ahead = nearest_listed(graph, spans, targets, z, start)
            there = distance(graph, z, ahead)
            better = stalled & (there < least)
            at, least = torch.where(better, ahead, at), torch.where(better, there, least)
            cost = cost + stalled * spans[start, 1].long() * rank
        moving, steps = moving | (at != start), steps + (at != start)
    return torch.stack([at, steps, cost], 1), moving


def _walk(graph: Graph, z: Tensor, variance: Tensor, search: int, check: bool, width: int) -> Tensor:
    size, rank = graph.landmarks.shape
    state = torch.zeros(len(z), 3, dtype=torch.int64, device=z.device)
    missed = torch.arange(len(z), device=z.device)
    if search != EXHAUSTIVE:
        state[:, 0] = graph.entries[nearest(graph.landmarks[graph.entries], z)]
        state[:, 2] = len(graph.entries) * rank
        active = missed
        while len(active):
            state[active], moving = _round(graph, z[active], state[active], search, check, width)
            active = active[moving]
        if not check or search != MIXED:
            return state
        state[:, 2] += rank * (1 + graph.ranks[state[:, 0]])
        missed = missed[mahalanobis(graph, z, variance, state[:, 0]) > miss_limit(rank)]
    state[missed, 0] = nearest(graph.landmarks, z[missed])
    state[missed, 2] += rank * size
    return state


def locate(graph: Graph, z: Tensor, variance: Tensor, search: int, check: bool) -> Tensor:
    """Landmark, steps and multiplications [B, 3] for finite rows z [B, r] with noise `variance` [B]."""
    width = max(int(graph.edge_spans[:, 1].max()), 1)
    size = rows_within_budget(graph.bases[0].numel() + width * graph.edge_embeddings.shape[1])
    parts = zip(z.split(size), variance.split(size), strict=True)
    return torch.cat([_walk(graph, part, v, search, check, width) for part, v in parts])
