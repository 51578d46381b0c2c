"""Columns that are no part of what is denoised: their values cannot be told from noise of their own."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

_ROWS = 512  # in which the distinct values of each column are counted
_FLAG_VALUES = 16  # distinct ones
_PREDICTED = 0.1  # share of a column's variance
_APART = 2.0  # ratio of neighbouring scales that divides the columns into groups
_OTHER_UNITS = 30.0  # ratio of scales
_LOUDER = math.sqrt(2)  # than any noise that is shown. Up to there, taking all of a column for noise does no harm.


class ColumnValues(NamedTuple):
    """Which values the columns take."""

    step: float  # of the lattice on which most columns lie, or 0
    flags: Tensor  # [D]: those that take a few values where most take many
    off_lattice: Tensor  # [D]

    @classmethod
    def of(cls, rows: ndarray) -> "ColumnValues":
        ordered = np.sort(rows[:_ROWS].T.astype(float))
        steps = np.diff(ordered)
        distinct = (steps > 0).sum(1) + 1
        varying = distinct > 1
        smallest = np.where(steps > 0, steps, np.inf).min(1, initial=np.inf)
        repeating = varying & (distinct <= 0.9 * np.isfinite(ordered).sum(1))
        step, off = 0.0, np.zeros_like(varying)
        if 2 * repeating.sum() > varying.sum():
            step = float(np.quantile(smallest[repeating], 0.25, method="lower"))
            multiples = np.nan_to_num(steps / step)
            off = (np.abs(multiples - multiples.round()) > 0.01).any(1)
            if 2 * off.sum() > varying.sum():
                step, off = 0.0, np.zeros_like(varying)
        usual = np.median(distinct[varying]) if varying.any() else 0
        few = varying & (distinct <= _FLAG_VALUES) & (_FLAG_VALUES * distinct <= usual) & (smallest > 1.5 * step)
        # Sparse counts take two values as well, but not if a third would have come up all but once in a thousand times.
        raised = (ordered > ordered[:, :1]).sum(1)
        binary = (distinct == 2) & (usual > 2) & (raised**2 / (2 * ordered.shape[1]) > math.log(1000))
        return cls(step, torch.from_numpy(few | binary), torch.from_numpy(off))


def are_predicted(explained: Tensor, chance: float) -> Tensor:
    """Which columns are, by the share of their variance that the others explain. `chance` is the error of that."""
    return explained > _PREDICTED + 3 * chance


def own_columns(scales: Tensor, explained: Tensor, chance: float, loud_too: bool, predicted_too: bool) -> Tensor:
    """Which columns [D] stand apart, by the scales of their innovations and the share that the others explain.

    Only a column that the others predict shows how strong the noise is.
    """
    logs, order = scales.double().log().sort()
    groups = torch.empty_like(order)
    groups[order] = (logs.diff(prepend=logs[:1]) > math.log(_APART)).cumsum(0)
    predicted = are_predicted(explained, chance)
    main = groups == (groups.bincount(predicted + 1e-3).argmax())
    noisy = main.clone()
    for group in (groups.bincount() >= max(4, len(groups) / 8)).nonzero()[:, 0]:
        members = groups == group
        quieter = 1 / _OTHER_UNITS < scales[members].max() / scales[main].min() < 1
        noisy |= members & (quieter or bool(explained[members].median() > 1 / 2))
    loudest = scales[noisy & predicted].max() if (noisy & predicted).any() else scales[main].median()
    if not loud_too:
        return ~noisy & (scales < loudest / _OTHER_UNITS)
    near = predicted & (scales < _OTHER_UNITS * loudest) & (scales > loudest / _OTHER_UNITS) & (not predicted_too)
    return (~noisy & ~near) | (~predicted & (scales > _LOUDER * math.exp(1.5 * chance) * loudest))
