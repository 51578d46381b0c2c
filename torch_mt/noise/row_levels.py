"""Rows whose noise differs in its level: from one to the next, or as a stream goes on."""

import math

from numpy import ndarray
from torch import Tensor
from torch.nn.functional import normalize

from ..inference.outside import free_directions, outside
from ..model import Model
from .standardise import standardise

DIFFERING = 1 + 1e-6  # the least `Traits.mean_precision` that makes a call measure the level of each row
_LEVELS = 1.5  # variance of the loudest or quietest rows over the usual one, beyond chance
_LOOKED_AT = 32  # rows of a batch


def levels_differ(energies: Tensor, freedom: float) -> bool:
    """Whether these rows' energies, each of `freedom` directions, are spread wider than χ² is."""
    low, middle, high = (energies ** (1 / 3)).quantile(energies.new_tensor([0.02, 0.5, 0.98])).tolist()
    # The cube root of χ² is normal (Wilson–Hilferty). Those quantiles lie 2.05 deviations out, give or take.
    reach = min((2.05 + 8 / math.sqrt(len(energies))) * math.sqrt(2 / (9 * freedom)), 1.0)
    return high**3 > _LEVELS * (middle * (1 + reach)) ** 3 or _LEVELS * low**3 < (middle * (1 - reach)) ** 3


def risen_level(model: Model, rows: ndarray) -> float | None:
    """The level of these imputed rows [n, D] in units of the model's, if they are louder by noise.

    A new signal, too, leaves more outside the subspace. But it leaves the same few directions in every row.
    """
    free = free_directions(model)
    if not free or model.facts.noise.follows_signal:
        return None
    scaled = standardise(rows[-_LOOKED_AT:], model.frame.scaling)
    residuals = outside(model, scaled, model.frame.reduce(scaled))
    variance = float(residuals.square().sum(1).median()) / free
    if variance < (1 + model.rules.outside_variance) * (_LEVELS + 4 * math.sqrt(2 / (free * len(scaled)))):
        return None
    directions = normalize(residuals, dim=1)
    alike = float((directions @ directions.T).square().sum()) - len(scaled)
    return math.sqrt(variance) if alike <= 2 * len(scaled) * (len(scaled) - 1) / free + 1e-3 else None
