"""The default recipe in one pass: Algorithm 2 in a subspace that follows the data."""

import math
import warnings
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray

from ..errors import DenoiserWarning, warn
from ..growth.online_graph import OnlineGraph
from ..growth.radius import adaptive_law, landmark_cap, warn_of_cap
from ..inputs.arrays import Shape
from ..inputs.columns import ColumnRequest
from ..inputs.samples import Samples
from ..model import Model, Settings
from ..noise import advice
from ..noise.covariance import NoiseCovariance
from ..noise.imputation import ImputedChunk, blanked, impute_by, with_traits
from ..noise.row_levels import DIFFERING, at_lower_level, changed_level
from ..noise.screen import RowScreen
from ..noise.standardise import encode
from ..refinement.finishing import PROBES, finished
from ..refinement.local_models import bend_over_chance
from ..refinement.risk import SCORED_AT_ONCE
from ..refinement.selection import tangents
from ..subspace.blocks import find_subspace_again
from ..subspace.search import SubspaceDrift
from .alignment import aligned_rows, settings_when_aligned, with_alignment, with_poses
from .callback import Callback
from .fit import fit_in_passes
from .learner import Learner, LearnerMemory, StreamStatistics, may_repeat
from .run import Run

_WARM_UP_VALUES = 1 << 23  # 32 MB, in which σ, d and the radius can be told
_WARM_UP_ROWS = 1 << 14
_FASTEST_SHRINKING = 2  # R² falls by at most this power of the number of rows, as cells are slow to show the effect
_FEWEST_LOUDER = 8  # rows of a batch, which tell louder noise from a new signal well enough to change the calls
_SCORING_GROWTH = 1.05  # large batches are scored whenever the samples have grown by this factor


