"""How many landmarks to have: trials of growth, judged by their risk on held-out rows."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..growth.radius import grow_about, landmark_cap, warn_of_cap
from ..model import Graph, Mixture, Model, Settings
from ..subspace.search import SubspaceFit
from .cells import Cells
from .pruning import em_pass, refit
from .risk import held_out, linear_risk
from .wiring import in_spatial_order

_MOST_HELD_OUT = 8192  # enough to tell models apart that differ by 1 % of the floor
_STEP = 2.5  # ratio of landmark counts between trials; the error is flat around its minimum
_SETTLED = 0.04  # share of the risk; each step gains about a sixth of the last, so after less than this none is tried
_LEAST_GAIN = 0.002  # share of the risk of the linear filter
_ROWS_TO_PLACE = 64  # for each landmark; they tell its place to an eighth of its cell
MOST_TANGENTS = 8  # for edge embeddings; beyond that a gradient costs as much as the neighbours' distances


class GrowthTrial(NamedTuple):
    """A model grown at one radius, with its risk on each held-out row."""

    model: Model  # without a frame
    radius_scale: float
    linear_share: float
    risks: ndarray  # of each held-out row


def tangents(settings: Settings, rank: int, estimate: int = 2) -> int:
    """How many tangents to embed edges in, given an estimate of the intrinsic dimension."""
    return min(settings.intrinsic_dim or estimate, rank, rank if settings.projection else MOST_TANGENTS)


def growth_tangents(settings: Settings, rank: int) -> int:
    """Growth only steers by its tangents, and refinement replaces them, so a few will do."""
    return min(tangents(settings, rank), 3)


def split(z: ndarray) -> list[ndarray]:
    """The rows to hold out, and the rows to grow from."""
    return np.split(z, [min(len(z) // 5, _MOST_HELD_OUT)])


def enough_for(landmarks: int, z: ndarray) -> ndarray:
    """Take as many of the shuffled rows z as put so many landmarks in their places. Only the last pass needs all."""
    return z[: max(_ROWS_TO_PLACE * landmarks, len(z) // 4)]


def _grown(
    z: ndarray, spectrum: Tensor, target: int, cap: int, guess: float, settings: Settings, count: int
) -> tuple[Model, float]:
    """Grow about `target` landmarks by Algorithm 2 and fit their cells. Also returns the scale of the radius.

    That scale, like its `guess`, is for `count` rows, of which z are some.
    """
    share = math.sqrt(len(z) / count)
    online, owners, scale = grow_about(
        z, target, cap, growth_tangents(settings, z.shape[1]), guess * share, settings.seed
    )
    mixture, graph = online.snapshot()
    cells = Cells.of(z, owners, np.ones(len(z), np.float32), mixture.landmarks)
    model = refit(Model.unframed(mixture._replace(spectrum=spectrum), graph), cells)
    return in_spatial_order(model), scale / share


def clearly_lower(risks: ndarray, others: ndarray, standard_errors: float) -> bool:
    gain = others - risks
    return bool(gain.mean() > standard_errors * gain.std() / math.sqrt(len(gain)))


def is_worthwhile(risks: ndarray, linear: ndarray) -> bool:
    """The best of several trials passes two standard errors by chance now and then, with a gain that is of no use."""
    return bool(linear.mean() - risks.mean() > _LEAST_GAIN * abs(linear.mean())) and clearly_lower(risks, linear, 2)


def most_landmarks(cap: int, train: ndarray, held: ndarray) -> int:
    """0 if the rows are too few for two. Fewer than 8 give no local model, and judge none."""
    most = min(int(0.95 * cap), len(train) // 8)
    return most if most >= 2 and len(held) >= 8 else 0


def _flatter(finer: GrowthTrial, coarser: GrowthTrial) -> bool:
    """Whether cells still lose a direction as they shrink. The risk can then stall, or rise, before it falls again."""
    return float(finer.model.mixture.ranks.double().mean()) + 1 < float(coarser.model.mixture.ranks.double().mean())


def least_risk(
    count: int, start: int, risks: Callable[[int], ndarray], goes_on: Callable[[int, int, bool], bool] | None = None
) -> int:
    """The place among `count` models of growing size at which their risks on held-out rows stop falling.

    From the `start`, a larger model must be clearly better, and a smaller one need only not be clearly worse. The
    search upwards ends at the first that fails, unless `goes_on(place, best before it, whether it won)` decides that.
    """
    best = start
    for place in range(start + 1, count):
        before, won = best, clearly_lower(risks(place), risks(best), 1)
        best = place if won else best
        if not (won if goes_on is None else goes_on(place, before, won)):
            break
    while 0 < best <= start and not clearly_lower(risks(best), risks(best - 1), 1):
        best -= 1
    return best


def landmark_counts(first: int, most: int) -> list[int]:
    """The numbers of landmarks that may be tried, in rising order: from 2 to `most`, by steps from the `first`."""
    counts = [first]
    while counts[-1] < most:
        counts.append(min(round(counts[-1] * _STEP), most))
    while counts[0] > 2:
        counts.insert(0, max(round(counts[0] / _STEP), 2))
    return counts


def best_trial(z: ndarray, subspace: SubspaceFit, settings: Settings) -> GrowthTrial | None:
    """The manifold whose number of landmarks has the least held-out SURE. None if the linear model is as good."""
    held, train = split(z)
    cap = landmark_cap(settings, subspace.frame.size, subspace.rank)
    most = most_landmarks(cap, train, held)
    if not most:
        return None
    first = min(settings.landmarks or math.isqrt(len(train)), most)
    counts = landmark_counts(first, most)
    start = counts.index(first)

    @cache
    def trial(place: int) -> GrowthTrial:
        guess = float(subspace.spectrum.sum())
        if place != start:  # the radius follows from that of the trial before it
            before = place - 1 if place > start else place + 1
            guess = trial(before).radius_scale * (counts[before] / counts[place]) ** 1.5
        some = enough_for(counts[place], train)
        model, scale = _grown(some, subspace.spectrum, counts[place], cap, guess, settings, len(train))
        model = em_pass(em_pass(model, some), train)
        return GrowthTrial(model, scale, *held_out(model, held))

    def goes_on(place: int, best: int, won: bool) -> bool:
        if won:
            return not trial(place).risks.mean() > (1 - _SETTLED) * trial(best).risks.mean()
        return _flatter(trial(place), trial(place - 1))

    if settings.landmarks is not None:
        return trial(start)
    place = least_risk(len(counts), start, lambda place: trial(place).risks, goes_on)
    best, linear = trial(place), linear_risk(subspace.captured, held)
    trial.cache_clear()  # it refers to itself, and so would hold the other models until a collection
    if counts[place] == int(0.95 * cap) and clearly_lower(best.risks, linear, 2):
        warn_of_cap(cap)
    return best if is_worthwhile(best.risks, linear) else None


def quick_trial(z: ndarray, subspace: SubspaceFit, seed: int) -> GrowthTrial | None:
    """Try about √n landmarks, with no search and one pass of refinement. Returns None if the rows are too few."""
    target = min(math.isqrt(len(z)), len(z) // 8)
    if target < 2:
        return None
    model, scale = _grown(
        z, subspace.spectrum, target, 4 * target, float(subspace.spectrum.sum()), Settings(seed=seed), len(z)
    )
    model = em_pass(model, z)
    return GrowthTrial(model, scale, *held_out(model, split(z)[0]))


def linear_trial(subspace: SubspaceFit, count: int, d: int) -> GrowthTrial:
    """The trial of one landmark, the best linear filter for `count` samples, with a radius for a stream to grow by."""
    spectrum = subspace.spectrum
    captured = subspace.captured
    mixture = Mixture(
        spectrum=spectrum,
        landmarks=spectrum.new_zeros(1, subspace.rank),
        bases=torch.eye(subspace.rank, dtype=spectrum.dtype)[None],
        variances=captured[None].clone(),
        normal_variance=captured.min()[None],
        ranks=torch.tensor([subspace.rank], dtype=torch.int32),
        counts=torch.tensor([count]),
    )
    return GrowthTrial(
        model=Model.unframed(mixture, Graph.unlinked(1, d)),
        radius_scale=4 * float(spectrum.sum()) * math.sqrt(count),
        linear_share=1 / (count + 1),
        risks=np.array([float((captured / (1 + captured)).sum())]),
    )
