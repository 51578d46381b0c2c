"""What can be said of the noise before there is any model."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..level import RESOLUTION
from . import evidence

_RANGED = 1024  # rows that tell the range of each coordinate
# A gross value lies beyond the range of all but an outer share of its coordinate's, by a multiple of that range.
# The wider share allows for frequent spikes, and its multiple for a signal that is rare.
_GROSS = ((0.005, 3.0), (0.05, 30.0))
_LARGE = (0.05, 1.0)  # likewise: about five standard deviations
_SIGNAL_RUN = 4  # large values in a row, which spikes make too rarely
_BLOCK = 128  # coordinates that predict each other
_RIDGE = 0.1  # of a block's smallest variance


def gross_spikes(x: Tensor) -> Tensor:
    """The flat places of values so far out that each would take a direction of the subspace, and hide there."""
    values = x.numpy()
    ordered = np.sort(np.ascontiguousarray(values[:_RANGED].T)).T

    def beyond(outer: float, factor: float) -> ndarray:
        low = ordered[math.ceil(outer * (len(ordered) - 1))]
        high = ordered[-1 - math.ceil(outer * (len(ordered) - 1))]
        reach = factor * np.maximum(high - low, np.median(high - low))
        return (values < low - reach) | (values > high + reach)

    gross = beyond(*_GROSS[0]) | beyond(*_GROSS[1])
    if gross.any():
        gross &= evidence.outside_runs(beyond(*_LARGE), _SIGNAL_RUN)
    return torch.from_numpy(np.flatnonzero(gross))


def unpredictable_variances(rows: Tensor) -> Tensor:
    """The variance of each coordinate once it is regressed on the others of its block. It bounds white noise."""
    count, size = rows.shape
    blocks = math.ceil(size / max(min(_BLOCK, count // 4), 1))
    variances = []
    for block in rows.tensor_split(blocks, 1):
        centred = block.double() - block.mean(0)
        scatter = centred.T @ centred
        own = scatter.diagonal().clamp(min=torch.finfo(torch.float32).tiny)
        # The ridge lets a channel that is the sum of others, as after referencing, keep some variance of its own.
        ridge = _RIDGE * own.min().clamp(min=RESOLUTION**2 * own.max())
        precision = torch.linalg.inv(scatter + ridge * torch.eye(len(own))).diagonal()
        variances.append(1 / (precision * max(count - len(own), 1)))
    return torch.cat(variances).float()
