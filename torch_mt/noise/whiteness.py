"""A look at what a model removes, which should be white noise."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..errors import NoiseWarning, warn
from ..inference.training import estimate
from ..model import Model

_ROWS = 512


def _removed(model: Model, x: ndarray) -> Tensor:
    """What a model removes from x, in the frame's scales.

    A pooled mixture can take the shape of any noise, so its linear model is asked.
    """
    frame, spectrum = model.frame, model.mixture.spectrum
    if not model.facts.pooling:
        return torch.from_numpy(x - estimate(model, x)) / frame.scaling.unit
    scaled = frame.scaling.encode(torch.from_numpy(x))
    return scaled - frame.expand(frame.reduce(scaled) * (spectrum / (spectrum + 1)))


def check_whiteness(model: Model, rows: ndarray) -> None:
    """Warn if what the model removes from these rows [n, D] is plainly not white."""
    x = np.array(rows[-_ROWS:], order="C")
    residuals = model.frame.whiten(_removed(model, x))
    # The rows that fit worst hold signal that the model missed, which says nothing about the noise.
    best = residuals.square().sum(1).argsort()[: len(x) // 2]
    varying = torch.from_numpy((x != x[0]).any(0))
    residuals = residuals[best][:, varying]
    count, size = residuals.shape
    power = residuals.square().mean(0)
    if count < 64 or size < 16 or not power.all() or power.mean() > 1.25:
        return
    # Sampling alone keeps the first under 1.5 and the second under 0.1. A few quiet coordinates are no sign:
    # the signal may lie along them.
    low, middle, high, top = power.quantile(power.new_tensor([0.3, 0.5, 0.7, 0.95])).tolist()
    uneven = max(high / low, top / middle)
    standard = residuals / power.sqrt()
    correlation = float((standard[:, 1:] * standard[:, :-1]).mean())
    if uneven > 3 or abs(correlation) > 0.25:
        warn(
            f"the residuals are not white: their variance differs {uneven:.3g}-fold among the coordinates, and "
            f"neighbouring ones correlate by {correlation:.2f}. If the noise is not white, pass noise_scale or "
            "noise_sample (--noise-scale, --noise-sample); if the signal fills most dimensions, this is expected",
            NoiseWarning,
        )
