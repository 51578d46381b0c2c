"""The backward pass on the CPU: the gradients of ⟨g, posterior mean⟩ in the input and in the noise variance.

A gradient goes through the adjoint frame as a row goes through the frame. In between, z is the row in graph
coordinates and v its noise variance.

`reference/posterior.py` states the formulas, in which aᵢ = Σᵢ⁻¹(z − qᵢ).
"""

import numpy as np
from numpy import ndarray

from ...native.jit import inline, routine
from ...native.products import add_scaled, assign, clear, dot
from ...native.simd import WIDE, fma, item, load_wide, splat_wide, store, total
from ...native.threads import shared, take_seat
from ..interface import PROJECT
from .all_landmarks import add_point, coordinates, from_lanes, log_evidence, start_with_linear, to_lanes
from .forward import NONE_KEPT, output_for, run, take_rows
from .frame import enter, leave
from .neighbours import candidate, linear_height, running, weigh_with_linear
from .packed import OUTSIDE_VARIANCE, PackedFrame, PackedMixture, PackedModel, Workspace

LINEAR = -1  # stands for the linear model among the landmarks


@inline
def _solve(model: PackedMixture, i: int, y: ndarray, v: float, out: ndarray) -> float:
    """Set out = Σᵢ⁻¹y, and return the trace of Σᵢ⁻¹."""
    mixture = model.mixture
    rank = len(mixture.spectrum)
    clear(out)
    trace = 0.0
    if i == LINEAR:
        for j in range(rank):
            out[j] = y[j] / (mixture.spectrum[j] + v)
            trace += 1 / (mixture.spectrum[j] + v)
        return trace
    normal = 1 / (mixture.normal_variance[i] + v)
    add_scaled(out, normal, y)
    for j in range(mixture.ranks[i]):
        extra = 1 / (mixture.variances[i, j] + v) - normal
        add_scaled(out, extra * dot(mixture.bases[i, j], y), mixture.bases[i, j])
        trace += extra
    return trace + rank * normal


@routine
def pull_back(
    model: PackedMixture,
    at: int,
    z: ndarray,
    v: float,
    g: ndarray,
    weights: ndarray,
    gained: ndarray,
    scratch: ndarray,
    out: ndarray,
) -> float:
    """Differentiate one row that weighs the landmark `at` and its neighbours.

    Writes the gradient in z, and returns that in v.
    """
    width = len(z)
    offset, a, solved, pull = scratch[0, :width], scratch[1, :width], scratch[2, :width], scratch[3, :width]
    count = weigh_with_linear(model, at, z, v, linear_height(model, z, v), 0, weights, gained)
    assign(out, g)
    clear(pull)
    first_along = mean_along = mean_slope = shift = 0.0
    started = False
    for n in range(count + 1):
        weight = weights[n] + 0.0
        if weight == 0:
            continue
        i = candidate(model, at, n) if n < count else LINEAR
        assign(offset, z)
        if i != LINEAR:
            add_scaled(offset, -1.0, model.mixture.landmarks[i])
        _solve(model, i, offset, v, a)
        trace = _solve(model, i, g, v, solved)
        if not started:  # covariances are summed about the first component, so that a lone one leaves no rounding
            first_along = dot(a, g) + 0.0
            started = True
        along = dot(a, g) - first_along
        slope = 0.5 * (dot(a, a) - trace)
        add_scaled(out, -v * weight, solved)
        add_scaled(out, v * weight * along, a)
        add_scaled(pull, weight, a)
        mean_along += weight * along
        mean_slope += weight * slope
        shift += weight * (slope * along - dot(solved, a))
    add_scaled(out, -v * mean_along, pull)
    return -(first_along + mean_along) - v * (shift - mean_slope * mean_along)


