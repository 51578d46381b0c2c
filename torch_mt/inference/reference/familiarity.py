"""Whether a row is like the training data.

An unfamiliar signal and louder noise both leave a large residual. Noise leaves one without structure, and a row that
some landmark explains at the level which that residual shows.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...model import Model
from ...model.mixture import miss_limit
from ..cache import cached_for
from ..interface import BREAK_EVEN, MIXED
from ..outside import free_directions, outside
from ..routes import search_for
from .walk import mahalanobis

LAGS = 4  # one of the first four lags has a correlation of 0.8 or more for any sinusoid
# The least sum of squared correlations that counts: half of the energy, correlated by a half. A learned whitener
# leaves less than that.
_LEAST_STRUCTURE = 1 / 16

Walk = Callable[[Model, Tensor, Tensor, int], Tensor]  # `Backend.walk`


def is_guarded(model: Model) -> bool:
    """The default recipe leaves an unfamiliar row alone. The paper's, which has no linear model, stays as published."""
    return model.rules.linear_share > 0


def removes_too_much(model: Model, x: Tensor, estimate: Tensor, variance: Tensor | float = 1.0) -> Tensor:
    """For rows whose noise has this mean `variance` [B], in units of σ²."""
    return ((x - estimate) / model.rules.sigma).square().mean(1) > BREAK_EVEN * variance


def _lag_sums(rows: Tensor) -> Tensor:
    return torch.stack([(rows[:, lag:] * rows[:, :-lag]).sum(1) for lag in range(1, LAGS + 1)], 1)


def usual_correlations(model: Model) -> Tensor:
    """Those of white noise, once the subspace has been taken out of it."""
    frame = model.frame
    assert frame.subspace is not None
    encoder = frame.subspace.encoder

    def lag_sums() -> Tensor:
        axes = encoder.cpu().double()
        if frame.whitener is not None:
            axes = type(frame.whitener)(*(tensor.cpu() for tensor in frame.whitener)).decode_adjoint(axes)
        return (-_lag_sums(axes).sum(0) / free_directions(model)).float().to(encoder.device)

    return cached_for([encoder, *(frame.whitener or ())], ("correlations", free_directions(model)), lag_sums)


def structure_limit(free: int) -> float:
    """Under noise in `free` directions, free·structure is χ² with a degree of freedom for each lag."""
    return max(miss_limit(LAGS) / free, _LEAST_STRUCTURE)


def misfit_and_structure(
    model: Model, scaled: Tensor, z: Tensor, variance: Tensor, walk: Walk
) -> tuple[Tensor, Tensor]:
    """For each row, its Mahalanobis distance² from its landmark, and whether its residual has structure.

    The distance is taken at the noise `variance`, or at the level of the residual if that is higher.
    """
    structured = torch.zeros_like(variance, dtype=torch.bool)
    if free := free_directions(model):
        residual = outside(model, scaled, z)
        energy = residual.square().sum(1)
        variance = variance.maximum(energy / free)
        structure = (_lag_sums(residual) / energy[:, None] - usual_correlations(model)).square().sum(1)
        structured = structure > structure_limit(free)
    return mahalanobis(model.mixture, z, variance, walk(model, z, variance, search_for(model, MIXED))[:, 0]), structured


def misfit_limit(model: Model) -> float:
    """Twice what either noise or training reaches, since rows that training has not seen fit worse."""
    return 2 * max(model.rules.training_misfit, miss_limit(model.mixture.rank))
