"""The ranks of a `torchrun` job as a team."""

import os
import signal
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from numpy import ndarray

from .growth.job import Team

T = TypeVar("T")
_PATIENCE = timedelta(hours=12)  # ranks meet only after a whole pass; a dead one closes its sockets at once


class RankLost(OSError):
    def __init__(self, rank: int, cause: object) -> None:
        super().__init__(
            f"rank {rank} stops, as another rank failed or the job was ended; no output was written ({cause})"
        )


class Ranks(Team):
    def __init__(self, device: torch.device) -> None:
        self.rank, self.size, self._device = dist.get_rank(), dist.get_world_size(), device

    @contextmanager
    def _meeting(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise RankLost(self.rank, str(error).splitlines()[0][:200]) from error

    def gather(self, value: T) -> list[T]:
        values: list[Any] = [None] * self.size
        with self._meeting():
            dist.all_gather_object(values, value)
        return values

    def in_turn(self, chunks: Iterable[ndarray], length: int, total: int) -> Iterator[ndarray]:
        for turn, chunk in enumerate(chunks):
            own = torch.from_numpy(chunk).to(self._device)
            own = torch.cat([own, own.new_zeros(length - len(own), *own.shape[1:])])
            parts = [torch.empty_like(own) for _ in range(self.size)] if self.rank == 0 else None
            with self._meeting():
                dist.gather(own, parts)
            if parts is not None:
                yield torch.cat(parts)[: total - turn * self.size * length].cpu().numpy()


@contextmanager
def joined(device: torch.device) -> Iterator[tuple[Team, torch.device]]:
    """This process's team and device: under `torchrun` by NCCL on GPUs and gloo on CPUs, and else alone."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield Team(), device
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_PATIENCE)
    team = Ranks(device)

    def stop(*_: object) -> None:
        raise RankLost(team.rank, "it was told to terminate")

    before = signal.signal(signal.SIGTERM, stop)  # torchrun's way of saying that a rank died
    try:
        yield team, device
        team.gather(None)  # no rank reports success before the output stands
    finally:
        signal.signal(signal.SIGTERM, before)
        dist.destroy_process_group()
