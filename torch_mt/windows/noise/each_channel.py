"""Tests of each channel by itself: whether it holds noise and about how much, and whether it holds a signal beside it.

Scaling a channel changes none of these answers but its own level. The one exception is a channel that looks like noise
alone, which only its level can tell from a signal.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...inputs.arrays import cube
from ...noise.floor import find_floor
from ...noise.innovations import BlockRegression
from ...noise.level import resolution_of_clean
from ...noise.sources.windows import CentredWindows, InWindows
from ..blocks import along_channels, cropped
from ..excerpts import Excerpts, drawn, usual_extent
from .covariance import RecordingNoise
from .quiet import frame_powers
from .sampling import SAMPLED, STRETCH, piece_shape, sampled, squeezed, with_noise

_VALUES = 1 << 13  # of each channel, in which its steps and its codes are sought
_COLUMNS = 128  # of each channel of whole samples, in which its noise floor is sought
_MOST_CODES = 64  # distinct values
_JUMPS = 1 / 4  # share of a counter's values that lie at a jump. Any noise, however coarse its steps, bends more often.
_FANO = 3.0  # factor by which the variance of counts may differ from their mean
_COARSE = 64.0  # steps of a lattice in the noise, up to which the lattice tells anything
_LIKE_STEPS = 8.0  # ratio of the noise of two channels, each in its own steps, up to which the steps serve as units
# Fall of the spectrum from its middle to its end. That of a random walk is 2.7, and beyond this one over half of what
# would be removed is signal.
_FALLING = 5 / 3
_SAME_LEVEL = 2.0  # ratio of two channels' noise, within which it is taken to be of one origin
_WELL_MEASURED = 400  # degrees of freedom, which tell a variance to 7 %
_UNEVEN = 0.15  # standard deviation of the log variances, as in `noise.choice`


class _ChannelStatistics(NamedTuple):
    """What the values of each channel [C] are like."""

    detail: Tensor  # the standard deviation of white noise that would have second differences of this size
    step: Tensor  # the least distance between two values
    sparse: Tensor  # most are one value, and the others take few
    counts: Tensor  # whole multiples of the step, which vary about as Poisson's law says
    straight: Tensor  # it is constant, or moves by equal steps as a clock or a counter does

    @classmethod
    def of(cls, excerpts: Excerpts, seed: int) -> "_ChannelStatistics":
        extent = usual_extent(excerpts)
        shape = tuple(min(length, 3) if axis == extent.index(max(extent)) else 1 for axis, length in enumerate(extent))
        triples = torch.cat(list(drawn(excerpts, shape, _VALUES, seed))).view(
            -1, excerpts[0].shape[1], math.prod(shape)
        )
        rounding = torch.finfo(triples.dtype).eps * triples.abs().amax(2).double()
        triples = triples.double()
        bends = triples.diff(triples.shape[2] - 1)[..., 0].abs()
        ordered = triples[..., 0].sort(0).values
        gaps, count = ordered.diff(dim=0, prepend=ordered[:1]), (ordered == ordered).sum(0)
        step = gaps.where(gaps > 0, torch.inf).amin(0)
        usual = ordered.nanmedian(0).values
        sparse = (2 * (ordered == usual).sum(0) > count) & ((gaps > 0).sum(0) < _MOST_CODES)
        fano = bends.square().nanmean(0) / 6 / (step * ordered.nanmean(0))
        whole = ~((ordered / step - (ordered / step).round()).abs() > 0.01).any(0)
        counts = whole & (ordered[0] >= 0) & (fano.log().abs() < math.log(_FANO))
        detail = bends.nanmean(0) * math.sqrt(math.pi / 12)
        bent, moving = (bends > 4 * rounding).sum(0), (triples.amax(2) > triples.amin(2)).sum(0)
        return cls(detail, step, sparse, counts, bent <= _JUMPS * moving)


def exact_channels(excerpts: Excerpts, seed: int) -> Tensor:
    """Mark the channels [C] that hold no noise: those with nothing measured, clocks, and codes.

    Rare codes look like sparse counts. They are taken for codes beside a channel that is neither sparse nor counts.
    """
    values = _ChannelStatistics.of(excerpts, seed)
    beside_others = not (values.sparse | values.counts | values.straight).all()
    return values.straight | (values.sparse & beside_others)


def floors_across_samples(samples: Tensor) -> Tensor:
    """The standard deviation [C] of the noise floor in each channel of whole samples [n, C, *axes], or 0 without one.

    Samples can predict each other where neighbouring values do not, as under a fast chirp or in a table's columns.
    """
    extent = tuple(samples.shape[2:])
    sides = cube(extent, _COLUMNS)
    middles = cropped(samples[:_VALUES], [(n - side) // 2 for n, side in zip(extent, sides, strict=True)], sides)

    def deviation(rows: Tensor) -> float:
        rows = rows[:, ~rows.isnan().all(0)].double()
        rows = rows[~rows.isnan().any(1)]
        if not (rows.numel() and (size := float(rows.std())) > 0):
            return 0.0
        floor = find_floor(rows / size)
        return size * math.sqrt(min(floor.plateau, floor.ceiling)) if floor.shown else 0.0

    return torch.tensor([deviation(rows) for rows in middles.flatten(2).unbind(1)], dtype=torch.float64)


def noise_scales(excerpts: Excerpts, floors: Tensor, seed: int) -> tuple[Tensor, bool]:
    """A unit [C] for each channel that scales with it, and whether those units differ by more than their errors.

    `floors` are those across samples, which are the most exact where every channel has one.
    """
    values = _ChannelStatistics.of(excerpts, seed)
    in_steps = values.detail / values.step
    if values.counts.all() or in_steps.max() < (_LIKE_STEPS * in_steps.min()).clamp(max=_COARSE):
        uneven = bool(values.step.max() > 1.01 * values.step.min())
        return values.step if uneven else torch.ones_like(in_steps), uneven
    scales, freedom = values.detail, _VALUES / 2
    if floors.all():
        scales = floors
    elif len(pieces := _pieces(excerpts, scales, seed)) > 1 and pieces[0, 0].numel() > 3:
        source = InWindows(pieces, pieces[:0])
        finest = source.residuals.values
        # The flattest pieces of a short recording are too few to measure in.
        finest = finest if finest[:, 0].numel() >= _WELL_MEASURED else source.upper_halves()
        scales, freedom = scales * finest.double().square().mean((0, 2)).sqrt(), finest[:, 0].numel()
    freedom = min(freedom, sum(batch[:, 0].numel() for batch in excerpts) / 2)
    return scales, float(scales.log().std()) * 2 > _UNEVEN + 2 * math.sqrt(2 / freedom)


def finest_detail(excerpts: Excerpts, seed: int) -> float:
    """The standard deviation of white noise that would have the second differences of the typical channel."""
    detail = _ChannelStatistics.of(excerpts, seed).detail
    return float(detail[detail > 0].median().nan_to_num(0))


def deviations(excerpts: Excerpts) -> Tensor:
    """The standard deviation [C] of each channel, in a recording of the noise alone."""
    return torch.cat([batch.transpose(0, 1).flatten(1) for batch in excerpts], 1).double().std(1)


def _pieces(excerpts: Excerpts, scales: Tensor, seed: int) -> Tensor:
    """Small windows [n, C, *shape] in these units."""
    excerpts = squeezed(excerpts)[0]
    places = min(SAMPLED, 4 * SAMPLED // len(scales))
    pieces = with_noise(sampled(excerpts, piece_shape(excerpts), places, seed, True)[0])
    return (pieces - pieces.mean([0, *range(2, pieces.ndim)], keepdim=True)) / along_channels(scales, pieces)


def without_floor(excerpts: Excerpts, seed: int) -> Tensor:
    """Mark the channels [C] whose spectrum still falls at its end, in their flattest pieces and given the others."""
    scales = _ChannelStatistics.of(excerpts, seed).detail
    pieces = _pieces(excerpts, scales, seed)
    if len(pieces) < 2 or pieces[0, 0].numel() < 16:
        return torch.zeros(len(scales), dtype=torch.bool)
    spectra = CentredWindows(pieces, 1.0).spectra()
    low, *bands = spectra.tensor_split([spectra.shape[2] // 4, spectra.shape[2] * 5 // 8], 2)
    energies = low.square().mean(2)
    flat = (energies <= energies.quantile(1 / 4, 0))[..., None]
    regression = BlockRegression.of(bands[0].mT.flatten(0, 1))
    unpredicted = (regression.innovations(band.mT.flatten(0, 1)).view(len(band), -1, len(scales)).mT for band in bands)
    # The median over the frequencies, as a tone among them hides no floor.
    middle, end = ((band.square() * flat).sum(0).median(1).values for band in unpredicted)
    return middle > _FALLING * end * (1 + 4 / math.sqrt(len(pieces) / 4 * bands[1].shape[2]))


def like_signal(excerpts: Excerpts, empty: Tensor, seed: int) -> Tensor:
    """Mark the `empty` channels [C], in which nothing stands out, whose level no other channel's noise shares."""
    if empty.all() or not empty.any():
        return torch.zeros_like(empty)
    levels = _ChannelStatistics.of(excerpts, seed).detail.log()
    return empty & ((levels[:, None] - levels[~empty]).abs().amin(1) > math.log(_SAME_LEVEL))


