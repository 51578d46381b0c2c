"""Signal that is too weak and too spread out for any axis, and so passes for noise."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from ..inputs.arrays import Shape
from ..model import FitSummary, Frame, chi_square
from ..model.blocks import DECODER, by_block, from_blocks
from ..noise import marchenko_pastur
from ..noise.standardise import standardise, whitened
from .moments import leading_rows
from .search import SubspaceFit

_ROWS = 2048
_SPARE_AXES = 32  # without which a sketch finds its last ones poorly
_HIGH = 1 / 3  # cycles a coordinate, along every axis


def _in_high_frequencies(scaled: Tensor, shape: Shape) -> tuple[float, int]:
    shape = tuple(length for length in shape if length > 1) or (1,)
    frequencies = [*map(torch.fft.fftfreq, shape[:-1]), torch.fft.rfftfreq(shape[-1])]
    high = torch.stack(torch.meshgrid(frequencies, indexing="ij")).abs().amin(0) >= _HIGH
    band = torch.fft.rfftn(scaled.view(-1, *shape), dim=list(range(1, len(shape) + 1)), norm="ortho")[:, high]
    return float(torch.view_as_real(band).square().sum()), band.numel()


def _in_quiet_coordinates(scaled: Tensor, part: int) -> tuple[float, int]:
    """The quietest `part`-th. They are chosen on half of the rows and measured on the others, or luck would count."""
    choosing, measuring = scaled.chunk(2)
    quiet = measuring[:, choosing.square().sum(0).argsort()[: scaled.shape[1] // part]]
    return float(quiet.square().sum()), quiet.numel()


def unseen_error(subspace: SubspaceFit, rows: ndarray, shape: Shape, count: int) -> float:
    """What such signal adds to the error, in units of σ². `rows` are some of the `count` in all.

    No set of directions holds less than the noise. Where one holds less than σ², that was estimated too high.
    """
    size = subspace.frame.size
    if subspace.quiet_directions or len(rows) < 2 or subspace.rank == size:
        return 0.0
    scaled = whitened(standardise(rows[:_ROWS], subspace.frame.scaling), subspace.frame)
    hidden = 0.0
    probes = [_in_high_frequencies(scaled, shape), *(_in_quiet_coordinates(scaled, part) for part in (4, 16))]
    for energy, values in probes:
        if values:
            standard_error = math.sqrt(2 / values + 2 / (count * size))  # of this and of σ²
            lacking = 1 - energy / values * count / (count - 1)
            if lacking > 3 * standard_error:
                hidden = max(hidden, lacking)

    # Such signal also lifts the eigenvalues of the axes, which so seem to capture more than they do.
    background = 1 + subspace.undetected_variance
    ratio = torch.tensor(size / count)
    eigenvalues = (subspace.spectrum + 1) / background
    real = background * marchenko_pastur.captured(marchenko_pastur.signal(eigenvalues, ratio), ratio)
    seeming = marchenko_pastur.captured(marchenko_pastur.signal(subspace.spectrum + 1, ratio), ratio)
    return hidden * size + max(float((seeming - real).sum()), 0.0)


def _within_blocks(scaled: Tensor, frame: Frame) -> Tensor:
    """What the first of two levels keeps of these rows."""
    if frame.blocks is None or frame.subspace is None:
        return scaled
    axes, members = frame.blocks.axes(frame.subspace.decoder, DECODER)[0].to(scaled.dtype), frame.blocks.members
    return from_blocks(by_block(scaled, members).to(axes.dtype) @ axes.mT @ axes, members, frame.size)


class UnseenSignal(NamedTuple):
    """The signal of new samples outside the subspace."""

    variance: float  # along each direction
    spread: float | None  # the coefficient of variation of its energy among the samples, if enough were held out


def outside_of_new_rows(subspace: SubspaceFit, rows: ndarray, count: int) -> UnseenSignal:
    """Estimate the signal that new rows have outside the subspace from `rows`, which are some of the `count` in all.

    Where the spectrum falls smoothly, the axes fit their own rows far better than the spiked model allows for. So
    axes are found again from most of these rows, and the others show what they miss. The excess falls as 1/count.
    """
    frame, known = subspace.frame, subspace.outside_variance
    free = frame.size - subspace.rank - subspace.quiet_directions
    if free < 1:
        return UnseenSignal(known, None)
    scaled = standardise(rows, frame.scaling)
    held = torch.randperm(len(scaled), generator=torch.Generator().manual_seed(0)) < len(scaled) / 8
    seen, new = (whitened(part, frame).double() for part in (_within_blocks(scaled[~held], frame), scaled[held]))
    axes = torch.linalg.qr(leading_rows(seen, min(subspace.rank + _SPARE_AXES, *seen.shape))[1][: subspace.rank].T).Q
    energies = (new - new @ axes @ axes.T).square().sum(1).numpy()
    variance = known + max(float(energies.mean()) / free - 1 - known, 0.0) * len(seen) / count
    if len(energies) < chi_square.FEWEST_TO_FIT or not variance > 0:
        return UnseenSignal(variance, None)
    return UnseenSignal(variance, chi_square.fit(energies, free)[1] * (1 + variance) / variance)


def with_measured_floor(
    subspace: SubspaceFit, facts: FitSummary, outside: UnseenSignal
) -> tuple[SubspaceFit, FitSummary]:
    """Record this variance outside the subspace. What that adds to the error is no longer unseen."""
    variance, spread = outside
    facts = facts if spread is None else replace(facts, outside_spread=spread)
    free, before = subspace.frame.size - subspace.rank - subspace.quiet_directions, subspace.outside_variance
    unseen = max(facts.unseen_error - free * (variance / (1 + variance) - before / (1 + before)), 0.0)
    return subspace._replace(outside_variance=variance), replace(facts, unseen_error=unseen)
