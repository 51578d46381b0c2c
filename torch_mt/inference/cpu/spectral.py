"""The call of an aligned model on the CPU, for series under white noise. `inference/aligned.py` states it in torch.

The rows stay in the Fourier domain, into which the model's subspace is turned once. That spares two transforms of four.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...model import Frame, Model, Scaling, Subspace, flat
from ...native.jit import inline, routine
from ...native.simd import LANES, fma, item, load, splat, store, take_ticket, total
from ...native.threads import scratch, share, shared, take_seat, threads_for
from ..cache import cached
from ..interface import SEARCHES, Sigma
from ..poses import RIDGE, TINY, Peaks, correlations, filter_spectra, rows_of, spectra_of
from ..reference.familiarity import energy_limits, is_guarded
from .backend import NumbaBackend

_TASK = 16  # rows
_CACHED = 1 << 17  # values of the rows that go through all steps together, for each thread


def applies(model: Model, x: Tensor, sigma: Sigma) -> bool:
    learning = torch.is_grad_enabled() and (x.requires_grad or (isinstance(sigma, Tensor) and sigma.requires_grad))
    series = len(model.facts.shape) == 1 and model.facts.noise.kind in ("white", "none")
    return series and not learning and (sigma is None or bool(torch.as_tensor(sigma != 0, device="cpu").all()))


class _SpectralModel(NamedTuple):
    """An aligned model of the real and imaginary parts of spectra, with the filters for spectra in the data's units."""

    model: Model
    filters: Tensor


def _in_fourier_domain(model: Model, dtype: torch.dtype) -> _SpectralModel:
    alignment, frame = model.alignment, flat.joined_frame(model.frame)
    assert alignment is not None and frame.subspace is not None
    symmetry, sigma = alignment.symmetry, model.rules.sigma

    def parts(rows: Tensor) -> Tensor:
        return torch.view_as_real(spectra_of(symmetry, rows.double())).flatten(1)

    origin = parts(frame.scaling.origin[None])[0]
    cycles = torch.arange(len(origin)) // 2
    deviations = torch.full_like(origin, 0.5**0.5).masked_fill((cycles == 0) | (2 * cycles == frame.size), 1)
    subspace = Subspace(*((parts(matrix) / deviations).float() for matrix in frame.subspace))
    rules = model.rules._replace(quiet_directions=model.rules.quiet_directions + len(origin) - frame.size)
    turned = replace(model, frame=Frame(Scaling(origin, sigma * deviations), None, subspace), rules=rules)
    return _SpectralModel(turned, filter_spectra(symmetry, alignment.filters.double() / sigma, dtype))


def spectral_model(model: Model, dtype: torch.dtype) -> _SpectralModel:
    return cached(model, ("spectral", dtype), lambda: _in_fourier_domain(model, dtype))


@routine
def _ramp(slope: float, offset: float, count: int, cosines: ndarray, sines: ndarray) -> None:
    """The cosines and sines of offset + slope·k for k < count, by doubling the table again and again."""
    real, imaginary = math.cos(offset), math.sin(offset)
    cosine, sine = math.cos(slope), math.sin(slope)
    for k in range(LANES):
        cosines[k], sines[k] = real, imaginary
        real, imaginary = real * cosine - imaginary * sine, real * sine + imaginary * cosine
    known = 1
    while known < count:
        for k in range(0, min(known, count - known) * (known >= LANES), LANES):
            a, b = load(cosines, k), load(sines, k)
            store(cosines, known + k, a * cosine - b * sine)
            store(sines, known + k, fma(a, sine, b * cosine))
        cosine, sine = cosine * cosine - sine * sine, 2 * cosine * sine
        known *= 2


@inline
def _turn(row: ndarray, count: int, cosines: ndarray, sines: ndarray) -> None:
    """Multiply the complex values from 1 to `count` − 1 by those of a ramp."""
    for k in range(1, count):
        a, b = item(row, 2 * k), item(row, 2 * k + 1)
        row[np.uintp(2 * k)] = a * item(cosines, k) - b * item(sines, k)
        row[np.uintp(2 * k + 1)] = a * item(sines, k) + b * item(cosines, k)


