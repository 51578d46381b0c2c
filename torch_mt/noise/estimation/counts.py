"""Counting noise: Poisson with a gain, plus a Gaussian part."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...inference.outside import outside
from ...model import Model, Subspace
from . import evidence
from .evidence import CountLaw
from .guess import Guess

_COLUMNS = 1024
_FITTED_VALUES = 1 << 20
_FEWEST_COUNTS = 100  # in a coordinate, which tell its variance to a tenth


def whole_counts(guess: Guess, raw_zero: Tensor, step: float) -> CountLaw | None:
    """Poisson's own law, if a first guess has scales like those of counts of this size.

    `raw_zero` [D] is where the guess's centred values were zero.
    """
    mean = guess.rows.mean(0) - raw_zero
    told = mean * len(guess.x) > _FEWEST_COUNTS * step
    if not told.any():
        return None
    # The first scales bound the noise from above, so they may well be too high, but not too low.
    low, high = (guess.scale.square() / (step * mean))[told].quantile(mean.new_tensor([0.1, 0.75]))
    return CountLaw(step, 0.0, raw_zero) if low > 0.7 and high < 2 else None


def _spread_outside(subspace: Subspace, variances: Tensor) -> Tensor:
    """The variances [n, D] of what the subspace leaves of independent noise that has these."""
    parts = []
    for columns in torch.arange(variances.shape[1]).split(_COLUMNS):
        remainder = -subspace.encoder.T @ subspace.decoder[:, columns]
        remainder[columns, torch.arange(len(columns))] += 1
        parts.append(variances @ remainder.square())
    return torch.cat(parts, 1)


def fitted_law(guess: Guess, model: Model, estimate: Tensor, raw_zero: Tensor, regardless: bool) -> CountLaw | None:
    """How the variance grows with the signal, if it clearly does. With `regardless`, some law in any case.

    A denoiser lets strong counts through in part, so the law is fitted to what lies outside its subspace.
    """
    frame = model.frame
    assert frame.subspace is not None
    some = slice(max(_FITTED_VALUES // frame.size, 1))
    varying = ~guess.constant
    scaled = frame.scaling.encode(torch.where(guess.x.isnan(), guess.rows, guess.x)[some])
    squares = outside(model, scaled, frame.reduce(scaled)).square()[:, varying]
    signal = estimate[some] - raw_zero
    per_variance = frame.scaling.unit.float() ** -2
    of_gain = _spread_outside(frame.subspace, signal * per_variance)[:, varying]
    of_base = _spread_outside(frame.subspace, per_variance[None])[:, varying].expand_as(of_gain)
    law = evidence.count_law(squares, of_gain, of_base)._replace(zero=raw_zero)
    if law.gain > 0 and evidence.grows_with_signal(squares, signal[:, varying]):
        return law
    return CountLaw(float(squares.sum() / of_gain.abs().sum()), 0.0, raw_zero) if regardless else None


def check_counts(model: Model, rows: ndarray) -> None:
    """Raise ValueError if these rows [n, D] hold a negative value that the model's Gaussian part cannot explain."""
    origin, unit = model.frame.scaling
    sigma = model.rules.sigma
    base = float(((unit / sigma).square() - model.facts.noise.count_gain / sigma * origin / sigma).median())
    least = -evidence.SPIKE * sigma * max(base, 0.0) ** 0.5 * 2
    lowest = min(float(np.nanmin(rows)), 0.0)
    if lowest < least or (lowest < 0 and (origin < -unit).any()):
        raise ValueError(
            f'noise="counts" needs counts, which are not negative, but the data goes down to {lowest:.3g}: '
            "add back what was subtracted, or leave the kind to be found"
        )
