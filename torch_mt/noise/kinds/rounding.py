"""The error of rounding a smooth signal to a lattice. Its variance is a twelfth of the squared step."""

from dataclasses import dataclass
from typing import Self

import torch

from ..floor import FloorTest
from ..kind import NoiseKind, NoiseSource, SearchOrder
from ..residuals import Residuals


@dataclass(frozen=True)
class Rounding(NoiseKind):
    """Neighbours are often rounded the same way, so it leaves no level floor. Its variance is known instead."""

    turn = SearchOrder.MARKED
    needs = "values that are whole multiples of one step apart"

    @classmethod
    def fit(cls, residuals: Residuals, named: bool) -> Self | None:
        """Whole numbers may be the signal itself, unless they cross many steps and are predicted to within one."""
        variance = residuals.step**2 / 12
        if not variance:
            return None
        if not named:
            crossing = residuals.measured is not None and residuals.measured.var(0).median() > 6 * variance
            if not (crossing and variance / 64 < residuals.variances().median() < 2.5 * variance):
                return None
        return cls(torch.full((1, 1), variance))

    def floor(self, source: NoiseSource) -> FloorTest:
        """Take the rounding error for the floor, unless other noise adds to it.

        Noise under a step shows no level floor either, as the signal decides how much of it outlasts the rounding.
        Its variance is then the plateau of the eigenvalues, up to a factor at which an error does no harm.
        """
        floor = source.floor(self)
        if floor.shown and floor.variance > 1:
            return floor
        return FloorTest(True, min(max(floor.plateau, 1.0), 2.0), exact=floor.plateau <= 1)
