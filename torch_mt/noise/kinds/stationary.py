"""Noise whose correlation depends on the offset alone: autoregressive along each axis, in each principal channel."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ...inputs.arrays import Shape
from ...model import Filter
from ...native.linalg import outer
from ..autoregression import autocorrelation, lag_products, predictors
from ..kind import NoiseKind, SearchOrder
from ..marchenko_pastur import edge
from ..residuals import Residuals
from .counts import VarianceLine

_MOST_ORDER = 32  # beside a signal
_MOST_ORDER_ALONE = 512  # which resolves lines a thousandth of the sampling rate wide, in 4 MB
# Whitening raises no frequency above the others by more than this share allows. Where a filter or a reference has
# left no noise, all that it could raise is the error of the estimate.
RIDGE = 1e-3


@dataclass(frozen=True)
class Stationary(NoiseKind):
    """Separable autoregressive noise."""

    turn = SearchOrder.CORRELATED
    flexibility = 3

    line: VarianceLine | None  # of windows: a camera's curve makes its noise follow the brightness, up or down
    mixing: Tensor  # [C, C]: from the channels to their principal ones, of unit variance
    triangles: list[list[Tensor]]  # for each of those and each axis, as `Filter.of` takes them
    shape: Shape

    @classmethod
    def fit(cls, residuals: Residuals, named: bool) -> Self | None:
        count, channels, size = residuals.values.shape
        line = VarianceLine.through(residuals, bounded=True) if residuals.sliding and not residuals.alone else None
        variances = line.at(residuals.mean(residuals.signal)) if line else residuals.variances()
        standard = residuals.values / (line.at(residuals.signal) if line else variances).sqrt()
        mixing, mixed = torch.ones(1, 1), False
        if residuals.sliding:
            spread, axes = torch.linalg.eigh(torch.einsum("nck,ndk->cd", standard, standard) / (count * size))
            mixing = axes.T * spread.clamp(min=RIDGE * spread[-1]).rsqrt()[:, None]
            standard = mixing @ standard
            mixed = residuals.alone and bool(spread[-1] > edge(channels, count * size))
        alone = residuals.alone
        probe = [part[:, 0] / variances.sqrt() for part in residuals.probe or ()]

        def triangle(rows: Tensor, axis: int) -> Tensor:
            order = min(residuals.shape[axis] // 2, _MOST_ORDER_ALONE if alone else _MOST_ORDER)
            products = lag_products(rows, rows, residuals.shape, axis, order)
            if probe:
                products = products + lag_products(probe[0], probe[1], residuals.shape, axis, order)
            return predictors(products, len(probe[0] if probe else rows) * size, 0.0 if alone else RIDGE)

        triangles = [[triangle(standard[:, c], axis) for axis in range(len(residuals.shape))] for c in range(channels)]
        correlated = mixed or any(len(triangle) > 1 for along in triangles for triangle in along)
        return cls(variances, line, mixing, triangles, tuple(residuals.shape)) if named or correlated else None

    def variance(self, signal: Tensor) -> Tensor:
        return self.variances if self.line is None else self.line.at(signal)

    @property
    def whitener(self) -> Filter | None:
        return Filter.of(self.triangles[0], self.shape) if max(map(len, self.triangles[0])) > 1 else None

    def whiten(self, standard: Tensor) -> Tensor:
        principal = zip(self.triangles, (self.mixing.to(standard.dtype) @ standard).unbind(1), strict=True)
        return torch.stack([Filter.of(along, self.shape).encode(rows) for along, rows in principal], 1)

    def correlation(self, channels: int, lags: Shape) -> Tensor:
        lines = (map(autocorrelation, along, lags) for along in self.triangles)
        grids = torch.stack([outer(line) for line in lines])
        unmixing = self.mixing.double().inverse()
        return torch.einsum("cp,dp,p...->cd...", unmixing, unmixing, grids)
