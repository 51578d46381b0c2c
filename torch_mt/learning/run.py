"""The surroundings of a long fit: its checkpoint on disk, its progress bar, its callback and the other ranks."""

import hashlib
import os
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy import ndarray

from ..errors import progress_bar
from ..files import records
from ..files.atomic import prepare
from ..inputs.arguments import positive
from ..inputs.samples import Samples
from ..native.team import Team
from .callback import Callback

T = TypeVar("T")
_AFRESH = "or delete the file (leave out --resume) to start afresh"


@dataclass(frozen=True)
class Checkpoint:
    """Where and how `fit` saves its progress. A path alone stands for `Checkpoint(path)`.

    Args:
        path: the file. With several ranks each has its own, see `path_for`.
        every: the seconds between two saves.
        resume: whether to go on from the file if it exists. If not, it is overwritten. A file that is no checkpoint
            is refused either way.
        keep: whether to leave the file when the fit has ended, so that you can delete it once the model is saved.
        tag: any text that tells this run from others. A file is refused if it has another tag, or if it is from other
            settings or other data. To tell, the rows that had been read are read once more.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    every: float = 30.0
    resume: bool = True
    keep: bool = False
    tag: str = ""

    def __post_init__(self) -> None:
        positive("every", self.every, zero=True)

    def path_for(self, rank: int, ranks: int) -> Path:
        """The file of one rank among so many: `run.ckpt` becomes `run.rank0.ckpt` if there are several."""
        path = Path(self.path)
        return path.with_stem(f"{path.stem}.rank{rank}") if ranks > 1 else path


def _is_checkpoint(path: Path) -> bool:
    try:
        return records.read_header(path).kind.startswith("checkpoint")
    except records.InvalidFile:
        return False


class CheckpointFile:
    """The checkpoint of one rank in one run, whose `identity` is all that decides its result."""

    def __init__(self, options: Checkpoint, team: Team, identity: object) -> None:
        self._options, self._path = options, options.path_for(team.rank, team.size)
        name = hashlib.sha256(repr((identity, options.tag, team.size)).encode()).hexdigest()[:12]
        self._kind, self._last = f"checkpoint of {name}", time.monotonic()
        if self._path.exists() and not _is_checkpoint(self._path):
            raise ValueError(f"{self._path} exists and is not a checkpoint, so it is left alone: choose another name")
        prepare(self._path)

    def refusal(self) -> ValueError:
        return ValueError(f"{self._path} is from other data or other options: repeat that run, {_AFRESH}")

    def load(self, state: type[T]) -> T | None:
        path = self._path
        if not (self._options.resume and path.exists()):
            return None
        header = records.read_header(path)
        if header.version != records.VERSION:
            raise ValueError(
                f"{path} is a checkpoint of format version {header.version}, from an earlier torch_mt: "
                f"finish the run with that release, {_AFRESH}"
            )
        if header.kind != self._kind:
            raise self.refusal()
        return records.load(path, self._kind, lambda _, tree: records.from_tree(state, tree))

    def offer(self, state: Callable[[], object]) -> None:
        """Write the state, if the last one is old enough."""
        if time.monotonic() - self._last >= self._options.every:
            records.save(self._path, self._kind, state())
            self._last = time.monotonic()

    def finish(self) -> None:
        if not self._options.keep:
            self._path.unlink(missing_ok=True)


@dataclass
class Position:
    """Rows done in one pass over the data."""

    rows: int = 0
    finished: bool = False
    checksum: int = 0  # of those rows, if there is a checkpoint


@dataclass
class Run:
    """What surrounds a fit: clean data for its curves, its callback, progress bar and checkpoint, and other ranks."""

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
