"""A model's landmarks drawn anew from their cells: the M step."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray

from ..inference.reference.walk import distance
from ..inference.training import Queries
from ..model import Model
from . import wiring
from .cells import Cells
from .local_models import redrawn
from .pruning import merged, reachable, sparse_landmarks


def with_sparse_bases_filled(model: Model) -> Model:
    """Each sparse landmark takes the basis of its nearest neighbour that is not sparse, if that has more tangents."""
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
    """With the local models of these cells, and with edges to match, embedded in d tangents."""
    d = d or model.graph.tangents
    every = torch.arange(len(cells.mass))
    near = wiring.nearest_nearby(cells.mean.float(), model.graph)
    model = replace(model, mixture=redrawn(model, cells, every, near, d))
    model = wiring.with_edges(model, wiring.from_each(every, near), d)
    return wiring.embedded(with_sparse_bases_filled(model))


def refit_keeping_links(model: Model, cells: Cells) -> Model:
    """With the local models of these cells, and with the links that it had."""
    every = torch.arange(len(cells.mass))
    near = wiring.nearest_nearby(model.mixture.landmarks, model.graph)
    model = replace(model, mixture=redrawn(model, cells, every, near, model.graph.tangents))
    return reachable(wiring.embedded(with_sparse_bases_filled(model)))


def em_pass(model: Model, z: ndarray, d: int | None = None) -> Model:
    """One pass of expectation–maximisation over the rows z."""
    model = merged(model)
    _, owners, weights = Queries.unframed(model).assign(z)
    return refit(model, Cells.of(z, owners, weights, model.mixture.landmarks), d)
