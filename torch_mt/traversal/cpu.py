"""Algorithm 1 as a Numba routine, which growth and the forward pass share."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..native.jit import inline
from ..native.linear import aligned, along, squared_distance
from ..native.simd import LANES, fma, load, splat, store, where_less

MIXED, FIRST, ZERO, EXHAUSTIVE, UNCHECKED = range(5)  # the last is MIXED without the check of its end


class Paths(NamedTuple):
    """What a walk reads: the fields of `Graph`, with rows padded to whole vectors."""

    landmarks: ndarray
    bases: ndarray
    edge_spans: ndarray
    edges: ndarray
    edge_embeddings: ndarray
    tunnel_spans: ndarray
    tunnels: ndarray
    entries: ndarray
    entry_points: ndarray  # the entries' landmarks, by `across_lanes`


def across_lanes(points: ndarray) -> ndarray:
    """[n, r] as [n / 8, r, 8], a point to a lane. The last point fills the spare lanes."""
    filled = np.concatenate([points, np.repeat(points[-1:], -len(points) % LANES, 0)])
    return aligned(filled.reshape(len(filled) // LANES, LANES, points.shape[1]).swapaxes(1, 2))


@inline
def nearest_lane(points: ndarray, z: ndarray, scratch: ndarray) -> int:
    """The first of the points laid out by `across_lanes` that is nearest to z."""
    least, block = splat(z, np.inf), splat(z, 0)
    for b in range(len(points)):
        distance = splat(z, 0)
        for j in range(points.shape[1]):
            step = splat(z, z[j]) - load(points[b], j * LANES)
            distance = fma(step, step, distance)
        block = where_less(distance, least, splat(z, b), block)
        least = where_less(distance, least, distance, least)
    store(scratch, 0, least)
    store(scratch, LANES, block)
    best = 0
    for lane in range(1, LANES):
        if (scratch[lane], scratch[LANES + lane]) < (scratch[best], scratch[LANES + best]):
            best = lane
    return int(scratch[LANES + best]) * LANES + best


@inline
def _steepest_edge(paths: Paths, i: int, z: ndarray, gradient: ndarray) -> int:
    """The neighbour whose embedding ξ has the largest ⟨Uᵀ(z − q), ξ⟩."""
    d = paths.edge_embeddings.shape[1]
    for a in range(d):
        gradient[a] = along(paths.bases[i, a], z, paths.landmarks[i])
    start = paths.edge_spans[i, 0]
    best, most = 0, -np.inf
    embeddings = paths.edge_embeddings[start : start + paths.edge_spans[i, 1]]
    for e in range(len(embeddings)):
        alignment = gradient[0] * embeddings[e, 0]
        if d == 2:  # a loop of two would cost several times its arithmetic
            alignment += gradient[1] * embeddings[e, 1]
        else:
            for a in range(1, d):
                alignment += gradient[a] * embeddings[e, a]
        if alignment > most:
            best, most = e, alignment
    return paths.edges[start + best]


@inline
def _nearest_of(paths: Paths, span: ndarray, targets: ndarray, z: ndarray, best: int, least: float) -> tuple:
    for j in targets[span[0] : span[0] + span[1]]:
        distance = squared_distance(z, paths.landmarks[j])
        if distance < least:
            best, least = j, distance
    return best, least


@inline
def walk(paths: Paths, z: ndarray, search: int, thorough: bool, rank: int, scratch: ndarray) -> tuple:
    """Where the walk for z ends: landmark, squared distance, steps and multiplications.

    A thorough walk offers the edges to its zero-order steps, beside the tunnels. Each step lowers the
    distance strictly, so the walk ends on any graph and for any z. `scratch` holds max(d, 16) values.
    """
    d = paths.edge_embeddings.shape[1]
    i = int(paths.entries[nearest_lane(paths.entry_points, z, scratch) if len(paths.entries) > 1 else 0])
    least = squared_distance(z, paths.landmarks[i])
    steps, cost = 0, len(paths.entries) * rank
    while True:
        j, distance = i, least
        if search != ZERO and paths.edge_spans[i, 1] > 0:
            j = _steepest_edge(paths, i, z, scratch)
            distance = squared_distance(z, paths.landmarks[j])
            cost += rank * d + paths.edge_spans[i, 1] * d + rank
        if search != FIRST and not distance < least:
            j, distance = _nearest_of(paths, paths.tunnel_spans[i], paths.tunnels, z, i, least)
            cost += paths.tunnel_spans[i, 1] * rank
            if thorough or search == ZERO:
                j, distance = _nearest_of(paths, paths.edge_spans[i], paths.edges, z, j, distance)
                cost += paths.edge_spans[i, 1] * rank
        if not distance < least:
            return i, least, steps, cost
        i, least, steps = j, distance, steps + 1
