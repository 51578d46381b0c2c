"""The default recipe on data that can be read again.

The first rows tell the noise. Then one pass finds the subspace, and one gathers a working set to grow and refine the
model from. A last pass refits the decoder and, if the working set was not all the data, the local models. Every pass
yields statistics that ranks can add up.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from tqdm import tqdm

from ..errors import warn
from ..growth.online_graph import OnlineGraph
from ..growth.radius import adaptive_law, landmark_cap
from ..inference.cpu import forward
from ..inference.cpu.packed import pack
from ..inference.interface import MIXED, task_for
from ..inference.levels import TRAINING_VARIANCE
from ..inputs.samples import Samples
from ..model import Facts, Model, Settings
from ..monitor import Monitor
from ..noise.covariance import Noise
from ..noise.screen import LeftOut, Screen
from ..noise.standardise import coordinates, standardise
from ..noise.whiteness import check_whiteness
from ..refinement.assignment import assign, pack_unframed
from ..refinement.cells import Cells
from ..refinement.decoder import Regression
from ..refinement.dimension import intrinsic_dimension
from ..refinement.finishing import finished, with_training_misfit
from ..refinement.pruning import pruned
from ..refinement.refit import em_pass, refit_keeping_links
from ..refinement.risk import reported_risk, with_estimated_mse
from ..refinement.selection import best_trial, growth_tangents, linear_trial, split, tangents
from ..subspace.moments import Moments
from ..subspace.search import SubspaceFit, find_subspace_under
from ..subspace.unseen import unseen_error
from . import curves
from .noise_search import Learned, learn_noise
from .reading import PILOT, Reading, first_rows
from .run import Position, Run

_WORKING_VALUES = 1 << 24  # 64 MB of graph coordinates
_WORKING_ROWS = 1 << 21
_FINAL_PASSES = 3


@dataclass
class _Pass(Position):
    screen: Screen = field(default_factory=Screen)


@dataclass
class _Progress:
    """One rank's share of the work so far: all that a checkpoint holds."""

    moments: Moments
    left_out: LeftOut
    summing: _Pass
    gathering: _Pass
    refitting: _Pass
    working: list[Tensor] = field(default_factory=list)
    model: Model | None = None
    cells: Cells | None = None
    regression: Regression | None = None

    def keep(self, later: _Pass, rows: ndarray) -> ndarray | slice:
        """Which rows of the next chunk of a later pass to learn from."""
        return self.left_out.keep(later.rows, len(rows)) if self.left_out.complete else later.screen.keep(rows)


