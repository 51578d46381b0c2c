"""What is done to a recording before the passes, so that its noise has one level and light tails.

Each step is proposed by a quick test of the excerpts. It is kept only if the noise then shows a floor.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import expect
from ...model.traits import UNKNOWN
from ..excerpts import Excerpts, usual_extent
from .along_axis import LEVEL, floor_along, has_light_tails, noise_along
from .covariance import WIDE_DOUBT, RecordingNoise, WindowNoise
from .details import PIECE, TOP, details_along
from .level import LevelMap
from .tails import HeavyTails, cut_from, heavy_tails

_VALUES = 1 << 21  # in which the tests are made
_VARIES = 3.0  # ratio of the variances of loud and quiet places. Their errors alone make half of that.
_FEWEST_BLOCKS = 16
_FRAMES = 4 * PIECE  # from which on each pixel of a film tells its own level
_MORE_NOISE = 1.1  # factor on the variance, by which correlated noise must exceed the independent noise that was found
_OVERRULING = 4096  # pieces of a floor that replaces one already found. In fewer, fine texture is level by chance.
_CORRELATED = 0.03  # sum of the squared correlations along each other axis, which 0.12 with both neighbours makes
_FEWEST_CHANNELS = 8  # which predict each other well enough to tell the unit of each one's noise
_MISSED = 2.0  # variance of the weakest mixture over that which was found, from which on the search has missed noise


class Standardised(NamedTuple):
    """Values with standard noise, and how they came about: given = baseline + level·(values + cut).

    Where the level is 0 they hold no noise, and are NaN.
    """

    values: Tensor
    baseline: Tensor | None = None
    level: Tensor | None = None
    cut: Tensor | None = None
    variances: Tensor | None = None  # of the noise in each of the `values`, where those are known to differ


def in_units_of(level: Tensor, values: Tensor) -> Tensor:
    """Divide values by the level of their noise. Where that is 0 they become NaN, and their gradients do not."""
    return (values / level.where(level > 0, 1)).where(level > 0, torch.nan)


class Standardiser(NamedTuple):
    """The steps that a fit chose."""

    level: LevelMap | None = None
    tails: tuple[HeavyTails, ...] = ()

    def __call__(self, values: Tensor, own_noise: bool = True) -> Standardised:
        """Standardise [N, C, *axes]. Under other noise than the recording's own, only the baseline comes off."""
        baseline = level = cut = None
        if self.level is not None:
            baseline = self.level.baseline(values)
            level = self.level.of(values) if own_noise else None
            values = values if baseline is None else values - baseline
            values = values if level is None else in_units_of(level, values)
        if self.tails and own_noise:
            cut = cut_from(values, self.tails)
            values = values - cut
        return Standardised(values, baseline, level, cut)

    def check(self, channels: int, axes: int) -> None:
        valid = all(tail.sigma > 0 and 0 <= (tail.channel or 0) < channels for tail in self.tails)
        expect(valid, "the tails of its noise are out of range")
        if self.level is not None:
            self.level.check(channels, axes)


class StandardNoise(NamedTuple):
    """Standardised excerpts with their noise."""

    excerpts: Excerpts
    found: RecordingNoise
    standardiser: Standardiser | None = None


