"""Independent noise with a scale for each coordinate of a row, or for each channel of a recording."""

from dataclasses import dataclass
from typing import Self

from ..floor import FloorTest
from ..kind import NoiseKind, NoiseSource
from ..residuals import Residuals

_FEWEST_COORDINATES = 16  # of a row. With fewer, so many free scales can level any floor.
_MOST_DOUBT = 2 / 3  # and with more they still hide a part of its slope


@dataclass(frozen=True)
class Diagonal(NoiseKind):
    """Independent noise with a scale for each coordinate or channel."""

    flexibility = 2

    @classmethod
    def fit(cls, residuals: Residuals, named: bool) -> Self | None:
        variances = residuals.variances()
        enough = variances.numel() >= (2 if residuals.sliding else _FEWEST_COORDINATES)
        return cls(variances) if named or enough or residuals.alone else None

    def floor(self, source: NoiseSource) -> FloorTest:
        floor = super().floor(source)
        return floor if floor.doubt <= _MOST_DOUBT else FloorTest(False, 1.0)
