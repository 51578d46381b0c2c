"""The callback that draws the curves of learning in TensorBoard, with the errors on validation data."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from ..growth.online_graph import OnlineGraph
from ..growth.radius import adaptive_law, landmark_cap
from ..inference.aligned import alignment_of
from ..inference.assessment import error_outside
from ..inference.call import decode_own
from ..inference.estimate import denoise
from ..inference.kept import error_left
from ..inference.training import estimate
from ..inputs.arguments import noisy_and_clean
from ..inputs.columns import ColumnRequest
from ..inputs.samples import Chunk, Samples
from ..model import FitSummary, Frame, Graph, InferenceRules, Model, Settings
from ..monitor import Monitor
from ..native.team import Team
from ..noise.imputation import impute_by
from ..noise.standardise import standardise
from ..refinement.pooled import partition, pooled_model
from ..refinement.risk import held_out, reported_risk
from ..refinement.selection import growth_tangents, linear_trial, split
from ..subspace.search import SubspaceFit
from .alignment import aligned_rows
from .callback import Callback

_ALONG_THE_WAY = 1 << 23  # values that score each model but the last, which takes all


def squared_errors(model: Model, noisy: ndarray, clean: ndarray | None) -> ndarray:
    """The sums of ‖m(x) − x‖² and of ‖m(x) − clean‖² over these rows, in units of σ². Gaps count for nothing."""
    estimate = denoise(model, torch.tensor(noisy), decode_own(model), "mixed").numpy()
    targets = (noisy, estimate if clean is None else clean)
    return np.array([np.nansum(np.square((estimate - target) / model.rules.sigma), dtype=float) for target in targets])


def _risk(model: Model, noisy: ndarray) -> float:
    """The summed squared error of a model on noisy rows, estimated by SURE."""
    if (inner := model.aligned) is not None:
        rows = aligned_rows(model, inner, noisy, [0])[0]
        risk = _risk(inner, rows) + len(rows) * alignment_of(inner).symmetry.pose_error
        return risk * (inner.rules.sigma / model.rules.sigma) ** 2
    imputed = impute_by(model, noisy, [0])
    z = imputed.coordinates(model.frame)
    if model.rules.projection:
        return float(squared_errors(model, noisy, None)[0]) - len(z) * (z.shape[1] - 2 * model.graph.tangents)
    inside = reported_risk(model, z, held_out(model, z, model.rules.linear_share)[1])
    return len(z) * (inside + error_outside(model, 1.0) + error_left(model))


def _mse(model: Model, chunks: Iterable[Chunk]) -> float | None:
    """The mean squared error on these chunks: against the clean data if there is any, and else by SURE."""
    total = count = 0.0
    for noisy, clean in chunks:
        if clean is None and model.facts.noise.noiseless:
            return None
        total += _risk(model, noisy) if clean is None else squared_errors(model, noisy, clean)[1]
        count += len(noisy)
    return max(total, 0.0) / count * model.rules.sigma**2


class Validation:
    """The validation data of a fit. It is called with each model, and gives the points of the curves."""

    def __init__(self, given: Any, training: Samples) -> None:
        noisy, self._clean = noisy_and_clean(given)
        self._noisy = Samples(
            noisy, training.shape, "the validation data", training.gaps, ColumnRequest(training.names)
        )
        self._first: list[Chunk] = []
        for chunk in self._noisy.beside(self._clean):  # to its end, so that a fault shows before the fit and not after
            if sum(rows.size for rows, _ in self._first) < _ALONG_THE_WAY:
                self._first.append(chunk)
        if not self._first:
            raise ValueError("the validation data has no rows")
        self._linear: list[float | None] = []  # on the first rows, and on all

    def compare_with(self, subspace: SubspaceFit, facts: FitSummary) -> None:
        """Compute the baseline of the curves: the error of the Wiener filter in this subspace."""
        if (found := list(self._noisy.shape or ())) != facts.shape:
            raise ValueError(f"the validation data has samples of shape {found}, but the training data {facts.shape}")
        rules = InferenceRules(
            subspace.sigma, 0.0, subspace.outside_variance, math.inf, quiet_directions=subspace.quiet_directions
        )
        model = replace(linear_trial(subspace, facts.samples, 1).model, frame=subspace.frame, rules=rules, facts=facts)
        self._linear = [_mse(model, chunks) for chunks in (self._first, self._noisy.beside(self._clean))]

    def __call__(self, model: Model, last: bool) -> dict[str, float]:
        error = _mse(model, self._noisy.beside(self._clean) if last else self._first)
        points = {"mse/validation": error, "mse/linear": self._linear[last] if self._linear else None}
        return {tag: value for tag, value in points.items() if value is not None}


_SCORED = 4096  # rows of a pass from which its error is estimated
_WINDOW = 1000  # samples behind each point of a curve
_FEWEST_POINTS, _MOST_POINTS = 20, 100  # in a pass, which get shorter or longer windows
_FIRST_SHARE = 1 / 32  # of the rows, from which a mixture that does not grow is first fitted


def _estimated(model: Model, risk: float) -> float | None:
    """The estimated error for this risk inside the subspace, with that outside it. None for clean data."""
    return None if model.facts.noise.noiseless else max(risk, 0.0) + error_outside(model, 1.0)


class TensorBoardCallback(Callback):
    """Writes to a `run` of `Monitor`, from the `step` on. `total` is the number of samples to come, if it is known."""

    listens = True

    def __init__(self, run: Any, step: int = 0, validation: Validation | None = None, total: int | None = None) -> None:
        self.monitor, self._total = Monitor(run, step), total
        self.shows_first_fit = validation is not None
        self.validate_on(validation)

    def validate_on(self, validation: Validation | None) -> None:
        self._validation = validation
        curves = ["mse/running", "mse/window", "mse/estimated", "mse/floor"]
        charts = {"Validation": ["mse/validation", "mse/linear", "mse/floor"]} if validation else {}
        self.monitor.charts = charts | {"MSE and the floor": curves, "MSE and the noisy input": [*curves, "mse/noisy"]}

    def observe(self, frame: Frame, rows: ndarray, clean: ndarray | None) -> ndarray:
        """The energy of each row outside the subspace and, with clean data, its energy outside and its coordinates."""
        if len(rows):
            self.monitor.example = (rows[-1].copy(), None if clean is None else clean[-1].copy())
        columns = []
        for array in [rows] if clean is None else [rows, clean]:
            scaled = standardise(array, frame.scaling)
            z = frame.reduce(scaled)
            columns.append((scaled - frame.expand(z)).square().sum(1, keepdim=True))
        return torch.cat(columns if clean is None else [*columns, z], 1).numpy()

    def subspace_found(self, subspace: SubspaceFit, facts: FitSummary) -> None:
        if self._validation is not None:
            self._validation.compare_with(subspace, facts)

    def pass_ended(self, model: Model, z: ndarray, observed: ndarray, settings: Settings) -> None:
        """Log a pass. Before the first, the curves show how such a model comes about from more and more rows."""
        if not self.monitor.step and model.facts.radius_scale:  # the growth that won is run again, this time in view
            rank = model.mixture.rank
            cap = landmark_cap(settings, model.frame.size, rank)
            law = adaptive_law(model.facts.radius_scale, rank, cap, settings.seed)
            grown = split(z)[1]
            self._grow(model, OnlineGraph(law, growth_tangents(settings, rank)), grown, split(observed)[1], len(grown))
        elif not self.monitor.step and self._validation:
            self._fit_to_ever_more_rows(model, z, observed, settings.seed)
        self.monitor.restart_mean()
        self._score(model, z, observed)

    def grow(self, model: Model, online: OnlineGraph, z: ndarray, rows: ndarray, clean: ndarray | None) -> None:
        self._grow(model, online, z, self.observe(model.frame, rows, clean), self._total)

    def batch_learned(self, model: Model, rows: ndarray, clean: ndarray | None) -> None:
        self.monitor.example = (rows[-1].copy(), None if clean is None else clean[-1].copy())
        residual, error = squared_errors(model, rows, clean) / len(rows)
        known = model.facts.estimated_mse is not None or model.facts.noise.noiseless
        risk = None if known else max(_risk(model, rows[:_SCORED]), 0.0) / len(rows[:_SCORED])
        self.monitor.record(model, len(rows), residual, None if clean is None else error, model.graph.totals(), risk)
        self._validate(model)

    def call_ended(self, model: Model) -> None:
        self.monitor.conclude(model)

    def fit_ended(self, model: Model, chunks: Iterable[Chunk], team: Team) -> None:
        """The last point of every curve is that of the model which the fit returns, on the rows of all ranks."""
        monitor, sums = self.monitor, np.zeros(4)
        monitor.restart_clock()
        for noisy, clean in chunks:
            sums += [*squared_errors(model, noisy, clean), len(noisy), clean is not None]
        residual, error, count, has_clean = np.sum(team.gather(sums), 0).tolist()
        if team.rank == 0 and count:
            monitor.restart_mean()
            totals = model.graph.totals()
            monitor.record(model, round(count), residual / count, error / count if has_clean else None, totals, None)
            self._validate(model, last=True)
            monitor.conclude(model)

    def close(self) -> None:
        self.monitor.close()

    def _validate(self, model: Model, last: bool = False) -> None:
        """Add the errors on the validation data, at the step of the last point."""
        self.monitor.record_more({} if self._validation is None else self._validation(model, last))

    def _record(
        self, model: Model, graph: Graph, z: ndarray, denoised: ndarray, observed: ndarray, risk: float | None
    ) -> None:
        residual = float((np.square(z - denoised).sum(1) + observed[:, 0]).mean())
        error = None
        if observed.shape[1] > 1:
            error = float((np.square(denoised - observed[:, 2:]).sum(1) + observed[:, 1]).mean())
        self.monitor.record(model, len(z), residual, error, graph.totals(), risk)

    def _score(self, model: Model, z: ndarray, observed: ndarray) -> None:
        """Add a point of each curve for this model, on these training rows and on the validation data."""
        denoised, risk = estimate(model.without_frame(), z), None
        if model.facts.estimated_mse is None and not model.rules.projection:
            risk = _estimated(model, reported_risk(model, z, held_out(model, z[:_SCORED])[1]))
        self._record(model, model.graph, z, denoised, observed, risk)
        self._validate(model)

    def _grow(self, model: Model, online: OnlineGraph, z: ndarray, observed: ndarray, total: int | None) -> None:
        """Run Algorithm 2 on z, which are some of a `total` of rows, and score each part before it is learned from."""
        if total is None and self._validation:  # an iterator may end with these rows
            total = self.monitor.step + len(z)
        fewest = math.ceil((_FEWEST_POINTS + 1) * len(z) / total) if total else 1
        points = min(max(len(z) // _WINDOW, fewest), _MOST_POINTS, len(z))
        for first, stop in pairwise(len(z) * n // points for n in range(points + 1)):
            part = slice(first, stop)
            self.monitor.restart_clock()
            if model.rules.projection and not self._validation:  # the paper's curve, which scores row by row
                denoised = online.grow(z[part], denoise=True)[1]
                self._record(model, online.graph(), z[part], denoised, observed[part], None)
                continue
            if not online.size:
                online.grow(z[part])
                self.monitor.step += stop - first
                continue
            mixture, graph = online.snapshot()
            online.grow(z[part])
            facts = replace(model.facts, estimated_mse=None)
            before = replace(model, mixture=mixture._replace(spectrum=model.mixture.spectrum), graph=graph, facts=facts)
            self._score(before, z[part], observed[part])

    def _fit_to_ever_more_rows(self, model: Model, z: ndarray, observed: ndarray, seed: int) -> None:
        """The learning curve of a mixture that does not grow: one like it, from more and more of the rows z."""
        counts = np.geomspace(max(_FIRST_SHARE * len(z), 1), len(z), _FEWEST_POINTS + 1)[:-1]
        stops = np.unique(np.maximum(counts.astype(int), np.arange(2, _FEWEST_POINTS + 2)).clip(max=len(z))).tolist()
        for first, stop in pairwise([0, *stops]):
            owners = partition(z[:stop], max(model.mixture.size * stop // len(z), 1), seed)
            fitted = pooled_model(z[:stop], owners, model.mixture.spectrum, model.facts.pooling or 1.0)
            self._score(replace(model, mixture=fitted.mixture, graph=fitted.graph), z[first:stop], observed[first:stop])
