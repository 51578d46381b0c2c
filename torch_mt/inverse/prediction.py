"""What `predict` gives back: the posterior of the targets, as a mixture over the landmarks of their regressions."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..inference import aligned
from ..inference.call import CallOptions
from ..inference.dispatch import backend_for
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
    weighed: Weighed
    variance: Tensor  # [1] or [B]
    features: Tensor  # [B, 2, Q]
    weights: Tensor | None  # [B]: the say that it has in each, unless that is all
    places: Tensor | None  # the places of the rows among all, unless they are all

    @classmethod
    def of(cls, model: Model, x: Tensor, variance: Tensor, features: Tensor, *rest: Tensor | None) -> "_View":
        return cls(model, backend_for(x).weigh(model, x, variance, features), variance, features, *rest)


def _variance(model: Model, x: Tensor, sigma: Tensor | None, white: bool) -> Tensor:
    """The noise variance in a model's coordinates. White noise counts as so much of the training noise as it equals."""
    if sigma is None:
        return x.new_ones(1)
    variance = variance_of(model.rules, sigma)
    if white and model.frame.subspace is not None:
        spectrum, relative = model.mixture.spectrum, model.frame.scaling.to(torch.float32).unit / model.rules.sigma
        gains = spectrum / (spectrum + 1) + 1e-9
        variance = variance * ((model.frame.subspace.encoder / relative).square().sum(1) * gains).sum() / gains.sum()
    return variance.clamp(min=1) if model.facts.noise.noiseless else variance


def _views(model: Model, x: Tensor, sigma: Tensor | None, white: bool) -> Iterator[_View]:
    """Without `sigma` the noise is that of training."""
    weights = index = None
    if (inner := model.aligned) is not None and len(x):
        seeing, rows, peaks = aligned.coordinates(inner, x)
        variance = _variance(inner, x, sigma, white)
        trust = aligned.trust_in(inner, peaks.heights, aligned.filter_variances(inner, x, sigma, white)).nan_to_num(1)
        index, features = (trust < 1).nonzero()[:, 0], aligned.features_with_variances(inner, peaks, variance)
        yield _View.of(seeing, rows, variance, features, trust if len(index) else None, None)
        if not len(index):
            return
        x, sigma, weights = x[index], sigma if sigma is None or len(sigma) == 1 else sigma[index], 1 - trust[index]
    yield _View.of(model, x, _variance(model, x, sigma, white), x.new_zeros(len(x), 2, 0), weights, index)


def _doubt(view: _View, tests_energy: bool) -> Tensor:
    """How unlike the training data each row is, from 0 to 1: by its misfit, or by its energy outside the subspace."""
    model, weighed = view.model, view.weighed
    doubt = weighed.misfit * (2 / misfit_limit(model))
    if tests_energy and (free := free_directions(model)):
        signal = model.rules.outside_variance
        variance: Any = view.variance.item() if len(view.variance) == 1 and view.variance.is_cpu else view.variance
        spread = (2 / free + (model.facts.outside_spread * signal / (signal + variance)) ** 2) ** 0.5
        limit = _UNUSUAL * spread if model.frame.whitener is None else torch.as_tensor(_UNUSUAL * spread).clamp(min=1)
        doubt = doubt.maximum((weighed.outside / (noise_energy(model) * (signal + variance))).sub_(1).div_(limit))
    return doubt.sub_(1).clamp_(0, 1)


def _reflected(values: Tensor, least: Tensor, largest: Tensor) -> Tensor:
    return (largest - (largest - least - (values - least).abs()).abs()).clamp(least, largest)


