"""A large linear function as an operator that is never written out, so that a solution costs in proportion to D.

Its measurement is whitened by a polynomial in the covariance of the prior's floor. The diagonals and the determinant
that a matrix would give are estimated from probes. Shapes are as in `operators`, with one operator for all rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.polynomial import Chebyshev
from torch import Tensor
from torch.nn.functional import pad

from .operators import DenseOperator, Operator, check_entries, unit_vectors
from .problem import Function, FunctionOperator, Problem, scrambled

_FEWEST = 256  # measurements and values, up to which the matrix is as quick
_ROWS = 16  # that go through the function at once
_POWERS = 6  # iterations on so many rows, which leave the largest eigenvalue under a sixth too low
_TOLERANCE = 1e-5  # of the polynomial
_PROBES = {True: 13, False: 61}  # by whether the floor is far below the noise. Primes suit any width of an image.


def _probes(count: int, size: int, like: Tensor) -> Tensor:
    """Combs [1, count, size] of random signs. They tell the diagonal of a matrix exactly if its band is narrower."""
    teeth = torch.arange(size, device=like.device) % count == torch.arange(count, device=like.device)[:, None]
    return (teeth * scrambled((size,), like).sign())[None]


def _series(function: Callable, degree: int, top: float, times: Function, values: Tensor) -> Tensor:
    """A function of the symmetric matrix that `times` applies, whose eigenvalues lie in [0, top], times the values."""
    first, *others = Chebyshev.interpolate(function, degree, (0, top)).coef.tolist()
    before, now, total = None, values, first * values
    for coefficient in others:
        step = times(now) * (2 / top) - now
        before, now = now, step if before is None else 2 * step - before
        total = total + coefficient * now
    return total


@dataclass
class ImplicitOperator:
    """An operator that is a pair of functions."""

    apply: Function
    adjoint: Function
    measured: int
    like: Tensor  # [D]
    probes: int = _PROBES[True]

    @cached_property
    def column_energies(self) -> Tensor:
        probes = _probes(self.probes, len(self.like), self.like)
        return (probes * self.adjoint(self.apply(probes))).sum(1, keepdim=True).clamp(min=0)

    def row_variances(self, variances: Tensor) -> Tensor:
        return (
            self.apply(_probes(self.probes, len(self.like), self.like) * variances.sqrt()).square().sum(1, keepdim=True)
        )

    def then(self, other: Operator) -> "ImplicitOperator":
        return ImplicitOperator(
            lambda x: other.apply(self.apply(x)),
            lambda y: self.adjoint(other.adjoint(y)),
            self.measured,
            self.like,
            other.probes if isinstance(other, ImplicitOperator) else _PROBES[False],
        )

    def _written_out(self) -> DenseOperator:
        check_entries(1, self.measured, len(self.like))
        starts = range(0, self.measured, _FEWEST)
        rows = (self.adjoint(unit_vectors(first, first + _FEWEST, self.measured, self.like)[None]) for first in starts)
        return DenseOperator(torch.cat(list(rows), 1))

    def whitener(self, floor: Tensor, noise: Tensor) -> tuple[Operator, Tensor]:
        """Where the floor is so far above the noise that the polynomial would be long, this takes the matrix."""
        scale = noise.rsqrt()

        def times(y: Tensor) -> Tensor:
            return scale * self.apply(floor * self.adjoint(scale * y))

        with torch.no_grad():
            block = scrambled((1, _ROWS, self.measured), self.like)
            for _ in range(_POWERS):
                block = times(block / block.norm(dim=2, keepdim=True).clamp(min=1e-150))
            top = 1.25 * float(block.norm(dim=2).max()) + _TOLERANCE
        root = math.sqrt(1 + top)
        degree = math.log(_TOLERANCE) / math.log((root - 1) / (root + 1))
        if not degree * _PROBES[False] < self.measured:
            return self._written_out().whitener(floor, noise)

        def series(function: Callable, y: Tensor) -> Tensor:
            return _series(function, math.ceil(degree), top, times, y)

        def inverse_root(y: Tensor) -> Tensor:
            return series(lambda t: (1 + t) ** -0.5, y)

        probes = _probes(count := _PROBES[top < 0.2], self.measured, self.like)
        volume = ((probes * series(np.log1p, probes)).sum((1, 2)) + noise.log().sum((1, 2))) / 2
        functions = (lambda y: inverse_root(scale * y), lambda y: scale * inverse_root(y))
        return ImplicitOperator(*functions, self.measured, scale[0, 0], count), volume


def _through(output: Tensor, leaf: Tensor) -> Function:
    """The linear map from a gradient of `output` to that of `leaf`, for any flattened rows in float64."""

    def apply(values: Tensor) -> Tensor:
        rows = values.flatten(0, -2)
        sizes = rows.detach().abs().amax(1, keepdim=True).clamp(min=1e-150)  # float32 has no room for every unit
        scaled = pad((rows / sizes).to(output.dtype).to(output.device), (0, 0, 0, -len(rows) % _ROWS))
        followed = torch.is_grad_enabled() and values.requires_grad
        parts = (part.reshape(output.shape) for part in scaled.split(_ROWS))
        found = [
            torch.autograd.grad(output, leaf, part, retain_graph=True, create_graph=followed)[0].flatten(1)
            for part in parts
        ]
        return (torch.cat(found)[: len(rows)].to(values) * sizes).unflatten(0, values.shape[:-1])

    return apply


def implicit(problem: Problem, like: Tensor) -> ImplicitOperator | None:
    """The problem's operator, if that is a large function which all rows share, and which is not being learned.

    Both directions replay a graph of autograd, so they stay those of today's function when that is changed later.
    """
    function, y, measured = problem.operator, problem.y, math.prod(problem.y.shape[1:])
    if not isinstance(function, FunctionOperator) or not function.shared or len(problem.sigma) > 1:
        return None
    if min(measured, len(like)) <= _FEWEST or (y.is_cuda and torch.cuda.is_current_stream_capturing()):
        return None
    if function.apply(y.new_zeros(1, *problem.shape)).requires_grad:
        return None
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros(_ROWS, *problem.shape, dtype=y.dtype, device=y.device, requires_grad=True)
        try:
            image = function.apply(x)
            pushed = torch.zeros_like(image, requires_grad=True)
            pulled = torch.autograd.grad(image, x, pushed, create_graph=True)[0]
            torch.autograd.grad(pulled, pushed, torch.zeros_like(pulled), retain_graph=True)
        except (ValueError, RuntimeError):  # autograd cannot follow it twice
            return None
    return ImplicitOperator(_through(pulled, pushed), _through(image, x), measured, like)
