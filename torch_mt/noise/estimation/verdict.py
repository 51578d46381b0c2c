"""Whether what a guess takes for noise behaves like noise. Signal that fills many directions can pose as it."""

from enum import Enum

import torch
from torch import Tensor

from . import evidence
from .guess import Guess

_DEPENDENT = 2.0  # see `evidence.dependence_on_signal`; what a rough model misses stays below this
_CLEAR = 2.5  # ratio of variances below which taking the noise for white does little harm
_JUDGED = 1 << 21  # values
_FEWEST_JUDGED = 1024  # rows, which tell a coordinate's kurtosis to 0.15


class Verdict(Enum):
    NOISE = "it behaves like noise"
    SIGNAL = "it is signal, or so little that it does no harm to take it for that"
    UNCLEAR = "it may be signal, and the noise is far from white if it is not"


def _first(rows: Tensor) -> Tensor:
    return rows[: max(_JUDGED // rows.shape[1], _FEWEST_JUDGED)]


def _doubted(variances: Tensor, correlated: bool = False) -> Verdict:
    sample = variances.flatten()[:: variances.numel() // (1 << 16) | 1]
    low, high = sample.quantile(sample.new_tensor([0.05, 0.95]))
    return Verdict.UNCLEAR if correlated or high > _CLEAR * low else Verdict.SIGNAL


def judge_counts(guess: Guess, estimate: Tensor) -> Verdict:
    """Fine detail, too, grows with the signal. Counting noise does so clearly, and along a straight line."""
    assert guess.law is not None
    x, estimate = _first(guess.x), _first(estimate)
    variances = guess.law.variance(estimate).maximum(guess.scale.square() / 4)
    varying = ~guess.constant
    standard = ((x - estimate) / variances.sqrt())[:, varying]
    doubt = _doubted(variances[:, varying])
    fits = evidence.dependence_on_signal(standard, estimate[:, varying]) < _DEPENDENT
    return Verdict.NOISE if fits and doubt is Verdict.UNCLEAR else doubt


def judge_additive(guess: Guess, estimate: Tensor) -> Verdict:
    """Additive noise does not depend on the signal, is not bounded, and leaves a signal that stands out from it."""
    varying = ~guess.constant
    variances = guess.scale[varying].square()
    x, estimate = _first(guess.x), _first(estimate)
    standard = (x - estimate) / guess.scale / guess.levels[: len(x), None]
    correlated = guess.free.correlation and guess.whitener is not None
    if evidence.is_bounded(torch.nan_to_num(standard[:, varying]), variances):
        return Verdict.SIGNAL
    if correlated and guess.whitener is not None:
        # Where the signal is strong, a model lets much of the noise in its band through. Little of that is white.
        white = guess.whitener.encode(standard.nan_to_num(0))
        standard = white.masked_fill(standard.isnan(), torch.nan)
    dependent = evidence.dependence_on_signal(standard[:, varying], estimate[:, varying]) > _DEPENDENT
    if dependent or (correlated and not guess.signal_found):
        return _doubted(variances, correlated)
    return Verdict.NOISE
