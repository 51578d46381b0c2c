"""Edges, tunnels and entries for landmarks that have moved or merged."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..growth.algorithm2 import refresh_embeddings
from ..growth.entries import choose_entries
from ..growth.radius import NEIGHBOURS
from ..inference.training import GROUP
from ..model import Graph, Model
from ..model.graph import FIRST_SLOTS, links, slots_for
from ..native.jit import kernel
from ..native.products import squared_distance
from ..native.simd import LANES, aligned, padded


def _lists(pairs: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Spans and targets for these rows (from, to), without loops and repeats."""
    keys = (pairs[:, 0].long() * size + pairs[:, 1])[pairs[:, 0] != pairs[:, 1]]
    keys = torch.from_numpy(_distinct(keys.numpy()))
    counts = torch.bincount(keys // size, minlength=size)
    room = slots_for(counts)
    spans = torch.stack([room.cumsum(0) - room, counts], 1).int()
    targets = torch.zeros(max(int(room.sum()), FIRST_SLOTS), dtype=torch.int32)
    targets[links(spans)[1]] = (keys % size).int()
    return spans, targets


def _distinct(keys: ndarray) -> ndarray:
    keys = np.sort(keys)  # many times faster than np.unique, which hashes
    return keys[np.diff(keys, prepend=-1) != 0]


def embedded(model: Model, touched: Tensor | None = None) -> Model:
    """Renew the edge embeddings of a model, everywhere or around the touched landmarks."""
    graph = model.graph
    embeddings = graph.edge_embeddings.clone()
    flags = np.ones(model.mixture.size, bool) if touched is None else touched.numpy()
    landmarks = aligned(model.mixture.landmarks.numpy(), LANES)
    bases = aligned(model.mixture.bases[:, : graph.tangents].numpy(), LANES)
    refresh_embeddings(landmarks, bases, graph.edge_spans.numpy(), graph.edges.numpy(), flags, embeddings.numpy())
    return replace(model, graph=graph._replace(edge_embeddings=embeddings))


def with_neighbours(model: Model, edges: Tensor, d: int | None = None) -> Model:
    """Give a model these edges, in both directions. Their embeddings in d tangents are 0, which only a walk minds."""
    spans, targets = _lists(torch.cat([edges, edges.flip(1)]), model.mixture.size)
    embeddings = model.graph.edge_embeddings.new_zeros(len(targets), d or model.graph.tangents)
    return replace(model, graph=model.graph._replace(edge_spans=spans, edges=targets, edge_embeddings=embeddings))


def with_edges(model: Model, edges: Tensor, d: int | None = None) -> Model:
    """As `with_neighbours`, with the edges embedded."""
    return embedded(with_neighbours(model, edges, d))


def with_tunnels(model: Model, tunnels: Tensor) -> Model:
    spans, targets = _lists(tunnels, model.mixture.size)
    return replace(model, graph=model.graph._replace(tunnel_spans=spans, tunnels=targets))


def with_more_tunnels(model: Model, tunnels: Tensor) -> Model:
    return with_tunnels(model, torch.cat([model.graph.tunnel_pairs(), tunnels]))


def with_entries(model: Model) -> Model:
    entries = torch.from_numpy(choose_entries(model.mixture.landmarks.numpy()))
    return replace(model, graph=model.graph._replace(entries=entries))


@kernel
def _nearest_nearby(
    landmarks: ndarray, spans: ndarray, edges: ndarray, visitor: ndarray, nearest: ndarray, gaps: ndarray
) -> None:
    count = nearest.shape[1]
    for i in range(len(landmarks)):
        distances = gaps[i]
        visitor[i] = i
        for slot in range(spans[i, 0], spans[i, 0] + spans[i, 1]):
            via = edges[slot]
            for e in range(-1, spans[via, 1]):
                j = via if e < 0 else edges[spans[via, 0] + e]
                if visitor[j] == i:
                    continue
                visitor[j] = i
                place = count - 1
                distance = squared_distance(landmarks[i], landmarks[j])
                if distance < distances[place]:
                    while place > 0 and distance < distances[place - 1]:
                        nearest[i, place] = nearest[i, place - 1]
                        distances[place] = distances[place - 1]
                        place -= 1
                    nearest[i, place] = j
                    distances[place] = distance


def nearest_nearby(landmarks: Tensor, graph: Graph, count: int = NEIGHBOURS) -> Tensor:
    """The nearest landmarks within two edges of each, in order, [M, count].

    A landmark stands in for those that it lacks.
    """
    points = aligned(landmarks.numpy(), LANES)
    nearest = np.repeat(np.arange(len(points))[:, None], count, 1)
    gaps = np.full(nearest.shape, np.inf, np.float32)
    _nearest_nearby(points, graph.edge_spans.numpy(), graph.edges.numpy(), np.full(len(points), -1), nearest, gaps)
    return torch.from_numpy(nearest)


def from_each(sources: Tensor, targets: Tensor) -> Tensor:
    """Rows (from, to) for sources [n] and targets [n, m]."""
    return torch.stack([sources[:, None].expand_as(targets), targets], -1).flatten(0, 1)


def nearest_of_all(points: Tensor) -> Tensor:
    """The nearest neighbours of each point by exhaustive search, for so few points [M, r] that they need no graph."""
    distances = torch.cdist(points, points).fill_diagonal_(torch.inf)
    return distances.topk(min(NEIGHBOURS, max(len(points) - 1, 1)), largest=False).indices


def with_nearest_edges(model: Model) -> Model:
    near = nearest_of_all(model.mixture.landmarks)
    return with_entries(with_edges(model, from_each(torch.arange(len(near)), near)))


def _by_halves(points: ndarray, places: ndarray) -> ndarray:
    """Sort these places into the order of a k-d tree, whose leaves are whole groups."""
    if len(places) <= GROUP:
        return places
    members = points[places]
    half = padded(len(places) // 2, GROUP)
    places = places[members[:, members.var(0).argmax()].argpartition(half)]
    return np.concatenate([_by_halves(points, part) for part in (places[:half], places[half:])])


def in_spatial_order(model: Model) -> Model:
    """Renumber the landmarks so that near ones have near numbers.

    They then share lines of the cache, and a scan can pass over whole groups.
    """
    order = torch.from_numpy(_by_halves(model.mixture.landmarks.numpy(), np.arange(model.mixture.size)))
    numbers = order.argsort()
    graph = model.graph
    model = replace(
        model, mixture=model.mixture.select(order), graph=graph._replace(entries=numbers[graph.entries].int())
    )
    return with_tunnels(with_edges(model, numbers[graph.edge_pairs()]), numbers[graph.tunnel_pairs()])
