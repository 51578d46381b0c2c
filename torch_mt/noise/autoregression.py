"""Autoregressive processes along one axis of a sample."""

import math

import torch
from torch import Tensor

from ..inputs.arrays import Shape

_BLOCK = 128  # places along the axis in one matrix product


def lag_products(a: Tensor, b: Tensor, shape: Shape, axis: int, lags: int) -> Tensor:
    """The mean products [lags + 1, lags + 1] of rows a and b [n, D], for all pairs of places in a sliding window."""
    length = shape[axis]
    a, b = (rows.reshape(-1, *shape).movedim(axis + 1, -1).reshape(-1, length) for rows in (a, b))
    # Products by place and lag, in blocks along the axis, so that matrix products do the work.
    by_place = a.new_zeros(length, lags + 1, dtype=torch.float64)
    for first in range(0, length, _BLOCK):
        columns = slice(first, first + _BLOCK)
        reach = slice(first, first + _BLOCK + lags)
        block = a[:, columns].T @ b[:, reach]
        block = block if a is b else (block + b[:, columns].T @ a[:, reach]) / 2
        for lag in range(lags + 1):
            diagonal = block.diagonal(lag)
            by_place[first : first + len(diagonal), lag] = diagonal
    sums = torch.cat([by_place.new_zeros(1, lags + 1), by_place.cumsum(0)])
    windows = length - lags
    places = torch.arange(lags + 1)
    start = torch.minimum(places[:, None], places)
    apart = (places[:, None] - places).abs()
    return (sums[start + windows, apart] - sums[start, apart]) / (windows * len(a))


def predictors(products: Tensor, values: int, ridge: float) -> Tensor:
    """The triangle that `Filter.of` takes, from the products of the places in a window, of the order that BIC picks."""
    # A stationary process looks the same backwards, so both directions are pooled.
    products = (products + products.flip(0, 1)) / (2 * products.diagonal().mean())
    identity = torch.eye(len(products), dtype=products.dtype)
    root, failed = torch.linalg.cholesky_ex((products + ridge * identity) / (1 + ridge))
    usable = int(failed) - 1 if failed else len(root)
    if usable < 2:
        return identity[:1, :1]
    # Row p of the inverse root predicts a value from the p before it.
    costs = 2 * values * root.diagonal()[:usable].log() + math.log(values) * torch.arange(usable)
    size = int(costs.argmin()) + 1
    return torch.linalg.solve_triangular(root[:size, :size], identity[:size, :size], upper=False)


def autocorrelation(triangle: Tensor, lags: int) -> Tensor:
    """The autocorrelation [2·lags + 1], with lag 0 in the middle, of the process that a triangle's last row whitens."""
    power = torch.fft.rfft(triangle[-1], 64 * max(lags, len(triangle) // 8, 1)).abs() ** -2
    return torch.fft.irfft(power)[torch.arange(-lags, lags + 1)]