def _drawn(view: _View, n: int, generator: torch.Generator | None) -> Tensor:
    """Draws [n, B, P] of standardised targets: a landmark, one of its residuals, and what the noise adds to that."""
    model, regression = regressing(view.model)
    z, widths, parts = view.weighed.z.nan_to_num(0, 0, 0), bandwidths(regression), []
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
        fills_gaps = model.frame.subspace is not None
        if call.plain and call.sigma is None:  # the misfits show a gap, which spares a pass over the rows
            views = list(_views(model, x, None, False))
            if not (fills_gaps and views[0].weighed.misfit.sum().isnan()):
                return views, None
        has_gaps = fills_gaps and bool(x.sum().isnan())
        _, rows, sigma = prepare(model, x, call._replace(traits=call.traits._replace(gaps=has_gaps)), "mixed")
        if not has_gaps:
            return list(_views(model, rows, sigma, call.white)), None
        gaps = x.isnan()
        whole_rows, others = ((gaps.any(1) == wanted).nonzero()[:, 0] for wanted in (False, True))
        imputed = _imputations(model, rows[others], gaps[others], sigma[others], call.white)
        owners = torch.cat([whole_rows, others.repeat(_IMPUTATIONS)])
        return list(_views(model, torch.cat([rows[whole_rows], imputed]), sigma[owners], call.white)), owners

    def _rows_of(self, view: _View) -> Tensor | None:
        return (
            view.places if self._owners is None else self._owners[slice(None) if view.places is None else view.places]
        )

    def _mixed(self, count: int, tests_energy: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The doubt [B, 1] of each row and the means and variances [B, P] of its targets, over its views and copies."""
        first = self._views[0]
        if first.weights is None and self._owners is None:
            return _doubt(first, tests_energy)[:, None], first.weighed.means, first.weighed.variances
        sums = first.weighed.means.new_zeros(count, 2 + 2 * first.weighed.means.shape[1])
        for view in self._views:
            doubt, means, rows = _doubt(view, tests_energy)[:, None], view.weighed.means, self._rows_of(view)
            terms = torch.cat([torch.ones_like(doubt), doubt, means, view.weighed.variances + means.square()], 1)
            terms = terms if view.weights is None else terms * view.weights[:, None]
            sums = sums + terms if rows is None else sums.index_add(0, rows, terms)
        doubts, means, squares = (sums[:, 1:] / sums[:, :1]).tensor_split([1, sums.shape[1] // 2], 1)
        return doubts, means, (squares - means.square()).clamp(min=0)

    def _moments(self, count: int, tests_energy: bool) -> None:
        targets = self._regression.targets
        self._doubts, means, variances = self._mixed(count, tests_energy)
        if self.classes:
            # No class is ruled out: a landmark's few samples cannot tell one that is rarer than they are many.
            doubt = self._doubts.clamp(min=1 / self._regression.residuals.shape[1] ** 2)
            means = means.clamp(min=1e-9)
            self._probabilities = (means / means.sum(1, keepdim=True)).lerp(means.new_tensor(targets.means), doubt)
            mean = (self._probabilities * self._numbers).sum(1, keepdim=True)
            std = (self._probabilities * (self._numbers - mean).square()).sum(1, keepdim=True).sqrt()
            self.mean, self.std = self._shaped(mean), self._shaped(std)
            return
        variances = torch.addcmul(variances + self._doubts, self._doubts * means, means)
        self.mean = self._shaped(self._in_units(means))
        self.std = self._shaped(variances.sqrt() * means.new_tensor(targets.deviations))

    @cached_property
    def _numbers(self) -> Tensor:
        labels = self.classes or []
        return self._probabilities.new_tensor(range(len(labels)) if isinstance(labels[0], str) else labels)

    def _in_units(self, standard: Tensor) -> Tensor:
        targets, standard = self._regression.targets, standard if standard.is_mps else standard.double()
        return torch.addcmul(standard.new_tensor(targets.means), standard, standard.new_tensor(targets.deviations))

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
            with exact_products(view.weighed.z):
                own = _reflected(_drawn(view, n, generator).to(draws.dtype), least, largest)
            rows = self._rows_of(view)
            rows = torch.arange(count, device=own.device) if rows is None else rows
            order = rows.argsort(stable=True)
            widths = shares[rows] if view.weights is None else view.weights * shares[rows]
            rows, own, widths = rows[order], own[:, order], widths[order].nan_to_num(0)
            before = widths.cumsum(0) - widths
            starts = taken[rows] + before - before[torch.searchsorted(rows, rows)]
            draw, copy = ((places[:, rows] >= starts) & (places[:, rows] < starts + widths)).nonzero().T
            draws[draw, rows[copy]] = own[draw, copy]
            taken.index_add_(0, rows, widths)
        return self._shaped(self._in_units(draws + 0 * self._doubts))
