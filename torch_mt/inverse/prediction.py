"""What `predict` gives back: the posterior of the targets, as a mixture over the landmarks of their regressions."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..inference import aligned
from ..inference.call import CallOptions
from ..inference.dispatch import backend_for, is_host
from ..inference.estimate import prepare
from ..inference.interface import Weighed, free_directions, variance_of
from ..inference.reference.familiarity import misfit_limit, noise_energy
from ..inference.reference.weighing import LEAST_VARIANCE, local_targets
from ..inputs.arguments import whole
from ..model import Model, Regression, Targets
from ..native.modes import exact_products
from .prior import random

_IMPUTATIONS, _STEPS = 8, 16  # of the gaps of a row, and of each one's annealing
_UNUSUAL = (
    4.0  # standard deviations of a row's energy, from which on its bars widen. At twice that they are the prior's.
)
_SMOOTHING = 0.3  # the deviation of the kernel around a residual, over that of the nearest other residuals' distance


def regressing(model: Model) -> tuple[Model, Regression]:
    """The model that holds the regression, and that regression."""
    model = model.predictor or model
    if model.regression is None:
        raise ValueError("the model has no targets: learn it by fit(x, targets=...), or by train --targets")
    return model, model.regression


def labels_of(targets: Targets) -> list[Any]:
    read = {"int": int, "bool": lambda name: name == "True", "str": str}[targets.label_type]
    return [read(name) for name in targets.names]


def bandwidths(regression: Regression) -> Tensor:
    """The deviations [M, P] of a kernel around each residual, narrow enough to keep their modes apart."""
    gaps = regression.residuals.sort(1).values.diff(dim=1)
    return (
        _SMOOTHING * math.sqrt(gaps.shape[1]) * gaps.sort(1).values[:, (gaps.shape[1] - 1) // 2]
        if gaps.shape[1]
        else gaps.sum(1)
    )


def _imputations(model: Model, x: Tensor, gaps: Tensor, sigma: Tensor, white: bool) -> Tensor:
    """Several draws [n·B, D] of what the gaps would have held, noise included, by annealed Gibbs sampling."""
    generator, frame = torch.Generator().manual_seed(0), model.frame
    x, gaps, sigma = x.repeat(_IMPUTATIONS, 1), gaps.repeat(_IMPUTATIONS, 1), sigma.repeat(_IMPUTATIONS).to(x.dtype)
    highest = (model.mixture.spectrum.max().sqrt() * model.rules.sigma).maximum(sigma)
    estimate, lowest = x, sigma.clamp(min=model.rules.sigma * 1e-3)
    for step in range(_STEPS + 1):
        level = lowest * (highest / lowest) ** max(1 - step / (_STEPS - 3), 0)
        noise = random("randn", tuple(x.shape), x, generator)
        if not white:
            noise = noise if frame.whitener is None else frame.whitener.decode(noise)
            noise = noise * (frame.scaling.to(x.dtype).unit / model.rules.sigma)
        extra = level * (1 - (lowest / level).square()).clamp(min=0).sqrt()
        rows = torch.where(gaps, estimate + level[:, None] * noise, x + extra[:, None] * noise)
        estimate = aligned.denoise(model, rows, level, "mixed", white) if step < _STEPS else estimate
    return rows


class _View(NamedTuple):
    """Some rows as one mixture sees them."""

    model: Model
    x: Tensor
    variance: Tensor  # [1] or [B]
    features: Tensor  # [B, 2, Q]
    weights: Tensor  # [B]: the say that it has in each
    places: Tensor | None  # the places of the rows among all, unless they are all


def _variance(model: Model, sigma: Tensor, white: bool) -> Tensor:
    """The noise variance in a model's coordinates. White noise counts as so much of the training noise as it equals."""
    variance = variance_of(model.rules, sigma)
    if white and model.frame.subspace is not None:
        spectrum, relative = model.mixture.spectrum, model.frame.scaling.to(torch.float32).unit / model.rules.sigma
        gains = spectrum / (spectrum + 1) + 1e-9
        variance = variance * ((model.frame.subspace.encoder / relative).square().sum(1) * gains).sum() / gains.sum()
    return variance.clamp(min=1) if model.facts.noise.noiseless else variance


def _views(model: Model, x: Tensor, sigma: Tensor, white: bool) -> Iterator[_View]:
    weights, index = x.new_ones(len(x)), None
    if (inner := model.aligned) is not None and len(x):
        seeing, rows, peaks = aligned.coordinates(inner, x)
        variance = _variance(inner, sigma, white)
        trust = aligned.trust_in(inner, peaks.heights, aligned.filter_variances(inner, x, sigma, white)).nan_to_num(1)
        yield _View(seeing, rows, variance, aligned.features_with_variances(inner, peaks, variance), trust, None)
        index = (trust < 1).nonzero()[:, 0]
        if not len(index):
            return
        x, sigma, weights = x[index], sigma[index] if len(sigma) > 1 else sigma, 1 - trust[index]
    yield _View(model, x, _variance(model, sigma, white), x.new_zeros(len(x), 2, 0), weights, index)


