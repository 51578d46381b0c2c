"""Small batches of a stream, at a cost that follows the batch.

Drawing local models anew, and checking the subspace, take about as long for a thousand rows as for one. So a small
batch of familiar rows only moves its landmarks at once, as in Algorithm 2, and waits for others to share the rest.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..errors import expect
from ..inference.reference.familiarity import misfit_limit
from ..inference.training import Queries
from ..model import Model
from ..model.checks import Sizes, check_tensors
from ..noise.standardise import encode
from ..refinement import wiring

_SHARE = 1 / 16  # of the rows so far that may wait, which is what they could take off the error of a local model
_MOST_ROWS = 2048
_MOST_VALUES = 1 << 22
_SMALL = 32  # rows; a larger batch pays for its own update


def may_repeat(rows: ndarray) -> bool:
    """A quick look, which takes some rows that only agree in part for repeats."""
    return len({row.tobytes() for row in rows[:, :: max(rows.shape[1] // 64, 1)]}) < len(rows)


@dataclass
class Batch:
    rows: Tensor  # [n, D], as they came
    owners: Tensor  # [n]: the landmarks that count them already


@dataclass
class Pending:
    batches: list[Batch] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._count = sum(len(batch.rows) for batch in self.batches)

    def has_room(self, model: Model, count: int) -> bool:
        waiting = count + self._count
        most = min(_SHARE * model.facts.samples, _MOST_ROWS, _MOST_VALUES / model.frame.size)
        return count <= _SMALL and waiting <= most

    def take(self, model: Model, rows: ndarray, imputed: ndarray) -> Model | None:
        """The model with its landmarks moved by these rows. None if one of them is news, and must not wait."""
        mixture = model.mixture
        x = np.array(imputed, np.float32 if imputed.dtype == np.float32 else np.float64, order="C")
        queries = Queries(model, x.dtype.type, kept=True)
        _, owners, suspect = queries.estimates(x)
        if suspect.any() or (owners < 0).any():
            return None
        z = encode(imputed, model.frame)
        if queries.misfits(z, owners).max() > misfit_limit(model):
            return None
        landmarks = mixture.landmarks.numpy().copy()
        offsets = z - landmarks[owners]
        self.batches.append(Batch(torch.from_numpy(rows.copy()), torch.from_numpy(owners.copy())))
        self._count += len(rows)
        added = np.bincount(owners, minlength=mixture.size)
        counts = mixture.counts.numpy() + added
        np.add.at(landmarks, owners, (offsets / counts[owners, None]).astype(np.float32))
        moved = replace(
            model,
            mixture=mixture._replace(landmarks=torch.from_numpy(landmarks), counts=torch.from_numpy(counts)),
            facts=replace(model.facts, samples=model.facts.samples + len(rows)),
        )
        return wiring.embedded(moved, torch.from_numpy(added > 0))

    def release(self, model: Model) -> tuple[Model, list[ndarray]]:
        """The rows that wait, and the model that no longer counts them."""
        batches, self.batches, self._count = self.batches, [], 0
        if not batches:
            return model, []
        owners = torch.cat([batch.owners for batch in batches])
        mixture = model.mixture._replace(counts=model.mixture.counts.index_add(0, owners, -torch.ones_like(owners)))
        facts = replace(model.facts, samples=model.facts.samples - len(owners))
        return replace(model, mixture=mixture, facts=facts), [batch.rows.numpy() for batch in batches]

    def check(self, model: Model, sizes: Sizes) -> None:
        counts = model.mixture.counts
        for batch in self.batches:
            check_tensors(
                batch, {"rows": (None, "nD"), "owners": (torch.int64, "n")}, {"D": sizes["D"]}, model.facts.noise.gaps
            )
            known = batch.rows.is_floating_point() and ((batch.owners >= 0) & (batch.owners < len(counts))).all()
            expect(known, "the stream's buffered rows are not floats, or name landmarks that do not exist")
            counts = counts - torch.bincount(batch.owners, minlength=len(counts))
        expect(
            (counts > 0).all() and self._count < model.facts.samples,
            "the stream has more buffered rows than its landmarks count",
        )
