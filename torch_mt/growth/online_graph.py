"""A graph that grows sample by sample: the memory around the kernel of Algorithm 2."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..inference.cpu.scan import across_lanes
from ..inference.cpu.walk import WalkArrays
from ..inputs.arrays import chunk_rows
from ..model import Graph, Mixture
from ..model.checks import Layout, Sizes, check_tensors
from ..model.graph import FIRST_SLOTS, links
from ..native.bundle import bundled
from ..native.simd import LANES, aligned, padded
from ..noise.marchenko_pastur import local_variances
from . import algorithm2
from .algorithm2 import DONE, EDGE_SLOTS, LANDMARKS, TUNNEL_SLOTS, TURNED_AWAY, GraphArrays, GrowthScratch, RadiusLaw
from .entries import choose_entries

# The arrays that are enlarged together.
_POOLS = {
    LANDMARKS: ("landmarks", "bases", "edge_spans", "tunnel_spans", "counts", "energy", "spread", "touched"),
    EDGE_SLOTS: ("edges", "edge_embeddings"),
    TUNNEL_SLOTS: ("tunnels",),
}
_STATE_LAYOUT: Layout = {
    "energy": (torch.float64, "Md"),
    "spread": (torch.float64, "M"),
    "edge_embeddings": (torch.float32, "Ed"),
    "entry_points": (torch.float32, "Sr"),
}


@dataclass
class GrowthState:
    """What a snapshot leaves out, and growth needs in order to go on exactly as if unbroken."""

    energy: Tensor  # each landmark's scatter along its tangents
    spread: Tensor  # and in all
    edge_embeddings: Tensor  # as growth left them, not all fresh
    entry_points: Tensor  # where the entries lay when they were chosen

    @classmethod
    def from_model(cls, mixture: Mixture, graph: Graph) -> "GrowthState":
        """A state that would lead to these local models."""
        rank = mixture.rank
        d = graph.tangents
        n = mixture.counts.double()
        energy = (mixture.variances[:, :d] + 1 + rank / n[:, None]) * (n[:, None] - 1)
        spread = energy.sum(1) + (rank - d) * (n - 1)
        return cls(energy, spread, graph.edge_embeddings, mixture.landmarks[graph.entries])

    def check(self, sizes: Sizes) -> None:
        check_tensors(self, _STATE_LAYOUT, sizes)


def _room_for(size: int) -> int:
    return max(1 << (size - 1).bit_length(), 16)


def _resized(array: ndarray, length: int) -> ndarray:
    out = aligned(np.zeros((length, *array.shape[1:]), array.dtype))
    out[: len(array)] = array
    return out


class OnlineGraph:
    """A graph under Algorithm 2, whose arrays grow as landmarks and links are added."""

    def __init__(self, law: RadiusLaw, d: int) -> None:
        width = padded(law.rank)
        self.law = law
        self._arrays: dict[str, Any] = {name: tensor.numpy() for name, tensor in Graph.unlinked(0, d)._asdict().items()}
        self._arrays |= {
            "landmarks": np.zeros((0, width), np.float32),
            "bases": np.zeros((0, d, width), np.float32),
            "entry_points": across_lanes(np.zeros((1, law.rank), np.float32)),
            "counts": np.zeros(0, np.int64),
            "energy": np.zeros((0, d)),
            "spread": np.zeros(0),
            "touched": np.zeros(0, bool),
            "used": np.array([0, FIRST_SLOTS, FIRST_SLOTS, 0], np.int64),
        }
        self._fresh_embeddings = np.zeros((0, d), np.float32)  # those of the last snapshot

    @classmethod
    def resume(
        cls, law: RadiusLaw, mixture: Mixture, graph: Graph, state: GrowthState | None = None, *, stale: bool = False
    ) -> "OnlineGraph":
        """Go on from a snapshot. With `stale`, the next one trusts none of this graph's embeddings."""
        state = state or GrowthState.from_model(mixture, graph)
        tensors = mixture._asdict() | graph._asdict() | vars(state)
        arrays = {name: tensor.contiguous().numpy() for name, tensor in tensors.items()}
        arrays["landmarks"] = aligned(arrays["landmarks"], LANES)
        arrays["bases"] = aligned(arrays["bases"][:, : graph.tangents], LANES)
        arrays["touched"] = np.full(mixture.size, stale)
        online = cls(law, graph.tangents)
        for pool, names in _POOLS.items():
            length = len(arrays[names[0]])
            online._arrays |= {name: _resized(arrays[name], _room_for(length)) for name in names}
            online._arrays["used"][pool] = length
        online._enter_at(np.array(arrays["entries"]), arrays["entry_points"])
        online._fresh_embeddings = graph.edge_embeddings.numpy()
        return online

    @property
    def size(self) -> int:
        return int(self._arrays["used"][LANDMARKS])

    @property
    def turned_away(self) -> int:
        """The samples that would have become landmarks, but for the cap."""
        return int(self._arrays["used"][TURNED_AWAY])

    def graph(self) -> Graph:
        """The links as they stand, in memory that further growth changes."""
        arrays = self._in_use()
        return Graph._make(torch.from_numpy(arrays[name]) for name in Graph._fields)

    def grow(self, z: ndarray, denoise: bool = False) -> tuple[ndarray, ndarray]:
        """Learn from z [n, r]. Returns each row's landmark (−1 if turned away) and, if asked, its estimate."""
        owners = np.empty(len(z), np.int32)
        denoised = np.empty((len(z) * denoise, padded(self.law.rank)), np.float32)
        step = chunk_rows(self.law.rank)
        for first in range(0, len(z), step):
            rows = z[first : first + step]
            rows = aligned(rows, LANES) if self.law.rank % LANES else np.ascontiguousarray(rows)
            while len(rows):
                done, full = algorithm2.grow(*self._for_kernel(), self.law, rows, owners[first:], denoised[first:])
                rows = rows[done:]
                first += done
                if full != DONE:
                    self._enlarge(full)
        return owners, denoised[:, : self.law.rank]

    def state(self) -> GrowthState:
        arrays = self._in_use()
        entry_points = arrays["entry_points"].swapaxes(1, 2).reshape(-1, self.law.rank)[: len(arrays["entries"])]
        return GrowthState(
            energy=torch.tensor(arrays["energy"]),
            spread=torch.tensor(arrays["spread"]),
            edge_embeddings=torch.tensor(arrays["edge_embeddings"]),
            entry_points=torch.tensor(entry_points),
        )

    def snapshot(self) -> tuple[Mixture, Graph]:
        """A copy with every embedding fresh. Growth goes on with its own, so a snapshot changes no result."""
        arrays = self._in_use()
        rank = self.law.rank
        counts = torch.tensor(arrays["counts"])
        variances, normal_variance, _ = local_variances(
            torch.tensor(arrays["energy"]), torch.tensor(arrays["spread"]), counts.double(), rank
        )
        mixture = Mixture(
            spectrum=torch.zeros(rank, dtype=torch.float32),
            landmarks=torch.from_numpy(arrays["landmarks"][:, :rank].copy()),
            bases=torch.from_numpy(arrays["bases"][..., :rank].copy()),
            variances=variances,
            normal_variance=normal_variance,
            ranks=torch.full((self.size,), variances.shape[1], dtype=torch.int32),
            counts=counts,
        )
        graph = Graph._make(tensor.clone() for tensor in self.graph())
        self._refresh_embeddings()
        slots = links(graph.edge_spans)[1]
        graph.edge_embeddings.zero_()  # of what moved lists left behind
        graph.edge_embeddings[slots] = torch.from_numpy(self._fresh_embeddings)[slots]
        return mixture, graph

    def _refresh_embeddings(self) -> None:
        arrays = self._in_use()
        self._fresh_embeddings = _resized(self._fresh_embeddings, len(arrays["edges"]))
        inputs = (arrays[name] for name in ("landmarks", "bases", "edge_spans", "edges", "touched"))
        algorithm2.refresh_embeddings(*inputs, self._fresh_embeddings)
        arrays["touched"][:] = False

    def _for_kernel(self) -> tuple[GraphArrays, GrowthScratch]:
        fields = self._arrays | {"graph": Graph._make(self._arrays[name] for name in Graph._fields)}
        fields["paths"] = WalkArrays._make(fields[name] for name in WalkArrays._fields)
        arrays = GraphArrays._make(fields[name] for name in GraphArrays._fields)
        return bundled(arrays), bundled(GrowthScratch.of(*self._arrays["bases"].shape))

    def _in_use(self) -> dict[str, Any]:
        """Views of the arrays, without their spare room."""
        used = self._arrays["used"]
        return self._arrays | {name: self._arrays[name][: used[pool]] for pool in _POOLS for name in _POOLS[pool]}

    def _enter_at(self, entries: ndarray, points: ndarray) -> None:
        self._arrays["entries"] = entries
        self._arrays["entry_points"] = across_lanes(points)

    def _enlarge(self, pool: int) -> None:
        for name in _POOLS[pool]:
            self._arrays[name] = _resized(self._arrays[name], _room_for(len(self._arrays[name]) + 1))
        if pool == LANDMARKS and self.law.thorough and self.size:
            landmarks = self._arrays["landmarks"][: self.size]
            entries = choose_entries(landmarks)
            self._enter_at(entries, landmarks[entries, : self.law.rank])