def _doubt(view: _View, weighed: Weighed, tests_energy: bool) -> Tensor:
    """How unlike the training data each row is, from 0 to 1: by its misfit, or by its energy outside the subspace."""
    model = view.model
    doubt = 2 * weighed.misfit / misfit_limit(model) - 1
    if tests_energy and (free := free_directions(model)):
        signal = model.rules.outside_variance
        spread = (2 / free + (model.facts.outside_spread * signal / (signal + view.variance)) ** 2) ** 0.5
        spread = spread if model.frame.whitener is None else spread.clamp(min=1 / _UNUSUAL)
        excess = weighed.outside / (noise_energy(model) * (signal + view.variance)) - 1
        doubt = doubt.maximum(excess / (_UNUSUAL * spread) - 1)
    return doubt.clamp(0, 1)


def _reflected(values: Tensor, least: Tensor, largest: Tensor) -> Tensor:
    return (largest - (largest - least - (values - least).abs()).abs()).clamp(least, largest)


def _drawn(view: _View, n: int, generator: torch.Generator | None) -> Tensor:
    """Draws [n, B, P] of standardised targets: a landmark, one of its residuals, and what the noise adds to that."""
    model, regression = regressing(view.model)
    z, widths, parts = model.frame.encode(view.x).nan_to_num(0, 0, 0), bandwidths(regression), []
    variance = view.variance.to(z.dtype).expand(len(z)).nan_to_num(1)
    for posterior, means, added in local_targets(model, z, variance, view.features.to(z.dtype).nan_to_num(0)):
        uniform = random("rand", (2, len(means), n), means, generator)
        at = torch.searchsorted(posterior.among_landmarks().cumsum(1)[:, :-1].contiguous(), uniform[0])
        kept = regression.residuals.shape[1]
        residuals = regression.residuals[at, (uniform[1] * kept).long().clamp(max=kept - 1)]
        means, added = (values.take_along_dim(at[..., None], 1) for values in (means, added))
        noise = random("randn", tuple(means.shape), means, generator)
        shares = (1 + added / regression.residual_variances[at]).nan_to_num(1).clamp(LEAST_VARIANCE, 1)
        parts.append(means + residuals * shares.sqrt() + noise * (added.clamp(min=0) + widths[at].square()).sqrt())
    return torch.cat(parts).transpose(0, 1)


