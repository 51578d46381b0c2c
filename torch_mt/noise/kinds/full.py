"""Noise of any covariance, from a sample of the noise alone."""

from dataclasses import dataclass
from typing import Self

import torch

from ...model import Whitener
from ..kind import NoiseKind, SearchOrder
from ..residuals import Residuals

MOST_COORDINATES = 8192  # of a whitener that is a square matrix
_CLIFF = 10.0  # by which the least noise that a coordinate adds to those before it may lie below the next least


def whitener_of(correlation: torch.Tensor, cliff: float = _CLIFF) -> Whitener | None:
    """The Cholesky whitener of a correlation.

    None if a direction has no noise, as where each sample has lost its mean: it would be raised without bound.
    """
    root, failed = torch.linalg.cholesky_ex(correlation)
    pivots = root.diagonal().sort().values
    if failed or pivots[0] * cliff < pivots[:2].max():
        return None
    identity = torch.eye(len(root), dtype=root.dtype)
    return Whitener(torch.linalg.solve_triangular(root, identity, upper=False).float().contiguous())


@dataclass(frozen=True)
class Full(NoiseKind):
    """Noise with a dense covariance."""

    turn = SearchOrder.CORRELATED
    flexibility = 4

    matrix: Whitener

    @classmethod
    def fit(cls, residuals: Residuals, named: bool) -> Self | None:
        """The sample covariance, scaled so that its inverse is unbiased."""
        variances = residuals.variances()
        rows = (residuals.values / variances.sqrt()).flatten(1).double()
        count, size = rows.shape
        if size > MOST_COORDINATES or count <= 2 * size + 2:
            return None
        whitener = whitener_of(rows.T @ rows / (count - size - 2))
        return whitener and cls(variances, whitener)

    @property
    def whitener(self) -> Whitener:
        return self.matrix

    def margin(self, count: int, size: int) -> float:
        """The margin that the lower edge of the Marchenko–Pastur law calls for."""
        return (1 - size / count) / (1 - (size / count) ** 0.5) ** 2
