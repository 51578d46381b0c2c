"""The passes of a fit over the rows of one rank, and those among them that find the signal subspace."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..inputs.samples import Samples
from ..model import Settings
from ..noise.covariance import NoiseCovariance
from ..noise.imputation import ImputedChunk, impute
from ..noise.kinds.counts import check_counts
from ..noise.screen import LeftOut, RowScreen
from ..subspace.blocks import BlockMoments, block_axes, inner_moments, subspace_within
from ..subspace.moments import Moments
from ..subspace.search import SubspaceFit, find_subspace_under, under_noise
from .noise_search import NoiseAndRoughModel
from .run import Position, Run

_FIRST_VALUES = 1 << 23  # the noise is learned from the first rows, up to so many values
_FIRST_ROWS = 1 << 13
_MOST_OUTLIERS = 256
_MENDED_BYTES = 1 << 28


class FirstRows(NamedTuple):
    """The start of the data: its screened chunks, the rows and outliers to seek noise in, and whether that is all."""

    screened: dict[int, ndarray]  # the chunks that hold any rows, by their places
    for_noise: ndarray
    outliers: ndarray  # some of the rows that the screen left out, which may show spikes
    whole: bool  # there are no more rows


def first_rows(samples: Samples, screen: RowScreen) -> FirstRows | None:
    """Read and screen the start of the data. Returns None if there are no rows."""
    screened = {}
    outliers = []
    place = count = 0
    whole = True
    for rows in samples:
        before = screen.outliers
        keep = screen.keep(rows)
        if len(kept := rows[keep]):
            screened[place] = np.array(kept)
        outliers.append(np.delete(rows, keep, 0) if screen.outliers > before else rows[:0].copy())
        place += len(rows)
        count += len(kept)
        if count >= _FIRST_ROWS or count * rows.shape[1] >= _FIRST_VALUES:
            whole = False
            break
    if not screened:
        return None
    together = np.concatenate(list(screened.values()))
    views = np.split(together, np.cumsum([len(rows) for rows in screened.values()])[:-1])
    screened = dict(zip(screened, views, strict=True))
    return FirstRows(screened, together[:_FIRST_ROWS], np.concatenate(outliers)[:_MOST_OUTLIERS], whole)


def spread_rows(samples: Samples, screen: RowScreen, count: int) -> ndarray:
    """Take between half of `count` rows and all of it, evenly spaced over the data."""
    parts: list[ndarray] = []
    stride, seen = 1, 0
    for chunk in samples:
        rows = chunk[screen.keep(chunk)]
        parts.append(rows[-seen % stride :: stride].copy())
        seen += len(rows)
        while sum(map(len, parts)) > count:
            parts, stride = [np.concatenate(parts)[::2].copy()], 2 * stride
    return np.concatenate(parts)


@dataclass
class Pass(Position):
    """The state that every pass has: its screen of repeats and outliers."""

    screen: RowScreen = field(default_factory=RowScreen)


@dataclass
class ChunkScreen:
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


class ImputingReader:
    """Imputes the gaps and spikes of each screened chunk, by what was learned of the noise."""

    def __init__(self, samples: Samples, learned: NoiseAndRoughModel, settings: Settings, run: Run) -> None:
        self.samples = samples
        self.run = run
        self.seed = settings.seed
        self.traits = learned.noise.traits
        self._learned = learned
        self._are_counts = settings.noise == "counts"
        self._kept: dict[int, ImputedChunk] = {}  # the first chunks, as imputing costs several calls
        self._room = _MENDED_BYTES

    def impute(self, rows: ndarray, first: int) -> ImputedChunk:
        """Impute a chunk. `first` is the chunk's place in the data, and seeds the noise that goes into its gaps."""
        noise = self._learned.noise
        teacher = self._learned.teacher
        if teacher is None and noise.traits.gaps:  # nothing varied, so there was nothing to learn a teacher from
            rows = np.where(np.isnan(rows), np.nan_to_num(np.fmax.reduce(rows, initial=np.nan)), rows)
        if first in self._kept:
            return self._kept[first]
        if self._are_counts and teacher is not None and len(rows):
            check_counts(teacher, rows)
        if teacher is not None:  # counts are damped less as their rows add up
            teacher = replace(
                teacher, facts=replace(teacher.facts, samples=max(teacher.facts.samples, first + len(rows)))
            )
        imputed = impute(rows, noise.traits, noise.level, teacher, [self.seed, self.run.team.rank, first, 1])
        if teacher is not None and self.samples.keeps_order and self._room >= rows.nbytes:
            self._kept[first] = imputed
            self._room -= rows.nbytes * (1 if imputed.quietened is None else 2)
        return imputed

    def weighted(self, rows: ndarray, first: int) -> ndarray:
        imputed = self.impute(rows, first)
        teacher = self._learned.teacher
        return imputed.rows if teacher is None else imputed.weighted(teacher.frame.scaling.origin)

    def all_weighted(self, first: FirstRows) -> ndarray:
        return np.concatenate([self.weighted(rows, place) for place, rows in first.screened.items()])[:_FIRST_ROWS]


