"""The χ² law, which the energy of Gaussian noise follows. Its cube root is nearly normal (Wilson and Hilferty)."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

FEWEST_TO_FIT = 50  # values
_BEYOND = 5  # of them lie beyond the upper quantile that is fitted


def quantile(freedom: Any, deviations: float) -> Any:
    """The value that is as rare as so many standard deviations of a normal law, for a number or a tensor.

    Far below the mean of a law with few degrees of freedom it can be negative.
    """
    variance = 2 / (9 * freedom)
    return freedom * (1 - variance + deviations * variance**0.5) ** 3


def tail(values: Tensor, mean: Tensor | float, variance: Tensor | float) -> Tensor:
    """The probability of a larger value, under the multiple of a χ² law that has these moments (Satterthwaite)."""
    rate = mean / variance
    return torch.special.gammaincc(torch.zeros_like(values) + mean * rate, values.clamp(min=0) * rate)


def fit(values: ndarray, freedom: int) -> tuple[float, float]:
    """How these values depart from the χ² law: by which factor, and with which coefficient of variation beyond its own.

    Both are fitted to their median and their upper tail, which is what a test needs.
    """
    share = min(1 - _BEYOND / len(values), 0.995)
    middle, high = (np.quantile(values, [0.5, share]).clip(1e-9) / freedom) ** (1 / 3)
    # The cube root of χ²/ν is normal, with the mean 1 − s² and the variance s² = 2/9ν.
    ratio = (high / middle - 1) / NormalDist().inv_cdf(share)
    deviation = 2 * ratio / (1 + math.sqrt(1 + 4 * ratio**2))
    return float(middle / (1 - min(deviation, 0.7) ** 2)) ** 3, math.sqrt(max(9 * deviation**2 - 2 / freedom, 0))
