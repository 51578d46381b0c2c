"""The mixture given a linear measurement, which is a Gaussian mixture again.

With x = μ + Bz + e and y = Ax + noise, let R be the covariance of Ae plus the noise. The measurement then says of z
only G = BᵀAᵀR⁻¹AB and h = BᵀAᵀR⁻¹(y − Aμ). A component N(q, C) gets the precision C⁻¹ + G, and the mean
q + (C⁻¹ + G)⁻¹(h − Gq). Shapes are as in `operators`, and c components are taken at a time.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..inference.reference.familiarity import misfit_moments
from ..model import Model, chi_square
from .excess import ExcessVariance
from .operators import DiagonalOperator, Operator, inverted
from .prior import Prior, random

T = TypeVar("T")
_CACHED = 1 << 18  # values in a temporary on the CPU
_LAUNCHED = 1 << 24  # and elsewhere
_NEGLIGIBLE = 1e-10  # a weight
_EXACT = 4e-10  # the least noise variance of a value, over that of its signal. Less would cancel in float64.
_ROUNDING = 1e-12  # the same over the largest signal, at σ = 0: a row of a matrix may hold nothing but its rounding


class Likelihood:
    """The part of the posterior that depends on the operators and on σ [O, 1, m], and not on y."""

    def __init__(self, prior: Prior, operator: Operator, sigma: Tensor, strict: bool) -> None:
        through = operator.apply(prior.basis[None])
        signal = (prior.mixture.spectrum[:, None] * through.square()).sum(1, keepdim=True)
        signal = (signal + operator.row_variances(prior.floor)).detach()
        noise = sigma.square().maximum(_EXACT * signal)
        if not isinstance(operator, DiagonalOperator) and signal.numel():
            noise = noise + (sigma == 0) * _ROUNDING * signal.amax(2, keepdim=True)
        # A value that holds neither signal nor noise is no measurement.
        self.measured = (noise != 0) & (
            operator.values != 0 if strict and isinstance(operator, DiagonalOperator) else True
        )
        noise = noise.where(self.measured, 1)
        self.whitener, volume = operator.whitener(prior.floor, noise)
        self.log_scale = -volume[:, None] - self.measured.sum(2, dtype=volume.dtype) * math.log(2 * math.pi) / 2
        self.deviations = noise.sqrt()
        self.expected = operator.apply(prior.origin[None, None])
        self.white = operator.then(self.whitener)
        self.through = self.whitener.apply(through)  # [O, r, m]
        self.gram = self.through @ self.through.mT
        self._floor = prior.floor
        # [O, r, D]: how the mean of x moves with z. The floor takes up what z leaves of the measurement.
        self.basis = prior.basis - prior.floor * self.white.adjoint(self.through)

    def floor_variance(self) -> Tensor:
        """The variance [O, 1, D] of the isotropic part e, given y and z."""
        return self._floor * (1 - self._floor * self.white.column_energies).clamp(min=0)


class _Components(NamedTuple):
    """Gaussian components of the prior, conditioned on the measurement."""

    evidence: Tensor  # [O, c, n]: its logarithm, with the prior weight, up to a constant of each row
    means: Tensor  # [O, c, r, n]
    roots: Tensor  # [O, c, r, r]: the Cholesky factors of the precisions
    fits: Tensor  # [O, c, n]: by how much each lowers the Mahalanobis distance² of the measurement
    landmarks: int  # how many of them are landmarks, and not the linear model


def _components(prior: Prior, which: range, gram: Tensor, h: Tensor) -> _Components:
    """Condition the components `which` on a measurement, given as its Gram matrix and h [O, r, n]."""
    heights, centres, precisions = prior.gaussians(which.start, which.stop)
    roots = torch.linalg.cholesky_ex(precisions + gram[:, None]).L
    pulled = centres @ gram
    pulls = h[:, None] - pulled[..., None]
    if h.shape[2] > h.shape[1]:  # products are the faster way for many rows
        inverse = inverted(roots)
        white = inverse @ pulls
        steps = inverse.mT @ white
    else:
        white = torch.linalg.solve_triangular(roots, pulls, upper=False)
        steps = torch.linalg.solve_triangular(roots.mT, white, upper=True)
    fits = white.square().sum(2) + 2 * (centres @ h) - (pulled * centres).sum(2, keepdim=True)
    evidence = torch.add((heights - roots.diagonal(0, 2, 3).log().sum(2))[..., None], fits, alpha=0.5)
    landmarks = min(which.stop, prior.mixture.size) - which.start
    return _Components(evidence, steps + centres[..., None], roots, fits, landmarks)


def _total_and_mean(components: _Components) -> tuple[Tensor, Tensor]:
    """The mean [O, r + 1, n] is that of z, and last the weight of the linear model."""
    total = components.evidence.logsumexp(1)
    weights = (components.evidence - total[:, None]).exp()
    linear = weights[:, components.landmarks :].sum(1, keepdim=True)
    return total, torch.cat([(weights[:, :, None] * components.means).sum(1), linear], 1)


def _total_and_fit(components: _Components) -> tuple[Tensor, Tensor]:
    """The total evidence and the mean fit of the landmarks alone, as the linear model fits any signal."""
    evidence, fits = (part[:, : components.landmarks] for part in (components.evidence, components.fits))
    return evidence.logsumexp(1), (evidence.softmax(1) * fits).sum(1, keepdim=True)


def _merged(parts: Iterator[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Merge parts, each with the log of its total weight [O, n] and a weighted mean [O, ·, n]."""
    total, mean = next(parts)
    for own_total, own_mean in parts:
        mean = mean.lerp(own_mean, (own_total - total).sigmoid()[:, None])
        total = total.logaddexp(own_total)
    return total, mean


