"""Algorithm 2 as a Numba kernel."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..inference.cpu.neighbours import project
from ..inference.cpu.scan import nearest_lane
from ..inference.cpu.walk import WalkArrays, walk
from ..inference.interface import MIXED
from ..model.graph import FIRST_SLOTS
from ..native.jit import inline, kernel, routine
from ..native.products import along, assign, squared_distance
from ..native.simd import LANES, fma, load, store
from .incremental_pca import orthonormalise, update_basis

LANDMARKS, EDGE_SLOTS, TUNNEL_SLOTS, TURNED_AWAY = range(4)  # places in `GraphArrays.used`
DONE = -1
# Updates between fresh embeddings, where walks rely on them. Growth must take the routes that walks on
# the synced graph take, or its tunnels lie elsewhere.
_STALEST = 16


class GraphArrays(NamedTuple):
    """A graph with room to grow."""

    paths: WalkArrays
    counts: ndarray
    energy: ndarray  # [M, d]: scatter along the tangents
    spread: ndarray  # [M]: scatter in all
    touched: ndarray  # [M]: changed since the last snapshot
    used: ndarray


class GrowthScratch(NamedTuple):
    """Scratch for `grow`."""

    rows: ndarray  # as in `update_basis`
    small: ndarray  # likewise
    scratch: ndarray  # as in `walk`
    distances: ndarray  # [M]
    chosen: ndarray  # [M]

    @classmethod
    def of(cls, size: int, d: int, width: int) -> "GrowthScratch":
        return cls(
            rows=np.zeros((d + 2, width), np.float32),
            small=np.empty((3, d + 1, d + 1)),
            scratch=np.empty(d + 2 * LANES, np.float32),
            distances=np.empty(size, np.float32),
            chosen=np.empty(size, np.int64),
        )


class RadiusLaw(NamedTuple):
    """How a graph grows. A landmark of n samples accepts those within R² = base + decay / nᵖᵒʷᵉʳ."""

    base: float
    decay: float
    power: float
    neighbour_radius: float  # squared
    neighbour_count: int  # a new landmark links to at most so many, the nearest
    max_landmarks: int
    rank: int
    thorough: bool  # as in `walk`
    seed: int


@inline
def _accepts(arrays: GraphArrays, law: RadiusLaw, i: int, distance: float) -> bool:
    return distance <= law.base or distance <= law.base + law.decay / arrays.counts[i] ** law.power


@inline
def _slots_to_append(count: int) -> int:
    """The new slots that a list of `count` needs in order to take one more."""
    if count == 0:
        return FIRST_SLOTS
    return 2 * count if count >= FIRST_SLOTS and count & (count - 1) == 0 else 0


@routine
def _append(span: ndarray, targets: ndarray, used: ndarray, pool: int, target: int) -> int:
    slots = _slots_to_append(span[1])
    if slots:
        for e in range(span[1]):
            targets[used[pool] + e] = targets[span[0] + e]
        span[0] = used[pool]
        used[pool] += slots
    targets[span[0] + span[1]] = target
    span[1] += 1
    return span[0] + span[1] - 1


@inline
def _embed(landmarks: ndarray, bases: ndarray, i: int, j: int, embedding: ndarray) -> None:
    for a in range(len(embedding)):
        embedding[a] = along(bases[i, a], landmarks[j], landmarks[i])


@routine
def _link(arrays: GraphArrays, i: int, j: int) -> None:
    span = arrays.paths.graph.edge_spans[i]
    embeddings = arrays.paths.graph.edge_embeddings
    before = span[0]
    arrays.touched[i] = True
    slot = _append(span, arrays.paths.graph.edges, arrays.used, EDGE_SLOTS, j)
    for e in range(span[1] - 1 if span[0] != before else 0):
        for a in range(embeddings.shape[1]):
            embeddings[span[0] + e, a] = embeddings[before + e, a]
    _embed(arrays.paths.landmarks, arrays.paths.bases, i, j, embeddings[slot])


@routine
def _absorb(
    arrays: GraphArrays, law: RadiusLaw, i: int, z: ndarray, distance: float, rows: ndarray, small: ndarray
) -> None:
    """Update the mean, the tangent basis and the edge embeddings of landmark i by an inlier."""
    graph = arrays.paths.graph
    q = arrays.paths.landmarks[i]
    basis = arrays.paths.bases[i]
    d = arrays.paths.bases.shape[1]
    n = arrays.counts[i] + 1
    arrays.counts[i] = n
    arrays.touched[i] = True
    arrays.spread[i] += distance * (n - 1) / n
    update_basis(basis, arrays.energy[i], z, q, (n - 1) / n, rows, small)
    step = np.float32(1 / n)
    for j in range(0, len(q), LANES):
        store(q, j, fma(load(z, j) - load(q, j), step, load(q, j)))
    # An embedding costs a pass over a neighbour. So it is recomputed ever more rarely as the count grows,
    # and in between it is carried along with the mean and the rotation of the basis.
    period = 1
    while 8 * period <= n and (law.thorough or period < _STALEST):
        period *= 2
    if n % period == 0:
        orthonormalise(basis, rows[d + 1])
    rotation = small[1]
    c = small[2, 0]
    moved = small[2, 1]
    for e in range(graph.edge_spans[i, 0], graph.edge_spans[i, 0] + graph.edge_spans[i, 1]):
        xi = graph.edge_embeddings[e]
        if n % period == 0:
            _embed(arrays.paths.landmarks, arrays.paths.bases, i, graph.edges[e] + 0, xi)
            continue
        for a in range(d):
            moved[a] = xi[a] - step * c[a]
        for a in range(d):
            xi[a] = 0
            for b in range(d):
                xi[a] += rotation[a, b] * moved[b]


@routine
def _choose_neighbours(distances: ndarray, law: RadiusLaw, chosen: ndarray) -> int:
    """Put the nearest landmarks within the radius into `chosen`, farthest first, and count them."""
    count = 0
    for j in range(len(distances)):
        full = count == law.neighbour_count
        if distances[j] > law.neighbour_radius or (full and distances[j] >= distances[chosen[0]]):
            continue
        if full:
            place = 0
            while place + 1 < count and distances[chosen[place + 1]] > distances[j]:
                chosen[place] = chosen[place + 1]
                place += 1
        else:
            place = count
            count = count + 1
            while place > 0 and distances[chosen[place - 1]] < distances[j]:
                chosen[place] = chosen[place - 1]
                place -= 1
        chosen[place] = j
    return count


@routine
def _add_landmark(
    arrays: GraphArrays, law: RadiusLaw, z: ndarray, chosen: ndarray, distances: ndarray, rows: ndarray, small: ndarray
) -> int:
    """Make z a landmark, with edges to the chosen ones and the basis that their directions suggest."""
    i = arrays.used[LANDMARKS]
    d = arrays.paths.bases.shape[1]
    arrays.used[LANDMARKS] += 1
    arrays.counts[i] = 1
    arrays.touched[i] = True
    assign(arrays.paths.landmarks[i], z)
    np.random.seed((law.seed * 1_000_003 + i) & 0xFFFFFFFF)  # Numba's own generator, one to a thread
    for a in range(d):
        for j in range(law.rank):
            arrays.paths.bases[i, a, j] = np.random.normal(0.0, 1.0)  # randn() takes longer to compile
    orthonormalise(arrays.paths.bases[i], rows[d + 1])
    for j in chosen:
        if distances[j] > 0:
            update_basis(
                arrays.paths.bases[i], arrays.energy[i], arrays.paths.landmarks[j], z, 1 / distances[j], rows, small
            )
    for j in chosen:
        _link(arrays, i, j)
        _link(arrays, j, i)
    return i


@kernel
def grow(
    arrays: GraphArrays, work: GrowthScratch, law: RadiusLaw, z: ndarray, owners: ndarray, denoised: ndarray
) -> tuple:
    """Learn from the rows of z in order, noting each one's landmark, and its estimate if `denoised` has rows.

    Returns the number of rows done, with DONE or with the pool that has no room for the next.
    """
    paths = arrays.paths
    graph = paths.graph
    used = arrays.used
    rows, small, scratch, distances, chosen = work.rows, work.small, work.scratch, work.distances, work.chosen
    for n in range(len(z)):
        size = used[LANDMARKS]
        i = 0
        distance = np.inf
        if size == len(arrays.counts):
            return n, LANDMARKS
        if size:
            entry = nearest_lane(paths.entry_points, z[n]) if len(graph.entries) > 1 else 0
            i = graph.entries[entry] + 0
            i, distance, _, _ = walk(paths, z[n], i, MIXED, law.thorough, law.rank, scratch)
        inlier = size > 0 and _accepts(arrays, law, i, distance)
        if not inlier and size >= law.max_landmarks:
            # No scan at the cap: data that is no manifold would pay for one on every sample.
            used[TURNED_AWAY] += 1
        elif not inlier:
            best = i
            for j in range(size):
                distances[j] = squared_distance(z[n], paths.landmarks[j])
            for j in range(size):
                if distances[j] < distance:
                    best = j
                    distance = distances[j]
            inlier = size > 0 and _accepts(arrays, law, best, distance)
            if inlier:
                if used[TUNNEL_SLOTS] + _slots_to_append(graph.tunnel_spans[i, 1]) > len(graph.tunnels):
                    return n, TUNNEL_SLOTS
                _append(graph.tunnel_spans[i], graph.tunnels, used, TUNNEL_SLOTS, best)
                i = best
            else:
                count = _choose_neighbours(distances[:size], law, chosen)
                slots = FIRST_SLOTS + 4 * count
                for j in chosen[:count]:
                    slots += _slots_to_append(graph.edge_spans[j, 1])
                if used[EDGE_SLOTS] + slots > len(graph.edges):
                    return n, EDGE_SLOTS
                i = _add_landmark(arrays, law, z[n], chosen[:count], distances, rows, small)
        owners[n] = i if inlier or used[LANDMARKS] > size else -1
        if len(denoised):
            project(paths.landmarks[i], paths.bases[i], z[n], denoised[n])
        if inlier:
            _absorb(arrays, law, i, z[n], distance, rows, small)
    return len(z), DONE


@kernel
def refresh_embeddings(
    landmarks: ndarray, bases: ndarray, spans: ndarray, edges: ndarray, touched: ndarray, embeddings: ndarray
) -> None:
    """Recompute the embedding of every edge that starts or ends at a touched landmark."""
    for i in range(len(spans)):
        for e in range(spans[i, 0], spans[i, 0] + spans[i, 1]):
            if touched[i] or touched[edges[e]]:
                _embed(landmarks, bases, i, edges[e] + 0, embeddings[e])
