"""Training rows made into what the steps of learning take: complete, and with Gaussian noise of one covariance."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..inference.estimate import prepare
from ..inference.operator import denoise
from ..inference.repair import count_variances, inlier_weights
from ..model import Frame, Model, Traits
from .standardise import encode

_PART_VALUES = 1 << 19  # what the cache holds
QUIETEST = 0.1  # level, in units of σ, below which a row gains no more weight


class Mended(NamedTuple):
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


def refilled(
    x: Tensor, estimate: Tensor, scale: Tensor, spike_odds: float, untrusted: Tensor, generator: torch.Generator
) -> Tensor:
    """x with its spikes and its `untrusted` values drawn anew around the estimate, by the noise's `scale` [n, D].

    The estimate alone would look quieter than the values around it.
    """
    doubtful = untrusted
    if spike_odds:
        doubtful = untrusted | ((x - estimate).abs_().div_(scale) > math.sqrt(spike_odds))  # below, the odds are high
    places = doubtful.nonzero(as_tuple=True)
    standard = ((x[places] - estimate[places]) / scale[places]).nan_to_num(0)
    trust = inlier_weights(standard, spike_odds) * ~untrusted[places] if spike_odds else torch.zeros_like(standard)
    fresh = torch.randn(len(standard), generator=generator, dtype=x.dtype)
    return x.index_put(places, estimate[places] + scale[places] * (trust * standard + (1 - trust**2).sqrt() * fresh))


def damped(model: Model, counts: Tensor, estimate: Tensor) -> Tensor:
    """Counts drawn towards their estimate wherever their noise is so strong that it would pass for signal.

    The more rows there are for each coordinate, the stronger the noise that they average out.
    """
    most = max(model.facts.samples / model.frame.size, 1)
    return torch.lerp(estimate, counts, (count_variances(model, estimate) / most).clamp(min=1).rsqrt())


def _mend_part(teacher: Model, x: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    traits = teacher.facts.noise
    call = prepare(teacher, x, None, "mixed")
    levels = (call.sigma / teacher.rules.sigma).to(x.dtype)
    has_gaps = traits.gaps and bool(x.isnan().any())
    if not (has_gaps or traits.weighs_values):
        return x, levels
    estimate = denoise(teacher, call.rows, call.sigma, "mixed", False)
    if traits.count_gain:
        x = damped(teacher, x, estimate)
    if has_gaps or traits.spike_odds:
        scale = teacher.frame.scaling.unit.to(x.dtype) * levels[:, None]
        x = refilled(x, estimate, scale, traits.spike_odds, x.isnan(), generator)
    return x, levels


def mend(rows: ndarray, traits: Traits, sigma: float, teacher: Model | None, seed: list[int]) -> Mended:
    """Mend rows [n, D] by a model that was learned from others like them. Clean rows only get noise of `sigma`."""
    if traits.plain or not len(rows):
        return Mended(rows)
    generator = torch.Generator().manual_seed(int(np.random.default_rng(seed).integers(1 << 62)))
    x = torch.tensor(rows)
    if traits.noiseless:
        x += sigma * torch.randn(x.shape, generator=generator, dtype=torch.float32)
    if teacher is None:
        return Mended(x.numpy())
    teacher = with_traits(teacher, traits._replace(noiseless=False))
    levels = []
    for part in x.split(max(_PART_VALUES // x.shape[1], 1)):
        mended, level = _mend_part(teacher, part, generator)
        part.copy_(mended)
        levels.append(level)
    if not traits.levels_differ:
        return Mended(x.numpy())
    level = torch.cat(levels)
    weights = row_weights(level, traits.mean_precision)
    # Where all rows are loud, the teacher took their noise for weak signal, and would let it through.
    mixture = teacher.mixture
    strong = (mixture.variances > level.max().square()).sum(1).int().minimum(mixture.ranks)
    thin = mixture._replace(normal_variance=torch.zeros_like(mixture.normal_variance), ranks=strong)
    estimate = denoise(replace(teacher, mixture=thin), x, level.double() * teacher.rules.sigma, "mixed", False)
    return Mended(x.numpy(), weights.numpy(), estimate.lerp_(x, 1 / level.clamp(min=1)[:, None]).numpy())


def mend_by(model: Model, rows: ndarray, seed: list[int]) -> Mended:
    """Mend more rows by the model that is to learn from them."""
    traits = model.facts.noise
    needs_teacher = not traits._replace(noiseless=False).plain
    return mend(rows, traits, model.rules.sigma, model if needs_teacher else None, seed)


def with_traits(model: Model, traits: Traits) -> Model:
    return replace(model, facts=replace(model.facts, noise=traits))