def warm_up_rows(size: int) -> int:
    """How many of its first rows a stream keeps, to fit them afresh."""
    return min(_WARM_UP_ROWS, max(_WARM_UP_VALUES // size, 256))


def _rows_to_score(count: int, total: int) -> ndarray:
    """Which of the latest `count` rows, of `total` so far, test the model before it learns from them.

    They are scored after the rest of their batch is learned, or sorted data would always look new. That takes
    a second update, so large batches do it only now and then.
    """
    held = np.zeros(count, bool)
    if count < SCORED_AT_ONCE // 4:
        held[:] = True
    elif int(math.log(total - count, _SCORING_GROWTH)) != int(math.log(total, _SCORING_GROWTH)):
        held[:: max(count // SCORED_AT_ONCE, 4)] = True
    return held


class StreamLearner(Learner):
    """The learner of the default recipe for streams: Algorithm 2 in a subspace that follows the data."""

    def __init__(
        self, settings: Settings, noise: NoiseCovariance | None, model: Model | None, memory: LearnerMemory
    ) -> None:
        super().__init__(settings, noise, model, memory)
        self._follow(model)

    def _follow(self, model: Model | None) -> None:
        """Start a second learner for the aligned model of this one, if it has any. The template stays as it is."""
        self._aligned, self._alignment = None, None
        if model is not None and model.aligned is not None:
            settings = settings_when_aligned(self.settings, model)
            if settings.sigma:  # it follows the level of the noise as this one does
                settings = replace(settings, sigma=self.settings.sigma, levels=self.settings.levels)
            self._memory.aligned = self._memory.aligned or LearnerMemory()
            self._aligned = StreamLearner(settings, None, model.aligned.alone(), self._memory.aligned)
            self._alignment = model.aligned.alignment

    def _latest(self) -> Model | None:
        if self._model is None or self._aligned is None or (aligned := self._aligned.model()) is None:
            return self._model
        return replace(self._model, aligned=replace(aligned, alignment=self._alignment))

    def _add_aligned(self, rows: ndarray, shape: Shape) -> None:
        model, learner = self._latest(), self._aligned
        assert model is not None and model.aligned is not None and learner is not None
        rows, poses = aligned_rows(model, model.aligned, rows, [self.settings.seed, model.facts.samples])
        with warnings.catch_warnings(action="ignore", category=DenoiserWarning):  # these rows have had their warnings
            learner.add(rows, shape, None, Callback())
        aligned = replace(learner.model() or model.aligned, alignment=self._alignment)
        self._alignment = with_poses(aligned, rows, poses, self._alignment).alignment

    def _add(self, rows: ndarray, shape: Shape, clean: ndarray | None, callback: Callback) -> None:
        keep: ndarray | slice = slice(None)
        follower = self._aligned
        if not self._buffer_rows(rows):
            screen = RowScreen.of(self.settings)
            keep = screen.keep(rows if self._model is None else blanked(rows, self._model.facts.noise), self._model)
            screen.report()
            rows = rows[keep]
            if not len(rows):
                return
            # The first rows are fitted as an array is, and with validation data that fit is shown as well.
            shown = self._model is None and callback.shows_first_fit
            run = Run(None if clean is None else clean[keep].reshape(-1, *shape), callback) if shown else Run()
            self._learn(rows, shape, run)
        if follower is not None and follower is self._aligned:  # or else it was fitted afresh, to these rows too
            self._add_aligned(rows, shape)
        self._report(rows, None if clean is None else clean[keep], callback)

    def _report(self, rows: ndarray, clean: ndarray | None, callback: Callback) -> None:
        if callback.listens and (model := self._latest()) is not None:
            callback.batch_learned(model, rows, clean)

    def _imputed(self, model: Model, rows: ndarray) -> ImputedChunk:
        return impute_by(model, rows, [self.settings.seed, model.facts.samples])

    def _buffer_rows(self, rows: ndarray) -> bool:
        """Take in a small batch of familiar rows by the quick way, if it is one. Such rows are no outliers."""
        model = self._model
        memory = self._memory
        if model is None or not memory.pending.has_room(model, len(rows)) or may_repeat(rows):
            return False
        memory.stream = memory.stream or StreamStatistics.from_model(model)  # before any landmark counts these rows
        moved = memory.pending.take(model, rows, self._imputed(model, rows).rows)
        self._model = moved or model
        return moved is not None

    def _learn(self, rows: ndarray, shape: Shape, run: Run) -> None:
        """Learn from these rows and those that wait."""
        if self._model is not None:
            self._model, waiting = self._memory.pending.release(self._model)
            rows = np.concatenate([*waiting, rows]) if waiting else rows
        if self._warm_up(rows, shape, run):
            return
        model = self._model
        assert model is not None
        statistics = self._memory.stream = self._memory.stream or StreamStatistics.from_model(model)
        traits = model.facts.noise
        imputed = self._imputed(model, rows)
        level = None if traits.levels_differ or traits.noiseless else changed_level(model, imputed.rows)
        if self.settings.sigma is None and (lower := statistics.quiet.lasting_level(level, len(rows))):
            model = at_lower_level(model, lower)
            statistics = self._memory.stream = StreamStatistics.from_model(model)
            imputed = self._imputed(model, rows)
        elif level and level > 1:
            # Louder noise would pass for new signal, unless each row counts by its own level.
            louder = with_traits(model, traits._replace(mean_precision=DIFFERING))
            imputed = self._imputed(louder, rows)
            if len(rows) >= _FEWEST_LOUDER and self.settings.sigma is None and self.settings.levels is None:
                warn(advice.louder(level))
                model = louder
        self._model = self._absorb(model, statistics, imputed)

    def _warm_up(self, rows: ndarray, shape: Shape, run: Run) -> bool:
        """Keep the rows if the stream is young. True if the model was fitted afresh, to them and all before."""
        memory = self._memory
        if self._model is not None and memory.warm_up is None:
            return False
        kept = torch.tensor(rows) if memory.warm_up is None else torch.cat([memory.warm_up, torch.tensor(rows)])
        full = len(kept) >= warm_up_rows(rows.shape[1])
        due = full or len(kept) >= 2 * memory.fitted
        if due:
            wanted = ColumnRequest(self.settings.names)
            samples = Samples(kept.view(-1, *shape), gaps=self.settings.allow_missing, wanted=wanted)
            self._model = fit_in_passes(samples, self.settings, self.noise, run)
            memory.stream = memory.aligned = None
            self._follow(with_alignment(self._model, samples, self.settings, Run()))
            memory.fitted = len(kept)
        memory.warm_up = None if full else kept
        return due

    def _absorb(self, model: Model, statistics: StreamStatistics, imputed: ImputedChunk) -> Model:
        """The model after these rows."""
        moments = statistics.moments
        rows = imputed.rows
        weighted = imputed.weighted(model.frame.scaling.origin)
        moments.add(weighted)
        model = replace(model, facts=replace(model.facts, samples=moments.count))
        z = imputed.coordinates(model.frame)
        if statistics.drift.calls_for_new_subspace(
            model, moments, weighted, z if imputed.weights is None else encode(weighted, model.frame)
        ):
            model, shrink = self._change_subspace(model, statistics)
            z = imputed.coordinates(model.frame) * shrink
        held = _rows_to_score(len(z), moments.count)
        for part in (~held, held):
            if not part.any():
                continue
            if part is held:
                model = statistics.risk.score(model, z[part])
            model = self._grow(model, statistics, rows if part.all() else rows[part], z[part])
        return model

    def _change_subspace(self, model: Model, statistics: StreamStatistics) -> tuple[Model, ndarray]:
        """The model in a subspace found anew, and the factor that shrinks the rows which that has seen."""
        subspace = find_subspace_again(statistics.moments, model, self.settings)
        model = self._with_radius_renewed(model, statistics)
        statistics.drift = SubspaceDrift(statistics.moments.count)
        d = tangents(self.settings, subspace.rank, model.facts.intrinsic_dim)
        moved = statistics.cells.carry_over(model, subspace, d)
        probes = moved.mixture.landmarks[torch.arange(PROBES) % moved.mixture.size].numpy()
        facts = replace(model.facts, posterior_excess=0.0)
        moved = finished(moved, subspace, probes, model.rules.linear_share, self.settings, facts)
        misfit = model.rules.training_misfit * subspace.rank / model.mixture.rank
        return replace(moved, rules=moved.rules._replace(training_misfit=misfit)), subspace.shrink

    def _with_radius_renewed(self, model: Model, statistics: StreamStatistics) -> Model:
        """Shrink the model's radius if its cells lose more by their curvature than smaller ones would by few rows."""
        d = model.facts.intrinsic_dim
        ratio = bend_over_chance(model.mixture, d)
        cap = landmark_cap(self.settings, model.frame.size, model.mixture.rank)
        if ratio <= 1 or self.settings.landmarks is not None or 4 * model.mixture.size > cap:
            return model
        # The first loss goes with R⁴ and the second with R⁻ᵈ, and the scale is that of R².
        growth = statistics.moments.count / statistics.drift.found_at
        factor = max(ratio ** (-2 / (4 + d)), growth**-_FASTEST_SHRINKING)
        statistics.cells.fade(factor)
        return replace(model, facts=replace(model.facts, radius_scale=model.facts.radius_scale * factor))

    def _grow(self, model: Model, statistics: StreamStatistics, rows: ndarray, z: ndarray) -> Model:
        rank = model.mixture.rank
        cap = landmark_cap(self.settings, model.frame.size, rank)
        law = adaptive_law(model.facts.radius_scale, rank, cap, self.settings.seed)
        online = OnlineGraph.resume(law, model.mixture, model.graph)
        owners = online.grow(z)[0]
        if online.turned_away:
            warn_of_cap(cap)
        grown, graph = online.snapshot()
        return statistics.cells.add(model, grown, graph, rows, z, owners)