_PEAKED = 4.0  # mean square of a frame's spectrum over its squared mean. That of noise is 2.
_STANDS_OUT = 6.0  # standard errors of a correlation, with other places or with other channels


def as_clean(excerpts: Excerpts, kind: str) -> RecordingNoise:
    rows = next(drawn(excerpts, cube(usual_extent(excerpts), STRETCH), 1 << 13, 0))
    rows = (rows - rows.nanmean(0)).nan_to_num(0)
    return RecordingNoise(kind, resolution_of_clean(rows.numpy()), noiseless=True)


def _is_ordered(batch: Tensor) -> bool:
    """Whether, along some axis of these samples, neighbours are more alike than any two places of a sample are.

    The columns of a table are not, and any window of them looks like noise.
    """
    centred = batch - batch.nanmean(list(range(2, batch.ndim)), keepdim=True)
    steps = (centred.diff(dim=axis).square().nanmean() for axis in range(2, batch.ndim) if batch.shape[axis] > 1)
    chance = min(_STANDS_OUT / 2 / math.sqrt(batch[0, 0].numel()), 1 / 2)
    return any(step < 2 * (1 - chance) * centred.square().nanmean() for step in steps)


def _has_peaks(batch: Tensor) -> bool:
    """Whether the spectra of single frames have peaks, as those of a chirp do. Their mean may be level."""
    powers = frame_powers(batch, max(range(2, batch.ndim), key=batch.size)) if max(batch.shape[2:]) >= STRETCH else None
    if powers is None or not len(powers):
        return False
    return bool((powers.square().mean(1) / powers.mean(1).square()).median() > _PEAKED)


