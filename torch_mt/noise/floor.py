"""The test that noise must pass to be removed: once it is whitened, the data must end in a level floor.

Directions are ordered by their variance in half of the rows, and measured in the other half. White noise adds the same
to all of them, so the quietest eighth bounds it from above. Part of that bound may still be signal. If the variance
of the signal falls as a power of the rank, the rise from the quietest eighth to the middle tells that part. Removing
all of a direction does harm only where more than half of it is signal.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs.arrays import Shape
from ..native.linalg import principal_axes
from ..native.modes import full_precision
from .level import RESOLUTION, plateau, quiet_directions

MOST_SIGNAL = 1 / 3  # share of the floor, as estimated
_EXCLUDED = 2 / 3  # and the share that must lie `_SURE` standard errors above the estimate
_SURE = 2.0
_LEEWAY = 4 / 3  # on the estimate, for windows
_STANDS_OUT = 1.5  # times the floor. Where no direction does, all may as well be signal as noise.
_FEWEST_DIRECTIONS = 3  # in the level stretch
_FEWEST_ROWS = 8
_MOST_AXES = 512  # principal ones, which are found from as many rows
_BLOCK = 128  # columns
_BAND_VALUES = 2048  # a band is widened, up to a quarter of the directions, until it is measured to 3 %
_MEASURED = 1 << 21  # values
_TRANSFORMED = 1 << 20  # values at once, each of which takes ten on the way


class FloorTest(NamedTuple):
    """The result of the test for a noise floor."""

    shown: bool
    variance: float  # of the noise, in the units of the whitened rows
    ceiling: float = 0.0  # the most that it can be, given the sampling error; 0 if it is exact
    plateau: float = 0.0  # what the Marchenko–Pastur law makes of the same rows
    level: bool = False  # no slope can be seen at all
    energies: Tensor | None = None  # of some rows in the level stretch, whose spread tells whether rows differ
    freedom: int = 0  # directions in that stretch
    doubt: float = math.inf  # the share of signal over what is allowed. At most 1 shows the floor.
    exact: bool = False  # the variance follows from the data's own steps, and is no estimate
    even: bool = False  # it is level, and most coordinates have little else in their residuals


class VarianceProfile(NamedTuple):
    """The squares of held-out rows along directions of falling variance."""

    squares: Tensor  # [n, m]
    rest: Tensor | None = None  # [n]: their sum over the directions that too few rows left unordered
    unordered: int = 0
    sampled: bool = False  # the directions are the principal axes of other rows

    def _width(self) -> int:
        count, size = self.squares.shape
        return max(size // 8, min(size // 4, _BAND_VALUES // count), 1)

    def start(self, place: float) -> int:
        """The first direction of the band at this share of all."""
        size = self.squares.shape[1]
        return math.floor(place * size) - size // 16

    def tail(self, first: int) -> Tensor:
        """The mean square of each row from this direction on."""
        total = self.squares[:, first:].sum(1) + (0 if self.rest is None else self.rest)
        return total / (self.squares[:, first:].shape[1] + self.unordered)

    def end(self) -> Tensor:
        return self.tail(self.squares.shape[1] - max(self._width() - self.unordered, 0))

    def band(self, place: float) -> Tensor:
        return self.squares[:, self.start(place) :][:, : self._width()].mean(1)

    def signal_share(self, place: float, end: Tensor, power: float) -> tuple[float, float]:
        """Estimate the share of signal in `end` [n] from the rise to the band at `place`.

        Also returns its standard error.
        """
        size, width, first = self.squares.shape[1], self._width(), self.start(place)
        band = self.band(place)
        ratio = float(band.mean() / end.mean())
        error = float((band - ratio * end).std() / end.mean()) / math.sqrt(len(end))
        rise_of_signal = max(((size - width / 2) / (first + width / 2)) ** power - 1, 1e-9)
        return (ratio - 1) / rise_of_signal, error / rise_of_signal


def cosine_transform(rows: Tensor, shape: Shape) -> Tensor:
    """The orthonormal DCT-II of rows [..., D] along each axis of their shape."""
    if rows.ndim > 1 and len(rows) > 1 and rows.numel() > _TRANSFORMED:
        return torch.cat([cosine_transform(half, shape) for half in rows.chunk(2)])
    values = rows.unflatten(-1, shape)
    for axis, length in enumerate(shape, -len(shape)):
        turns = torch.arange(length, dtype=rows.dtype) * (-math.pi / (2 * length))
        weights = torch.polar(torch.full_like(turns, math.sqrt(2 / length)), turns)
        weights[0] /= math.sqrt(2)
        values = (torch.fft.rfft(values.movedim(axis, -1), 2 * length)[..., :length] * weights).real.movedim(-1, axis)
    return values.reshape(rows.shape)


def along_columns(folds: list[tuple[Tensor, Tensor]]) -> VarianceProfile:
    """The profile along the columns, from pairs of rows to order the columns by and rows to measure."""
    ordered = [train.square().mean(0).sort(descending=True) for train, _ in folds]
    size = len(ordered[0].values) - quiet_directions(ordered[0].values, len(folds[0][0]), sampled=False)
    measured = torch.cat([held[:, by.indices[:size]] for by, (_, held) in zip(ordered, folds, strict=True)])
    return VarianceProfile(measured.square_())


def _along_axes(folds: list[tuple[Tensor, Tensor]]) -> tuple[VarianceProfile, float]:
    """The profile of the principal axes, and the plateau of their variances."""
    size = folds[0][0].shape[1]
    count = len(folds[-1][0]) if size <= _MOST_AXES else min(len(folds[-1][0]), _MOST_AXES)
    found = [principal_axes(train[:count]) for train, _ in folds]
    variances = found[0][0]
    level = plateau(variances, float(variances.sum()), size, count).variance
    used = len(variances) - (quiet_directions(variances, count) if len(variances) == size else 0)
    squares, rests = [], []
    for (_, axes), (_, held) in zip(found, folds, strict=True):
        axes, held = axes[:used].to(held.dtype), full_precision(held)
        along = held @ axes.T.to(held.dtype)
        squares.append(along.square())
        if len(variances) < size:
            rests.append(torch.addmm(held, along, axes.to(held.dtype), alpha=-1).square_().sum(1))
    return VarianceProfile(torch.cat(squares), torch.cat(rests) if rests else None, size - len(variances), True), level


def _within_blocks(train: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
    """Rotate both sets onto the principal axes of blocks of columns, which far fewer rows tell than those of all."""
    turned = []
    for parts in zip(*(rows.tensor_split(math.ceil(rows.shape[1] / _BLOCK), 1) for rows in (train, held)), strict=True):
        axes = principal_axes(parts[0])[1].T
        turned.append([(part.double() @ axes).float() for part in parts])
    first, second = (torch.cat(parts, 1) for parts in zip(*turned, strict=True))
    return first, second


def halves(rows: Tensor, both_ways: bool = True) -> list[tuple[Tensor, Tensor]]:
    """Rows to order directions by, and rows to measure. They are drawn, as data may be sorted or may take turns."""
    first, second = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))].tensor_split(2)
    return [(first, second), (second, first)][: 1 + both_ways]


class _ProfileTail(NamedTuple):
    """The directions of a profile from a place on, and the share of signal in the floor that their rise tells."""

    profile: VarianceProfile
    place: float
    share: float
    error: float

    def doubt(self, leeway: float = 1) -> float:
        """The share of signal in this tail over what a floor may hold. It is at most 1 where the tail shows a floor."""
        # A smooth spectrum is flat at its very end, so the last quarter shows only a part of its signal.
        share, error = (self.share, self.error) if self.place <= 1 / 2 else (2 * self.share, 1.5 * self.error)
        return max(share / MOST_SIGNAL / leeway, (max(share, 0) + _SURE * error) / _EXCLUDED)

    def least_share(self) -> float:
        return max(self.share - _SURE * self.error, 0)


def _stretches(profile: VarianceProfile, end: Tensor, power: float) -> tuple[list[_ProfileTail], list[_ProfileTail]]:
    """The tails of a profile that may show a floor, and all of its tails."""
    places = (p for p in (1 / 4, 1 / 2, 3 / 4) if profile.squares.shape[1] - profile.start(p) >= _FEWEST_DIRECTIONS)
    found = [_ProfileTail(profile, place, *profile.signal_share(place, end, power)) for place in places]
    if len(found) < 2:
        return [], []
    knee = found[1].least_share() * power > 1
    if profile.sampled and found[1].share > found[1].error:
        # Such axes mix the weak directions, and hide up to half of their slope. The stronger ones still show it.
        found[1] = found[1]._replace(share=min(max(found[0].share, found[1].share), 2 * found[1].share))
    # Three quarters only sharpen a half that is too uncertain. The last quarter counts only below a knee, since alone
    # it may be the flat end of an autoregressive signal.
    first = 1 if found[1].least_share() > 0 else 0
    return found[first : 3 if knee else 2], found


def judge(profiles: list[VarianceProfile], bound: float, least: float, of_windows: bool = False) -> FloorTest:
    """Test profiles of the same rows for a floor.

    The noise is known to be below `bound`, and cannot be resolved below `least`.

    The signal is taken to fall as steeply as the profiles show, and by the first power at most. That `of_windows`
    falls by the first power at least, so its share is overstated: it gets some leeway, and is not taken off.
    """
    end = min((profile.end().double() for profile in profiles), key=lambda end: float(end.mean()))
    variance = min(float(end.mean()), bound)
    if not variance > least:
        return FloorTest(False, 0.0)
    end = end * variance / end.mean()
    standard = 1 / math.sqrt(len(end))
    top = max(float(p.squares[:, 0].mean() - _SURE * standard * p.squares[:, 0].std()) for p in profiles) / variance
    size = max(profiles[0].squares.shape[1], 2)
    law = 1.0 if of_windows else min(math.log(max(top, 1)) / math.log(size), 1)
    found = [_stretches(profile, end, law) for profile in profiles]
    best = min((stretch for showing, _ in found for stretch in showing), key=_ProfileTail.doubt, default=None)
    if best is None or (top < _STANDS_OUT and not of_windows):
        return FloorTest(False, variance, variance)
    # Signal often falls faster than the law, and then the last quarter tells its share better.
    most = (max(stretch.share, 0) for _, all_three in found for stretch in all_three)
    shown = best.doubt(_LEEWAY if of_windows else 1) <= 1
    if not (of_windows and shown):
        variance *= 1 - min(best.least_share(), 1 / 2, *most)
    ceiling = variance * (1 + 3 * standard * float(end.std() / end.mean()))
    first = best.profile.start(best.place)
    freedom = best.profile.squares.shape[1] - first + best.profile.unordered
    level = shown and not best.least_share()
    return FloorTest(shown, variance, ceiling, 0.0, level, best.profile.tail(first), freedom, best.doubt())


def find_floor(white: Tensor, shape: Shape | None = None, bound: float = math.inf) -> FloorTest:
    """Test whitened rows [n, D] for a floor: along principal axes and, given a `shape`, columns and cosines."""
    count, size = white.shape
    white = white[: max(_MEASURED // size, 2 * _MOST_AXES)]
    white = white - white.mean(0)
    total = float(white.norm().double().square()) / max(len(white) - 1, 1)
    if count < _FEWEST_ROWS or not total > 0:
        return FloorTest(False, min(total / size, bound))
    both_ways = min(size, count // 2) <= _MOST_AXES // 2
    principal, level = _along_axes(halves(white, both_ways))
    profiles = [principal]
    if shape is not None:
        profiles += [along_columns(halves(rows, both_ways)) for rows in (white, cosine_transform(white, shape))]
    floor = judge(profiles, bound, RESOLUTION**2 * total)
    if not floor.shown and floor.variance and min(size, len(white) // 2) > 2 * _BLOCK:
        profiles.append(along_columns([_within_blocks(*fold) for fold in halves(white, both_ways)]))
        floor = judge(profiles, bound, RESOLUTION**2 * total)
    # Centring takes up to two rows' worth of the noise, which in a few wide rows is far more than the sampling error.
    return floor._replace(plateau=level, ceiling=floor.ceiling * len(white) / (len(white) - 2))
