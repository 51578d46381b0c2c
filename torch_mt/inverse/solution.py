"""What `solve` gives back."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..inference.assessment import FAMILIAR
from ..inputs.arguments import whole
from ..model import Model
from ..native.modes import exact_products
from .conditioned import ConditionedMixture, Likelihood
from .implicit import ImplicitOperator, implicit
from .operators import DenseOperator, DiagonalOperator, written_out
from .prior import Prior
from .problem import MaskOperator, Problem, measured_values, pose, unstacked

_AT_ONCE = 1 << 23  # values in float64
_CACHED_ROWS = 256  # that share the Cholesky factors on the CPU. With more, each would wait for memory.


class Solution:
    """The posterior of x given y. Its batch is that of y, and all but the mean is computed when it is asked for."""

    mean: Tensor
    """[B, *shape]: the posterior mean."""

    def _lacking(self, what: str) -> NotImplementedError:
        return NotImplementedError(
            f"a solution by windows has no {what}: its loop finds only the mean. Overlapping windows make no "
            "distribution of the whole, as ManifoldDenoiser's mixture is for its samples"
        )

    def __init__(self, mean: Tensor) -> None:
        self.mean = mean

    @property
    def std(self) -> Tensor:
        """The standard deviation of each value, [B, *shape]. That of a complex value counts both of its parts."""
        raise self._lacking("error bars")

    @property
    def log_evidence(self) -> Tensor:
        """The log density of each y, [B]."""
        raise self._lacking("evidence")

    @property
    def p_value(self) -> Tensor:
        """The probability [B] that a signal like those of training gives a y that fits the model as badly."""
        raise self._lacking("p-value")

    @property
    def familiar(self) -> Tensor:
        """Whether each `p_value` is at least 0.001, [B]. Where it is not, do not rely on the error bars."""
        return self.p_value >= FAMILIAR

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw n independent signals [n, B, *shape] from the exact posterior."""
        raise self._lacking("draws")


def _copied(operator: DiagonalOperator | DenseOperator) -> DiagonalOperator | DenseOperator:
    return operator._replace(values=operator.values.clone())


class _ClosedForm(Solution):
    """The exact posterior of a Gaussian mixture under a linear measurement."""

    def __init__(self, model: Model, problem: Problem) -> None:
        prior = Prior.of(model)
        self._model, self._prior, self._problem = model, prior, problem
        self._y = problem.y.flatten(1).clone() if problem.y.ndim > 1 else problem.y[:, None].clone()
        self._size, self._operator = len(prior.origin), implicit(problem, prior.origin) or _copied(written_out(problem))
        self._sigma = problem.sigma.expand(-1, *problem.y.shape[1:]).reshape(len(problem.sigma), 1, -1).clone()
        self._shared = (
            isinstance(self._operator, ImplicitOperator) or len(self._operator.values) == len(self._sigma) == 1
        )
        self._kept: list[ConditionedMixture] = []
        means, evidence = [self._y.new_zeros(0, self._size)], [self._y.new_zeros(0)]
        kept: list[ConditionedMixture] = []
        for part in self._parts():
            means.append(self._narrowed(part.mean().flatten(0, 1)))
            evidence.append(self._narrowed(part.log_evidence().flatten()))
            kept = [*kept, part] if self._shared and self._y.numel() <= _AT_ONCE else [part]
        self._kept = kept if len(kept) == len(means) - 1 else []
        super().__init__(problem.given_back(means[1] if len(means) == 2 else torch.cat(means)))
        self._log_evidence = torch.cat(evidence).reshape(problem.batch)

    def _widened(self, values: Tensor) -> Tensor:
        return values.to(self._prior.origin.device).double()

    def _narrowed(self, values: Tensor) -> Tensor:
        return values.to(self._y.dtype).to(self._y.device)

    def _likelihood(self, rows: slice) -> Likelihood:
        def own(tensor: Tensor) -> Tensor:
            return self._widened(tensor if len(tensor) == 1 else tensor[rows])

        operator, posed = self._operator, self._problem.operator
        operator = (
            operator if isinstance(operator, ImplicitOperator) else operator._replace(values=own(operator.values))
        )
        return Likelihood(self._prior, operator, own(self._sigma), isinstance(posed, MaskOperator) and posed.strict)

    def _parts(self) -> Iterator[ConditionedMixture]:
        """Yield the conditioned mixtures of all rows in order, some rows at a time."""
        if self._kept or not len(self._y):
            yield from self._kept
            return
        rank, width = self._prior.mixture.rank, max(self._size, self._y.shape[1])
        if self._shared:
            likelihood, step = self._likelihood(slice(None)), max(_AT_ONCE // width, 1)
            for y in self._y.split(min(step, max(_CACHED_ROWS, 2 * rank)) if self._y.is_cpu else step):
                yield ConditionedMixture(self._prior, likelihood, self._widened(y)[None])
            return
        assert not isinstance(self._operator, ImplicitOperator)
        step = max(_AT_ONCE // 8 // (width * max(rank, self._operator.values.shape[1])), 1)
        for first in range(0, len(self._y), step):
            rows = slice(first, first + step)
            yield ConditionedMixture(self._prior, self._likelihood(rows), self._widened(self._y[rows])[:, None])

    @cached_property
    def std(self) -> Tensor:
        parts = [self._y.new_zeros(0, self._size)]
        with torch.enable_grad():  # or a first look without it would leave no gradient for later
            parts += (self._narrowed(part.variance().clamp(min=1e-300).sqrt().flatten(0, 1)) for part in self._parts())
            std = self._problem.given_back(torch.cat(parts))
            return std.abs() if std.is_complex() else std

    @property
    def log_evidence(self) -> Tensor:
        return self._log_evidence

    @cached_property
    def p_value(self) -> Tensor:
        with torch.no_grad():
            parts = [self._narrowed(part.p_value(self._model).flatten()) for part in self._parts()]
        return torch.cat([self._y.new_zeros(0), *parts]).reshape(self._problem.batch)

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        n = whole("n", n, 0)
        parts = [self._y.new_zeros(n, 0, self._size)]
        for part in self._parts():
            parts.append(torch.cat([self._narrowed(draws.flatten(1, 2)) for draws in part.draws(n, generator)]))
        return self._problem.given_back(torch.cat(parts, 1))


def solve(model: Model, y: Any, operator: Any, sigma: Any) -> Solution:
    """Solve under a model of whole samples. If y is complex and their last axis has length 2, they are complex too."""
    y, operator, sigma = unstacked(y, operator, sigma)
    y, shape = measured_values(y, model.mixture.landmarks.device), tuple(model.facts.shape)
    of_complex = y.is_complex() and len(shape) > 1 and shape[-1] == 2
    with exact_products(y):  # those of a function too
        return _ClosedForm(model, pose(y, operator, sigma, shape[:-1] if of_complex else shape, of_complex))
