"""The forward pass on the CPU as one kernel: enter the subspace, walk, estimate and leave.

A row goes through every stage while it is in the cache, and nothing the size of the batch is allocated.
"""

import math

import numpy as np
from numpy import ndarray

from ...model import Graph, Mixture, Model
from ...native.jit import inline, kernel, routine
from ...native.linear import PANEL, TILE, add_scaled, load3, squared_distance, store3, times_panel
from ...native.simd import LANES, fma, load, splat, store, take_ticket, total
from ...native.threads import share
from ..interface import LOCATE, MIXED, NO_WALK, NOT_FINITE, POSTERIOR, PROJECT, task_for
from ..levels import TRAINING_VARIANCE
from .all_landmarks import posterior_means
from .neighbours import find_landmark, posterior_mean, project
from .packed import MAX_DEGREE, OUTSIDE_VARIANCE, PER_SIGMA, WALK_LIMIT, Packed, PackedFrame, pack

_NOWHERE = np.empty(0)
_TICKET = 2 * LANES  # rows that a thread takes at a time


@inline
def _enter(frame: PackedFrame, x: ndarray, centred: ndarray, z: ndarray) -> None:
    """The graph coordinates z of up to TILE rows x. The origin goes first, as an offset would swamp the sums."""
    size = x.shape[1]
    whole = x.shape[1] // LANES * LANES
    if len(frame.encoder) == 0:
        for n in range(len(x)):
            for j in range(0, whole, LANES):
                store(z[n], j, (load(x[n], j) - load(frame.origin, j)) * load(frame.per_unit, j))
            for j in range(whole, size):
                z[n, j] = (x[n, j] - frame.origin[j]) * frame.per_unit[j]
        return
    for n in range(len(x)):
        for j in range(0, whole, LANES):
            store(centred[n], j, load(x[n], j) - load(frame.origin, j))
        for j in range(whole, size):
            centred[n, j] = x[n, j] - frame.origin[j]
    for p in range(len(frame.encoder)):
        a, b, c, d = times_panel(centred, frame.encoder[p], len(x))
        store3(z[0], p * PANEL, a)
        store3(z[1], p * PANEL, b)
        store3(z[2], p * PANEL, c)
        store3(z[3], p * PANEL, d)


@inline
def _emit(frame: PackedFrame, signal: tuple, gain: float, x: ndarray, j: int, spare: ndarray, out: ndarray) -> None:
    """One panel of out = origin + signal + gain·(x − origin)."""
    if j + PANEL <= len(x):
        o = load3(frame.origin, j)
        u = load3(x, j)
        first = o[0] + fma(u[0] - o[0], gain, signal[0])
        second = o[1] + fma(u[1] - o[1], gain, signal[1])
        store3(out, j, (first, second, o[2] + fma(u[2] - o[2], gain, signal[2])))
    else:
        store3(spare, 0, signal)
        for i in range(j, len(x)):
            out[i] = frame.origin[i] + (spare[i - j] + gain * (x[i] - frame.origin[i]))


@inline
def _leave(model: Packed, x: ndarray, z: ndarray, y: ndarray, v: ndarray, spare: ndarray, out: ndarray) -> None:
    """Decode up to TILE rows y, and keep of the rest of x what the signal outside the subspace deserves."""
    frame = model.frame
    rows = len(x)
    gains = spare[PANEL:]
    whole = x.shape[1] // LANES * LANES
    if len(frame.encoder) == 0:
        for n in range(rows):
            for j in range(0, whole, LANES):
                store(out[n], j, fma(load(frame.unit, j), load(y[n], j), load(frame.origin, j)))
            for j in range(whole, x.shape[1]):
                out[n, j] = frame.origin[j] + frame.unit[j] * y[n, j]
        return
    for n in range(rows):
        gains[n] = model.numbers[OUTSIDE_VARIANCE] / (model.numbers[OUTSIDE_VARIANCE] + v[n])
        add_scaled(y[n], -gains[n], z[n])
    for p in range(len(frame.decoder)):
        a, b, c, d = times_panel(y, frame.decoder[p], rows)
        _emit(frame, a, gains[0], x[0], p * PANEL, spare, out[0])
        if rows > 1:
            _emit(frame, b, gains[1], x[1], p * PANEL, spare, out[1])
        if rows > 2:
            _emit(frame, c, gains[2], x[2], p * PANEL, spare, out[2])
        if rows > 3:
            _emit(frame, d, gains[3], x[3], p * PANEL, spare, out[3])


@inline
def _removed(x: ndarray, out: ndarray, per_sigma: float) -> float:
    """The mean square of x − out, in units of σ²."""
    whole = len(x) // LANES * LANES
    squares = splat(x, 0)
    for j in range(0, whole, LANES):
        step = (load(x, j) - load(out, j)) * per_sigma
        squares = fma(step, step, squares)
    energy = total(squares)
    for j in range(whole, len(x)):
        energy += ((x[j] - out[j]) * per_sigma) ** 2
    return energy / len(x)


