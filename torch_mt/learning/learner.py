"""The state behind a denoiser's buffers from which it learns on, and the small batches that wait to be learned from.

Drawing local models anew, and checking the subspace, take about as long for a thousand rows as for one. So a small
batch of familiar rows only moves its landmarks at once, as in Algorithm 2, and waits for others to share the rest.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..errors import expect
from ..growth.online_graph import GrowthState
from ..inference.reference.familiarity import misfit_limit
from ..inference.training import ModelQueries
from ..inputs.arrays import Shape
from ..model import Model, Settings
from ..model.checks import Sizes, check_tensors
from ..noise.covariance import NoiseCovariance
from ..noise.imputation import blanked
from ..noise.kinds.counts import check_counts
from ..noise.row_levels import QuietRun
from ..noise.standardise import check_range, encode
from ..refinement import wiring
from ..refinement.risk import RunningRisk
from ..refinement.running_cells import RunningCells
from ..subspace.moments import Moments
from ..subspace.search import SubspaceDrift
from .callback import Callback

_SHARE = 1 / 16  # of the rows so far that may wait, which is what they could take off the error of a local model
_MOST_ROWS = 2048
_MOST_VALUES = 1 << 22
_SMALL = 32  # rows; a larger batch pays for its own update


def may_repeat(rows: ndarray) -> bool:
    """A quick look, which takes some rows that only agree in part for repeats."""
    return len({row.tobytes() for row in rows[:, :: max(rows.shape[1] // 64, 1)]}) < len(rows)


@dataclass
class PendingBatch:
    """The rows of a small batch, and the landmarks that they were assigned to."""

    rows: Tensor  # [n, D], as they came
    owners: Tensor  # [n]: the landmarks that count them already


@dataclass
class PendingBatches:
    """Small batches that wait to update the model together, so that a batch's cost follows its size."""

    batches: list[PendingBatch] = field(default_factory=list)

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
        queries = ModelQueries(model, x.dtype.type, kept=True)
        _, owners, suspect = queries.estimates(x)
        if suspect.any() or (owners < 0).any():
            return None
        z = encode(imputed, model.frame)
        if queries.misfits(z, owners).max() > misfit_limit(model):
            return None
        landmarks = mixture.landmarks.numpy().copy()
        offsets = z - landmarks[owners]
        self.batches.append(PendingBatch(torch.from_numpy(rows.copy()), torch.from_numpy(owners.copy())))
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


@dataclass
class StreamStatistics:
    """What the default recipe needs in order to take in more samples. Its size does not depend on their number."""

    moments: Moments
    drift: SubspaceDrift
    cells: RunningCells
    risk: RunningRisk = field(default_factory=RunningRisk)
    quiet: QuietRun = field(default_factory=QuietRun)

    @classmethod
    def from_model(cls, model: Model) -> "StreamStatistics":
        return cls(Moments.from_model(model), SubspaceDrift(model.facts.samples), RunningCells.from_model(model))


@dataclass
class Successor:
    """The learner that a stream with a half-life has started on its newest samples."""

    seen: int = 0
    waiting: list[Tensor] = field(default_factory=list)  # batches that it has not learned yet
    model: Model | None = None
    memory: "LearnerMemory | None" = None

    def check(self, stream: Model) -> None:
        for rows in self.waiting:
            fits = rows.is_floating_point() and rows.shape[1:] == (stream.frame.size,)
            expect(fits and (stream.facts.noise.gaps or rows.isfinite().all()), "the stream's newest rows are invalid")
        if self.model is not None:
            fits = self.model.facts.shape == stream.facts.shape and self.model.frame.subspace is not None
            expect(fits and self.memory, "the model of the stream's newest rows does not fit")
            (self.memory or LearnerMemory()).check(self.model, self.model.check())


@dataclass
class LearnerMemory:
    """What a learner knows beyond its model. Learning can go on without it, from the model's own summary."""

    growth: GrowthState | None = None
    stream: StreamStatistics | None = None
    warm_up: Tensor | None = None  # a stream's first rows, which are fitted afresh whenever they have doubled
    fitted: int = 0  # how many of them the model was fitted to
    pending: PendingBatches = field(default_factory=PendingBatches)
    aligned: "LearnerMemory | None" = None  # of the learner of the aligned model
    successor: Successor | None = None

    def without_rows(self) -> "LearnerMemory":
        """A stream's statistics go too: a cell of one row, and the moments of a few, tell those rows."""
        return LearnerMemory(self.growth)

    def check(self, model: Model, sizes: Sizes) -> None:
        """Raise ValueError unless this fits the model, which has these sizes."""
        self.pending.check(model, sizes)
        if self.aligned is not None:
            expect(model.aligned and self.aligned.warm_up is None, "its stream has an aligned model that it lacks")
            self.aligned.check(model.aligned or model, (model.aligned or model).check())
        if self.successor is not None:
            self.successor.check(model)
        if self.growth is not None:
            self.growth.check(sizes)
        if self.stream is not None:
            self.stream.moments.check(sizes["D"])
            self.stream.cells.check(sizes)
        if self.warm_up is not None:
            check_tensors(self, {"warm_up": (None, "nD")}, sizes, model.facts.noise.gaps)


class Learner(ABC):
    """Learns a batch at a time. Each recipe has its own kind."""

    def __init__(
        self, settings: Settings, noise: NoiseCovariance | None, model: Model | None, memory: LearnerMemory
    ) -> None:
        self.settings = settings
        self.noise = noise
        self._model = model and model.alone()
        self._memory = memory
        self._whole = model  # with all its parts, for as long as nothing more is learned
        self._predictor = model and (model if model.regression else model.predictor)

    @property
    def shape(self) -> Shape | None:
        """The shape of a sample, once the model or the noise tells it."""
        known = self._model.facts if self._model else self.noise
        return tuple(known.shape) if known else None

    @property
    def has_learned(self) -> bool:
        return self._model is not None

    def _latest(self) -> Model | None:
        """The model of all rows so far, without a regression."""
        return self._model

    def model(self) -> Model | None:
        """A regression cannot follow landmarks that move, so it stays with the model that it was learned on."""
        if self._whole is None and (latest := self._latest()) is not None:
            self._whole = latest if self._predictor is None else replace(latest, predictor=self._predictor)
        return self._whole

    def take_regression(self, model: Model) -> None:
        """Take on the present model with a regression added."""
        self._whole = self._predictor = model

    def memory(self) -> LearnerMemory:
        return self._memory

    def check(self, rows: ndarray) -> None:
        """Raise ValueError if these finite rows are out of the range that the model can learn from."""
        if self._model is not None:
            check_range(blanked(rows, self._model.facts.noise), self._model.frame.scaling)
            if self.settings.noise == "counts":
                check_counts(self._model, rows)

    def add(self, rows: ndarray, shape: Shape, clean: ndarray | None, callback: Callback) -> None:
        """Learn from rows [n, D] that passed `check`."""
        self._whole = None
        self._add(rows, shape, clean, callback)

    @abstractmethod
    def _add(self, rows: ndarray, shape: Shape, clean: ndarray | None, callback: Callback) -> None: ...
