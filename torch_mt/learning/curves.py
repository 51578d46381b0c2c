"""The numbers that learning hands to the monitor."""

import math

import numpy as np
import torch
from numpy import ndarray

from ..growth.online_graph import OnlineGraph
from ..inference.assessment import error_outside
from ..inference.training import estimate
from ..model import Frame, Graph, Model
from ..monitor import Monitor
from ..noise.standardise import encode, standardise
from ..refinement.risk import held_out, reported_risk

_SCORED = 4096  # rows of a pass from which its error is estimated
_WINDOW = 1000  # samples behind each point of a curve
_MOST_POINTS = 100  # in a pass; longer passes get longer windows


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
    window = math.ceil(len(z) / min(max(len(z) // _WINDOW, 1), _MOST_POINTS))  # equal, so that none is tiny
    for first in range(0, len(z), window):
        part = slice(first, first + window)
        monitor.restart_clock()
        denoised = online.grow(z[part], denoise=True)[1]
        graph = online.graph()
        # SURE of a projection on so many tangents. A given radius has no estimate of its error.
        sure = np.square(z[part] - denoised).sum(1) - z.shape[1] + 2 * graph.tangents
        risk = _estimated(model, float(sure.mean())) if model.facts.radius_scale else None
        _record(monitor, model, graph, z[part], denoised, observed[part], risk)


def score_pass(monitor: Monitor, model: Model, z: ndarray, observed: ndarray, denoised: ndarray | None = None) -> None:
    """Score a whole pass or batch: by its estimates if it has them, or by the model that it led to."""
    if denoised is None:
        denoised = estimate(model.without_frame(), z)
    risk = None
    if model.facts.estimated_mse is None:  # a finished model's own is logged when the monitor concludes
        risk = _estimated(model, reported_risk(model, z, held_out(model, z[:_SCORED])[1]))
    _record(monitor, model, model.graph, z, denoised, observed, risk)


def score_batch(monitor: Monitor, model: Model, rows: ndarray, clean: ndarray | None, denoised: ndarray | None) -> None:
    score_pass(monitor, model, encode(rows, model.frame), observe(monitor, model.frame, rows, clean), denoised)
