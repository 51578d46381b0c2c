"""Whether what a call removes from a row looks like noise, and how much of it goes back if not.

The energy of noise follows a χ² law. A residual with more energy holds signal that the model never saw, and the excess
is given back, as in the James–Stein estimator. One with far less shows that the row is quieter than those of training.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...model import Model, Whitener, Whitening, chi_square
from ...model.mixture import miss_limit
from ..cache import cached_for
from ..interface import MIXED, free_directions, outside
from ..routes import search_for
from .walk import mahalanobis

LAGS = 4  # one of the first four lags has a correlation of 0.8 or more for any sinusoid
# The least sum of squared correlations that counts: half of the energy, correlated by a half. A learned whitener
# leaves less than that.
_LEAST_STRUCTURE = 1 / 16
UNUSUAL = 2.75  # standard deviations: 3 rows in 1,000. Just beyond a limit next to nothing is given back.
_UNUSUAL_IF_CORRELATED = 3.5  # the same, for noise whose few strong directions give its energy a longer tail
_WORTH_A_LOOK = 4.75  # one row in a million, as a look at its structure takes as long as hundreds of rows do
# The factor by which the variance of the noise may differ from that of training. If the excess is signal after all,
# losing it still leaves half the error of the input.
DRIFT = 1.5
_AFFORDABLE = 1.75  # and up to this factor it leaves less than all of it, so no false alarm need be risked
LEAST_REMOVED = 1 / 64  # share of a residual, below which the row comes back exactly
_WORST_ROWS = 4.0  # times the mean error, which the model's own error reaches in the rows that it knows least
_PROBES = 32

Walk = Callable[[Model, Tensor, Tensor, int], Tensor]  # `Backend.walk`


def is_guarded(model: Model) -> bool:
    """The default recipe gives back what is no noise. The paper's, which has no linear model, stays as published."""
    return model.rules.linear_share > 0


class EnergyLimits(NamedTuple):
    """The limits on the sum of squares of a residual, with each value in units of its noise."""

    own_error: float  # so much may be the model's own error, and hold no noise at all
    quiet: float  # less shows that the noise is weaker than in training
    structured: float  # more is signal, if the residual has structure or the row fits no landmark
    loud: float  # more is given back whatever it looks like

    def shares(self, energies: Tensor, unfamiliar: Tensor) -> Tensor:
        """The share [B] of each residual that goes back. It rises from 0 at the limits, with no jump."""
        energies = energies.clamp(min=1e-30)
        # The square of the James–Stein factor, which brings a strong signal back sooner for little more error.
        removed = (torch.where(unfamiliar, self.structured, self.loud) / energies).square()
        shares = (1 - removed) / (1 - LEAST_REMOVED)
        if self.own_error:
            shares = shares.maximum((self.quiet / energies - 1) / (self.quiet / self.own_error - 1))
        return shares.clamp(0, 1).nan_to_num(0)


def _independent_share(whitener: Whitening, size: int) -> float:
    """Correlated noise has so many degrees of freedom in its energy for each value (Satterthwaite)."""
    whitener = type(whitener)(*(tensor.cpu() for tensor in whitener))
    probes = torch.randn(_PROBES, size, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    noise = whitener.decode(probes)
    return min(float(noise.square().mean() ** 2 / whitener.decode_adjoint(noise).square().mean()), 1.0)


def noise_energy(model: Model) -> int:
    """The expected sum of squares of the training noise, with each value in units of its own."""
    # Under a general covariance the directions without noise are part of that, and every value still has its share.
    return model.frame.size - (0 if isinstance(model.frame.whitener, Whitener) else model.rules.quiet_directions)


def as_if_complete(ratios: Tensor, freedom: Tensor, model: Model) -> Tensor:
    """Ratios of energy to its mean that have only so many degrees of `freedom`, less their greater scatter."""
    limits = (
        chi_square.quantile(degrees, UNUSUAL) / degrees for degrees in (freedom.clamp(min=1), noise_energy(model))
    )
    margin = torch.div(*limits).clamp(min=1)
    return ratios / ratios.maximum(1 / margin).minimum(margin)


def energy_limits(model: Model) -> EnergyLimits:
    size, whitener = model.frame.size, model.frame.whitener
    share = 1.0 if whitener is None else cached_for([*whitener], "freedom", lambda: _independent_share(whitener, size))
    count, error = noise_energy(model), (model.facts.estimated_mse or 0.0) / model.rules.sigma**2

    def limit(energy: float, deviations: float) -> float:
        freedom = max(share * energy, 1)
        return max(energy * chi_square.quantile(freedom, deviations) / freedom, 0.0)

    quiet = limit(count - error, -UNUSUAL) / DRIFT if 0 < error < count else 0.0
    rare = limit(count, _WORTH_A_LOOK)
    loud = max(
        limit(count, UNUSUAL if whitener is None else _UNUSUAL_IF_CORRELATED),
        DRIFT * count,
        min(rare, _AFFORDABLE * count),
    )
    return EnergyLimits(min(_WORST_ROWS * error, quiet / 2), quiet, min(rare, loud), loud)


def removed_energies(model: Model, x: Tensor, estimate: Tensor) -> Tensor:
    """The sum of squares [B] of x − estimate, in units of the noise."""
    return ((x - estimate) / model.frame.scaling.to(x.dtype).unit).square().sum(1)


def _lag_sums(rows: Tensor) -> Tensor:
    return torch.stack([(rows[:, lag:] * rows[:, :-lag]).sum(1) for lag in range(1, LAGS + 1)], 1)


def usual_correlations(model: Model) -> Tensor:
    """The lagged correlations of white noise, once the subspace has been taken out of it."""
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
    """The limit on a residual's structure.

    Under noise in `free` directions, free·structure is χ² with a degree of freedom for each lag.
    """
    return max(miss_limit(LAGS) / free, _LEAST_STRUCTURE)


def structure_of(model: Model, residual: Tensor) -> Tensor:
    """The sum of the squared correlations [B] of whitened residuals outside the subspace, beyond those of noise."""
    return (_lag_sums(residual) / residual.square().sum(1, keepdim=True) - usual_correlations(model)).square().sum(1)


def level_and_structure(model: Model, scaled: Tensor, z: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The noise `variance` of each row, or that of its residual if that is higher; and whether this has structure."""
    if not (free := free_directions(model)):
        return variance, torch.zeros_like(variance, dtype=torch.bool)
    residual = outside(model, scaled, z)
    return variance.maximum(residual.square().sum(1) / free), structure_of(model, residual) > structure_limit(free)


def misfit_of(model: Model, z: Tensor, variance: Tensor, walk: Walk) -> Tensor:
    """The Mahalanobis distance² of each row from the landmark that it walks to."""
    return mahalanobis(model.mixture, z, variance, walk(model, z, variance, search_for(model, MIXED))[:, 0])


def misfit_limit(model: Model) -> float:
    """Twice what either noise or training reaches, since rows that training has not seen fit worse."""
    return 2 * max(model.rules.training_misfit, miss_limit(model.mixture.rank))


def misfit_moments(model: Model, directions: Any, variance: Any) -> tuple[Any, Any]:
    """The mean misfit of familiar samples in so many directions, and its standard deviation beyond that of χ².

    They depart from that law by the error of the model, which counts for less under a larger noise `variance`.
    """
    weight = 2 / (1 + variance)
    mean = directions * model.facts.misfit_scale**weight
    return mean, mean * weight * model.facts.misfit_spread
