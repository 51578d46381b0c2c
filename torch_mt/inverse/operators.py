"""A problem's operator as numbers: a matrix or a diagonal, for all rows or for each.

Their first axis is that of the O operators. Each serves n rows, so signals are [O, n, D] and measurements [O, n, m].
"""

import math
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .problem import FunctionOperator, MaskOperator, Problem, adjoint_of

_MOST_ENTRIES = 1 << 28  # 2 GB in float64
_AT_ONCE = 1 << 22  # values that go through a function


def inverted(lower: Tensor) -> Tensor:
    """The inverses of lower triangular matrices."""
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False).contiguous()


class Operator(Protocol):
    """What the closed form asks of an operator A."""

    def apply(self, x: Tensor, /) -> Tensor: ...

    def adjoint(self, y: Tensor, /) -> Tensor: ...

    @property
    def column_energies(self) -> Tensor:
        """The diagonal [O, 1, D] of AᵀA."""

    def row_variances(self, variances: Tensor) -> Tensor:
        """The diagonal [O, 1, m] of A·diag(variances)·Aᵀ."""

    def whitener(self, floor: Tensor, noise: Tensor) -> tuple["Operator", Tensor]:
        """The inverse root of diag(noise) + A·diag(floor)·Aᵀ, and half the log-determinant [O] of that covariance."""

    def then(self, other: Any) -> "Operator":
        """This operator, followed by one of its own whiteners."""


class DiagonalOperator(NamedTuple):
    """An operator that weighs each value, as a mask does."""

    values: Tensor  # [O, 1, D]

    def apply(self, x: Tensor) -> Tensor:
        return x * self.values

    def adjoint(self, y: Tensor) -> Tensor:
        return y * self.values

    @property
    def column_energies(self) -> Tensor:
        return self.values.square()

    def row_variances(self, variances: Tensor) -> Tensor:
        return self.values.square() * variances

    def whitener(self, floor: Tensor, noise: Tensor) -> tuple["DiagonalOperator", Tensor]:
        variances = noise + self.row_variances(floor)
        return DiagonalOperator(variances.rsqrt()), variances.log().sum((1, 2)) / 2

    def then(self, other: "DiagonalOperator") -> "DiagonalOperator":
        return DiagonalOperator(self.values * other.values)


class DenseOperator(NamedTuple):
    """An operator that is a matrix."""

    values: Tensor  # [O, m, D]

    def apply(self, x: Tensor) -> Tensor:
        return x @ self.values.mT

    def adjoint(self, y: Tensor) -> Tensor:
        return y @ self.values

    @property
    def column_energies(self) -> Tensor:
        return self.values.square().sum(1, keepdim=True)

    def row_variances(self, variances: Tensor) -> Tensor:
        return variances[None, None] @ self.values.square().mT

    def whitener(self, floor: Tensor, noise: Tensor) -> tuple["DenseOperator", Tensor]:
        covariance = (self.values * floor) @ self.values.mT + noise[:, 0].diag_embed()
        root = torch.linalg.cholesky_ex(covariance).L
        return DenseOperator(inverted(root)), root.diagonal(0, 1, 2).log().sum(1)

    def then(self, other: "DenseOperator") -> "DenseOperator":
        return DenseOperator(other.values @ self.values)


def unit_vectors(first: int, stop: int, size: int, like: Tensor) -> Tensor:
    places = torch.arange(size, device=like.device)
    return (places[first:stop, None] == places).to(like.dtype)


def _entries(function: FunctionOperator, problem: Problem) -> Tensor:
    """The matrix [O, m, D] of a linear function: by rows through the adjoint if they are fewer, and else by columns."""
    y, size = problem.y, math.prod(problem.shape)
    measured = math.prod(y.shape[1:])
    step = min(max(_AT_ONCE // max(size, measured), 1), size, measured) if function.shared else 1
    like = y.new_zeros(step if function.shared else len(y), *problem.shape)
    adjoint = adjoint_of(function.apply, like) if measured < size else None
    count, width = (size, measured) if adjoint is None else (measured, size)
    apply, shape = (function.apply, problem.shape) if adjoint is None else (adjoint, y.shape[1:])
    parts = []
    for first in range(0, count, step):
        units = unit_vectors(first, first + step, count, y)
        units = torch.nn.functional.pad(units, (0, 0, 0, step - len(units))).expand(len(like), -1)
        parts.append(apply(units.reshape(len(like), *shape)).reshape(-1, step, width))
    entries = torch.cat(parts, 1)[:, :count]
    return entries.mT if adjoint is None else entries


def check_entries(count: int, measured: int, size: int) -> None:
    """Raise ValueError if so many operators are too large to be written out."""
    if (entries := measured * max(count * size, measured)) > _MOST_ENTRIES:
        raise ValueError(
            f"{count} × {measured:,} measurements of {size:,} values need a matrix of {entries:,} entries, and solve "
            f"holds {_MOST_ENTRIES:,}. For whole images and recordings, use the solve of WindowDenoiser"
        )


def written_out(problem: Problem) -> DiagonalOperator | DenseOperator:
    operator, size, measured = problem.operator, math.prod(problem.shape), math.prod(problem.y.shape[1:])
    if isinstance(operator, MaskOperator):
        return DiagonalOperator(operator.weights.reshape(-1, 1, size))
    count = len(problem.y) if isinstance(operator, FunctionOperator) and not operator.shared else 1
    check_entries(count, measured, size)
    if not isinstance(operator, FunctionOperator):
        return DenseOperator(operator.entries[None])
    return DenseOperator(_entries(operator, problem) if measured else problem.y.new_zeros(1, 0, size))
