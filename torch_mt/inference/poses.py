"""Shifts and phases of whole samples: how the Fourier transform applies them, and how a matched filter finds them.

Every move is orthogonal, so white noise stays white. To that end the Nyquist frequency, which has no quadrature part,
does not move. Spectra are those of `rfftn` along the shifted axes, with a batch axis first.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..model import Symmetry
from ..model.alignment import ANALYTIC, COMPLEX, band_shape

RIDGE = 1e-4  # relative. In a narrow band a shift and a phase are nearly the same move.
TINY = 1e-12  # in units of the training noise


def _dims(symmetry: Symmetry) -> list[int]:
    return [axis + 1 for axis in symmetry.axes]


def _lengths(symmetry: Symmetry) -> list[int]:
    return [symmetry.shape[axis] for axis in symmetry.axes]


def spectra_of(symmetry: Symmetry, rows: Tensor) -> Tensor:
    return torch.fft.rfftn(rows.reshape(rows.shape[0], *symmetry.shape), dim=_dims(symmetry), norm="ortho")


def rows_of(symmetry: Symmetry, spectra: Tensor) -> Tensor:
    return torch.fft.irfftn(spectra, _lengths(symmetry), _dims(symmetry), "ortho").flatten(1)


def _along(symmetry: Symmetry, axis: int, values: Tensor) -> Tensor:
    return values.reshape(-1, *[1] * (len(symmetry.shape) - axis - 1))


def frequencies(symmetry: Symmetry, spectra: Tensor) -> list[Tensor]:
    """The angular frequencies along each shifted axis, in shapes that broadcast to the spectra. Nyquist's is 0."""
    found = []
    for axis, length in zip(symmetry.axes, _lengths(symmetry), strict=True):
        cycles = torch.arange(spectra.shape[axis + 1], dtype=spectra.real.dtype, device=spectra.device)
        cycles = torch.where(2 * cycles > length, cycles - length, cycles) * (2 * cycles != length)
        found.append(_along(symmetry, axis, cycles * (2 * math.pi / length)))
    return found


def _for_each_row(symmetry: Symmetry, values: Tensor) -> Tensor:
    return values.reshape(-1, *[1] * len(symmetry.shape))


def quarter_turn(symmetry: Symmetry, spectra: Tensor) -> Tensor:
    """The spectra at a phase of π/2."""
    if symmetry.phase == COMPLEX:
        return torch.stack([-spectra[..., 1], spectra[..., 0]], -1)
    positive = frequencies(symmetry, spectra)[-1].sign()
    return spectra * torch.complex(torch.zeros_like(positive), positive)


def moved(symmetry: Symmetry, spectra: Tensor, poses: Tensor) -> Tensor:
    """The spectra, delayed by the shifts of the poses [B, Q] and turned by their phases."""
    rates, phase = frequencies(symmetry, spectra), _for_each_row(symmetry, poses[:, -1])
    for n, rate in enumerate(rates):
        angles = -rate * _for_each_row(symmetry, poses[:, n])
        angles = angles + rate.sign() * phase if symmetry.phase == ANALYTIC else angles
        spectra = spectra * torch.complex(angles.cos(), angles.sin())
    if symmetry.phase == COMPLEX:
        return spectra * phase.cos() + quarter_turn(symmetry, spectra) * phase.sin()
    return spectra


def tangents(symmetry: Symmetry, spectra: Tensor) -> Tensor:
    """The derivatives [B, Q, …] of the spectra in each part of their poses."""
    parts = [spectra * torch.complex(torch.zeros_like(rate), -rate) for rate in frequencies(symmetry, spectra)]
    return torch.stack([*parts, quarter_turn(symmetry, spectra)] if symmetry.phase else parts, 1)


def inner_products(symmetry: Symmetry, first: Tensor, second: Tensor) -> Tensor:
    """The inner products [B, m, n] of the signals that have the spectra [B or 1, m, …] and [B or 1, n, …]."""
    copies = 1 + frequencies(symmetry, first[:, 0])[-1].sign()  # the negative frequencies are left out
    left, right = (torch.view_as_real(spectra).flatten(2) for spectra in (first * copies, second))
    return (left[:, :, None] * right[:, None]).sum(3)


