"""Imputation of rows that the mixture cannot take as they are: with a level each, gaps, spikes or counting noise.

One loop serves all. A value that deserves the weight w is replaced by estimate + w·(value − estimate), and the row is
denoised again. The loop has a fixed length and is plain torch, so autograd and `torch.compile` follow it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..model import Model
from ..model.traits import NoiseTraits
from . import aligned, operator
from .call import CallOptions
from .dispatch import is_host, widest
from .interface import free_directions, outside

_LEAST_LEVEL = 1e-4  # of the training noise
_SPIKE_ROUNDS = 3  # one for the huge, one for the rest, and one to take back what was signal
_GAP_ROUNDS = 6
_COUNT_ROUNDS = 8


class ImputedRows(NamedTuple):
    """Rows after imputation, with the noise level of each."""

    rows: Tensor  # [B, D]: ready to be denoised
    level: Tensor  # [B]: their noise, in units of the training noise


def own_level(model: Model, rows: Tensor, measured: Tensor) -> Tensor:
    """The noise [B] that each row shows, in units of the training noise. `measured` is the share that holds any."""
    frame = model.frame
    scaled = frame.scaling.encode(rows)
    if free := free_directions(model):
        variance = outside(model, scaled, frame.reduce(scaled)).square().sum(1) / (free * measured)
        variance = (variance - model.rules.outside_variance).maximum(variance / 4)
    else:  # the manifold fills the space, but not near a landmark
        residual = frame.whiten(scaled - frame.scaling.encode(operator.project(model, rows)))
        free = max(rows.shape[1] - model.facts.intrinsic_dim - model.rules.quiet_directions, 1)
        # A few directions tell little, so the logarithm leans towards the training level.
        variance = (residual.square().sum(1) / (free * measured)).clamp(min=_LEAST_LEVEL**2) ** (free / (free + 2))
    return variance.nan_to_num(1, 1).clamp(min=_LEAST_LEVEL**2).sqrt()


def inlier_weights(standard: Tensor, spike_odds: float) -> Tensor:
    """The probability that each residual, in units of the noise, is no spike."""
    return torch.sigmoid(spike_odds - standard.square() / 2)


def residual_spread(rows: Tensor, estimate: Tensor, unit: Tensor) -> Tensor:
    """The standard deviation [B] that spikes must stand out from. It includes the signal that the estimate missed.

    It is taken from the mean size of the residuals, which a few huge spikes move far less than their mean square.
    """
    return ((rows - estimate) / unit).abs().mean(1) * math.sqrt(math.pi / 2)


def relative_variances(model: Model, estimate: Tensor, least: float = 1) -> Tensor:
    """The variance of each value at this signal, over the mean variance of its coordinate, and at least `least`."""
    scaling = model.frame.scaling
    traits, unit = model.facts.noise, scaling.to(estimate.dtype).unit
    if traits.speckle:
        return (traits.speckle * (estimate / unit).square()).clamp(min=least)
    slope = traits.count_gain / unit
    return (1 + slope * scaling.encode(estimate)).clamp(min=least)


def _hidden_variance(model: Model, missing: Tensor) -> Tensor:
    """The signal [B] that each row's gaps may hide, as a noise variance in the subspace."""
    mixture = model.mixture
    subspace = model.frame.subspace
    assert subspace is not None
    return (missing * (mixture.spectrum[:, None] * subspace.decoder.square()).mean(0)).sum(1)


def _rounds(traits: NoiseTraits, has_gaps: bool) -> int:
    return max(_SPIKE_ROUNDS * (traits.spike_odds > 0), _COUNT_ROUNDS * traits.follows_signal, _GAP_ROUNDS * has_gaps)


def _may_have_gaps(x: Tensor, traits: NoiseTraits) -> bool:
    """Whether to run the rounds for gaps.

    Only an eager call on the CPU may look for them, and not where more rounds would change the complete rows too.
    """
    if not traits.gaps:
        return False
    return traits.spike_odds > 0 or not (operator.runs_eagerly(x) and is_host(x)) or bool(x.detach().sum().isnan())


def _measured(x: Tensor) -> Tensor:
    """1 for a value and 0 for NaN. On the CPU torch takes several times as long over a mask of booleans."""
    return (x.detach().clamp(0, 0) + 1).nan_to_num(0)


def with_imputation(model: Model, x: Tensor, level: Tensor | None, call: CallOptions, search: str) -> ImputedRows:
    """Impute the gaps, spikes and noisiest counts of x [B, D]. Their `level` [B] is each row's own if None."""
    traits = call.traits
    origin, unit = model.frame.scaling.to(x.dtype)
    has_gaps = _may_have_gaps(x, traits)
    rows = x
    present = x.new_ones(x.shape[0], 1)
    hidden = x.new_zeros(x.shape[0])
    if has_gaps:
        present = _measured(x)
        x = x.nan_to_num(0, math.inf, -math.inf)
        rows = torch.lerp(origin, x, present)
        hidden = _hidden_variance(model, 1 - present)
    measured = present.mean(1)

    previous = None
    rounds = _rounds(traits, has_gaps)
    for n in range(rounds):
        # What is still wrong in a row counts as more noise, which falls from round to round.
        current = level if level is not None and not traits.spike_odds else own_level(model, rows, measured)
        annealed = (current.square() + (1 + hidden) ** (1 - n / (rounds - 1)) - 1).clamp(min=_LEAST_LEVEL**2).sqrt()
        estimate = aligned.denoise(model, rows, annealed.to(widest(x)) * model.rules.sigma, search, call.white)
        weights = present
        if traits.spike_odds:
            # Huge spikes mislead the first estimate. What it misses of the signal must stay, to set the next one right.
            least = annealed.clamp(max=1) if n else annealed
            spread = (residual_spread(rows, estimate, unit) / measured).maximum(least)
            weights = weights * inlier_weights((x - estimate) / unit / spread[:, None], traits.spike_odds)
        if traits.follows_signal:
            weights = weights / relative_variances(model, estimate)
        # Small weights make small steps, so the estimate is carried on along its last one (Nesterov).
        ahead = estimate if previous is None or traits.weighs_values else estimate.lerp(previous, -n / (n + 3))
        previous = estimate
        rows = torch.lerp(ahead, x, weights)
    if has_gaps:
        rows = rows + torch.where(measured > 0, 0, torch.nan).to(rows.dtype)[:, None]
    return ImputedRows(rows, own_level(model, rows, measured) if level is None else level)
