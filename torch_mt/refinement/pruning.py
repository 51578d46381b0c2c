"""Removing the landmarks and links that are not needed, and adding the tunnels that then are."""

from dataclasses import replace

import torch
from numpy import ndarray
from torch import Tensor

from ..inference.interface import MIXED, UNCHECKED
from ..inference.reference.walk import distance, mahalanobis, rows_within_budget
from ..inference.training import Queries
from ..model import Mixture, Model
from ..model.mixture import miss_limit
from . import wiring


def sparse_landmarks(model: Model) -> Tensor:
    """Those with too few samples for a plane: about as many as its d + 1 vectors, a few times over."""
    return model.mixture.counts < 4 * (model.graph.tangents + 1)


def _mahalanobis_between(mixture: Mixture, points: Tensor, at: Tensor) -> Tensor:
    """Of the landmarks `points` from the landmarks `at`."""
    size = rows_within_budget(mixture.bases[0].numel())
    parts = zip(points.split(size), at.split(size), strict=True)
    return torch.cat([mahalanobis(mixture, mixture.landmarks[i], torch.ones(len(i)), j) for i, j in parts])


def merged(model: Model) -> Model:
    """Without the landmarks that a stronger neighbour makes redundant. Their links pass to that neighbour.

    A landmark is redundant within one standard deviation of the other, or, if it is sparse and far
    below the average, anywhere that the other explains.
    """
    mixture = model.mixture
    every = torch.arange(mixture.size)
    edges = model.graph.edge_pairs()
    strength = mixture.counts * mixture.size + every
    weak, strong = edges[strength[edges[:, 0]] < strength[edges[:, 1]]].unbind(1)
    starved = sparse_landmarks(model) & (4 * mixture.counts < mixture.counts.double().mean())
    redundant = _mahalanobis_between(mixture, weak, strong) < torch.where(starved[weak], miss_limit(mixture.rank), 1.0)
    doomed = torch.zeros(mixture.size, dtype=torch.bool).index_fill_(0, weak[redundant], True)
    redundant &= ~doomed[strong]
    heir = every.scatter_reduce(0, weak[redundant], strong[redundant], "amax", include_self=False)
    kept = heir == every
    renumbered = (kept.cumsum(0) - 1)[heir]

    counts = mixture.counts.new_zeros(int(kept.sum())).index_add_(0, renumbered, mixture.counts)
    entries = renumbered[model.graph.entries].unique().int()
    tunnels = model.graph.tunnel_pairs()
    model = replace(
        model, mixture=mixture.select(kept)._replace(counts=counts), graph=model.graph._replace(entries=entries)
    )
    return wiring.with_tunnels(wiring.with_edges(model, renumbered[edges]), renumbered[tunnels])


def reachable(model: Model) -> Model:
    """With tunnels enough that the walk towards any landmark ends on it."""
    landmarks = model.mixture.landmarks
    while True:
        ends = torch.from_numpy(Queries.unframed(model).ends(landmarks.numpy(), UNCHECKED))
        lost = distance(model.mixture, landmarks, ends) > 0
        if not lost.any():
            return model
        model = wiring.with_more_tunnels(model, torch.stack([ends, torch.arange(len(ends))], 1)[lost])


def pruned(model: Model, z: ndarray) -> Model:
    """With only the edges that these samples weigh, and only the tunnels that their walks then need.

    Each landmark keeps its 2d nearest as well, for the samples that are still to come.
    """
    ends, owners, _ = map(torch.from_numpy, Queries.unframed(model).assign(z))
    weighed = wiring.from_each(ends, owners.long())
    nearby = wiring.nearest_nearby(model.mixture.landmarks, model.graph, 2 * model.graph.tangents)
    nearest = wiring.from_each(torch.arange(model.mixture.size), nearby)
    model = wiring.with_edges(model, torch.cat([weighed[weighed[:, 1] >= 0], nearest]))
    model = reachable(wiring.with_tunnels(wiring.with_entries(model), nearest[:0]))
    queries = Queries.unframed(model)
    ends = torch.stack([torch.from_numpy(queries.ends(z, search)) for search in (UNCHECKED, MIXED)], 1)
    return reachable(wiring.with_more_tunnels(model, ends))