def filter_spectra(symmetry: Symmetry, filters: Tensor, dtype: torch.dtype) -> Tensor:
    """The stored filters as spectra [1, 1 or 2, …] for rows of this dtype."""
    return torch.view_as_complex(filters.to(dtype)).reshape(1, -1, *band_shape(symmetry))


def correlations(symmetry: Symmetry, filters: Tensor, spectra: Tensor) -> Tensor:
    """The output [B, 1 or 2, *lags] of each filter at every lag."""
    products = (
        spectra.narrow(symmetry.axes[-1] + 1, 0, symmetry.band)[:, None] * filters.conj_physical()
    )  # a lazy one is lost inside a custom operator
    if channels := [axis + 2 for axis in range(len(symmetry.shape)) if axis not in symmetry.axes]:
        products = products.sum(channels)
    return torch.fft.irfftn(products, [*_lengths(symmetry)[:-1], symmetry.lags], norm="forward")


class Peaks(NamedTuple):
    """Where the matched filter peaks in each row, and how high."""

    poses: Tensor  # [B, Q], with shifts of at most half a length
    heights: Tensor  # [B]
    curvatures: Tensor  # [B, A]: the negative second derivative of the height in each shift


def find_peaks(symmetry: Symmetry, filters: Tensor, spectra: Tensor) -> Peaks:
    """Find the highest lag of the output, or with a phase of its envelope, and refine it by a parabola."""
    outputs = correlations(symmetry, filters, spectra)
    lags = outputs.shape[2:]
    power = (outputs.square().sum(1) if symmetry.phase else outputs[:, 0]).flatten(1)
    best = power.argmax(1, keepdim=True)
    top, shifts, bends = power.gather(1, best), [], []
    for n, length in enumerate(_lengths(symmetry)):
        stride = math.prod(lags[n + 1 :])
        place = best // stride % lags[n]
        before, after = (power.gather(1, best + ((place + step) % lags[n] - place) * stride) for step in (-1, 1))
        bend = (2 * top - before - after).clamp(min=TINY)
        lag = place + (after - before) / (2 * bend)
        bends.append(bend * (lags[n] / length) ** 2)
        shifts.append((lag / lags[n] - (2 * lag >= lags[n]).to(lag.dtype)) * length)
    poses = torch.cat(shifts, 1)
    if not symmetry.phase:
        return Peaks(poses, top[:, 0], torch.cat(bends, 1))
    band = spectra.narrow(symmetry.axes[-1] + 1, 0, symmetry.band)
    band = moved(symmetry, band, torch.cat([-poses, torch.zeros_like(top)], 1))
    cosine, sine = inner_products(symmetry, band[:, None], filters).unbind(2)
    phase = torch.atan2(sine, torch.where(cosine.abs() > TINY, cosine, TINY))
    heights = top.clamp(min=TINY).sqrt()
    return Peaks(torch.cat([poses, phase], 1), heights[:, 0], torch.cat(bends, 1) / (2 * heights))


def _solved(matrices: Tensor, right: Tensor) -> Tensor:
    """Solve small positive definite systems [B, Q, Q] by Gauss–Jordan elimination, which never waits for a device."""
    identity = torch.eye(right.shape[1], dtype=right.dtype, device=right.device)
    rows = torch.cat([matrices * (1 + RIDGE * identity) + TINY * identity, right], 2)
    for n in range(right.shape[1]):
        pivot = rows[:, n : n + 1] / rows[:, n : n + 1, n : n + 1]
        rows = rows - (rows[:, :, n : n + 1] - identity[:, n : n + 1]) * pivot
    return rows[:, :, -1]


def at_best_pose(symmetry: Symmetry, estimates: Tensor, noisy: Tensor) -> Tensor:
    """Move the spectra of estimates to where they fit the noisy ones best, by one step of Gauss–Newton.

    An estimate is a better template for its own row than the filter is.
    """
    directions = tangents(symmetry, estimates)
    products = inner_products(symmetry, directions, torch.cat([directions, (noisy - estimates)[:, None]], 1))
    steps = _solved(products[:, :, :-1], products[:, :, -1:])
    return estimates + (steps.reshape(*steps.shape, *[1] * len(symmetry.shape)) * directions).sum(1)
