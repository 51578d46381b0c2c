"""The forward pass on the CPU, as one kernel for rows that walk and one for rows that weigh all landmarks.

A row goes through every stage while it is in the cache, and nothing the size of the batch is allocated.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy import ndarray

from ...model import Model
from ...native.jit import inline, kernel
from ...native.linear import TILE, aligned_empty, clear, squared_distance
from ...native.simd import LANES, WIDE, take_ticket
from ...native.threads import share, take_seat, threads_for
from ..interface import BREAK_EVEN, LOCATE, MIXED, NO_WALK, NOT_FINITE, POSTERIOR, PROJECT, task_for
from ..levels import TRAINING_VARIANCE
from .all_landmarks import from_lanes, posterior_means, to_lanes
from .frame import enter, leave
from .neighbours import find_landmark, posterior_mean, project
from .packed import OUTSIDE_VARIANCE, PER_SIGMA, Core, Packed, pack
from .workspace import Workspace, borrow

TICKET = 2 * LANES  # rows that a thread takes at a time
LANDMARK, STEPS, MULTIPLICATIONS, SUSPECT = range(4)  # the columns of what a kernel finds


@inline
def gain_outside(model: Core, v: float) -> float:
    return model.numbers[OUTSIDE_VARIANCE] / (model.numbers[OUTSIDE_VARIANCE] + v)


@inline
def is_finite(model: Core, z: ndarray) -> bool:
    """Whether the squared distances of these graph coordinates are."""
    return math.isfinite(squared_distance(z[: model.mixture.landmarks.shape[1]], model.mixture.landmarks[0]))


@inline
def spoil(row: ndarray) -> None:
    for j in range(len(row)):
        row[j] = np.nan


@kernel
def walking(
    counter: ndarray,
    space: Workspace,
    x: ndarray,
    variance: ndarray,
    task: int,
    search: int,
    out: ndarray,
    found: ndarray,
) -> None:
    frame, model = space.frame, space.core
    width = model.mixture.landmarks.shape[1]
    d = model.paths.graph.edge_embeddings.shape[1]
    seat = take_seat(counter)
    tile, along, weights = space.tile[seat], space.along[seat], space.weights[seat]
    z, y = space.rows[seat, 0], space.rows[seat, 1]
    gradient, gains = space.lanes[seat, 0], space.lanes[seat, 1]
    while True:
        first = take_ticket(counter) * TICKET
        if first >= len(x):
            return
        for start in range(first, min(first + TICKET, len(x)), TILE):
            count = min(len(x) - start, TILE)
            enter(frame, x[start:], tile, along, z)
            for n in range(count):
                row = z[n, :width]
                v = variance[start + n if len(variance) > 1 else 0]
                gains[n] = gain_outside(model, v)
                i, steps, cost = NOT_FINITE, 0, 0
                clear(y[n])
                if is_finite(model, row):
                    i, steps, cost = find_landmark(model, row, v, search, gradient)
                    if task == POSTERIOR:
                        posterior_mean(model, i, row, v, weights, y[n, :width])
                    elif task == PROJECT:
                        project(model.mixture.landmarks[i], model.mixture.bases[i, :d], row, y[n, :width])
                found[start + n, LANDMARK] = i
                found[start + n, STEPS] = steps
                found[start + n, MULTIPLICATIONS] = cost
            if task != LOCATE:
                leave(frame, x[start:], z, y, gains, model.numbers[PER_SIGMA], tile, along, out[start:])
                for n in range(count):
                    lost = found[start + n, LANDMARK] == NOT_FINITE
                    found[start + n, SUSPECT] = gains[n] > BREAK_EVEN and not lost
                    if lost:
                        spoil(out[start + n])


@kernel
def _weighing_all(
    counter: ndarray,
    space: Workspace,
    x: ndarray,
    variance: ndarray,
    out: ndarray,
    found: ndarray,
) -> None:
    frame, model = space.frame, space.core
    rank = len(model.mixture.spectrum)
    seat = take_seat(counter)
    tile, along, lanes = space.tile[seat], space.along[seat], space.lanes[seat]
    z, y = space.rows[seat, 0], space.rows[seat, 1]
    v, gains = lanes[4], lanes[5]
    while True:
        start = take_ticket(counter) * WIDE
        if start >= len(x):
            return
        count = min(len(x) - start, WIDE)
        for n in range(0, count, TILE):
            enter(frame, x[start + n :], tile, along, z[n:])
        for n in range(WIDE):
            v[n] = variance[start + n if len(variance) > 1 and n < count else 0]
            gains[n] = gain_outside(model, v[n] + 0.0)
        for n in range(count):
            found[start + n, LANDMARK] = NO_WALK if is_finite(model, z[n]) else NOT_FINITE
        to_lanes(z, count, rank, lanes[0])
        posterior_means(model, lanes[0], v, lanes[1], lanes[2], lanes[3])
        clear(y)
        from_lanes(lanes[3], rank, y)
        for n in range(0, count, TILE):
            leave(
                frame, x[start + n :], z[n:], y[n:], gains[n:], model.numbers[PER_SIGMA], tile, along, out[start + n :]
            )
        for n in range(start, start + count):
            found[n, SUSPECT] = gains[n - start] > BREAK_EVEN and found[n, LANDMARK] != NOT_FINITE
            if found[n, LANDMARK] == NOT_FINITE:
                spoil(out[n])


def run(kernel: Callable[..., None], model: Packed, work: int, *arguments: object) -> None:
    threads = threads_for(work)
    space = borrow(model, threads)
    share(kernel, threads, space, *arguments)
    model.idle.append(space)


def output_for(x: ndarray) -> ndarray:
    """NumPy asks for huge pages, whose first touch costs far less than torch's."""
    return np.empty_like(x) if len(x) < TICKET else aligned_empty(x.shape, x.dtype)


def denoise(model: Packed, x: ndarray, variance: ndarray, task: int, search: int) -> tuple[ndarray, ndarray]:
    """The estimates of x [B, D] at the noise `variance` [1] or [B], and what the walks found [B, 4].

    A row is suspect if its estimate lies farther from it than the training noise explains.
    """
    out = output_for(x)
    found = np.empty((len(x), 4), np.int64)
    run(walking, model, len(x) * model.work, x, variance, task, search, out, found)
    return out, found


def denoise_by_all(model: Packed, x: ndarray, variance: ndarray) -> tuple[ndarray, ndarray]:
    """The same with every landmark weighed."""
    out = output_for(x)
    found = np.empty((len(x), 4), np.int64)
    run(_weighing_all, model, len(x) * (model.work + model.core.mixture.bases.size), x, variance, out, found)
    return out, found


def locate(model: Packed, x: ndarray, search: int, variance: ndarray = TRAINING_VARIANCE) -> ndarray:
    """Each row's landmark, and the steps and multiplications of its walk, [B, 3]."""
    found = np.empty((len(x), 4), np.int64)
    run(walking, model, len(x) * model.work, x, variance, LOCATE, search, x, found)
    return found[:, :SUSPECT]


def estimate(model: Model, x: ndarray) -> ndarray:
    """What `m(x)` gives, for learning, whose models each serve one call."""
    return denoise(pack(model, x.dtype.type), x, TRAINING_VARIANCE, task_for(model.rules, None), MIXED)[0]
