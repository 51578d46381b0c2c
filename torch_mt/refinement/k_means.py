"""Cells by k-means, as a start for mixtures that do not grow."""

import numpy as np
from numpy import ndarray

from ..native.product import times

_FEWEST_ROWS = 4
_SEEDING = 128  # rows for each cell, from which the centres are found
_CHUNK = 1 << 13  # rows


def by_cell(owners: ndarray, size: int) -> tuple[ndarray, ndarray, ndarray]:
    """The order and the bounds of the cells, and the number that each had. Too small ones join the largest."""
    counts = np.bincount(owners, minlength=size)
    owners = np.where(counts[owners] < _FEWEST_ROWS, counts.argmax(), owners)
    counts = np.bincount(owners, minlength=size)
    kept = np.flatnonzero(counts)
    order = owners.astype(np.min_scalar_type(size)).argsort(kind="stable")  # short integers are sorted by radix
    return order, np.r_[0, counts[kept].cumsum()], kept


def _nearest(z: ndarray, centres: ndarray, metric: ndarray) -> ndarray:
    weighted = centres * metric
    lengths = (weighted * centres).sum(1) / 2
    parts = (times(z[first : first + _CHUNK], weighted.T) for first in range(0, len(z), _CHUNK))
    return np.concatenate([(part[:, : len(centres)] - lengths).argmax(1) for part in parts])


def k_means(z: ndarray, metric: ndarray, size: int, rounds: int, generator: np.random.Generator) -> ndarray:
    """The cell [n] of each row of z [n, r], among at most `size`, in a diagonal `metric` [r]."""
    some = z[generator.choice(len(z), min(len(z), _SEEDING * size), replace=False)]
    centres = some[:size]
    for _ in range(rounds):
        order, bounds, _ = by_cell(_nearest(some, centres, metric), len(centres))
        centres = np.add.reduceat(some[order], bounds[:-1]) / np.diff(bounds).astype(np.float32)[:, None]
    return _nearest(z, centres, metric)
