"""The backward pass on the CPU. A gradient goes through the adjoint frame as a row goes through the frame."""

import numpy as np
from numpy import ndarray

from ...native.bundle import bundled
from ...native.jit import inline, kernel
from ...native.linear import TILE, add_scaled, clear, dot
from ...native.simd import WIDE, fma, load_wide, splat_wide, take_ticket, total
from ...native.threads import take_seat
from ..interface import PROJECT
from .all_landmarks import from_lanes, to_lanes
from .derivatives import pull_back, pull_back_all
from .forward import gain_outside, is_finite, output_for, run
from .frame import PackedFrame, enter, leave
from .packed import OUTSIDE_VARIANCE, Packed
from .workspace import Workspace


@inline
def _outside(frame: PackedFrame, x: ndarray, g: ndarray, per_unit: float) -> float:
    """⟨g, x − origin⟩·per_unit."""
    origin = frame.origin
    whole = len(x) // WIDE * WIDE
    sums = splat_wide(x, 0)
    for j in range(0, whole, WIDE):
        sums = fma((load_wide(x, j) - load_wide(origin, j)) * per_unit, load_wide(g, j), sums)
    result = total(sums) + 0.0
    for j in range(whole, len(x)):
        result += (x[j] - origin[j]) * per_unit * g[j]
    return result


@kernel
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
    frame, model = space.frame, space.core
    rank = len(model.mixture.spectrum)
    width = model.mixture.landmarks.shape[1]
    seat = take_seat(counter)
    tile, along, lanes, weights = space.tile[seat], space.along[seat], space.lanes[seat], space.weights[seat]
    z, g, gz, spare = space.rows[seat, 0], space.rows[seat, 1], space.rows[seat, 2], space.rows[seat, 3]
    v, gains, in_v = lanes[3], lanes[4], lanes[5]
    while True:
        start = take_ticket(counter) * WIDE
        if start >= len(x):
            return
        count = min(len(x) - start, WIDE)
        for n in range(0, count, TILE):
            enter(frame, x[start + n :], tile, along, z[n:])
            enter(adjoint, grad[start + n :], tile, along, g[n:])
        clear(gz)
        for n in range(WIDE):
            v[n] = variance[start + n if len(variance) > 1 and n < count else 0]
            gains[n] = gain_outside(model, v[n] + 0.0)
            in_v[n] = 0
            if n < count and not is_finite(model, z[n]):
                clear(z[n])
        if not len(ends):
            to_lanes(z, count, rank, lanes[0])
            to_lanes(g, count, rank, lanes[1])
            pull_back_all(model, lanes[0], v, lanes[1], lanes[6:], lanes[2], in_v)
            from_lanes(lanes[2], rank, gz)
        for n in range(count):
            at = max(ends[start + n], 0) if len(ends) else 0
            if task == PROJECT:
                for a in range(model.paths.graph.edge_embeddings.shape[1]):
                    tangent = model.mixture.bases[at, a]
                    add_scaled(gz[n, :width], dot(tangent, g[n]), tangent)
            elif len(ends):
                in_v[n] = pull_back(model, at, z[n, :width], v[n] + 0.0, g[n, :width], weights, spare, gz[n, :width])
            outside = _outside(frame, x[start + n], grad[start + n], per_unit) - dot(g[n], z[n])
            in_variance[start + n] = in_v[n] - outside * gains[n] / (model.numbers[OUTSIDE_VARIANCE] + v[n])
        for n in range(0, count, TILE):
            leave(adjoint, grad[start + n :], g[n:], gz[n:], gains[n:], 0.0, tile, along, in_x[start + n :])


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
    run(_backward, model, work, bundled(adjoint), x, variance, at, grad, task, 1 / unit, in_x, in_variance)
    return in_x, in_variance * unit
