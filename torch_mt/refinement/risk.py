"""A model's error from noisy samples alone, by Stein's unbiased risk estimate (SURE)."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..inference.assessment import error_outside, posterior_summary
from ..inference.call import decode
from ..inference.estimate import denoise
from ..inference.kept import error_left
from ..inference.training import ModelQueries
from ..model import Model
from ..noise.imputation import blanked, with_traits

SCORED_AT_ONCE = 256  # rows that tell a stream's error to about a tenth
_MOST_FACTOR = 1.5  # by SURE in graph coordinates, where a miss in a quiet coordinate costs far more than in the data
_LEVEL_ERROR = 0.03  # of a variance that was estimated
_CHECKED_VALUES = 1 << 21
_POSTERIOR_WORK = 1 << 33  # multiplications, for the mean variance of the posterior
_JUDGED = 1024  # rows
_LEVELS = 4  # of noise, at which they are judged
_RECENT = 2048  # scored rows that a stream's error looks back on


def _likeliest_share(even_weights: ndarray) -> float:
    """Estimate the linear model's share by EM, from its weight in each row at even odds.

    The prior is half a row on either side.
    """
    share = 0.5
    for _ in range(30):
        linear = share * even_weights
        share = float((linear / (linear + (1 - share) * (1 - even_weights))).sum() + 0.5) / (len(even_weights) + 1)
    return share


def held_out(model: Model, z: ndarray, share: float | None = None) -> tuple[float, ndarray]:
    """Score a model on rows that it has not seen. Returns the share of the linear model, and each row's SURE.

    The share is the likeliest one, or, given the one in use, a single step of EM away from it.
    """
    queries = ModelQueries.unframed(model, 0.5 if share is None else max(share, 1e-12))
    ends = queries.ends(z)
    moments = queries.moments(z, ends)
    if share is None:
        share = _likeliest_share(moments.linear_weight)
        moments = ModelQueries.unframed(model, share).moments(z, ends)
    else:
        share = float(moments.linear_weight.mean())
    return share, np.square(moments.mean - z).sum(1, float) + 2 * moments.divergence - z.shape[1]


def risks_at_all_levels(model: Model, z: ndarray, linear_share: float = 0.0) -> ndarray:
    """The error over that of the linear model for some of these unseen rows, averaged over noise levels.

    The levels run from twice the training variance to that of the strongest signal. A row plus a·e and the same row
    less e/a have independent noise, for white e, so one can judge the estimate of the other (Pang et al., 2021).
    """
    z, spectrum = z[:_JUDGED], model.mixture.spectrum.double().numpy()
    queries, generator = ModelQueries.unframed(model, linear_share), np.random.default_rng(0)
    risks = np.zeros(len(z))
    for variance in np.geomspace(2, max(spectrum.max(), 4), _LEVELS).tolist():
        noise, size = generator.standard_normal(z.shape, np.float32), math.sqrt(variance - 1)
        estimates, targets = queries.mean_among_all(z + size * noise, variance), z - noise / size
        errors = np.square(estimates - targets).sum(1, float) - z.shape[1] * (1 + size**-2)
        risks += errors / max((spectrum * variance / (spectrum + variance)).sum(), 1.0)
    return risks / _LEVELS


def linear_risk(variances: Tensor, z: ndarray) -> ndarray:
    """The SURE of each row under the Wiener filter for these signal variances."""
    gain = (variances / (variances + 1)).double().numpy()
    return np.square((1 - gain) * z).sum(1) + (2 * gain - 1).sum()


def _posterior_variance(model: Model, z: ndarray) -> float:
    mixture = model.mixture
    cost = model.graph.max_degree() * mixture.bases[0].numel() * mixture.rank + 1
    rows = torch.from_numpy(z[: min(max(_POSTERIOR_WORK // cost, SCORED_AT_ONCE // 4), 4 * SCORED_AT_ONCE)])
    return float(posterior_summary(model, rows, torch.ones(len(rows))).error.mean())


def reported_risk(model: Model, z: ndarray, sure: ndarray, variance: float | None = None) -> float:
    """The error inside the subspace, in units of σ², for rows like z whose SURE is known.

    SURE measures in graph coordinates, and presumes noise of one level. Under any other than white noise of one
    level, the model's own posterior `variance` is taken, in the data's metric. SURE then tells only by what factor
    that is off.
    """
    traits = model.facts.noise
    if traits.kind == "white" and not traits.levels_differ:
        return float(sure.mean())
    variance = _posterior_variance(model, z) if variance is None else variance
    if not traits.plain:
        return variance
    unframed = replace(model.without_frame(), rules=model.rules._replace(sigma=1.0))
    factor = float(sure.mean()) / max(_posterior_variance(unframed, z), 1e-9)
    return variance * min(max(factor, 1 / _MOST_FACTOR), _MOST_FACTOR)


def with_errors(model: Model, z: ndarray, sure: ndarray) -> Model:
    """Record a model's estimated error, and the excess of its posterior variance where SURE shows one clearly.

    Normal variances cannot be negative, so chance leaves them too large.
    """
    variance = _posterior_variance(model, z)
    risk = reported_risk(model, z, sure, variance)
    excess = variance - risk
    doubt = float(sure.var()) / len(sure) * (risk / (float(sure.mean()) or 1.0)) ** 2  # in the data's metric too
    excess = max(excess - doubt / excess, 0.0) if excess > 0 and model.mixture.size > 1 else 0.0
    return with_estimated_mse(replace(model, facts=replace(model.facts, posterior_excess=excess)), risk)


def with_estimated_mse(model: Model, risk: float) -> Model:
    """Record a model's error: `risk` inside the subspace, and that outside. Clean data has no error to speak of."""
    error = (max(risk, 0) + error_outside(model, 1.0) + error_left(model)) * model.rules.sigma**2
    return replace(model, facts=replace(model.facts, estimated_mse=None if model.facts.noise.noiseless else error))


