"""The nearest of many points, which lie across the lanes of vectors."""

from typing import Any

import numpy as np
from numpy import ndarray

from ...native.jit import inline
from ...native.simd import (
    LANES,
    WIDE,
    aligned,
    at_least_lane,
    fma,
    item,
    load,
    load_wide,
    maximum,
    padded,
    splat,
    splat_wide,
    total,
    where_less,
)

GROUP = 4 * WIDE  # points that a scan takes at a time


def across_lanes(points: ndarray) -> ndarray:
    """Lay points [n, r] out as [n / WIDE, r, WIDE], a point to a lane, in whole groups.

    The last fills the spare lanes.
    """
    filled = points.take(np.arange(padded(len(points), GROUP)), 0, mode="clip")
    return aligned(filled.reshape(len(filled) // WIDE, WIDE, points.shape[1]).swapaxes(1, 2))


def boxes_of(points: ndarray) -> ndarray:
    """The lowest and the highest coordinates of each group of points [n, r], as [n / GROUP, 2, ≥ r]."""
    by_place = points.take(np.arange(padded(len(points), GROUP)).reshape(-1, GROUP).T, 0, mode="clip")
    return aligned(np.stack([by_place.min(0), by_place.max(0)], 1), LANES)


@inline
def _nearer(distance: Any, first: int, least: Any, place: Any) -> tuple:
    return where_less(distance, least, distance, least), where_less(distance, least, first, place)


@inline
def _scan_group(points: ndarray, group: int, z: ndarray, least: Any, place: Any) -> tuple:
    rank = points.shape[1]
    a = b = c = d = splat_wide(z, 0)
    for j in range(rank):
        at = group * GROUP * rank + j * WIDE
        step = item(z, j) - load_wide(points, at)
        a = fma(step, step, a)
        step = item(z, j) - load_wide(points, at + rank * WIDE)
        b = fma(step, step, b)
        step = item(z, j) - load_wide(points, at + 2 * rank * WIDE)
        c = fma(step, step, c)
        step = item(z, j) - load_wide(points, at + 3 * rank * WIDE)
        d = fma(step, step, d)
    least, place = _nearer(a, group * GROUP, least, place)
    least, place = _nearer(b, group * GROUP + WIDE, least, place)
    least, place = _nearer(c, group * GROUP + 2 * WIDE, least, place)
    return _nearer(d, group * GROUP + 3 * WIDE, least, place)


@inline
def nearest_lane(points: ndarray, z: ndarray) -> int:
    """The first of the points laid out by `across_lanes` that is nearest to z."""
    least = splat_wide(z, np.inf)
    place = splat_wide(z, 0)
    for group in range(len(points) // 4):
        least, place = _scan_group(points, group, z, least, place)
    return at_least_lane(least, place)


@inline
def nearest_within(points: ndarray, boxes: ndarray, z: ndarray, limit: float) -> int:
    """Find the nearest point, where one is known to lie within the distance² `limit`. The boxes beyond are skipped."""
    least = splat_wide(z, np.inf)
    place = splat_wide(z, 0)
    for group in range(len(boxes)):
        squares = splat(z, 0)
        for j in range(0, len(z), LANES):
            at = 2 * group * len(z) + j
            gap = maximum(maximum(load(boxes, at) - load(z, j), load(z, j) - load(boxes, at + len(z))), 0.0)
            squares = fma(gap, gap, squares)
        if total(squares) <= 1.001 * limit:  # which was summed in another order
            least, place = _scan_group(points, group, z, least, place)
    return at_least_lane(least, place)


@inline
def nearest_to_lanes(points: ndarray, count: int, z: ndarray) -> Any:
    """Find the nearest of the first `count` points for rows z [r, WIDE], one to a lane, which share each point."""
    rank = points.shape[1]
    least = splat_wide(z, np.inf)
    place = splat_wide(z, 0)
    for first in range(0, count, 4):
        a = b = c = d = splat_wide(z, 0)
        at = first // WIDE * rank * WIDE + first % WIDE
        for j in range(0, rank * WIDE, WIDE):
            x = load_wide(z, j)
            sa, sb = x - item(points, at + j), x - item(points, at + j + 1)
            sc, sd = x - item(points, at + j + 2), x - item(points, at + j + 3)
            a, b, c, d = fma(sa, sa, a), fma(sb, sb, b), fma(sc, sc, c), fma(sd, sd, d)
        least, place = _nearer(a, first, least, place)
        least, place = _nearer(b, first + 1, least, place)
        least, place = _nearer(c, first + 2, least, place)
        least, place = _nearer(d, first + 3, least, place)
    return place
