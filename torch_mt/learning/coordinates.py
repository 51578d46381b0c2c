"""From rows in graph coordinates to a finished model: a manifold, a pooled mixture, or one Gaussian."""

import math
from collections.abc import Callable
from dataclasses import replace

from numpy import ndarray

from ..model import FitSummary, Model, Settings
from ..model.traits import UNKNOWN
from ..refinement.dimension import THICK, intrinsic_dimension, neighbourhood_rank
from ..refinement.finishing import finished, with_misfit_law, with_training_misfit
from ..refinement.pooled import beats, partition, pooled_model, pooled_trial
from ..refinement.pruning import em_pass, pruned
from ..refinement.risk import with_errors
from ..refinement.selection import MOST_TANGENTS, GrowthTrial, best_trial, enough_for, linear_trial, split, tangents
from ..subspace.search import SubspaceFit
from ..subspace.unseen import UnseenSignal, with_measured_floor

_FINAL_PASSES = 3


def _trials(
    z: ndarray, subspace: SubspaceFit, settings: Settings, facts: FitSummary
) -> tuple[GrowthTrial | None, GrowthTrial | None]:
    """The manifold if it beats the linear model, and the pooled mixture if it beats both."""
    if facts.noise.follows_signal and settings.landmarks is None:
        # The estimates of the risk presume noise of one level, so under counts they cannot choose.
        settings = replace(settings, landmarks=2 * math.isqrt(len(z)))
    if facts.noise.follows_signal or settings.projection:
        return best_trial(z, subspace, settings), None
    directions = neighbourhood_rank(z)
    # The likelier kind comes first, and the other only if that leaves a doubt.
    if directions >= THICK:
        pooled = pooled_trial(z, subspace, settings)
        settled = pooled is not None and (pooled.model.facts.pooling >= 1 or settings.landmarks is not None)
        thin = None if settled else best_trial(z, subspace, settings)
    else:
        thin = best_trial(z, subspace, settings)
        settled = thin is not None and (directions <= MOST_TANGENTS or settings.landmarks is not None)
        pooled = None if settled else pooled_trial(z, subspace, settings)
    return thin, None if pooled and thin and not beats(pooled, thin, z) else pooled


def fit_coordinates(
    z: ndarray,
    subspace: SubspaceFit,
    settings: Settings,
    facts: FitSummary,
    watch: Callable[[Model], None],
    floor: Callable[[], UnseenSignal],
) -> Model:
    """Grow and refine a model of shuffled rows z [n, r]. `watch` sees each pass's model, without a frame.

    `floor` measures the variance of new rows outside the subspace, which only a thin manifold can do without.
    """
    thin, pooled = _trials(z, subspace, settings, facts)
    d = settings.intrinsic_dim or intrinsic_dimension((thin or linear_trial(subspace, len(z), 1)).model, z)
    embedded = tangents(settings, subspace.rank, d)
    trial = pooled or thin or linear_trial(subspace, len(z), embedded)
    facts = replace(facts, intrinsic_dim=d, pooling=trial.model.facts.pooling)
    facts = with_misfit_law(facts, trial.model, split(z)[0])
    if pooled is not None:
        subspace, facts = with_measured_floor(subspace, facts, floor())
        owners = partition(z, pooled.model.mixture.size, settings.seed)
        model = pooled_model(z, owners, subspace.spectrum, facts.pooling)
        watch(replace(model, facts=facts))
    elif thin is not None:
        model = replace(thin.model, facts=replace(facts, radius_scale=thin.radius_scale))
        for left in reversed(range(_FINAL_PASSES)):
            model = em_pass(model, enough_for(2 * model.mixture.size, z) if left else z, embedded)
            model = model if left else pruned(model, z)
            watch(model)
    else:
        watch(model := replace(trial.model, facts=facts))
    model = finished(model, subspace, z, trial.linear_share, settings, replace(facts, radius_scale=trial.radius_scale))
    model = with_training_misfit(model, z)
    return model if facts.noise.kind == UNKNOWN else with_errors(model, z, trial.risks)
