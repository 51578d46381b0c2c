"""From a model in graph coordinates to one that denoises the data."""

import math
from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..inference.cpu import forward
from ..inference.cpu.packed import Packed, pack
from ..inference.interface import MIXED, POSTERIOR
from ..model import Facts, Model, Rules, Settings
from ..subspace.search import SubspaceFit

PROBES = 256  # rows on which the walk's limit is measured


def _walk_limit(model: Model, z: ndarray, generator: np.random.Generator) -> float:
    """The largest noise variance at which weighing the walk's neighbours errs under 1 % more than weighing all."""
    walking = pack(replace(model, rules=model.rules._replace(walk_limit=math.inf)))
    weighing_all = pack(replace(model, rules=model.rules._replace(walk_limit=0.0)))

    def denoise(packed: Packed, x: ndarray, variance: float) -> ndarray:
        return forward.denoise(packed, x, np.array([variance]), POSTERIOR, MIXED)[0]

    clean = denoise(walking, z, 1.0)
    limit = model.rules.walk_limit
    while (variance := 2 * limit) < 4 * float(model.mixture.spectrum.sum()):
        x = (clean + math.sqrt(variance) * generator.standard_normal(z.shape)).astype(np.float32)
        near = denoise(walking, x, variance)
        exact = denoise(weighing_all, x, variance)
        if np.square(near - exact).sum() > 0.01 * np.square(exact - clean).sum():
            break
        limit = variance
    return limit


def finished(
    model: Model, subspace: SubspaceFit, z: ndarray, linear_share: float, settings: Settings, facts: Facts
) -> Model:
    """The model in the subspace's frame, with the rules of its forward pass. z are rows like its samples."""
    rules = Rules(
        subspace.sigma, linear_share, subspace.outside_variance, check=settings.check, projection=settings.projection
    )
    limit = _walk_limit(replace(model, rules=rules), z[:PROBES], np.random.default_rng(settings.seed))
    return Model(subspace.frame, model.mixture, model.graph, rules._replace(walk_limit=limit), facts)
