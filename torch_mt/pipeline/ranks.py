"""The processes that share a command: this one alone, or the ranks of a `torchrun` job."""

import os
import signal
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from numpy import ndarray

from ..native.team import Group, RankLost, Team
from ..native.torch_private import leave_process_group

_PATIENCE = timedelta(hours=12)  # ranks meet only after a whole pass; a dead one closes its sockets at once


class Job(Team):
    """A job of this process alone, with the device that it works on."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def in_turn(self, chunks: Iterable[ndarray], length: int, total: int) -> Iterator[ndarray]:
        """Yield to rank 0 the `total` rows in order, of which the ranks took `length` each in turn."""
        yield from chunks


class _Terminated(BaseException):
    """Raised wherever SIGTERM finds the process. Like KeyboardInterrupt, it passes through `except Exception`."""


class Ranks(Group, Job):
    """A rank hears of another's death twice, in either order: by a broken connection, and by torchrun's SIGTERM."""

    def __init__(self, device: torch.device) -> None:
        # The group does not exist yet, as a signal may come while it is being made.
        self.rank, self.size, self._group = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"]), None
        self.device = device
        self._terminated = False

    def on_sigterm(self, *_: object) -> None:
        """Stop at once, unless an error is being handled: its clean-up and its message must not be cut short."""
        first = not self._terminated
        self._terminated = True
        if first and sys.exception() is None:
            raise _Terminated

    @contextmanager
    def _meeting(self) -> Iterator[None]:
        if self._terminated:  # the signal came where nothing could be raised
            raise _Terminated
        with super()._meeting():
            yield

    def in_turn(self, chunks: Iterable[ndarray], length: int, total: int) -> Iterator[ndarray]:
        for turn, chunk in enumerate(chunks):
            # As real numbers, which alone the back ends gather.
            rank_share = torch.from_numpy(np.ascontiguousarray(chunk).view(chunk.real.dtype)).to(self.device)
            rank_share = torch.cat([rank_share, rank_share.new_zeros(length - len(rank_share), *rank_share.shape[1:])])
            parts = [torch.empty_like(rank_share) for _ in range(self.size)] if self.rank == 0 else None
            with self._meeting():
                dist.gather(rank_share, parts)
            if parts is not None:
                yield torch.cat(parts)[: total - turn * self.size * length].cpu().numpy().view(chunk.dtype)


def _own_gpu() -> torch.device:
    index = int(os.environ.get("LOCAL_RANK", 0))
    count = torch.cuda.device_count()
    if not 0 <= index < count:
        raise ValueError(
            f"LOCAL_RANK is {index}, and each rank needs a GPU of its own, but torch finds {count} on this machine: "
            f"pass --nproc-per-node {count} or fewer to torchrun"
        )
    return torch.device("cuda", index)


@contextmanager
def joined(device: torch.device) -> Iterator[Job]:
    """The job that this process is part of: under `torchrun` by NCCL on GPUs and gloo on CPUs, and else alone."""
    alone = int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ
    if device.type == "cuda" and not alone:
        device = _own_gpu()
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)  # or pinned memory and NCCL would open GPU 0
    if alone:
        yield Job(device)
        return
    team = Ranks(device)
    afterwards: Any = signal.SIG_IGN  # a rank that failed is about to exit, and must live to say why
    try:
        before = signal.signal(signal.SIGTERM, team.on_sigterm)
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_PATIENCE)
        yield team
        team.gather(None)  # no rank reports success before the output stands
        afterwards = before
    except _Terminated:
        raise RankLost(team.rank, "it was told to terminate") from None
    finally:
        signal.signal(signal.SIGTERM, afterwards)
        if dist.is_initialized():
            leave_process_group(device)
