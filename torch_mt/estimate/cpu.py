"""The forward pass on the CPU as one kernel: enter the subspace, walk, estimate and leave.

A row goes through every stage while it is in the cache, and nothing the size of the batch is allocated.
"""

import math

import numpy as np
from numpy import ndarray

from ..native.jit import inline, kernel, routine
from ..native.linear import TILE, squared_distance, times, times_transposed
from ..native.simd import LANES, fma, load, store, take_ticket
from ..native.threads import share
from .near import locate, posterior_mean, project
from .packed import OUTSIDE, WALK_LIMIT, WIDEST, Packed
from .wide import posterior_means

PROJECT, POSTERIOR, LOCATE = range(3)
NOT_FINITE, NO_WALK = -1, -2  # what stands in the place of a row's landmark


@inline
def _centre(model: Packed, x: ndarray, out: ndarray) -> None:
    whole = len(x) // LANES * LANES
    for j in range(0, whole, LANES):
        store(out, j, (load(x, j) - load(model.origin, j)) * load(model.per_unit, j))
    for j in range(whole, len(x)):
        out[j] = (x[j] - model.origin[j]) * model.per_unit[j]


@inline
def _restore(model: Packed, y: ndarray, gain: float, x: ndarray, out: ndarray) -> None:
    """out = origin + unit·y + gain·(x − origin)."""
    whole = len(x) // LANES * LANES
    for j in range(0, whole, LANES):
        origin = load(model.origin, j)
        store(out, j, origin + fma(load(x, j) - origin, gain, load(model.unit, j) * load(y, j)))
    for j in range(whole, len(x)):
        out[j] = model.origin[j] + (model.unit[j] * y[j] + gain * (x[j] - model.origin[j]))


@routine
def enter(model: Packed, x: ndarray, centred: ndarray, z: ndarray) -> None:
    """The graph coordinates z of up to eight rows x."""
    for first in range(0, len(x), TILE):
        rows = min(TILE, len(x) - first)
        for n in range(rows):
            _centre(model, x[first + n], centred[n] if len(model.encoder) else z[first + n])
        if len(model.encoder):
            times_transposed(centred, model.encoder, z[first : first + TILE], rows)


@routine
def _leave(model: Packed, x: ndarray, z: ndarray, y: ndarray, v: ndarray, wide: ndarray, out: ndarray) -> None:
    """Decode y, and keep of the rest of x what the signal outside the subspace deserves."""
    outside = model.numbers[OUTSIDE]
    for first in range(0, len(x), TILE):
        rows = min(TILE, len(x) - first)
        if len(model.encoder):
            for n in range(first, first + rows):
                gain = outside / (outside + v[n])
                for j in range(0, y.shape[1], LANES):
                    store(y[n], j, load(y[n], j) - load(z[n], j) * gain)
            times(y[first : first + TILE], model.decoder, wide, rows)
        for n in range(first, first + rows):
            if len(model.encoder):
                _restore(model, wide[n - first], outside / (outside + v[n]), x[n], out[n])
            else:
                _restore(model, y[n], 0.0, x[n], out[n])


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
    counter: ndarray, fields: tuple, x: ndarray, variance: ndarray, task: int, search: int, out: ndarray, found: ndarray
) -> None:
    model = Packed(*fields)
    width, d, subspace = model.landmarks.shape[1], model.edge_embeddings.shape[1], len(model.encoder) > 0
    z, y = np.zeros((LANES, width), x.dtype), np.zeros((LANES, width), x.dtype)
    centred = np.zeros((TILE, len(model.origin) * subspace), x.dtype)
    wide = np.empty((TILE, len(model.decoder) * 3 * LANES * subspace), x.dtype)
    lanes = np.empty((4, width + TILE, LANES), x.dtype)
    scratch, weights = np.empty(d + 2 * LANES, x.dtype), np.empty(int(model.numbers[WIDEST]) + 2)
    v = np.ones(LANES, x.dtype)
    while True:
        first = take_ticket(counter) * LANES
        if first >= len(x):
            return
        rows, here = x[first : first + LANES], found[first : first + LANES]
        enter(model, rows, centred, z)
        any_wide = False
        for n in range(len(rows)):
            level = variance[first + n if len(variance) > 1 else 0]
            v[n] = level
            if not math.isfinite(squared_distance(z[n], model.landmarks[0])):
                here[n, 0], here[n, 1], here[n, 2] = NOT_FINITE, 0, 0
            elif task == POSTERIOR and level > model.numbers[WALK_LIMIT]:
                here[n, 0], any_wide = NO_WALK, True
            else:
                i, here[n, 1], here[n, 2] = locate(model, z[n], level, search, scratch)
                here[n, 0] = i
                if task == POSTERIOR:
                    posterior_mean(model, i, z[n], level, weights, y[n])
                elif task == PROJECT:
                    project(model.landmarks[i], model.bases[i, :d], z[n], y[n])
        if any_wide:
            _weigh_all(model, z, v, here, lanes, y)
        if task != LOCATE:
            _leave(model, rows, z, y, v, wide, out[first : first + LANES])
            for n in range(len(rows)):
                if here[n, 0] == NOT_FINITE:
                    out[first + n] = np.nan
                    y[n] = 0


def run(model: Packed, x: ndarray, variance: ndarray, task: int, search: int, out: ndarray) -> ndarray:
    """Denoise x [B, D] into `out`, at `variance` [1] or [B]. Returns landmark, steps and cost, [B, 3]."""
    found = np.empty((len(x), 3), np.int64)
    # A walk and its estimate take about as long as 100 passes over a row in graph coordinates.
    work = len(x) * (2 * model.encoder.size + 100 * model.landmarks.shape[1] + 5000)
    share(_forward, work, tuple(model), x, variance, task, search, out, found)
    return found
