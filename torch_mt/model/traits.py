"""What a model knows of its training noise beyond the frame, which holds the covariance."""

import math
from typing import NamedTuple

from ..errors import expect

UNKNOWN = "none"  # the kind of a model that was told no noise, and was shown none


class KeptColumn(NamedTuple):
    """A column that keeps its values. The frame and the mixture see zeros in its place."""

    column: int
    mean: float
    spread: float
    exact: bool  # it is a flag or a category, and so holds no noise


class NoiseTraits(NamedTuple):
    """What no frame can express of the noise: levels, spikes, gaps, counts, and columns that keep their values."""

    kind: str = "white"  # a name of `noise.kinds`, or UNKNOWN
    learned: bool = False  # from the data, and not described by the user: a σ in a call then means white noise
    noiseless: bool = False  # the rows were taken as clean, and the frame's noise is only the resolution of the model
    gaps: bool = False  # NaN means "not measured"
    mean_precision: float = 1.0  # the mean of (σ / a row's own level)², which is over 1 where those levels differ
    spike_odds: float = 0.0  # log odds that a value which equals its estimate is no spike; 0 if there are no spikes
    count_gain: float = 0.0  # the variance of a value grows by this much for each unit of its signal
    speckle: float = 0.0  # or it is this many times the square of its signal
    nonnegative: bool = False  # the signal is an expected count
    null_directions: int = 0  # in which the rows do not vary at all, though all their coordinates do
    kept: tuple[KeptColumn, ...] = ()

    @property
    def levels_differ(self) -> bool:
        return self.mean_precision > 1

    @property
    def follows_signal(self) -> bool:
        """Whether the variance of a value depends on its signal."""
        return self.count_gain > 0 or self.speckle > 0

    @property
    def weighs_values(self) -> bool:
        """Whether some measured values deserve less trust than others."""
        return self.spike_odds > 0 or self.follows_signal

    @property
    def needs_teacher(self) -> bool:
        """Whether it takes a model to make the rows complete, and their noise Gaussian of one covariance."""
        return self.gaps or self.levels_differ or self.weighs_values

    @property
    def plain(self) -> bool:
        """Whether the rows are as the mixture takes them."""
        return not (self.noiseless or self.needs_teacher or len(self.kept) > 0)

    def check(self, size: int) -> None:
        numbers = (self.mean_precision - 1, self.spike_odds, self.count_gain, self.speckle, self.null_directions)
        in_range = all(0 <= number < math.inf for number in (*numbers, *(kept.spread for kept in self.kept)))
        placed = all(0 <= kept.column < size for kept in self.kept) and max(len(self.kept), self.null_directions) < size
        expect(in_range and placed, "the traits of the noise are out of range")
