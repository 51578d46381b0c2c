"""A stream that forgets: a second learner starts from the newest samples, and in time takes the place of the first.

Fading the statistics instead would leave the template, the blocks and the kind of noise to the first samples for good.
"""

import warnings
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray

from ..errors import DenoiserWarning
from ..inputs.arrays import Shape
from ..model import Model, Settings
from ..noise.covariance import NoiseCovariance
from .callback import Callback
from .learner import LearnerMemory, Successor
from .stream import StreamLearner, warm_up_rows

_TERM = 2 / 3  # of the half-life. A sample stays for one to two terms, so half of them stay longer than that.
_AT_ONCE = 1024  # rows that the successor learns together, as nobody waits for it


class ForgettingLearner(StreamLearner):
    """The learner of the default recipe with a `half_life`."""

    def __init__(
        self, settings: Settings, noise: NoiseCovariance | None, model: Model | None, memory: LearnerMemory
    ) -> None:
        super().__init__(settings, noise, model, memory)
        self._next = None if memory.successor is None else self._learner_of(memory.successor)

    def _learner_of(self, successor: Successor) -> StreamLearner:
        return StreamLearner(self.settings, self.noise, successor.model, successor.memory or LearnerMemory())

    def _add(self, rows: ndarray, shape: Shape, clean: ndarray | None, callback: Callback) -> None:
        assert self.settings.half_life is not None
        term = _TERM * self.settings.half_life
        started = self._model is not None and (self._memory.successor or self._model.facts.samples >= term)
        if started and self._succeeded(rows, shape, term):
            self._report(rows, clean, callback)
        else:
            super()._add(rows, shape, clean, callback)

    def _succeeded(self, rows: ndarray, shape: Shape, term: float) -> bool:
        """Hand the rows to the successor. True if that has now seen a whole term, and has taken over."""
        successor = self._memory.successor or Successor()
        learner = self._next or self._learner_of(successor)
        successor = replace(
            successor, seen=successor.seen + len(rows), waiting=[*successor.waiting, torch.tensor(rows)]
        )
        due = successor.seen >= term
        if due or sum(map(len, successor.waiting)) >= (
            _AT_ONCE if learner.has_learned else warm_up_rows(rows.shape[1])
        ):
            with warnings.catch_warnings(action="ignore", category=DenoiserWarning):  # these rows have had theirs
                learner.add(np.concatenate(successor.waiting), shape, None, Callback())
            successor = Successor(successor.seen, [], learner.model(), learner.memory())
        if not (due and successor.model and successor.memory):
            self._memory.successor, self._next = successor, learner
            return False
        self._model, self._next = successor.model.alone(), None
        self._memory = replace(successor.memory, warm_up=None, successor=Successor())
        self._follow(successor.model)
        return True
