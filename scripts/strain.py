"""A gravitational-wave detector's strain: read or simulated, whitened, and searched by PyCBC's matched filter."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from numpy import ndarray
from pycbc import filter as filters
from pycbc import psd as spectra
from pycbc.noise import noise_from_psd
from pycbc.types import FrequencySeries, TimeSeries
from pycbc.waveform import get_fd_waveform

RATE = 1024  # Hz, after whitening
LOWEST = 20.0  # Hz
_SEGMENT = 2  # seconds, of the spectrum's segments and of the whitening filter; as much is cut from each end
_SHORTEST = 8 * _SEGMENT


class Strain(NamedTuple):
    detector: str
    start: float  # GPS seconds
    rate: int
    values: ndarray


class Whitened(NamedTuple):
    """At RATE, with white noise of unit variance above LOWEST."""

    detector: str
    start: float
    values: ndarray
    frequencies: ndarray
    gain: ndarray  # of the whitening at those frequencies

    def waveform(self, masses: tuple[float, float], length: int) -> ndarray:
        """The spectrum, whitened and of unit norm, of `length` samples in which two black holes merge at the first."""
        spectrum = _spectrum(masses, length, RATE) * np.interp(
            np.fft.rfftfreq(length, 1 / RATE), self.frequencies, self.gain
        )
        return spectrum / np.linalg.norm(np.fft.irfft(spectrum))


class Match(NamedTuple):
    ratio: float
    masses: tuple[float, float]
    template: ndarray  # at the time, phase and size that fit best, as long as the whitened strain


def _spectrum(masses: tuple[float, float], length: int, rate: int) -> ndarray:
    plus, _ = get_fd_waveform(
        approximant="IMRPhenomD",
        mass1=masses[0],
        mass2=masses[1],
        delta_f=rate / length,
        f_lower=LOWEST / 2,
        f_final=RATE / 2,
    )
    plus.resize(length // 2 + 1)
    return plus.numpy()


def read(path: Path) -> Strain:
    """An HDF5 file of the Gravitational Wave Open Science Center."""
    try:
        with h5py.File(path) as file:
            data = file["strain/Strain"]
            name = file["meta/Detector"][()] if "meta/Detector" in file else path.stem
            name = name.decode() if isinstance(name, bytes) else str(name)
            strain = Strain(
                name, float(data.attrs["Xstart"]), round(1 / data.attrs["Xspacing"]), data[()].astype(float)
            )
    except (OSError, KeyError, TypeError, ZeroDivisionError) as error:
        raise ValueError(f"{path} is no open-data strain file in HDF5, with strain/Strain: {error}") from error
    if strain.values.ndim != 1 or strain.rate < RATE:
        raise ValueError(f"{path} must hold one series at {RATE} Hz or more")
    return strain


def simulated(detector: str, ratio: float, merger: float, seed: int, seconds: int = 32) -> Strain:
    """Noise of Advanced LIGO's design, with a merger of 36 and 29 solar masses at that time and that ratio to it."""
    rate = 4 * RATE
    length = seconds * rate
    density = spectra.aLIGOZeroDetHighPower(length // 2 + 1, 1 / seconds, LOWEST / 2)
    signal = FrequencySeries(_spectrum((36, 29), length, rate), 1 / seconds)
    signal *= ratio / filters.sigma(signal, density, LOWEST, RATE / 2)
    signal = np.roll(signal.to_timeseries().numpy(), round(merger * rate))
    return Strain(detector, 0.0, rate, noise_from_psd(length, 1 / rate, density, seed).numpy() + signal)


def longest_stretch(strain: Strain) -> tuple[Strain, str | None]:
    """The longest run of seconds with data, and what to say of the rest. A gap is NaN, or a second of one value."""
    seconds = strain.values[: len(strain.values) // strain.rate * strain.rate].reshape(-1, strain.rate)
    sound = np.isfinite(seconds).all(1) & (seconds != seconds[:, :1]).any(1)
    runs = np.flatnonzero(np.diff(np.r_[0, sound, 0])).reshape(-1, 2)
    first, end = runs[np.diff(runs).argmax()] if len(runs) else (0, 0)
    gaps = None
    if not sound.all():
        gaps = (
            f"{strain.detector} has gaps or NaN in {(~sound).sum()} of its {len(sound)} seconds, "
            f"the first at GPS {strain.start + sound.argmin():.0f}"
        )
    if end - first < _SHORTEST:
        raise ValueError(f"{gaps or strain.detector}: it has {end - first} s of strain in a row, and needs {_SHORTEST}")
    stretch = strain._replace(start=strain.start + first, values=seconds[first:end].ravel())
    return stretch, gaps and f"{gaps}. Only GPS {stretch.start:.0f} to {strain.start + end:.0f} is searched."


def whitened(strain: Strain) -> Whitened:
    """By the median of its own spectra, which a short signal does not move."""
    series = filters.highpass(TimeSeries(strain.values / strain.values.std(), 1 / strain.rate), 0.75 * LOWEST)
    segment = _SEGMENT * strain.rate
    density = spectra.interpolate(spectra.welch(series, segment, segment // 2, avg_method="median"), series.delta_f)
    density = spectra.inverse_spectrum_truncation(density, segment, low_frequency_cutoff=LOWEST, trunc_method="hann")
    length = round(series.duration * RATE)
    gain = density.numpy()[: length // 2 + 1] ** -0.5
    values = np.fft.irfft(np.fft.rfft(series.numpy())[: len(gain)] * gain)[_SEGMENT * RATE : -_SEGMENT * RATE]
    # By the median, so that a glitch does not count. The frequencies that were cut would have had their share.
    level = np.median(np.abs(values)) / 0.6745 / math.sqrt(1 - 2 * LOWEST / RATE)
    thinned = slice(None, None, max(length // (16 * RATE), 1))
    frequencies = np.fft.rfftfreq(length, 1 / RATE)
    return Whitened(strain.detector, strain.start + _SEGMENT, values / level, frequencies[thinned], gain[thinned])


def bank(lightest: float, heaviest: float) -> Iterator[tuple[float, float]]:
    """Pairs of masses. A light pair makes many cycles, so its chirp mass must be met more closely."""
    chirp = lightest * 2**-0.2
    while chirp < heaviest * 2**-0.2:
        for ratio in (1.0, 0.7, 0.4):
            first = chirp * (1 + ratio) ** 0.2 / ratio**0.6
            yield first, ratio * first
        chirp *= 1 + min(0.02 * (chirp / 25) ** (5 / 3), 0.03)


def best_match(strain: Whitened, templates: list[tuple[float, float]], place: int) -> Match:
    """Of mergers within a tenth of a second of the sample `place`."""
    length = 8 * RATE
    first = place - 7 * RATE
    padded = np.pad(strain.values, length)
    data = TimeSeries(padded[first + length :][:length], 1 / RATE).to_frequencyseries()
    white = FrequencySeries(np.full(len(data), 2 / RATE), data.delta_f)
    near = np.arange(-RATE // 10, RATE // 10) + 7 * RATE

    def filtered(masses: tuple[float, float]) -> tuple[complex, int, tuple[float, float]]:
        template = FrequencySeries(strain.waveform(masses, length), data.delta_f)
        ratios = filters.matched_filter(template, data, white, LOWEST / 2).numpy()[near]
        return ratios[np.abs(ratios).argmax()], near[np.abs(ratios).argmax()], masses

    ratio, merger, masses = max(map(filtered, templates), key=lambda found: abs(found[0]))
    padded[:] = 0
    padded[first + length :][:length] = np.roll(np.fft.irfft(ratio * strain.waveform(masses, length)), merger)
    return Match(abs(ratio), masses, padded[length:-length])
