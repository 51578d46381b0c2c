"""From the first rows of some data to an account of their noise: its kind and size, and the traits of a model."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from numpy import ndarray
from torch import Tensor

from ..inputs.arrays import Shape
from ..model import Scaling, Settings
from .choice import AcceptedNoise, choose, refusal
from .covariance import NoiseCovariance, root_mean_square
from .floor import FloorTest, find_floor
from .imputation import QUIETEST
from .kind import SearchOrder
from .kinds.counts import dispersions
from .kinds.diagonal import Diagonal
from .kinds.white import UNIT, White
from .row_levels import DIFFERING, levels_differ
from .sources.denoised import Rough
from .sources.rows import InRows
from .sources.sifting import ColumnsAndSpikes

_FIRST_VALUES = 1 << 21  # in which the kind is sought. Only scales and correlations need more.


class RowNoiseEstimate(NamedTuple):
    """The noise that was found in some rows, with its floor and the rows as the search filled them."""

    noise: NoiseCovariance
    floor: FloorTest
    rows: Tensor  # [n, D]: without gaps and spikes, and scaled by `units`
    units: Scaling
    levels: Tensor  # [n]

    def filled_rows(self) -> ndarray:
        """The filled rows in the data's units."""
        return self.units.decode(self.rows.double()).numpy()


@dataclass
class _RowNoiseSearch:
    """A search for the noise of some rows, among the kinds of one name."""

    sifting: ColumnsAndSpikes
    settings: Settings
    described: NoiseCovariance | None
    name: str  # of the kind, or "auto"

    @property
    def _told(self) -> float | None:
        """The level."""
        return self.settings.sigma or (self.described.level if self.described else None)

    def _choice(self, source: InRows, turns: list[SearchOrder]) -> AcceptedNoise | None:
        if self.described is not None and self.described.whitener is not None:
            return AcceptedNoise(UNIT, find_floor(self.described.whitener.encode(source.everywhere()), source.shape))
        return choose(source, "white" if self.name == "auto" and not self.sifting.enough else self.name, turns)

    def _marked(self, plain: InRows) -> tuple[InRows, AcceptedNoise | None]:
        """Counts differ in their scales by nature, so a column of its own shows by its variance over its mean."""
        finding = self._choice(plain, [SearchOrder.MARKED]) if self.described is None else None
        if finding is None or (ratios := dispersions(plain.innovations)) is None:
            return plain, finding
        source = self.sifting.without_own_columns(plain, ratios[0].sqrt())
        return (plain, finding) if source is plain else (source, choose(source, "counts"))

    def _unmarked(self, plain: InRows, turns: list[SearchOrder]) -> tuple[InRows, AcceptedNoise | None]:
        for source in self.sifting.sources(plain):
            finding = self._choice(source, turns)
            # Where the noise follows the signal, its peaks are no spikes.
            if finding and finding.floor.shown and not finding.kind.follows_signal:
                break
        if finding is None or not isinstance(finding.kind, Diagonal):
            return source, finding
        # Under white noise a loud column gets an axis, and keeps its signal. A scale of its own would remove that.
        fewer = self.sifting.without_own_columns(source, predicted_too=True)
        return (source, finding) if fewer is source else (fewer, self._choice(fewer, turns))

    def run(self, turns: list[SearchOrder]) -> tuple[RowNoiseEstimate | None, bool]:
        """What these turns find, and whether the rows are so clean that no other turn could find anything."""
        if (plain := self.sifting.plain()) is None:
            return None, True
        named = self.name != "auto"
        source, finding = self._marked(plain) if SearchOrder.MARKED in turns else (plain, None)
        if finding is None or not (finding.floor.shown or named):
            if plain.is_clean() and self.name in ("auto", "white") and not self._told:
                return None, True
            source, finding = self._unmarked(plain, [turn for turn in turns if turn is not SearchOrder.MARKED])
        if finding is None and self.settings.noise != "auto":
            raise refusal(self.name)
        return self._account(source, finding) if finding and (finding.floor.shown or named) else None, False

    def _levels(self, source: InRows, finding: AcceptedNoise) -> Tensor | None:
        """The noise levels of the rows, if they differ both in the innovations and on the floor, where no signal is."""
        levels, floor = source.levels(), finding.floor
        if self.settings.levels is not None:
            return levels if self.settings.levels else None
        guessed = isinstance(finding.kind, White) and not (floor.shown or self._told)
        if guessed or floor.energies is None or self.settings.sigma or not self.sifting.enough:
            return None
        differ = levels_differ(levels.square(), int(source.live.sum()) / 1.5)
        return levels if differ and levels_differ(floor.energies, floor.freedom) else None

    def _account(self, source: InRows, finding: AcceptedNoise) -> RowNoiseEstimate | None:
        kind, floor = finding
        described, live, units, rows = self.described, source.live, self.sifting.units, source.filled.rows
        variances = kind.variances.double().flatten()
        if len(variances) != len(live):  # a column that is not live gets the usual scale, so none is divided by zero
            variances = variances.median().expand(len(live)).masked_scatter(live, variances.expand(rows.shape[1]))
        scale = variances.sqrt() * units.unit
        level = (self._told / root_mean_square(scale)) ** 2 if self._told else floor.variance
        if not level > 0:
            return None

        traits = kind.traits(level, float(units.unit[0]))
        levels = None if traits.follows_signal and not self.settings.levels else self._levels(source, finding)
        precision = 1.0 if levels is None else max(float(levels.clamp(min=QUIETEST).pow(-2).mean()), DIFFERING)
        traits = traits._replace(
            learned=described is None,
            mean_precision=precision,
            spike_odds=source.filled.spike_odds,
            kept=self.sifting.kept(source),
        )
        margin = kind.margin(len(rows), len(live))
        noise = NoiseCovariance(list(source.shape), scale * math.sqrt(level), kind.whitener, margin, traits)
        if described is not None:
            noise = replace(described, scale=noise.scale, traits=traits._replace(kind=described.traits.kind))
        elif not self._told and not traits.follows_signal:
            noise.ceiling, noise.plateau = (math.sqrt(variance / level) for variance in (floor.ceiling, floor.plateau))
        rows = rows if live.all() else rows.new_zeros(len(rows), len(live)).masked_scatter(live, rows)
        return RowNoiseEstimate(noise, floor, rows, units, rows.new_ones(len(rows)) if levels is None else levels)


def account_for(
    rows: ndarray, outliers: ndarray, shape: Shape, settings: Settings, described: NoiseCovariance | None, rough: Rough
) -> RowNoiseEstimate | None:
    """Estimate the noise of rows [n, D] and of the `outliers` that were screened from them.

    None if they show no noise.
    """

    def search(some: ndarray, name: str, turns: list[SearchOrder]) -> tuple[RowNoiseEstimate | None, bool]:
        return _RowNoiseSearch(
            ColumnsAndSpikes(some, outliers, shape, settings, described, rough), settings, described, name
        ).run(turns)

    name = "white" if settings.noise == "auto" and (settings.sigma or described) else settings.noise
    few = max(_FIRST_VALUES // rows.shape[1], 1024)
    if len(rows) <= few or name not in ("auto", "white"):
        return search(rows, name, list(SearchOrder))[0]
    found, clean = search(rows[:few], name, [SearchOrder.MARKED, SearchOrder.INDEPENDENT])
    if found is None:
        return None if clean or name == "white" else search(rows, name, [SearchOrder.CORRELATED])[0]
    kind = found.noise.traits.kind
    return found if described or kind == "white" else search(rows, kind, list(SearchOrder))[0] or found
