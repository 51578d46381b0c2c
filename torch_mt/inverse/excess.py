"""The broad part of the prior, for a signal that no landmark explains.

If the mixture leaves more of a measurement than its noise accounts for, the row's prior gets a further term: a Gaussian
with independent values, whose variance is estimated from that excess (empirical Bayes). The mean then follows the
measurement where the model fails, and the error bars widen. Shapes are as in `operators`.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..inference.reference.familiarity import DRIFT, UNUSUAL
from ..model import chi_square
from .operators import Operator
from .prior import random

# The variance is rounded up to one of a few, so that rows can share a Cholesky factor. They are in units of the
# variance that would double the residual.
_STEP = 4.0
_RUNGS = range(-1, 13)


class ExcessVariance:
    """The variance of signal beyond the mixture, chosen by the evidence of a whitened residual [O, n, m].

    The whitened operator `white` made that from `count` [O, 1, 1] measurements.

    `variances` [D] are the proportions of the term among the values of x. `foreign` [O, n, 1] are the rows that the
    linear model explains better than all landmarks, in which any excess counts as signal.
    """

    def __init__(
        self,
        white: Operator,
        residual: Tensor,
        count: Tensor,
        variances: Tensor,
        foreign: Tensor,
    ) -> None:
        self._white, self._residual, self._variances = white, residual, variances
        gain = (white.column_energies * variances).sum((1, 2), keepdim=True).detach().clamp(min=1e-300)
        self._unit = variances * count / gain
        count = count.clamp(min=1)
        energy = residual.detach().square().sum(2, keepdim=True)
        unusual = chi_square.quantile(count, UNUSUAL)
        beyond = (energy - unusual.maximum(DRIFT * count)) / count
        rung = (beyond.log() / math.log(_STEP)).ceil().clamp(_RUNGS[0], _RUNGS[-1])
        self._rung = rung.where(beyond > 0, -torch.inf)
        # A smaller excess may as well be noise that is a little louder than was said. It only widens the error bars.
        raised = energy > count.where(foreign, unusual)
        self._doubt = (energy / count - 1).where(raised & ~(beyond > 0), 0)
        self.is_idle = residual.is_cpu and not raised.any()

    def _rungs(self) -> Iterator[tuple[Tensor, Tensor, Operator]]:
        """Yield for each variance that may be in use its rows [O, n, 1], its variances [O, 1, D] and its whitener."""
        for rung in _RUNGS:
            rows = self._rung == rung
            if not rows.is_cpu or rows.any():
                variances = _STEP**rung * self._unit
                yield rows, variances, self._white.whitener(variances, torch.ones_like(self._residual[:, :1]))[0]

    def _explaining(self, residual: Tensor) -> Tensor:
        """The posterior mean of the term, given any residual."""
        mean = residual.new_zeros(*residual.shape[:-1], len(self._variances))
        for rows, variances, whitener in self._rungs():
            mean = (variances * self._white.adjoint(whitener.adjoint(whitener.apply(residual)))).where(rows, mean)
        return mean

    def mean(self) -> Tensor:
        """The posterior mean of the excess, [O, n, D]."""
        return self._explaining(self._residual)

    def variance(self, floor: Tensor) -> Tensor:
        """The posterior variance [O, n, D] of the excess and the prior's `floor` [D], which y cannot tell apart."""
        left = (1 - floor * self._white.column_energies).clamp(min=0)
        variance = floor * left + self._doubt * self._unit * left.square()
        for rows, variances, whitener in self._rungs():
            seen = self._white.then(whitener).column_energies
            both = floor + variances
            variance = (both * (1 - both * seen).clamp(min=0)).where(rows, variance)
        return variance

    def deviations(self, noise: Tensor, generator: torch.Generator | None) -> Tensor:
        """Draw the excess less its mean, [count, O, n, D], given draws [count, O, n, m] of all else in the residual.

        Each is drawn from the prior, and moved by what that would measure.
        """
        spread = ((_STEP**self._rung + self._doubt) * self._unit).sqrt()
        drawn = spread * random("randn", (len(noise), *spread.shape), noise, generator)
        return drawn - self._explaining(self._white.apply(drawn) + noise)
