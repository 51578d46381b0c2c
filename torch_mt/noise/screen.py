"""Keeps repeated rows and gross outliers out of the statistics."""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..errors import warn
from ..inputs.arrays import read_only
from ..model import Model, Settings
from ..native.simd import LANES, fma, load, splat, take_ticket, total, where_less
from ..native.threads import share, shared, threads_for
from .standardise import standardise

_GROSS = 20.0  # times the distance from the centre that 95 % of a chunk keep within
_FEWEST_TO_COMPARE = 20  # rows, of which 5 % is one
_COMPANIONS = 3  # rows within half of its distance from the centre, which make a far row no outlier
_REMEMBERED = 1 << 18  # rows whose repeats are recognised
_MOST_NOTED = 1 << 20  # rows left out whose places are kept, in 8 MB
_LEFT_OUT = "left out of learning. Pass screen=False (--no-screen) to learn from all rows"
_UNIQUE_FROM = 16  # with fewer coordinates, rounded data repeats itself by chance


@shared
def _summarise(counter: ndarray, rows: ndarray, references: ndarray, out: ndarray) -> None:
    """Compute each row's distance from the centre, and a fingerprint of its offset from the anchor.

    Gaps count for neither.
    """
    centre, anchor, weights = references[0], references[1], references[2]
    whole = len(centre) // LANES * LANES
    while True:
        first = 16 * take_ticket(counter)
        if first >= len(rows):
            return
        for n in range(first, min(first + 16, len(rows))):
            squares = marks = splat(centre, 0)
            for j in range(0, whole, LANES):
                x = load(rows[n], j)
                offset = where_less(x, np.inf, x - load(centre, j), 0.0)
                squares = fma(offset, offset, squares)
                marks = fma(where_less(x, np.inf, x - load(anchor, j), 0.0), load(weights, j), marks)
            distance = total(squares)
            mark = total(marks)
            for j in range(whole, len(centre)):
                if rows[n, j] < np.inf:
                    apart = rows[n, j] - centre[j]
                    distance += apart * apart
                    mark += (rows[n, j] - anchor[j]) * weights[j]
            out[0, n] = np.sqrt(distance)
            out[1, n] = mark


def _centre(rows: ndarray) -> ndarray:
    few = rows[:: max(len(rows) // 7, 1)].astype(float)
    if not np.isnan(few).any():
        few.sort(0)
        return (few[len(few) // 2] + few[(len(few) - 1) // 2]) / 2
    return torch.tensor(rows[:: max(len(rows) // 63, 1)]).double().nanmedian(0).values.nan_to_num(0).numpy()


def _have_companions(rows: ndarray, centre: ndarray) -> ndarray:
    """Which of these far rows resemble others of them, as those of a specimen do in a map that is mostly empty."""
    offsets = (torch.from_numpy(rows - centre)).nan_to_num(0)
    offsets /= offsets.abs().max()
    apart = torch.cdist(offsets, offsets) / offsets.norm(dim=1, keepdim=True)
    return (((apart > 1e-6) & (apart < 1 / 2)).sum(1) >= _COMPANIONS).numpy()


@lru_cache(maxsize=1)
def _fingerprint_weights(size: int) -> ndarray:
    return np.random.default_rng(0).standard_normal(size)


@dataclass
class RowScreen:
    """A repeat shares its noise with the original, and would pass for signal. An outlier swamps float32."""

    clean: bool = False  # rows without noise may repeat
    active: bool = True
    anchor: Tensor | None = None  # the first centre; under a large offset, fingerprints would agree by chance
    fingerprints: Tensor = field(default_factory=lambda: torch.empty(0, dtype=torch.float64))
    outliers: int = 0
    repeats: int = 0

    @classmethod
    def of(cls, settings: Settings) -> "RowScreen":
        return cls(settings.sigma == 0, settings.screen)

    def keep(self, rows: ndarray, model: Model | None = None) -> ndarray | slice:
        """An index of the rows to learn from. Too few to judge each other, they are judged by the model so far."""
        size = rows.shape[1]
        if not self.active:
            return ~np.isnan(rows).all(1)
        summary = np.empty((2, len(rows)))
        centre = _centre(rows if len(rows) >= _FEWEST_TO_COMPARE else rows[:1])
        if self.anchor is None:
            self.anchor = torch.from_numpy(centre)
        references = np.stack([centre, self.anchor.numpy(), _fingerprint_weights(size)])
        share(_summarise, threads_for(16 * rows.size), read_only(rows), references, summary)
        distances, fingerprints = summary
        usual = float(np.sort(distances)[int(0.95 * (len(rows) - 1))])
        keep = (
            distances <= _GROSS * usual if len(rows) >= _FEWEST_TO_COMPARE and usual > 0 else np.ones(len(rows), bool)
        )
        if len(far := np.flatnonzero(~keep & (distances < _GROSS**3 * usual))) > _COMPANIONS:
            keep[far] = _have_companions(rows[far], centre)
        if len(rows) < _FEWEST_TO_COMPARE and model is not None and model.mixture.counts.sum() >= _FEWEST_TO_COMPARE:
            # Far more lenient, as a stream is allowed to drift.
            usual = math.sqrt(size + float(model.mixture.spectrum.sum()))
            keep = standardise(rows, model.frame.scaling).nan_to_num_(0).norm(dim=1).numpy() <= _GROSS**2 * usual
        self.outliers += int((~keep).sum())
        if np.isnan(rows[:, 0]).any():
            keep &= ~np.isnan(rows).all(1)  # nothing was measured
        if size >= _UNIQUE_FROM and not self.clean:
            known = self.fingerprints.numpy()
            distinct, first, copies = np.unique(fingerprints, return_index=True, return_counts=True)
            places = np.searchsorted(known, distinct)
            new = known[places.clip(max=len(known) - 1)] != distinct if len(known) else np.ones(len(distinct), bool)
            fresh = np.zeros(len(rows), bool)
            fresh[first[new]] = True
            repeated = first[(copies > 1) & (len(distinct) > 1)]
            fresh[repeated[np.ptp(rows[repeated], axis=1) == 0]] = False  # rows that a mask has blanked hold no noise
            self.repeats += int((keep & ~fresh).sum())
            keep &= fresh
            if len(known) < _REMEMBERED:
                self.fingerprints = torch.from_numpy(np.insert(known, places[new], distinct[new]))
        return slice(None) if keep.all() else keep

    def report(self) -> None:
        if self.outliers:
            warn(f"{self.outliers} gross outliers, {_GROSS:g} times farther out than the rest, were {_LEFT_OUT}")
        if self.repeats:
            warn(f"{self.repeats} rows repeat an earlier row exactly, noise and all, and were {_LEFT_OUT}")


@dataclass
class LeftOut:
    """The places of the rows that a screen left out, so that a later reading in the same order needs none."""

    places: Tensor = field(default_factory=lambda: torch.empty(0, dtype=torch.int64))
    complete: bool = True

    def note(self, first: int, count: int, keep: ndarray | slice) -> None:
        """Record that of the `count` rows from place `first` on, only `keep` were kept."""
        new = np.delete(np.arange(first, first + count), keep)
        self.complete = self.complete and len(self.places) + len(new) <= _MOST_NOTED
        if self.complete and len(new):
            self.places = torch.cat([self.places, torch.from_numpy(new)])

    def keep(self, first: int, count: int) -> ndarray | slice:
        places = self.places.numpy()
        here = places[slice(*np.searchsorted(places, [first, first + count]))]
        return np.isin(np.arange(first, first + count), here, invert=True) if len(here) else slice(None)
