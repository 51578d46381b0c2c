"""What stands behind a denoiser's buffers: all that is known, and the means to learn more."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from numpy import ndarray
from torch import Tensor

from ..growth.online_graph import GrowthState
from ..inputs.arrays import Shape
from ..model import Model, Settings
from ..model.checks import Sizes, check_tensors
from ..noise.covariance import Noise
from ..noise.imputation import blanked
from ..noise.kinds.counts import check_counts
from ..noise.row_levels import QuietRun
from ..noise.standardise import check_range
from ..refinement.risk import RunningRisk
from ..refinement.running_cells import RunningCells
from ..subspace.drift import Drift
from ..subspace.moments import Moments
from .callback import Callback
from .pending import Pending


@dataclass
class StreamStatistics:
    """What the default recipe needs in order to take in more samples. Its size does not depend on their number."""

    moments: Moments
    drift: Drift
    cells: RunningCells
    risk: RunningRisk = field(default_factory=RunningRisk)
    quiet: QuietRun = field(default_factory=QuietRun)

    @classmethod
    def from_model(cls, model: Model) -> "StreamStatistics":
        return cls(Moments.from_model(model), Drift(model.facts.samples), RunningCells.from_model(model))


@dataclass
class Memory:
    """What a learner knows beyond its model. Learning can go on without it, from the model's own summary."""

    growth: GrowthState | None = None
    stream: StreamStatistics | None = None
    warm_up: Tensor | None = None  # a stream's first rows, which are fitted afresh whenever they have doubled
    fitted: int = 0  # how many of them the model was fitted to
    pending: Pending = field(default_factory=Pending)

    def without_rows(self) -> "Memory":
        """A stream's statistics go too: a cell of one row, and the moments of a few, tell those rows."""
        return Memory(self.growth)

    def check(self, model: Model, sizes: Sizes) -> None:
        """Raise ValueError unless this fits the model, which has these sizes."""
        self.pending.check(model, sizes)
        if self.growth is not None:
            self.growth.check(sizes)
        if self.stream is not None:
            self.stream.moments.check(sizes["D"])
            self.stream.cells.check(sizes)
        if self.warm_up is not None:
            check_tensors(self, {"warm_up": (None, "nD")}, sizes, model.facts.noise.gaps)


class Learner(ABC):
    """Learns a batch at a time. Each recipe has its own kind."""

    def __init__(self, settings: Settings, noise: Noise | None, model: Model | None, memory: Memory) -> None:
        self.settings = settings
        self.noise = noise
        self._model = model
        self._memory = memory

    @property
    def shape(self) -> Shape | None:
        """Of one sample, once the model or the noise tells it."""
        known = self._model.facts if self._model else self.noise
        return tuple(known.shape) if known else None

    @property
    def has_learned(self) -> bool:
        return self._model is not None

    def model(self) -> Model | None:
        return self._model

    def memory(self) -> Memory:
        return self._memory

    def check(self, rows: ndarray) -> None:
        """Raise ValueError if these finite rows are out of the range that the model can learn from."""
        if self._model is not None:
            check_range(blanked(rows, self._model.facts.noise), self._model.frame.scaling)
            if self.settings.noise == "counts":
                check_counts(self._model, rows)

    @abstractmethod
    def add(self, rows: ndarray, shape: Shape, clean: ndarray | None, callback: Callback) -> None:
        """Learn from rows [n, D] that passed `check`."""
