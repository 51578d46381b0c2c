"""Algorithm 3 of the paper: descend, take one tunnel, descend again."""

import torch
from torch import Tensor

from ..graph import Graph, neighbours
from .reference import distance, nearest_listed, rows_within_budget, tangential


def _descend(graph: Graph, z: Tensor, state: Tensor, reach: float, tolerance: float, width: int) -> None:
    """Follow the gradient, cut to length `reach`, until it is shorter than `tolerance`.

    On a learned graph the paper's loop can cycle, so a row also stops at a step that leads no closer.
    """
    rank, d = z.shape[1], graph.edge_embeddings.shape[1]
    active = torch.arange(len(z), device=z.device)
    while len(active):
        at, rows = state[active, 0], z[active]
        gradient = tangential(graph, rows, at)
        length = gradient.norm(dim=1)
        target = gradient * (reach / length).clamp(max=1)[:, None]
        listed, slots, real = neighbours(graph.edge_spans, graph.edges, at, width)
        misfit = (graph.edge_embeddings[slots] - target[:, None]).square().sum(-1)
        ahead = listed.gather(1, misfit.masked_fill(~real, torch.inf).argmin(1, keepdim=True))[:, 0]
        steep = length > tolerance
        state[active, 2] += rank * d + steep * (real.sum(1) * d + rank)
        moving = steep & (distance(graph, rows, ahead) < distance(graph, rows, at))
        active = active[moving]
        state[active, 0] = ahead[moving]
        state[active, 1] += 1


def _locate(graph: Graph, z: Tensor, reach: float, tolerances: tuple[float, float], width: int) -> Tensor:
    state = torch.zeros(len(z), 3, dtype=torch.int64, device=z.device)
    state[:, 0], state[:, 2] = graph.entries[0], z.shape[1]
    _descend(graph, z, state, reach, tolerances[0], width)
    at = state[:, 0].clone()
    ahead = nearest_listed(graph, graph.tunnel_spans, graph.tunnels, z, at)
    closer = distance(graph, z, ahead) < distance(graph, z, at)
    state[:, 0] = torch.where(closer, ahead, at)
    state[:, 1] += closer
    state[:, 2] += graph.tunnel_spans[at, 1].long() * z.shape[1]
    _descend(graph, z, state, reach, tolerances[1], width)
    return state


def locate(graph: Graph, z: Tensor, reach: float | None, eps1: float | None, eps2: float | None) -> Tensor:
    """Landmark, steps and multiplications [B, 3]. R_a (`reach`), ε₁ and ε₂ are in units of σ.

    Without R_a a step may be as long as any edge. Either ε defaults to √d, the noise along the manifold.
    """
    d, width = graph.edge_embeddings.shape[1], max(int(graph.edge_spans[:, 1].max()), 1)
    tolerances = (d**0.5 if eps1 is None else eps1, d**0.5 if eps2 is None else eps2)
    parts = z.split(rows_within_budget((z.shape[1] + width) * d))
    return torch.cat([_locate(graph, part, reach or torch.inf, tolerances, width) for part in parts])