@inline
def _peak(outputs: ndarray, power: ndarray) -> tuple:
    """The lag of the peak of outputs [1 or 2, lags], as a share of the length, and its height."""
    lags, turns = outputs.shape[1], len(outputs) > 1
    for j in range(lags):
        power[np.uintp(j)] = item(outputs, j) ** 2 + item(outputs, lags + j) ** 2 if turns else item(outputs, j)
    best, top = 0, item(power, 0)
    for j in range(lags):
        if item(power, j) > top:
            best, top = j, item(power, j)
    before, after = item(power, (best + lags - 1) % lags), item(power, (best + 1) % lags)
    lag = best + (after - before) / max(2 * (2 * top - before - after), TINY)
    return lag / lags - (2 * lag >= lags), math.sqrt(max(top, TINY)) if turns else top + 0.0


@shared
def _enter(
    counter: ndarray, spectra: ndarray, outputs: ndarray, template: ndarray, length: int, peaks: ndarray, room: ndarray
) -> None:
    """Find the shift, the phase and the height of each row, and take off its pose in place."""
    seat, moving = take_seat(counter), (length + 1) // 2
    cosines, sines = room[2 * seat], room[2 * seat + 1]
    while True:
        first = _TASK * take_ticket(counter)
        if first >= len(spectra):
            return
        for n in range(first, min(first + _TASK, len(spectra))):
            row = spectra[n]
            share, height = _peak(outputs[n], cosines)
            phase = 0.0
            if outputs.shape[1] > 1:
                _ramp(2 * math.pi * share, 0.0, len(template) // 2, cosines, sines)
                real = imaginary = item(row, 0) * item(template, 0)  # which is 0, in their precision
                for k in range(1, len(template) // 2):
                    a, b, c, d = (
                        item(row, 2 * k),
                        item(row, 2 * k + 1),
                        item(template, 2 * k),
                        item(template, 2 * k + 1),
                    )
                    a, b = a * c + b * d, b * c - a * d
                    real += a * item(cosines, k) - b * item(sines, k)
                    imaginary += a * item(sines, k) + b * item(cosines, k)
                phase = math.atan2(imaginary + 0.0, real + 0.0)
            _ramp(2 * math.pi * share, -phase, moving, cosines, sines)
            _turn(row, moving, cosines, sines)
            peaks[n, 0], peaks[n, 1], peaks[n, 2] = share * length, phase, height


@inline
def _step(noisy: ndarray, estimate: ndarray, weights: ndarray, turns: bool, products: ndarray) -> tuple:
    """The step of `poses.at_best_pose`, as the angle offset + slope·k by which it turns frequency k.

    `weights` [3, ≥ F] are 1, k and k² at the frequencies that move. `products` is scratch.
    """
    count, width = len(noisy) // 2, weights.shape[1]
    unit = item(weights, 3 * width - 1)
    for k in range(count):
        a, b = item(estimate, 2 * k) * unit, item(estimate, 2 * k + 1) * unit
        products[np.uintp(k)] = a * a + b * b
        products[np.uintp(width + k)] = (a * item(noisy, 2 * k + 1) - b * item(noisy, 2 * k)) * unit
    p0 = p1 = p2 = c0 = c1 = splat(noisy, 0)
    for k in range(0, count, LANES):
        power, cross = load(products, k), load(products, width + k)
        w0, w1, w2 = load(weights, k), load(weights, width + k), load(weights, 2 * width + k)
        p0, p1, p2, c0, c1 = (
            fma(power, w0, p0),
            fma(power, w1, p1),
            fma(power, w2, p2),
            fma(cross, w0, c0),
            fma(cross, w1, c1),
        )
    h0, h1, h2 = total(p0) * (1 + RIDGE) + TINY, total(p1) * (1.0 * turns), total(p2) * (1 + RIDGE) + TINY
    g0, g1 = total(c0) * (1.0 * turns), total(c1) + 0.0
    return (g0 * h2 - g1 * h1) / (h0 * h2 - h1 * h1), (g1 * h0 - g0 * h1) / (h0 * h2 - h1 * h1)


@shared
def _leave(
    counter: ndarray,
    noisy: ndarray,
    estimates: ndarray,
    weights: ndarray,
    length: int,
    turns: bool,
    peaks: ndarray,
    room: ndarray,
) -> None:
    """Put each estimate at its best pose, in place, and note the energy that the model removed from its row."""
    seat, moving, width = take_seat(counter), (length + 1) // 2, weights.shape[1]
    cosines, sines, products = room[3 * seat], room[3 * seat + 1], room[3 * seat + 2]
    unit = item(weights, 3 * width - 1)
    while True:
        first = _TASK * take_ticket(counter)
        if first >= len(noisy):
            return
        for n in range(first, min(first + _TASK, len(noisy))):
            x, y = noisy[n], estimates[n]
            energy = unit - unit
            for j in range(len(x)):
                energy += ((item(x, j) - item(y, j)) * unit) ** 2
            single = ((x[0] - y[0]) * unit) ** 2 + (1 - length % 2) * ((x[-2] - y[-2]) * unit) ** 2
            peaks[n, 3] = 2 * energy - single
            products[0], products[1] = _step(x, y, weights, turns, products)
            offset, slope = item(products, 0), item(products, 1)
            _ramp(-2 * math.pi * peaks[n, 0] / length, peaks[n, 1] + 0.0, moving, cosines, sines)
            for k in range(0, moving, LANES):
                angle, a, b = fma(load(weights, width + k), slope, offset), load(cosines, k), load(sines, k)
                store(cosines, k, a - angle * b)
                store(sines, k, fma(angle, a, b))
            _turn(y, moving, cosines, sines)


def _weights(length: int, sigma: float, dtype: np.dtype) -> ndarray:
    """The powers of each moving frequency, with room to spare. The last place holds 1/σ."""
    cycles = np.arange(length // 2 + 2 * LANES + 1)
    weights = cycles ** np.arange(3)[:, None] * ((cycles > 0) & (2 * cycles < length)) * 1.0
    weights[-1, -1] = 1 / sigma
    return weights.astype(dtype)


def _parts_of(spectra: Tensor) -> Tensor:
    return torch.view_as_real(spectra).flatten(1)


def _aligned(model: Model, x: Tensor) -> tuple[Tensor, ndarray]:
    """The aligned spectra [B, 2F] of some rows, and their shifts, phases, heights and a spare column."""
    assert model.alignment is not None
    symmetry, filters = model.alignment.symmetry, spectral_model(model, x.dtype).filters
    spectra = spectra_of(symmetry, x.detach())
    outputs, parts = correlations(symmetry, filters, spectra).contiguous().numpy(), _parts_of(spectra).contiguous()
    threads, peaks = threads_for(16 * x.numel()), np.empty((len(x), 4), outputs.dtype)
    room = scratch(2 * threads, x.shape[1] + LANES, outputs.dtype.type)
    share(_enter, threads, parts.numpy(), outputs, _parts_of(filters[0])[0].numpy(), x.shape[1], peaks, room)
    return parts, peaks


def align(model: Model, x: Tensor) -> tuple[Model, Tensor, Peaks]:
    """The model in the Fourier domain, the aligned rows for it, and their peaks."""
    assert model.alignment is not None
    parts, peaks = _aligned(model, x)
    found = torch.from_numpy(peaks)
    return (
        spectral_model(model, x.dtype).model,
        parts,
        Peaks(found[:, : 1 + bool(model.alignment.symmetry.phase)], found[:, 2]),
    )


def denoise(model: Model, x: Tensor, sigma: Sigma, search: str) -> tuple[Tensor, Tensor, Tensor]:
    """The estimates, the heights of the peaks, and the indices of the rows whose residual must be tested."""
    assert model.alignment is not None
    symmetry, length = model.alignment.symmetry, x.shape[1]
    turned, found = spectral_model(model, x.dtype).model, []
    out = np.empty(x.shape, x.detach().numpy().dtype)
    weights = cached(model, ("powers", x.dtype), lambda: _weights(length, model.rules.sigma, out.dtype))
    levels, step = (
        model.rules.sigma if sigma is None else sigma,
        max(torch.get_num_threads() * _CACHED // length, _TASK),
    )
    for first in range(0, len(x), step):
        rows = slice(first, first + step)
        parts, peaks = _aligned(model, x[rows])
        level = levels[rows] if isinstance(levels, Tensor) and len(levels) > 1 else levels
        estimates = NumbaBackend().denoise(turned, parts, level, SEARCHES[search])[0]
        threads = threads_for(16 * parts.numel())
        room = scratch(3 * threads, 2 * weights.shape[1], out.dtype.type)
        share(_leave, threads, parts.numpy(), estimates.numpy(), weights, length, bool(symmetry.phase), peaks, room)
        out[rows] = rows_of(symmetry, torch.view_as_complex(estimates.view(len(parts), -1, 2))).numpy()
        found.append(peaks)
    heights, energies = np.concatenate(found)[:, 2:].T
    suspects = np.zeros(0, np.int64)
    if sigma is None and is_guarded(model):
        limits = cached(model, "limits", lambda: energy_limits(model))
        suspects = np.flatnonzero((energies < limits.quiet) | (energies > limits.structured))
    return torch.from_numpy(out), torch.from_numpy(heights), torch.from_numpy(suspects)
