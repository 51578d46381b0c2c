"""Rows whose noise differs in its level: from one to the next, or as a stream goes on."""

import math
from dataclasses import dataclass, replace

from numpy import ndarray
from torch import Tensor
from torch.nn.functional import normalize

from ..inference.interface import free_directions, outside
from ..model import Model, Scaling, chi_square
from .standardise import standardise

DIFFERING = 1 + 1e-6  # the least `Traits.mean_precision` that makes a call measure the level of each row
_LEVELS = 1.5  # variance of the loudest or quietest rows over the usual one, beyond chance
_LOOKED_AT = 32  # rows of a batch
_LASTING = 512  # rows in a run
_DEEPEST_FALL = 1 / 32  # in one step, so that rows without any noise leave a level


def levels_differ(energies: Tensor, freedom: float) -> bool:
    """Whether these rows' energies, each of `freedom` directions, are spread wider than χ² is."""
    low, middle, high = (energies ** (1 / 3)).quantile(energies.new_tensor([0.02, 0.5, 0.98])).tolist()
    # The cube root of χ² is normal (Wilson–Hilferty). Those quantiles lie 2.05 deviations out, give or take.
    reach = min((2.05 + 8 / math.sqrt(len(energies))) * math.sqrt(2 / (9 * freedom)), 1.0)
    return high**3 > _LEVELS * (middle * (1 + reach)) ** 3 or _LEVELS * low**3 < (middle * (1 - reach)) ** 3


def changed_level(model: Model, rows: ndarray) -> float | None:
    """The level of these imputed rows [n, D] in units of the model's, if they are quieter, or louder by noise.

    A new signal, too, leaves more outside the subspace. But it leaves the same few directions in every row.
    """
    free = free_directions(model)
    if not free or model.facts.noise.follows_signal:
        return None
    scaled = standardise(rows[-_LOOKED_AT:], model.frame.scaling)
    residuals = outside(model, scaled, model.frame.reduce(scaled))
    variance = float(residuals.square().sum(1).median()) / chi_square.quantile(free, 0)
    margin = _LEVELS + 4 * math.sqrt(2 / (free * len(scaled)))
    if variance * margin < 1:
        return math.sqrt(variance)
    if variance < (1 + model.rules.outside_variance) * margin:
        return None
    directions = normalize(residuals, dim=1)
    alike = float((directions @ directions.T).square().sum()) - len(scaled)
    return math.sqrt(variance) if alike <= 2 * len(scaled) * (len(scaled) - 1) / free + 1e-3 else None


@dataclass
class QuietRun:
    """The latest rows of a stream, for as long as all have been quieter than its model."""

    rows: int = 0
    energy: float = 0.0  # the sum of their variances

    def lasting_level(self, level: float | None, count: int) -> float | None:
        """Note so many more rows at this level. Their level, once it has lasted long enough to be no accident."""
        if level is None or level >= 1:
            self.rows, self.energy = 0, 0.0
            return None
        self.rows, self.energy = self.rows + count, self.energy + count * level**2
        return max(math.sqrt(self.energy / self.rows), _DEEPEST_FALL) if self.rows >= _LASTING else None


def at_lower_level(model: Model, level: float) -> Model:
    """Rescale a model to the same signals in units of noise that is `level` times as strong.

    A landmark then counts for as many quieter rows as would have placed it equally well.
    """
    mixture, facts = model.mixture, model.facts
    mixture = mixture._replace(
        spectrum=mixture.spectrum / level**2,
        landmarks=mixture.landmarks / level,
        variances=mixture.variances / level**2,
        normal_variance=mixture.normal_variance / level**2,
        counts=(mixture.counts * level**2).long().maximum(mixture.counts.clamp(max=mixture.rank)),
    )
    error = facts.estimated_mse and facts.estimated_mse * level**2
    return Model(
        model.frame._replace(scaling=Scaling(model.frame.scaling.origin, model.frame.scaling.unit * level)),
        mixture,
        model.graph._replace(edge_embeddings=model.graph.edge_embeddings / level),
        model.rules._replace(sigma=model.rules.sigma * level),
        replace(facts, estimated_mse=error, radius_scale=facts.radius_scale / level**2),
    )
