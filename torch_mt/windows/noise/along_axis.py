"""Noise that is independent along one axis, whatever it is along the others.

Such is the noise of a film after motion correction, of interpolated MRI and of scan lines. It shows as a floor in the
details along that axis, which then give its correlation along the others. A texture has a floor along no axis.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...noise.kinds.stationary import Stationary
from ..blocks import neighbour_sums
from .covariance import DOUBT, RecordingNoise, WindowNoise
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


def noise_along(batch: Tensor, axis: int, shares: tuple[float, ...] = _FLAT_SHARES) -> RecordingNoise | None:
    """The noise of recordings [N, C, *axes] if it shows a floor along this axis, and is like noise along the others."""
    extent = tuple(batch.shape[2:])
    if (floor := floor_along(batch, axis, shares)) is None or floor.moves():
        return None
    lags = [min(lag, length - 1) for lag, length in zip(lags_for(batch.shape[1], extent), extent, strict=True)]
    covariance = floor.covariance(lags)
    variances = floor.variances()
    offsets = torch.stack(torch.meshgrid([torch.arange(n) - n // 2 for n in covariance.shape[2:]], indexing="ij")).abs()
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