def with_noise_left(model: Model, rows: ndarray, exact: bool) -> Model:
    """Raise a model's estimated error to at least the noise that it leaves in these rows [n, D].

    The error of a posterior mean is the variance of the noise less that of what it removes. That holds for any law
    of the noise, but is a difference, and so tells something only where it is large or the variance is `exact`.
    """
    traits, sigma, known = model.facts.noise, model.rules.sigma, model.facts.estimated_mse
    x = torch.from_numpy(blanked(rows[: _CHECKED_VALUES // rows.shape[1] + 2], traits))
    origin, unit = model.frame.scaling
    variances = unit.square() + traits.count_gain * (x - origin)
    removed = (x - denoise(with_traits(model, traits._replace(kept=())), x, decode(model, None), "mixed")).double()
    left = (variances - removed.square()).where((x != x[0]).any(0), 0).nansum(1)
    doubt = 2 * left.std() / math.sqrt(len(left)) + (0 if exact else _LEVEL_ERROR * unit.square().sum())
    excess = float(left.mean() - doubt) - (known or 0)
    if known is None or not excess > 0:
        return model
    unseen = model.facts.unseen_error + excess / sigma**2
    return replace(model, facts=replace(model.facts, estimated_mse=known + excess, unseen_error=unseen))


@dataclass
class RunningRisk:
    """The mean SURE of the rows that a stream has lately scored."""

    count: int = 0
    mean: float = 0.0

    def score(self, model: Model, z: ndarray) -> Model:
        """The model with its error and its linear share updated by rows that it has not learned from."""
        samples = model.facts.samples
        before = model.rules.linear_share
        likelier, risks = held_out(model, z, before)
        self.count = min(self.count + len(z), _RECENT, max(samples // 4, len(z)))
        self.mean += len(z) / self.count * (reported_risk(model, z, risks) - self.mean)
        share = before + len(z) / (len(z) + SCORED_AT_ONCE) * (likelier - before) * (not model.facts.pooling)
        model = replace(model, rules=model.rules._replace(linear_share=min(max(share, 1 / samples), 0.999)))
        return model if self.count < SCORED_AT_ONCE else with_estimated_mse(model, self.mean)
