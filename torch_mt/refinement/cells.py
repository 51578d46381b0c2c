"""The statistics of the samples around each landmark."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..growth.radius import NEIGHBOURS
from ..model import Mixture
from ..native.jit import kernel
from ..native.linear import clear
from ..native.simd import LANES, fma, item, load, padded, store, take_ticket
from ..native.threads import scratch, share, shared, take_seat, threads_for
from ..noise import marchenko_pastur

# Rows of the linear model in a pooled covariance, for each of the region's. A new row leaves the span of both.
LINEAR_POOLING = 0.5


def effective_rows(own: Tensor, pooling: float, share: Tensor | float, region: Tensor) -> Tensor:
    """So many rows of equal weight would tell a covariance as well as a pooled one is told.

    That has `own` rows, and the `region`'s rows with the weight `share` in all. Its other parts have no error.
    """
    return (own + pooling * (1 + LINEAR_POOLING)) ** 2 / (own + share * (share + 2 * own) / region).clamp(min=1)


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


@shared
def _accumulate(
    counter: ndarray, z: ndarray, weights: ndarray, runs: tuple, anchors: ndarray, out: tuple, room: ndarray
) -> None:
    """Merge the rows of each run into the statistics that `out` holds."""
    starts, order = runs
    mass, mean, scatter = out
    rank = z.shape[1]
    per_row = len(weights) // max(len(z), 1)
    width = rank + -rank % LANES
    seat = room[take_seat(counter)]
    w = seat[:LANES]
    sums = seat[LANES : LANES + (rank + 1) * width]  # of products, and then of the offsets themselves
    rows = seat[LANES + len(sums) :]
    while True:
        i = take_ticket(counter)
        if i >= len(anchors):
            return
        if starts[i] == starts[i + 1]:
            continue
        clear(sums)
        total = 0.0
        for first in range(starts[i], starts[i + 1], 4):  # four samples to a pass over the sums
            for n in range(4):
                place = item(order, min(first + n, item(starts, i + 1) - 1))
                w[n] = item(weights, place) * (first + n < item(starts, i + 1))
                total += item(w, n)
                at = place // per_row * rank
                for j in range(rank):
                    rows[n * width + j] = np.float64(item(z, at + j)) - item(anchors, i * rank + j)
            for a in range(rank + 1):
                f0 = item(w, 0) * (item(rows, a) if a < rank else 1)
                f1 = item(w, 1) * (item(rows, width + a) if a < rank else 1)
                f2 = item(w, 2) * (item(rows, 2 * width + a) if a < rank else 1)
                f3 = item(w, 3) * (item(rows, 3 * width + a) if a < rank else 1)
                for b in range(0, min(a + 1, rank), LANES):
                    y = fma(f0, load(rows, b), fma(f1, load(rows, width + b), load(sums, a * width + b)))
                    y = fma(f2, load(rows, 2 * width + b), fma(f3, load(rows, 3 * width + b), y))
                    store(sums, a * width + b, y)
        if not total > 0:
            continue
        before = mass[i]
        mass[i] = before + total
        part = total / mass[i]
        scale = 1 / total
        for a in range(rank):
            step = item(sums, rank * width + a) * scale
            rows[a] = shift = item(anchors, i * rank + a) - mean[i, a] + step
            mean[i, a] += part * shift
            for b in range(a + 1):
                within = item(sums, a * width + b) - step * item(sums, rank * width + b)
                scatter[i, a, b] = scatter[i, b, a] = scatter[i, a, b] + within + before * part * shift * item(rows, b)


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
        """Of these rows, as `add` takes them. A cell without any lies at its anchor."""
        cells = cls.empty(*anchors.shape)
        cells.mean.copy_(anchors)
        cells.add(z, owners, weights, anchors)
        return cells

    @classmethod
    def from_mixture(cls, mixture: Mixture, pooling: float = 0.0) -> "Cells":
        """Statistics from which `local_models` would draw this mixture, or with `pooling` one much like it."""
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
        runs = _runs(owners.ravel(), len(anchors))
        out = tuple(array.numpy() for array in vars(self).values())
        threads = threads_for(len(runs[1]) * (z.shape[1] + LANES) ** 2)
        room = scratch(threads, LANES + (z.shape[1] + 5) * padded(z.shape[1]), np.float64)
        z = np.ascontiguousarray(z)
        share(_accumulate, threads, z, weights.ravel(), runs, anchors.contiguous().numpy(), out, room)

    def extended(self, count: int) -> "Cells":
        """With so many empty cells after these."""
        empty = Cells.empty(count, self.mean.shape[1])
        return Cells(*map(torch.cat, zip(vars(self).values(), vars(empty).values(), strict=True)))

    def faded(self, factor: Tensor) -> "Cells":
        return Cells(self.mass * factor, self.mean, self.scatter * factor[:, None, None])
