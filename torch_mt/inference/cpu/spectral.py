"""The call of an aligned model on the CPU, for series under white noise. `inference/aligned.py` states it in torch.

The rows stay in the Fourier domain, into which the model's subspace is turned once. That spares two transforms of four.
The transforms are not normalised, which would be two more passes.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...model import Frame, Model, Scaling, Subspace, Symmetry, flat
from ...model.alignment import pose_size
from ...model.traits import UNKNOWN
from ...native.jit import Compiled, inline
from ...native.simd import (
    WIDE,
    aligned,
    at_least_lane,
    complex_product,
    cosine,
    fma,
    item,
    load_first,
    load_wide,
    maximum,
    padded,
    splat_wide,
    store,
    store_first,
    total,
    where_less,
)
from ...native.threads import scratch, share, shared, take_seat, take_task, threads_for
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
# The rows of a table with an entry for each real and each imaginary part. From _ONE on, they are 0 where a frequency
# does not move.
_REAL, _IMAGINARY, _ONE, _CYCLES, _SQUARES, _CONJUGATE, _TEMPLATE = range(7)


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
    rows = [1 - imaginary, imaginary, np.ones_like(cycles), cycles, cycles**2, 1 - 2 * imaginary]
    conjugate = torch.view_as_real(template.conj().resolve_conj()).flatten().numpy()
    table = np.stack([*rows, np.pad(conjugate, (0, len(cycles) - len(conjugate)))])
    table[_ONE:] *= (cycles > 0) & (2 * cycles < length)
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
def _row_of(table: ndarray, row: int, j: int) -> Any:
    return load_wide(table, row * table.shape[1] + j)


@inline
def _parts_of(spectra: ndarray, n: int, j: int) -> Any:
    """A vector of spectrum n from part j on, with zeros beyond its end."""
    at, left = n * spectra.shape[1] + j, spectra.shape[1] - j
    return load_wide(spectra, at) if left >= WIDE else load_first(spectra, at, left)


@inline
def _turn(spectra: ndarray, n: int, j: int, factors: Any) -> None:
    """Multiply that vector by complex factors, in place."""
    at, left = n * spectra.shape[1] + j, spectra.shape[1] - j
    turned = complex_product(factors, _parts_of(spectra, n, j))
    if left >= WIDE:
        store(spectra, at, turned)
    else:
        store_first(spectra, at, left, turned)


@inline
def _phasors(table: ndarray, j: int, slope: float, offset: float) -> Any:
    """exp 2πi(slope·k + offset) for the frequencies k from part j on, and 1 for those that do not move."""
    offsets = fma(_row_of(table, _ONE, j), offset, _row_of(table, _IMAGINARY, 0) * -0.25)
    return cosine(slope, _row_of(table, _CYCLES, j), offsets)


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


@inline
def _phase(spectra: ndarray, n: int, table: ndarray, band: int, share: float) -> float:
    """The angle of the template's inner product with spectrum n, once its shift is taken off."""
    sums = splat_wide(table, 0)
    for j in range(0, 2 * band, WIDE):
        product = complex_product(_row_of(table, _TEMPLATE, j), _parts_of(spectra, n, j))
        sums += complex_product(_phasors(table, j, share, 0.0), product)
    return math.atan2(total(sums * _row_of(table, _IMAGINARY, 0)), total(sums * _row_of(table, _REAL, 0)))


