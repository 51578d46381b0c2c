"""Training rows made into what the steps of learning take: complete, and with Gaussian noise of one covariance."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Generator, Tensor

from ..inference import aligned
from ..inference.call import decode
from ..inference.estimate import prepare
from ..inference.imputation import inlier_weights, relative_variances, residual_spread
from ..inference.operator import denoise
from ..model import Frame, Model, NoiseTraits
from .standardise import encode

_PART_VALUES = 1 << 19  # what the cache holds
QUIETEST = 0.1  # level, in units of σ, below which a row gains no more weight


class ImputedChunk(NamedTuple):
    """A chunk of training rows after imputation, with the weight of each."""

    rows: ndarray
    # Where levels differ, each row's distance from the mean is multiplied by its weight [n, 1] in a covariance.
    # All rows then have the same noise, which is less than σ.
    weights: ndarray | None = None
    # Loud rows drawn towards their estimates, or local models would take their noise for signal.
    quietened: ndarray | None = None

    def coordinates(self, frame: Frame, index: ndarray | slice = slice(None)) -> ndarray:
        return encode((self.rows if self.quietened is None else self.quietened)[index], frame)

    def weighted(self, origin: Tensor) -> ndarray:
        if self.weights is None:
            return self.rows
        rows = torch.from_numpy(self.rows)
        return torch.lerp(origin.to(rows.dtype), rows, torch.from_numpy(self.weights).to(rows.dtype)).numpy()


def row_weights(levels: Tensor, mean_precision: float) -> Tensor:
    return 1 / (levels.clamp(min=QUIETEST)[:, None] * mean_precision**0.5)


def refill(x: Tensor, estimate: Tensor, scale: Tensor, levels: Tensor, spike_odds: float, generator: Generator) -> None:
    """Draw the gaps and spikes of x [n, D] anew around the estimate, by the noise's `scale` [D] and `levels` [n].

    The estimate alone would look quieter than the values around it.
    """
    values = x.numpy()  # whose masks and indices are many times as fast as torch's
    if spike_odds:  # below this bound the odds are high, and NaN is not below it
        bounds = math.sqrt(spike_odds) * levels.numpy()[:, None]
        doubtful = ~(np.abs((values - estimate.numpy()) / scale.numpy()) <= bounds)
    else:
        doubtful = np.isnan(values)
    places = torch.from_numpy(np.flatnonzero(doubtful))
    rows, columns = np.divmod(places.numpy(), x.shape[1])
    spread = torch.from_numpy(scale.numpy()[columns] * levels.numpy()[rows])
    centre = estimate.take(places)
    drawn = torch.randn(len(places), generator=generator, dtype=x.dtype)
    if spike_odds:
        standard = (x.take(places) - centre) / spread
        trust = inlier_weights(standard, spike_odds).nan_to_num(0)
        drawn = trust * standard.nan_to_num(0) + (1 - trust**2).sqrt() * drawn
    x.put_(places, centre + spread * drawn)


def damped(model: Model, counts: Tensor, estimate: Tensor) -> Tensor:
    """Counts drawn towards their estimate wherever their noise is so strong that it would pass for signal.

    The more rows there are for each coordinate, the stronger the noise that they average out.
    """
    most = max(model.facts.samples / model.frame.size, 1)
    return torch.lerp(estimate, counts, (relative_variances(model, estimate) / most).clamp(min=1).rsqrt())


def _impute_part(teacher: Model, x: Tensor, generator: Generator) -> Tensor:
    """Impute in place. Returns the levels of its rows."""
    traits = teacher.facts.noise
    call = prepare(teacher, x, decode(teacher, None), "mixed")
    levels = (call.sigma / teacher.rules.sigma).to(x.dtype)
    has_gaps = traits.gaps and bool(x.sum().isnan())
    if has_gaps or traits.weighs_values:
        estimate = aligned.denoise(teacher, call.rows, call.sigma, "mixed", False)
        if traits.follows_signal:
            x.copy_(damped(teacher, x, estimate))
        if has_gaps or traits.spike_odds:
            unit, spread = teacher.frame.scaling.unit.to(x.dtype), levels
            # What the teacher misses of a rare signal must not pass for spikes. A row's own level includes it already.
            if traits.spike_odds and not traits.levels_differ:
                spread = levels.maximum(residual_spread(call.rows, estimate, unit))
            refill(x, estimate, unit, spread, traits.spike_odds, generator)
    return levels


def blanked(rows: ndarray, traits: NoiseTraits) -> ndarray:
    """Zero the columns that keep their values."""
    if not traits.kept:
        return rows
    rows = rows.copy()
    rows[:, [kept.column for kept in traits.kept]] = 0
    return rows


def impute(rows: ndarray, traits: NoiseTraits, sigma: float, teacher: Model | None, seed: list[int]) -> ImputedChunk:
    """Impute rows [n, D] by a model that was learned from others like them. Clean rows only get noise of `sigma`."""
    if traits.plain or not len(rows):
        return ImputedChunk(rows)
    generator = Generator().manual_seed(int(np.random.default_rng(seed).integers(1 << 62)))
    x = torch.from_numpy(np.array(blanked(rows, traits), order="C"))
    if traits.noiseless:
        x += sigma * torch.randn(x.shape, generator=generator, dtype=torch.float32)
    if teacher is None:
        return ImputedChunk(x.numpy())
    teacher = with_traits(teacher, traits._replace(kind="white", noiseless=False, kept=()))
    level = torch.cat([_impute_part(teacher, part, generator) for part in x.split(max(_PART_VALUES // x.shape[1], 1))])
    if not traits.levels_differ:
        return ImputedChunk(x.numpy())
    weights = row_weights(level, traits.mean_precision)
    # Where all rows are loud, the teacher took their noise for weak signal, and would let it through.
    mixture = teacher.mixture
    strong = (mixture.variances > level.max().square()).sum(1).int().minimum(mixture.ranks)
    thin = mixture._replace(normal_variance=torch.zeros_like(mixture.normal_variance), ranks=strong)
    estimate = denoise(replace(teacher, mixture=thin), x, level.double() * teacher.rules.sigma, "mixed", False)
    return ImputedChunk(x.numpy(), weights.numpy(), estimate.lerp_(x, 1 / level.clamp(min=1)[:, None]).numpy())


def impute_by(model: Model, rows: ndarray, seed: list[int]) -> ImputedChunk:
    """Impute within more rows, by the model that is to learn from them."""
    traits = model.facts.noise
    return impute(rows, traits, model.rules.sigma, model if traits.needs_teacher else None, seed)


def with_traits(model: Model, traits: NoiseTraits) -> Model:
    return replace(model, facts=replace(model.facts, noise=traits))


def allowing_gaps(model: Model) -> Model:
    return with_traits(model, model.facts.noise._replace(gaps=True))
