"""The density and the targets of rows on the CPU. `reference/weighing.py` states the formulas plainly."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...model import Model
from ...model.regression import SPARE_DIRECTIONS
from ...native.jit import inline
from ...native.products import along, assign
from ...native.simd import LANES, item
from ...native.threads import scratch, share, shared, take_seat, threads_for
from ..interface import EXHAUSTIVE, MIXED, Weighed
from ..reference.weighing import LEAST_VARIANCE
from ..routes import search_for
from .forward import LANDMARK, room_for_coordinates, start_walks, take_rows
from .frame import leave
from .neighbours import candidate, evidence_of, find_landmark, linear_evidence, linear_height, normalise
from .packed import BITS, PackedMixture, Workspace, borrow, packed_once

_NEGLIGIBLE = 1e-5  # weight of a landmark
_DENSITY, _MISFIT, _OUTSIDE, _TARGETS = range(4)  # the columns of a result


@inline
def _add_targets(
    model: PackedMixture, i: int, z: ndarray, v: float, weight: float, regression: tuple, pose: ndarray, work: ndarray
) -> None:
    """Add the first and second moments under landmark i to `work[0]` and `work[1]`. Its other rows are scratch."""
    slopes, residual_variances, bounds = regression
    mixture, (_, count, width) = model.mixture, slopes.shape
    rank, first_of_pose = min(item(mixture.ranks, i) + SPARE_DIRECTIONS, mixture.bases.shape[1]), width - pose.shape[1]
    for a in range(rank):
        variance = max(mixture.variances[i, a], 1.0)
        gain = (variance + 1) / (variance + v)
        work[2, a], work[3, a] = gain * along(mixture.bases[i, a], z, mixture.landmarks[i]), gain * (v - 1)
    for p in range(count):
        at, own = (i * count + p) * width, item(residual_variances, i * count + p)
        mean, variance = item(slopes, at) + 0.0, own + 0.0
        for a in range(rank):
            mean += item(slopes, at + 1 + a) * work[2, a]
        for a in range(rank * (v != 1)):
            variance += item(slopes, at + 1 + a) ** 2 * work[3, a]
        for a in range(pose.shape[1]):
            mean += item(slopes, at + first_of_pose + a) * pose[0, a]
            variance += item(slopes, at + first_of_pose + a) ** 2 * pose[1, a]
        mean = min(max(mean, bounds[0, p]), bounds[1, p])
        work[0, p] += weight * mean
        work[1, p] += weight * (mean * mean + max(variance, LEAST_VARIANCE * own))


@shared
def _weigh(
    counter: ndarray,
    space: Workspace,
    x: ndarray,
    variance: ndarray,
    rules: tuple,
    regression: tuple,
    features: ndarray,
    out: ndarray,
    kept: ndarray,
    room: tuple,
) -> None:
    model, seat, (search, walk_limit) = space.core, take_seat(counter), rules
    rows, per_row, gained = space.rows[seat], space.per_row[seat], space.gained[seat]
    weights, misfits, work, found = room[0][seat], room[1][seat], room[2][seat], room[3][seat]
    width, targets = len(model.spectrum), regression[0].shape[1]
    height = 0.0
    while True:
        start, count, lost = take_rows(counter, space, seat, x, x[:0], variance)
        if count == 0:
            return
        start_walks(space, seat, search, found[:count])
        for n in range(count):
            z, result, i = rows[0, n, :width], out[start + n], found[n, LANDMARK]
            v = variance[start + n if len(variance) > 1 else 0]
            if n == 0 or len(variance) > 1:
                height = linear_height(model, z, v)
            walks, size = v <= walk_limit, len(model.mixture.landmarks)
            if walks:
                if search != EXHAUSTIVE:
                    i = find_landmark(model, z, v, search, i, space.lanes[seat, 0], weights, gained)[0]
                size = 1 + item(model.paths.graph.edge_spans, 2 * i + 1)
            for c in range(size):
                weights[c], misfits[c] = evidence_of(model, candidate(model, i, c) if walks else c, z, v, gained, 0)
            highest, mass = normalise(weights, size)
            local, linear = highest + math.log2(mass + 0.0), linear_evidence(model, z, v, height)
            result[_DENSITY] = max(local, linear) / BITS + math.log1p(math.exp(-abs(local - linear) / BITS))
            for p in range(targets):
                work[0, p] = work[1, p] = 0
            misfit = 0.0
            for c in range(size):
                if item(weights, c) > _NEGLIGIBLE:
                    j, weight = candidate(model, i, c) if walks else c, item(weights, c) + 0.0
                    misfit += weight * item(misfits, c)
                    if targets:
                        _add_targets(model, j, z, v, weight, regression, features[start + n], work)
                else:
                    weights[c] = 0
            mass = 0.0
            for c in range(size):
                mass += item(weights, c)
            result[_MISFIT] = misfit / mass
            for p in range(targets):
                result[_TARGETS + p] = work[0, p] / mass
                result[_TARGETS + targets + p] = max(work[1, p] / mass - (work[0, p] / mass) ** 2, 0.0)
            assign(rows[1, n], rows[0, n])
            assign(kept[start + n], rows[0, n])
            per_row[1, n] = 0
        stage, spare = space.stages[seat, 0], space.stages[seat, 1]
        leave(
            space.frame,
            x[start : start + count],
            rows[0],
            rows[1],
            per_row[1],
            stage,
            space.along[seat],
            spare,
            per_row[2],
        )
        for n in range(count):
            out[start + n, _OUTSIDE] = per_row[2, n]
            for column in range(out.shape[1] * (lost >> n & 1)):
                out[start + n, column] = np.nan


def weigh(model: Model, x: Tensor, v: Tensor, features: Tensor | None) -> Weighed:
    """As `weigh_all`, but under light noise only the landmarks around the end of a walk are weighed."""
    rows, mixture, regression = x.contiguous().numpy(), model.mixture, model.regression
    packed = packed_once(model, rows.dtype.type)
    if features is None or regression is None:
        tables = [torch.zeros([0] * axes, dtype=torch.float32) for axes in (3, 2, 2)]
        features = x.new_zeros(len(x), 2, 0)
    else:
        tables = [regression.slopes, regression.residual_variances, regression.bounds]
    targets, threads = tables[0].shape[1], threads_for(len(x) * packed.work)
    space, out = borrow(packed, threads), np.empty((len(x), _TARGETS + 2 * targets))
    room = (
        *(scratch(threads, mixture.size + packed.degree + 2 * LANES, packed.dtype) for _ in range(2)),
        np.empty((threads, 4, max(targets, mixture.bases.shape[1]) + LANES)),
        np.empty((threads, space.rows.shape[2], 4), np.int64),
    )
    arrays = tuple(table.contiguous().numpy() for table in tables)
    rules = (search_for(model, MIXED), float(model.rules.walk_limit))
    variances, of_poses = v.double().contiguous().numpy(), features.double().contiguous().numpy()
    kept = room_for_coordinates(packed, len(rows))
    share(_weigh, threads, space, rows, variances, rules, arrays, of_poses, out, kept, room)
    packed.idle.append(space)
    out[:, _DENSITY] -= mixture.rank * math.log(2 * math.pi) / 2
    moments = out[:, _TARGETS : _TARGETS + targets], out[:, _TARGETS + targets :]
    return Weighed._make(map(torch.from_numpy, (*out.T[:_TARGETS], *moments, kept[:, : mixture.rank])))
