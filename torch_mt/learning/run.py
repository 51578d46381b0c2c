"""The surroundings of a long fit: its progress bar, its monitor, its checkpoint and the other ranks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from numpy import ndarray
from tqdm import tqdm

from ..inputs.samples import Samples
from ..monitor import Monitor
from ..native.team import Team
from .checkpoint import CheckpointFile

T = TypeVar("T")


@dataclass
class Position:
    """Rows done in one pass over the data."""

    rows: int = 0
    finished: bool = False


@dataclass
class Run:
    clean: Any = None  # the clean samples, for the monitor
    monitor: Monitor | None = None
    progress: bool = False
    checkpoint: CheckpointFile | None = None
    team: Team = field(default_factory=Team)

    def restored(self, kind: type[T]) -> T | None:
        return self.checkpoint.load(kind) if self.checkpoint else None

    def sweep(
        self, title: str, samples: Samples, position: Position, state: Callable[[], object], clean: Any = None
    ) -> Iterator[tuple[ndarray, ndarray | None]]:
        """The chunks from `position` on, with a chance of a checkpoint after each."""
        if position.finished:
            return
        seen = 0
        with tqdm(desc=title, total=samples.count, unit=" rows", disable=not self.progress) as bar:
            for rows, partner in samples.beside(clean):
                seen += len(rows)
                if seen > position.rows:
                    yield rows, partner
                    position.rows = seen
                    if self.checkpoint:
                        self.checkpoint.offer(state)
                bar.update(len(rows))
        position.finished = True