Sums = TypeVar("Sums", Moments, BlockMoments)


@dataclass
class SubspacePasses:
    """The sums of one rank in the passes that find the subspace."""

    moments: Moments  # with blocks these stay empty, and only give the frame and the precision
    blocks: BlockMoments | None
    keeping: Pass
    kept: Moments | None = None

    @classmethod
    def start(cls, empty: Moments, members: Tensor | None, keeping: Pass) -> "SubspacePasses":
        if members is None:
            return cls(empty.compact(), None, keeping)
        return cls(empty, BlockMoments.empty(empty.frame, members), keeping)

    def release(self) -> None:
        """Free the sums. Those of a few wide rows are as large as the data."""
        self.moments, self.blocks, self.kept = self.moments.compact(), None, None


def _merged(shares: list[Sums]) -> Sums:
    whole = replace(shares[0])
    for other in shares[1:]:
        whole.merge(other)
    return whole


def find_in_passes(
    reading: ImputingReader,
    screening: ChunkScreen,
    state: SubspacePasses,
    progress: Callable[[], object],
    noise: NoiseCovariance,
    settings: Settings,
) -> tuple[SubspaceFit, int]:
    """The subspace, and the number of rows on all ranks. `progress` gives what a checkpoint holds."""
    run = reading.run
    team = run.team
    empty = state.moments
    first = screening.first
    for rows, _ in run.sweep("subspace", reading.samples, first, progress):
        weighted = reading.weighted(rows[screening.keep_first(rows)], first.rows)
        if state.blocks is None:
            state.moments.add(weighted)
        else:
            state.blocks.add(weighted, empty.rows.dtype)
    first.screen.report()
    if state.blocks is None:
        shares = team.gather(state.moments)
        subspace = team.by_first(lambda: find_subspace_under(_merged(shares), noise, settings.max_rank))
        return subspace, sum(share.count for share in shares)

    margin = noise.margin
    outer = _merged(team.gather(state.blocks))
    axes, sigma = team.by_first(lambda: under_noise(lambda s: block_axes(outer, s, margin), noise))
    state.kept = state.kept or inner_moments(axes, empty.rows.dtype)
    for rows, _ in run.sweep("blocks", reading.samples, state.keeping, progress):
        weighted = reading.weighted(rows[screening.keep(state.keeping, rows)], state.keeping.rows)
        state.kept.add(axes.reduce(empty.whiten(weighted)).numpy())
    screening.check_read_again(state.keeping)
    inner = team.gather(state.kept)
    subspace = team.by_first(lambda: subspace_within(axes, _merged(inner), margin, settings.max_rank))
    return subspace.at_level(sigma), outer.count
