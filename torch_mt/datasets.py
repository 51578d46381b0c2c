"""Clean samples from known manifolds, to try the denoiser on."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from .errors import progress_bar, require
from .files.atomic import replacing

_GW_RATE = 2048  # samples a second
_GW_MERGER = 1843  # the sample at t = 0


def gw_masses(count: int, seed: int = 0) -> ndarray:
    """The masses behind `clean("gw", count, seed)`, [count, 2]: N(35, 15), within [20, 50]."""
    draws = np.random.default_rng(seed).normal(35, np.sqrt(15), (2 * count + 16, 2))
    return draws[((draws >= 20) & (draws <= 50)).all(1)][:count]


def _gw(m1: float, m2: float) -> ndarray:
    spectrum, _ = require("pycbc.waveform", "gw").get_fd_waveform(
        approximant="IMRPhenomD", mass1=m1, mass2=m2, delta_f=0.25, f_lower=20, f_final=1024, f_ref=100
    )
    return np.roll(np.fft.irfft(spectrum.numpy(), 4 * _GW_RATE), _GW_MERGER)[:_GW_RATE]


def _gw_cropped(m1: float, m2: float) -> ndarray:
    """Cropped at the whole sample of the peak, whose jitter tears the manifold."""
    plus, _ = require("pycbc.waveform", "gw").get_td_waveform(
        approximant="IMRPhenomT", mass1=m1, mass2=m2, delta_t=1 / _GW_RATE, f_lower=20
    )
    strain = np.pad(plus.numpy(), _GW_RATE)
    first = int(np.abs(strain).argmax()) - _GW_MERGER
    return strain[first : first + _GW_RATE]


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch_mt"
    return Path(os.environ.get("TORCH_MT_CACHE") or default)


def _waveforms(name: str, count: int, seed: int, progress: bool) -> ndarray:
    """Fewer waveforms of a seed are the first of more, so one file a seed serves every count."""
    path = cache_folder() / f"{name}-{seed}.npy"
    known = np.empty((0, _GW_RATE), np.float32)
    with contextlib.suppress(OSError, ValueError, EOFError):  # a missing or damaged cache is made anew
        known = np.load(path, mmap_mode="r").reshape(-1, _GW_RATE)
    if len(known) >= count:
        return np.array(known[:count])
    out = np.empty((count, _GW_RATE), np.float32)
    masses = gw_masses(count, seed)
    out[: len(known)] = known
    for n in progress_bar("waveforms", "samples", progress, iterable=range(len(known), count)):
        strain = _WAVEFORMS[name](*masses[n])
        out[n] = strain / np.linalg.norm(strain)
    with contextlib.suppress(OSError), replacing(path) as file:
        np.save(file, out)
    return out


def _pulses(count: int, rng: Generator) -> ndarray:
    centre, width = rng.uniform([100, 6], [924, 12], (count, 2)).T[..., None]
    out = np.empty((count, 1024), np.float32)
    for first in range(0, count, 1024):
        part = slice(first, first + 1024)
        g2 = (((np.arange(1024) - centre[part]) / width[part]) ** 2).clip(max=150)  # no subnormal tails
        wavelets = (1 - g2) * np.exp(-g2 / 2)
        out[part] = wavelets / np.linalg.norm(wavelets, axis=1, keepdims=True)
    return out


def _sphere(count: int, rng: Generator) -> ndarray:
    points = rng.standard_normal((count, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _swiss_roll(count: int, rng: Generator) -> ndarray:
    t, v = rng.uniform([1.5 * np.pi, 0], [4.5 * np.pi, 1], (count, 2)).T
    return np.stack([t * np.cos(t), 21 * v, t * np.sin(t)], 1) / 10


def _ring(angle: ndarray, outward: ndarray, up: ndarray) -> ndarray:
    return np.stack([(1 + outward) * np.cos(angle), (1 + outward) * np.sin(angle), up], 1)


def _torus(count: int, rng: Generator) -> ndarray:
    around, tube = rng.uniform(0, 2 * np.pi, (count, 2)).T
    return _ring(around, 0.4 * np.cos(tube), 0.4 * np.sin(tube))


def _mobius(count: int, rng: Generator) -> ndarray:
    around, across = rng.uniform([0, -0.5], [2 * np.pi, 0.5], (count, 2)).T
    return _ring(around, across * np.cos(around / 2), across * np.sin(around / 2))


_WAVEFORMS = {"gw": _gw, "gw_cropped": _gw_cropped}
_FORMULAS: dict[str, Callable[[int, Generator], ndarray]] = {
    "pulses": _pulses,
    "sphere": _sphere,
    "swiss_roll": _swiss_roll,
    "torus": _torus,
    "mobius": _mobius,
}
NAMES = (*_WAVEFORMS, *_FORMULAS)


def clean(name: str, count: int, seed: int = 0, *, progress: bool = False) -> ndarray:
    """Draw `count` clean samples as float32 rows. Waveforms need the `gw` extra, and are cached on disk."""
    if name not in NAMES:
        raise ValueError(f"unknown data set {name!r}; the names are {', '.join(NAMES)}")
    if name in _WAVEFORMS:
        return _waveforms(name, count, seed, progress)
    return _FORMULAS[name](count, np.random.default_rng(seed)).astype(np.float32, copy=False)


def sample(
    name: str, count: int, sigma: float = 0.01, seed: int = 0, *, progress: bool = False
) -> tuple[ndarray, ndarray]:
    """Noisy samples and the clean ones beneath them. Take another seed for a test set."""
    signal = clean(name, count, seed, progress=progress)
    noisy = np.random.default_rng([seed, 1]).standard_normal(signal.shape, np.float32)
    noisy *= np.float32(sigma)
    noisy += signal
    return noisy, signal
