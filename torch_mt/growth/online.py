"""A graph that grows sample by sample: the memory around the kernel of Algorithm 2."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..graph import FIRST_SLOTS, Frame, Graph, links
from ..native.linear import aligned
from ..native.simd import LANES, padded
from ..samples import chunk_rows
from ..traversal.cpu import across_lanes
from . import kernel
from .kernel import DONE, EDGE_SLOTS, LANDMARKS, TUNNEL_SLOTS, TURNED_AWAY, Arrays, Law
from .local_models import debias
from .wiring import choose_entries

_POOLS = {
    LANDMARKS: ("landmarks", "bases", "edge_spans", "tunnel_spans", "counts", "energy", "spread", "touched"),
    EDGE_SLOTS: ("edges", "edge_embeddings"),
    TUNNEL_SLOTS: ("tunnels",),
}


@dataclass
class Momentum:
    """What a snapshot leaves out, and growth needs in order to go on exactly as if unbroken."""

    energy: Tensor
    spread: Tensor
    edge_embeddings: Tensor
    entry_points: Tensor  # [S, r]: where the entries lay when they were chosen


def _room_for(size: int) -> int:
    return max(1 << (size - 1).bit_length(), 16)


def _resized(array: ndarray, length: int) -> ndarray:
    out = aligned(np.zeros((length, *array.shape[1:]), array.dtype))
    out[: len(array)] = array
    return out


class OnlineGraph:
    def __init__(self, law: Law, d: int) -> None:
        width = padded(law.rank)
        self.law, self._embeddings = law, np.zeros((0, d), np.float32)
        self.arrays = Arrays(
            landmarks=np.zeros((0, width), np.float32),
            bases=np.zeros((0, d, width), np.float32),
            edge_spans=np.zeros((0, 2), np.int32),
            edges=np.zeros(FIRST_SLOTS, np.int32),
            edge_embeddings=np.zeros((FIRST_SLOTS, d), np.float32),
            tunnel_spans=np.zeros((0, 2), np.int32),
            tunnels=np.zeros(FIRST_SLOTS, np.int32),
            entries=np.zeros(1, np.int32),
            entry_points=np.zeros((1, law.rank, LANES), np.float32),
            counts=np.zeros(0, np.int64),
            energy=np.zeros((0, d)),
            spread=np.zeros(0),
            touched=np.zeros(0, bool),
            used=np.array([0, FIRST_SLOTS, FIRST_SLOTS, 0], np.int64),
        )

    @classmethod
    def resume(cls, law: Law, graph: Graph, momentum: Momentum | None = None) -> "OnlineGraph":
        size, d = len(graph.landmarks), graph.edge_embeddings.shape[1]
        if momentum is None:
            n = graph.counts.double()
            energy = (graph.variances[:, :d] + 1 + law.rank / n[:, None]) * (n[:, None] - 1)
            spread = energy.sum(1) + (law.rank - d) * (n - 1)
            momentum = Momentum(energy, spread, graph.edge_embeddings, graph.landmarks[graph.entries])
        online = cls(law, d)
        arrays = {name: array.contiguous().numpy() for name, array in (graph._asdict() | vars(momentum)).items()}
        arrays["landmarks"], arrays["bases"] = (
            aligned(arrays["landmarks"], LANES),
            aligned(arrays["bases"][:, :d], LANES),
        )
        arrays["touched"] = np.zeros(size, bool)
        online.arrays = online.arrays._replace(
            **{name: _resized(arrays[name], _room_for(len(arrays[name]))) for pool in _POOLS.values() for name in pool},
            used=np.array([size, len(graph.edges), len(graph.tunnels), 0], np.int64),
        )
        online._enter_at(np.array(arrays["entries"]), arrays["entry_points"])
        online._embeddings = graph.edge_embeddings.numpy()
        return online

    @property
    def size(self) -> int:
        return int(self.arrays.used[LANDMARKS])

    @property
    def turned_away(self) -> int:
        """The samples that would have become landmarks, but for the cap."""
        return int(self.arrays.used[TURNED_AWAY])

    def sizes(self) -> dict[str, int]:
        edges, tunnels = (int(spans[:, 1].sum()) for spans in (self.arrays.edge_spans, self.arrays.tunnel_spans))
        return {"landmarks": self.size, "edges": edges, "tunnels": tunnels}

    def _enter_at(self, entries: ndarray, points: ndarray) -> None:
        self.arrays = self.arrays._replace(entries=entries, entry_points=across_lanes(points))

    def _enlarge(self, pool: int) -> None:
        old = {name: getattr(self.arrays, name) for name in _POOLS[pool]}
        self.arrays = self.arrays._replace(**{name: _resized(a, _room_for(len(a) + 1)) for name, a in old.items()})
        if pool == LANDMARKS and self.law.thorough and self.size:
            entries = choose_entries(self.arrays.landmarks[: self.size])
            self._enter_at(entries, self.arrays.landmarks[entries, : self.law.rank])

    def grow(self, z: ndarray, denoise: bool = False) -> tuple[ndarray, ndarray]:
        """Learn from z [n, r]. Returns each row's landmark (−1 if turned away) and, if asked, its estimate."""
        owners = np.empty(len(z), np.int32)
        denoised = np.empty((len(z) * denoise, padded(self.law.rank)), np.float32)
        step = chunk_rows(self.law.rank)
        for first in range(0, len(z), step):
            rows = z[first : first + step]
            rows = aligned(rows, LANES) if self.law.rank % LANES else np.ascontiguousarray(rows)
            while len(rows):
                done, full = kernel.grow(tuple(self.arrays), self.law, rows, owners[first:], denoised[first:])
                rows, first = rows[done:], first + done
                if full != DONE:
                    self._enlarge(full)
        return owners, denoised[:, : self.law.rank]

    def _trimmed(self) -> dict[str, ndarray]:
        pools = _POOLS.items()
        return {name: getattr(self.arrays, name)[: self.arrays.used[pool]] for pool, names in pools for name in names}

    def momentum(self) -> Momentum:
        arrays = self._trimmed()
        points = self.arrays.entry_points.swapaxes(1, 2).reshape(-1, self.law.rank)[: len(self.arrays.entries)]
        return Momentum(*map(torch.tensor, (arrays["energy"], arrays["spread"], arrays["edge_embeddings"], points)))

    def snapshot(self, frame: Frame) -> Graph:
        """A copy of the graph with every embedding fresh. Growth goes on with its own, whether asked or not."""
        a, rank = self._trimmed(), self.law.rank
        self._embeddings = _resized(self._embeddings, len(a["edges"]))
        kernel.refresh_embeddings(
            a["landmarks"], a["bases"], a["edge_spans"], a["edges"], a["touched"], self._embeddings
        )
        a["touched"][:] = False
        embeddings, slots = (
            torch.zeros(self._embeddings.shape, dtype=torch.float32),
            links(torch.from_numpy(a["edge_spans"]))[1],
        )
        embeddings[slots] = torch.from_numpy(self._embeddings)[slots]  # not what moved lists left behind
        copy = {name: torch.tensor(a[name]) for name in ("counts", "edge_spans", "edges", "tunnel_spans", "tunnels")}
        variances, slack, _ = debias(
            torch.tensor(a["energy"]), torch.tensor(a["spread"]), copy["counts"].double(), rank
        )
        return Graph(
            *frame,
            spectrum=torch.zeros(rank, dtype=torch.float32),
            landmarks=torch.from_numpy(a["landmarks"][:, :rank].copy()),
            bases=torch.from_numpy(a["bases"][..., :rank].copy()),
            variances=variances,
            slack=slack,
            ranks=torch.full((self.size,), variances.shape[1], dtype=torch.int32),
            edge_embeddings=embeddings,
            entries=torch.tensor(self.arrays.entries),
            **copy,
        )
