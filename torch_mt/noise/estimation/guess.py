"""A guess at the noise of some rows, bettered by what a denoiser under that guess removes from them."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ...inference.operator import denoise, project
from ...inputs.arrays import Shape
from ...model import Frame, Model, Scaling, Traits, Whitening
from ..covariance import root_mean_square, scale_margin
from ..level import RESOLUTION
from ..mending import QUIETEST, damped, refill, row_weights
from ..standardise import standardise
from . import evidence
from .autoregression import lag_products, most_order, stationary_whitener
from .leftovers import remove_leftovers
from .start import gross_spikes, unpredictable_variances

_PROBED = 1024  # rows on which the denoiser's response to noise is measured
_MOST_PASSED = 0.9  # share of a coordinate's noise; beyond it the residual tells too little to scale up
_SEARCHED = 1 << 21  # values among which spikes are counted
_STANDS_OUT = 10.0  # a whitener that has swallowed the signal leaves no variance this far above the noise


@dataclass
class Freedom:
    """What a guess may learn."""

    level: bool
    scales: bool
    irregularities: bool  # levels that differ among the rows, and spikes
    correlation: bool = False


@dataclass
class Guess:
    shape: Shape
    x: Tensor  # [n, D], centred and of about unit size, with NaN in the gaps
    free: Freedom
    scale: Tensor  # [D]
    whitener: Whitening | None
    levels: Tensor  # [n], with a root mean square of 1
    rows: Tensor  # x as it is mended so far
    constant: Tensor  # [D]: which coordinates never change
    rank: int  # of the signal, as last seen
    gross: Tensor | None = None  # the flat places of the values that are spikes at first sight
    spike_odds: float = 0.0
    signal_found: bool = True  # whether the last model had a direction that stands out
    law: evidence.CountLaw | None = None
    generator: torch.Generator = field(default_factory=lambda: torch.Generator().manual_seed(0))

    @classmethod
    def first(
        cls, x: Tensor, shape: Shape, free: Freedom, scale: Tensor, whitener: Whitening | None, rank: int
    ) -> "Guess":
        """Start from `scale`, or where the scales are free, from what its neighbours cannot predict of a value."""
        rows = x
        if (gaps := np.isnan(x.numpy())).any():
            means = x.nan_to_num(0).sum(0).numpy() / np.maximum(len(x) - gaps.sum(0), 1).astype(np.float32)
            rows = torch.from_numpy(np.where(gaps, means, x.numpy()))
        constant = torch.from_numpy(np.fmin.reduce(x.numpy()) < np.fmax.reduce(x.numpy())).logical_not()
        constant &= ~constant.all()  # or none would be left to go by
        guess = cls(shape, x, free, scale, whitener, x.new_ones(len(x)), rows, constant, rank)
        if free.irregularities and len(gross := gross_spikes(rows)):
            guess.gross = gross
            guess.rows = rows.put(gross, rows.new_zeros(len(gross)))
        if free.scales:
            guess.set_scale(unpredictable_variances(guess.rows))
        if constant.any():
            guess.rows = guess.rows + constant * guess.scale * guess._normal(len(x))
        return guess

    @property
    def sigma(self) -> float:
        return root_mean_square(self.scale)

    @property
    def mean_precision(self) -> float:
        if self.levels.max() == self.levels.min():
            return 1.0
        return max(float(self.levels.clamp(min=QUIETEST).pow(-2).mean()), 1.0)

    @property
    def kind(self) -> str:
        if self.law is not None:
            return "counts"
        return "stationary" if self.whitener is not None else "diagonal" if self.free.scales else "white"

    @property
    def margin(self) -> float:
        """See `Noise.margin`."""
        return scale_margin(*self.x.shape) if self.free.scales else 1.0

    def frame(self) -> Frame:
        return Frame(Scaling(self.rows.mean(0).double(), self.scale.double()), self.whitener)

    def weighted_rows(self) -> Tensor:
        """The rows in the scaling of `frame`, weighed for a covariance."""
        scaled = standardise(self.rows.numpy(), self.frame().scaling)
        return scaled if self.mean_precision == 1 else scaled.mul_(row_weights(self.levels, self.mean_precision))

    def traits(self) -> Traits:
        gain = 0.0 if self.law is None else self.law.gain
        return Traits(mean_precision=self.mean_precision, spike_odds=self.spike_odds, count_gain=gain)

    def set_scale(self, variances: Tensor) -> None:
        """A coordinate without noise gets the others', so that nothing is divided by zero."""
        variances = torch.where(self.constant, variances[~self.constant].median(), variances)
        self.scale = variances.clamp(min=max(RESOLUTION**2, 1e-8 * float(variances.max()))).sqrt()

    def make_even(self) -> None:
        """From now on all coordinates have one scale."""
        if self.free.scales:
            self.free.scales = False
            self.set_scale(self.scale[~self.constant].square().mean().expand_as(self.scale))

    def _normal(self, count: int) -> Tensor:
        return torch.randn(count, self.x.shape[1], generator=self.generator, dtype=self.x.dtype)

    def _denoised(self, model: Model, rows: Tensor) -> Tensor:
        if model.rules.projection:
            return project(model, rows)
        return denoise(model, rows, self.levels[: len(rows)].double() * model.rules.sigma, "mixed", False)

    def _probe(self, model: Model, estimate: Tensor) -> tuple[Tensor, Tensor]:
        """A draw of standard noise, and the part of it that the denoiser lets through.

        Residuals lack that part. Their covariance plus that of these two is the noise's: the E step of EM.
        """
        levels = self.levels[:_PROBED]
        noise = self._normal(len(levels))
        noise = noise if self.whitener is None else self.whitener.decode(noise)
        step = 0.1 * self.scale * levels[:, None]
        moved = self._denoised(model, self.rows[:_PROBED] + step * noise)
        return noise, (moved - estimate[:_PROBED]) / step

    def update(self, model: Model) -> Tensor:
        """One round of EM. Returns the model's estimates of the rows."""
        estimate = self._denoised(model, self.rows)
        self.signal_found = bool(model.mixture.spectrum.max() > _STANDS_OUT)
        if self.law is not None:
            self._refill(damped(model, self.x, estimate), estimate)
            return estimate
        noise, passed = self._probe(model, estimate)
        # Learning from these very rows took so much of their noise into the subspace.
        left = max(1 - model.mixture.rank / len(self.x), 1 - _MOST_PASSED)
        if self.free.irregularities:
            self._update_irregularities(estimate)
        self._refill(self.x, estimate)
        standard = self._standard(self.rows, estimate).div_(self.levels[:, None])
        if self.free.correlation and not model.rules.projection:
            remove_leftovers(standard, model, estimate, self.levels)
        removed = left * (1 - (noise * passed).mean(0).clamp(0, _MOST_PASSED))
        variances = (evidence.sums_of_squares(standard, 0) / len(standard) / removed).clamp(min=1e-4)
        if not self.free.scales:
            variances = variances[~self.constant].mean().expand_as(variances)
        if self.free.correlation:
            per_unit = variances.rsqrt()
            self._update_whitener(standard.mul_(per_unit / math.sqrt(left)), noise * per_unit, passed * per_unit)
        if self.free.level:
            self.set_scale(variances * self.scale.square())
        return estimate

    def _standard(self, rows: Tensor, estimate: Tensor) -> Tensor:
        """The residuals in units of the scales. NumPy's memory is far cheaper to touch first than torch's."""
        return torch.from_numpy(rows.numpy() - estimate.numpy()).div_(self.scale)

    def _refill(self, x: Tensor, estimate: Tensor) -> None:
        self.rows = torch.from_numpy(x.numpy().copy())
        self.rows[:, self.constant] = torch.nan
        if self.gross is not None:
            self.rows.view(-1)[self.gross] = torch.nan
        refill(self.rows, estimate, self.scale, self.levels, self.spike_odds, self.generator)

    def _update_irregularities(self, estimate: Tensor) -> None:
        residuals = self._standard(self.x, estimate)
        residuals[:, self.constant] = torch.nan
        counts = (residuals.shape[1] - evidence.count_by_row(np.isnan(residuals.numpy()))).clamp(min=1)
        residuals.nan_to_num_(0)
        levels = evidence.bulk_levels(residuals, counts).clamp(min=RESOLUTION)
        searched = max(_SEARCHED // self.x.shape[1], 1)
        self.spike_odds = evidence.spike_odds(residuals[:searched] / levels[:searched, None])
        if self.gross is not None and not self.spike_odds:
            self.spike_odds = evidence.SPIKE**2 / 2
        if self.spike_odds and self.free.level:  # so that the threshold falls at once to where the bulk is
            self.scale = self.scale * min(2 * float(levels.square().mean().sqrt()), 1.0)
        if self.whitener is not None:  # correlated values tell the level less well
            levels = evidence.bulk_levels(self.whitener.encode(residuals), counts).clamp(min=RESOLUTION)
        if not evidence.levels_differ(levels.square(), max(float(counts.float().median()) / 1.5, 1)):
            levels = torch.ones_like(levels)
        self.levels = levels / levels.square().mean().sqrt()

    def _update_whitener(self, standard: Tensor, noise: Tensor, passed: Tensor) -> None:
        products = [
            lag_products(standard, standard, self.shape, axis, most_order(length))
            + lag_products(noise, passed, self.shape, axis, most_order(length))
            for axis, length in enumerate(self.shape)
        ]
        self.whitener = stationary_whitener(products, self.shape, len(noise))

    def take_as_counts(self, law: evidence.CountLaw) -> None:
        """From now on the variance follows from the signal, and nothing else is learned."""
        self.law = law
        self.free = Freedom(level=False, scales=False, irregularities=False)
        self.levels = torch.ones_like(self.levels)
        self.spike_odds = 0.0
        self.gross = None
        self.rows = torch.where(self.x.isnan() | self.constant, self.rows, self.x)
        mean = self.rows.mean(0)
        self.set_scale(law.variance(mean).clamp(min=law.gain**2 / len(self.x)))  # of one count in all rows
