"""What a kind of noise is, and what it is learned from.

To add a kind, subclass `NoiseKind` in a new file of `kinds/`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, Protocol, Self

import torch
from torch import Tensor

from ..inputs.arrays import Shape
from ..model import NoiseTraits, Whitening
from .covariance import scale_margin
from .floor import FloorTest
from .residuals import Residuals


class SearchOrder(IntEnum):
    """The order in which kinds are tried. A later turn has its chance only if no earlier one shows noise."""

    MARKED = 0  # the data bears a mark of it, such as whole counts
    INDEPENDENT = 1
    CORRELATED = 2  # signal is correlated too, so these need a denoiser to tell the two apart


@dataclass(frozen=True)
class NoiseKind(ABC):
    """Noise as it was fitted, in the units of its residuals. Their shapes are [n, C, K]."""

    turn: ClassVar[SearchOrder] = SearchOrder.INDEPENDENT
    flexibility: ClassVar[int] = 0  # a kind must be more likely than another by a margin for each step that it has more
    follows_signal: ClassVar[bool] = False  # in rows, its variance depends on the value beneath it
    needs: ClassVar[str] = "more data"  # what `fit` misses where it returns None

    variances: Tensor  # [C, K], or what broadcasts to that: the mean variance of each coordinate

    @classmethod
    def name(cls) -> str:
        return cls.__module__.rpartition(".")[2]

    @classmethod
    @abstractmethod
    def fit(cls, residuals: Residuals, named: bool) -> Self | None:
        """Fit this kind, or return None if the residuals are plainly of another.

        Where the user has `named` it, only if they cannot be of it.
        """

    def variance(self, signal: Tensor) -> Tensor:
        """The variance of values that have this signal beneath them. Its inverse is their weight."""
        return self.variances

    @property
    def whitener(self) -> Whitening | None:
        """The whitener of rows that are divided by their scales, or None for independent noise."""
        return None

    def whiten(self, standard: Tensor) -> Tensor:
        """Residuals that are divided by their standard deviations, without their correlation."""
        return standard if self.whitener is None else self.whitener.encode(standard.flatten(1)).view_as(standard)

    def correlation(self, channels: int, lags: Shape) -> Tensor:
        """The correlation [C, C, *offsets] of two channels at up to ±`lags` along each axis, or at 0 alone."""
        return torch.eye(channels, dtype=torch.float64).view(channels, channels, *[1] * len(lags))

    def log_likelihood(self, residuals: Residuals) -> float:
        """The mean log likelihood of a value, up to a constant."""
        variance = self.variance(residuals.signal)
        white = self.whiten(residuals.values / variance.sqrt())
        volume = 0.0 if self.whitener is None else self.whitener.log_determinant() / white[0].numel()
        return volume - float(white.square().mean() + variance.log().mean()) / 2

    def margin(self, count: int, size: int) -> float:
        """The `NoiseCovariance.margin` after a fit to so many rows of this size."""
        return 1.0 if self.variances.numel() == 1 else scale_margin(count, size)

    def floor(self, source: "NoiseSource") -> FloorTest:
        """The evidence that this is noise, and the factor on its variances."""
        floor = source.floor(self)
        return floor if floor.shown else floor._replace(variance=1.0, ceiling=0.0)

    def traits(self, level: float, unit: float) -> NoiseTraits:
        """What a model keeps of it beside its covariance, with its variances times `level` and this data's unit."""
        return NoiseTraits(self.name())

    @classmethod
    def words(cls, gain: float | None) -> str:
        return cls.name()


class NoiseSource(Protocol):
    """Data in which noise is sought."""

    @property
    def residuals(self) -> Residuals:
        """The residuals in which independent noise shows."""

    def fit(self, kind: type[NoiseKind], named: bool) -> NoiseKind | None: ...

    def floor(self, kind: NoiseKind) -> FloorTest:
        """Test the data for a floor, once this noise is whitened."""
