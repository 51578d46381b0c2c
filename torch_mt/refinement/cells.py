"""The statistics of the samples around each landmark, which all the mixture learners gather by one kernel."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..growth.radius import NEIGHBOURS
from ..model import Model
from ..native.jit import inline, kernel
from ..native.products import clear, product
from ..native.simd import WIDE, fma, item, load_wide, padded, put, store, take_ticket
from ..native.threads import scratch, share, shared, take_seat, threads_for
from ..noise import marchenko_pastur

# Rows of the linear model in a pooled covariance, for each of the region's. A new row leaves the span of both.
LINEAR_POOLING = 0.5
_AT_ONCE = 64  # rows whose products are added to a scatter matrix


def effective_rows(cell_rows: Tensor, pooling: float, share: Tensor | float, region: Tensor) -> Tensor:
    """The number of rows of equal weight that would tell a covariance as well as a pooled one is told.

    That has `cell_rows` rows, and the `region`'s rows with the weight `share` in all. Its other parts have no error.
    """
    return (cell_rows + pooling * (1 + LINEAR_POOLING)) ** 2 / (
        cell_rows + share * (share + 2 * cell_rows) / region
    ).clamp(min=1)


@kernel
def _bucket(owners: ndarray, filled: ndarray, order: ndarray) -> None:
    """A counting sort of the places in `owners`, given where each landmark's run starts."""
    for place in range(len(owners)):
        if owners[place] >= 0:
            order[filled[owners[place]]] = place
            filled[owners[place]] += 1


def _runs(owners: ndarray, size: int) -> tuple[ndarray, ndarray]:
    """Where each landmark's run starts, and the places in `owners` that make up the runs."""
    counts = np.bincount(owners + 1, minlength=size + 1)
    starts = counts.cumsum() - counts[0]
    order = np.empty(starts[-1], np.int64)
    _bucket(owners, starts.copy(), order)
    return starts, order


@inline
def _weighted_offset(z: ndarray, source: int, rank: int, factor: float, rows: ndarray, row: int, sums: ndarray) -> None:
    """Write a row of z less the anchor, times a factor, to `rows`. `sums` holds the anchor and the total offset."""
    width = rank + -rank % WIDE
    for j in range(0, rank - rank % WIDE, WIDE):
        store(rows, row + j, load_wide(z, source + j))
    for j in range(rank - rank % WIDE, width):
        put(rows, row + j, item(z, source + j) if j < rank else 0)
    for j in range(0, width, WIDE):
        weighted = (load_wide(rows, row + j) - load_wide(sums, j)) * factor
        store(rows, row + j, weighted)
        store(sums, width + j, fma(factor, weighted, load_wide(sums, width + j)))


@inline
def _merge_run(cell: int, total: float, anchors: ndarray, sums: ndarray, products: ndarray, out: tuple) -> None:
    """Add a run of this `total` weight to its cell, by Chan, Golub and LeVeque's pairwise update."""
    mass, mean, scatter = out
    rank, before = mean.shape[1], item(mass, cell)
    width, part = rank + -rank % WIDE, total / (before + total)
    put(mass, cell, before + total)
    for a in range(rank):
        at, step = cell * rank + a, item(sums, width + a) / total
        shift = item(anchors, at) - item(mean, at) + step  # from the old mean to that of the run
        put(sums, a, shift)
        put(mean, at, item(mean, at) + part * shift)
        for b in range(a + 1):
            within = item(products, a * width + b) - step * item(sums, width + b)
            merged = item(scatter, at * rank + b) + within + before * part * shift * item(sums, b)
            put(scatter, at * rank + b, merged)
            put(scatter, (cell * rank + b) * rank + a, merged)


@shared
def _accumulate(
    counter: ndarray, z: ndarray, weights: ndarray, runs: tuple, anchors: ndarray, out: tuple, room: ndarray
) -> None:
    """Merge the rows of each run into the statistics that `out` holds.

    The sums of a run are taken about its anchor, in the precision of the `room`.
    """
    (starts, order), rank = runs, anchors.shape[1]
    owners_of_a_row, width = len(weights) // max(len(z), 1), rank + -rank % WIDE
    sums = room[take_seat(counter)]
    rows, products = sums[2 * width :], sums[(2 + _AT_ONCE) * width :]
    while True:
        cell = take_ticket(counter)
        if cell >= len(anchors):
            return
        begin, end, total = item(starts, cell), item(starts, cell + 1), 0.0
        if begin == end:
            continue
        clear(products)
        for j in range(rank):
            put(sums, j, item(anchors, cell * rank + j))
            put(sums, width + j, 0)
        for first in range(begin, end, _AT_ONCE):
            count = min(end - first, _AT_ONCE)
            for n in range(count):
                place = item(order, first + n)
                weight = item(weights, place) + 0.0
                total += weight
                _weighted_offset(
                    z, place // owners_of_a_row * z.shape[1], rank, math.sqrt(weight), rows, n * width, sums
                )
            product(products, rows, rows, (width, 1, width, width), rank, count, width, True)
        if total > 0:
            _merge_run(cell, total, anchors, sums, products, out)


