"""The rows of one rank, as the passes of a fit take them."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..inputs.samples import Samples
from ..model import Settings
from ..noise.estimation.counts import check_counts
from ..noise.mending import Mended, mend
from ..noise.screen import LeftOut, Screen, with_spiked
from .noise_search import Learned
from .run import Position, Run

_FIRST_VALUES = 1 << 23  # the noise is learned from the first rows, up to so many values
_FIRST_ROWS = 1 << 13
_MENDED_BYTES = 1 << 28


class FirstRows(NamedTuple):
    screened: dict[int, ndarray]  # the chunks that hold any rows, by their places
    for_noise: ndarray  # with the rows that the screen left out for their spikes


def first_rows(samples: Samples, screen: Screen) -> FirstRows | None:
    """None if there are no rows."""
    screened = {}
    chunks = []
    place = 0
    for rows in samples:
        keep = screen.keep(rows)
        if len(kept := rows[keep]):
            screened[place] = np.array(kept)
        chunks.append(with_spiked(rows, keep))
        place += len(rows)
        count = sum(map(len, chunks))
        if count >= _FIRST_ROWS or count * rows.shape[1] >= _FIRST_VALUES:
            break
    return FirstRows(screened, np.concatenate(chunks)[:_FIRST_ROWS]) if screened else None


@dataclass
class Pass(Position):
    screen: Screen = field(default_factory=Screen)


@dataclass
class Screening:
    """Which rows of each chunk to learn from. Data that keeps its order is screened in the first pass alone."""

    first: Pass
    left_out: LeftOut

    def keep_first(self, rows: ndarray) -> ndarray | slice:
        keep = self.first.screen.keep(rows)
        self.left_out.note(self.first.rows, len(rows), keep)
        return keep

    def keep(self, later: Pass, rows: ndarray) -> ndarray | slice:
        return self.left_out.keep(later.rows, len(rows)) if self.left_out.complete else later.screen.keep(rows)

    def check_read_again(self, later: Pass) -> None:
        if not later.rows:
            raise ValueError(
                "the data was empty when read again: pass an iterator, such as iter(data), to fit in one pass"
            )


class Reading:
    """Mends each screened chunk by what was learned of the noise."""

    def __init__(self, samples: Samples, learned: Learned, settings: Settings, run: Run) -> None:
        self.samples = samples
        self.run = run
        self.seed = settings.seed
        self._learned = learned
        self._are_counts = settings.noise == "counts"
        self._kept: dict[int, Mended] = {}  # mending costs several denoisings, so the first chunks are mended once
        self._room = _MENDED_BYTES

    def mend(self, rows: ndarray, first: int) -> Mended:
        """`first` is the place of the rows' chunk, and fixes the noise that goes into their gaps."""
        noise = self._learned.noise
        teacher = self._learned.teacher
        if noise is None:
            return Mended(rows)
        if first in self._kept:
            return self._kept[first]
        if self._are_counts and teacher is not None and len(rows):
            check_counts(teacher, rows)
        if teacher is not None:  # counts are damped less as their rows add up
            teacher = replace(
                teacher, facts=replace(teacher.facts, samples=max(teacher.facts.samples, first + len(rows)))
            )
        mended = mend(rows, noise.traits, noise.level, teacher, [self.seed, self.run.team.rank, first, 1])
        if teacher is not None and self.samples.keeps_order and self._room >= rows.nbytes:
            self._kept[first] = mended
            self._room -= rows.nbytes * (1 if mended.quietened is None else 2)
        return mended

    def weighted(self, rows: ndarray, first: int) -> ndarray:
        mended = self.mend(rows, first)
        teacher = self._learned.teacher
        return mended.rows if teacher is None else mended.weighted(teacher.frame.scaling.origin)

    def all_weighted(self, first: FirstRows) -> ndarray:
        return np.concatenate([self.weighted(rows, place) for place, rows in first.screened.items()])[:_FIRST_ROWS]
