"""Refitting landmarks to their cells, removing those that are not needed, and adding the tunnels that then are."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..inference.interface import MIXED, UNCHECKED
from ..inference.reference.walk import distance, mahalanobis, rows_within_budget
from ..inference.training import ModelQueries
from ..model import Mixture, Model
from ..model.mixture import miss_limit
from . import wiring
from .cells import Cells
from .local_models import redrawn


def with_sparse_bases_filled(model: Model) -> Model:
    """Give each sparse landmark the basis of its nearest neighbour that is not sparse, if that has more tangents."""
    mixture = model.mixture
    sparse = sparse_landmarks(model)
    edges = model.graph.edge_pairs()
    edges = edges[sparse[edges[:, 0]] & ~sparse[edges[:, 1]]]
    edges = edges[distance(mixture, mixture.landmarks[edges[:, 0]], edges[:, 1]).argsort(stable=True)]
    shortest = edges[np.unique(edges[:, 0].numpy(), return_index=True)[1]]
    needy = mixture.ranks[shortest[:, 0]] < mixture.ranks[shortest[:, 1]].clamp(max=model.graph.tangents)
    taker, giver = shortest[needy].unbind(1)
    fields = {name: getattr(mixture, name).clone() for name in ("bases", "variances", "ranks")}
    for tensor in fields.values():
        tensor[taker] = tensor[giver]
    fields["variances"][taker] += mixture.normal_variance[taker, None]
    return replace(model, mixture=mixture._replace(**fields))


def refit(model: Model, cells: Cells, d: int | None = None) -> Model:
    """Refit a model to these cells (the M step), with edges to match, embedded in d tangents."""
    d = d or model.graph.tangents
    every = torch.arange(len(cells.mass))
    near = wiring.nearest_nearby(cells.mean.float(), model.graph)
    model = replace(model, mixture=redrawn(model, cells, every, near, d))
    model = wiring.with_edges(model, wiring.from_each(every, near), d)
    return wiring.embedded(with_sparse_bases_filled(model))


def refit_keeping_links(model: Model, cells: Cells) -> Model:
    """Refit a model to these cells, and keep the links that it had."""
    every = torch.arange(len(cells.mass))
    near = wiring.nearest_nearby(model.mixture.landmarks, model.graph)
    model = replace(model, mixture=redrawn(model, cells, every, near, model.graph.tangents))
    return reachable(wiring.embedded(with_sparse_bases_filled(model)))


def em_pass(model: Model, z: ndarray, d: int | None = None) -> Model:
    """Run one pass of expectation–maximisation over the rows z."""
    model = merged(model)
    _, owners, weights = ModelQueries.unframed(model).assign(z)
    return refit(model, Cells.of(z, owners, weights, model.mixture.landmarks), d)


def sparse_landmarks(model: Model) -> Tensor:
    """Mark the landmarks with too few samples for a plane: under a few times its d + 1 vectors."""
    return model.mixture.counts < 4 * (model.graph.tangents + 1)


def _mahalanobis_between(mixture: Mixture, points: Tensor, at: Tensor) -> Tensor:
    """The Mahalanobis distances of the landmarks `points` from the landmarks `at`."""
    size = rows_within_budget(mixture.bases[0].numel())
    parts = zip(points.split(size), at.split(size), strict=True)
    return torch.cat([mahalanobis(mixture, mixture.landmarks[i], torch.ones(len(i)), j) for i, j in parts])


def merged(model: Model) -> Model:
    """Remove the landmarks that a stronger neighbour makes redundant. Their links pass to that neighbour.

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
    """Add tunnels until the walk towards any landmark ends on it."""
    landmarks = model.mixture.landmarks
    while True:
        ends = torch.from_numpy(ModelQueries.unframed(model).ends(landmarks.numpy(), UNCHECKED))
        lost = distance(model.mixture, landmarks, ends) > 0
        if not lost.any():
            return model
        model = wiring.with_more_tunnels(model, torch.stack([ends, torch.arange(len(ends))], 1)[lost])


def pruned(model: Model, z: ndarray) -> Model:
    """Keep only the edges that these samples weigh, and only the tunnels that their walks then need.

    Each landmark keeps its 2d nearest as well, for the samples that are still to come.
    """
    ends, owners, _ = map(torch.from_numpy, ModelQueries.unframed(model).assign(z))
    weighed = wiring.from_each(ends, owners.long())
    nearby = wiring.nearest_nearby(model.mixture.landmarks, model.graph, 2 * model.graph.tangents)
    nearest = wiring.from_each(torch.arange(model.mixture.size), nearby)
    model = wiring.with_edges(model, torch.cat([weighed[weighed[:, 1] >= 0], nearest]))
    model = reachable(wiring.with_tunnels(wiring.with_entries(model), nearest[:0]))
    queries = ModelQueries.unframed(model)
    ends = torch.stack([torch.from_numpy(queries.ends(z, search)) for search in (UNCHECKED, MIXED)], 1)
    return reachable(wiring.with_more_tunnels(model, ends))
