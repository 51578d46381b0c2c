"""Stationary noise as an autoregressive process along each axis of a sample."""

import math

import torch
from torch import Tensor

from ...inputs.arrays import Shape
from ...model import Filter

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


def stationary_whitener(products: list[Tensor], shape: Shape, count: int) -> Filter | None:
    """From the `lag_products` along each axis of `count` rows. None if no axis shows a correlation."""
    triangles = [predictors(along, count * math.prod(shape), _RIDGE) for along in products]
    return Filter.of(triangles, tuple(shape)) if max(map(len, triangles)) > 1 else None
