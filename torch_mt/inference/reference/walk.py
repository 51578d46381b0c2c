"""Algorithm 1 in plain torch, for a whole batch on any device."""

import torch
from torch import Tensor

from ...model import Mixture, Model
from ...model.graph import neighbours
from ...model.mixture import miss_limit
from ..interface import EXHAUSTIVE, FIRST, MIXED, ZERO

BUDGET = 1 << 22  # values in the largest temporary
_STEPS_PER_SYNC = 4  # about the length of a walk


def rows_within_budget(values_per_row: int) -> int:
    return max(BUDGET // max(values_per_row, 1), 1)


def distance(mixture: Mixture, z: Tensor, at: Tensor) -> Tensor:
    """Squared distances from z [B, r] to the landmarks `at` [B] or [B, n]."""
    return ((z if at.ndim == 1 else z[:, None]) - mixture.landmarks[at]).square().sum(-1)


def tangent_bases(model: Model, at: Tensor) -> Tensor:
    """The tangent bases [B, d, r] of the landmarks `at`."""
    return model.mixture.bases[:, : model.graph.tangents][at]


def tangential(model: Model, z: Tensor, at: Tensor) -> Tensor:
    """Uᵀ(z − q), the negative Riemannian gradient, [B, d]."""
    return (tangent_bases(model, at) * (z - model.mixture.landmarks[at])[:, None]).sum(-1)


def nearest(points: Tensor, z: Tensor) -> Tensor:
    """A scan by differences, which unlike a matrix product survives an offset."""
    points = points.to(z.dtype)
    parts = z.split(rows_within_budget(len(points)))
    exact = "donot_use_mm_for_euclid_dist"
    return torch.cat([torch.cdist(part, points, compute_mode=exact).argmin(1) for part in parts])


def nearest_listed(mixture: Mixture, spans: Tensor, targets: Tensor, z: Tensor, at: Tensor) -> Tensor:
    """The nearest landmark in the list of each `at`, or `at` itself where the list is empty."""
    width = max(int(spans[at, 1].max()), 1) if len(at) else 1
    size = rows_within_budget(width * z.shape[1])
    ends = []
    for part, here in zip(z.split(size), at.split(size), strict=True):
        listed, _, real = neighbours(spans, targets, here, width)
        best = distance(mixture, part, listed).masked_fill(~real, torch.inf).argmin(1, keepdim=True)
        ends.append(listed.gather(1, best)[:, 0])
    return torch.cat(ends)


def mahalanobis(mixture: Mixture, z: Tensor, variance: Tensor, at: Tensor) -> Tensor:
    """The squared distance of each row from its landmark `at`, under that Gaussian plus the noise."""
    offset = z - mixture.landmarks[at]
    used = torch.arange(mixture.bases.shape[1], device=z.device) < mixture.ranks[at, None]
    along = (mixture.bases[at] * offset[:, None]).sum(-1).square() * used
    normal = (offset.square().sum(1) - along.sum(1)).clamp(min=0)
    inside = (along / (mixture.variances[at] + variance[:, None])).sum(1)
    return inside + normal / (mixture.normal_variance[at] + variance)


def _round(model: Model, z: Tensor, state: Tensor, search: int, width: int) -> tuple[Tensor, Tensor]:
    """A few first-order steps, then a zero-order step for the rows that stalled. Also says who goes on."""
    mixture = model.mixture
    graph = model.graph
    rank = mixture.rank
    d = graph.tangents
    at, steps, cost = state.unbind(1)
    least = distance(mixture, z, at)
    moving = torch.full_like(at, search != ZERO, dtype=torch.bool)
    for _ in range(_STEPS_PER_SYNC if search != ZERO else 0):
        listed, slots, real = neighbours(graph.edge_spans, graph.edges, at, width)
        alignment = (graph.edge_embeddings[slots] * tangential(model, z, at)[:, None]).sum(-1)
        ahead = listed.gather(1, alignment.masked_fill(~real, -torch.inf).argmax(1, keepdim=True))[:, 0]
        degree = real.sum(1)
        there = distance(mixture, z, ahead)
        cost = cost + (moving & (degree > 0)) * (rank * d + degree * d + rank)
        moving = moving & (there < least)
        at = torch.where(moving, ahead, at)
        least = torch.where(moving, there, least)
        steps = steps + moving
    if search != FIRST:
        stalled = ~moving
        start = at
        lists = [(graph.tunnel_spans, graph.tunnels)]
        if model.rules.check or search == ZERO:
            lists.append((graph.edge_spans, graph.edges))
        for spans, targets in lists:
            ahead = nearest_listed(mixture, spans, targets, z, start)
            there = distance(mixture, z, ahead)
            better = stalled & (there < least)
            at = torch.where(better, ahead, at)
            least = torch.where(better, there, least)
            cost = cost + stalled * spans[start, 1].long() * rank
        moving = moving | (at != start)
        steps = steps + (at != start)
    return torch.stack([at, steps, cost], 1), moving


def _walk(model: Model, z: Tensor, variance: Tensor, search: int, width: int) -> Tensor:
    mixture = model.mixture
    entries = model.graph.entries
    state = torch.zeros(len(z), 3, dtype=torch.int64, device=z.device)
    missed = torch.arange(len(z), device=z.device)
    if search != EXHAUSTIVE:
        state[:, 0] = entries[nearest(mixture.landmarks[entries], z)]
        state[:, 2] = len(entries) * mixture.rank
        active = missed
        while len(active):
            state[active], moving = _round(model, z[active], state[active], search, width)
            active = active[moving]
        if not model.rules.check or search != MIXED:
            return state
        state[:, 2] += mixture.rank * (1 + mixture.ranks[state[:, 0]])
        missed = missed[mahalanobis(mixture, z, variance, state[:, 0]) > miss_limit(mixture.rank)]
    state[missed, 0] = nearest(mixture.landmarks, z[missed])
    state[missed, 2] += mixture.rank * mixture.size
    return state


def locate(model: Model, z: Tensor, variance: Tensor, search: int) -> Tensor:
    """Landmark, steps and multiplications [B, 3] for finite rows z [B, r] with noise `variance` [B]."""
    width = max(model.graph.max_degree(), 1)
    size = rows_within_budget(model.mixture.bases[0].numel() + width * model.graph.tangents)
    parts = zip(z.split(size), variance.split(size), strict=True)
    return torch.cat([_walk(model, part, v, search, width) for part, v in parts])
