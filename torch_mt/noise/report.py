"""What `m.noise` says."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .. import plots
from ..model import Model, flat
from ..model.traits import UNKNOWN
from ..model.whitening import Whitening
from . import advice
from .choice import kinds_named


@dataclass(frozen=True, eq=False)
class NoiseReport:
    """The noise of the training data."""

    kind: str
    """One that `noise=` takes, "full" for the general covariance of a `noise_sample`, or "none" if none was found."""
    scale: Tensor = field(repr=False)
    """Each coordinate's standard deviation [*shape], in the data's units."""
    levels_differ: bool
    """Whether each sample is denoised at its own level."""
    spikes: bool
    """Whether gross errors in single values are removed."""
    gain: float | None
    """Of counting noise: the variance that one unit of signal adds."""
    _whitener: Whitening | None = field(repr=False)
    kept: list[int] = field(default_factory=list)
    """The columns that keep their values, as indices into the flattened sample."""
    _names: list[str] | None = field(default=None, repr=False)
    bursts: bool = False
    """Whether the level of a recording's noise changes along it."""
    kept_channels: list[int] = field(default_factory=list)
    """The channels of a recording that keep their values. Their `scale` is 0."""
    varies: bool = False
    """Whether the level of a recording's noise is measured at each place. `scale` is then its root mean square."""
    heavy_tails: bool = False
    """Whether the extremes of a recording's noise are cut back where they stand alone."""
    guessed: bool = False
    """Whether its kind was named and the data shows no floor of it, so that its level is a guess."""
    hum: list[float] = field(default_factory=list)
    """The frequencies in hertz at which mains hum is removed."""
    _level: Callable[[Tensor], Tensor] | None = field(default=None, repr=False)

    @property
    def level(self) -> Tensor:
        """The standard deviation of the noise by place, over the first recording of a fit and in its layout without N.

        Noise that follows the signal is given at the usual brightness. For whole samples this is `scale`.
        """
        return self.scale if self._level is None else self._level(self.scale)

    @classmethod
    def of(cls, model: Model, names: list[str] | None = None) -> "NoiseReport":
        traits = model.facts.noise
        frame = flat.joined_frame(model.frame)
        scale = frame.scaling.unit.reshape(model.facts.shape) * (not traits.noiseless)
        gain = traits.count_gain or None
        kept = [column.column for column in traits.kept]
        return cls(traits.kind, scale, traits.levels_differ, traits.spike_odds > 0, gain, frame.whitener, kept, names)

    def describe(self) -> str:
        """Describe the noise in one line of words."""
        hum = [f"mains hum at {', '.join(f'{line:g}' for line in self.hum)} Hz"] if self.hum else []
        if self.kind == UNKNOWN:
            return f"{hum[0]}, and no other" if hum else "none was found, so the data comes back as it is"
        if not self.scale.any():
            return f"{hum[0]}, and no other" if hum else "none: the training data was clean"
        words = [
            "Rician, whose bias is removed" if self.kind == "rician" else kinds_named(self.kind)[0].words(self.gain)
        ]
        least, most = self.scale[self.scale > 0].aminmax()
        traits = {
            f"scales from {least:.3g} to {most:.3g}": most > least,
            "a level for each row": self.levels_differ,
            "a level for each place": self.varies,
            "in bursts": self.bursts,
            "heavy tails": self.heavy_tails,
            "spikes": self.spikes,
            f"the columns {advice.columns(self.kept, self._names)} keep their values": self.kept,
            f"the channels {advice.columns(self.kept_channels, None)} keep their values": self.kept_channels,
        }
        return ", ".join([*words, *(phrase for phrase, holds in traits.items() if holds), *hum])

    def spectra(self) -> list[Tensor]:
        """The power spectrum along each axis from frequency 0 to a half, over its mean.

        Empty if the noise is uncorrelated.
        """
        if self._whitener is None:
            return []
        lines = (taps.double() for taps in self._whitener.taps(list(self.scale.shape)))
        powers = [torch.fft.rfft(line, 2 * max(len(line), 64)).abs() ** -2 for line in lines]
        return [power / power.mean() for power in powers]

    def plot(self) -> Any:
        """A matplotlib figure of the scales and, if the noise is correlated, its spectrum."""
        return plots.noise(self.describe(), self.scale, self.spectra())