def fit_in_passes(samples: Samples, settings: Settings, described: Noise | None, run: Run) -> Model:
    team = run.team
    screen = partial(Screen, clean=settings.sigma == 0)
    first = first_rows(samples, screen())
    if not all(team.gather(first is not None)) or first is None or samples.shape is None:
        raise ValueError("the data has no rows to learn from" + (" on some rank" if team.size > 1 else ""))
    shape = samples.shape
    settings.check_size(first.pilot.shape[1])
    learned = team.by_first(lambda: learn_noise(first.for_noise, shape, settings, described))
    noise = learned.noise
    reading = Reading(samples, learned, settings, run)
    pilot = reading.weighted(first.pilot, PILOT)
    empty = team.by_first(lambda: Moments.suiting(pilot, noise))
    summing, gathering, refitting = (_Pass(screen=screen()) for _ in range(3))
    left_out = LeftOut(complete=samples.keeps_order)
    state = run.restored(_Progress) or _Progress(empty, left_out, summing, gathering, refitting)

    shares = _sum_moments(reading, state)
    subspace = team.by_first(lambda: _find_subspace(shares, settings, learned, pilot))
    facts = Facts(list(shape), sum(moments.count for moments in shares))
    if noise is not None:
        facts = replace(facts, noise_margin=noise.margin, noise=noise.traits)
    if facts.noise.kind == "white" and facts.noise.plain:
        facts = replace(facts, unseen_error=unseen_error(subspace, pilot, shape, facts.samples))

    chance = min(_WORKING_VALUES // subspace.rank, _WORKING_ROWS) / facts.samples
    working = _gather_working_set(reading, subspace, chance, state)
    model = team.by_first(lambda: state.model or _fit_working_set(working, subspace, settings, facts, run))
    state.model = model

    if model.mixture.size > 1:
        model = _refit_on_all_rows(reading, model, subspace, chance < 1, state)
    if team.rank == 0 and not subspace.noiseless and not facts.noise.count_gain:
        check_whiteness(model, reading.mend(first.pilot, PILOT).rows)
    return model


def _sum_moments(reading: Reading, state: _Progress) -> list[Moments]:
    """The first pass. Returns the moments of every rank."""
    position = state.summing
    for rows, _ in reading.run.sweep("subspace", reading.samples, position, lambda: state):
        keep = position.screen.keep(rows)
        state.left_out.note(position.rows, len(rows), keep)
        state.moments.add(reading.weighted(rows[keep], position.rows))
    position.screen.report()
    return reading.run.team.gather(state.moments)


def _find_subspace(shares: list[Moments], settings: Settings, learned: Learned, pilot: ndarray) -> SubspaceFit:
    moments = replace(shares[0])
    for other in shares[1:]:
        moments.merge(other)
    subspace = find_subspace_under(moments, learned.noise, settings, pilot)
    if learned.unclear and not subspace.noiseless:
        warn(
            "the noise cannot be told from the signal, and is taken to be white. If it is not, pass noise_sample "
            "(--noise-sample), samples of the noise alone; if it is, pass sigma (--sigma), or 0 for clean data"
        )
    if subspace.complaint:
        warn(subspace.complaint)
    return subspace


def _gather_working_set(reading: Reading, subspace: SubspaceFit, chance: float, state: _Progress) -> list[Tensor]:
    """The second pass, which takes each row by `chance`: its coordinates, and then what a monitor observes of it."""
    run = reading.run
    for rows, clean in run.sweep("coordinates", reading.samples, state.gathering, lambda: state, run.clean):
        keep = state.keep(state.gathering, rows)
        taken: ndarray | slice = slice(None)
        if chance < 1:
            draws = np.random.default_rng([reading.seed, run.team.rank, state.gathering.rows]).random(len(rows))
            taken = draws[keep] < chance
        mended = reading.mend(rows[keep], state.gathering.rows)
        rows = mended.rows[taken]
        columns = [mended.coordinates(subspace.frame, taken) * subspace.shrink]
        if run.monitor is not None:
            columns.append(
                curves.observe(run.monitor, subspace.frame, rows, None if clean is None else clean[keep][taken])
            )
        state.working.append(torch.from_numpy(np.hstack(columns)))
    if not state.gathering.rows:
        raise ValueError("the data was empty when read again: pass an iterator, such as iter(data), to fit in one pass")
    return [part for parts in run.team.gather(state.working) for part in parts]


def _fit_working_set(working: list[Tensor], subspace: SubspaceFit, settings: Settings, facts: Facts, run: Run) -> Model:
    table = torch.cat(working).numpy()
    table = table[np.random.default_rng(settings.seed).permutation(len(table))]
    z = np.ascontiguousarray(table[:, : subspace.rank])
    observed = table[:, subspace.rank :]

    def show(monitor: Monitor, model: Model) -> None:
        if model.facts.radius_scale and not monitor.step:  # the growth that won is run again, this time in view
            cap = landmark_cap(settings, subspace.frame.size, subspace.rank)
            law = adaptive_law(model.facts.radius_scale, subspace.rank, cap, settings.seed)
            online = OnlineGraph(law, growth_tangents(settings, subspace.rank))
            curves.grow_in_view(monitor, model, online, split(z)[1], split(observed)[1])
        curves.score_pass(monitor, model, z, observed)

    def watch(model: Model) -> None:
        bar.update()
        if run.monitor is not None:
            rules = model.rules._replace(
                sigma=subspace.sigma,
                outside_variance=subspace.outside_variance,
                quiet_directions=subspace.quiet_directions,
            )
            show(run.monitor, replace(model, frame=subspace.frame, rules=rules))

    with tqdm(desc="refining", unit=" passes", disable=not run.progress) as bar:
        return fit_coordinates(z, subspace, settings, facts, watch)


def fit_coordinates(
    z: ndarray,
    subspace: SubspaceFit,
    settings: Settings,
    facts: Facts,
    watch: Callable[[Model], None] = lambda _: None,
) -> Model:
    """Grow and refine a model of shuffled rows z [n, r]. `watch` sees each pass's model, without a frame."""
    if facts.noise.count_gain and settings.landmarks is None:
        # SURE presumes noise of one level, so under counts it cannot choose.
        settings = replace(settings, landmarks=2 * math.isqrt(len(z)))
    trial = best_trial(z, subspace, settings)
    d = settings.intrinsic_dim or intrinsic_dimension((trial or linear_trial(subspace, len(z), 1)).model, z)
    facts = replace(facts, intrinsic_dim=d)
    if trial is None:
        trial = linear_trial(subspace, len(z), tangents(settings, subspace.rank, d))
        model = replace(trial.model, facts=facts)
        watch(model)
    else:
        model = replace(trial.model, facts=replace(facts, radius_scale=trial.radius_scale))
        for left in reversed(range(_FINAL_PASSES)):
            model = em_pass(model, z, tangents(settings, subspace.rank, d))
            model = model if left else pruned(model, z)
            watch(model)
    model = finished(model, subspace, z, trial.linear_share, settings, replace(facts, radius_scale=trial.radius_scale))
    return with_estimated_mse(with_training_misfit(model, z), reported_risk(model, z, trial.risks))


def _refit_on_all_rows(
    reading: Reading, model: Model, subspace: SubspaceFit, cells_too: bool, state: _Progress
) -> Model:
    """The last pass: fit the decoder to all rows, and with `cells_too` the local models."""
    run = reading.run
    mixture = model.mixture
    packed = pack(model.without_frame())
    checking = pack_unframed(model) if cells_too else None
    state.regression = state.regression or Regression.empty(mixture.rank, model.frame.size)
    state.cells = state.cells or Cells.empty(mixture.size * cells_too, mixture.rank)
    for rows, _ in run.sweep("refitting", reading.samples, state.refitting, lambda: state):
        mended = reading.mend(rows[state.keep(state.refitting, rows)], state.refitting.rows)
        scaled = standardise(mended.rows, model.frame.scaling)
        z = coordinates(scaled, model.frame) * subspace.shrink
        denoised, ends = forward.denoise(packed, z, TRAINING_VARIANCE, task_for(model.rules, None), MIXED)
        state.regression.add(scaled, torch.from_numpy(denoised), mended.weights)
        if checking is not None:
            _, owners, weights = assign(checking, z, ends if model.rules.check else None)
            state.cells.add(z, owners, weights, mixture.landmarks)
    if cells_too:
        model = refit_keeping_links(model, reduce(add, run.team.gather(state.cells)))
    return reduce(add, run.team.gather(state.regression)).improved(model, subspace.undetected_variance)
