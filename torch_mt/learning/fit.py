"""The default recipe on data that can be read again.

The first rows tell the noise and the blocks. Then one or two passes find the subspace, and one gathers a working set to
grow and refine the model from. A last pass refits the decoder and, if the working set was not all the data, the local
models. Every pass yields statistics that ranks can add up.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..errors import NoiseWarning, progress_bar, warn
from ..growth.online_graph import OnlineGraph
from ..growth.radius import adaptive_law, landmark_cap
from ..inference.training import Queries
from ..inputs.arrays import Shape
from ..inputs.samples import Samples
from ..model import Facts, Model, Settings
from ..model.traits import UNKNOWN
from ..monitor import Monitor
from ..noise import advice
from ..noise.covariance import Noise
from ..noise.imputation import blanked
from ..noise.screen import LeftOut, Screen
from ..noise.standardise import coordinates, standardise
from ..noise.whiteness import check_whiteness
from ..refinement.cells import Cells
from ..refinement.decoder import DecoderSums
from ..refinement.refit import refit_keeping_links
from ..refinement.risk import with_noise_left
from ..refinement.selection import growth_tangents, split
from ..refinement.thinning import thinned
from ..subspace.moments import Moments
from ..subspace.search import SubspaceFit
from ..subspace.tiling import choose_blocks
from ..subspace.unseen import Outside, outside_of_new_rows, unseen_error
from . import curves
from .coordinates import fit_coordinates
from .noise_search import Learned, learn_noise
from .reading import FirstRows, Pass, Reading, Screening, first_rows, spread_rows
from .run import Run
from .subspace_passes import Summing, find_in_passes

_WORKING_VALUES = 1 << 24  # 64 MB of graph coordinates
_WORKING_ROWS = 1 << 21


@dataclass
class _Progress:
    """One rank's share of the work so far: all that a checkpoint holds."""

    screening: Screening
    summing: Summing
    gathering: Pass
    refitting: Pass
    working: list[Tensor] = field(default_factory=list)
    model: Model | None = None
    cells: Cells | None = None
    regression: DecoderSums | None = None


