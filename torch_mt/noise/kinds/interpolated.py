"""White noise that was interpolated onto a finer grid together with its signal.

Such rows vary only within the span of the coarse grid. If that is the span of linear or nearest-neighbour interpolation
between even grids, the covariance of the noise follows from it. Otherwise the smoothing is taken to make the inverse
variance grow with a power of the roughness of a direction.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate

from ...inputs.arrays import Shape
from ...model import NoiseTraits, Whitener
from ...native.linalg import principal_axes
from ..floor import FloorTest, find_floor
from ..kind import NoiseKind, NoiseSource, SearchOrder
from ..level import RESOLUTION
from ..residuals import Residuals
from .full import whitener_of

_MOST_COORDINATES = 4096
_FIRST_LOOKS = (128, 512)  # coordinates in the middle of a long row, which are far cheaper to rule out
_FEWEST_KNOTS = 12
_CLIFF = 100.0  # from the weakest direction of the span to the strongest outside it
_MISFIT = 1.5  # variance that the law of roughness may leave in a direction
_SPARE = 0.01  # variance that the directions outside the span are given, so that the whitener is finite


def _span(rows: Tensor, step: float) -> Tensor | None:
    """Unit rows along the directions in which the rows vary, if an eighth or more hold nothing but rounding."""
    count, size = rows.shape
    variances, axes = principal_axes(rows.double() - rows.double().mean(0))
    nothing = max(RESOLUTION**2 * float(variances.sum()), step**2 / 3)
    rank = int((variances > nothing).sum())
    if not _FEWEST_KNOTS // 2 <= rank <= min(size * 7 // 8, count // 2):
        return None
    # The spectrum of a clean, smooth signal runs out too, but ever faster. The first and last knot may be cut off.
    level = variances[rank - 1 - max(rank // 4, 3)] < _CLIFF**0.5 * variances[rank - 3]
    return axes[:rank] if level and variances[rank - 1] > _CLIFF * variances[rank] else None


def _between_even_grids(span: Tensor) -> Tensor | None:
    """The covariance [k, k] within the span, if one of the usual interpolations has this span."""
    knots, size = span.shape
    for mode, corners in (("linear", True), ("linear", False), ("nearest", None), ("nearest-exact", None)):
        weights = interpolate(torch.eye(knots, dtype=span.dtype)[None], size, None, mode, corners)[0]
        within = weights @ span.T
        if within.square().sum() > (1 - 1e-4) * weights.square().sum():
            return within.T @ within
    return None


def _by_roughness(span: Tensor, along: Tensor, shape: Shape, named: bool) -> Tensor | None:
    """Estimate the noise by the law that best fits the rougher half.

    Linear interpolation leaves the roughest a third.
    """
    axes = [axis for axis, length in enumerate(shape, 1) if length > 1]
    steps = torch.cat([span.view(-1, *shape).diff(dim=axis).flatten(1) for axis in axes], 1)
    if steps.square().sum() > 1.75 * len(axes) * len(span) and not named:  # a random direction has 2 along each axis
        return None
    root = torch.eye(len(span), dtype=span.dtype)
    if len(axes) == 1:  # the grids may be uneven, and the diagonal of the projection tells the knots for each value
        reach = 3 * span.shape[1] // len(span)
        density = avg_pool1d(span.square().sum(0)[None], 2 * reach + 1, 1, reach, count_include_pad=False)[0]
        root = torch.linalg.cholesky(span * density @ span.T)
        steps = torch.linalg.solve_triangular(root, steps * density[1:].rsqrt(), upper=False)
    roughness, turn = torch.linalg.eigh(steps @ steps.T)
    slopes = torch.linspace(0, 3 ** len(axes) - 1, 21, dtype=span.dtype)[:, None]
    laws = torch.cat([1 / (1 + slopes * (roughness / roughness[-1]) ** power) for power in (1, 2, 4)])
    errors = ((along @ root @ turn).square().mean(0) / laws)[:, len(span) // 2 :].log()
    back = torch.linalg.solve_triangular(root.T, turn, upper=True)
    return back * laws[(errors - errors.median(1, keepdim=True).values).abs().sum(1).argmin()] @ back.T


@dataclass(frozen=True)
class Interpolated(NoiseKind):
    """White noise on a coarser grid, interpolated onto the data's."""

    turn = SearchOrder.MARKED
    needs = f"rows that were interpolated from at least {_FEWEST_KNOTS} points, and twice as many rows as points"

    matrix: Whitener
    white: Tensor  # [n, k]: the rows within the span, whitened
    exact: bool  # the interpolation is known

    @classmethod
    def fit(cls, residuals: Residuals, named: bool) -> Self | None:
        if residuals.measured is None or residuals.measured.shape[2] > _MOST_COORDINATES:
            return None
        rows = residuals.measured[:, 0]
        size = rows.shape[1]
        parts = (rows[: 8 * width, (size - width) // 2 :][:, :width] for width in _FIRST_LOOKS if 2 * width <= size)
        if any(_span(part, residuals.step) is None for part in parts):
            return None
        span = _span(rows, residuals.step)
        if span is None or len(span) < _FEWEST_KNOTS:
            return None
        along = (rows.double() - rows.double().mean(0)) @ span.T
        known = _between_even_grids(span)
        within = _by_roughness(span, along, residuals.shape, named) if known is None else known
        if within is None:
            return None
        white = torch.linalg.solve_triangular(torch.linalg.cholesky(within), along.T, upper=False).T
        outside = torch.eye(size, dtype=span.dtype) - span.T @ span
        covariance = span.T @ within @ span + _SPARE * within.diagonal().mean() * outside
        scales = covariance.diagonal().sqrt()
        whitener = whitener_of(covariance / scales / scales[:, None], math.inf)
        return whitener and cls(scales.square().float()[None], whitener, white.float(), known is not None)

    @property
    def whitener(self) -> Whitener:
        return self.matrix

    def margin(self, count: int, size: int) -> float:
        return 1.0 if self.exact else _MISFIT

    def floor(self, source: NoiseSource) -> FloorTest:
        floor = find_floor(self.white)._replace(energies=None)
        if self.exact:
            return floor
        return floor._replace(shown=floor.doubt <= _MISFIT, variance=max(floor.variance, floor.plateau), ceiling=0.0)

    def traits(self, level: float, unit: float) -> NoiseTraits:
        return NoiseTraits(self.name(), null_directions=len(self.matrix.matrix) - self.white.shape[1])
