"""Which columns and values of some rows the noise is sought in: not in columns of their own, and not in spikes."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...inputs.arrays import Shape
from ...model import KeptColumn, Scaling, Settings
from ..columns import ColumnValues, are_predicted, own_columns
from ..covariance import NoiseCovariance
from ..spikes import FilledRows, without_gaps, without_spikes
from ..standardise import standardise
from ..thickness import local_floor
from .denoised import Rough
from .rows import InRows

_FEWEST_ROWS = 64
_FEWEST_COORDINATES = 8  # with fewer, a manifold leaves too little room to see any but white noise in
_FEWEST_PREDICTED = 3  # columns, which show that there is a signal beneath the spikes


def units_of(rows: ndarray, described: NoiseCovariance | None) -> Scaling:
    """An origin and a unit in which float32 holds the rows."""
    some = torch.tensor(rows[:: len(rows) // 256 + 1], dtype=torch.float64)
    origin = some.nanmedian(0).values.nan_to_num(0)
    relative = torch.ones_like(origin) if described is None else described.relative_scale
    offsets = ((some - origin) / relative).nan_to_num(0).abs().amax(0)
    return Scaling(origin, float(offsets[offsets > 0].median() if offsets.any() else 1) * relative)


class ColumnsAndSpikes:
    """Decides which columns and spikes of rows [n, D] the search for noise leaves out, unless the settings say."""

    def __init__(
        self,
        rows: ndarray,
        outliers: ndarray,
        shape: Shape,
        settings: Settings,
        described: NoiseCovariance | None,
        rough: Rough,
    ) -> None:
        self.units = units_of(rows, described)
        self.enough = len(rows) >= _FEWEST_ROWS and rows.shape[1] >= _FEWEST_COORDINATES
        self._rows, self._shape, self._settings, self._rough = rows, shape, settings, rough
        self._x, self._outliers = standardise(rows, self.units), standardise(outliers, self.units)
        self._chance = math.sqrt(2 / len(rows))  # the relative error of a variance
        self._grain = ColumnValues.of(rows)
        self._step = self._grain.step / float(self.units.unit[0]) * (described is None)
        self._varying = torch.from_numpy(np.fmin.reduce(self._x.numpy()) < np.fmax.reduce(self._x.numpy()))
        untold = settings.sigma is None and described is None and settings.noise == "auto"
        self._finds_kept = untold and settings.keep is None and len(rows) >= _FEWEST_ROWS

    def _columns(self, live: Tensor) -> Tensor:
        return self._x if live.all() else self._x[:, live]

    def _source(self, live: Tensor, filled: FilledRows | None = None) -> InRows:
        filled = filled or without_gaps(self._columns(live))
        zero = self.units.encode(torch.zeros_like(self.units.origin)).float()[live]
        usual = 3 / 4 if self._settings.keep is None else 1.0  # the user has said that no other column is its own
        return InRows(filled, self._shape, live, zero, self._step, self._rough, usual)

    def _less(self, source: InRows, left_out: Tensor) -> InRows:
        return (
            self._source(source.live.masked_scatter(source.live, ~left_out))
            if left_out.any() and not left_out.all()
            else source
        )

    def plain(self) -> InRows | None:
        """The source without the columns that the user keeps, or whose values set them apart.

        None if no other varies.
        """
        live = self._varying & ~((self._grain.flags | self._grain.off_lattice) & self._finds_kept)
        live[self._settings.kept_columns(len(live))] = False
        return self._source(live) if live.any() else None

    def without_own_columns(self, source: InRows, scales: Tensor | None = None, predicted_too: bool = False) -> InRows:
        """The source without the columns whose noise `scales` set them apart, by default those of their innovations."""
        regression, recurring = source.filled.regression, source.filled.recurring
        apart = torch.zeros(len(regression.mean), dtype=torch.bool)
        if self._finds_kept:
            scales = regression.scales() if scales is None else scales
            apart = own_columns(scales, regression.explained(), self._chance, self.enough, predicted_too)
            loud = apart & (scales > scales.median())
            # The coordinates of a sphere predict each other, though not along a line.
            apart &= ~loud if loud.any() and local_floor(source.filled.rows[:, loud]) else True
        return self._less(source, apart if recurring is None or self._settings.keep is not None else apart | recurring)

    def _without_spikes(self, source: InRows) -> InRows | None:
        asked, live = self._settings.spikes, source.live
        if asked is False or not (asked or (self.enough and self._settings.sigma is None)):
            return None
        filled = without_spikes(self._columns(live), source.filled, self._outliers[:, live], bool(asked))
        if filled is None:
            return None
        # Where nothing else in the data stands out, the spikes are the signal.
        beneath = are_predicted(filled.regression.explained(), self._chance).sum() >= _FEWEST_PREDICTED
        return self._source(live, filled) if beneath or asked else None

    def sources(self, plain: InRows) -> Iterator[InRows]:
        """Yield the sources to try: first without spikes, if there are any.

        Unless that reveals a floor, they may be signal.
        """
        if (source := self._without_spikes(plain)) is not None:
            fewer = self.without_own_columns(source)
            source = source if fewer is source else self._without_spikes(fewer) or fewer
            yield source if source.filled.spike_odds else self._source(source.live)
        if not self._settings.spikes:
            yield self.without_own_columns(plain)

    def kept(self, source: InRows) -> tuple[KeptColumn, ...]:
        """The columns that this source leaves out, but for constant ones that the user did not name."""
        left_out = (self._varying & ~source.live).nonzero()[:, 0].tolist()
        found = []
        for n in sorted({*left_out, *self._settings.kept_columns(len(source.live))}):
            values = self._rows[:, n].astype(float)
            values = np.zeros(1) if np.isnan(values).all() else values[~np.isnan(values)]
            found.append(KeptColumn(n, float(values.mean()), float(values.std()), bool(self._grain.flags[n])))
        return tuple(found)
