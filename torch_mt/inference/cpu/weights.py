"""Softmax on the CPU. Evidence is a binary logarithm throughout the kernels."""

import math
from typing import Any

from numpy import ndarray

from ...native.jit import inline
from ...native.simd import LANES, exp2, largest, load, maximum, splat, store, total, where_less

BITS = 1 / math.log(2)
LOWEST = -1e30  # stands in for log 0, which would turn differences into NaN
_NEGLIGIBLE = -20 * BITS  # a relative weight that float32 would lose in a sum


@inline
def weight_of(below: Any) -> Any:
    """For a vector of evidence less the highest. A negligible weight is exactly zero."""
    return where_less(below, _NEGLIGIBLE, 0.0, exp2(maximum(below, _NEGLIGIBLE)))


@inline
def running(most: Any, evidence: Any) -> tuple:
    """One more component of a softmax that is kept running, for a row to a lane.

    Returns the highest evidence so far, the component's weight, and the factor for what was summed before.
    """
    highest = maximum(most, evidence)
    return highest, weight_of(evidence - highest), weight_of(most - highest)


@inline
def normalise(evidence: ndarray, count: int) -> tuple:
    """Softmax in place of the first `count`, with room for a vector after them.

    Returns the highest evidence, and the sum of all over that.
    """
    most = splat(evidence, LOWEST)
    store(evidence, count, most)
    for n in range(0, count, LANES):
        most = maximum(most, load(evidence, n))
    highest = largest(most)
    sums = splat(evidence, 0)
    for n in range(0, count, LANES):
        weights = weight_of(load(evidence, n) - highest)
        store(evidence, n, weights)
        sums += weights
    mass = total(sums)
    for n in range(0, count, LANES):
        store(evidence, n, load(evidence, n) / mass)
    return highest, mass
