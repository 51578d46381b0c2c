"""The noise of a recording, from the flattest of its windows, where there is least else.

They are chosen by their low frequencies. White noise is independent of those in all others, so the choice does not
bias what is then measured.
"""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..columns import ColumnValues
from ..floor import FloorTest, VarianceProfile, cosine_transform, halves, judge
from ..innovations import BlockRegression
from ..kind import NoiseKind, SearchOrder
from ..kinds.white import UNIT
from ..level import RESOLUTION
from ..residuals import Residuals
from ..spikes import MEDIAN_SIZE
from .rows import TAILS

_FLAT_SHARE, _LEAST_FLAT_SHARE = 1 / 4, 1 / 64  # of the windows
_FEWEST_VALUES = 4096  # which a larger share must make up
_LATTICE = 64  # values of each piece that show their step
_EVEN = 1.1  # mean square of all windows over that of the flattest, below which there is nothing to choose
_BINS = 8  # of brightness
_ALIKE = math.sqrt(1.5)  # ratio of variances. Ignoring its square costs under a tenth of a decibel.
_LOUDEST_TONE = 4.0  # variance of a camera's noise at any brightness, over that at the usual one
_OSCILLATING = 16.0  # high frequencies of a piece over the usual ones, which is beyond noise at any brightness
_DETAILED = 1.5  # variance of the flat windows over that of their flattest quarter, from which on they hold detail
_EMPTY = 1e-8  # variance of a mixture of channels, over the mean, as where grey is stored as colour
_MANY_CHANNELS = 8  # predict each other's detail
_FEWEST_PIECES = 8
_FEWEST_WINDOWS = 64
_ROUNDED = 2 / 12  # squared steps. So low a floor is that of rounding, and may lie beneath correlated noise.
_FALLING = 3.0  # from the middle of the spectrum to its end. Where it falls less, white noise lies under detail.
_MOST_SHARE = 1 / 8  # of the recording's variance that correlated noise may be. The flat part of a texture has more.
_SKEWED = 0.3  # as a field of stars is, or print on a page
_QUANTISED = 12.0  # kurtosis of the innovations, beyond which compression has rounded most of the noise to zero
_MOST_KURTOSIS = 6.0  # within a window. It is that of Laplace's law.


class CentredWindows:
    """Windows [n, C, *shape] less their means, in a common `unit`."""

    def __init__(self, windows: Tensor, unit: float) -> None:
        self.shape = tuple(windows.shape[2:])
        values = windows.flatten(2)
        self.brightness = (values.mean(2, keepdim=True) / unit).float()
        self.centred = ((values - values.mean(2, keepdim=True)) / unit).float()
        self.share = min(max(_FLAT_SHARE, _FEWEST_VALUES / values.numel()), 1)  # of them that count as flat

    def flattest(self, energy: Tensor, finer: float = 1) -> Tensor:
        return energy.argsort()[: math.ceil(self.share / finer * len(energy))].sort().values

    def flat_level(self, values: Tensor, finer: float = 1) -> float:
        """The mean square of the flattest of these windows.

        They are also those in which the noise happens to be weak. So one half of each chooses, and the other is
        measured.
        """
        first, second = (half.square().mean((1, 2)) for half in values.chunk(2, 2))
        levels = torch.cat([second[self.flattest(first, finer)], first[self.flattest(second, finer)]])
        return float(levels.clamp(max=_LOUDEST_TONE * levels.median()).mean())  # the other half may hold an edge

    def by_brightness(self, energy: Tensor) -> list[Tensor]:
        """The flattest of each bin."""
        return [part[self.flattest(energy[part])] for part in self.brightness.mean((1, 2)).argsort().chunk(_BINS)]

    def spectra(self) -> Tensor:
        """The cosine transform, from the lowest frequency to the highest."""
        frequencies = torch.stack(torch.meshgrid([torch.arange(n) / n for n in self.shape], indexing="ij"))
        return cosine_transform(self.centred, self.shape)[
            ..., frequencies.square().sum(0).flatten().argsort(stable=True)
        ]

    def without_planes(self) -> Tensor:
        ramps = torch.meshgrid([torch.arange(n, dtype=torch.float32) - (n - 1) / 2 for n in self.shape], indexing="ij")
        planes = normalize(torch.stack(ramps).flatten(1), dim=1)
        return self.centred - self.centred @ planes.T @ planes


def _own_part(spectra: Tensor) -> Tensor:
    """Take from spectra [n, C, k] the detail that their channels share."""
    rows, channels = spectra.mT.flatten(0, 1), spectra.shape[1]
    if channels >= _MANY_CHANNELS:
        regression = BlockRegression.of(rows)
        rows = regression.innovations(rows) * (regression.optimism * regression.noise_shares().sqrt())
    else:
        covariance = rows.T @ rows  # too few to predict each other, they are taken to hold the same detail
        detail = (covariance.sum() - covariance.trace()).clamp(min=0) / max(channels * (channels - 1), 1)
        rows = rows * (1 - detail / covariance.diagonal()).nan_to_num(1).clamp(min=1 / 4).sqrt()
    return rows.view(len(spectra), -1, channels).mT


