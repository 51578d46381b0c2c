"""Algorithm 3 of the paper: descend, take one tunnel, descend again. It has no kernel."""

import torch
from torch import Tensor

from ...model import Model
from ...model.graph import neighbours
from .backend import locate_by
from .walk import distance, nearest_listed, rows_within_budget, tangential


def _descend(model: Model, z: Tensor, state: Tensor, reach: float, tolerance: float, width: int) -> None:
    """Follow the gradient, cut to length `reach`, until it is shorter than `tolerance`.

    On a learned graph the paper's loop can cycle, so a row also stops at a step that leads no closer.
    """
    mixture = model.mixture
    graph = model.graph
    rank = mixture.rank
    d = graph.tangents
    active = torch.arange(len(z), device=z.device)
    while len(active):
        at = state[active, 0]
        rows = z[active]
        gradient = tangential(model, rows, at)
        length = gradient.norm(dim=1)
        target = gradient * (reach / length).clamp(max=1)[:, None]
        listed, slots, real = neighbours(graph.edge_spans, graph.edges, at, width)
        misfit = (graph.edge_embeddings[slots] - target[:, None]).square().sum(-1)
        ahead = listed.gather(1, misfit.masked_fill(~real, torch.inf).argmin(1, keepdim=True))[:, 0]
        steep = length > tolerance
        state[active, 2] += rank * d + steep * (real.sum(1) * d + rank)
        moving = steep & (distance(mixture, rows, ahead) < distance(mixture, rows, at))
        active = active[moving]
        state[active, 0] = ahead[moving]
        state[active, 1] += 1


def _walk(model: Model, z: Tensor, reach: float, tolerances: tuple[float, float], width: int) -> Tensor:
    mixture = model.mixture
    graph = model.graph
    state = torch.zeros(len(z), 3, dtype=torch.int64, device=z.device)
    state[:, 0] = graph.entries[0]
    state[:, 2] = mixture.rank
    _descend(model, z, state, reach, tolerances[0], width)
    at = state[:, 0].clone()
    ahead = nearest_listed(mixture, graph.tunnel_spans, graph.tunnels, z, at)
    closer = distance(mixture, z, ahead) < distance(mixture, z, at)
    state[:, 0] = torch.where(closer, ahead, at)
    state[:, 1] += closer
    state[:, 2] += graph.tunnel_spans[at, 1].long() * mixture.rank
    _descend(model, z, state, reach, tolerances[1], width)
    return state


def locate(model: Model, x: Tensor, reach: float | None, eps1: float | None, eps2: float | None) -> Tensor:
    """Landmark, steps and multiplications [B, 3] for x [B, D]. R_a (`reach`), ε₁ and ε₂ are in units of σ.

    Without R_a a step may be as long as any edge. Either ε defaults to √d, the noise along the manifold.
    """
    d = model.graph.tangents
    width = max(model.graph.max_degree(), 1)
    tolerances = (d**0.5 if eps1 is None else eps1, d**0.5 if eps2 is None else eps2)
    size = rows_within_budget((model.mixture.rank + width) * d)

    def search(z: Tensor) -> Tensor:
        return torch.cat([_walk(model, part, reach or torch.inf, tolerances, width) for part in z.split(size)])

    return locate_by(model, x, search)
