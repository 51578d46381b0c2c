"""A round of the second pass on the CPU. Windows are read where they lie, and a group never leaves the cache.

It does what `second_pass._by_torch` does. A group is held transposed, with a window to a lane, as [D, 2W]: first the W
lanes of the guide, and then those of the noisy data less the guide.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ..native.jit import inline, routine
from ..native.products import ROWS, TILE, product
from ..native.simd import (
    WIDE,
    aligned,
    aligned_zeros,
    fma,
    item,
    largest,
    load_wide,
    maximum,
    padded,
    put,
    splat_wide,
    store,
    take_ticket,
    total,
    where_less,
)
from ..native.threads import scratch, share, shared, threads_for

_FAR = 1e30  # the distance of a candidate that is none
_RUNS = 8  # vectors of candidates that are compared side by side
_MOST_HALVINGS = 48


class GroupTask(NamedTuple):
    """Offsets are into the flattened [N, C, *axes]."""

    compared: ndarray
    guide: ndarray
    excess: ndarray  # the noisy data less the guide
    elements: ndarray  # [D]: of a window
    taper: ndarray  # [D]
    corners: ndarray  # [G]: the first candidate of each group
    references: ndarray  # [G]
    precision: ndarray  # of the noise: [D·D], its diagonal [D], or nothing if it is white
    law: ndarray  # [4, C], as in `WindowNoise`
    group: int
    variance: float
    of_mean: float  # the share of a group's mean excess that is taken off


class _GroupSearch(NamedTuple):
    """The candidates of a group as runs of neighbouring windows, laid out across the lanes of vectors."""

    runs: ndarray  # the offset from a corner of each vector of candidates
    absent: ndarray  # _FAR in the lanes that hold no candidate, and else 0
    lanes: ndarray  # 1 in the W lanes that hold a window of a group, and else 0


@inline
def _add_distances(values: ndarray, runs: ndarray, n: int, at: int, reference: Any, sums: tuple) -> tuple:
    """Add one element's squared differences to the sums of four runs."""
    a, b = load_wide(values, at + item(runs, n)) - reference, load_wide(values, at + item(runs, n + 1)) - reference
    c, d = load_wide(values, at + item(runs, n + 2)) - reference, load_wide(values, at + item(runs, n + 3)) - reference
    return fma(a, a, sums[0]), fma(b, b, sums[1]), fma(c, c, sums[2]), fma(d, d, sums[3])


@routine
def _compare(task: GroupTask, search: _GroupSearch, g: int, distances: ndarray) -> float:
    """Fills in the distances of the candidates from reference g, and returns the largest."""
    values, runs, corner, start = task.compared, search.runs, task.corners[g], task.references[g]
    most = splat_wide(values, 0)
    for n in range(0, len(runs), _RUNS):
        first = second = (most, most, most, most)
        for element in task.elements:
            reference = splat_wide(values, item(values, start + element))
            first = _add_distances(values, runs, n, corner + element, reference, first)
            second = _add_distances(values, runs, n + 4, corner + element, reference, second)
        for run in range(4):
            store(distances, (n + run) * WIDE, first[run])
            store(distances, (n + 4 + run) * WIDE, second[run])
    for n in range(0, len(search.absent), WIDE):
        found = load_wide(distances, n) + load_wide(search.absent, n)
        most = maximum(most, where_less(found, _FAR, found, 0.0))
        store(distances, n, where_less(found, _FAR, found, _FAR))
    return largest(most)


@inline
def _below(distances: ndarray, size: int, limit: float) -> float:
    count = splat_wide(distances, 0)
    for n in range(0, size, WIDE):
        count += where_less(load_wide(distances, n), limit, 1.0, 0.0)
    return total(count)


