"""A graph laid out for the CPU kernels."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ..graph import Graph, Rules, miss_limit
from ..native.linear import PANEL, TILE, aligned, in_panels
from ..native.simd import LANES
from ..traversal.cpu import Paths, across_lanes

# Places in `Packed.numbers`, one array because Numba takes a flat tuple of arrays far faster than a mixed one.
LOG_LINEAR, OUTSIDE, WALK_LIMIT, MISS_LIMIT, CHECK, WIDEST, LOG_LINEAR_AT_ONE = range(7)


class Packed(NamedTuple):
    """The fields of `Paths`, and then what the estimate reads."""

    landmarks: ndarray
    bases: ndarray
    edge_spans: ndarray
    edges: ndarray
    edge_embeddings: ndarray
    tunnel_spans: ndarray
    tunnels: ndarray
    entries: ndarray
    entry_points: ndarray
    all_points: ndarray  # every landmark, by `across_lanes`
    origin: ndarray  # in the precision of the input, as are the next four
    unit: ndarray
    per_unit: ndarray
    encoder: ndarray  # by `in_panels`, with the unit folded in, as is the next
    decoder: ndarray
    spectrum: ndarray  # not padded: its length is the rank r
    variances: ndarray  # the slack stands wherever a landmark has no direction
    slack: ndarray
    ranks: ndarray
    log_weights: ndarray  # [M, 2]: log prior, and that less half the log-determinant at unit noise
    numbers: ndarray


assert Packed._fields[: len(Paths._fields)] == Paths._fields  # so that `walk` takes either


def log_weights(graph: Graph, rules: Rules) -> tuple[torch.Tensor, float]:
    """The log prior of each landmark [M], and of the linear model."""
    counts = graph.counts.double()
    linear = float(np.log(rules.linear_share)) if rules.linear_share else -np.inf
    return torch.log((1 - rules.linear_share) * counts / counts.sum()), linear


def pack(graph: Graph, rules: Rules, dtype: type = np.float32) -> Packed:
    """Copy a graph that lies on the CPU into the layout for inputs of `dtype`."""
    g = SimpleNamespace(**{name: tensor.detach().contiguous().numpy() for name, tensor in graph._asdict().items()})
    (size, k, rank), slack = g.bases.shape, np.array(g.slack)
    tile = TILE if k > TILE else 1
    variances = np.repeat(slack[:, None], k + -k % tile, 1)
    np.copyto(variances[:, :k], g.variances, where=np.arange(k) < g.ranks[:, None])
    prior, linear = log_weights(graph, rules)
    own, rest = np.log1p(variances, dtype=float), np.log1p(slack, dtype=float)
    at_one = prior.numpy() - 0.5 * ((own - rest[:, None]).sum(1) + rank * rest)
    linear_at_one = linear - 0.5 * np.log1p(g.spectrum, dtype=float).sum()
    widest = g.edge_spans[:, 1].max()
    numbers = [linear, rules.outside, rules.walk_limit, miss_limit(rank), rules.check, widest, linear_at_one]
    fields = (
        aligned(g.landmarks, LANES),
        aligned(g.bases, tile, LANES),
        *map(np.array, (g.edge_spans, g.edges, g.edge_embeddings, g.tunnel_spans, g.tunnels, g.entries)),
        across_lanes(g.landmarks[g.entries]),
        across_lanes(g.landmarks),
        *(aligned(vector, PANEL, dtype=dtype) for vector in (g.origin, g.unit, 1 / g.unit)),
        in_panels((g.encoder / g.unit).T, dtype),
        in_panels(g.decoder * g.unit, dtype),
        np.array(g.spectrum),
        variances,
        slack,
        np.array(g.ranks),
        np.stack([prior.numpy(), at_one], 1).reshape(size, 2),
        np.array(numbers, float),
    )
    return Packed._make(fields)
