"""The learned model as plain tensors, and its invariants.

Everything but the frame lives in graph coordinates, where the training noise has unit variance.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

FIRST_SLOTS = 4  # the shortest padded list of edges or tunnels


class Frame(NamedTuple):
    """The way into graph coordinates and back. Matrices without rows stand for the identity."""

    origin: Tensor  # [D] float64
    unit: Tensor  # [D] float64: the training noise of each coordinate
    whitener: Tensor  # [D, D]: takes the correlation out of the noise; learning and the score need it
    encoder: Tensor  # [r, D], the whitener included
    decoder: Tensor  # [r, D]

    @classmethod
    def plain(cls, origin: Tensor, unit: Tensor) -> "Frame":
        return cls(origin, unit, *(torch.empty(0, len(origin), dtype=torch.float32) for _ in range(3)))

    def centre(self, x: Tensor) -> Tensor:
        return (x - self.origin.to(x.dtype)) / self.unit.to(x.dtype)

    def reduce(self, centred: Tensor) -> Tensor:
        return centred @ self.encoder.to(centred.dtype).T if len(self.encoder) else centred

    def expand(self, z: Tensor) -> Tensor:
        return z @ self.decoder.to(z.dtype) if len(self.decoder) else z

    def encode(self, x: Tensor) -> Tensor:
        return self.reduce(self.centre(x))

    def decode(self, z: Tensor) -> Tensor:
        return self.origin.to(z.dtype) + self.unit.to(z.dtype) * self.expand(z)


class Graph(NamedTuple):
    """Landmarks with their local models, edges and tunnels.

    Landmark i stands for a Gaussian with variance `variances[i, j]` along `bases[i, j]` for
    j < `ranks[i]`, and `slack[i]` along every other direction. The first d rows of `bases[i]` are its
    tangent basis. Its edges are `edges[start : start + count]` for `start, count = edge_spans[i]`.
    Each list is padded for itself, so a hub costs no other landmark anything.
    """

    origin: Tensor
    unit: Tensor
    whitener: Tensor
    encoder: Tensor
    decoder: Tensor
    spectrum: Tensor  # [r]: signal variances of the linear model, a Gaussian around the origin
    landmarks: Tensor  # [M, r]
    bases: Tensor  # [M, k, r]
    variances: Tensor  # [M, k]
    slack: Tensor  # [M]
    ranks: Tensor  # [M] int32
    counts: Tensor  # [M] int64
    edge_spans: Tensor  # [M, 2] int32
    edges: Tensor  # [E] int32
    edge_embeddings: Tensor  # [E, d]
    tunnel_spans: Tensor  # [M, 2] int32
    tunnels: Tensor  # [T] int32
    entries: Tensor  # [S] int32: a walk starts at the nearest of these landmarks

    @property
    def frame(self) -> Frame:
        return Frame(*self[: len(Frame._fields)])


class Rules(NamedTuple):
    """The numbers that steer a forward pass. They stay on the host, so reading them never waits for a GPU."""

    sigma: float  # the training noise level
    linear_share: float = 0.0  # prior probability of the linear model
    outside: float = 0.0  # signal variance along each direction outside the subspace
    walk_limit: float = 1.5  # above this noise variance every landmark is weighed, with no walk
    check: bool = False  # look along the edges before stopping, check the end, and mend a miss
    projection: bool = False  # given no sigma, project on the tangent basis


_INTEGERS = ("ranks", "edge_spans", "edges", "tunnel_spans", "tunnels", "entries")
DTYPES = (
    dict.fromkeys(Graph._fields, torch.float32)
    | dict.fromkeys(_INTEGERS, torch.int32)
    | {"origin": torch.float64, "unit": torch.float64, "counts": torch.int64}
)
_AXES = "D D wD eD eD r Mr Mkr Mk M M M M2 E Ed M2 T S"
_SHAPES = dict(zip(Graph._fields, _AXES.split(), strict=True))


def empty_graph() -> Graph:
    return Graph(*(torch.empty([0] * len(_SHAPES[name]), dtype=DTYPES[name]) for name in Graph._fields))


def miss_limit(rank: int) -> float:
    """The Mahalanobis distance² that noise alone passes in under 1 of 1,000 samples (Laurent–Massart)."""
    t = math.log(1000)
    return rank + 2 * math.sqrt(rank * t) + 2 * t


def slots_for(counts: Tensor) -> Tensor:
    """The padded length of lists: a power of two, so that most can take a new link where they are."""
    powers = 2 ** torch.frexp((counts - 1).clamp(min=FIRST_SLOTS - 1).double()).exponent.long()
    return powers * (counts > 0)


def links(spans: Tensor) -> tuple[Tensor, Tensor]:
    """The source landmark and the slot of every edge, or of every tunnel."""
    start, count = spans.long().unbind(1)
    source = torch.repeat_interleave(count)
    return source, torch.arange(len(source), device=spans.device) + (start - count.cumsum(0) + count)[source]


def neighbours(spans: Tensor, targets: Tensor, at: Tensor, width: int) -> tuple[Tensor, Tensor, Tensor]:
    """The lists of the landmarks `at` [B] as [B, width]: targets, slots, and which are no padding."""
    start, count = spans[at].long().unbind(1)
    column = torch.arange(width, device=at.device)
    real = column < count[:, None]
    slots = torch.where(real, start[:, None] + column, 0)
    return torch.where(real, targets[slots], at[:, None]), slots, real


def expect(condition: object, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)


def check_arrays(arrays: dict[str, Tensor], shapes: dict[str, str], sizes: dict[str, int]) -> None:
    """Each letter of `shapes` is one size throughout, noted in `sizes`, and all values are finite."""
    for name, letters in shapes.items():
        array = arrays[name]
        expect(array.ndim == len(letters), f"{name} has {array.ndim} axes, expected {len(letters)}")
        expected = [sizes.setdefault(letter, n) for letter, n in zip(letters, array.shape, strict=True)]
        expect(list(array.shape) == expected, f"{name} has shape {list(array.shape)}, expected {expected}")
        expect(array.isfinite().all(), f"{name} holds NaN or infinity")


def check_indices(name: str, indices: Tensor, size: int) -> None:
    expect(((indices >= 0) & (indices < size)).all(), f"{name} point outside the {size} landmarks")


def check_links(name: str, spans: Tensor, targets: Tensor) -> None:
    room = slots_for(spans[:, 1].clamp(min=0))
    inside = (spans >= 0).all() and (spans[:, 0] + room <= len(targets)).all() and room.sum() <= len(targets)
    expect(inside, f"the lists of {name} overrun their {len(targets)} slots")
    check_indices(name, targets, len(spans))


def check_graph(graph: Graph, rules: Rules) -> None:
    """Raise ValueError unless the kernels, which check no bounds, can safely run on this graph."""
    arrays, sizes = graph._asdict(), {"2": 2}
    for name, array in arrays.items():
        expect(array.dtype == DTYPES[name], f"{name} is {array.dtype}, expected {DTYPES[name]}")
    check_arrays(arrays, _SHAPES, sizes)
    expect(min(sizes[letter] for letter in "DrMkdSET") > 0, "an axis is empty")
    expect(sizes["r"] == (sizes["e"] or sizes["D"]) <= sizes["D"], "the subspace does not fit the landmarks")
    expect(sizes["w"] in (0, sizes["D"]), "the whitener is not square")
    expect(sizes["d"] <= sizes["k"] <= sizes["r"], "the bases do not fit the edge embeddings")
    expect(((graph.ranks >= 0) & (graph.ranks <= sizes["k"])).all(), "ranks exceed the bases")
    expect(sizes["S"] <= sizes["M"], "there are more entries than landmarks")
    check_links("edges", graph.edge_spans, graph.edges)
    check_links("tunnels", graph.tunnel_spans, graph.tunnels)
    check_indices("entries", graph.entries, sizes["M"])
    expect((graph.unit > 0).all() and (graph.counts > 0).all(), "a noise level or a count is not positive")
    expect(all((v >= 0).all() for v in (graph.spectrum, graph.variances, graph.slack)), "a variance is negative")
    numbers = all(math.isfinite(value) and value >= 0 for value in rules)
    expect(numbers and rules.sigma > 0 and rules.linear_share < 1, f"{rules} is out of range")
