"""Algorithm 1 as a Numba routine, which growth and the forward pass share."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...native.jit import inline
from ...native.linear import aligned, along, squared_distance
from ...native.simd import WIDE, at_least_lane, fma, item, load_wide, splat_wide, where_less
from ..interface import FIRST, ZERO


class Paths(NamedTuple):
    """What a walk reads."""

    graph: Any  # a `Graph` of arrays
    landmarks: ndarray  # with rows padded to whole vectors
    bases: ndarray  # likewise
    entry_points: ndarray  # the entries' landmarks, by `across_lanes`


def across_lanes(points: ndarray) -> ndarray:
    """[n, r] as [n / WIDE, r, WIDE], a point to a lane, in groups of four blocks. The last fills the spare lanes."""
    filled = np.concatenate([points, np.repeat(points[-1:], -len(points) % (4 * WIDE), 0)])
    return aligned(filled.reshape(len(filled) // WIDE, WIDE, points.shape[1]).swapaxes(1, 2))


@inline
def _nearer(distance: Any, first: int, least: Any, place: Any) -> tuple:
    return where_less(distance, least, distance, least), where_less(distance, least, first, place)


@inline
def nearest_lane(points: ndarray, z: ndarray) -> int:
    """The first of the points laid out by `across_lanes` that is nearest to z."""
    rank = points.shape[1]
    least = splat_wide(z, np.inf)
    place = splat_wide(z, 0)
    for first in range(0, len(points), 4):
        a = b = c = d = splat_wide(z, 0)
        for j in range(rank):
            at = (first * rank + j) * WIDE
            step = item(z, j) - load_wide(points, at)
            a = fma(step, step, a)
            step = item(z, j) - load_wide(points, at + rank * WIDE)
            b = fma(step, step, b)
            step = item(z, j) - load_wide(points, at + 2 * rank * WIDE)
            c = fma(step, step, c)
            step = item(z, j) - load_wide(points, at + 3 * rank * WIDE)
            d = fma(step, step, d)
        least, place = _nearer(a, first * WIDE, least, place)
        least, place = _nearer(b, (first + 1) * WIDE, least, place)
        least, place = _nearer(c, (first + 2) * WIDE, least, place)
        least, place = _nearer(d, (first + 3) * WIDE, least, place)
    return at_least_lane(least, place)


@inline
def nearest_to_lanes(points: ndarray, count: int, z: ndarray) -> Any:
    """`nearest_lane` among the first `count` points for rows z [r, WIDE], one to a lane, which share each point."""
    rank = points.shape[1]
    least = splat_wide(z, np.inf)
    place = splat_wide(z, 0)
    for first in range(0, count, 4):
        a = b = c = d = splat_wide(z, 0)
        at = first // WIDE * rank * WIDE + first % WIDE
        for j in range(0, rank * WIDE, WIDE):
            x = load_wide(z, j)
            sa, sb = x - item(points, at + j), x - item(points, at + j + 1)
            sc, sd = x - item(points, at + j + 2), x - item(points, at + j + 3)
            a, b, c, d = fma(sa, sa, a), fma(sb, sb, b), fma(sc, sc, c), fma(sd, sd, d)
        least, place = _nearer(a, first, least, place)
        least, place = _nearer(b, first + 1, least, place)
        least, place = _nearer(c, first + 2, least, place)
        least, place = _nearer(d, first + 3, least, place)
    return place


@inline
def _steepest_edge(paths: Paths, i: int, z: ndarray, gradient: ndarray) -> int:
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
    return graph.edges[start + best]


@inline
def _nearest_of(paths: Paths, span: ndarray, targets: ndarray, z: ndarray, best: int, least: float) -> tuple:
    for slot in range(span[0], span[0] + span[1]):
        j = item(targets, slot)
        distance = squared_distance(z, paths.landmarks[j])
        if distance < least:
            best = j
            least = distance
    return best, least


@inline
def walk(paths: Paths, z: ndarray, entry: int, search: int, thorough: bool, rank: int, scratch: ndarray) -> tuple:
    """Where the walk for z ends, from this one of the entries: landmark, squared distance, steps and multiplications.

    A thorough walk offers the edges to its zero-order steps, beside the tunnels. Each step lowers the
    distance strictly, so the walk ends on any graph and for any z. `scratch` holds d values.
    """
    graph = paths.graph
    d = graph.edge_embeddings.shape[1]
    i = int(graph.entries[entry])
    least = squared_distance(z, paths.landmarks[i])
    steps = 0
    cost = len(graph.entries) * rank
    while True:
        j = i
        distance = least
        if search != ZERO and graph.edge_spans[i, 1] > 0:
            j = _steepest_edge(paths, i, z, scratch)
            distance = squared_distance(z, paths.landmarks[j])
            cost += rank * d + graph.edge_spans[i, 1] * d + rank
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
