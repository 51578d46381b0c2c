"""Further passes over the samples: refit the local models, merge, lend, and prune. All in graph coordinates."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..estimate import cpu
from ..estimate.near import candidate, locate, normalise, weigh
from ..estimate.packed import WIDEST, Packed, pack
from ..graph import Frame, Graph, Rules, miss_limit
from ..native.jit import kernel
from ..native.simd import LANES, take_ticket
from ..native.threads import share
from ..traversal.cpu import MIXED, UNCHECKED
from ..traversal.reference import distance, mahalanobis, rows_within_budget
from . import wiring
from .cells import Cells
from .local_models import local_models

LEARNING = Rules(sigma=1.0, check=True)
NEIGHBOURS = 10  # in the plane a cell touches six others; the rest allows for uneven spacing
_OWNERS = 3  # cells that one sample may count for
_LEAST_WEIGHT = 0.02  # a smaller share in a sample moves no statistic, and needs no edge


def identity_frame(rank: int) -> Frame:
    return Frame.plain(torch.zeros(rank, dtype=torch.float64), torch.ones(rank, dtype=torch.float64))


def unframed(graph: Graph) -> Graph:
    """The graph as a denoiser of rows that are in its coordinates already."""
    return graph._replace(**identity_frame(graph.landmarks.shape[1])._asdict())


@kernel
def _assign(counter: ndarray, fields: tuple, z: ndarray, ends: ndarray, owners: ndarray, weights: ndarray) -> None:
    model = Packed(*fields)
    row = np.zeros(model.landmarks.shape[1], np.float32)
    scratch = np.empty(model.edge_embeddings.shape[1] + 2 * LANES, np.float32)
    evidence = np.empty(int(model.numbers[WIDEST]) + 1)
    while True:
        first = 64 * take_ticket(counter)
        if first >= len(z):
            return
        for n in range(first, min(first + 64, len(z))):
            for j in range(z.shape[1]):
                row[j] = z[n, j]
            i = ends[n] = locate(model, row, 1.0, MIXED, scratch)[0]
            shares = evidence[: weigh(model, i, row, 1.0, evidence)]
            normalise(shares)
            mass = 0.0
            for place in range(owners.shape[1]):
                best = np.argmax(shares)
                counts = place == 0 or shares[best] >= _LEAST_WEIGHT
                owners[n, place], weights[n, place] = (candidate(model, i, best), shares[best]) if counts else (-1, 0.0)
                mass, shares[best] = mass + weights[n, place], 0.0
            for place in range(owners.shape[1]):
                weights[n, place] /= mass


def for_learning(graph: Graph) -> Packed:
    return pack(graph, LEARNING)


def assign(model: Packed, z: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """Each row's walk's end [n], and the landmarks most likely to have made it with their shares, [n, 3]."""
    ends, owners = np.empty(len(z), np.int64), np.empty((len(z), _OWNERS), np.int32)
    weights = np.empty(owners.shape, np.float32)
    share(_assign, len(z) * 5000, tuple(model), z, ends, owners, weights)
    return ends, owners, weights


def statistics(graph: Graph, z: ndarray) -> Cells:
    return Cells.of(z, *assign(for_learning(graph), z)[1:], graph.landmarks)


def _by_parts(function: object, graph: Graph, *arrays: Tensor) -> Tensor:
    parts = zip(*(array.split(rows_within_budget(graph.bases[0].numel())) for array in arrays), strict=True)
    return torch.cat([function(graph, *part) for part in parts])  # type: ignore[operator]


def _sparse(graph: Graph) -> Tensor:
    """Landmarks with too few samples for a plane: about as many as its d + 1 vectors, a few times over."""
    return graph.counts < 4 * (graph.edge_embeddings.shape[1] + 1)


def lend(graph: Graph) -> Graph:
    """Give each sparse landmark the directions of its nearest neighbour that is not, if it has fewer itself."""
    sparse = _sparse(graph)
    edges = wiring.pairs(graph.edge_spans, graph.edges)
    taker, giver = edges[sparse[edges[:, 0]] & ~sparse[edges[:, 1]]].unbind(1)
    order = distance(graph, graph.landmarks[taker], giver).argsort(stable=True)
    first = order[np.unique(taker[order].numpy(), return_index=True)[1]]
    taker, giver = taker[first], giver[first]
    needy = graph.ranks[taker] < graph.ranks[giver].clamp(max=graph.edge_embeddings.shape[1])
    taker, giver = taker[needy], giver[needy]
    fields = {name: getattr(graph, name).clone() for name in ("bases", "variances", "ranks")}
    for array in fields.values():
        array[taker] = array[giver]
    fields["variances"][taker] += graph.slack[taker, None]
    return graph._replace(**fields)


def around(graph: Graph) -> Tensor:
    return wiring.nearest_nearby(graph, NEIGHBOURS)


def refit(graph: Graph, cells: Cells, d: int | None = None) -> Graph:
    """The graph with the local models of these cells, and with edges to match, embedded in d tangents."""
    d = d or graph.edge_embeddings.shape[1]
    every, near = torch.arange(len(cells.mass)), around(graph._replace(landmarks=cells.mean.float()))
    graph, edges = graph._replace(**local_models(cells, every, near, d)), wiring.from_each(every, near)
    return wiring.embedded(lend(wiring.with_edges(graph, edges, d)))


def merged(graph: Graph) -> Graph:
    """Without the landmarks that a stronger neighbour makes redundant. Their links pass to that neighbour.

    A landmark is redundant within one standard deviation of the other, or, if it is sparse and far
    below the average, anywhere that the other explains.
    """
    size, rank = graph.landmarks.shape
    edges = wiring.pairs(graph.edge_spans, graph.edges)
    strength = graph.counts * size + torch.arange(size)
    weak, strong = edges[strength[edges[:, 0]] < strength[edges[:, 1]]].unbind(1)
    near = _by_parts(mahalanobis, graph, graph.landmarks[weak], torch.ones(len(weak)), strong)
    starved = _sparse(graph) & (4 * graph.counts < graph.counts.double().mean())
    redundant = near < torch.where(starved[weak], miss_limit(rank), 1.0)
    doomed = torch.zeros(size, dtype=torch.bool).index_fill_(0, weak[redundant], True)
    redundant &= ~doomed[strong]
    heir = torch.arange(size).scatter_reduce_(0, weak[redundant], strong[redundant], "amax", include_self=False)
    kept = heir == torch.arange(size)
    renumbered = (kept.cumsum(0) - 1)[heir]
    tunnels = wiring.pairs(graph.tunnel_spans, graph.tunnels)
    fields = {name: getattr(graph, name)[kept] for name in ("landmarks", "bases", "variances", "slack", "ranks")}
    counts = graph.counts.new_zeros(int(kept.sum())).index_add_(0, renumbered, graph.counts)
    graph = graph._replace(**fields, counts=counts, entries=renumbered[graph.entries].unique().int())
    return wiring.with_tunnels(wiring.with_edges(graph, renumbered[edges]), renumbered[tunnels])


def _ends(model: Packed, z: ndarray, search: int) -> Tensor:
    return torch.from_numpy(cpu.run(model, z, np.ones(1), cpu.LOCATE, search, z)[:, 0])


def reachable(graph: Graph) -> Graph:
    """With tunnels enough that the walk towards any landmark ends on it."""
    own = torch.arange(len(graph.landmarks))
    while True:
        ends = _ends(for_learning(graph), graph.landmarks.numpy(), UNCHECKED)
        lost = distance(graph, graph.landmarks, ends) > 0
        if not lost.any():
            return graph
        new = torch.stack([ends, own], 1)[lost]
        graph = wiring.with_tunnels(graph, torch.cat([wiring.pairs(graph.tunnel_spans, graph.tunnels), new]))


def remodelled(graph: Graph, cells: Cells) -> Graph:
    """The graph with the local models of these cells, and with the links that it had."""
    fields = local_models(cells, torch.arange(len(cells.mass)), around(graph), graph.edge_embeddings.shape[1])
    return reachable(wiring.embedded(lend(graph._replace(**fields))))


def pruned(graph: Graph, z: ndarray) -> Graph:
    """With only the edges that these samples weigh, and only the tunnels that their walks then need.

    Each landmark keeps its 2d nearest as well, for the samples that are still to come.
    """
    d = graph.edge_embeddings.shape[1]
    ends, owners, _ = (torch.from_numpy(array) for array in assign(for_learning(graph), z))
    weighed = wiring.from_each(ends, owners.long())
    nearest = wiring.from_each(torch.arange(len(graph.landmarks)), wiring.nearest_nearby(graph, 2 * d))
    graph = wiring.with_edges(graph, torch.cat([weighed[weighed[:, 1] >= 0], nearest]))
    graph = reachable(wiring.with_tunnels(wiring.with_entries(graph), nearest[:0]))
    model = for_learning(graph)
    mended = torch.stack([_ends(model, z, UNCHECKED), _ends(model, z, MIXED)], 1)
    return reachable(wiring.with_tunnels(graph, torch.cat([wiring.pairs(graph.tunnel_spans, graph.tunnels), mended])))
