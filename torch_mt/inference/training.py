"""What learning asks of a model, about rows in NumPy arrays. It is learning's one way to the CPU's kernels.

`reference/posterior.py` states the same quantities in plain torch.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..model import Model
from .cpu import forward, statistics
from .cpu.packed import pack, packed_once
from .cpu.scan import GROUP
from .cpu.statistics import drawn_among, evidence_among
from .interface import MIXED, POSTERIOR, TRAINING_VARIANCE, task_for

__all__ = [
    "GROUP",
    "Assignment",
    "Estimates",
    "ModelQueries",
    "PosteriorMoments",
    "drawn_among",
    "estimate",
    "evidence_among",
]

_OWNERS = 3  # cells that one sample may count for
_LEAST_WEIGHT = 0.02  # a smaller share in a sample moves no statistic, and needs no edge


class Estimates(NamedTuple):
    """Denoised rows, with the ends of their walks and which of them are suspect."""

    rows: ndarray
    ends: ndarray  # [n]: where each row's walk ended, or −1 if it is not finite
    suspect: ndarray  # [n]: whether it lost more or less than the training noise explains


class Assignment(NamedTuple):
    """The E step: where each row's walk ended, and the landmarks that share the row, with their weights."""

    ends: ndarray  # [n]
    owners: ndarray  # [n, 3]: the landmarks most likely to have made each row, or −1
    weights: ndarray  # [n, 3]: their shares in it


class PosteriorMoments(NamedTuple):
    """The posterior mean of each row, its divergence for SURE, and the weight of the linear model."""

    mean: ndarray  # [n, r]: of the posterior
    divergence: ndarray  # [n]: of that mean, which is also the total variance of the posterior
    linear_weight: ndarray  # [n]: the posterior probability of the linear model


class ModelQueries:
    """The queries of learning to one model on the CPU. x are rows of its data, and z are in its graph coordinates.

    Its arrays are laid out for the kernels once. With `kept`, that layout lasts as long as the model does.
    """

    def __init__(self, model: Model, dtype: type = np.float32, kept: bool = False) -> None:
        self._rules = model.rules
        self._packed = (packed_once if kept else pack)(model, dtype)

    @classmethod
    def unframed(cls, model: Model, linear_share: float = 0.0) -> "ModelQueries":
        """Queries to a model's mixture and graph alone, under the rules of refinement."""
        return cls(Model.unframed(model.mixture, model.graph, linear_share))

    def ends(self, x: ndarray, search: int = MIXED) -> ndarray:
        return forward.locate(self._packed, x, search)[:, forward.LANDMARK]

    def multiplications(self, x: ndarray) -> ndarray:
        """The number of multiplications in each row's walk."""
        return forward.locate(self._packed, x, MIXED)[:, forward.MULTIPLICATIONS]

    def estimates(self, x: ndarray) -> Estimates:
        """What `m(x)` gives, before it gives back what is no noise."""
        rows, found = forward.denoise(self._packed, x, TRAINING_VARIANCE, task_for(self._rules, None), MIXED)
        return Estimates(rows, found[:, forward.LANDMARK], found[:, forward.SUSPECT] > 0)

    def mean_among_neighbours(self, x: ndarray, variance: float, search: int) -> ndarray:
        """The posterior mean under this multiple of the training noise's variance."""
        return forward.denoise(self._packed, x, np.array([variance]), POSTERIOR, search)[0]

    def mean_among_all(self, x: ndarray, variance: float) -> ndarray:
        return forward.denoise_by_all(self._packed, x, np.array([variance]))[0]

    def assign(self, z: ndarray, ends: ndarray | None = None) -> Assignment:
        """The E step. Rows whose `ends` are known do not walk again."""
        ends = self.ends(z) if ends is None else ends
        return Assignment(ends, *statistics.likeliest(self._packed, z, ends, _OWNERS, _LEAST_WEIGHT))

    def moments(self, z: ndarray, ends: ndarray) -> PosteriorMoments:
        return PosteriorMoments(*statistics.moments(self._packed, z, ends))

    def misfits(self, z: ndarray, ends: ndarray) -> ndarray:
        """The Mahalanobis distances² of the rows from these landmarks."""
        return statistics.misfits(self._packed, z, ends)


def estimate(model: Model, x: ndarray) -> ndarray:
    return ModelQueries(model, x.dtype.type).estimates(x).rows