def _largest(excerpts: Excerpts) -> Tensor:
    """The part of the excerpts in which the tests are made."""
    batch = max(excerpts, key=Tensor.numel)
    return batch[: max(_VALUES // batch[0].numel(), 1)]


def _levelled(excerpts: Excerpts, level: LevelMap) -> tuple[Excerpts, Standardiser]:
    level = level._replace(unit=float(level.variances(*level.energies(_largest(excerpts))).mean()))
    standardiser = Standardiser(level)
    return [standardiser(batch).values for batch in excerpts], standardiser


def _varies(batch: Tensor, level: LevelMap) -> bool:
    """Whether the level differs between places by more than its error, and the loud ones hold a floor too."""
    assert level.axis is not None
    middle, top = level.energies(batch)
    if top.numel() < _FEWEST_BLOCKS:
        return False
    quiet = level.smoothed(top).quantile(0.05)  # a texture without noise is quiet only in its finest details
    variances, middle, top = (part.flatten() for part in (level.smoothed((middle + top) / 2), middle, top))
    loud = variances.quantile(0.95)
    if not loud > _VARIES * quiet > 0:
        return False
    shares = (middle / (middle + top))[(variances > (quiet * loud).sqrt()) & (middle + top > 0)]
    share = shares.mean() - 2 * shares.std() / math.sqrt(len(shares))
    details = details_along(batch / level.of(batch), level.axis + 2)[TOP]
    return bool(share / (1 - share) < LEVEL) and has_light_tails(details)


def _smoothest_axis(batch: Tensor) -> int | None:
    """The axis whose finest details hold the least."""
    axes = [axis for axis, length in enumerate(batch.shape[2:]) if length >= PIECE]
    return min(axes, key=lambda axis: float(details_along(batch, axis + 2)[TOP].square().nanmedian()), default=None)


def _along_an_axis(excerpts: Excerpts, found: RecordingNoise) -> StandardNoise | None:
    """Noise that is independent along one axis, if it is clearly more than what was `found`."""
    batch, extent = _largest(excerpts), usual_extent(excerpts)
    best = None
    for axis in (axis for axis, length in enumerate(extent) if length >= PIECE and len(extent) > 1):
        floor = floor_along(batch, axis)
        if floor is None or (found.kind != UNKNOWN and floor.pieces < _OVERRULING):
            continue
        level = LevelMap.along(axis, extent, steady=len(extent) > 2 and extent[axis] >= _FRAMES)
        levelled, standardiser = _levelled(excerpts, level) if _varies(batch, level) else (excerpts, None)
        noise = noise_along(_largest(levelled), axis)
        if noise is not None and (best is None or noise.sigma > best.found.sigma):
            best = StandardNoise(levelled, noise, standardiser)
    if best is None or best.found.noise is None:
        return None
    spread = float(best.found.noise.correlation.square().sum()) / batch.shape[1]
    correlated = spread > 1 + _CORRELATED * (len(extent) - 1) or found.kind == UNKNOWN
    return best if correlated and best.found.sigma**2 > _MORE_NOISE * found.sigma**2 else None


def weakest_mixtures(excerpts: Excerpts, found: RecordingNoise) -> Tensor | None:
    """The weaker half [k, C] of the principal components of the channels, if they hold more than the noise `found`."""
    batch = _largest(excerpts)
    if batch.shape[1] < _FEWEST_CHANNELS or batch.ndim < 4:
        return None
    rows = batch.movedim(1, -1).flatten(0, -2).double()
    if len(rows := rows[~rows.isnan().any(1)]) < _FEWEST_BLOCKS * batch.shape[1]:
        return None
    variances, axes = torch.linalg.eigh(rows.T @ rows / len(rows))
    return axes.T[: batch.shape[1] // 2].contiguous() if variances[0] > _MISSED * found.sigma**2 else None


def across_channels(excerpts: Excerpts, mixtures: Tensor) -> StandardNoise | None:
    """Noise that is independent between channels, from these mixtures of them, if they show a floor along an axis."""
    batch, extent = _largest(excerpts), usual_extent(excerpts)
    levelled, standardiser = _levelled(excerpts, LevelMap.across(mixtures, extent))
    weak = (mixtures.to(batch.dtype) @ _largest(levelled).flatten(2)).unflatten(2, extent)
    shown = filter(None, (noise_along(weak, axis, (1.0,)) for axis, length in enumerate(extent) if length >= PIECE))
    if (noise := max(shown, key=lambda noise: noise.sigma, default=None)) is None:
        return None
    assert noise.noise is not None
    shared = noise.noise.correlation.diagonal().mean(-1)
    correlation = torch.eye(batch.shape[1]).view(*[batch.shape[1]] * 2, *[1] * len(extent)) * shared
    return StandardNoise(
        levelled, noise._replace(noise=WindowNoise.steady(correlation), doubt=WIDE_DOUBT), standardiser
    )


def standard_noise(
    excerpts: Excerpts, found: RecordingNoise, search: Callable[[Excerpts], RecordingNoise], seed: int
) -> StandardNoise:
    """Improve on the noise that the `search` has `found` in the excerpts as they are."""
    best, batch = StandardNoise(excerpts, found), _largest(excerpts)
    follows_signal = found.noise is not None and bool(found.noise.law[1].any())
    axis = None if follows_signal else _smoothest_axis(batch)
    if axis is not None and _varies(batch, level := LevelMap.along(axis, usual_extent(excerpts))):
        levelled, standardiser = _levelled(excerpts, level)
        if (noise := search(levelled)).kind != UNKNOWN:
            best = StandardNoise(levelled, noise, standardiser)
    if not follows_signal and (tails := heavy_tails(best.excerpts, seed)):
        lighter = [batch - cut_from(batch, tails) for batch in best.excerpts]
        if (noise := search(lighter)).kind != UNKNOWN:
            # A value that is cut takes on the error of its median, so means are as noisy as Huber's estimator is.
            noise = noise._replace(sigma=noise.sigma / (1 - max(tail.share for tail in tails)))
            best = StandardNoise(lighter, noise, (best.standardiser or Standardiser())._replace(tails=tails))
    return _along_an_axis(excerpts, best.found) or best