@routine
def pull_back_all(
    model: PackedMixture, z: ndarray, variance: ndarray, g: ndarray, scratch: ndarray, out: ndarray, in_v: ndarray
) -> None:
    """Differentiate rows, one to a lane, that weigh all landmarks.

    With Gᵢ the gain of component i and eᵢ its mean less the linear model's, the gradient in z is the average of Gᵢg
    plus the covariance of eᵢ and ⟨g, eᵢ⟩ over v. In this form no terms cancel, however large v is.
    """
    mixture = model.mixture
    rank = len(mixture.spectrum)
    origin, c, c_of_g, linear, mean, step = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5]
    v = load_wide(variance, 0)
    most = start_with_linear(model, z, v, linear)
    zero = splat_wide(z, 0)
    mass = splat_wide(z, 1)
    sum_along = sum_slope = sum_both = sum_drift = zero  # drift: −∂⟨g, mean⟩/∂v within a component
    for n in range(rank):
        at = n * WIDE
        inverse = 1 / (v + mixture.spectrum[n])
        a = load_wide(z, at) * inverse
        gained = load_wide(g, at) * mixture.spectrum[n] * inverse
        store(out, at, gained)
        store(mean, at, zero)
        store(origin, at, zero)
        sum_slope += 0.5 * (a * a - inverse)
        sum_drift = fma(gained, a, sum_drift)

    for i in range(len(mixture.landmarks)):
        most, weight, fade = running(most, log_evidence(model, i, z, v, c))
        if total(weight) == 0:
            continue
        q = mixture.landmarks[i]
        basis = mixture.bases[i]
        k = mixture.ranks[i]
        normal = 1 / (v + mixture.normal_variance[i])
        gain = mixture.normal_variance[i] * normal
        coordinates(basis, k, rank, g, origin, c_of_g)
        along = g_offset = squares = zero
        for n in range(rank):
            at = n * WIDE
            x = load_wide(z, at) - item(q, n)
            e = fma(gain, x, item(q, n) - load_wide(linear, at))
            store(step, at, e)
            along = fma(e, load_wide(g, at), along)
            g_offset = fma(x, load_wide(g, at), g_offset)
            squares = fma(x, x, squares)
        slope = (squares * normal - rank) * normal
        drift = g_offset * gain * normal
        for j in range(k):
            at = j * WIDE
            inverse = 1 / (v + mixture.variances[i, j])
            own_gain = mixture.variances[i, j] * inverse
            x = load_wide(c, at)
            y = load_wide(c_of_g, at)
            along = fma((own_gain - gain) * x, y, along)
            slope += (inverse - normal) * (x * x * (inverse + normal) - 1)
            drift = fma(x * y, own_gain * inverse - gain * normal, drift)
            store(c, at, (own_gain - gain) * x)
            store(c_of_g, at, (own_gain - gain) * y * weight)
        add_point(basis, k, rank, c, zero, q, zero + 1, step)
        pushed = weight * along / v
        for n in range(rank):
            at = n * WIDE
            store(mean, at, fma(weight, load_wide(step, at), load_wide(mean, at) * fade))
            summed = fma(weight * gain, load_wide(g, at), load_wide(out, at) * fade)
            store(out, at, fma(pushed, load_wide(step, at), summed))
        add_point(basis, k, rank, c_of_g, zero, q, zero + 1, out)
        mass = fma(mass, fade, weight)
        sum_along = fma(sum_along, fade, weight * along)
        sum_slope = fma(sum_slope, fade, weight * 0.5 * slope)
        sum_both = fma(sum_both, fade, weight * 0.5 * slope * along)
        sum_drift = fma(sum_drift, fade, weight * drift)

    mean_along = sum_along / mass
    for n in range(rank):
        at = n * WIDE
        store(out, at, (load_wide(out, at) - mean_along / v * load_wide(mean, at)) / mass)
    store(in_v, 0, (sum_both - sum_slope * mean_along - sum_drift) / mass)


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
    known: ndarray,
    variance: ndarray,
    ends: ndarray,
    grad: ndarray,
    task: int,
    per_unit: float,
    in_x: ndarray,
    in_variance: ndarray,
) -> None:
    """The kernel of the backward pass. Without `ends`, all landmarks are weighed."""
    model = space.core
    rank = len(model.mixture.spectrum)
    width = len(model.spectrum)
    seat = take_seat(counter)
    stage, along, lanes = space.stages[seat, 1], space.along[seat], space.lanes[seat]
    weights, gained = space.weights[seat], space.gained[seat]
    z, gz, g, spare = space.rows[seat, 0], space.rows[seat, 1], space.rows[seat, 2], space.rows[seat, 3]
    v, gains, in_v = space.per_row[seat, 0], space.per_row[seat, 1], space.per_row[seat, 2]
    while True:
        start, count, _ = take_rows(counter, space, seat, x, known, variance)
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
            if len(in_variance):
                outside = _outside(space.frame, x[start + n], grads[n], per_unit) - dot(g[n], z[n])
                in_variance[start + n] = in_v[n] - outside * gains[n] / (model.numbers[OUTSIDE_VARIANCE] + v[n])
        leave(adjoint, grads, g, gz, gains, stage, along, in_x[start:], in_v)


def gradients(
    model: PackedModel,
    adjoint: PackedFrame,
    x: ndarray,
    variance: ndarray,
    ends: ndarray | None,
    grad: ndarray,
    task: int,
    unit: float | None,
    kept: ndarray | None = None,
) -> tuple[ndarray, ndarray]:
    """The gradients in x [B, D] and in each row's variance [B].

    The rows walked to `ends`, or with None weighed all landmarks. `kept` has their coordinates from the forward pass.
    `unit` is the largest of the frame, to which that of the adjoint is relative. Without it, only x gets a gradient.
    """
    in_x = output_for(x)
    in_variance = np.empty(len(x) if unit else 0)
    work = 2 * len(x) * (model.work + (model.core.mixture.bases.size if ends is None else 0))
    at = np.empty(0, np.int64) if ends is None else np.ascontiguousarray(ends)
    kept = NONE_KEPT[model.dtype] if kept is None else kept
    run(_backward, model, work, adjoint, x, kept, variance, at, grad, task, 1 / (unit or 1.0), in_x, in_variance)
    return in_x, in_variance * (unit or 1.0)
