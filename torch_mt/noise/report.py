"""What `m.noise` says."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .. import plots
from ..model import Model, flat
from ..model.whitening import Whitening


@dataclass(frozen=True, eq=False)
class NoiseReport:
    """The noise of the training data."""

    kind: str  # "white", "diagonal", "stationary" or "counts", or "full" from a noise_sample
    scale: Tensor = field(repr=False)  # [*shape]: each coordinate's standard deviation, in the data's units
    levels_differ: bool  # among the rows
    spikes: bool
    gain: float | None  # of counting noise: the variance that one unit of signal adds
    _whitener: Whitening | None = field(repr=False)

    @classmethod
    def of(cls, model: Model) -> "NoiseReport":
        traits = model.facts.noise
        frame = flat.joined_frame(model.frame)
        scale = frame.scaling.unit.reshape(model.facts.shape) * (not traits.noiseless)
        gain = traits.count_gain or None
        return cls(traits.kind, scale, traits.levels_differ, traits.spike_odds > 0, gain, frame.whitener)

    def describe(self) -> str:
        """One line of words."""
        if not self.scale.any():
            return "none: the training data was clean"
        words = [self.kind if self.gain is None else f"counts with gain {self.gain:.3g}"]
        if self.scale.max() > self.scale.min():
            words.append(f"scales from {self.scale.min():.3g} to {self.scale.max():.3g}")
        words += ["a level for each row"] * self.levels_differ + ["spikes"] * self.spikes
        return ", ".join(words)

    def spectra(self) -> list[Tensor]:
        """Along each axis, the power from frequency 0 to a half, over its mean. Empty if the noise is uncorrelated."""
        if self._whitener is None:
            return []
        lines = (taps.double() for taps in self._whitener.taps(list(self.scale.shape)))
        powers = [torch.fft.rfft(line, 2 * max(len(line), 64)).abs() ** -2 for line in lines]
        return [power / power.mean() for power in powers]

    def plot(self) -> Any:
        """A matplotlib figure of the scales and, if the noise is correlated, its spectrum."""
        return plots.noise(self.describe(), self.scale, self.spectra())