def fit_in_passes(samples: Samples, settings: Settings, described: Noise | None, run: Run) -> Model:
    team = run.team
    screen = partial(Screen.of, settings)
    first = first_rows(samples, screen())
    if not all(team.gather(first is not None)) or first is None or samples.shape is None:
        raise ValueError("the data has no rows to learn from" + (" on some rank" if team.size > 1 else ""))
    shape = samples.shape
    settings = replace(settings, names=samples.names)
    settings.check_size(first.for_noise.shape[1])
    learned = team.by_first(lambda: _learn_noise(samples, shape, first, settings, described))
    noise = learned.noise
    settings = replace(settings, max_rank=settings.max_rank or learned.max_rank)
    reading = Reading(samples, learned, settings, run)
    pilot_place, pilot_rows = next(iter(first.screened.items()))
    pilot = reading.weighted(pilot_rows, pilot_place)

    def start() -> _Progress:
        empty = team.by_first(lambda: Moments.suiting(pilot, noise))
        members = team.by_first(lambda: choose_blocks(reading.all_weighted(first), shape, empty, noise))
        passes = [Pass(screen=screen()) for _ in range(4)]
        screening = Screening(passes[0], LeftOut(complete=samples.keeps_order))
        return _Progress(screening, Summing.start(empty, members, passes[1]), passes[2], passes[3])

    restored = run.restored(_Progress)
    fresh = None if all(team.gather(restored is not None)) else start()  # which takes all ranks
    state = restored or fresh
    assert state is not None

    subspace, count = find_in_passes(reading, state.screening, state.summing, lambda: state, noise, settings)
    if run.checkpoint is None:  # a resumed run finds the subspace again
        state.summing.release()
    if team.rank == 0:
        _report(learned, settings)
    facts = Facts(list(shape), count, noise_margin=noise.margin, noise=noise.traits)
    facts = replace(facts, double=pilot_rows.dtype == np.float64)
    if noise.traits.plain:
        facts = replace(facts, unseen_error=unseen_error(subspace, pilot, shape, facts.samples))

    if run.monitor is not None and run.monitor.validation is not None:
        run.monitor.validation.compare_with(subspace, facts)

    chance = min(_WORKING_VALUES // subspace.rank, _WORKING_ROWS) / facts.samples
    working = _gather_working_set(reading, subspace, chance, state)

    def floor() -> Outside:
        return outside_of_new_rows(subspace, reading.all_weighted(first), count)

    model = team.by_first(lambda: state.model or _fit_working_set(working, subspace, settings, facts, run, floor))
    state.model = model

    if model.mixture.size > 1 and not model.facts.pooling:  # pooled cells predict no coordinate from the others
        model = thinned(_refit_on_all_rows(reading, model, subspace, chance < 1, state))
    if not noise.traits.noiseless and (noise.traits.kind != "white" or noise.traits.levels_differ):  # SURE is blind
        model = team.by_first(lambda: with_noise_left(model, first.for_noise, learned.exact))
    told = settings.sigma or described or settings.noise == "white"
    if team.rank == 0 and told and not (subspace.noiseless or noise.traits.noiseless):
        check_whiteness(model, reading.impute(pilot_rows, pilot_place).rows)
    return team.by_first(lambda: model)


def _learn_noise(
    samples: Samples, shape: Shape, first: FirstRows, settings: Settings, described: Noise | None
) -> Learned:
    """The first rows of a map may all be empty, and so show nothing beside their noise. Then all rows have a say."""
    learn = partial(learn_noise, outliers=first.outliers, shape=shape, settings=settings, described=described)
    learned = learn(first.for_noise)
    if learned.noise.traits.kind == UNKNOWN and not first.whole:
        return learn(spread_rows(samples, Screen.of(settings), len(first.for_noise)))
    return learned


def _report(learned: Learned, settings: Settings) -> None:
    if learned.advice:
        warn(learned.advice, NoiseWarning)
    if (kept := learned.noise.traits.kept) and settings.keep is None:
        warn(advice.kept([own.column for own in kept], settings.names and settings.names.columns))


def _gather_working_set(reading: Reading, subspace: SubspaceFit, chance: float, state: _Progress) -> list[Tensor]:
    """The pass that takes each row by `chance`: its coordinates, and then what a monitor observes of it."""
    run = reading.run
    for rows, clean in run.sweep("coordinates", reading.samples, state.gathering, lambda: state, run.clean):
        keep = state.screening.keep(state.gathering, rows)
        taken: ndarray | slice = slice(None)
        if chance < 1:
            draws = np.random.default_rng([reading.seed, run.team.rank, state.gathering.rows]).random(len(rows))
            taken = draws[keep] < chance
        imputed = reading.impute(rows[keep], state.gathering.rows)
        rows = imputed.rows[taken]
        columns = [imputed.coordinates(subspace.frame, taken) * subspace.shrink]
        if run.monitor is not None:
            truth = None if clean is None else blanked(clean[keep][taken], reading.traits)
            columns.append(curves.observe(run.monitor, subspace.frame, rows, truth))
        state.working.append(torch.from_numpy(np.hstack(columns)))
    state.screening.check_read_again(state.gathering)
    return [part for parts in run.team.gather(state.working) for part in parts]


def _shuffled(working: list[Tensor], rank: int, seed: int) -> list[ndarray]:
    """The first `rank` columns of these parts, and the others, with no copy in between."""
    sizes = [len(part) for part in working]
    places = np.random.default_rng(seed).permutation(sum(sizes)).argsort()
    tables = [np.empty((len(places), width), working[0].numpy().dtype) for width in (rank, working[0].shape[1] - rank)]
    for part, own in zip(working, np.split(places, np.cumsum(sizes)[:-1]), strict=True):
        tables[0][own], tables[1][own] = np.hsplit(part.numpy(), [rank])
    return tables


def _fit_working_set(
    working: list[Tensor],
    subspace: SubspaceFit,
    settings: Settings,
    facts: Facts,
    run: Run,
    floor: Callable[[], Outside],
) -> Model:
    z, observed = _shuffled(working, subspace.rank, settings.seed)

    def show(monitor: Monitor, model: Model) -> None:
        if not monitor.step and not model.facts.radius_scale and monitor.validation is not None:
            curves.fit_in_view(monitor, model, z, observed, settings.seed)
        elif not monitor.step and model.facts.radius_scale:  # the growth that won is run again, this time in view
            monitor.total = len(split(z)[1])
            cap = landmark_cap(settings, subspace.frame.size, subspace.rank)
            law = adaptive_law(model.facts.radius_scale, subspace.rank, cap, settings.seed)
            online = OnlineGraph(law, growth_tangents(settings, subspace.rank))
            curves.grow_in_view(monitor, model, online, split(z)[1], split(observed)[1])
        monitor.restart_mean()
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

    with progress_bar("refining", "passes", run.progress) as bar:
        return fit_coordinates(z, subspace, settings, facts, watch, floor)


def _refit_on_all_rows(
    reading: Reading, model: Model, subspace: SubspaceFit, cells_too: bool, state: _Progress
) -> Model:
    """The last pass: fit the decoder to all rows, and with `cells_too` the local models."""
    run = reading.run
    mixture = model.mixture
    queries = Queries(model.without_frame())
    checking = Queries.unframed(model) if cells_too else None
    state.regression = state.regression or DecoderSums.empty(mixture.rank, model.frame.size)
    state.cells = state.cells or Cells.empty(mixture.size * cells_too, mixture.rank)
    for rows, _ in run.sweep("refitting", reading.samples, state.refitting, lambda: state):
        imputed = reading.impute(rows[state.screening.keep(state.refitting, rows)], state.refitting.rows)
        scaled = standardise(imputed.rows, model.frame.scaling)
        z = coordinates(scaled, model.frame) * subspace.shrink
        denoised, ends, _ = queries.estimates(z)
        state.regression.add(scaled, torch.from_numpy(denoised), imputed.weights)
        if checking is not None:
            _, owners, weights = checking.assign(z, ends if model.rules.check else None)
            state.cells.add(z, owners, weights, mixture.landmarks)
    if cells_too:
        model = refit_keeping_links(model, reduce(add, run.team.gather(state.cells)))
    return reduce(add, run.team.gather(state.regression)).improved(model, subspace.undetected_variance)
