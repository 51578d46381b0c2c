"""The surroundings of a long fit: progress bars, checkpoints, and the other ranks."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from numpy import ndarray
from tqdm import tqdm

from .. import storage
from ..monitor import Monitor
from ..samples import Samples

T = TypeVar("T")


class Team:
    """The processes that work together: here, this one alone."""

    rank, size = 0, 1

    def gather(self, value: T) -> list[T]:
        """Every rank's value, for every rank."""
        return [value]

    def in_turn(self, chunks: Iterable[ndarray], length: int, total: int) -> Iterator[ndarray]:
        """For rank 0, the `total` rows in order, of which the ranks took `length` each in turn."""
        yield from chunks

    def by_first(self, compute: Callable[[], T]) -> T:
        """Computed once, so that ranks whose arithmetic differs still agree."""
        return self.gather(compute() if self.rank == 0 else None)[0]  # type: ignore[return-value]


@dataclass
class Checkpoint:
    path: Path
    run: str  # tells the data and the settings of this run from any other's
    seconds: float
    resume: bool
    _last: float = field(default_factory=time.monotonic)

    def load(self, kind: type[T]) -> T | None:
        if not (self.resume and self.path.exists()):
            return None
        if storage.kind_of(self.path) != f"checkpoint of {self.run}":
            raise ValueError(
                f"{self.path} is from other data or other options: repeat that command, or leave out --resume"
            )
        return storage.load(self.path, f"checkpoint of {self.run}", kind)

    def offer(self, state: Callable[[], object]) -> None:
        if time.monotonic() - self._last >= self.seconds:
            storage.save(self.path, f"checkpoint of {self.run}", state())
            self._last = time.monotonic()


@dataclass
class Position:
    """Rows done in one pass over the data."""

    rows: int = 0
    finished: bool = False


@dataclass
class Job:
    clean: Any = None
    monitor: Monitor | None = None
    progress: bool = False
    checkpoint: Checkpoint | None = None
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
