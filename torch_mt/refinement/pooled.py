"""A mixture for samples whose neighbourhoods fill many directions, as handwriting does.

No tangent plane describes such a neighbourhood, and no cell has the rows for a covariance of its own. So the cells are
those of k-means, and each covariance is pooled with that of its region, see `local_models`. The number of cells and
the weight of the region are chosen by the risk at all noise levels, since light noise favours no cells at all.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..growth.radius import landmark_cap
from ..model import Graph, Model, Settings
from ..subspace.search import SubspaceFit
from . import wiring
from .cells import Cells
from .k_means import k_means, spread_out
from .local_models import local_models
from .pruning import reachable
from .risk import held_out, risks_at_all_levels
from .selection import (
    GrowthTrial,
    clearly_lower,
    is_worthwhile,
    landmark_counts,
    least_risk,
    linear_trial,
    most_landmarks,
    split,
)

_PLACING = 64  # leading coordinates, which settle the cells
_JUDGING = 128  # and those in which the choices are tried
_MOST_CELLS = 128  # unless more are asked for. Each costs learning an eigendecomposition, and a call its product.
_ROUNDS = 8  # of k-means
_POOLINGS = tuple(4.0**power for power in range(-2, 5))
_FIRST_POOLING = _POOLINGS.index(16)


def partition(z: ndarray, size: int, seed: int) -> ndarray:
    """The cell [n] of each row, among about `size`."""
    places, generator = np.ascontiguousarray(z[:, :_PLACING]), np.random.default_rng(seed)
    start = spread_out(places, size, generator)
    return k_means(places, np.ones(places.shape[1], np.float32), start, _ROUNDS, generator)


def pooled_model(z: ndarray, owners: ndarray, spectrum: Tensor, pooling: float) -> Model:
    """Fit a model to the partition `owners`, in which each cell counts `pooling` rows of its region beside its own."""
    _, firsts, owners = np.unique(owners, return_index=True, return_inverse=True)
    cells = Cells.of(z, owners.astype(np.int32), np.ones(len(z), np.float32), torch.from_numpy(z[firsts]))
    near = wiring.nearest_of_all(cells.mean)
    mixture = local_models(cells, torch.arange(len(near)), near, 1, spectrum, pooling)
    model = wiring.with_nearest_edges(Model.unframed(mixture, Graph.unlinked(mixture.size, 1)))
    return reachable(replace(model, facts=replace(model.facts, pooling=pooling)))


def pooled_trial(z: ndarray, subspace: SubspaceFit, settings: Settings) -> GrowthTrial | None:
    """Try a pooled mixture. Returns None unless it beats the linear model on held-out rows, which it has not seen."""
    held, train = split(z)
    most = most_landmarks(landmark_cap(settings, subspace.frame.size, subspace.rank), train, held)
    if not most:
        return None
    most = most if settings.landmarks else min(most, _MOST_CELLS)
    first = min(settings.landmarks or math.isqrt(len(train)), most)
    sizes = landmark_counts(first, most) if settings.landmarks is None else [first]
    spectrum = subspace.spectrum[:_JUDGING]
    leading, judged = (np.ascontiguousarray(rows[:, :_JUDGING]) for rows in (train, held))
    owners = cache(lambda size: partition(train, size, settings.seed))

    @cache
    def risks(size: int, pooling: float) -> ndarray:
        return risks_at_all_levels(pooled_model(leading, owners(size), spectrum, pooling), judged)

    pooling = _POOLINGS[least_risk(len(_POOLINGS), _FIRST_POOLING, lambda n: risks(first, _POOLINGS[n]))]
    size = sizes[least_risk(len(sizes), sizes.index(first), lambda n: risks(sizes[n], pooling))]
    linear = linear_trial(subspace._replace(spectrum=spectrum, captured=subspace.captured[:_JUDGING]), len(z), 1)
    worthwhile = is_worthwhile(risks(size, pooling), risks_at_all_levels(linear.model, judged))
    if not (worthwhile or settings.landmarks):
        return None
    pooling *= subspace.rank / len(spectrum)  # a sample covariance needs rows in proportion to its rank
    model = pooled_model(train, owners(size), subspace.spectrum, pooling)
    # The linear model counts as one more cell. Its likeliest share would suit light noise, and blur under heavy noise.
    share = 1 / (size + 1)
    return GrowthTrial(model, linear.radius_scale, share, held_out(model, held, share)[1])


def beats(pooled: GrowthTrial, thin: GrowthTrial, z: ndarray) -> bool:
    ours, theirs = (risks_at_all_levels(trial.model, split(z)[0], trial.linear_share) for trial in (pooled, thin))
    return clearly_lower(ours, theirs, 2)
