"""What can be said of the noise before there is any model."""

import math

import torch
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
    """Values so far out that each would take a direction of the subspace for itself, and hide there."""
    ordered = x[:_RANGED].sort(0).values

    def beyond(outer: float, factor: float) -> Tensor:
        low = ordered[math.ceil(outer * (len(ordered) - 1))]
        high = ordered[-1 - math.ceil(outer * (len(ordered) - 1))]
        reach = factor * (high - low).clamp(min=(high - low).median())
        return (x < low - reach) | (x > high + reach)

    gross = beyond(*_GROSS[0]) | beyond(*_GROSS[1])
    return gross & evidence.outside_runs(beyond(*_LARGE), _SIGNAL_RUN) if gross.any() else gross


def unpredictable_variances(rows: Tensor) -> Tensor:
    """The variance of each coordinate once it is regressed on the others of its block. It bounds white noise."""
    count, size = rows.shape
    blocks = math.ceil(size / max(min(_BLOCK, count // 4), 1))
    variances = []
    for block in (rows - rows.mean(0)).tensor_split(blocks, 1):
        scatter = block.double().T @ block.double()
        own = scatter.diagonal().clamp(min=torch.finfo(torch.float32).tiny)
        # The ridge lets a channel that is the sum of others, as after referencing, keep some variance of its own.
        ridge = _RIDGE * own.min().clamp(min=RESOLUTION**2 * own.max())
        precision = torch.linalg.inv(scatter + ridge * torch.eye(len(own))).diagonal()
        variances.append(1 / (precision * max(count - len(own), 1)))
    return torch.cat(variances).float()
