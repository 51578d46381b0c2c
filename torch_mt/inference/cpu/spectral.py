"""The call of an aligned model on the CPU, for series under white noise. `inference/aligned.py` states it in torch.

The rows stay in the Fourier domain, into which the model's subspace is turned once. That spares two transforms of four.
The transforms are not normalised, which would be two more passes.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...model import Frame, Model, Scaling, Subspace, Symmetry, flat
from ...model.alignment import pose_size
from ...model.traits import UNKNOWN
from ...native.jit import Compiled, inline, routine
from ...native.simd import (
    WIDE,
    aligned,
    at_least_lane,
    complex_product,
    fma,
    item,
    load_wide,
    maximum,
    padded,
    splat_wide,
    store,
    take_ticket,
    total,
    where_less,
)
from ...native.threads import scratch, share, shared, take_seat, threads_for
from ..cache import cached
from ..interface import POSTERIOR, SEARCHES, TRAINING_VARIANCE, Sigma
from ..poses import RIDGE, TINY, Peaks, correlations, filter_spectra, spectra_of
from ..reference.familiarity import EnergyLimits, energy_limits, is_guarded
from ..routes import search_for
from . import forward
from .backend import NumbaBackend
from .packed import packed_once

_TASK = 16  # rows
_CACHED = 1 << 19  # values of the rows that go through all steps together, for each thread
_DIRECT = 1 << 14  # multiplications for a row, up to which a product of matrices filters it sooner than a transform
_SHIFT, _PHASE, _HEIGHT, _CURVATURE, _ENERGY = range(5)  # the columns of what the kernels find
# The rows of a table with an entry for each real and each imaginary part, which is 0 where a frequency does not move.
_ONE, _CYCLES, _SQUARES, _CONJUGATE, _REAL, _IMAGINARY, _TEMPLATE = range(7)


def applies(model: Model, x: Tensor, sigma: Sigma) -> bool:
    learning = torch.is_grad_enabled() and (x.requires_grad or (isinstance(sigma, Tensor) and sigma.requires_grad))
    series = len(model.facts.shape) == 1 and model.facts.noise.kind in ("white", UNKNOWN)
    return series and not learning and (bool(sigma.all()) if isinstance(sigma, Tensor) else sigma != 0)


class _SpectralModel(NamedTuple):
    """An aligned model of the real and imaginary parts of spectra, with what the kernels need beside it."""

    model: Model
    symmetry: Symmetry
    filters: Tensor  # for spectra as the transform of the data gives them
    at_lags: ndarray  # [2·band, outputs, lags]: the filters as a matrix on the parts, or empty if that is large
    table: ndarray
    limits: EnergyLimits


def _table(template: Tensor, length: int, dtype: torch.dtype) -> ndarray:
    cycles, imaginary = np.divmod(np.arange(padded(length + 2, WIDE)), 2)
    rows = [np.ones_like(cycles), cycles, cycles**2, 1 - 2 * imaginary, 1 - imaginary, imaginary]
    conjugate = torch.view_as_real(template.conj().resolve_conj()).flatten().numpy()
    table = np.stack([*rows, np.pad(conjugate, (0, len(cycles) - len(conjugate)))]) * (2 * cycles < length)
    table[:, :2] = 0
    return torch.from_numpy(table).to(dtype).numpy()


def _in_fourier_domain(model: Model, dtype: torch.dtype) -> _SpectralModel:
    alignment, frame = model.alignment, flat.joined_frame(model.frame)
    assert alignment is not None and frame.subspace is not None
    symmetry, gain = alignment.symmetry, math.sqrt(frame.size)
    sigma = gain * model.rules.sigma

    def parts(rows: Tensor) -> Tensor:
        return torch.view_as_real(spectra_of(symmetry, rows.double())).flatten(1)

    origin = gain * parts(frame.scaling.origin[None])[0]
    cycles = torch.arange(len(origin)) // 2
    deviations = torch.full_like(origin, 0.5**0.5).masked_fill((cycles == 0) | (2 * cycles == frame.size), 1)
    subspace = Subspace(*((parts(matrix) / deviations).float() for matrix in frame.subspace))
    rules = model.rules._replace(quiet_directions=model.rules.quiet_directions + len(origin) - frame.size)
    turned = replace(model, frame=Frame(Scaling(origin, sigma * deviations), None, subspace), rules=rules)
    filters = filter_spectra(symmetry, alignment.filters.double() / sigma, dtype)
    direct = 2 * filters.numel() * symmetry.lags <= _DIRECT and symmetry.lags % WIDE == 0
    units = torch.eye(2 * symmetry.band if direct else 1, 2 * symmetry.band, dtype=dtype).view(filters.dtype)
    at_lags = aligned(correlations(symmetry, filters, units)[: len(units) * direct].numpy())
    table = _table(filters[0, 0], frame.size, dtype)
    return _SpectralModel(turned, symmetry, filters, at_lags, table, energy_limits(model))


def _spectral(model: Model, dtype: torch.dtype) -> _SpectralModel:
    return cached(model, ("spectral", dtype), lambda: _in_fourier_domain(model, dtype))


@inline
def _fill(real: float, imaginary: float, out: ndarray, at: int) -> None:
    """Repeat a complex number over a vector."""
    for j in range(at, at + WIDE, 2):
        out[j], out[j + 1] = real, imaginary


@routine
def _ramp(slope: float, offset: float, count: int, out: ndarray) -> None:
    """Write the first `count` parts of exp(i·(offset + slope·k)), and the rest of a vector.

    Each doubling of the ramp is one product with the last, so that no value waits for more than a few others.
    """
    across, up = math.cos(slope), math.sin(slope)
    real, imaginary = (math.cos(offset), math.sin(offset)) if offset else (1.0, 0.0)
    for j in range(0, WIDE, 2):
        out[j], out[j + 1] = real, imaginary
        real, imaginary = real * across - imaginary * up, real * up + imaginary * across
    done = 2
    while done < count:
        if done >= WIDE:
            _fill(across, up, out, done)
            step = load_wide(out, done)
            for j in range(0, min(done, count - done), WIDE):
                store(out, done + j, complex_product(step, load_wide(out, j)))
        across, up, done = across * across - up * up, 2 * across * up, 2 * done


@inline
def _turn(row: ndarray, count: int, ramp: ndarray, scale: float) -> None:
    """Multiply the first `count` parts of a spectrum by a ramp. Its mean and the rest get the `scale` alone."""
    mean, whole = row[0] * scale, count // WIDE * WIDE
    for j in range(0, whole, WIDE):
        store(row, j, complex_product(load_wide(ramp, j), load_wide(row, j)))
    for j in range(whole, count, 2):
        row[j], row[j + 1] = row[j] * ramp[j] - row[j + 1] * ramp[j + 1], row[j] * ramp[j + 1] + row[j + 1] * ramp[j]
    for j in range(count, len(row)):
        row[j] *= scale
    row[0], row[1] = mean, 0


@inline
def _copy(row: ndarray, count: int, out: ndarray) -> None:
    """Copy the first `count` values to where whole vectors can be read."""
    for j in range(0, count - WIDE + 1, WIDE):
        store(out, j, load_wide(row, j))
    store(out, count // WIDE * WIDE, splat_wide(out, 0))
    for j in range(count // WIDE * WIDE, count):
        out[j] = row[j]


@inline
def _peak(outputs: ndarray, power: ndarray) -> tuple:
    """The lag of the peak of outputs [1 or 2, lags], as a share of the length; its height; and its curvature."""
    lags, turns = outputs.shape[1], len(outputs) > 1
    most, places, whole = splat_wide(power, -np.inf), splat_wide(power, 0), lags // WIDE * WIDE
    for j in range(0, whole, WIDE):
        values = load_wide(outputs, j)
        if turns:
            values = fma(values, values, load_wide(outputs, lags + j) * load_wide(outputs, lags + j))
        store(power, j, values)
        most, places = maximum(values, most), where_less(most, values, splat_wide(power, j), places)
    best = min(max(at_least_lane(0 - most, places), 0), lags - 1)
    for j in range(whole, lags):
        power[j] = outputs[0, j] ** 2 + outputs[1, j] ** 2 if turns else outputs[0, j]
        best = j if power[j] > power[best] else best
    before, top, after = power[best - 1 if best else lags - 1], power[best], power[best + 1 if best + 1 < lags else 0]
    bend, height = max(2 * top - before - after, TINY), math.sqrt(max(top, TINY)) if turns else top + 0.0
    lag = best + (after - before) / (2 * bend)
    return lag / lags - (2 * lag >= lags), height, bend * lags**2 / (2 * height if turns else 1.0)


@inline
def _filter(parts: ndarray, at_lags: ndarray, out: ndarray) -> None:
    """The outputs of the filters for one spectrum, as a product with their matrix."""
    for j in range(0, out.size, WIDE):
        real = imaginary = splat_wide(parts, 0)
        for k in range(0, len(at_lags), 2):
            real = fma(item(parts, k), load_wide(at_lags, k * out.size + j), real)
            imaginary = fma(item(parts, k + 1), load_wide(at_lags, (k + 1) * out.size + j), imaginary)
        store(out, j, real + imaginary)


@shared
def _enter(
    counter: ndarray, spectra: ndarray, outputs: ndarray, table: ndarray, given: tuple, found: ndarray, room: ndarray
) -> None:
    """Find the shift, the phase and the height of each row, and take off its pose in place.

    The `outputs` of the filters are those of each row, or scratch for each thread if their matrix is given.
    """
    seat, (length, band, at_lags) = take_seat(counter), given
    ramp, copy, moving = room[2 * seat], room[2 * seat + 1], (length + 1) // 2 * 2
    while True:
        first = _TASK * take_ticket(counter)
        if first >= len(spectra):
            return
        for n in range(first, min(first + _TASK, len(spectra))):
            own = outputs[seat if len(at_lags) else n]
            if len(at_lags):
                _filter(spectra[n], at_lags, own)
            share, height, bend = _peak(own, ramp)
            phase = 0.0
            if outputs.shape[1] > 1:
                _ramp(2 * math.pi * share, 0.0, 2 * band, ramp)
                _copy(spectra[n], 2 * band, copy)
                sums = splat_wide(ramp, 0)
                for j in range(0, 2 * band, WIDE):
                    product = complex_product(load_wide(table[_TEMPLATE], j), load_wide(copy, j))
                    sums += complex_product(load_wide(ramp, j), product)
                store(copy, 0, sums)
                real = imaginary = 0.0
                for j in range(0, WIDE, 2):
                    real, imaginary = real + copy[j], imaginary + copy[j + 1]
                phase = math.atan2(imaginary, real)
            _ramp(2 * math.pi * share, -phase, moving, ramp)
            _turn(spectra[n], moving, ramp, 1.0)
            found[n, _SHIFT], found[n, _PHASE], found[n, _HEIGHT] = share * length, phase, height
            found[n, _CURVATURE] = bend / length**2


@inline
def _step(noisy: ndarray, estimate: ndarray, table: ndarray, unit: float, turns: bool) -> tuple:
    """The step of `poses.at_best_pose`, which turns frequency k by offset + slope·k; and the energy between the two."""
    p0 = p1 = p2 = c0 = c1 = energy = splat_wide(noisy, 0)
    for j in range(0, table.shape[1], WIDE):
        x, y = load_wide(noisy, j) * unit, load_wide(estimate, j) * unit
        power, cycles = y * y, load_wide(table[_CYCLES], j)
        cross = complex_product(y * load_wide(table[_CONJUGATE], j), x) * load_wide(table[_IMAGINARY], j)
        p0, p1 = fma(power, load_wide(table[_ONE], j), p0), fma(power, cycles, p1)
        p2, c0, c1 = fma(power, load_wide(table[_SQUARES], j), p2), c0 + cross, fma(cross, cycles, c1)
        energy = fma((x - y) * (x - y), load_wide(table[_ONE], j) + 1, energy)
    h0, h1, h2 = total(p0) * (1 + RIDGE) + TINY, total(p1) * (1.0 * turns), total(p2) * (1 + RIDGE) + TINY
    g0, g1, determinant = total(c0) * (1.0 * turns), total(c1) + 0.0, h0 * h2 - h1 * h1
    return (g0 * h2 - g1 * h1) / determinant, (g1 * h0 - g0 * h1) / determinant, total(energy)


@shared
def _leave(
    counter: ndarray, noisy: ndarray, estimates: ndarray, table: ndarray, sizes: tuple, found: ndarray, room: ndarray
) -> None:
    """Put each estimate at its best pose, in place, and note the energy that the model removed from its row."""
    seat, (length, unit, turns) = take_seat(counter), sizes
    x, y, moving = room[2 * seat], room[2 * seat + 1], (length + 1) // 2 * 2
    while True:
        first = _TASK * take_ticket(counter)
        if first >= len(noisy):
            return
        for n in range(first, min(first + _TASK, len(noisy))):
            for row, copy in ((noisy[n], x), (estimates[n], y)):
                store(copy, table.shape[1] - WIDE, splat_wide(copy, 0))
                _copy(row, len(row), copy)
            offset, slope, found[n, _ENERGY] = _step(x, y, table, unit, turns)
            _ramp(-2 * math.pi * found[n, _SHIFT] / length, found[n, _PHASE] + 0.0, moving, x)
            for j in range(0, moving, WIDE):
                angles = fma(load_wide(table[_CYCLES], j), slope, offset) * load_wide(table[_IMAGINARY], j)
                store(x, j, complex_product(angles + load_wide(table[_REAL], j), load_wide(x, j) * (1 / length)))
            _turn(estimates[n], moving, x, 1 / length)


def _run(kernel: Compiled, spectra: ndarray, other: ndarray, table: ndarray, given: tuple, found: ndarray) -> None:
    threads = threads_for(8 * spectra.size)
    room = scratch(2 * threads, table.shape[1] + 2 * WIDE, table.dtype.type)
    share(kernel, threads, spectra, other, table, given, found, room)


def _aligned(spectral: _SpectralModel, x: Tensor, found: ndarray) -> Tensor:
    """The aligned spectra [B, 2F] of some rows. Their peaks go into `found`."""
    symmetry = spectral.symmetry
    spectra = torch.fft.rfft(x).contiguous()
    parts, at_lags = spectra.view(x.dtype), spectral.at_lags
    if len(at_lags):
        outputs = np.empty((torch.get_num_threads(), *at_lags.shape[1:]), at_lags.dtype)
    else:
        outputs = correlations(symmetry, spectral.filters, spectra).contiguous().numpy()
    _run(_enter, parts.numpy(), outputs, spectral.table, (x.shape[1], symmetry.band, at_lags), found)
    return parts


def align(model: Model, x: Tensor) -> tuple[Model, Tensor, Peaks]:
    """The model in the Fourier domain, the aligned rows for it, and their peaks."""
    spectral, found = _spectral(model, x.dtype), x.new_empty(len(x), 5)
    parts = _aligned(spectral, x, found.numpy())
    return (
        spectral.model,
        parts,
        Peaks(found[:, : pose_size(spectral.symmetry)], found[:, _HEIGHT], found[:, _CURVATURE, None]),
    )


def _estimates(spectral: _SpectralModel, parts: Tensor, sigma: float | Tensor, search: int) -> ndarray:
    """Denoise aligned spectra. Those at the training level need none of the back end's look-ups."""
    model = spectral.model
    if isinstance(sigma, Tensor) or sigma != model.rules.sigma or model.rules.walk_limit < 1:
        return NumbaBackend().denoise(model, parts, sigma, search)[0].numpy()
    packed = packed_once(model, spectral.table.dtype.type)
    return forward.denoise(packed, parts.numpy(), TRAINING_VARIANCE, POSTERIOR, search_for(model, search))[0]


