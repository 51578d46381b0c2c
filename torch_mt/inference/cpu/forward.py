"""The forward pass on the CPU, as one kernel for rows that walk and one for rows that weigh all landmarks.

A row goes through every stage while it is in the cache, and nothing the size of the batch is allocated.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy import ndarray

from ...native.jit import inline, routine
from ...native.products import PANEL, TILE, assign, clear, dot
from ...native.simd import WIDE, aligned_empty, item, padded, store
from ...native.threads import share, shared, take_seat, take_task, threads_for
from ..interface import EXHAUSTIVE, LOCATE, MIXED, NO_WALK, NOT_FINITE, POSTERIOR, PROJECT, TRAINING_VARIANCE
from .all_landmarks import from_lanes, posterior_means, to_lanes
from .frame import enter, leave
from .neighbours import find_landmark, first_scan, linear_height, posterior_mean, project
from .packed import OUTSIDE_VARIANCE, QUIET, STRUCTURED, PackedModel, Workspace, borrow
from .scan import nearest_lane, nearest_to_lanes
from .walk import descend_together

LANDMARK, STEPS, MULTIPLICATIONS, SUSPECT = range(4)  # the columns of what a kernel finds
_CACHED = 1 << 18  # values in the bases of a mixture that a core's own cache holds
# For the graph coordinates of a batch, by dtype, where none are kept.
NONE_KEPT: dict[type, ndarray] = {dtype: np.empty((0, 0), dtype) for dtype in (np.float32, np.float64)}


@routine
def take_rows(counter: ndarray, space: Workspace, seat: int, x: ndarray, known: ndarray, variance: ndarray) -> tuple:
    """Enter the next WIDE rows of x, if any are left. Returns their place and number, and a bit for each that is lost.

    Leaves their coordinates in `rows[0]`, zeros in `rows[1]`, and their variances and gains in `per_row`.
    The coordinates are copied from `known`, unless that is empty.
    """
    start = take_task(counter, seat, -(-len(x) // WIDE)) * WIDE
    count = max(min(len(x) - start, WIDE), 0)
    z, per_row = space.rows[seat, 0], space.per_row[seat]
    outside = space.core.numbers[OUTSIDE_VARIANCE]
    if len(known) == 0:
        enter(space.frame, x[start : start + count], space.stages[seat, 0], space.centred[seat], space.along[seat], z)
    for n in range(count * (len(known) > 0)):
        assign(z[n], known[start + n])
    clear(space.rows[seat, 1, : count + -count % TILE])
    lost = 0
    for n in range(WIDE):
        v = item(variance, start + n if len(variance) > 1 and n < count else 0)
        per_row[0, n] = v
        per_row[1, n] = outside / (outside + v) if n < count else 0
    for n in range(count):
        if not math.isfinite(dot(z[n], z[n])):
            lost |= 1 << n
            clear(z[n])
    return start, count, lost


@routine
def _give_rows(space: Workspace, seat: int, x: ndarray, out: ndarray, found: ndarray, kept: ndarray) -> None:
    """Decode the estimates in `rows[1]` of the rows x that were taken last. `kept` gets the coordinates of x."""
    rows, per_row = space.rows[seat], space.per_row[seat]
    numbers = space.core.numbers
    stage, along = space.stages[seat, 0], space.along[seat]
    leave(space.frame, x, rows[0], rows[1], per_row[1], stage, along, out, per_row[2])
    for n in range(len(x)):
        lost = found[n, LANDMARK] == NOT_FINITE
        found[n, SUSPECT] = not (lost or numbers[QUIET] <= per_row[2, n] <= numbers[STRUCTURED])
        for j in range(x.shape[1] * lost):
            out[n, j] = np.nan
        if len(kept):
            assign(kept[n], rows[0, n])


@inline
def start_walks(space: Workspace, seat: int, search: int, found: ndarray) -> None:
    """Fill in `found` for the rows that were taken last, as far as they can go together."""
    model = space.core
    rank = len(model.mixture.spectrum)
    z, lanes, nearest = space.rows[seat, 0], space.lanes[seat, 0], space.per_row[seat, 2]
    points, listed = first_scan(model, search)
    together = 2 * len(found) > WIDE and listed > 1
    if together:
        to_lanes(z, len(found), rank, lanes)
        store(nearest, 0, nearest_to_lanes(points, listed, lanes))
    for n in range(len(found)):
        place = int(nearest[n]) if together else nearest_lane(points, z[n]) if listed > 1 else 0
        found[n, LANDMARK] = place if search == EXHAUSTIVE else item(model.paths.graph.entries, place)
        found[n, STEPS] = 0
        found[n, MULTIPLICATIONS] = rank * listed
    if together and search == MIXED and model.mixture.bases.size > _CACHED:
        descend_together(model.paths, z, rank, found, lanes)


@shared
def walking(
    counter: ndarray,
    space: Workspace,
    x: ndarray,
    variance: ndarray,
    task: int,
    search: int,
    out: ndarray,
    found: ndarray,
    kept: ndarray,
) -> None:
    model = space.core
    width = len(model.spectrum)
    d = model.paths.graph.edge_embeddings.shape[1]
    seat = take_seat(counter)
    weights, gained, scratch = space.weights[seat], space.gained[seat], space.lanes[seat, 0]
    z, y = space.rows[seat, 0], space.rows[seat, 1]
    height = 0.0
    while True:
        start, count, lost = take_rows(counter, space, seat, x, x[:0], variance)
        if count == 0:
            return
        results = found[start : start + count]
        start_walks(space, seat, search, results)
        for n in range(count):
            row = z[n, :width]
            v = variance[start + n if len(variance) > 1 else 0]
            if n == 0 or len(variance) > 1:
                height = linear_height(model, row, v)
            if lost >> n & 1:
                results[n, LANDMARK] = NOT_FINITE
                results[n, STEPS] = results[n, MULTIPLICATIONS] = 0
                continue
            i, weighed = results[n, LANDMARK], 0
            if search != EXHAUSTIVE:
                i, steps, cost, weighed = find_landmark(model, row, v, search, i, scratch, weights, gained)
                results[n, LANDMARK] = i
                results[n, STEPS] += steps
                results[n, MULTIPLICATIONS] += cost
            if task == POSTERIOR:
                posterior_mean(model, i, row, v, height, weighed, weights, gained, y[n])
            elif task == PROJECT:
                project(model.mixture.landmarks[i], model.mixture.bases[i, :d], row, y[n, :width])
        if task != LOCATE:
            _give_rows(space, seat, x[start : start + count], out[start:], found[start:], kept[start:])


@shared
def weighing_all(
    counter: ndarray, space: Workspace, x: ndarray, variance: ndarray, out: ndarray, found: ndarray, kept: ndarray
) -> None:
    rank = len(space.core.mixture.spectrum)
    seat = take_seat(counter)
    rows, lanes = space.rows[seat], space.lanes[seat]
    while True:
        start, count, lost = take_rows(counter, space, seat, x, x[:0], variance)
        if count == 0:
            return
        for n in range(count):
            found[start + n, LANDMARK] = NOT_FINITE if lost >> n & 1 else NO_WALK
        to_lanes(rows[0], count, rank, lanes[0])
        posterior_means(space.core, lanes[0], space.per_row[seat, 0], lanes[1], lanes[2])
        from_lanes(lanes[2], count, rank, rows[1])
        _give_rows(space, seat, x[start : start + count], out[start:], found[start:], kept[start:])


def run(kernel: Callable[..., None], model: PackedModel, work: int, *arguments: object) -> None:
    threads = threads_for(work)
    space = borrow(model, threads)
    share(kernel, threads, space, *arguments)
    model.idle.append(space)


def output_for(x: ndarray) -> ndarray:
    """NumPy asks for huge pages, whose first touch costs far less than torch's."""
    return np.empty_like(x) if len(x) < WIDE else aligned_empty(x.shape, x.dtype)


