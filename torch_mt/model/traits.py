"""What a model knows of its training noise beyond the frame, which holds the covariance."""

import math
from typing import NamedTuple

from ..errors import expect

LEARNABLE_KINDS = ("white", "diagonal", "stationary", "counts")


class Traits(NamedTuple):
    kind: str = "white"  # one of LEARNABLE_KINDS, or "full" for a general covariance from a sample
    learned: bool = False  # from the data, and not described by the user: a σ in a call then means white noise
    noiseless: bool = False  # the rows were clean, and the frame's noise is only the resolution of the model
    gaps: bool = False  # NaN means "not measured"
    mean_precision: float = 1.0  # the mean of (σ / a row's own level)², which is over 1 where those levels differ
    spike_odds: float = 0.0  # log odds that a value which equals its estimate is no spike; 0 if there are no spikes
    count_gain: float = 0.0  # the variance of a value grows by this much for each unit of its signal

    @property
    def levels_differ(self) -> bool:
        return self.mean_precision > 1

    @property
    def weighs_values(self) -> bool:
        """Whether some measured values deserve less trust than others."""
        return self.spike_odds > 0 or self.count_gain > 0

    @property
    def plain(self) -> bool:
        """Whether the rows are as the mixture takes them: complete, and with Gaussian noise of one covariance."""
        return not (self.noiseless or self.gaps or self.levels_differ or self.weighs_values)

    def check(self) -> None:
        numbers = (self.mean_precision - 1, self.spike_odds, self.count_gain)
        in_range = all(0 <= number < math.inf for number in numbers)
        expect(in_range and self.kind in (*LEARNABLE_KINDS, "full"), "the traits of the noise are out of range")
