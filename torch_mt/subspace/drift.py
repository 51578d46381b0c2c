"""When a stream's subspace is out of date."""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..model import Model
from ..noise.standardise import standardise, whitened
from .moments import Moments

_GROWTH = 1.25  # the subspace is found anew whenever the samples have grown by this factor


@dataclass
class Drift:
    found_at: int  # samples seen when the subspace was last found
    excess: float = 0.0  # energy outside the subspace since then, beyond the noise

    def calls_for_new_subspace(self, model: Model, moments: Moments, rows: ndarray, z: ndarray) -> bool:
        """Note the latest rows, as the moments got them, and their coordinates z.

        True if a new direction could now show in the moments.
        """
        size = int((moments.variances() > 0).sum())
        others = size - z.shape[1]
        white = whitened(standardise(rows, model.frame.scaling), model.frame)
        outside = float(white.square().sum(1).double().sum()) - float(np.square(z, dtype=float).sum())
        blocks = model.frame.blocks
        usual = others * (1 / model.facts.noise.mean_precision + model.rules.outside_variance)
        if blocks is not None:  # each may hide a direction just under its edge, which no new search would find
            usual += len(blocks.members) * math.sqrt(blocks.members.shape[1] / self.found_at)
        self.excess = max(self.excess + outside - len(z) * usual, 0.0)
        visible = max(math.sqrt(size * moments.count), 4 * math.sqrt(size * len(z)))
        return (others > 0 and self.excess > visible) or moments.count >= _GROWTH * self.found_at