@dataclass
class Cells:
    """Weighted count [M], mean [M, r] and scatter about the mean [M, r, r], in float64."""

    mass: Tensor
    mean: Tensor
    scatter: Tensor

    @classmethod
    def empty(cls, size: int, rank: int) -> "Cells":
        return cls(*(torch.zeros(size, *[rank] * axes, dtype=torch.float64) for axes in range(3)))

    @classmethod
    def of(cls, z: ndarray, owners: ndarray, weights: ndarray, anchors: Tensor) -> "Cells":
        """Gather the cells of these rows, as `add` takes them. A cell without any lies at its anchor."""
        cells = cls.empty(*anchors.shape)
        cells.mean.copy_(anchors)
        cells.add(z, owners, weights, anchors)
        return cells

    @classmethod
    def of_runs(cls, z: ndarray, order: ndarray, bounds: ndarray, rank: int) -> "Cells":
        """The cells `order[bounds[i] : bounds[i + 1]]` of the first `rank` columns of z, none of which is empty.

        They are summed in single precision, which takes half the time and suffices under the noise of windows.
        """
        anchors = torch.from_numpy(z[order[bounds[:-1]], :rank])
        cells = cls.empty(*anchors.shape)
        cells.mean.copy_(anchors)
        cells._merge(z, np.ones(len(z), np.float32), (bounds, order), anchors, np.float32)
        return cells

    @classmethod
    def from_model(cls, model: Model) -> "Cells":
        """Statistics from which `local_models` would draw this model's mixture, or if it is pooled one much like it."""
        mixture, pooling = model.mixture, model.facts.pooling
        mass = mixture.counts.double()
        _, k, rank = mixture.bases.shape
        freedom = (mass - 1).clamp(min=1)[:, None]
        freedom = effective_rows(freedom, pooling, pooling, NEIGHBOURS * freedom) if pooling else freedom
        used = torch.arange(k) < mixture.ranks[:, None]
        signal = (mixture.variances - 1 / mass[:, None]).clamp(min=0) * used
        eigenvalues = marchenko_pastur.eigenvalue_for(signal, rank / freedom) * used
        others = rank - mixture.ranks
        trace = rank + signal.sum(1) + others * (mixture.normal_variance - 1 / mass).clamp(min=0)
        rest = ((trace - eigenvalues.sum(1)) / others.clamp(min=1)).clamp(min=0)[:, None]
        bases = mixture.bases.double()
        covariance = bases.mT @ (((eigenvalues - rest) * used)[..., None] * bases) + rest[..., None] * torch.eye(rank)
        return cls(mass, mixture.landmarks.double(), covariance * (mass - 1)[:, None, None])

    def __getitem__(self, index: Tensor | slice) -> "Cells":
        return Cells(self.mass[index], self.mean[index], self.scatter[index])

    def __setitem__(self, index: Tensor | slice, cells: "Cells") -> None:
        self.mass[index] = cells.mass
        self.mean[index] = cells.mean
        self.scatter[index] = cells.scatter

    def __add__(self, other: "Cells") -> "Cells":
        mass = self.mass + other.mass
        step = other.mean - self.mean
        share = torch.where(mass > 0, other.mass / mass, 0)
        between = (self.mass * share)[:, None, None] * step[:, :, None] * step[:, None]
        return Cells(mass, self.mean + share[:, None] * step, between.add_(self.scatter).add_(other.scatter))

    def add(self, z: ndarray, owners: ndarray, weights: ndarray, anchors: Tensor) -> None:
        """Row n of z counts `weights[n, j]` times for cell `owners[n, j]`, unless that is negative.

        Sums are taken about the `anchors`, which lie near the means. Only the cells that get rows cost anything.
        """
        self._merge(z, weights.ravel(), _runs(owners.ravel(), len(anchors)), anchors, np.float64)

    def _merge(self, z: ndarray, weights: ndarray, runs: tuple[ndarray, ndarray], anchors: Tensor, dtype: type) -> None:
        out = tuple(array.numpy() for array in vars(self).values())
        width = padded(anchors.shape[1], WIDE)
        threads = threads_for(len(runs[1]) * width**2)
        room = scratch(threads, (2 + _AT_ONCE + width) * width, dtype)
        share(_accumulate, threads, np.ascontiguousarray(z), weights, runs, anchors.contiguous().numpy(), out, room)

    def extended(self, count: int) -> "Cells":
        """A copy with `count` empty cells appended."""
        empty = Cells.empty(count, self.mean.shape[1])
        return Cells(*map(torch.cat, zip(vars(self).values(), vars(empty).values(), strict=True)))

    def faded(self, factor: Tensor) -> "Cells":
        return Cells(self.mass * factor, self.mean, self.scatter * factor[:, None, None])
