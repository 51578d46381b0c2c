"""The default recipe on samples held in memory: choose the radius, grow, refine and appraise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..config import Settings
from ..graph import Graph, Rules
from ..model import Facts, Model
from . import appraise, refine
from .cells import Cells
from .radius import grow_about, landmark_cap, warn_of_cap
from .subspace import Subspace

_MOST_HELD_OUT = 8192  # enough to tell models apart that differ by 1 % of the floor
_RUNG = 2.5  # ratio of landmark counts between trials; the error is flat around its minimum
_TRIAL_PASSES, _FINAL_PASSES = 2, 3
_MOST_TANGENTS = 8  # for edge embeddings; beyond that a gradient costs as much as the neighbours' distances


class _Trial(NamedTuple):
    graph: Graph
    scale: float
    share: float
    risks: ndarray


def tangents(settings: Settings, rank: int, estimate: int = 2) -> int:
    return min(settings.intrinsic_dim or estimate, rank, rank if settings.projection else _MOST_TANGENTS)


def growth_tangents(settings: Settings, rank: int) -> int:
    """Growth only steers by its tangents, and refinement replaces them, so a few will do."""
    return min(tangents(settings, rank), 3)


def grown(z: ndarray, spectrum: Tensor, target: int, cap: int, guess: float, settings: Settings) -> tuple[Graph, float]:
    """About `target` landmarks by Algorithm 2, with the local models of their cells, and the scale of the radius."""
    rank = z.shape[1]
    online, owners, scale = grow_about(z, target, cap, growth_tangents(settings, rank), guess, settings.seed)
    graph = online.snapshot(refine.identity_frame(rank))._replace(spectrum=spectrum)
    return refine.refit(graph, Cells.of(z, owners, np.ones(len(z), np.float32), graph.landmarks)), scale


def improved(graph: Graph, z: ndarray, d: int | None = None) -> Graph:
    """One pass of expectation–maximisation."""
    graph = refine.merged(graph)
    return refine.refit(graph, refine.statistics(graph, z), d)


def _clearly_lower(risks: ndarray, others: ndarray, errors: float) -> bool:
    gain = others - risks
    return bool(gain.mean() > errors * gain.std() / math.sqrt(len(gain)))


def split(z: ndarray) -> list[ndarray]:
    """The rows to hold out, and the rows to grow from."""
    return np.split(z, [min(len(z) // 5, _MOST_HELD_OUT)])


def _best_trial(z: ndarray, subspace: Subspace, cap: int, settings: Settings) -> _Trial | None:
    """Climb through landmark counts by their SURE on held-out rows. None if the linear model is as good."""
    (held, train), spectrum = split(z), subspace.spectrum
    linear = appraise.linear_risk(subspace.captured, held)
    most = min(int(0.95 * cap), len(train) // 8)  # fewer than 8 samples give no local model
    if most < 2 or len(held) < 8:
        return None

    def attempt(target: int, guess: float) -> _Trial:
        graph, scale = grown(train, spectrum, target, cap, guess, settings)
        for _ in range(_TRIAL_PASSES):
            graph = improved(graph, train)
        return _Trial(graph, scale, *appraise.held_out(graph, held))

    if settings.landmarks is not None:
        return attempt(min(settings.landmarks, most), float(spectrum.sum()))
    start = target = min(math.isqrt(len(train)), most)
    best = attempt(start, float(spectrum.sum()))
    while target < most:
        finer = min(round(target * _RUNG), most)
        trial = attempt(finer, best.scale * (target / finer) ** 1.5)
        if not _clearly_lower(trial.risks, best.risks, 1):
            break
        best, target = trial, finer
    if target == most == int(0.95 * cap) and _clearly_lower(best.risks, linear, 2):
        warn_of_cap(cap)
    while 2 < target <= start:
        coarser = max(round(target / _RUNG), 2)
        trial = attempt(coarser, best.scale * (target / coarser) ** 1.5)
        if _clearly_lower(best.risks, trial.risks, 1):
            break
        best, target = trial, coarser
    return best if _clearly_lower(best.risks, linear, 2) else None


def _linear(subspace: Subspace, count: int, d: int) -> Graph:
    """One landmark that is the best linear filter. A stream can grow from it."""
    spectrum, rank = subspace.spectrum, len(subspace.spectrum)
    spans, slots = torch.zeros(1, 2, dtype=torch.int32), torch.zeros(4, dtype=torch.int32)
    return Graph(
        *refine.identity_frame(rank),
        spectrum=spectrum,
        landmarks=spectrum.new_zeros(1, rank),
        bases=torch.eye(rank, dtype=spectrum.dtype)[None],
        variances=subspace.captured[None].clone(),
        slack=subspace.captured.min()[None],
        ranks=torch.tensor([rank], dtype=torch.int32),
        counts=torch.tensor([count]),
        edge_spans=spans,
        edges=slots,
        edge_embeddings=spectrum.new_zeros(len(slots), d),
        tunnel_spans=spans.clone(),
        tunnels=slots.clone(),
        entries=torch.zeros(1, dtype=torch.int32),
    )


def finished(graph: Graph, subspace: Subspace, z: ndarray, share: float, settings: Settings) -> tuple[Graph, Rules]:
    """The graph in the subspace's frame, with the rules of its forward pass."""
    rules = Rules(subspace.sigma, share, subspace.outside, check=settings.check, projection=settings.projection)
    limit = appraise.walk_limit(graph, rules, z[:256], np.random.default_rng(settings.seed))
    return graph._replace(**subspace.frame._asdict()), rules._replace(walk_limit=limit)


def build(
    z: ndarray,
    subspace: Subspace,
    settings: Settings,
    facts: Facts,
    watch: Callable[[Graph, float, int], None],
) -> Model:
    """A model from shuffled rows z [n, r]. `watch` sees each pass's graph, radius scale (0 if linear) and d."""
    rank, spectrum = z.shape[1], subspace.spectrum
    trial = _best_trial(z, subspace, landmark_cap(settings, len(subspace.frame.origin), rank), settings)
    if trial is None:
        d = settings.intrinsic_dim or appraise.dimension(_linear(subspace, len(z), 1), z)
        graph, share = _linear(subspace, len(z), tangents(settings, rank, d)), 1 / (len(z) + 1)
        scale, risk = (
            4 * float(spectrum.sum()) * math.sqrt(len(z)),
            float((subspace.captured / (1 + subspace.captured)).sum()),
        )
        watch(graph, 0.0, d)
    else:
        d = settings.intrinsic_dim or appraise.dimension(trial.graph, z)
        graph, scale, share, risk = trial.graph, trial.scale, trial.share, float(trial.risks.mean())
        for left in reversed(range(_FINAL_PASSES)):
            graph = improved(graph, z, tangents(settings, rank, d))
            graph = graph if left else refine.pruned(graph, z)
            watch(graph, scale, d)
    graph, rules = finished(graph, subspace, z, share, settings)
    error = appraise.estimated_mse(graph, rules, risk)
    return Model(graph, rules, Facts(facts.shape, facts.samples, d, error, scale, facts.noise_doubt))