@routine
def _weigh_all(model: Packed, z: ndarray, v: ndarray, found: ndarray, lanes: ndarray, y: ndarray) -> None:
    """Fill in y for the rows that took no walk."""
    mixture = model.mixture
    rank = len(mixture.spectrum)
    for j in range(rank):
        for n in range(LANES):
            lanes[2, j, n] = z[n, j] if n < len(found) and found[n, 0] == NO_WALK else 0
    posterior_means(model, lanes[2], v, lanes[:2], lanes[3])
    for n in range(len(found)):
        if found[n, 0] == NO_WALK:
            for j in range(rank):
                y[n, j] = lanes[3, j, n]


@kernel
def _forward(
    counter: ndarray,
    fields: tuple,
    x: ndarray,
    variance: ndarray,
    task: int,
    search: int,
    out: ndarray,
    found: ndarray,
    removed: ndarray,
) -> None:
    model = Packed(PackedFrame(*fields[0]), Mixture(*fields[1]), Graph(*fields[2]), *fields[3:])
    frame = model.frame
    mixture = model.mixture
    width = mixture.landmarks.shape[1]
    d = model.graph.edge_embeddings.shape[1]
    room = max(width, len(frame.encoder) * PANEL)
    held = min(LANES, len(x) + -len(x) % TILE)
    z = np.zeros((held, room), x.dtype)
    y = np.zeros((held, room), x.dtype)
    centred = np.empty((TILE, len(frame.origin) if len(frame.encoder) else 0), x.dtype)
    if 1 < len(x) < TILE:  # rows that are multiplied and dropped must not hold slow subnormals
        centred[len(x) :] = 0
    lanes = np.empty((4, width + TILE if task == POSTERIOR else 0, LANES), x.dtype)
    scratch = np.empty(d + PANEL + TILE, x.dtype)
    weights = np.empty(int(model.numbers[MAX_DEGREE]) + 2)
    v = np.ones(LANES, x.dtype)
    while True:
        first = take_ticket(counter) * _TICKET
        if first >= len(x):
            return
        for start in range(first, min(first + _TICKET, len(x)), LANES):
            rows = x[start : start + LANES]
            here = found[start : start + LANES]
            any_heavy = False
            for n in range(0, len(rows), TILE):
                _enter(frame, rows[n : n + TILE], centred, z[n:])
            for n in range(len(rows)):
                row = z[n, :width]
                level = variance[start + n if len(variance) > 1 else 0]
                v[n] = level
                if not math.isfinite(squared_distance(row, mixture.landmarks[0])):
                    here[n, 0] = NOT_FINITE
                    here[n, 1] = 0
                    here[n, 2] = 0
                elif task == POSTERIOR and level > model.numbers[WALK_LIMIT]:
                    here[n, 0] = NO_WALK
                    any_heavy = True
                else:
                    i, here[n, 1], here[n, 2] = find_landmark(model, row, level, search, scratch)
                    here[n, 0] = i
                    if task == POSTERIOR:
                        posterior_mean(model, i, row, level, weights, y[n, :width])
                    elif task == PROJECT:
                        project(mixture.landmarks[i], mixture.bases[i, :d], row, y[n, :width])
            if any_heavy:
                _weigh_all(model, z, v, here, lanes, y)
            if task != LOCATE:
                for n in range(0, len(rows), TILE):
                    _leave(model, rows[n : n + TILE], z[n:], y[n:], v[n:], scratch, out[start + n :])
                for n in range(len(rows)):
                    if here[n, 0] == NOT_FINITE:
                        out[start + n] = np.nan
                    elif len(removed):
                        removed[start + n] = _removed(rows[n], out[start + n], model.numbers[PER_SIGMA])


def _run(
    model: Packed, x: ndarray, variance: ndarray, task: int, search: int, out: ndarray, removed: ndarray
) -> ndarray:
    found = np.empty((len(x), 3), np.int64)
    # A walk and its estimate take about as long as 100 passes over a row in graph coordinates.
    work = len(x) * (2 * model.frame.encoder.size + 100 * model.mixture.landmarks.shape[1] + 5000)
    # Numba tells the type of plain tuples in half the time of named ones, which a call on one row feels.
    fields = (tuple(model.frame), tuple(model.mixture), tuple(model.graph), *model[3:])
    share(_forward, work, fields, x, variance, task, search, out, found, removed)
    return found


def denoise(
    model: Packed, x: ndarray, variance: ndarray, task: int, search: int, removed: ndarray = _NOWHERE
) -> tuple[ndarray, ndarray]:
    """The estimates of x [B, D] at the noise `variance` [1] or [B], and each row's landmark.

    If `removed` [B] is given, it gets the mean square of what was taken from each finite row.
    """
    out = np.empty_like(x)  # NumPy asks for huge pages, whose first touch costs far less than torch's
    return out, _run(model, x, variance, task, search, out, removed)[:, 0]


def locate(model: Packed, x: ndarray, search: int, variance: ndarray = TRAINING_VARIANCE) -> ndarray:
    """Each row's landmark, and the steps and multiplications of its walk, [B, 3]."""
    return _run(model, x, variance, LOCATE, search, x, _NOWHERE)


def estimate(model: Model, x: ndarray) -> ndarray:
    """What `m(x)` gives, for learning, whose models each serve one call."""
    return denoise(pack(model, x.dtype.type), x, TRAINING_VARIANCE, task_for(model.rules, None), MIXED)[0]
