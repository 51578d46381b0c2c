"""The default recipe on data that can be read again.

The first rows tell the noise and the blocks. Then one or two passes find the subspace, and one gathers a working set to
grow and refine the model from. A last pass refits the decoder and, if the working set was not all the data, the local
models. Every pass yields statistics that ranks can add up.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..errors import NoiseWarning, progress_bar, warn
from ..inference.training import ModelQueries
from ..inputs.samples import Chunk, Samples
from ..model import FitSummary, Model, Settings
from ..model.traits import UNKNOWN
from ..noise import advice
from ..noise.covariance import NoiseCovariance
from ..noise.imputation import blanked
from ..noise.screen import LeftOut, RowScreen
from ..noise.standardise import coordinates, standardise
from ..noise.whiteness import check_whiteness
from ..refinement.cells import Cells
from ..refinement.decoder import DecoderSums, thinned
from ..refinement.pruning import refit_keeping_links
from ..refinement.risk import with_noise_left
from ..subspace.moments import Moments
from ..subspace.search import SubspaceFit
from ..subspace.tiling import choose_blocks
from ..subspace.unseen import UnseenSignal, outside_of_new_rows, unseen_error
from .coordinates import fit_coordinates
from .noise_search import NoiseAndRoughModel, learn_noise
from .passes import ChunkScreen, ImputingReader, Pass, SubspacePasses, find_in_passes, first_rows, spread_rows
from .run import Run

_WORKING_VALUES = 1 << 24  # 64 MB of graph coordinates
_WORKING_ROWS = 1 << 21


@dataclass
class _FitProgress:
    """The work that one rank has done so far, which is all that a checkpoint holds."""

    screening: ChunkScreen
    summing: SubspacePasses
    gathering: Pass
    refitting: Pass
    working: list[Tensor] = field(default_factory=list)
    model: Model | None = None
    cells: Cells | None = None
    regression: DecoderSums | None = None


def fit_in_passes(samples: Samples, settings: Settings, described: NoiseCovariance | None, run: Run) -> Model:
    """Learn a model by the default recipe. `described` is the noise, if the user has told it."""
    fit = _Fit(samples, settings, described, run)  # learns the noise from the first rows
    subspace, facts = fit.find_subspace()
    working_set, is_all = fit.gather_working_set(subspace, facts)
    model = fit.learn_mixture(working_set, subspace, facts)
    model = fit.refit_on_all_rows(model, subspace, cells_too=not is_all)
    return fit.check_noise(model, subspace)


class _Fit:
    """The steps of one rank in one fit. What they have done so far is in a `_FitProgress`, which a checkpoint restores.

    Whatever could differ with a rank's arithmetic is computed by the first rank, for all.
    """

    def __init__(self, samples: Samples, settings: Settings, described: NoiseCovariance | None, run: Run) -> None:
        first = first_rows(samples, RowScreen.of(settings))
        if not all(run.team.gather(first is not None)) or first is None or samples.shape is None:
            raise ValueError("the data has no rows to learn from" + (" on some rank" if run.team.size > 1 else ""))
        settings = replace(settings, names=samples.names)
        settings.check_size(first.for_noise.shape[1])
        self._samples, self._shape, self._first, self._run, self._team = samples, samples.shape, first, run, run.team
        self._noise_is_told = bool(settings.sigma or described or settings.noise == "white")
        self._learned = run.team.by_first(lambda: self._learn_noise(settings, described))
        self._noise = self._learned.noise
        self._settings = replace(settings, max_rank=settings.max_rank or self._learned.max_rank)
        self._reading = ImputingReader(samples, self._learned, self._settings, run)
        self._pilot_place, self._pilot_rows = next(iter(first.screened.items()))  # the first chunk
        self._pilot = self._reading.weighted(self._pilot_rows, self._pilot_place)
        self._state = self._resume_or_start()

    def _learn_noise(self, settings: Settings, described: NoiseCovariance | None) -> NoiseAndRoughModel:
        """The first rows of a map may all be empty, and show nothing beside their noise. Then all rows have a say."""
        first = self._first
        learn = partial(learn_noise, outliers=first.outliers, shape=self._shape, settings=settings, described=described)
        learned = learn(first.for_noise)
        if learned.noise.traits.kind == UNKNOWN and not first.whole:
            return learn(spread_rows(self._samples, RowScreen.of(settings), len(first.for_noise)))
        return learned

    def _resume_or_start(self) -> _FitProgress:
        """Starting takes all ranks, even those that have a checkpoint."""
        team, noise, restored = self._team, self._noise, self._run.restored(_FitProgress)
        if all(team.gather(restored is not None)) and restored is not None:
            return restored
        empty = team.by_first(lambda: Moments.suiting(self._pilot, noise))
        blocks = team.by_first(
            lambda: choose_blocks(self._reading.all_weighted(self._first), self._shape, empty, noise)
        )
        screening, keeping, gathering, refitting = (Pass(screen=RowScreen.of(self._settings)) for _ in range(4))
        left_out = LeftOut(complete=self._samples.keeps_order)
        fresh = _FitProgress(
            ChunkScreen(screening, left_out), SubspacePasses.start(empty, blocks, keeping), gathering, refitting
        )
        return restored or fresh

    def _sweep(self, title: str, position: Pass, clean: Any = None) -> Iterator[Chunk]:
        return self._run.sweep(title, self._samples, position, lambda: self._state, clean)

    def find_subspace(self) -> tuple[SubspaceFit, FitSummary]:
        """Find the directions that stand above the noise, in one or two passes.

        Also returns what is known of the data.
        """
        state, noise, settings = self._state, self._noise, self._settings
        subspace, count = find_in_passes(self._reading, state.screening, state.summing, lambda: state, noise, settings)
        if self._run.checkpoint is None:  # a resumed run finds the subspace again
            state.summing.release()
        if self._team.rank == 0:
            self._warn_about_noise()
        facts = FitSummary(
            shape=list(self._shape),
            samples=count,
            noise_margin=noise.margin,
            noise=noise.traits,
            unseen_error=unseen_error(subspace, self._pilot, self._shape, count) if noise.traits.plain else 0.0,
            double=self._pilot_rows.dtype == np.float64,
        )
        self._run.callback.subspace_found(subspace, facts)
        return subspace, facts

    def _warn_about_noise(self) -> None:
        settings = self._settings
        if self._learned.advice:
            warn(self._learned.advice, NoiseWarning)
        if (kept := self._noise.traits.kept) and settings.keep is None:
            warn(advice.kept([column.column for column in kept], settings.names and settings.names.columns))

    def gather_working_set(self, subspace: SubspaceFit, facts: FitSummary) -> tuple[list[Tensor], bool]:
        """A pass that draws as many rows as memory holds, and whether those are all.

        Each row comes as its graph coordinates, followed by what the callback observes of it.
        """
        state, reading, callback = self._state, self._reading, self._run.callback
        chance = min(_WORKING_VALUES // subspace.rank, _WORKING_ROWS) / facts.samples
        for rows, clean in self._sweep("coordinates", state.gathering, self._run.clean):
            keep = state.screening.keep(state.gathering, rows)
            taken: ndarray | slice = slice(None)
            if chance < 1:
                draws = np.random.default_rng([reading.seed, self._team.rank, state.gathering.rows]).random(len(rows))
                taken = draws[keep] < chance
            imputed = reading.impute(rows[keep], state.gathering.rows)
            z = imputed.coordinates(subspace.frame, taken) * subspace.shrink
            truth = None if clean is None else blanked(clean[keep][taken], reading.traits)
            observed = callback.observe(subspace.frame, imputed.rows[taken], truth)
            state.working.append(torch.from_numpy(np.hstack([z, observed])))
        state.screening.check_read_again(state.gathering)
        return [part for parts in self._team.gather(state.working) for part in parts], chance >= 1

    def learn_mixture(self, working_set: list[Tensor], subspace: SubspaceFit, facts: FitSummary) -> Model:
        """Grow and refine a model of the working set, unless a checkpoint already holds one."""
        model = self._team.by_first(lambda: self._state.model or self._fit_working_set(working_set, subspace, facts))
        self._state.model = model
        return model

    def _fit_working_set(self, working_set: list[Tensor], subspace: SubspaceFit, facts: FitSummary) -> Model:
        settings = self._settings
        z, observed = _shuffled(working_set, subspace.rank, settings.seed)

        def pass_ended(model: Model) -> None:
            bar.update()
            rules = model.rules._replace(
                sigma=subspace.sigma,
                outside_variance=subspace.outside_variance,
                quiet_directions=subspace.quiet_directions,
            )
            self._run.callback.pass_ended(replace(model, frame=subspace.frame, rules=rules), z, observed, settings)

        def floor() -> UnseenSignal:
            return outside_of_new_rows(subspace, self._reading.all_weighted(self._first), facts.samples)

        with progress_bar("refining", "passes", self._run.progress) as bar:
            return fit_coordinates(z, subspace, settings, facts, pass_ended, floor)

    def refit_on_all_rows(self, model: Model, subspace: SubspaceFit, cells_too: bool) -> Model:
        """The last pass: regress all rows on their estimates for a better decoder, and refit the local models too.

        Only the tangent planes of a manifold predict one coordinate from the others, so other models need no such pass.
        """
        state, mixture = self._state, model.mixture
        if mixture.size == 1 or model.facts.pooling:
            return model
        queries = ModelQueries(model.without_frame())
        checking = ModelQueries.unframed(model) if cells_too else None
        state.regression = state.regression or DecoderSums.empty(mixture.rank, model.frame.size)
        state.cells = state.cells or Cells.empty(mixture.size if cells_too else 0, mixture.rank)
        for rows, _ in self._sweep("refitting", state.refitting):
            imputed = self._reading.impute(rows[state.screening.keep(state.refitting, rows)], state.refitting.rows)
            scaled = standardise(imputed.rows, model.frame.scaling)
            z = coordinates(scaled, model.frame) * subspace.shrink
            denoised, ends, _ = queries.estimates(z)
            state.regression.add(scaled, torch.from_numpy(denoised), imputed.weights)
            if checking is not None:
                _, owners, weights = checking.assign(z, ends if model.rules.check else None)
                state.cells.add(z, owners, weights, mixture.landmarks)
        if cells_too:
            model = refit_keeping_links(model, reduce(add, self._team.gather(state.cells)))
        return thinned(reduce(add, self._team.gather(state.regression)).improved(model, subspace.undetected_variance))

    def check_noise(self, model: Model, subspace: SubspaceFit) -> Model:
        """Hold what the model removes against the noise: correct its estimated error, and warn if that is not white."""
        team, traits = self._team, self._noise.traits
        if not traits.noiseless and (traits.kind != "white" or traits.levels_differ):  # where SURE is blind
            model = team.by_first(lambda: with_noise_left(model, self._first.for_noise, self._learned.exact))
        if team.rank == 0 and self._noise_is_told and not (subspace.noiseless or traits.noiseless):
            check_whiteness(model, self._reading.impute(self._pilot_rows, self._pilot_place).rows)
        return team.by_first(lambda: model)


def _shuffled(working: list[Tensor], rank: int, seed: int) -> list[ndarray]:
    """The first `rank` columns of these parts, and the others, with no copy in between."""
    sizes = [len(part) for part in working]
    places = np.random.default_rng(seed).permutation(sum(sizes)).argsort()
    tables = [np.empty((len(places), width), working[0].numpy().dtype) for width in (rank, working[0].shape[1] - rank)]
    for part, part_places in zip(working, np.split(places, np.cumsum(sizes)[:-1]), strict=True):
        tables[0][part_places], tables[1][part_places] = np.hsplit(part.numpy(), [rank])
    return tables
