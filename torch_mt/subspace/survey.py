"""A first look at what lies outside the strongest directions. Plain white noise needs no second."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs.arrays import Shape
from ..noise.estimation import evidence
from ..noise.marchenko_pastur import edge
from .sketch import leading_rows

_FIRST_LOOK = 48  # directions
_MOST_DIRECTIONS = 384
# The share of a coordinate within the subspace from which it is on its own: it may be noisy, or have a spike.
_OWN_AXIS = 0.8
_ROUNDING = 8 * torch.finfo(torch.float32).eps  # of a row's length: what taking out the axes leaves of clean rows


class Survey(NamedTuple):
    uneven: bool
    correlated: bool
    irregular: bool  # the rows differ in level, or there are spikes
    sigma: float  # of white noise, in the rows' units
    rank: int

    @property
    def plain(self) -> bool:
        return not (self.uneven or self.correlated or self.irregular)


def _signal_axes(centred: Tensor) -> Tensor:
    """Unit rows along the directions that stand above the others, half of all at most."""
    count, size = centred.shape
    total = float(centred.norm(dim=1).double().square().sum())
    most = max(min(size // 2, count // 4, _MOST_DIRECTIONS), 1)
    for directions in sorted({min(_FIRST_LOOK, most), most}):
        energy, principal = leading_rows(centred, directions)
        stronger = torch.arange(directions)
        level = (total - energy.cumsum(0) + energy) / (size - stronger)
        above = energy > level * edge(size - stronger, (count - stronger).double())
        rank = int(above.cumprod(0).sum())
        if rank <= directions * 3 // 4:
            break
    return (principal[:rank] / energy[:rank, None].sqrt()).to(centred.dtype)


def survey(rows: Tensor, shape: Shape) -> Survey:
    """Of complete rows [n, D] that are of about unit size."""
    varying = rows.amax(0) > rows.amin(0)
    centred = torch.from_numpy(rows.numpy() - np.where(varying, rows.mean(0), rows[0]))
    axes = centred.new_zeros(0, rows.shape[1])
    if varying.any():
        found = _signal_axes(centred if varying.all() else centred[:, varying])
        axes = found.new_zeros(len(found), rows.shape[1]).masked_scatter(varying, found)
    rounding = _ROUNDING**2 * len(rows) * float(evidence.sums_of_squares(centred, 1).median())
    residuals = centred.addmm_(centred @ axes.T, axes, alpha=-1)
    energies = evidence.sums_of_squares(residuals, 1)
    energy = float(energies.sum())
    free = int(varying.sum()) - len(axes)
    if free < 2 or energy <= rounding:
        return Survey(False, False, False, 0.0, len(axes))

    inside = axes.square().sum(0)
    told = varying & (inside < _OWN_AXIS)
    variances = (evidence.sums_of_squares(residuals, 0) / len(rows) / (1 - inside))[told]
    lone = bool((inside >= _OWN_AXIS).any())
    uneven = lone or evidence.is_uneven(variances, len(rows))
    # Taking out smooth axes leaves white noise a little rough.
    correlations = evidence.neighbour_products(residuals, shape) / energy
    correlations += evidence.neighbour_products(axes, shape) / free
    typical = evidence.typical_size(residuals if told.all() else residuals[:, told]) if told.any() else 0.0
    irregular = (
        lone
        or evidence.levels_differ(energies, free)
        or (typical > 0 and evidence.spike_odds(residuals.div_(typical)) > 0)
    )
    sigma = (energy / (free * max(len(rows) - len(axes) - 1, 1))) ** 0.5
    return Survey(uneven, evidence.is_correlated(correlations, len(rows) * free), irregular, sigma, len(axes))
