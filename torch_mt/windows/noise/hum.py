"""Mains hum with its harmonics, removed from series by complex demodulation.

The phase of the mains wanders, and is tracked in all channels together. Each harmonic is then shifted to frequency
zero, where its amplitude in each channel is a slow signal under the recording's background. That is smoothed over the
time that has the least estimated risk, or left in where it does not stand out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv1d, interpolate, pad

from ...errors import expect
from ...inputs.arrays import Shape
from ..blocks import apart
from ..exact import exact_values
from ..geometry import Box, Piece

MAINS = (50.0, 60.0)  # hertz
_REACH = 2.0  # seconds around a section that are read with it
_CYCLES = 5  # of the mains, from one measured amplitude to the next
_BESIDE = (0.03, 0.05, 0.07)  # shares of the mains frequency, at which the background beside a line is measured
# Standard deviations of the smoothing, in amplitudes: for a hum that sets in, that wanders by 1 %, and that is steady.
_SUDDEN, _WANDERING, _STEADY, _STEADIEST = 0.7, 2.0, 8.0, 32.0
_STANDS_OUT = 3.0  # power of a line over its background, from which on removing it gains more than it costs
_SURE = 10.0  # a background that k values tell may be too low by a factor of exp(_SURE / k)
_MOST_HARMONICS = 40  # as far as the standards for the mains count them
_SHORTEST = 20 * _CYCLES  # cycles of a series in which hum is sought


def _smoothed(values: Tensor, width: float) -> Tensor:
    """The sums of complex or real values [..., n] under a Gaussian of this standard deviation and of unit area."""
    if values.is_complex():
        return torch.complex(_smoothed(values.real, width), _smoothed(values.imag, width))
    reach = math.ceil(3 * width)
    kernel = (-(torch.arange(-reach, reach + 1).to(values) / width).square() / 2).exp()
    return conv1d(values.reshape(-1, 1, values.shape[-1]), (kernel / kernel.sum())[None, None], padding=reach).view_as(
        values
    )


def _local_mean(values: Tensor, weights: Tensor, width: float) -> Tensor:
    return _smoothed(values * weights, width) / _smoothed(weights, width).clamp(min=1e-6)


class _Demodulator:
    """Measures the complex amplitudes of carriers in series [N, C, T], once every `step` values.

    It works on second differences, in which an offset or a drift cannot leak into an amplitude at an edge.
    """

    def __init__(self, values: Tensor, period: float) -> None:
        bends = pad(values.diff(2), (1, 1), value=torch.nan)
        self.period, self.step, self.length = period, round(_CYCLES * period), values.shape[2]
        self._taper = torch.hann_window(2 * self.step + 2, False).to(values)[1:-1] / (self.step + 0.5)
        self._frames = self._framed(bends.nan_to_num(0)) * self._taper
        measured = self._framed((~bends.isnan()).to(values.dtype)) @ self._taper
        self.weights = (measured > 0.999 * self._taper.sum()).to(values.dtype)  # a frame that is cut leaks

    def _framed(self, values: Tensor) -> Tensor:
        before = self.step // 2
        return pad(values, (before, self.step - before + -self.length % self.step)).unfold(-1, 2 * self.step, self.step)

    def at_every_value(self, slow: Tensor) -> Tensor:
        return interpolate(slow, scale_factor=self.step, mode="linear")[..., : self.length]

    def amplitudes(self, phase: Tensor, harmonic: float) -> Tensor:
        """The amplitudes [N, C, n] of a harmonic of the carrier whose `phase` is [N, 1, T], in float64."""
        angles = self._framed((harmonic * phase).remainder(2 * math.pi).to(self._frames.dtype))
        gain = math.cos(2 * math.pi * harmonic / self.period) - 1  # half that of a second difference
        return torch.complex((self._frames * angles.cos()).sum(3), -(self._frames * angles.sin()).sum(3)) / gain

    def background(self, phase: Tensor, harmonic: int) -> Tensor:
        """The power [N, C, 1] that one amplitude would have without the hum, if they were independent.

        It is measured on both sides of the line, and the lower counts, as the other may hold a rhythm of the signal.
        """
        sides = ([harmonic + sign * offset for offset in _BESIDE] for sign in (-1, 1))
        below, above = (
            torch.stack([self.power(self.amplitudes(phase, at), _STEADY) for at in side]).mean(0) for side in sides
        )
        return below.minimum(above).clamp(min=1e-37)

    def power(self, amplitudes: Tensor, width: float) -> Tensor:
        """The power [N, C, 1] of the amplitudes that passes a smoothing, over that which unit white noise would."""
        passed = _smoothed(self.weights, width / math.sqrt(2)).sum(2, True) / (2 * math.sqrt(math.pi) * width)
        return _smoothed(amplitudes * self.weights, width).abs().square().sum(2, True) / passed.clamp(min=1e-6)

    def stands_out(self, amplitudes: Tensor, background: Tensor) -> Tensor:
        """The power [N, C, 1] of a line over the least that it must have, given how few values tell its background."""
        freedom = len(_BESIDE) * (1 + self.weights.sum(2, True) / (2 * math.sqrt(math.pi) * _STEADY))
        return self.power(amplitudes, _WANDERING) / background / (_STANDS_OUT * (_SURE / freedom).exp())


def _best_estimate(amplitudes: Tensor, weights: Tensor, background: Tensor) -> Tensor:
    """Smooth amplitudes over the width with the least local risk by SURE, or give 0 where that is better."""
    best = torch.zeros_like(amplitudes)
    least = _local_mean(amplitudes.abs().square(), weights, _STEADY)
    for width in (_SUDDEN, _WANDERING, _STEADY, _STEADIEST):
        estimate = _local_mean(amplitudes, weights, width)
        estimate = estimate + _local_mean(amplitudes - estimate, weights, width)  # which takes off the bias of a bend
        passed = (2 - math.sqrt(1 / 2)) / (math.sqrt(2 * math.pi) * width)
        # Twice SURE's penalty, since the least of several noisy risks is taken.
        risk = _local_mean((amplitudes - estimate).abs().square(), weights, _STEADY) + 4 * passed * background
        best, least = estimate.where(risk < least, best), risk.minimum(least)
    return best


class Hum(NamedTuple):
    """The hum that a fit found."""

    frequency: float  # of the mains, in hertz
    rate: float  # of the series, in hertz
    harmonics: tuple[int, ...]  # that stand out in some channel, the most prominent first

    def _start(self, values: Tensor) -> tuple[_Demodulator, Tensor]:
        """The demodulator of the measured values, and the phase [N, 1, T] of mains that keep their frequency."""
        exact = exact_values(values)
        values = values if exact is None else values.masked_fill(exact, torch.nan)
        times = torch.arange(values.shape[2], dtype=torch.float64, device=values.device).expand(len(values), 1, -1)
        return _Demodulator(values, self.rate / self.frequency), times * (2 * math.pi * self.frequency / self.rate)

    def _tracked(self, lines: _Demodulator, phase: Tensor) -> Tensor:
        """Add the wander to the phase, from how the most prominent harmonic turns between amplitudes."""
        harmonic = self.harmonics[0]
        amplitudes = lines.amplitudes(phase, harmonic) / lines.background(phase, harmonic).sqrt()
        earlier, later = apart(_smoothed(amplitudes * lines.weights, _WANDERING), 2, 1)
        turns = _smoothed((later * earlier.conj()).sum(1, True), _STEADY).angle().double() / harmonic
        return phase + lines.at_every_value(pad(turns.cumsum(2), (1, 0)))

    @torch.no_grad()
    def in_series(self, values: Tensor) -> Tensor:
        """The hum in series [N, C, T]. It is 0 at values that hold no noise, and in a channel without hum."""
        hum = torch.zeros_like(values)
        if values.shape[2] < _SHORTEST * self.rate / self.frequency:
            return hum
        lines, phase = self._start(values)
        phase = self._tracked(lines, phase)
        for harmonic in self.harmonics:
            amplitudes, background = lines.amplitudes(phase, harmonic), lines.background(phase, harmonic)
            present = lines.power(amplitudes, _WANDERING) > _STANDS_OUT / 2 * background
            slow = _best_estimate(amplitudes, lines.weights, background) * present
            angles = (harmonic * phase).remainder(2 * math.pi).to(values.dtype)
            hum += lines.at_every_value(slow.real) * angles.cos() - lines.at_every_value(slow.imag) * angles.sin()
        exact = exact_values(values)
        return hum if exact is None else hum.masked_fill_(exact, 0)

    def taken_off(self, batches: list[Tensor]) -> list[Tensor]:
        return [batch - self.in_series(batch) for batch in batches]

    def without(self, extent: Shape, read: Callable[[Box], Tensor], box: Box) -> Tensor:
        """A box of series of this extent without its hum, which is measured in a margin around it too."""
        reach = round(_REACH * self.rate)
        wider = (range(max(box[0].start - reach, 0), min(box[0].stop + reach, extent[0])),)
        values = read(wider)
        return Piece(values - self.in_series(values), wider, extent).over(box)

    @property
    def lines(self) -> list[float]:
        """The frequencies that are removed, in hertz."""
        return [harmonic * self.frequency for harmonic in sorted(self.harmonics)]

    def check(self) -> None:
        valid = self.harmonics and self.frequency > 0 and min(self.harmonics) > 0
        expect(valid and 2 * max(self.harmonics) * self.frequency < self.rate, "its hum is out of range")


def find_hum(excerpts: list[Tensor], frequencies: tuple[float, ...], rate: float) -> Hum | None:
    """The hum at whichever of these frequencies stands out most in some series [N, C, T], or None if none does."""
    found: list[tuple[float, Hum]] = []
    for frequency in frequencies:
        batch = max(excerpts, key=Tensor.numel)
        # Nearer to half the rate, a line cannot be told from its mirror image.
        count = min(int(rate / 2 / frequency - min(_BESIDE)), _MOST_HARMONICS)
        if count < 1 or batch.shape[2] < _SHORTEST * rate / frequency:
            continue
        hum = Hum(frequency, rate, ())
        lines, phase = hum._start(batch)
        prominences: dict[int, float] = {}
        for harmonic in range(1, count + 1):
            ratios = lines.stands_out(lines.amplitudes(phase, harmonic), lines.background(phase, harmonic))
            prominence = float(ratios.mean(0).max())
            if prominence > 1 and not prominences:  # from the lowest line on, the others are sought where they wander
                phase = hum._replace(harmonics=(harmonic,))._tracked(lines, phase)
            if prominence > 1:
                prominences[harmonic] = prominence
        if prominences:
            # A harmonic's phase wanders more than its amplitude can follow, so the order favours the low ones.
            order = sorted(prominences, key=lambda harmonic: -prominences[harmonic] / harmonic**2)
            found.append((sum(prominences.values()), hum._replace(harmonics=tuple(order))))
    return max(found, key=lambda entry: entry[0])[1] if found else None
