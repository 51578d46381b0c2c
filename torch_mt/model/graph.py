"""The graph: the links by which a walk finds the landmarks to weigh."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import expect
from .checks import Layout, Sizes, check_tensors

FIRST_SLOTS = 4  # the shortest padded list of edges or tunnels

LAYOUT: Layout = {
    "edge_spans": (torch.int32, "M2"),
    "edges": (torch.int32, "E"),
    "edge_embeddings": (torch.float32, "Ed"),
    "tunnel_spans": (torch.int32, "M2"),
    "tunnels": (torch.int32, "T"),
    "entries": (torch.int32, "S"),
}


class Graph(NamedTuple):
    """The edges of landmark i are `edges[start : start + count]` for `start, count = edge_spans[i]`.

    Each list is padded for itself, so a hub costs no other landmark anything. Tunnels are kept likewise.
    Kernels take this same tuple with NumPy arrays in it.
    """

    edge_spans: Tensor  # [M, 2]
    edges: Tensor  # [E]
    edge_embeddings: Tensor  # [E, d]: each edge in the tangent basis of the landmark that it leaves
    tunnel_spans: Tensor  # [M, 2]
    tunnels: Tensor  # [T]
    entries: Tensor  # [S]: a walk starts at the nearest of these landmarks

    @classmethod
    def unlinked(cls, size: int, d: int) -> "Graph":
        """A graph of `size` landmarks with no edges, no tunnels, and the first as the only entry."""
        return cls(
            edge_spans=torch.zeros(size, 2, dtype=torch.int32),
            edges=torch.zeros(FIRST_SLOTS, dtype=torch.int32),
            edge_embeddings=torch.zeros(FIRST_SLOTS, d, dtype=torch.float32),
            tunnel_spans=torch.zeros(size, 2, dtype=torch.int32),
            tunnels=torch.zeros(FIRST_SLOTS, dtype=torch.int32),
            entries=torch.zeros(1, dtype=torch.int32),
        )

    @property
    def tangents(self) -> int:
        """The number d of tangents in which edges are embedded."""
        return self.edge_embeddings.shape[1]

    def max_degree(self) -> int:
        """The most edges that any landmark has. On a GPU this waits for the device."""
        return int(self.edge_spans[:, 1].max())

    def totals(self) -> dict[str, int]:
        """The numbers of landmarks, edges and tunnels. An edge counts once in each direction."""
        return {
            "landmarks": len(self.edge_spans),
            "edges": int(self.edge_spans[:, 1].sum()),
            "tunnels": int(self.tunnel_spans[:, 1].sum()),
        }

    def edge_pairs(self) -> Tensor:
        """The edges as rows (from, to)."""
        return _pairs(self.edge_spans, self.edges)

    def tunnel_pairs(self) -> Tensor:
        """The tunnels as rows (from, to)."""
        return _pairs(self.tunnel_spans, self.tunnels)

    def check(self, sizes: Sizes) -> None:
        """Needs M and k in `sizes`."""
        sizes["2"] = 2
        check_tensors(self, LAYOUT, sizes)
        expect(min(sizes[letter] for letter in "dSET") > 0, "an axis is empty")
        expect(sizes["d"] <= sizes["k"], "the bases do not fit the edge embeddings")
        expect(sizes["S"] <= sizes["M"], "there are more entries than landmarks")
        _check_lists("edges", self.edge_spans, self.edges)
        _check_lists("tunnels", self.tunnel_spans, self.tunnels)
        _check_indices("entries", self.entries, sizes["M"])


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


def _pairs(spans: Tensor, targets: Tensor) -> Tensor:
    source, slots = links(spans)
    return torch.stack([source, targets[slots].long()], 1)


def _check_indices(name: str, indices: Tensor, size: int) -> None:
    expect(((indices >= 0) & (indices < size)).all(), f"{name} point outside the {size} landmarks")


def _check_lists(name: str, spans: Tensor, targets: Tensor) -> None:
    room = slots_for(spans[:, 1].clamp(min=0))
    inside = (spans >= 0).all() and (spans[:, 0] + room <= len(targets)).all() and room.sum() <= len(targets)
    expect(inside, f"the lists of {name} overrun their {len(targets)} slots")
    _check_indices(name, targets, len(spans))
