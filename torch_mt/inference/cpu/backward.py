"""The backward pass on the CPU. A gradient goes through the adjoint frame as a row goes through the frame."""

import numpy as np
from numpy import ndarray

from ...native.jit import inline
from ...native.linear import add_scaled, dot
from ...native.simd import WIDE, fma, load_wide, splat_wide, total
from ...native.threads import shared, take_seat
from ..interface import PROJECT
from .all_landmarks import from_lanes, to_lanes
from .derivatives import pull_back, pull_back_all
from .forward import output_for, run, take_rows
from .frame import enter, leave
from .packed import OUTSIDE_VARIANCE, Packed
from .packed_frame import PackedFrame
from .workspace import Workspace


@inline
def _outside(frame: PackedFrame, x: ndarray, g: ndarray, per_unit: float) -> float:
    """⟨g, x − origin⟩·per_unit."""
    origin = frame.origin
    places = frame.places
    whole = 0 if len(places) else len(x) // WIDE * WIDE
    sums = splat_wide(x, 0)
    for j in range(0, whole, WIDE):
        sums = fma((load_wide(x, j) - load_wide(origin, j)) * per_unit, load_wide(g, j), sums)
    result = total(sums) + 0.0
    for j in range(whole, len(x)):
        result += (x[j] - origin[places[j] if len(places) else j]) * per_unit * g[j]
    return result


@shared
def _backward(
    counter: ndarray,
    space: Workspace,
    adjoint: PackedFrame,
    x: ndarray,
    variance: ndarray,
    ends: ndarray,
    grad: ndarray,
    task: int,
    per_unit: float,
    in_x: ndarray,
    in_variance: ndarray,
) -> None:
    """Without `ends`, all landmarks are weighed."""
    model = space.core
    rank = len(model.mixture.spectrum)
    width = len(model.spectrum)
    seat = take_seat(counter)
    stage, along, lanes = space.stages[seat, 1], space.along[seat], space.lanes[seat]
    weights, gained = space.weights[seat], space.gained[seat]
    z, gz, g, spare = space.rows[seat, 0], space.rows[seat, 1], space.rows[seat, 2], space.rows[seat, 3]
    v, gains, in_v = space.per_row[seat, 0], space.per_row[seat, 1], space.per_row[seat, 2]
    while True:
        start, count, _ = take_rows(counter, space, seat, x, variance)
        if count == 0:
            return
        grads = grad[start : start + count]
        enter(adjoint, grads, stage, space.centred[seat], along, g)
        if not len(ends):
            to_lanes(z, count, rank, lanes[0])
            to_lanes(g, count, rank, lanes[1])
            pull_back_all(model, lanes[0], v, lanes[1], lanes[3:], lanes[2], in_v)
            from_lanes(lanes[2], count, rank, gz)
        for n in range(count):
            at = max(ends[start + n], 0) if len(ends) else 0
            if task == PROJECT:
                in_v[n] = 0
                for a in range(model.paths.graph.edge_embeddings.shape[1]):
                    tangent = model.mixture.bases[at, a]
                    add_scaled(gz[n, :width], dot(tangent, g[n]), tangent)
            elif len(ends):
                row, gradient, result = z[n, :width], g[n, :width], gz[n, :width]
                in_v[n] = pull_back(model, at, row, v[n] + 0.0, gradient, weights, gained, spare, result)
            outside = _outside(space.frame, x[start + n], grads[n], per_unit) - dot(g[n], z[n])
            in_variance[start + n] = in_v[n] - outside * gains[n] / (model.numbers[OUTSIDE_VARIANCE] + v[n])
        leave(adjoint, grads, g, gz, gains, stage, along, in_x[start:], in_v)


def gradients(
    model: Packed,
    adjoint: PackedFrame,
    x: ndarray,
    variance: ndarray,
    ends: ndarray | None,
    grad: ndarray,
    task: int,
    unit: float,
) -> tuple[ndarray, ndarray]:
    """In x [B, D] and in each row's variance [B], for rows that walked to `ends`, or with None weighed all landmarks.

    `unit` is the largest of the frame, to which that of the adjoint is relative.
    """
    in_x = output_for(x)
    in_variance = np.empty(len(x))
    work = 2 * len(x) * (model.work + (model.core.mixture.bases.size if ends is None else 0))
    at = np.empty(0, np.int64) if ends is None else np.ascontiguousarray(ends)
    run(_backward, model, work, adjoint, x, variance, at, grad, task, 1 / unit, in_x, in_variance)
    return in_x, in_variance * unit
