"""Edges, tunnels and entries for landmarks that have moved or merged."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..graph import FIRST_SLOTS, Graph, links, slots_for
from ..native.jit import kernel
from ..native.linear import aligned, squared_distance
from ..native.simd import LANES
from .kernel import refresh_embeddings


def pairs(spans: Tensor, targets: Tensor) -> Tensor:
    """Edges or tunnels as rows (from, to)."""
    source, slots = links(spans)
    return torch.stack([source, targets[slots].long()], 1)


def _lists(links_: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The reverse of `pairs`, without loops and repeats."""
    keys = (links_[:, 0].long() * size + links_[:, 1])[links_[:, 0] != links_[:, 1]]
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


def embedded(graph: Graph, touched: Tensor | None = None) -> Graph:
    """With fresh edge embeddings, everywhere or around the touched landmarks."""
    embeddings, d = graph.edge_embeddings.clone(), graph.edge_embeddings.shape[1]
    flags = np.ones(len(graph.landmarks), bool) if touched is None else touched.numpy()
    landmarks, bases = aligned(graph.landmarks.numpy(), LANES), aligned(graph.bases[:, :d].numpy(), LANES)
    refresh_embeddings(landmarks, bases, graph.edge_spans.numpy(), graph.edges.numpy(), flags, embeddings.numpy())
    return graph._replace(edge_embeddings=embeddings)


def with_edges(graph: Graph, edges: Tensor, d: int | None = None) -> Graph:
    """With these edges, in both directions, embedded in d tangents."""
    spans, targets = _lists(torch.cat([edges, edges.flip(1)]), len(graph.landmarks))
    embeddings = graph.edge_embeddings.new_zeros(len(targets), d or graph.edge_embeddings.shape[1])
    return embedded(graph._replace(edge_spans=spans, edges=targets, edge_embeddings=embeddings))


def with_tunnels(graph: Graph, tunnels: Tensor) -> Graph:
    spans, targets = _lists(tunnels, len(graph.landmarks))
    return graph._replace(tunnel_spans=spans, tunnels=targets)


@kernel
def _nearest_nearby(landmarks: ndarray, spans: ndarray, edges: ndarray, count: int) -> ndarray:
    size = len(landmarks)
    nearest, visitor = np.empty((size, count), np.int64), np.full(size, -1)
    distances = np.empty(count, np.float32)
    for i in range(size):
        nearest[i], distances[:], visitor[i] = i, np.inf, i
        for via in edges[spans[i, 0] : spans[i, 0] + spans[i, 1]]:
            for e in range(-1, spans[via, 1]):
                j = via if e < 0 else edges[spans[via, 0] + e]
                if visitor[j] == i:
                    continue
                visitor[j], place = i, count - 1
                distance = squared_distance(landmarks[i], landmarks[j])
                if distance < distances[place]:
                    while place > 0 and distance < distances[place - 1]:
                        nearest[i, place], distances[place] = nearest[i, place - 1], distances[place - 1]
                        place -= 1
                    nearest[i, place], distances[place] = j, distance
    return nearest


def nearest_nearby(graph: Graph, count: int) -> Tensor:
    """For each landmark the nearest within two edges, in order, [M, count]. It stands in for those lacking."""
    landmarks = aligned(graph.landmarks.numpy(), LANES)
    return torch.from_numpy(_nearest_nearby(landmarks, graph.edge_spans.numpy(), graph.edges.numpy(), count))


def from_each(sources: Tensor, targets: Tensor) -> Tensor:
    """Rows (from, to) for sources [n] and targets [n, m]."""
    return torch.stack([sources[:, None].expand_as(targets), targets], -1).flatten(0, 1)


@kernel
def _farthest_points(landmarks: ndarray, count: int) -> ndarray:
    chosen, gaps = np.zeros(count, np.int32), np.full(len(landmarks), np.inf, np.float32)
    for n in range(1, count):
        last, widest = landmarks[chosen[n - 1]], -1.0
        for j in range(len(landmarks)):
            gaps[j] = min(gaps[j], squared_distance(last, landmarks[j]))
            if gaps[j] > widest:
                chosen[n], widest = j, gaps[j]
    return chosen


def choose_entries(landmarks: ndarray) -> ndarray:
    """A coarse net of the landmarks to start walks from.

    Scanning S entries and walking through the M/S landmarks around one balance at S ∝ √M. The scan
    takes eight landmarks at a time, hence the generous factor.
    """
    count = min(len(landmarks), math.ceil(math.sqrt(LANES * len(landmarks))))
    return _farthest_points(aligned(landmarks, LANES), count)


def with_entries(graph: Graph) -> Graph:
    return graph._replace(entries=torch.from_numpy(choose_entries(graph.landmarks.numpy())))
