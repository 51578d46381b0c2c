"""Cells by k-means, as a start for mixtures that do not grow."""

import math

import numpy as np
import torch
from numpy import ndarray

from ..native.products import times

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


def spread_out(z: ndarray, size: int, generator: np.random.Generator) -> ndarray:
    """Rows to start from that leave out no cluster, by greedy k-means++ (Arthur and Vassilvitskii, 2007)."""
    some = torch.from_numpy(z[: _SEEDING // 8 * size]).double()
    chosen, gaps = [0], torch.cdist(some[:1], some)[0].square()
    while len(chosen) < size and gaps.sum() > 0:
        tried = generator.choice(len(some), 2 + int(math.log(size)), p=(gaps / gaps.sum()).numpy())
        left = torch.cdist(some[tried], some).square().minimum(gaps)
        best = int(left.sum(1).argmin())
        chosen.append(int(tried[best]))
        gaps = left[best]
    return z[chosen]


def k_means(z: ndarray, metric: ndarray, start: ndarray | int, rounds: int, generator: np.random.Generator) -> ndarray:
    """The cell [n] of each row of z [n, r] in a diagonal `metric` [r], from these centres or so many random rows."""
    size = start if isinstance(start, int) else len(start)
    some = z[generator.choice(len(z), min(len(z), _SEEDING * size), replace=False)]
    centres = some[:size] if isinstance(start, int) else start
    for _ in range(rounds):
        order, bounds, _ = by_cell(_nearest(some, centres, metric), len(centres))
        centres = np.add.reduceat(some[order], bounds[:-1]) / np.diff(bounds).astype(np.float32)[:, None]
    return _nearest(z, centres, metric)
