"""Stationary noise as an autoregressive process along each axis of a sample."""

import math
from functools import reduce

import torch
from torch import Tensor

from ...inputs.arrays import Shape
from ...model import Whitener

_MOST_ORDER = 32
# Whitening raises no frequency above the others by more than this share allows. Where a filter or a reference has
# left no noise, all that it could raise is the error of the estimate.
_RIDGE = 1e-3


def lag_products(a: Tensor, b: Tensor, shape: Shape, axis: int, lags: int) -> Tensor:
    """For rows a and b [n, D], the mean products [lags + 1, lags + 1] of all pairs of places in a sliding window."""
    length = shape[axis]
    a, b = (rows.view(-1, *shape).movedim(axis + 1, -1).reshape(-1, length) for rows in (a, b))
    # Products by place and lag, in blocks along the axis, so that matrix products do the work.
    by_place = a.new_zeros(length, lags + 1, dtype=torch.float64)
    for first in range(0, length, 4 * _MOST_ORDER):
        own = slice(first, first + 4 * _MOST_ORDER)
        reach = slice(first, first + 4 * _MOST_ORDER + lags)
        block = a[:, own].T @ b[:, reach]
        block = block if a is b else (block + b[:, own].T @ a[:, reach]) / 2
        for lag in range(lags + 1):
            diagonal = block.diagonal(lag)
            by_place[first : first + len(diagonal), lag] = diagonal
    sums = torch.cat([by_place.new_zeros(1, lags + 1), by_place.cumsum(0)])
    windows = length - lags
    places = torch.arange(lags + 1)
    start = torch.minimum(places[:, None], places)
    apart = (places[:, None] - places).abs()
    return (sums[start + windows, apart] - sums[start, apart]) / (windows * len(a))


def most_order(length: int) -> int:
    return min(length // 2, _MOST_ORDER)


def _axis_whitener(products: Tensor, length: int, values: int) -> Tensor | None:
    """The matrix [length, length] that whitens along one axis, of the order that `values` samples support."""
    # A stationary process looks the same backwards, so both directions are pooled.
    products = (products + products.flip(0, 1)) / (2 * products.diagonal().mean())
    identity = torch.eye(len(products), dtype=products.dtype)
    root, failed = torch.linalg.cholesky_ex((products + _RIDGE * identity) / (1 + _RIDGE))
    usable = int(failed) - 1 if failed else len(root)
    if usable < 2:
        return None
    # Row p of the inverse root predicts a value from the p before it. The order is chosen by BIC.
    costs = 2 * values * root.diagonal()[:usable].log() + math.log(values) * torch.arange(usable)
    order = int(costs.argmin())
    if order == 0:
        return None
    predictors = torch.linalg.solve_triangular(
        root[: order + 1, : order + 1], identity[: order + 1, : order + 1], upper=False
    )
    matrix = torch.zeros(length, length, dtype=torch.float32)
    for lag in range(order + 1):
        matrix.diagonal(-lag).fill_(predictors[order, order - lag])
    matrix[: order + 1, : order + 1] = predictors
    return matrix


def stationary_whitener(products: list[Tensor], shape: Shape, count: int) -> Whitener | None:
    """From the `lag_products` along each axis of `count` rows. None if no axis shows a correlation."""
    values = count * math.prod(shape)
    factors = [_axis_whitener(along, length, values) for along, length in zip(products, shape, strict=True)]
    if all(factor is None for factor in factors):
        return None
    matrices = [torch.eye(n, dtype=torch.float32) if f is None else f for f, n in zip(factors, shape, strict=True)]
    return Whitener(reduce(torch.kron, matrices))
