"""Keeps repeated rows and gross outliers out of the statistics."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..errors import warn
from ..graph import Graph
from ..native.jit import kernel
from ..native.simd import LANES, fma, load, splat, take_ticket, total
from ..native.threads import share
from ..samples import read_only
from .moments import standardise

_GROSS = 20.0  # times the distance from the centre that 95 % of a chunk keep within
_JURY = 20  # rows, of which 5 % is one
_REMEMBERED = 1 << 18  # rows whose repeats are recognised
_UNIQUE_FROM = 16  # with fewer coordinates, rounded data repeats itself by chance


@kernel
def _summarise(counter: ndarray, rows: ndarray, centre: ndarray, weights: ndarray, out: ndarray) -> None:
    """Each row's distance from the centre, and a fingerprint."""
    whole = len(centre) // LANES * LANES
    while True:
        first = 16 * take_ticket(counter)
        if first >= len(rows):
            return
        for n in range(first, min(first + 16, len(rows))):
            squares = marks = splat(centre, 0)
            for j in range(0, whole, LANES):
                offset = load(rows[n], j) - load(centre, j)
                squares, marks = fma(offset, offset, squares), fma(load(rows[n], j), load(weights, j), marks)
            distance, mark = total(squares), total(marks)
            for j in range(whole, len(centre)):
                distance, mark = distance + (rows[n, j] - centre[j]) ** 2, mark + rows[n, j] * weights[j]
            out[0, n], out[1, n] = np.sqrt(distance), mark


@dataclass
class Screen:
    """A repeat shares its noise with the original, and would pass for signal. An outlier swamps float32."""

    prints: Tensor = field(default_factory=lambda: torch.empty(0, dtype=torch.float64))
    outliers: int = 0
    repeats: int = 0

    def keep(self, rows: ndarray, graph: Graph | None = None) -> ndarray | slice:
        """An index of the rows to learn from. Too few to judge each other, they are judged by a graph so far."""
        size, summary = rows.shape[1], np.empty((2, len(rows)))
        centre = np.median(rows[:: max(len(rows) // 7, 1)].astype(float), 0)
        weights = np.random.default_rng(0).standard_normal(size)
        share(_summarise, 16 * rows.size, read_only(rows), centre, weights, summary)
        distances, prints = summary
        usual = float(np.quantile(distances, 0.95, method="lower"))
        keep = distances <= _GROSS * usual if len(rows) >= _JURY and usual > 0 else np.ones(len(rows), bool)
        if len(rows) < _JURY and graph is not None and graph.counts.sum() >= _JURY:
            # Far more lenient, as a stream is allowed to drift.
            usual = math.sqrt(size + float(graph.spectrum.sum()))
            keep = standardise(rows, graph.frame).norm(dim=1).numpy() <= _GROSS**2 * usual
        self.outliers += int((~keep).sum())
        if size >= _UNIQUE_FROM:
            known, (distinct, first) = self.prints.numpy(), np.unique(prints, return_index=True)
            places = np.searchsorted(known, distinct)
            new = known[places.clip(max=len(known) - 1)] != distinct if len(known) else np.ones(len(distinct), bool)
            fresh = np.isin(np.arange(len(rows)), first[new])
            self.repeats += int((keep & ~fresh).sum())
            keep &= fresh
            if len(known) < _REMEMBERED:
                self.prints = torch.from_numpy(np.insert(known, places[new], distinct[new]))
        return slice(None) if keep.all() else keep

    def report(self) -> None:
        if self.outliers:
            warn(f"{self.outliers} gross outliers were left out: they lie {_GROSS:g} times farther out than the rest")
        if self.repeats:
            warn(f"{self.repeats} rows repeat an earlier row exactly, noise and all, and were left out")
