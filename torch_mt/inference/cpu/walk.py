"""Algorithm 1 as a Numba routine, which growth and the forward pass share."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...native.jit import inline
from ...native.products import along, squared_distance
from ...native.simd import item, prefetch
from ..interface import FIRST, ZERO


class WalkArrays(NamedTuple):
    """What a walk reads."""

    graph: Any  # a `Graph` of arrays
    landmarks: ndarray  # with rows padded to whole vectors
    bases: ndarray  # likewise
    entry_points: ndarray  # the entries' landmarks, by `across_lanes`


@inline
def _steepest_edge(paths: WalkArrays, i: int, z: ndarray, gradient: ndarray) -> int:
    """The neighbour whose embedding ξ has the largest ⟨Uᵀ(z − q), ξ⟩."""
    graph = paths.graph
    d = graph.edge_embeddings.shape[1]
    for a in range(d):
        gradient[a] = along(paths.bases[i, a], z, paths.landmarks[i])
    start = graph.edge_spans[i, 0]
    best = 0
    most = gradient.dtype.type(-np.inf)
    embeddings = graph.edge_embeddings
    for e in range(graph.edge_spans[i, 1]):
        at = (start + e) * d
        alignment = gradient[0] * item(embeddings, at)
        if d == 2:  # a loop of two would cost several times its arithmetic
            alignment += gradient[1] * item(embeddings, at + 1)
        else:
            for a in range(1, d):
                alignment += gradient[a] * item(embeddings, at + a)
        best = e if alignment > most else best
        most = max(most, alignment)
    return graph.edges[start + best] + 0


@inline
def _gradient_cost(paths: WalkArrays, i: int, rank: int) -> int:
    return (rank + paths.graph.edge_spans[i, 1]) * paths.graph.edge_embeddings.shape[1] + rank


@inline
def descend_together(paths: WalkArrays, z: ndarray, rank: int, found: ndarray, scratch: ndarray) -> None:
    """The first-order steps with which the walks of a few rows z begin.

    `found` holds each row's landmark, steps and multiplications so far, and a spare column. In a large graph a step
    waits for memory twice. So the rows take turns, and each asks for what it needs next.
    """
    graph = paths.graph
    _, k, width = paths.bases.shape
    walking = (1 << len(found)) - 1
    while walking:
        for n in range(len(found)):
            i = j = found[n, 0]
            if walking >> n & 1 and graph.edge_spans[i, 1] > 0:
                j = _steepest_edge(paths, i, z[n, :width], scratch)
                prefetch(paths.landmarks, j * width)
                prefetch(paths.bases, j * k * width)
                prefetch(graph.edge_spans, 2 * j)
            found[n, 3] = j
        walking = 0
        for n in range(len(found)):
            i, j, row = found[n, 0], found[n, 3], z[n, :width]
            if j != i and squared_distance(row, paths.landmarks[j]) < squared_distance(row, paths.landmarks[i]):
                walking |= 1 << n
                found[n, 0] = j
                found[n, 1] += 1
                found[n, 2] += _gradient_cost(paths, i, rank)
                prefetch(graph.edges, graph.edge_spans[j, 0])
                prefetch(graph.edge_embeddings, graph.edge_spans[j, 0] * graph.edge_embeddings.shape[1])


@inline
def _nearest_of(paths: WalkArrays, span: ndarray, targets: ndarray, z: ndarray, best: int, least: float) -> tuple:
    for slot in range(span[0], span[0] + span[1]):
        j = item(targets, slot) + 0
        distance = squared_distance(z, paths.landmarks[j])
        if distance < least:
            best = j
            least = distance
    return best, least


@inline
def walk(paths: WalkArrays, z: ndarray, i: int, search: int, thorough: bool, rank: int, scratch: ndarray) -> tuple:
    """Where the walk for z ends, from landmark i on: landmark, squared distance, steps and multiplications.

    A thorough walk offers the edges to its zero-order steps, beside the tunnels. Each step lowers the
    distance strictly, so the walk ends on any graph and for any z. `scratch` holds d values.
    """
    graph = paths.graph
    least = squared_distance(z, paths.landmarks[i])
    steps = cost = 0
    while True:
        j = i
        distance = least
        if search != ZERO and graph.edge_spans[i, 1] > 0:
            j = _steepest_edge(paths, i, z, scratch)
            distance = squared_distance(z, paths.landmarks[j])
            cost += _gradient_cost(paths, i, rank)
        if search != FIRST and not distance < least:
            j, distance = _nearest_of(paths, graph.tunnel_spans[i], graph.tunnels, z, i, least)
            cost += graph.tunnel_spans[i, 1] * rank
            if thorough or search == ZERO:
                j, distance = _nearest_of(paths, graph.edge_spans[i], graph.edges, z, j, distance)
                cost += graph.edge_spans[i, 1] * rank
        if not distance < least:
            return i, least, steps, cost
        i = j
        least = distance
        steps = steps + 1