@shared
def _enter(
    counter: ndarray, spectra: ndarray, outputs: ndarray, table: ndarray, given: tuple, found: ndarray, room: ndarray
) -> None:
    """Find the shift, the phase and the height of each row, and take off its pose in place.

    The `outputs` of the filters are those of each row, or scratch for each thread if their matrix is given.
    """
    seat, (length, band, at_lags) = take_seat(counter), given
    while True:
        first = _TASK * take_task(counter, seat, -(-len(spectra) // _TASK))
        if first >= len(spectra):
            return
        rows = range(first, min(first + _TASK, len(spectra)))
        for n in rows:  # in a loop of its own, so that the processor overlaps the divisions of several rows
            own = outputs[seat if len(at_lags) else n]
            if len(at_lags):
                _filter(spectra[n], at_lags, own)
            share, found[n, _HEIGHT], bend = _peak(own, room[seat])
            found[n, _SHIFT], found[n, _CURVATURE] = share * length, bend / length**2
        for n in rows:
            share = found[n, _SHIFT] / length
            found[n, _PHASE] = _phase(spectra, n, table, band, share) if outputs.shape[1] > 1 else 0.0
            turns = -found[n, _PHASE] / math.tau
            for j in range(0, spectra.shape[1], WIDE):
                _turn(spectra, n, j, _phasors(table, j, share, turns))


@inline
def _step(noisy: ndarray, estimates: ndarray, n: int, table: ndarray, unit: float, turns: bool) -> tuple:
    """The step of `poses.at_best_pose`, which turns frequency k by offset + slope·k; and the energy between the two."""
    p0 = p1 = p2 = c0 = c1 = energy = splat_wide(noisy, 0)
    for j in range(0, noisy.shape[1], WIDE):
        x, y = _parts_of(noisy, n, j) * unit, _parts_of(estimates, n, j) * unit
        power, moves, cycles = y * y, _row_of(table, _ONE, j), _row_of(table, _CYCLES, j)
        cross = complex_product(y * _row_of(table, _CONJUGATE, j), x)
        p0, p1, p2 = fma(power, moves, p0), fma(power, cycles, p1), fma(power, _row_of(table, _SQUARES, j), p2)
        c0, c1, energy = c0 + cross, fma(cross, cycles, c1), fma((x - y) * (x - y), moves + 1, energy)
    imaginary = _row_of(table, _IMAGINARY, 0)
    h0, h1, h2 = total(p0) * (1 + RIDGE) + TINY, total(p1) * (1.0 * turns), total(p2) * (1 + RIDGE) + TINY
    g0, g1, determinant = total(c0 * imaginary) * (1.0 * turns), total(c1 * imaginary) + 0.0, h0 * h2 - h1 * h1
    return (g0 * h2 - g1 * h1) / determinant, (g1 * h0 - g0 * h1) / determinant, total(energy)


@shared
def _leave(
    counter: ndarray, noisy: ndarray, estimates: ndarray, table: ndarray, sizes: tuple, found: ndarray, room: ndarray
) -> None:
    """Put each estimate at its best pose, in place, and note the energy that the model removed from its row."""
    seat, (length, unit, turns) = take_seat(counter), sizes
    steps = room[seat]
    real, imaginary = _row_of(table, _REAL, 0) * (1 / length), _row_of(table, _IMAGINARY, 0) * (1 / length)
    while True:
        first = _TASK * take_task(counter, seat, -(-len(noisy) // _TASK))
        if first >= len(noisy):
            return
        count = min(_TASK, len(noisy) - first)
        for k in range(count):
            steps[2 * k], steps[2 * k + 1], found[first + k, _ENERGY] = _step(
                noisy, estimates, first + k, table, unit, turns
            )
        for k in range(count):
            n, offset, slope = first + k, steps[2 * k], steps[2 * k + 1]
            share, phase = found[n, _SHIFT] / length, found[n, _PHASE] / math.tau
            for j in range(0, noisy.shape[1], WIDE):
                angles = fma(_row_of(table, _CYCLES, j), slope, _row_of(table, _ONE, j) * offset)
                _turn(estimates, n, j, complex_product(fma(angles, imaginary, real), _phasors(table, j, -share, phase)))


def _run(kernel: Compiled, spectra: ndarray, other: ndarray, table: ndarray, given: tuple, found: ndarray) -> None:
    threads = threads_for(8 * spectra.size)
    room = scratch(threads, max(table.shape[1], 2 * _TASK), table.dtype.type)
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
