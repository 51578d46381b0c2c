"""The forward pass on the CPU as one kernel: enter the subspace, walk, estimate and leave.

A row goes through every stage while it is in the cache, and nothing the size of the batch is allocated.
"""

import math

import numpy as np
from numpy import ndarray

from ..native.jit import inline, kernel, routine
from ..native.linear import PANEL, TILE, add_scaled, load3, squared_distance, store3, times_panel
from ..native.simd import LANES, fma, load, store, take_ticket
from ..native.threads import share
from .near import locate, posterior_mean, project
from .packed import OUTSIDE, WALK_LIMIT, WIDEST, Packed
from .wide import posterior_means

PROJECT, POSTERIOR, LOCATE = range(3)
NOT_FINITE, NO_WALK = -1, -2  # what stands in the place of a row's landmark
_TICKET = 2 * LANES  # rows that a thread takes at a time


@inline
def _enter(model: Packed, x: ndarray, centred: ndarray, z: ndarray) -> None:
    """The graph coordinates z of up to TILE rows x. The origin goes first, as an offset would swamp the sums."""
    size, whole = x.shape[1], x.shape[1] // LANES * LANES
    if len(model.encoder) == 0:
        for n in range(len(x)):
            for j in range(0, whole, LANES):
                store(z[n], j, (load(x[n], j) - load(model.origin, j)) * load(model.per_unit, j))
            for j in range(whole, size):
                z[n, j] = (x[n, j] - model.origin[j]) * model.per_unit[j]
        return
    for n in range(len(x)):
        for j in range(0, whole, LANES):
            store(centred[n], j, load(x[n], j) - load(model.origin, j))
        for j in range(whole, size):
            centred[n, j] = x[n, j] - model.origin[j]
    for p in range(len(model.encoder)):
        a, b, c, d = times_panel(centred, model.encoder[p], len(x))
        store3(z[0], p * PANEL, a)
        store3(z[1], p * PANEL, b)
        store3(z[2], p * PANEL, c)
        store3(z[3], p * PANEL, d)


@inline
def _emit(model: Packed, signal: tuple, gain: float, x: ndarray, j: int, spare: ndarray, out: ndarray) -> None:
    """One panel of out = origin + signal + gain·(x − origin)."""
    if j + PANEL <= len(x):
        o, u = load3(model.origin, j), load3(x, j)
        first, second = o[0] + fma(u[0] - o[0], gain, signal[0]), o[1] + fma(u[1] - o[1], gain, signal[1])
        store3(out, j, (first, second, o[2] + fma(u[2] - o[2], gain, signal[2])))
    else:
        store3(spare, 0, signal)
        for i in range(j, len(x)):
            out[i] = model.origin[i] + (spare[i - j] + gain * (x[i] - model.origin[i]))


@inline
def _leave(model: Packed, x: ndarray, z: ndarray, y: ndarray, v: ndarray, spare: ndarray, out: ndarray) -> None:
    """Decode up to TILE rows y, and keep of the rest of x what the signal outside the subspace deserves."""
    rows, gains, whole = len(x), spare[PANEL:], x.shape[1] // LANES * LANES
    if len(model.encoder) == 0:
        for n in range(rows):
            for j in range(0, whole, LANES):
                store(out[n], j, fma(load(model.unit, j), load(y[n], j), load(model.origin, j)))
            for j in range(whole, x.shape[1]):
                out[n, j] = model.origin[j] + model.unit[j] * y[n, j]
        return
    for n in range(rows):
        gains[n] = model.numbers[OUTSIDE] / (model.numbers[OUTSIDE] + v[n])
        add_scaled(y[n], -gains[n], z[n])
    for p in range(len(model.decoder)):
        a, b, c, d = times_panel(y, model.decoder[p], rows)
        _emit(model, a, gains[0], x[0], p * PANEL, spare, out[0])
        if rows > 1:
            _emit(model, b, gains[1], x[1], p * PANEL, spare, out[1])
        if rows > 2:
            _emit(model, c, gains[2], x[2], p * PANEL, spare, out[2])
        if rows > 3:
            _emit(model, d, gains[3], x[3], p * PANEL, spare, out[3])


@routine
def _weigh_all(model: Packed, z: ndarray, v: ndarray, found: ndarray, lanes: ndarray, y: ndarray) -> None:
    """Fill in y for the rows that took no walk."""
    rank = len(model.spectrum)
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
) -> None:
    model = Packed(*fields)
    width, d = model.landmarks.shape[1], model.edge_embeddings.shape[1]
    room = max(width, len(model.encoder) * PANEL)
    held = min(LANES, len(x) + -len(x) % TILE)
    z, y = np.zeros((held, room), x.dtype), np.zeros((held, room), x.dtype)
    centred = np.empty((TILE, len(model.origin) if len(model.encoder) else 0), x.dtype)
    if 1 < len(x) < TILE:  # rows that are multiplied and dropped must not hold slow subnormals
        centred[len(x) :] = 0
    lanes = np.empty((4, width + TILE if task == POSTERIOR else 0, LANES), x.dtype)
    scratch, weights = np.empty(d + PANEL + TILE, x.dtype), np.empty(int(model.numbers[WIDEST]) + 2)
    v = np.ones(LANES, x.dtype)
    while True:
        first = take_ticket(counter) * _TICKET
        if first >= len(x):
            return
        for start in range(first, min(first + _TICKET, len(x)), LANES):
            rows, here, any_wide = x[start : start + LANES], found[start : start + LANES], False
            for n in range(0, len(rows), TILE):
                _enter(model, rows[n : n + TILE], centred, z[n:])
            for n in range(len(rows)):
                row, level = z[n, :width], variance[start + n if len(variance) > 1 else 0]
                v[n] = level
                if not math.isfinite(squared_distance(row, model.landmarks[0])):
                    here[n, 0], here[n, 1], here[n, 2] = NOT_FINITE, 0, 0
                elif task == POSTERIOR and level > model.numbers[WALK_LIMIT]:
                    here[n, 0], any_wide = NO_WALK, True
                else:
                    i, here[n, 1], here[n, 2] = locate(model, row, level, search, scratch)
                    here[n, 0] = i
                    if task == POSTERIOR:
                        posterior_mean(model, i, row, level, weights, y[n, :width])
                    elif task == PROJECT:
                        project(model.landmarks[i], model.bases[i, :d], row, y[n, :width])
            if any_wide:
                _weigh_all(model, z, v, here, lanes, y)
            if task != LOCATE:
                for n in range(0, len(rows), TILE):
                    _leave(model, rows[n : n + TILE], z[n:], y[n:], v[n:], scratch, out[start + n :])
                for n in range(len(rows)):
                    if here[n, 0] == NOT_FINITE:
                        out[start + n] = np.nan


def run(model: Packed, x: ndarray, variance: ndarray, task: int, search: int, out: ndarray) -> ndarray:
    """Denoise x [B, D] into `out`, at `variance` [1] or [B]. Returns landmark, steps and cost, [B, 3]."""
    found = np.empty((len(x), 3), np.int64)
    # A walk and its estimate take about as long as 100 passes over a row in graph coordinates.
    work = len(x) * (2 * model.encoder.size + 100 * model.landmarks.shape[1] + 5000)
    share(_forward, work, tuple(model), x, variance, task, search, out, found)
    return found