@routine
def _choose(task: GroupTask, search: _GroupSearch, g: int, distances: ndarray, members: ndarray) -> None:
    """The reference and the windows most like it, by bisection on their distance. Of equals, the first are taken."""
    size = len(search.absent)
    low, high = 0.0, _compare(task, search, g, distances) * 1.01 + 1e-30
    for _ in range(_MOST_HALVINGS):
        middle = low + (high - low) / (2 if low else 4)
        count = _below(distances, size, middle)
        low, high = (middle if count <= task.group else low), (middle if count >= task.group else high)
        if count == task.group:
            break
    members[: task.group] = reference = task.references[g]
    taken = 1
    for least, limit in ((-1.0, low), (low, high)):
        for n in range(0, size if least < limit else 0, WIDE):
            for j in range(WIDE if total(where_less(load_wide(distances, n), limit, 1.0, 0.0)) else 0):
                place = task.corners[g] + search.runs[n // WIDE] + j
                members[taken] = place  # it stays only if it counts, which takes no branch
                distance = distances[n + j]
                counts = (distance >= distances.dtype.type(least)) & (distance < distances.dtype.type(limit))
                taken += counts & (place != reference) & (taken < task.group)
    members[taken : task.group] = reference


@inline
def _centre(row: ndarray, lanes: ndarray, share: float) -> float:
    """Takes this share of their sum off the windows' values, and returns that."""
    sums = splat_wide(row, 0)
    for n in range(0, len(lanes), WIDE):
        sums += load_wide(row, n)
    mean = total(sums) * share
    for n in range(0, len(lanes), WIDE):
        store(row, n, load_wide(row, n) - load_wide(lanes, n) * mean)
    return mean


@routine
def _gather(task: GroupTask, lanes: ndarray, members: ndarray, both: ndarray, means: ndarray) -> None:
    width, size = len(lanes), len(task.elements)
    for j in range(size):
        element = item(task.elements, j)
        for n in range(task.group):
            place = item(members, n) + element
            put(both, 2 * j * width + n, item(task.guide, place))
            put(both, (2 * j + 1) * width + n, item(task.excess, place))
    for j in range(size):
        means[j] = _centre(both[2 * j * width :], lanes, 1 / task.group)
        if task.of_mean:
            _centre(both[(2 * j + 1) * width :], lanes, task.of_mean / task.group)


@inline
def _scale_rows(target: ndarray, source: ndarray, step: int, width: int, factors: ndarray) -> None:
    for j in range(len(factors)):
        for n in range(0, width, WIDE):
            store(target, j * width + n, load_wide(source, j * step + n) * factors[j])


@routine
def _times_precision(task: GroupTask, width: int, both: ndarray, means: ndarray, spare: ndarray, out: ndarray) -> None:
    """The guide times the inverse covariance of the noise at the brightness of its `means`, which are overwritten."""
    size, channels = len(task.elements), task.law.shape[1]
    places = size // channels
    for c in range(channels):
        brightness = 0.0
        for j in range(c * places, (c + 1) * places):
            brightness += means[j] / places
        centre, slope, least, most = task.law[0, c], task.law[1, c], task.law[2, c], task.law[3, c]
        means[c * places : (c + 1) * places] = min(max(1 + slope * (brightness - centre), least), most) ** -0.5
    if len(task.precision) == size:
        for j in range(size):
            means[j] *= means[j] * task.precision[j]
        return _scale_rows(out, both, 2 * width, width, means[:size])
    _scale_rows(spare, both, 2 * width, width, means[:size])
    product(out, task.precision, spare, (width, size, 1, width), size, size, width, False)
    _scale_rows(out, out, width, width, means[:size])


@inline
def _eliminate_among(rows: ndarray, k: int, step: int) -> None:
    """Gauss–Jordan elimination within TILE rows, whose pivots lie in the columns from k on."""
    for pivot in range(TILE):
        inverse = 1 / item(rows, pivot * step + k + pivot)
        one, two, three = (pivot + 1) % TILE * step, (pivot + 2) % TILE * step, (pivot + 3) % TILE * step
        a, b, c = -item(rows, one + k + pivot), -item(rows, two + k + pivot), -item(rows, three + k + pivot)
        for n in range(k // WIDE * WIDE, step, WIDE):
            scaled = load_wide(rows, pivot * step + n) * inverse
            store(rows, pivot * step + n, scaled)
            store(rows, one + n, fma(a, scaled, load_wide(rows, one + n)))
            store(rows, two + n, fma(b, scaled, load_wide(rows, two + n)))
            store(rows, three + n, fma(c, scaled, load_wide(rows, three + n)))


@routine
def _solve(system: ndarray, count: int, width: int, ridge: float) -> None:
    """Turn [G, O] into [·, (G + ridge)⁻¹(O − ridge)], by Gauss–Jordan elimination of TILE columns at a time."""
    step, count = 2 * width, count + -count % TILE
    for k in range(count):
        system[k * step + k] += ridge
        system[k * step + width + k] -= ridge
    for k in range(0, count, TILE):
        rows = system[k * step :]
        _eliminate_among(rows, k, step)
        for n in range(step - WIDE, k - WIDE, -WIDE):  # backwards, as the first vector holds the factors
            a, b = load_wide(rows, n), load_wide(rows, step + n)
            c, d = load_wide(rows, 2 * step + n), load_wide(rows, 3 * step + n)
            for i in range(count - TILE):
                row = (i if i < k else i + TILE) * step
                known = fma(item(system, row + k), a, item(system, row + k + 1) * b)
                known = fma(item(system, row + k + 2), c, fma(item(system, row + k + 3), d, known))
                store(system, row + n, load_wide(system, row + n) - known)


@routine
def _filter(
    task: GroupTask, width: int, both: ndarray, means: ndarray, system: ndarray, spare: ndarray, out: ndarray
) -> float:
    """The noise in a group is its excess less `out` [D, W], times the factor that is returned."""
    size, count = len(task.elements), task.group
    if len(task.precision):
        _times_precision(task, width, both, means, spare, out)
        product(system, out, both, (2 * width, 1, width, 2 * width), count, size, 2 * width, False)
    else:
        product(system, both, both, (2 * width, 1, 2 * width, 2 * width), count, size, 2 * width, False)
    ridge = count * task.variance
    for k in range(count):
        ridge += 1e-6 * system[k * (2 * width + 1)]
    _solve(system, count, width, ridge)
    product(out, both, system[width:], (width, 2 * width, 1, 2 * width), size, count, width, False)
    return count * task.variance / ridge


@shared
def _run(
    counter: ndarray, task: GroupTask, search: _GroupSearch, parts: ndarray, sums: ndarray, chosen: ndarray, room: tuple
) -> None:
    """Part p is the groups from parts[p, 0] to the next part's. Its sums [2, ·] begin at the offset parts[p, 1]."""
    width = len(search.lanes)
    while True:
        p = take_ticket(counter)
        if p >= len(sums):
            return
        members, removed, uses = chosen[p], sums[p, 0], sums[p, 1]
        distances, both, means, system, spare, out = (
            room[0][p],
            room[1][p],
            room[2][p],
            room[3][p],
            room[4][p],
            room[5][p],
        )
        for g in range(parts[p, 0], parts[p + 1, 0]):
            _choose(task, search, g, distances, members)
            _gather(task, search.lanes, members, both, means)
            factor = _filter(task, width, both, means, system, spare, out)
            for j in range(len(task.elements)):
                for n in range(0, width, WIDE):
                    noise = load_wide(both, (2 * j + 1) * width + n) - load_wide(out, j * width + n)
                    store(out, j * width + n, noise * (factor * item(task.taper, j)))
            for n in range(task.group):
                start = item(members, n) - item(parts, 2 * p + 1)
                put(uses, start, item(uses, start) + 1)
                for j in range(len(task.elements)):
                    place = start + item(task.elements, j)
                    put(removed, place, item(removed, place) + item(out, j * width + n))


def filter_groups(task: GroupTask, rows: ndarray, length: int) -> ndarray:
    """Filter all groups.

    Returns [2, values]: the tapered sum of their noise, and the number of windows that start at each place.

    The candidates of a group are `length` neighbours from each of these offsets from its corner.
    """
    dtype = task.guide.dtype.type
    size, count, values = len(task.elements), len(task.references), len(task.guide)
    runs = (rows[:, None] + np.arange(0, length, WIDE)).ravel()
    absent = np.tile(np.arange(padded(length, WIDE)) >= length, len(rows))
    extra = -len(runs) % _RUNS
    absent = np.pad(absent, (0, extra * WIDE), constant_values=True) * dtype(_FAR)
    lanes = aligned(np.ones(task.group, dtype), WIDE)
    search = _GroupSearch(np.pad(runs, (0, extra)), aligned(absent, WIDE), lanes)
    precision = (
        aligned(task.precision.reshape(size, size), ROWS, 1).ravel() if len(task.precision) > size else task.precision
    )
    task = task._replace(compared=np.pad(task.compared, (0, WIDE)), precision=precision)

    # Each thread sums a part of the groups by itself, so that the order of every sum is fixed.
    threads = min(threads_for(count * size * task.group**2), count)
    ends = count * np.arange(threads + 1) // threads
    lows, highs = (which.reduceat(task.corners, ends[:-1]) for which in (np.minimum, np.maximum))
    highs = highs + rows[-1] + length + task.elements[-1]
    sums = aligned_zeros((threads, 2, int((highs - lows).max())), dtype)
    tall, width = padded(size, ROWS), len(lanes)
    sizes = (len(absent), 2 * tall * width, size, 2 * width * width, tall * width, tall * width)
    room = tuple(scratch(threads, length, dtype) for length in sizes)
    parts = np.stack([ends, np.r_[lows, 0]], 1)
    share(_run, threads, task, search, parts, sums, scratch(threads, task.group + 1, np.int64), room)
    out = np.zeros((2, values), dtype)
    for thread_sums, low, high in zip(sums, lows, highs, strict=True):
        out[:, low:high] += thread_sums[:, : high - low]
    return out
