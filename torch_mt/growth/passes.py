"""The default recipe on data that can be read again.

One pass finds the subspace, and one gathers a working set to build the graph from. A last pass refits the
decoder and, if the working set was not all the data, the local models.
Every pass yields statistics that ranks can add up.
"""

from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from tqdm import tqdm

from ..config import Settings
from ..errors import warn
from ..estimate import dispatch
from ..graph import Graph
from ..model import Facts, Model
from ..samples import Samples
from ..traversal.cpu import MIXED
from . import refine, subspace
from .build import build, growth_tangents, split
from .cells import Cells
from .decoder import Regression
from .job import Job, Position
from .moments import Moments, coordinates, encode, standardise
from .noise import Noise, check_whiteness
from .online import OnlineGraph
from .radius import adaptive_law, landmark_cap
from .screen import Screen
from .subspace import Subspace

_WORKING_VALUES, _WORKING_ROWS = 1 << 24, 1 << 21  # 64 MB of graph coordinates


@dataclass
class _Pass(Position):
    screen: Screen = field(default_factory=Screen)


@dataclass
class Progress:
    """One rank's share of the work so far: all that a checkpoint holds."""

    moments: Moments
    summing: _Pass = field(default_factory=_Pass)
    gathering: _Pass = field(default_factory=_Pass)
    refitting: _Pass = field(default_factory=_Pass)
    working: list[Tensor] = field(default_factory=list)
    model: Model | None = None
    cells: Cells | None = None
    regression: Regression | None = None


def checked_dimension(settings: Settings, size: int) -> int | None:
    if settings.intrinsic_dim is not None and settings.intrinsic_dim >= size:
        raise ValueError(
            f"intrinsic_dim = {settings.intrinsic_dim} leaves no noise to remove from {size} coordinates: "
            "it must be smaller than their number"
        )
    return settings.intrinsic_dim


def _find_subspace(shares: list[Moments], settings: Settings, noise: Noise | None, pilot: ndarray) -> Subspace:
    moments = shares[0] if len(shares) == 1 else replace(shares[0])
    for other in shares[1:]:
        moments.merge(other)
    sigma, doubt = settings.sigma or (noise.level if noise else None), noise.doubt if noise else 1.0
    found = subspace.find(moments, sigma, doubt, settings.max_rank, pilot)
    if found.complaint:
        warn(found.complaint)
    return found


def _build(working: list[Tensor], found: Subspace, settings: Settings, facts: Facts, job: Job) -> Model:
    rank = len(found.spectrum)
    table = torch.cat(working).numpy()
    table = table[np.random.default_rng(settings.seed).permutation(len(table))]
    z, observed = np.ascontiguousarray(table[:, :rank]), table[:, rank:]

    def watch(graph: Graph, scale: float, d: int) -> None:
        bar.update()
        if job.monitor is None:
            return
        model = Model(graph, refine.LEARNING._replace(sigma=found.sigma), replace(facts, intrinsic_dim=d))
        if scale and not job.monitor.step:  # the growth that won is run again, this time in view
            law = adaptive_law(scale, rank, landmark_cap(settings, len(found.frame.origin), rank), settings.seed)
            job.monitor.grow(OnlineGraph(law, growth_tangents(settings, rank)), split(z)[1], split(observed)[1], model)
        job.monitor.review(model, z, observed)

    with tqdm(desc="refining", unit=" passes", disable=not job.progress) as bar:
        return build(z, found, settings, facts, watch)


def _last_pass(model: Model, found: Subspace, samples: Samples, state: Progress, job: Job, refit: bool) -> Model:
    """Fit the decoder to all rows, and with `refit` the local models too."""
    graph = refine.unframed(model.graph)
    (size, rank), packed = graph.landmarks.shape, refine.for_learning(graph)
    state.cells = state.cells or Cells.empty(size * refit, rank)
    state.regression = state.regression or Regression.empty(rank, len(found.frame.origin))
    for rows, _ in job.sweep("refitting", samples, state.refitting, lambda: state):
        centred = standardise(rows[state.refitting.screen.keep(rows)], found.frame)
        z = coordinates(centred, found.frame) * found.shrink
        state.regression.add(centred, dispatch.denoise(graph, model.rules, torch.from_numpy(z), None, MIXED)[0])
        if refit:
            state.cells.add(z, *refine.assign(packed, z)[1:], graph.landmarks)
    if refit:
        graph = refine.remodelled(graph, reduce(add, job.team.gather(state.cells)))
    model = replace(model, graph=graph._replace(**found.frame._asdict()))
    return reduce(add, job.team.gather(state.regression)).improved(model)


def fit(samples: Samples, settings: Settings, noise: Noise | None, job: Job | None = None) -> Model:
    job = job or Job()
    team, pilot = job.team, next(iter(samples), None)
    if not all(team.gather(pilot is not None)) or pilot is None or samples.shape is None:
        raise ValueError("the data has no rows to learn from" + (" on some rank" if team.size > 1 else ""))
    checked_dimension(settings, pilot.shape[1])
    pilot = pilot[Screen().keep(pilot)]
    empty = team.by_first(lambda: Moments.suiting(pilot, noise))
    state = job.restored(Progress) or Progress(empty)

    for rows, _ in job.sweep("subspace", samples, state.summing, lambda: state):
        state.moments.add(rows[state.summing.screen.keep(rows)])
    state.summing.screen.report()
    shares = team.gather(state.moments)
    found = team.by_first(lambda: _find_subspace(shares, settings, noise, pilot))
    count = sum(moments.count for moments in shares)

    chance = min(_WORKING_VALUES // len(found.spectrum), _WORKING_ROWS) / count
    for rows, clean in job.sweep("coordinates", samples, state.gathering, lambda: state, job.clean):
        keep = state.gathering.screen.keep(rows)
        if chance < 1:
            draws = np.random.default_rng([settings.seed, team.rank, state.gathering.rows]).random(len(rows))
            keep = np.arange(len(rows))[keep][draws[keep] < chance]
        rows, clean = rows[keep], None if clean is None else clean[keep]
        columns = [encode(rows, found.frame) * found.shrink]
        columns += [] if job.monitor is None else [job.monitor.observe(found.frame, rows, clean)]
        state.working.append(torch.from_numpy(np.hstack(columns)))
    if not state.gathering.rows:
        raise ValueError("the data was empty when read again: pass an iterator, such as iter(data), to fit in one pass")
    working = [part for parts in team.gather(state.working) for part in parts]
    facts = Facts(list(samples.shape), count, 1, noise_doubt=noise.doubt if noise else 1.0)
    model = state.model = team.by_first(lambda: state.model or _build(working, found, settings, facts, job))

    if len(model.graph.landmarks) > 1:
        model = _last_pass(model, found, samples, state, job, chance < 1)

    if team.rank == 0 and not found.noiseless:
        check_whiteness(model, pilot)
    return model
