"""Independent noise of one level."""

from dataclasses import dataclass
from typing import Self

import torch

from ..floor import FloorTest
from ..kind import NoiseKind, NoiseSource
from ..residuals import Residuals


@dataclass(frozen=True)
class White(NoiseKind):
    """Independent noise of one variance."""

    @classmethod
    def fit(cls, residuals: Residuals, named: bool) -> Self:
        return cls(residuals.variances().mean().view(1, 1))

    def floor(self, source: NoiseSource) -> FloorTest:
        """Shown or not, the floor is a far tighter bound than the residuals."""
        return source.floor(self)


UNIT = White(torch.ones(1, 1, dtype=torch.float32))  # its floor tells the level