class Prediction:
    """The posterior of the P targets of a batch of samples. It is NaN for a sample that is infinite or all gaps.

    For classes P is 1, and `mean`, `std` and `sample` are of the label if that is a number, and else of its index in
    `classes`.
    """

    mean: Tensor
    """[B, P]: the posterior mean, which lies in the range of training."""
    std: Tensor
    """[B, P]: the standard deviation. For a sample unlike those of training it is at least that of all targets."""
    names: list[str]
    """The names of the targets, if they came with any, and else their indices."""
    classes: list[Any] | None
    """The labels of the C classes, in sorted order, or None if the targets are numbers."""

    def __init__(self, model: Model, x: Tensor, call: CallOptions, batch: tuple[int, ...]) -> None:
        model, regression = regressing(model)
        self._regression, self._batch, targets = regression, batch, regression.targets
        self.classes = labels_of(targets) if targets.label_type else None
        self.names = ["class"] if self.classes else list(targets.names)
        self._dtype = torch.float64 if targets.double and not x.is_mps else x.dtype
        with torch.no_grad(), exact_products(x):
            self._views, self._owners = self._seen(model, x, call)
            self._moments(len(x), not (call.white or call.own_level or call.traits.follows_signal))

    def _seen(self, model: Model, x: Tensor, call: CallOptions) -> tuple[list[_View], Tensor | None]:
        """The views of the rows. Those with gaps are imputed several times, so it also names the row of each copy."""
        has_gaps = model.frame.subspace is not None and bool(x.sum().isnan())
        if call.plain and call.sigma is None and not has_gaps:
            sigma = torch.full(
                (1,),
                (model.aligned or model).rules.sigma,
                dtype=torch.float64 if is_host(x) else x.dtype,
                device=x.device,
            )
            return list(_views(model, x.clone() if model.aligned is None else x, sigma, False)), None
        _, rows, sigma = prepare(model, x, call._replace(traits=call.traits._replace(gaps=has_gaps)), "mixed")
        if not has_gaps:
            return list(_views(model, rows.clone(), sigma, call.white)), None
        gaps = x.isnan()
        whole_rows, others = ((gaps.any(1) == wanted).nonzero()[:, 0] for wanted in (False, True))
        imputed = _imputations(model, rows[others], gaps[others], sigma[others], call.white)
        owners = torch.cat([whole_rows, others.repeat(_IMPUTATIONS)])
        return list(_views(model, torch.cat([rows[whole_rows], imputed]), sigma[owners], call.white)), owners

    def _rows_of(self, view: _View) -> Tensor | None:
        return (
            view.places if self._owners is None else self._owners[slice(None) if view.places is None else view.places]
        )

    def _moments(self, count: int, tests_energy: bool) -> None:
        targets, sums = self._regression.targets, None
        for view in self._views:
            weighed = backend_for(view.x).weigh(view.model, view.x, view.variance, view.features)
            doubt, means = _doubt(view, weighed, tests_energy)[:, None], weighed.means
            terms = torch.cat([torch.ones_like(doubt), doubt, means, weighed.variances + means.square()], 1)
            terms, rows = terms * view.weights[:, None], self._rows_of(view)
            sums = terms.new_zeros(count, terms.shape[1]) if sums is None else sums
            sums = sums + terms if rows is None else sums.index_add(0, rows, terms)
        assert sums is not None
        self._doubts, means, squares = (sums[:, 1:] / sums[:, :1]).tensor_split([1, 1 + len(targets.names)], 1)
        if self.classes:
            # No class is ruled out: a landmark's few samples cannot tell one that is rarer than they are many.
            doubt = self._doubts.clamp(min=1 / self._regression.residuals.shape[1] ** 2)
            means = means.clamp(min=1e-9)
            self._probabilities = (means / means.sum(1, keepdim=True)).lerp(means.new_tensor(targets.means), doubt)
            mean = (self._probabilities * self._numbers).sum(1, keepdim=True)
            std = (self._probabilities * (self._numbers - mean).square()).sum(1, keepdim=True).sqrt()
            self.mean, self.std = self._shaped(mean), self._shaped(std)
            return
        variances = (squares - means.square()).clamp(min=0) + self._doubts * (1 + means.square())
        self.mean = self._shaped(self._in_units(means))
        self.std = self._shaped(variances.sqrt() * means.new_tensor(targets.deviations))

    @cached_property
    def _numbers(self) -> Tensor:
        labels = self.classes or []
        return self._probabilities.new_tensor(range(len(labels)) if isinstance(labels[0], str) else labels)

    def _in_units(self, standard: Tensor) -> Tensor:
        targets, standard = self._regression.targets, standard if standard.is_mps else standard.double()
        return standard.new_tensor(targets.means) + standard * standard.new_tensor(targets.deviations)

    def _shaped(self, values: Tensor) -> Tensor:
        return values.to(self._dtype).reshape(*values.shape[:-2], *self._batch, values.shape[-1])

    @property
    def probabilities(self) -> Tensor:
        """[B, C]: the probability of each of the `classes`."""
        if not self.classes:
            raise ValueError("the targets are numbers, and only classes have probabilities: see mean, std and sample")
        return self._shaped(self._probabilities)

    @torch.no_grad()
    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw n sets of targets [n, B, P] for each sample. They lie in the range of training."""
        n, count = whole("n", n, 0), len(self._doubts)
        if self.classes:
            uniform = random("rand", (count, n), self._probabilities, generator)
            chosen = torch.searchsorted(self._probabilities.cumsum(1)[:, :-1].contiguous(), uniform)
            return self._shaped(self._numbers[chosen.T, None] + 0 * self._doubts)
        least, largest = self._regression.bounds.to(self._doubts.dtype)
        draws = least + (largest - least) * random("rand", (n, count, len(least)), self._doubts, generator)
        # Each view, and each imputation, takes its share of the draws. What they leave is the doubt's, and is uniform.
        places, taken = random("rand", (n, count), draws, generator), self._doubts[:, 0].clone()
        copies = 1 if self._owners is None else self._owners.bincount(minlength=count)
        shares = (1 - taken) / copies
        for view in self._views:
            with exact_products(view.x):
                own = _reflected(_drawn(view, n, generator).to(draws.dtype), least, largest)
            rows = self._rows_of(view)
            rows = torch.arange(count, device=own.device) if rows is None else rows
            order = rows.argsort(stable=True)
            rows, own, widths = rows[order], own[:, order], (view.weights * shares[rows])[order].nan_to_num(0)
            before = widths.cumsum(0) - widths
            starts = taken[rows] + before - before[torch.searchsorted(rows, rows)]
            draw, copy = ((places[:, rows] >= starts) & (places[:, rows] < starts + widths)).nonzero().T
            draws[draw, rows[copy]] = own[draw, copy]
            taken.index_add_(0, rows, widths)
        return self._shaped(self._in_units(draws + 0 * self._doubts))