def _covariance(total: Tensor, mean: Tensor, components: _Components) -> Tensor:
    """The part of these components in the covariance of z, [O, n, r²]."""
    weights = (components.evidence - total[:, None]).exp()
    offsets = (components.means - mean[:, None]).permute(0, 3, 1, 2).contiguous()
    inverse = inverted(components.roots)
    between = (weights.mT[..., None] * offsets).mT @ offsets
    return between.flatten(2).baddbmm_(weights.mT, (inverse.mT @ inverse).flatten(2))


def _spread(total: Tensor, mean: Tensor, basis: Tensor, components: _Components) -> Tensor:
    """The part of these components in the variance of z·basis, [O, n, D].

    Only the few that count for a row are used.
    """
    weights = (components.evidence - total[:, None]).exp()
    (operators, rank, size), rows = basis.shape, total.shape[1]
    variance = basis.new_zeros(operators * rows, size)
    for places in (weights > _NEGLIGIBLE).any(2).nonzero().split(max(2 * _CACHED // (rank * size), 1)):
        o, i = places.unbind(1)
        row_basis = basis[0] if operators == 1 else basis[o]
        within = inverted(components.roots[o, i]) @ row_basis
        within = (within * within).sum(1)
        k, row = (weights[o, i] > _NEGLIGIBLE).nonzero().unbind(1)
        targets, shares = o[k] * rows + row, weights[o[k], i[k], row]
        variance.addmm_(basis.new_zeros(len(variance), len(o)).index_put_((targets, k), shares), within)
        offsets = (components.means[o[k], i[k], :, row] - mean[o[k], :, row]) * shares.sqrt()[:, None]
        step = max(_CACHED // size, 1) if operators == 1 else len(k) + 1
        for some, their in zip(offsets.split(step), targets.split(step), strict=True):
            variance.index_add_(
                0, their, (some[:, None] @ (row_basis if operators == 1 else row_basis[k]))[:, 0].square()
            )
    return variance.view(operators, rows, size)


def _spread_of_all(total: Tensor, mean: Tensor, basis: Tensor, components: _Components) -> Tensor:
    """The result of `_spread` with no choice of components, for which the host would wait."""
    weights = (components.evidence - total[:, None]).exp()
    within = (inverted(components.roots) @ basis[:, None]).square().sum(2)
    between = ((components.means - mean[:, None]).mT @ basis[:, None]).square()
    return weights.mT @ within + (weights[..., None] * between).sum(1)


def _drawn(components: _Components, chosen: Tensor, wanted: Tensor, noise: Tensor) -> Tensor:
    """Draw [O, n, count, r] from the `chosen` components where they are `wanted`, given white noise of that shape."""
    if not noise.is_cpu:  # every component makes every draw, as the host would wait for a choice
        # By the inverse: on CUDA, torch's batched triangular solve is wrong for over 524,280 columns.
        spreads = inverted(components.roots).mT @ noise.flatten(1, 2).mT[:, None]
        every = spreads.unflatten(3, chosen.shape[1:]) + components.means[..., None]
        return every.take_along_dim(chosen.where(wanted, 0)[:, None, None], 1)[:, 0].movedim(1, -1)
    z = torch.zeros_like(noise)
    for places in wanted.nonzero().split(max(_CACHED // noise.shape[3] ** 2, 1)):
        o, row, draw = places.unbind(1)
        i = chosen[o, row, draw]
        spread = torch.linalg.solve_triangular(components.roots[o, i].mT, noise[o, row, draw, :, None], upper=True)
        z[o, row, draw] = components.means[o, i, :, row] + spread[..., 0]
    return z


class ConditionedMixture:
    """The posterior of the rows that were measured as y [O, n, m]."""

    def __init__(self, prior: Prior, likelihood: Likelihood, y: Tensor) -> None:
        self._prior, self._likelihood = prior, likelihood
        self._white = likelihood.whitener.apply((y - likelihood.expected) * likelihood.measured)
        self._h = likelihood.through @ self._white.mT
        self._total, means = _merged(self._over_components(_total_and_mean))  # [O, n]
        self._mean, foreign = means[:, :-1], means[:, -1, :, None] > 1 / 2  # [O, r, n] and [O, n, 1]
        self._count = likelihood.measured.sum(2, keepdim=True, dtype=y.dtype)
        residual = self._white.baddbmm(self._mean.mT, likelihood.through, alpha=-1)
        self._excess = ExcessVariance(likelihood.white, residual, self._count, prior.unit.square(), foreign)
        self._shift = None if self._excess.is_idle else self._excess.mean()

    def _over_components(self, summarise: Callable[[_Components], T], width: int = 0) -> Iterator[T]:
        """A backward pass computes each part again, so that it too holds one at a time.

        Off the CPU, `summarise` holds `width` values for each row and each coordinate of a component.
        """
        h = self._h
        count, rank, rows = h.shape
        room = _CACHED // rank if h.is_cpu else _LAUNCHED // max(rank, width)
        step = max(room // (count * (rank + rows)), 1)

        def part(which: range, gram: Tensor, h: Tensor) -> T:
            return summarise(_components(self._prior, which, gram, h))

        run = partial(checkpoint, part, use_reentrant=False) if h.requires_grad and step < self._prior.size else part
        return (run(range(first, first + step), self._likelihood.gram, h) for first in range(0, self._prior.size, step))

    def log_evidence(self) -> Tensor:
        return self._total + self._likelihood.log_scale - self._white.square().sum(2) / 2

    def p_value(self, model: Model) -> Tensor:
        """The p-value [O, n] of the Mahalanobis distance of each measurement from what the landmarks predict for it."""
        likelihood, count = self._likelihood, self._count[:, 0]
        misfit = self._white.square().sum(2) - _merged(self._over_components(_total_and_fit))[1][:, 0]
        inside = count.clamp(max=self._prior.mixture.rank)
        variance = inside / likelihood.gram.diagonal(0, 1, 2).sum(1, keepdim=True)  # of the noise, in the subspace
        mean, deviation = misfit_moments(model, inside, variance.nan_to_num(1))
        # The floor's part of the rest varies among the signals too, and is large where their misfit is.
        rest = count - inside
        of_floor = (likelihood.white.column_energies * self._prior.floor).sum((1, 2))[:, None] * rest / count
        spread = 2 * (mean**2 / inside + rest) + (deviation + model.facts.outside_spread * of_floor) ** 2
        return chi_square.tail(misfit, mean + rest, spread).where(count > 0, 1)

    def _signal(self, z: Tensor, white: Tensor) -> Tensor:
        likelihood, prior = self._likelihood, self._prior
        signal = (z @ likelihood.basis).add_(prior.origin)
        if self._shift is not None:
            signal, white = signal + self._shift, white - likelihood.white.apply(self._shift)
        return signal.addcmul_(likelihood.white.adjoint(white), prior.floor)

    def mean(self) -> Tensor:
        return self._prior.bounded(self._signal(self._mean.mT, self._white))

    def variance(self) -> Tensor:
        basis, rank = self._likelihood.basis, self._h.shape[1]
        floor = self._likelihood.floor_variance() if self._shift is None else self._excess.variance(self._prior.floor)
        floor = floor.where(self._total[..., None].isfinite(), torch.nan)
        if rank**2 > basis.shape[2] or rank * basis.numel() > _LAUNCHED // 4:
            spread = partial(_spread if basis.is_cpu else _spread_of_all, self._total, self._mean, basis)
            return sum(self._over_components(spread, basis.shape[2]), floor)
        # At a low rank, a row's covariance is smaller than the row, and one product expands it.
        covariance = reduce(torch.add, self._over_components(partial(_covariance, self._total, self._mean)))
        return floor.baddbmm_(covariance, (basis[:, :, None] * basis[:, None]).flatten(1, 2))

    def _drawn_coordinates(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draw z as [O, count, n, r].

        Each draw takes the component at which the running sum of the weights passes its lot.
        """
        operators, rank, rows = self._h.shape
        lots = random("rand", (operators, rows, count), self._h, generator)
        noise = random("randn", (*lots.shape, rank), self._h, generator)
        z = self._mean.mT[:, :, None].expand_as(noise)  # stays only where rounding leaves the sum short of the lot
        for components in self._over_components(lambda unchanged: unchanged, rank * count):
            sums = (components.evidence - self._total[:, None]).exp().cumsum(1).mT.detach().contiguous()
            chosen = torch.searchsorted(sums, lots, right=True)
            wanted = (lots >= 0) & (chosen < sums.shape[2])
            z = _drawn(components, chosen, wanted, noise).where(wanted[..., None], z)
            lots = lots - sums[..., -1:]
        return z.transpose(1, 2)

    def draws(self, count: int, generator: torch.Generator | None) -> Iterator[Tensor]:
        """Yield posterior draws in parts [some draws, O, n, D].

        The floor is drawn from its prior, and moved by what that would measure.
        """
        likelihood, size = self._likelihood, len(self._prior.origin)
        operators, rows, measured = self._white.shape
        step = max(_CACHED // (operators * rows * max(size, measured)), 1)
        for z in self._drawn_coordinates(count, generator).transpose(0, 1).split(step):
            floor = self._prior.floor.sqrt() * random("randn", (len(z), operators, rows, size), z, generator)
            noise = likelihood.deviations * random("randn", (len(z), operators, rows, measured), z, generator)
            seen = likelihood.white.apply(floor) + likelihood.whitener.apply(noise)
            if self._shift is not None:
                excess = self._excess.deviations(seen, generator)
                floor, seen = floor + excess, seen + likelihood.white.apply(excess)
            yield self._prior.bounded(self._signal(z, self._white - seen) + floor)
