"""From a model in graph coordinates to one that denoises the data."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from numpy import ndarray

from ..inference.interface import EXHAUSTIVE, MIXED
from ..inference.routes import search_for
from ..inference.training import ModelQueries
from ..model import FitSummary, InferenceRules, Model, Settings, chi_square
from ..subspace.search import SubspaceFit

_JUDGED = 4096  # rows on which the usual misfit is measured
PROBES = 256  # rows on which the walk's limit is measured
_SCAN_ADVANTAGE = 4  # multiplications of a scan, which fills its vectors and never waits, for one of a walk
_WORTH_COARSENING = 1 << 12  # multiplications; weighing a smaller mixture takes no longer than a walk


def _weighing_all(model: Model) -> Callable[[ndarray, float], ndarray]:
    """The posterior mean among all landmarks, of rows and their noise variance.

    Unless a fit has used the kernel for that, it is spared its compilation: each landmark gets an edge to every other.
    """
    if model.facts.pooling:
        return ModelQueries(model).mean_among_all
    size = model.mixture.size
    every = torch.arange(size, dtype=torch.int32)
    spans = torch.stack([every + 1, torch.full_like(every, size - 1)], 1)
    queries = ModelQueries(replace(model, graph=model.graph._replace(edge_spans=spans, edges=every.repeat(2))))
    return partial(queries.mean_among_neighbours, search=EXHAUSTIVE)


def _walk_limit(model: Model, z: ndarray, generator: np.random.Generator) -> float:
    """The largest noise variance at which weighing the walk's neighbours errs under 1 % more than weighing all."""
    walking, weighing_all, search = ModelQueries(model), _weighing_all(model), search_for(model, MIXED)
    clean = walking.mean_among_neighbours(z, 1.0, search)
    limit = model.rules.walk_limit
    while (variance := 2 * limit or 1.5) < 4 * float(model.mixture.spectrum.sum()):
        x = (clean + math.sqrt(variance) * generator.standard_normal(z.shape)).astype(np.float32)
        near = walking.mean_among_neighbours(x, variance, search)
        exact = weighing_all(x, variance)
        if np.square(near - exact).sum() > 0.01 * np.square(exact - clean).sum():
            break
        limit = variance
    return limit


def _scan_is_cheaper(model: Model, z: ndarray) -> bool:
    walk = ModelQueries.unframed(model).multiplications(z).mean()
    return bool(model.mixture.landmarks.numel() < _SCAN_ADVANTAGE * walk)


def finished(
    model: Model, subspace: SubspaceFit, z: ndarray, linear_share: float, settings: Settings, facts: FitSummary
) -> Model:
    """The model in the subspace's frame, with the rules of its forward pass. z are rows like its samples."""
    rules = InferenceRules(
        subspace.sigma,
        linear_share,
        subspace.outside_variance,
        check=settings.check,
        projection=settings.projection,
        quiet_directions=subspace.quiet_directions,
        scan=settings.check and _scan_is_cheaper(model, z[:PROBES]),
        coarsen=int((model.mixture.ranks + 1).sum()) * model.mixture.rank > _WORTH_COARSENING,
    )
    if facts.pooling:  # these Gaussians overlap, so a walk may fall short at the training level too
        rules = rules._replace(walk_limit=0.0)
    limit = _walk_limit(replace(model, rules=rules, facts=facts), z[:PROBES], np.random.default_rng(settings.seed))
    return Model(subspace.frame, model.mixture, model.graph, rules._replace(walk_limit=limit), facts)


def with_training_misfit(model: Model, z: ndarray) -> Model:
    """Record the distance from their landmarks that one in 200 of these training rows passes."""
    queries, z = ModelQueries.unframed(model), z[:_JUDGED]
    misfit = float(np.quantile(queries.misfits(z, queries.ends(z)), 0.995))
    return replace(model, rules=model.rules._replace(training_misfit=misfit))


def with_misfit_law(facts: FitSummary, model: Model, held: ndarray) -> FitSummary:
    """Record the law of the misfits of rows that this model has not seen, which calibrates the p-values."""
    if len(held) < chi_square.FEWEST_TO_FIT:
        return facts
    queries, held = ModelQueries.unframed(model), held[:_JUDGED]
    _, owners, weights = queries.assign(held)
    parts = (queries.misfits(held, owner.clip(0)) * share for owner, share in zip(owners.T, weights.T, strict=True))
    misfits = sum(parts) / weights.sum(1).clip(1e-9)
    scale, spread = chi_square.fit(misfits, model.mixture.rank)
    if facts.noise.levels_differ:  # these misfits are at the mean level, and most rows are quieter than that
        scale = max(scale, 1.0)
    return replace(facts, misfit_scale=scale, misfit_spread=spread)
