"""The surroundings of a long fit: its progress bar, its callback, its checkpoint and the other ranks."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy import ndarray

from ..errors import progress_bar
from ..inputs.samples import Samples
from ..native.team import Team
from .callback import Callback
from .checkpoint import CheckpointFile

T = TypeVar("T")


@dataclass
class Position:
    """Rows done in one pass over the data."""

    rows: int = 0
    finished: bool = False
    checksum: int = 0  # of those rows, if there is a checkpoint


@dataclass
class Run:
    clean: Any = None  # the clean samples, for the callback
    callback: Callback = field(default_factory=Callback)
    progress: bool = False
    checkpoint: CheckpointFile | None = None
    team: Team = field(default_factory=Team)
    _all_read: bool = False  # in this process, so the data is known to be that of the checkpoint

    def restored(self, kind: type[T]) -> T | None:
        return self.checkpoint.load(kind) if self.checkpoint else None

    def sweep(
        self, title: str, samples: Samples, position: Position, state: Callable[[], object], clean: Any = None
    ) -> Iterator[tuple[ndarray, ndarray | None]]:
        """The chunks from `position` on, with a chance of a checkpoint after each.

        Those before it must be the ones that were read then. One pass that was finished is read again to tell.
        """
        if position.finished and self._all_read:
            return
        seen = before = checksum = 0
        with progress_bar(title, "rows", self.progress, total=samples.count) as bar:
            for rows, partner in samples.beside(clean):
                seen += len(rows)
                checksum = zlib.crc32(np.ascontiguousarray(rows).data, checksum) if self.checkpoint else 0
                if seen > position.rows and not position.finished:
                    self._check(position, seen - len(rows), before)
                    yield rows, partner
                    position.rows, position.checksum = seen, checksum
                    if self.checkpoint:
                        self.checkpoint.offer(state)
                before = checksum
                bar.update(len(rows))
        self._check(position, seen, checksum)
        position.finished = self._all_read = True

    def _check(self, position: Position, rows: int, checksum: int) -> None:
        if self.checkpoint and (rows, checksum) != (position.rows, position.checksum):
            raise self.checkpoint.refusal()
