"""The statistics of the samples around each landmark."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..model import Mixture
from ..native.jit import kernel
from ..native.simd import LANES, fma, load, splat, store, take_ticket
from ..native.threads import share
from ..noise import marchenko_pastur


@kernel
def _bucket(owners: ndarray, size: int) -> tuple:
    """A counting sort: where each landmark's run starts, and the places in `owners` that make up the runs."""
    starts = np.zeros(size + 2, np.int64)
    for i in owners:
        starts[i + 2] += i >= 0
    starts = np.cumsum(starts)
    order = np.empty(starts[-1], np.int64)
    for place, i in enumerate(owners):
        if i >= 0:
            order[starts[i + 1]] = place
            starts[i + 1] += 1
    return starts, order


@kernel
def _accumulate(counter: ndarray, z: ndarray, weights: ndarray, runs: tuple, anchors: ndarray, out: tuple) -> None:
    starts, order = runs
    mass, mean, scatter = out
    rank = z.shape[1]
    per_row = len(weights) // max(len(z), 1)
    width = rank + -rank % LANES
    rows = np.zeros((4, width))
    sums = np.empty((rank, width))
    w = np.empty(4)
    while True:
        i = take_ticket(counter)
        if i >= len(anchors):
            return
        sums[:] = 0
        for first in range(starts[i], starts[i + 1], 4):  # four samples to a pass over the sums
            for n in range(4):
                place = order[min(first + n, starts[i + 1] - 1)]
                w[n] = weights[place] * (first + n < starts[i + 1])
                x = z[place // per_row]
                mass[i] += w[n]
                for j in range(rank):
                    rows[n, j] = np.float64(x[j]) - anchors[i, j]
                    mean[i, j] += w[n] * rows[n, j]
            for a in range(rank):
                f0 = splat(w, w[0] * rows[0, a])
                f1 = splat(w, w[1] * rows[1, a])
                f2 = splat(w, w[2] * rows[2, a])
                f3 = splat(w, w[3] * rows[3, a])
                for b in range(0, a + 1, LANES):
                    y = fma(f0, load(rows, b), fma(f1, load(rows, width + b), load(sums, a * width + b)))
                    store(
                        sums,
                        a * width + b,
                        fma(f2, load(rows, 2 * width + b), fma(f3, load(rows, 3 * width + b), y)),
                    )
        scale = 1 / mass[i] if mass[i] > 0 else 0.0
        for a in range(rank):
            for b in range(a + 1):
                scatter[i, a, b] = scatter[i, b, a] = sums[a, b] - mean[i, a] * mean[i, b] * scale
        for a in range(rank):
            mean[i, a] = anchors[i, a] + mean[i, a] * scale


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
        """Row n of z counts `weights[n, j]` times for landmark `owners[n, j]`, unless that is negative."""
        cells = cls.empty(*anchors.shape)
        runs = _bucket(owners.ravel(), len(anchors))
        out = tuple(array.numpy() for array in vars(cells).values())
        work = len(runs[1]) * (z.shape[1] + LANES) ** 2
        share(_accumulate, work, z, weights.ravel(), runs, anchors.contiguous().numpy(), out)
        return cells

    @classmethod
    def from_mixture(cls, mixture: Mixture) -> "Cells":
        """Statistics from which `local_models` would draw this mixture."""
        mass = mixture.counts.double()
        _, k, rank = mixture.bases.shape
        freedom = (mass - 1).clamp(min=1)[:, None]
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
        """Take in more rows, at a cost that depends on the cells they touch and not on all."""
        touched, local = np.unique(owners, return_inverse=True)
        index = torch.from_numpy(touched[touched >= 0])
        skipped = int((touched < 0).sum())
        self[index] = self[index] + Cells.of(z, (local - skipped).astype(np.int32), weights, anchors[index])

    def extended(self, count: int) -> "Cells":
        """With so many empty cells after these."""
        empty = Cells.empty(count, self.mean.shape[1])
        return Cells(*map(torch.cat, zip(vars(self).values(), vars(empty).values(), strict=True)))

    def faded(self, factor: Tensor) -> "Cells":
        return Cells(self.mass * factor, self.mean, self.scatter * factor[:, None, None])
