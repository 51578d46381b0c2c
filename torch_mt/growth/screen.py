"""Keeps repeated rows and gross outliers out of the statistics."""

from dataclasses import dataclass, field

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..errors import warn
from ..native.jit import kernel

_GROSS = 20.0  # times the distance from the centre that 95 % of a chunk keep within
_REMEMBERED = 1 << 18  # rows whose repeats are recognised
_UNIQUE_FROM = 16  # with fewer coordinates, rounded data repeats itself by chance


@kernel
def _summarise(rows: ndarray, centre: ndarray, weights: ndarray) -> tuple:
    """Each row's distance from the centre, and a fingerprint."""
    distances, prints = np.empty(len(rows)), np.empty(len(rows))
    for n in range(len(rows)):
        distance = mark = 0.0
        for j in range(len(centre)):
            distance += (rows[n, j] - centre[j]) ** 2
            mark += rows[n, j] * weights[j]
        distances[n], prints[n] = np.sqrt(distance), mark
    return distances, prints


@dataclass
class Screen:
    """A repeat shares its noise with the original, and would pass for signal. An outlier swamps float32."""

    prints: Tensor = field(default_factory=lambda: torch.empty(0, dtype=torch.float64))
    outliers: int = 0
    repeats: int = 0

    def keep(self, rows: ndarray) -> ndarray | slice:
        """An index of the rows to learn from."""
        rows, size = rows.view(), rows.shape[1]
        rows.flags.writeable = False
        centre = np.median(rows[:: max(len(rows) // 15, 1)].astype(float), 0)
        distances, prints = _summarise(rows, centre, np.random.default_rng(0).standard_normal(size))
        usual = np.quantile(distances, 0.95, method="lower")
        keep = distances <= _GROSS * usual if len(rows) >= 20 and usual > 0 else np.ones(len(rows), bool)
        self.outliers += int((~keep).sum())
        if size >= _UNIQUE_FROM:
            known, (distinct, first) = self.prints.numpy(), np.unique(prints, return_index=True)
            places = np.searchsorted(known, distinct)
            new = (
                known[places.clip(max=len(known) - 1)] != distinct
                if len(known)
                else np.ones(len(distinct), bool)
            )
            fresh = np.isin(np.arange(len(rows)), first[new])
            self.repeats += int((keep & ~fresh).sum())
            keep &= fresh
            if len(known) < _REMEMBERED:
                self.prints = torch.from_numpy(np.insert(known, places[new], distinct[new]))
        return slice(None) if keep.all() else keep

    def report(self) -> None:
        if self.outliers:
            warn(
                f"{self.outliers} gross outliers were left out: they lie {_GROSS:g} times farther out than the rest"
            )
        if self.repeats:
            warn(f"{self.repeats} rows repeat an earlier row exactly, noise and all, and were left out")
