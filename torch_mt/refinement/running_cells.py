"""The cells of a stream, which take in rows a batch at a time and outlast a change of subspace."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from ..model import Graph, Mixture, Model
from ..model.checks import Layout, Sizes, check_tensors
from ..subspace.search import SubspaceFit
from . import wiring
from .cells import Cells
from .local_models import redrawn
from .pruning import reachable, refit, with_sparse_bases_filled

_CACHED = 1 << 16  # values of rows that are added up at once
_CELLS: Layout = {"mass": (torch.float64, "M"), "mean": (torch.float64, "Mr"), "scatter": (torch.float64, "Mrr")}


def _overwritten(old: Mixture, new: Mixture, touched: Tensor, counts: Tensor) -> Mixture:
    """Copy the mixture `old` with `new` in the places `touched`.

    It grows to as many landmarks as there are `counts`.
    """
    fields = {"counts": counts}
    for name in ("landmarks", "bases", "variances", "normal_variance", "ranks"):
        before = getattr(old, name)
        after = getattr(new, name)
        fields[name] = before.new_zeros(len(counts), *after.shape[1:])
        fields[name][tuple(map(slice, before.shape))] = before
        fields[name][touched] = after
    return old._replace(**fields)


@dataclass
class RunningCells:
    """The running statistics of a stream's cells."""

    cells: Cells
    centres: Tensor  # [M, D]: the cells' means in the data's coordinates

    @classmethod
    def from_model(cls, model: Model) -> "RunningCells":
        return cls(Cells.from_model(model), model.frame.decode(model.mixture.landmarks.double()))

    def add(self, model: Model, grown: Mixture, graph: Graph, rows: ndarray, z: ndarray, owners: ndarray) -> Model:
        """Add the rows to the cells of their `owners`, and draw the local models of those cells anew.

        `grown` and `graph` are what Algorithm 2 made of the model with these rows, whose coordinates are z.
        """
        if born := grown.size - model.mixture.size:
            self.cells = self.cells.extended(born)
            self.centres = pad(self.centres, (0, 0, 0, born))
        taken = owners >= 0
        if not taken.any():
            return model
        touched, local = (torch.from_numpy(a).long() for a in np.unique(owners[taken], return_inverse=True))
        batch = Cells.of(z[taken], local.int().numpy(), np.ones(len(local), np.float32), grown.landmarks[touched])
        # Early samples came from a wider cell, seen through a rougher subspace: weigh the n-th by √n.
        cells = self.cells[touched].faded((1 - batch.mass / grown.counts[touched]).sqrt()) + batch
        self.cells[touched] = cells
        sums, step = torch.zeros_like(self.centres[touched]), _CACHED // rows.shape[1] + 1
        for cell, some in zip(local.split(step), torch.from_numpy(np.flatnonzero(taken)).split(step), strict=True):
            sums.index_add_(0, cell, torch.from_numpy(rows[some.numpy()]).double())
        self.centres[touched] += (sums - batch.mass[:, None] * self.centres[touched]) / cells.mass[:, None]

        old = model.mixture
        near = wiring.nearest_nearby(grown.landmarks, graph)[touched]
        new = redrawn(model, self.cells, touched, near, old.bases.shape[1])
        mixture = _overwritten(old, new, touched, grown.counts)
        model = with_sparse_bases_filled(replace(model, mixture=mixture, graph=graph))
        changed = (model.mixture.ranks != mixture.ranks).index_fill_(0, touched, True)
        return wiring.embedded(model, changed)

    def fade(self, factor: float) -> None:
        """Let the rows so far count for less, as the cells that they came from were wider than those to come."""
        mass = self.cells.mass
        self.cells = self.cells.faded((mass * factor).clamp(min=mass.clamp(max=1)) / mass.clamp(min=1e-9))

    def carry_over(self, model: Model, subspace: SubspaceFit, d: int) -> Model:
        """Move the cells from the model's subspace into another. Returns their model there, without a frame."""
        before = model.frame.subspace
        after = subspace.frame.subspace
        assert before is not None and after is not None
        turn = after.encode(before.decoder.double())
        freedom = (self.cells.mass - 1).clamp(min=0)[:, None, None]
        scatter = (model.rules.sigma / subspace.sigma) ** 2 * turn.T @ self.cells.scatter @ turn
        # New directions held noise, for all that is known.
        scatter += freedom * (torch.eye(subspace.rank) - turn.T @ turn)
        mean = subspace.frame.encode(self.centres) * torch.from_numpy(subspace.shrink)
        self.cells = Cells(self.cells.mass, mean, scatter)

        moved = Model.unframed(model.mixture._replace(spectrum=subspace.spectrum), model.graph)
        moved = refit(replace(moved, facts=model.facts), self.cells, d)
        moved = replace(moved, mixture=moved.mixture._replace(counts=model.mixture.counts))
        return reachable(wiring.with_entries(moved))

    def check(self, sizes: Sizes) -> None:
        check_tensors(self.cells, _CELLS, sizes)
        check_tensors(self, {"centres": (torch.float64, "MD")}, sizes)