def _kurtosis(windows: Tensor) -> float:
    """The mean kurtosis within each channel of each window [n, C, k]."""
    squares = windows.square()
    return float((squares.square().mean(2) / squares.mean(2) ** 2).nanmean())


class InWindows:
    """A `Source` of a recording's windows [n, C, *shape], in random order.

    Independent noise is sought in small `pieces` that do not overlap, which fit between much of the detail. Correlated
    noise needs `larger` ones, and these may overlap. Without any, it is not sought.
    """

    def __init__(self, pieces: Tensor, larger: Tensor) -> None:
        self.unit = float(pieces.flatten(2).double().std(2).mean()) or 1.0
        self.step = ColumnValues.of(pieces.flatten(1)[:, :_LATTICE].numpy()).step / self.unit
        self._given = pieces
        self._pieces = CentredWindows(pieces, self.unit)
        self._whole = CentredWindows(larger, self.unit) if len(larger) >= _FEWEST_WINDOWS else None
        self.brightness = self._pieces.brightness
        self._spectra = self._pieces.spectra()
        self._low = max(self._spectra.shape[2] // 4, 2)

    def _residuals(self, values: Tensor, of: CentredWindows, bins: list[Tensor], detail: Tensor) -> Residuals:
        """The residuals without the bins in which even the flattest windows show more `detail` than in others."""
        clear = (detail <= _ALIKE) | (torch.arange(len(bins)) == detail.nan_to_num(0).argmin())
        chosen = torch.cat([members for members, used in zip(bins, clear, strict=True) if used]).sort().values
        return Residuals(values[chosen], of.brightness[chosen], of.shape, sliding=True, even=True, step=self.step)

    @cached_property
    def residuals(self) -> Residuals:
        """The highest frequencies. Detail shows by a spectrum that falls towards them."""
        windows = self._whole or self._pieces
        spectra = windows.spectra()
        low, middle, top = spectra.tensor_split([max(spectra.shape[2] // 4, 2), spectra.shape[2] * 5 // 8], 2)
        bins = windows.by_brightness(low.square().mean((1, 2)))
        slopes = torch.stack([middle[members].square().mean() / top[members].square().mean() for members in bins])
        residuals = self._residuals(top, windows, bins, slopes / slopes.nan_to_num(1).min().clamp(min=1))
        return replace(residuals, values=_own_part(residuals.values))

    def upper_halves(self) -> Tensor:
        """The upper halves [n, C, k] of the spectra of all pieces, without the detail that the channels share."""
        return _own_part(self._spectra[..., self._spectra.shape[2] // 2 :])

    @cached_property
    def _white_in_brightness(self) -> bool:
        """JPEG keeps the noise in the sum of the channels, and smooths it in their differences."""
        if self._given.shape[1] == 1:
            return False
        alone = InWindows(self._given.sum(1, keepdim=True), self._given[:0])
        return alone.floor(UNIT).doubt <= 1

    def fit(self, kind: type[NoiseKind], named: bool) -> NoiseKind | None:
        if kind.turn is not SearchOrder.CORRELATED:
            return kind.fit(self.residuals, named)
        if not (named or self._white_in_brightness or (self._whole is not None and self._falls())):
            return None
        fitted, whole = self._fit_correlated(kind, named), self._whole
        while fitted is not None and whole is not None and whole.share > _LEAST_FLAT_SHARE:
            standard = whole.without_planes() / fitted.variance(whole.brightness).sqrt().float()
            if whole.flat_level(standard) < _DETAILED * whole.flat_level(standard, 4):
                break
            whole.share /= 4
            fitted = self._fit_correlated(kind, named)
        return fitted

    def _fit_correlated(self, kind: type[NoiseKind], named: bool) -> NoiseKind | None:
        whole = self._whole or self._pieces
        # Correlated noise fills the low frequencies too. Where all windows of a brightness hold detail, the flattest
        # of them differ among themselves, or are smoother than the flattest of all.
        values = whole.without_planes()
        energy = values.square().mean((1, 2))
        steps = values.unflatten(2, whole.shape).diff().flatten(1).square().mean(1)
        bins = whole.by_brightness(energy)
        levels = torch.stack([energy[members].mean() for members in bins])
        spreads = torch.stack([energy[members].median() / energy[members].quantile(0.08) for members in bins])
        smoothness = levels / torch.stack([steps[members].mean() for members in bins])
        detail = (spreads / spreads.min()).maximum(smoothness / smoothness[levels.argmin()])
        detail = detail.maximum(levels / levels.median() / _LOUDEST_TONE * _ALIKE)
        return kind.fit(self._residuals(values, whole, bins, detail), named)

    def floor(self, kind: NoiseKind) -> FloorTest:
        if kind.turn is SearchOrder.CORRELATED:
            return self._correlated_floor(kind)
        deviations = kind.variance(self._pieces.brightness).sqrt().float()
        spectra = self._spectra / deviations
        energy = spectra[..., : self._low].square().mean((1, 2))
        upper = spectra[..., self._low :].square().mean((1, 2))
        even = upper.mean() < _EVEN * upper[self._pieces.flattest(energy)].mean()
        # A fast oscillation leaves the low frequencies as flat as any.
        energy = energy.masked_fill(upper > _OSCILLATING * upper.median(), torch.inf)
        choices = (self._pieces.flattest(energy, finer) for finer in ((_FLAT_SHARE,) if even else (1, 4, 1 / 3)))
        floors = (self._floor_of(spectra, deviations, flat) for flat in choices)
        first = next(floors)
        floor = first if first.shown else next((floor for floor in floors if floor.shown), first)
        if deviations.ndim < 3:
            return floor
        # A law of brightness was fitted to the lower envelope already. If the floor lies far below, it fitted events.
        return floor._replace(variance=1.0, shown=floor.shown and floor.variance > 1 / TAILS)

    def _profile(self, spectra: Tensor, flat: Tensor) -> VarianceProfile:
        """The channels are ordered by the low frequencies, and the other frequencies by all channels together."""
        low = spectra[..., : self._low].double()
        variances, axes = torch.linalg.eigh(torch.einsum("nck,ndk->cd", low, low))
        used = variances >= _EMPTY * variances.mean()
        upper = axes.T[used].float() @ spectra[flat, :, self._low :]
        orders = ((variances[used, None] * train.square().mean((0, 1)), held) for train, held in halves(upper))
        squares = torch.cat([held.flatten(1)[:, (-key).flatten().argsort()] for key, held in orders]).square()
        # The frequencies that chose the pieces cannot be measured in them. They rank first, with their usual size.
        top = spectra.square().mean(0).max().expand(len(squares), upper.shape[1] * self._low)
        return VarianceProfile(torch.cat([top, squares], 1))

    def _falls(self) -> bool:
        """Whether the spectrum of the flattest pieces does, above what rounding adds to all frequencies."""
        profile = self._profile(
            self._spectra, self._pieces.flattest(self._spectra[..., : self._low].square().mean((1, 2)))
        )
        middle, end = (float(part.mean()) - self.step**2 / 12 for part in (profile.band(1 / 2), profile.end()))
        return middle > _FALLING * end

    def _floor_of(self, spectra: Tensor, deviations: Tensor, flat: Tensor) -> FloorTest:
        if len(flat) < _FEWEST_PIECES:
            return FloorTest(False, float(spectra[flat, :, self._low :].square().mean()))
        pieces, profile = self._pieces, self._profile(spectra, flat)
        # Text has a level spectrum too, but most of its neighbours are alike. So are sparse counts, in the dark.
        brightness = pieces.brightness[flat].mean((1, 2))
        steps = (pieces.centred / deviations)[flat[brightness >= brightness.median()]].unflatten(2, pieces.shape).diff()
        step = self.step / float(deviations.mean())
        copies = spectra[0].numel() / profile.squares.shape[1]  # of each channel, whose noise adds up
        core = copies * ((float(steps.abs().median()) + step / 2) / MEDIAN_SIZE) ** 2 / 2
        floor = judge([profile], TAILS * core, RESOLUTION**2 * float(profile.squares[0, 0]), of_windows=True)
        return floor._replace(shown=floor.shown and floor.variance > _ROUNDED * step**2, level=False)

    def _correlated_floor(self, kind: NoiseKind) -> FloorTest:
        """Test for a floor of correlated noise.

        Any texture is level once it is whitened, but noise is also faint, symmetric, and without heavy tails.
        """
        whole = self._whole or self._pieces
        values = whole.without_planes()
        standard = values / kind.variance(whole.brightness).sqrt().float()
        flat = whole.flattest(standard.square().mean((1, 2)))
        share = values[flat].square().mean() / (whole.centred + whole.brightness).var((0, 2)).mean()
        skewness = standard[flat].pow(3).mean() / standard[flat].square().mean() ** 1.5
        power = float(kind.correlation(values.shape[1], whole.shape).diagonal().flatten(0, -2).sum(0).mean())
        chance = math.sqrt(6 * max(power, 1) / (whole.share * self._given[:, 0].numel()))
        faint = bool(RESOLUTION**2 < share < _MOST_SHARE)
        # Any texture has one flat spot. It counts only if it holds enough independent values to show a skewness.
        symmetric = chance < _SKEWED and bool(skewness.abs() < _SKEWED + 2 * chance)
        shown = faint and symmetric and _kurtosis(standard[flat]) < _MOST_KURTOSIS
        level = whole.flat_level(standard)
        if _kurtosis(kind.whiten(standard[flat])) > _QUANTISED:
            # The flattest windows are those that lost the most noise. Up to twice their variance does no harm.
            level = min(whole.flat_level(standard, 1 / 3), 2 * level)
        # Each term of their planes took along the power of the noise at the lowest frequencies.
        level /= 1 - min((len(whole.shape) + 1) * power / values.shape[2], 1 / 2)
        return FloorTest(shown or self._white_in_brightness, level)
