"""`fit`: several passes where the recipe wants them and the data allows them, and otherwise one."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import torch

from ..config import Settings
from ..model import Model
from ..samples import Samples
from . import passes
from .job import Job, Position
from .learner import Learner, Memory
from .noise import Noise


@contextmanager
def plain_torch() -> Iterator[None]:
    """Learn on the CPU, in full precision and with ordinary tensors, whatever modes the caller is in."""
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False), on_cpu:
        yield


@dataclass
class _Streamed:
    position: Position
    model: Model | None
    memory: Memory


def fit(samples: Samples, settings: Settings, noise: Noise | None, job: Job) -> Learner:
    if settings.radius is None and samples.rereadable:
        return Learner(settings, noise, passes.fit(samples, settings, noise, job))
    if job.team.size > 1:
        raise ValueError("a given radius grows its graph in the order of the samples: train it in one process")
    start = job.restored(_Streamed) or _Streamed(Position(), None, Memory())
    learner = Learner(settings, noise, start.model, start.memory)

    def state() -> _Streamed:
        return _Streamed(start.position, learner.model(), learner.memory())

    for rows, clean in job.sweep("growing", samples, start.position, state, job.clean):
        assert samples.shape is not None
        learner.check(rows)
        learner.add(rows, samples.shape, clean, job.monitor)
    if learner.model() is None:
        raise ValueError("the data has no rows to learn from")
    return learner
