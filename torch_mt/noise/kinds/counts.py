"""Counting noise, whose variance grows with the signal along a line: Poisson with a gain, plus a Gaussian part."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...model import Model, NoiseTraits
from ..floor import FloorTest
from ..imputation import blanked
from ..kind import NoiseKind, NoiseSource, SearchOrder
from ..residuals import Residuals, by_signal
from ..spikes import SPIKE

_FEWEST_COUNTS = 100  # in a coordinate, which tell its variance to a tenth
_DISPERSION = (0.7, 2.0)  # variance over mean. Residuals hold some signal, so they may well be too high.
_STRICT = 0.25  # the same, as a logarithm, where they hold next to none


def _line(tones: Tensor, variances: Tensor, counts: Tensor) -> Tensor:
    """The slope and the base of a robust line through groups of like signal, and the range of those near it."""
    variances = variances.clamp(min=1e-6 * float(variances.max()) + 1e-30)
    first, second = torch.triu_indices(len(tones), len(tones))
    slopes = ((variances[second] - variances[first]) / (tones[second] - tones[first])).nan_to_num(0, 0, 0)
    bases = variances[first] - slopes * tones[first]
    errors = ((bases[:, None] + slopes[:, None] * tones).clamp(min=variances.min()) / variances).log()
    # Signal can only add to a residual, so a group above the line is half as surprising as one below.
    best = (errors.maximum(-errors / 2) * counts.sqrt()).sum(1).argmin()
    # The best line through two groups chooses those for a fit by least squares.
    weights = (errors[best].abs() < (3 * (2 / counts).sqrt()).clamp(min=0.1)) * counts / variances.square()
    weights = weights / weights.sum()
    offsets = tones - weights @ tones
    slope = (weights @ (offsets * variances) / (weights @ offsets.square())).nan_to_num(0, 0, 0)
    return torch.stack([slope, weights @ (variances - slope * tones), variances.min(), variances[weights > 0].max()])


class VarianceLine(NamedTuple):
    """The variance of each channel at a signal. All are [C, 1]."""

    slope: Tensor
    base: Tensor
    least: Tensor
    most: Tensor | None = None

    @classmethod
    def through(cls, residuals: Residuals, bounded: bool = False) -> "VarianceLine":
        """Fit the line. If `bounded`, it rises no higher than was measured, as no law says how it would go on."""
        channels = zip(residuals.signal.unbind(1), residuals.values.square().unbind(1), strict=True)
        slope, base, least, most = torch.stack([_line(*by_signal(*part)) for part in channels], 1)[..., None].float()
        return cls(slope, base, least, most if bounded else None)

    def at(self, signal: Tensor) -> Tensor:
        return (self.base + self.slope * signal).clamp(self.least, self.most)


@dataclass(frozen=True)
class Counts(NoiseKind):
    """Poisson noise with a gain, plus a Gaussian part: a variance that is linear in the signal."""

    flexibility = 1
    follows_signal = True

    line: VarianceLine

    @classmethod
    def fit(cls, residuals: Residuals, named: bool) -> Self | None:
        line = VarianceLine.through(residuals)
        if not (line.slope > 0).all():
            if not named:
                return None
            gain = residuals.variances().mean() / residuals.signal.abs().mean().clamp(min=1e-30)
            line = line._replace(slope=gain.expand_as(line.slope), base=torch.zeros_like(line.base))
        return cls(line.at(residuals.mean(residuals.signal)), line)

    def variance(self, signal: Tensor) -> Tensor:
        return self.line.at(signal)

    def traits(self, level: float, unit: float) -> NoiseTraits:
        gain = float(self.line.slope.mean()) * level * unit
        return NoiseTraits(
            self.name(), count_gain=float(f"{gain:.6g}")
        )  # float32 held no more, and one count is then 1

    @classmethod
    def words(cls, gain: float | None) -> str:
        return cls.name() if gain is None else f"counts with gain {gain:.3g}"


def dispersions(residuals: Residuals) -> Tensor | None:
    """The variance of each coordinate over that of Poisson's law, if the data are counts and most obey that law."""
    step = residuals.step
    lowest = float((residuals.signal if residuals.measured is None else residuals.measured).min())
    if not step or lowest < -0.01 * step:
        return None
    if residuals.measured is None:  # windows have few channels, so the law must hold at every brightness
        tones, variances, _ = by_signal(residuals.signal, residuals.values.square())
        return variances / (step * tones) if (variances / (step * tones)).log().abs().max() < _STRICT else None
    mean = residuals.mean(residuals.measured) / step
    told = mean * len(residuals.values) > _FEWEST_COUNTS
    if residuals.measured.max() < 1.5 * step or abs(lowest / step - round(lowest / step)) > 0.01 or not told.any():
        return None
    ratios = residuals.variances() / step**2 / mean
    low, high = ratios[told].quantile(ratios.new_tensor([0.1, 0.75]))
    return ratios.where(told, 1) if _DISPERSION[0] < low and high < _DISPERSION[1] else None


@dataclass(frozen=True)
class WholeCounts(Counts):
    """Whole multiples of one count, which vary as much as Poisson's law says. No signal does so by chance."""

    turn = SearchOrder.MARKED

    @classmethod
    def fit(cls, residuals: Residuals, named: bool) -> Self | None:
        if dispersions(residuals) is None:
            return None
        mean = residuals.mean(residuals.signal if residuals.measured is None else residuals.measured)
        gain = torch.full_like(mean[:, :1], residuals.step)
        line = VarianceLine(gain, torch.zeros_like(gain), gain**2 / len(residuals.values))  # one count in all rows
        return cls(line.at(mean), line)

    def margin(self, count: int, size: int) -> float:
        return 1.0

    def floor(self, source: NoiseSource) -> FloorTest:
        return FloorTest(True, 1.0, exact=True)


def is_nonnegative(model: Model, rows: ndarray) -> bool:
    """Whether the model's Gaussian part explains every negative value of these rows [n, D]."""
    origin, unit = model.frame.scaling
    sigma = model.rules.sigma
    base = float(((unit / sigma).square() - model.facts.noise.count_gain / sigma * origin / sigma).median())
    lowest = float(np.nanmin(blanked(rows, model.facts.noise)))
    return lowest >= 0 or (lowest >= -2 * SPIKE * sigma * max(base, 0.0) ** 0.5 and bool((origin >= -unit).all()))


def check_counts(model: Model, rows: ndarray) -> None:
    if not is_nonnegative(model, rows):
        raise ValueError(
            f'noise="counts" needs counts, which are not negative, but the data goes down to {np.nanmin(rows):.3g}: '
            "add back what was subtracted, or leave the kind to be found"
        )