def room_for_coordinates(model: PackedModel, count: int) -> ndarray:
    """Where a forward pass can keep the graph coordinates of so many rows, which a backward pass then need not find."""
    return np.empty((count, padded(len(model.core.spectrum), PANEL)), model.dtype)


def denoise(
    model: PackedModel, x: ndarray, variance: ndarray, task: int, search: int, kept: ndarray | None = None
) -> tuple[ndarray, ndarray]:
    """The estimates of x [B, D] at the noise `variance` [1] or [B], and what the walks found [B, 4].

    A row is suspect if it lost more or less than the training noise explains. `kept` is `room_for_coordinates`.
    """
    out = output_for(x)
    found = np.empty((len(x), 4), np.int64)
    kept = NONE_KEPT[model.dtype] if kept is None else kept
    run(walking, model, len(x) * model.work, x, variance, task, search, out, found, kept)
    return out, found


def denoise_by_all(
    model: PackedModel, x: ndarray, variance: ndarray, kept: ndarray | None = None
) -> tuple[ndarray, ndarray]:
    """Denoise rows by the posterior mean over all landmarks."""
    out = output_for(x)
    found = np.empty((len(x), 4), np.int64)
    kept = NONE_KEPT[model.dtype] if kept is None else kept
    run(weighing_all, model, len(x) * (model.work + model.core.mixture.bases.size), x, variance, out, found, kept)
    return out, found


def locate(model: PackedModel, x: ndarray, search: int, variance: ndarray = TRAINING_VARIANCE) -> ndarray:
    """Walk each row, and return its landmark and the steps and multiplications that it took, [B, 3]."""
    found = np.empty((len(x), 4), np.int64)
    run(walking, model, len(x) * model.work, x, variance, LOCATE, search, x, found, NONE_KEPT[model.dtype])
    return found[:, :SUSPECT]
