"""Noise that was cut off at the ends of a recording's range, and the bias that this gave its mean."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.special import ndtr
from torch import Tensor

from ..inputs.recordings import Recording
from .geometry import tiles_of

_PILED_UP = 1e-4  # share of the values at an extreme that noise would not put there by chance
_FEWEST_PILED_UP = 8
_REACH = 5.0  # standard deviations from a bound, beyond which clipping leaves no bias
_KNOTS = 128  # within that reach, between which the bias is interpolated


class ClippingBounds(NamedTuple):
    """The values at which the noise of one channel was cut off, or ∓∞ where it was not."""

    low: float
    high: float


def _least_values(values: ndarray) -> ndarray:
    """The least value of each row of [C, n] that is no NaN, and how often it occurs."""
    least = np.fmin.reduce(values, 1, initial=np.inf)
    return np.stack([least, np.count_nonzero(values == least[:, None], 1)], 1)


def piled_up_ends(parts: Iterable[ndarray]) -> list[ClippingBounds]:
    """Find for each channel the ends of its range at which values pile up. The values come in parts [C, n]."""
    lows, highs, measured = [], [], 0
    for values in parts:
        lows.append(_least_values(values))
        highs.append(_least_values(-values))
        measured += np.count_nonzero(values == values, 1)

    def bound(of_tiles: list[ndarray]) -> ndarray:
        ends, counts = np.moveaxis(np.stack(of_tiles), 2, 0)
        count = (counts * (ends == ends.min(0))).sum(0)
        piled_up = (count > np.maximum(_PILED_UP * measured, _FEWEST_PILED_UP)) & (count < measured)
        return np.where(piled_up, ends.min(0), -np.inf)

    return list(map(ClippingBounds, bound(lows).tolist(), (-bound(highs)).tolist()))


def clipping_of(recording: Recording) -> dict[int, ClippingBounds]:
    """The bounds of those channels of a recording that were clipped. It reads every tile once."""
    bounds = piled_up_ends(
        recording.read(*tile).transpose(0, 1).flatten(1).numpy() for tile in tiles_of(recording.shape)
    )
    return {channel: ends for channel, ends in enumerate(bounds) if any(map(math.isfinite, ends))}


def _mean_excess(gap: ndarray, sigma: float) -> ndarray:
    """The mean of max(noise − gap, 0), for Gaussian noise."""
    standard = np.minimum(gap / sigma, 30)
    return sigma * (np.exp(-(standard**2) / 2) / math.sqrt(2 * math.pi) - standard * ndtr(-standard))


def unclip_(denoised: Tensor, given: Tensor, sigma: float, bounds: ClippingBounds) -> None:
    """Undo in place the pull towards the middle that the mean of clipped noise has. Unchanged values stay."""
    low, high = bounds
    near = np.linspace(0, min(_REACH * sigma, (high - low) / 2.01), _KNOTS)
    signal = np.concatenate([knots for knots in (low + near, high - near[::-1]) if math.isfinite(knots[0])])
    bias = _mean_excess(signal - low, sigma) - _mean_excess(high - signal, sigma)
    biased = (denoised != given) & ((denoised < low + _REACH * sigma) | (denoised > high - _REACH * sigma))
    means = denoised[biased].double().numpy()
    corrected = (means - np.interp(means, signal + bias, bias)).clip(low, high)
    denoised[biased] = torch.from_numpy(corrected).to(denoised.dtype)
