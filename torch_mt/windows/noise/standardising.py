"""What is done to a recording before the passes, so that its noise has one level and light tails."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import expect
from .level import LevelMap
from .tails import HeavyTails, cut_from


class Standardised(NamedTuple):
    """Values with standard noise, and how they came about: given = baseline + level·(values + cut).

    Where the level is 0 they hold no noise, and are NaN.
    """

    values: Tensor
    baseline: Tensor | None = None
    level: Tensor | None = None
    cut: Tensor | None = None
    variances: Tensor | None = None  # of the noise in each of the `values`, where those are known to differ


def in_units_of(level: Tensor, values: Tensor) -> Tensor:
    """Divide values by the level of their noise. Where that is 0 they become NaN, and their gradients do not."""
    return (values / level.where(level > 0, 1)).where(level > 0, torch.nan)


class Standardiser(NamedTuple):
    """The steps that a fit chose."""

    level: LevelMap | None = None
    tails: tuple[HeavyTails, ...] = ()

    def __call__(self, values: Tensor, own_noise: bool = True) -> Standardised:
        """Standardise [N, C, *axes]. Under other noise than the recording's own, only the baseline comes off."""
        baseline = level = cut = None
        if self.level is not None:
            baseline = self.level.baseline(values)
            level = self.level.of(values) if own_noise else None
            values = values if baseline is None else values - baseline
            values = values if level is None else in_units_of(level, values)
        if self.tails and own_noise:
            cut = cut_from(values, self.tails)
            values = values - cut
        return Standardised(values, baseline, level, cut)

    def check(self, channels: int, axes: int) -> None:
        valid = all(tail.sigma > 0 and 0 <= (tail.channel or 0) < channels for tail in self.tails)
        expect(valid, "the tails of its noise are out of range")
        if self.level is not None:
            self.level.check(channels, axes)
