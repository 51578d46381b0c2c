"""The noise of rows, from what the other coordinates cannot predict of each value."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...inputs.arrays import Shape
from ..floor import FloorTest, along_columns, cosine_transform, find_floor, halves
from ..kind import NoiseKind, SearchOrder
from ..level import RESOLUTION
from ..residuals import Residuals, by_signal
from ..spikes import MEDIAN_SIZE, FilledRows
from ..thickness import local_floor
from .denoised import Rough, settle

_BOUNDED = 1 << 19  # values from which the bounds are taken
_MOST_KURTOSIS = 8.0  # of the innovations of correlated noise. Steps, peaks and the edges of pictures give more.
TAILS = 2.0  # variance of noise over that of its Gaussian core. Laplace's law has 1.9.


def _in_quietest_columns(squares: Tensor) -> tuple[Tensor, Tensor]:
    """The mean [1] of the squares there, and their number [1]. Other rows choose the columns."""
    choosing, measured = halves(squares)[0]
    quiet = measured[:, choosing.mean(0).argsort()[: max(squares.shape[1] // 8, 1)]]
    return quiet.mean()[None], torch.tensor([quiet.numel()])


def variance_bound(standard: Tensor, signal: Tensor, step: float = 0.0) -> float:
    """The most that independent noise can be, in residuals [n, D] that would all have its variance.

    Signal only adds to them. So the noise is no stronger than the residuals are in their quietest columns, or at any
    one size of the signal, and its core is no wider than theirs. On a lattice of this `step`, most of that core
    may have been rounded to zero, and the error of rounding vanishes where the signal rests on a step.
    """
    count, size = standard.shape
    some = slice(max(_BOUNDED // size, 256))
    energies = standard[some].square().mean(1, keepdim=True).clamp(min=1e-30)
    usual = energies.mean() + 3 * energies.std().nan_to_num(0) / math.sqrt(len(energies))
    standard = standard[some] * (usual / energies).sqrt()  # rows may differ in their level
    squares, signal = standard.square(), signal[some] - signal[some].mean(0)
    groups = [_in_quietest_columns(squares)] if count > 1 else []
    relative = signal / signal.norm(dim=0).clamp(min=1e-30)
    # A regression fits an extreme value too well, by its leverage. That is large where there are few rows.
    squares /= relative.square().mul_(-len(signal) / count).add_(1 + 1 / count).clamp_(min=1 / 2)
    groups += [by_signal(tones, squares)[1:] for tones in (signal, relative)]
    least = min(float((means * (1 + 3 * (2 / values).sqrt())).min()) for means, values in groups) + step**2 / 12
    return min(least, TAILS * ((float(standard.sub_(standard.median()).abs_().median()) + step / 4) / MEDIAN_SIZE) ** 2)


@dataclass
class InRows:
    """A `Source` of the `live` columns [D] of some rows. The others are constant, or keep their values."""

    filled: FilledRows
    shape: Shape
    live: Tensor
    zero: Tensor  # of each live column: the data's own, in these centred rows
    step: float
    rough: Rough
    usual_columns: float  # the share of them that white noise must explain, or another kind is tried
    _denoised: Residuals | None = None  # what was last left to a correlated kind

    def _measured(self, values: Tensor) -> Tensor:
        """Replace each value that was drawn by the last one before it in its column."""
        drawn = self.filled.drawn
        if drawn is None:
            return values
        places = torch.arange(len(values))[:, None].expand_as(drawn).where(~drawn, -1).cummax(0).values
        return values.gather(0, places.where(places >= 0, places[-1].clamp(min=0)))

    def _residuals(self, factor: Tensor | float) -> Residuals:
        rows, regression, innovations = self.filled[:3]
        measured, values = self._measured(rows) - self.zero, self._measured(innovations)
        shape = self.shape if self.live.all() else (rows.shape[1],)
        scaled = values * (regression.optimism * factor)
        return Residuals(
            scaled[:, None], (measured - values)[:, None], shape, step=self.step, measured=measured[:, None]
        )

    @cached_property
    def innovations(self) -> Residuals:
        """Whose variance bounds that of independent noise."""
        return self._residuals(1.0)

    @cached_property
    def residuals(self) -> Residuals:
        return self._residuals(self.filled.regression.noise_shares().sqrt())

    @cached_property
    def _in_quietest_cosines(self) -> float:
        """An upper bound on the noise variance, from the quietest cosines.

        Each holds the mean variance of independent noise, whatever its scales.
        """
        rows = self.filled.rows[:1024] - self.filled.regression.mean
        end = along_columns(halves(cosine_transform(rows, self.innovations.shape))).end()
        return float(end.mean() + 3 * end.std() / math.sqrt(len(end))) if len(end) > 1 else math.inf

    def is_clean(self) -> bool:
        """Whether the others predict most columns to within rounding."""
        return bool(self.filled.regression.explained().quantile(0.25) > 1 - RESOLUTION**2)

    def levels(self) -> Tensor:
        """The noise levels of the rows [n], with a root mean square of 1."""
        innovations, drawn = self.filled.innovations, self.filled.drawn
        squares = (innovations / self.filled.regression.scales().to(innovations.dtype)).square()
        squares = squares.mean(1) if drawn is None else squares.where(~drawn, torch.nan).nanmean(1).nan_to_num(1)
        return (squares / squares.mean()).nan_to_num(1).sqrt()

    def everywhere(self) -> Tensor:
        """The centred rows in all D columns. Those that are not live get noise of the usual size."""
        rows = self.filled.rows - self.filled.regression.mean
        if self.live.all():
            return rows
        noise = torch.randn(len(rows), len(self.live), generator=torch.Generator().manual_seed(0), dtype=rows.dtype)
        return (noise * float(self.filled.regression.scales().median())).masked_scatter(self.live, rows)

    def fit(self, kind: type[NoiseKind], named: bool) -> NoiseKind | None:
        if kind.turn is not SearchOrder.CORRELATED:
            return kind.fit(self.innovations if kind.turn is SearchOrder.MARKED else self.residuals, named)
        scales = self.filled.regression.scales()
        squares = (self.filled.innovations[:1024] / scales).square()
        # Tails that remain once the spikes are gone show that those were only the tips of bursts.
        most = _MOST_KURTOSIS / (2 if self.filled.spike_odds else 1)
        if not named and squares.square().mean() > most * squares.mean() ** 2:
            return None
        scales = scales.median().expand(len(self.live)).masked_scatter(self.live, scales)
        fitted, self._denoised = settle(kind, self.everywhere(), scales, self.shape, self.rough, named)
        return fitted

    def floor(self, kind: NoiseKind) -> FloorTest:
        correlated = kind.turn is SearchOrder.CORRELATED
        rows = self.everywhere() if correlated else self.filled.rows
        residuals = self._denoised if correlated else self.innovations
        bound = usual = math.inf
        if residuals is not None:
            standard = kind.whiten(residuals.values / kind.variance(residuals.signal).sqrt().to(rows.dtype))
            # A denoiser lets some of the noise through where the signal is strong.
            step = self.step / float(kind.variances.mean()) ** 0.5
            bound = variance_bound(standard[:, 0], residuals.signal[:, 0], step) * (1.5 if correlated else 1)
            usual = float(standard.square().mean(0).quantile(self.usual_columns))
            del standard
        if not correlated and kind.variances.numel() > 1:
            bound = min(bound, self._in_quietest_cosines / float(kind.variances.mean()))
        white = kind.whiten(rows[:, None] / kind.variances.sqrt().to(rows.dtype))[:, 0]
        floor = find_floor(white, self.shape if white.shape[1] == len(self.live) else (white.shape[1],), bound)
        floor = floor._replace(even=floor.level and usual < 2 * floor.variance)  # louder columns may have their own
        if self.filled.drawn is not None:  # what was drawn from a regression on these very rows fits them too well
            floor = floor._replace(ceiling=floor.ceiling * (1 + float(self.filled.drawn.float().mean())))
        local = None if correlated else local_floor(white)
        return local if local is not None and (not floor.shown or local.variance < floor.variance / 2) else floor
