"""Noise that multiplies the signal, as in radar and ultrasound: its standard deviation is a share of the signal."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from ...model import NoiseTraits
from ..kind import NoiseKind
from ..residuals import Residuals, by_signal


@dataclass(frozen=True)
class Speckle(NoiseKind):
    """Multiplicative noise, whose standard deviation is a fixed share of the signal."""

    flexibility = 1
    follows_signal = True

    ratio: float  # of the variance to the square of the signal
    least: float

    @classmethod
    def fit(cls, residuals: Residuals, named: bool) -> Self | None:
        if residuals.sliding and not named:  # the law of an image is a line, which counts fit as well
            return None
        powers, variances, _ = by_signal(residuals.signal.square(), residuals.values.square())
        ratio = float((variances / powers.clamp(min=1e-30)).median())
        least = max(float(variances.min()), 1e-30)
        return cls((ratio * residuals.mean(residuals.signal.square())).clamp(min=least), ratio, least)

    def variance(self, signal: Tensor) -> Tensor:
        return (self.ratio * signal.square()).clamp(min=self.least)

    def traits(self, level: float, unit: float) -> NoiseTraits:
        return NoiseTraits(self.name(), speckle=self.ratio * level)
