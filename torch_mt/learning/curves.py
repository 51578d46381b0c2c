"""The numbers that learning hands to the monitor."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from numpy import ndarray

from ..growth.online_graph import OnlineGraph
from ..inference.assessment import error_outside
from ..inference.training import estimate
from ..model import Frame, Graph, Model
from ..monitor import Monitor
from ..noise.standardise import encode, standardise
from ..refinement.pooled import partition, pooled_model
from ..refinement.risk import held_out, reported_risk
from .run import Run
from .validation import Chunk, squared_errors

_SCORED = 4096  # rows of a pass from which its error is estimated
_WINDOW = 1000  # samples behind each point of a curve
_FEWEST_POINTS, _MOST_POINTS = 20, 100  # in a pass, which get shorter or longer windows
_FIRST_SHARE = 1 / 32  # of the rows, from which a mixture that does not grow is first fitted


def observe(monitor: Monitor, frame: Frame, rows: ndarray, clean: ndarray | None) -> ndarray:
    """What the curves need of raw rows [n, D], so that those need not be kept.

    Its columns are the energy outside the subspace and, with clean data, its energy outside and its coordinates.
    """
    if len(rows):
        monitor.example = (rows[-1].copy(), None if clean is None else clean[-1].copy())
    columns = []
    for array in [rows] if clean is None else [rows, clean]:
        scaled = standardise(array, frame.scaling)
        z = frame.reduce(scaled)
        columns.append((scaled - frame.expand(z)).square().sum(1, keepdim=True))
    return torch.cat(columns if clean is None else [*columns, z], 1).numpy()


def _record(
    monitor: Monitor, model: Model, graph: Graph, z: ndarray, denoised: ndarray, observed: ndarray, risk: float | None
) -> None:
    residual = float((np.square(z - denoised).sum(1) + observed[:, 0]).mean())
    error = None
    if observed.shape[1] > 1:
        error = float((np.square(denoised - observed[:, 2:]).sum(1) + observed[:, 1]).mean())
    monitor.record(model, len(z), residual, error, graph.totals(), risk)


def _estimated(model: Model, risk: float) -> float | None:
    """With the error outside the subspace."""
    return None if model.facts.noise.noiseless else max(risk, 0.0) + error_outside(model, 1.0)


def grow_in_view(monitor: Monitor, model: Model, online: OnlineGraph, z: ndarray, observed: ndarray) -> None:
    """Run Algorithm 2 on z, scoring each sample before it is learned from."""
    total = monitor.total or (monitor.validation and monitor.step + len(z))  # an iterator may end with these rows
    fewest = math.ceil(_FEWEST_POINTS * len(z) / total) if total else 1
    points = min(max(len(z) // _WINDOW, fewest), _MOST_POINTS, len(z))
    for first, stop in pairwise(len(z) * n // points for n in range(points + 1)):
        part = slice(first, stop)
        monitor.restart_clock()
        denoised = online.grow(z[part], denoise=True)[1]
        graph = online.graph()
        # SURE of a projection on so many tangents. A given radius has no estimate of its error.
        sure = np.square(z[part] - denoised).sum(1) - z.shape[1] + 2 * graph.tangents
        risk = _estimated(model, float(sure.mean())) if model.facts.radius_scale else None
        _record(monitor, model, graph, z[part], denoised, observed[part], risk)
        if monitor.validation is not None:
            mixture, graph = online.snapshot()
            monitor.record_validation(
                replace(model, mixture=mixture._replace(spectrum=model.mixture.spectrum), graph=graph)
            )


def fit_in_view(monitor: Monitor, model: Model, z: ndarray, observed: ndarray, seed: int) -> None:
    """The learning curve of a mixture that does not grow: one like it, from more and more of the rows z."""
    counts = np.geomspace(max(_FIRST_SHARE * len(z), 1), len(z), _FEWEST_POINTS + 1)[:-1]
    stops = np.unique(np.maximum(counts.astype(int), np.arange(2, _FEWEST_POINTS + 2)).clip(max=len(z))).tolist()
    for first, stop in pairwise([0, *stops]):
        owners = partition(z[:stop], max(model.mixture.size * stop // len(z), 1), seed)
        fitted = pooled_model(z[:stop], owners, model.mixture.spectrum, model.facts.pooling or 1.0)
        score_pass(
            monitor, replace(model, mixture=fitted.mixture, graph=fitted.graph), z[first:stop], observed[first:stop]
        )


def score_pass(monitor: Monitor, model: Model, z: ndarray, observed: ndarray, denoised: ndarray | None = None) -> None:
    """Score a whole pass or batch: by its estimates if it has them, or by the model that it led to."""
    if denoised is None:
        denoised = estimate(model.without_frame(), z)
    risk = None
    if model.facts.estimated_mse is None:
        risk = _estimated(model, reported_risk(model, z, held_out(model, z[:_SCORED])[1]))
    _record(monitor, model, model.graph, z, denoised, observed, risk)
    monitor.record_validation(model)


def score_batch(monitor: Monitor, model: Model, rows: ndarray, clean: ndarray | None, denoised: ndarray | None) -> None:
    score_pass(monitor, model, encode(rows, model.frame), observe(monitor, model.frame, rows, clean), denoised)


def score_result(run: Run, model: Model, chunks: Iterable[Chunk]) -> None:
    """The last point of every curve: the model that the fit returns, on the training rows of all ranks."""
    assert run.monitor is not None
    run.monitor.restart_clock()
    sums = np.zeros(4)
    for noisy, clean in chunks:
        sums += [*squared_errors(model, noisy, clean), len(noisy), clean is not None]
    residual, error, count, has_clean = np.sum(run.team.gather(sums), 0).tolist()
    if run.team.rank == 0 and count:
        run.monitor.restart_mean()
        totals = model.graph.totals()
        run.monitor.record(model, round(count), residual / count, error / count if has_clean else None, totals, None)
        run.monitor.record_validation(model, last=True)
        run.monitor.conclude(model)