def _denoised(spectral: _SpectralModel, x: Tensor, sigma: float | Tensor, search: int, found: ndarray) -> Tensor:
    length, parts = x.shape[1], _aligned(spectral, x, found)
    estimates = _estimates(spectral, parts, sigma, search)
    sizes = (length, 1 / spectral.model.rules.sigma / math.sqrt(length), bool(spectral.symmetry.phase))
    _run(_leave, parts.numpy(), estimates, spectral.table, sizes, found)
    return torch.fft.irfft(torch.from_numpy(estimates).view(spectral.filters.dtype), length, norm="forward")


def denoise(model: Model, x: Tensor, sigma: Sigma, search: str) -> tuple[Tensor, Tensor, ndarray]:
    """The estimates, the heights of the peaks, and the indices of the rows whose residual must be tested."""
    spectral, x, (count, length) = _spectral(model, x.dtype), x.detach(), x.shape
    found = np.empty((count, 5), spectral.table.dtype)
    levels, step = model.rules.sigma if sigma is None else sigma, torch.get_num_threads() * _CACHED // length + _TASK
    if count <= step:
        out = _denoised(spectral, x, levels, SEARCHES[search], found)
    else:
        out = torch.from_numpy(np.empty(x.shape, found.dtype))
        for rows in (slice(first, first + step) for first in range(0, count, step)):
            level = levels[rows] if isinstance(levels, Tensor) and len(levels) > 1 else levels
            out[rows] = _denoised(spectral, x[rows], level, SEARCHES[search], found[rows])
    energies, limits = found[: count * (sigma is None and is_guarded(model)), _ENERGY], spectral.limits
    suspects = ((energies < limits.quiet) | (energies > limits.structured)).nonzero()[0]
    return out, torch.from_numpy(found[:, _HEIGHT]), suspects
