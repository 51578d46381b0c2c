"""Noise that is independent along one axis, whatever it is along the others.

Such is the noise of a film after motion correction, of interpolated MRI and of scan lines. It shows as a floor in the
details along that axis, which then give its correlation along the others. A texture has a floor along no axis.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...inputs.arrays import Shape
from ...noise.kinds.stationary import Stationary
from ..blocks import neighbour_sums
from .covariance import DOUBT, WIDE_DOUBT, RecordingNoise, WindowNoise
from .details import LOW, MIDDLE, PIECE, TOP, UPPER, details_along
from .sampling import lags_for

LEVEL = 1.15  # ratio of the middle degrees to the top ones, up to which they are a floor. That of 1/f noise is 1.4.
_FLAT_SHARES = (1 / 4, 1 / 2, 3 / 4)  # of the places, in which the noise may be measured
_SAME = 1.1  # factor by which a larger share may raise the variance. What it adds beyond that is signal.
_FEWEST = 1024  # pieces among those
_MOVING = 0.1  # correlation of two degrees at any offset. A texture that moves along the axis has four times that.
_SHORT, _FAR = 4, 0.25  # places from which on the correlation of noise is below this. What reaches farther is signal.
_LAPLACE = math.log(10) / math.log(2)  # the ninth decile of the size of its values, over their median
_MOST_SORTED = 1 << 18  # values
_MIXED_CHANNELS = 4  # up to which the correlation between channels is measured
_CHANCE = 4.0  # standard errors
_CORRELATED = 0.03  # sum of the squared correlations along each other axis, which 0.12 with both neighbours makes
_FEWEST_CHANNELS = 8  # which predict each other well enough to tell the unit of each one's noise
_PLACES_A_CHANNEL = 16  # for their covariance
_MISSED = 2.0  # variance of the weakest mixture over that which was found, from which on the search has missed noise


def has_light_tails(details: Tensor) -> bool:
    """Whether the bulk of these details falls off faster than Laplace's law. That of print or of texture does not."""
    sizes = details.flatten()[:: details.numel() // _MOST_SORTED + 1].abs()
    median, decile = sizes.nanquantile(sizes.new_tensor([0.5, 0.9]))
    return bool(decile < _LAPLACE * median)


class AxisFloor(NamedTuple):
    """The flattest details [degree, N, C, *axes] along one axis, with zeros elsewhere, and where they are."""

    axis: int
    details: Tensor
    flat: Tensor  # [N, 1, *axes]

    @property
    def pieces(self) -> int:
        return int(self.flat.sum())

    def variances(self, degrees: slice = UPPER) -> Tensor:
        """The mean square [C] of these degrees."""
        return self.details[degrees].double().square().mean(0).transpose(0, 1).flatten(1).sum(1) / max(self.pieces, 1)

    def is_level(self) -> bool:
        """Whether the upper degrees have one variance in every channel, and the tails of noise."""
        if not (top := self.variances(TOP)).all():
            return False
        slopes = (self.variances(MIDDLE) / top).log().abs()
        if slopes.max() > math.log(LEVEL) + math.sqrt(2 / self.pieces):
            return False
        standard = self.details[-1].movedim(1, -1)[self.flat[:, 0]] / top.sqrt()
        return has_light_tails(standard)

    def _products(self, first: Tensor, second: Tensor, lags: list[int]) -> Tensor:
        """The sums [C, C or 1, *offsets] of the products of two sets of details, at up to ±`lags` along each axis."""
        others = [axis for axis in range(len(lags)) if axis != self.axis]
        dims, sizes = [axis + 3 for axis in others], [first.shape[axis + 3] + lags[axis] for axis in others]
        a, b = (torch.fft.rfftn(part, sizes, dims).movedim(self.axis + 3, 0).flatten(0, 2) for part in (first, second))
        mixed = a.shape[1] <= _MIXED_CHANNELS
        spectra = torch.einsum("nc...,nd...->cd...", a.conj(), b) if mixed else (a.conj() * b).sum(0)[:, None]
        sums = torch.fft.irfftn(spectra, sizes)
        for place, axis in enumerate(others, 2):
            sums = sums.index_select(place, torch.arange(-lags[axis], lags[axis] + 1) % sums.shape[place])
        return sums.unsqueeze(self.axis + 2).double()

    def covariance(self, lags: list[int]) -> Tensor:
        """The covariance [C, C, *offsets] of the noise."""
        upper, flat = self.details[UPPER], self.flat[None].to(self.details.dtype)
        pairs = self._products(flat, flat, lags).clamp(min=_FEWEST / 4) * len(upper)
        means = self._products(upper, upper, lags) / pairs
        return means if means.shape[1] == len(means) else means[:, 0].movedim(0, -1).diag_embed(0, 0, 1)

    def moves(self) -> bool:
        """Whether what is at one place comes again at another, further along the axis."""
        lags = [length // 2 for length in self.flat.shape[2:]]
        sums = self._products(self.details[PIECE - 2 : PIECE - 1], self.details[PIECE - 1 :], lags)
        return float(sums.abs().max() / self.variances(TOP).max()) / self.pieces > _MOVING + _CHANCE / self.pieces**0.5

    def noise(self, extent: Shape) -> RecordingNoise | None:
        """The noise that this floor shows in recordings of this extent, if it is like noise along the other axes."""
        if self.moves():
            return None
        wanted = lags_for(self.details.shape[2], extent)
        covariance = self.covariance([min(lag, length - 1) for lag, length in zip(wanted, extent, strict=True)])
        variances, lines = self.variances(), [torch.arange(n) - n // 2 for n in covariance.shape[2:]]
        offsets = torch.stack(torch.meshgrid(lines, indexing="ij")).abs()
        scales = (variances * variances[:, None]).sqrt().view(*covariance.shape[:2], *[1] * len(extent))
        correlation = covariance / scales
        if (correlation.abs() * (offsets.amax(0) >= _SHORT)).max() > _FAR:
            return None
        # A triangular taper would shrink the near lags, which are the well measured ones.
        reach = torch.tensor(covariance.shape[2:]).view(-1, *[1] * len(extent)) // 2 + 1
        covariance = covariance * (math.pi / 2 * offsets / reach).cos().prod(0)
        variance = float(variances.mean())
        noise = WindowNoise.steady(covariance / variance)
        return RecordingNoise(Stationary.name(), math.sqrt(variance), noise, doubt=2 * DOUBT)


def floor_along(batch: Tensor, axis: int, shares: tuple[float, ...] = _FLAT_SHARES) -> AxisFloor | None:
    """The floor in the largest of these `shares` of the flattest places that has one, if any has.

    The places are chosen by the low degrees, of which noise makes the upper ones independent.
    """
    details = details_along(batch, axis + 2)
    low = details[LOW].square().mean((0, 2))[:, None]
    measured = ~low.isnan()
    low = (neighbour_sums(low.nan_to_num(0)) / neighbour_sums(measured.to(low.dtype))).where(measured, torch.inf)
    floors: list[AxisFloor] = []
    for share in shares:
        flat = measured & (low <= low.flatten().kthvalue(max(round(share * int(measured.sum())), 1)).values)
        floor = AxisFloor(axis, details.where(flat, 0), flat)
        if floor.pieces < _FEWEST:
            continue
        if not floor.is_level() or (floors and (floor.variances() > _SAME * floors[0].variances()).any()):
            break
        floors.append(floor)
    return floors[-1] if floors else None


def long_axes(extent: Shape) -> list[int]:
    """The axes that have room for a piece."""
    return [axis for axis, length in enumerate(extent) if length >= PIECE]


def is_correlated(found: RecordingNoise) -> bool:
    """Whether the noise that a floor along one axis shows is correlated along the others."""
    assert found.noise is not None
    correlation = found.noise.correlation
    return float(correlation.square().sum()) / len(correlation) > 1 + _CORRELATED * (correlation.ndim - 3)


def weakest_mixtures(batch: Tensor, found: RecordingNoise) -> Tensor | None:
    """The weaker half [k, C] of the principal components of the channels, if they hold more than the noise `found`."""
    if batch.shape[1] < _FEWEST_CHANNELS or batch.ndim < 4:
        return None
    rows = batch.movedim(1, -1).flatten(0, -2).double()
    if len(rows := rows[~rows.isnan().any(1)]) < _PLACES_A_CHANNEL * batch.shape[1]:
        return None
    variances, axes = torch.linalg.eigh(rows.T @ rows / len(rows))
    return axes.T[: batch.shape[1] // 2].contiguous() if variances[0] > _MISSED * found.sigma**2 else None


def noise_in_mixtures(batch: Tensor, mixtures: Tensor) -> RecordingNoise | None:
    """Noise that is independent between channels, from these mixtures of them, if they show a floor along an axis."""
    extent = tuple(batch.shape[2:])
    weak = (mixtures.to(batch.dtype) @ batch.flatten(2)).unflatten(2, extent)
    floors = filter(None, (floor_along(weak, axis, (1.0,)) for axis in long_axes(extent)))
    shown = filter(None, (floor.noise(extent) for floor in floors))
    if (found := max(shown, key=lambda found: found.sigma, default=None)) is None:
        return None
    assert found.noise is not None
    shared = found.noise.correlation.diagonal().mean(-1)
    correlation = torch.eye(batch.shape[1]).view(*[batch.shape[1]] * 2, *[1] * len(extent)) * shared
    return found._replace(noise=WindowNoise.steady(correlation), doubt=WIDE_DOUBT)
