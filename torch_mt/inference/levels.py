"""From the σ of a call to noise variances in graph coordinates."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..inputs.arguments import check_levels
from ..model import Rules
from .interface import NOT_FINITE, Ends, Sigma

# Noise variances are held to what float32 can square. The estimate has long stopped changing at either end.
LOWEST_VARIANCE = 1e-12
HIGHEST_VARIANCE = 1e18
TRAINING_VARIANCE = np.ones(1)


def clamped_variance(ratio: Any) -> Any:
    """Of noise that is this many times that of training: a number, an array or a tensor."""
    if isinstance(ratio, float):
        return min(max(ratio * ratio, LOWEST_VARIANCE), HIGHEST_VARIANCE)
    return (ratio**2).clip(LOWEST_VARIANCE, HIGHEST_VARIANCE)


def variance_of(rules: Rules, sigma: Any) -> Any:
    """σ² in units of the training noise, for an array or a tensor. Rows with σ = 0 get 1: see `keep_noiseless`."""
    return clamped_variance(sigma / rules.sigma) * (sigma != 0) + (sigma == 0)


def variances_on_host(rules: Rules, sigma: Sigma) -> tuple[np.ndarray, bool]:
    """The variances [1] or [B], and whether any σ is 0."""
    if sigma is None:
        return TRAINING_VARIANCE, False
    if isinstance(sigma, float) or len(sigma) == 1:  # the common case, in a tenth of the time
        level = sigma if isinstance(sigma, float) else sigma.item()
        if 0 < level < math.inf:
            return np.array([clamped_variance(level / rules.sigma)]), False
    # A list can be had even of a tensor that `torch.func` is differentiating.
    levels = np.array([sigma]) if isinstance(sigma, float) else np.array(sigma.tolist())
    check_levels(levels)
    return variance_of(rules, levels), not levels.all()


def keep_noiseless(x: Tensor, sigma: Sigma, out: Tensor, ends: Ends) -> Tensor:
    """`out`, but x itself in the finite rows whose σ is 0."""
    noiseless = (sigma == 0).to(x.device) if isinstance(sigma, Tensor) else sigma == 0
    return torch.where(((torch.as_tensor(ends, device=x.device) != NOT_FINITE) & noiseless)[:, None], x, out)