def empty_channels(excerpts: Excerpts) -> Tensor:
    """Mark the channels [C] in which nothing stands out: they correlate neither with themselves nor with others."""
    largest = max(excerpts, key=Tensor.numel)
    if len(largest) > 1 and largest.shape[1] == 1 and not _is_ordered(largest):
        return torch.ones(1, dtype=torch.bool)
    shape = cube(usual_extent(excerpts), STRETCH)
    pieces = sampled(excerpts, shape, SAMPLED // excerpts[0].shape[1], 0, True)[0].flatten(2).double()
    if not len(pieces):
        return torch.zeros(largest.shape[1], dtype=torch.bool)
    standard = pieces - pieces.mean((0, 2), keepdim=True)
    standard = standard / standard.square().mean((0, 2), keepdim=True).sqrt().clamp(min=1e-300)
    size, chance = standard.shape[2], _STANDS_OUT / math.sqrt(standard[:, 0].numel())
    along = torch.fft.irfft(torch.fft.rfft(standard).abs().square().mean(0), size)[:, 1:] / size
    across = torch.einsum("nck,ndk->cd", standard, standard).fill_diagonal_(0) / standard[:, 0].numel()
    empty = torch.cat([along, across], 1).abs().amax(1) < math.tanh(chance)
    for channel in empty.nonzero()[:, 0].tolist():
        empty[channel] = not _has_peaks(largest[:, channel : channel + 1])
    return empty
