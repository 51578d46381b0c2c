"""The state of an unfinished run, on disk."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from ..files import records

T = TypeVar("T")


@dataclass
class Checkpoint:
    path: Path
    name: str  # tells the data and the settings of this run from any other's
    seconds: float
    resume: bool
    _last: float = field(default_factory=time.monotonic)

    @property
    def _kind(self) -> str:
        return f"checkpoint of {self.name}"

    def load(self, state: type[T]) -> T | None:
        if not (self.resume and self.path.exists()):
            return None
        header = records.read_header(self.path)
        if header.version != records.VERSION:
            raise ValueError(
                f"{self.path} is a checkpoint of format version {header.version}, from an earlier torch_mt: "
                "finish the run with that release, or leave out --resume"
            )
        if header.kind != self._kind:
            raise ValueError(
                f"{self.path} is from other data or other options: repeat that command, or leave out --resume"
            )
        return records.load(self.path, self._kind, lambda _, tree: records.from_tree(state, tree))

    def offer(self, state: Callable[[], object]) -> None:
        """Write the state, if the last one is old enough."""
        if time.monotonic() - self._last >= self.seconds:
            records.save(self.path, self._kind, state())
            self._last = time.monotonic()
