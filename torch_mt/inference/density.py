"""The log density of noisy rows under a model, and under noise alone."""

import math

import torch
from torch import Tensor

from ..model import Model, flat
from ..native.modes import exact_products
from . import aligned
from .cache import cached
from .dispatch import backend_for
from .interface import outside, variance_of
from .white import under_white_noise


def log_volume(model: Model) -> float:
    """Half the log-determinant of the training noise's covariance."""

    def derive() -> float:
        frame = flat.joined_frame(model.frame)
        whitening = 0.0 if frame.whitener is None else frame.whitener.log_determinant()
        return float(frame.scaling.unit.log().sum()) - whitening

    return cached(model, "volume", derive)


def log_density_outside(model: Model, energy: Tensor, variance: Tensor, quiet: int = 0) -> Tensor:
    """That of whitened residuals outside the subspace that have this energy [B], in units of the training noise.

    `quiet` directions hold no noise. Those that aligning has emptied are not among them: the pose took their noise.
    """
    others = max(model.frame.size - quiet - model.mixture.rank, 0)
    spread = model.rules.outside_variance + variance
    return -0.5 * (energy / spread * (others > 0) + others * torch.log(2 * math.pi * spread))


def _as_they_are(model: Model, x: Tensor, sigma: Tensor, white: bool) -> Tensor:
    model = under_white_noise(model) if white else model
    variance = variance_of(model.rules, sigma)
    inside, _, energy, *_ = backend_for(x).weigh(model, x, variance, None)
    if model.frame.whitener is not None:
        scaled = model.frame.scaling.encode(x)
        energy = outside(model, scaled, model.frame.reduce(scaled)).square().sum(1)
    return inside + log_density_outside(model, energy, variance) - log_volume(model)


@torch.no_grad()
def log_density(model: Model, x: Tensor, sigma: Tensor, white: bool) -> Tensor:
    """The log density [B] of complete rows [B, D] under noise of the levels `sigma` [1] or [B], in the data's units."""
    with exact_products(x):
        found = _as_they_are(model, x, sigma, white)
        if (inner := model.aligned) is None or not len(x):
            return found
        rows, _, peaks = aligned.align(inner, x, white)
        variance = aligned.filter_variances(inner, x, sigma, white)
        own = _as_they_are(inner, rows, sigma, white) + aligned.log_density_of_poses(inner, peaks, variance)
        return own.maximum(found)
