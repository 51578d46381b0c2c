"""The processes that share a piece of work: this one alone, or the ranks of a process group."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch.distributed as dist

T = TypeVar("T")


class Team:
    """A team of this process alone. `Group` is that of several."""

    rank = 0
    size = 1

    def gather(self, value: T) -> list[T]:
        """Every rank's value, for every rank."""
        return [value]

    def by_first(self, compute: Callable[[], T]) -> T:
        """Computed once, so that ranks whose arithmetic differs still agree."""
        return self.gather(compute() if self.rank == 0 else None)[0]  # type: ignore[return-value]


class RankLost(OSError):
    """The error for a rank that has died or cannot be reached."""

    def __init__(self, rank: int, cause: object) -> None:
        super().__init__(
            f"rank {rank} stops, as another rank failed or the job was ended; no output was written ({cause})"
        )


class Group(Team):
    """The ranks of a process group, or with None of the default one."""

    def __init__(self, group: Any = None) -> None:
        self.rank, self.size, self._group = dist.get_rank(group), dist.get_world_size(group), group

    @contextmanager
    def _meeting(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise RankLost(self.rank, str(error).splitlines()[0][:200]) from error

    def gather(self, value: T) -> list[T]:
        values: list[Any] = [None] * self.size
        with self._meeting():
            dist.all_gather_object(values, value, self._group)
        return values


def team_for(distributed: Any) -> Team:
    """The team for the argument `distributed` of `fit`: false, true or a process group."""
    if distributed is None or distributed is False:
        return Team()
    if not (dist.is_available() and dist.is_initialized()):
        raise ValueError("distributed needs a process group: call torch.distributed.init_process_group first")
    if not (distributed is True or isinstance(distributed, dist.ProcessGroup)):
        raise ValueError(f"distributed must be True or a process group that holds this rank, found {distributed!r}")
    return Group(None if distributed is True else distributed)
