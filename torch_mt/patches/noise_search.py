"""Learning the noise from windows of the images themselves.

Every figure comes from the flattest windows, where there is least else. A spectrum that is level over its upper half
is white noise, and what rises above that level is signal, unless all those windows have it alike. One that falls
throughout is a camera's noise, unless the windows are so like the whole image, and so far from Gaussian, that they are
a texture.
"""

import math
from itertools import combinations, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from .clipping import clipping
from .noise import ImageNoise, amplitude_by
from .white_level import estimate_sigma

WINDOW = 16
_LAGS = 7
_FEWEST = 64  # windows; with fewer, the noise is taken to be white
_BANDS = (0.1, 0.5, 0.9, 2.0)  # edges of the low, middle and top band, as shares of the highest frequency of an axis
_BINS = 8  # of brightness
_FLAT_SHARE = 0.25  # of the windows
_FLAT_DEVIATION = 1.27  # by which the mean of that lowest share of a Gaussian lies below the mean of all
_CLEAR = 1.5  # a ratio of variances beyond which they differ. Ignoring less costs under a tenth of a decibel.
_FALLING = 2.0  # from the middle band to the top one
_CLIPPED = 0.05  # share of the values of a window, below which its variance is within a tenth
_LEAST_KURTOSIS = 0.5  # of a texture: that of a Gaussian whose variance wanders by two fifths
_LOUDEST = 1e6  # times the usual variance, however bright a pixel is
_ROUNDING = 1 / 12


class Found(NamedTuple):
    kind: str
    sigma: float
    noise: ImageNoise | None = None
    doubtful: bool = False  # a texture hides the noise


def _cosines() -> Tensor:
    n = torch.arange(WINDOW, dtype=torch.float64)
    waves = torch.cos(math.pi * (n + 0.5) * n[:, None] / WINDOW)
    return waves / waves.norm(dim=1, keepdim=True)


def _bands(windows: Tensor) -> list[Tensor]:
    """The coefficients [n, C, count] of the cosine transform in the low, the middle and the top band."""
    n = torch.arange(WINDOW)
    frequency = torch.hypot(n * 1.0, n[:, None] * 1.0) / WINDOW
    spectrum = _cosines() @ windows @ _cosines().T
    return [spectrum[..., (frequency > low) & (frequency <= high)] for low, high in pairwise(_BANDS)]


def _flattest(energy: Tensor) -> Tensor:
    return energy.argsort()[: math.ceil(_FLAT_SHARE * len(energy))]


def _across_channels(band: Tensor) -> Tensor:
    return torch.einsum("nck,ndk->cd", band, band) / (len(band) * band.shape[2])


def _weakest(top: Tensor) -> Tensor:
    """The mixture [C] of the channels that holds least of this band, as most detail is in the brightness."""
    covariance = _across_channels(top)
    scales = covariance.diagonal().sqrt().clamp(min=torch.finfo(torch.float64).tiny ** 0.25)
    mixture = torch.linalg.eigh(covariance / scales / scales[:, None]).eigenvectors[:, 0] / scales
    return mixture / mixture.norm()


def _is_even(energy: Tensor) -> bool:
    """Whether the tenth of the windows that hold least are alike, as under noise. Detail fades out by degrees."""
    least, tenth = energy.quantile(torch.tensor([0.02, 0.1], dtype=energy.dtype))
    return bool(tenth < math.sqrt(2) * least)


def _is_drawn(flattest: Tensor) -> bool:
    """Whether they hold only ramps, stripes and edges. Sparse counts also repeat most pixels, but form no lines."""
    steps = flattest.diff()
    rounding = 4 * torch.finfo(torch.float32).eps * (flattest - flattest.mean()).abs().amax()
    if (steps.diff(dim=2).abs().amax((0, 2, 3)) <= rounding).any():
        return True
    along_edges = (steps[:, :, 1:] * steps[:, :, :-1]).mean() > steps.square().mean() / 4
    return bool(along_edges and (steps == 0).double().mean() > 2 / 3)


def _kurtosis(band: Tensor) -> float:
    """The excess, of coefficients that each have their own variance."""
    return float((band.pow(4).mean(0) / band.square().mean(0).square()).mean()) - 3


def _binned(brightness: Tensor, choice: Tensor, *variances: Tensor) -> list[Tensor]:
    """In bins of one channel's brightness, that and the medians of the windows that are lowest in `choice`."""
    bins = [part[_flattest(choice[part])] for part in brightness.argsort().chunk(_BINS)]
    tones, *levels = (torch.stack([values[part].median() for part in bins]) for values in (brightness, *variances))
    return [tones, *(level.clamp(min=level.max() / _LOUDEST) for level in levels)]  # a drawn part has none


def _line(tones: Tensor, levels: Tensor, centre: Tensor, open_ended: bool) -> tuple[float, ...]:
    """One channel's variance at the brightness `centre`, and its law."""
    lines = [(level, 0 * level) for level in levels]
    for a, b in combinations(range(len(tones)), 2):
        if tones[b] > tones[a]:
            slope = (levels[b] - levels[a]) / (tones[b] - tones[a])
            lines.append((levels[a] - slope * tones[a], slope))

    def at(line: tuple[Tensor, Tensor], values: Tensor) -> Tensor:
        return (line[0] + line[1] * values).clamp(min=levels.min())

    def misfit(line: tuple[Tensor, Tensor]) -> float:
        # Texture can only add, so a level above the line is half as surprising as one below.
        error = (at(line, tones) / levels).log()
        return float(error.maximum(-error / 2).sum())

    line = min(lines, key=misfit)
    fitted = at(line, tones)
    if fitted.max() < _CLEAR * fitted.min():
        return float(fitted.mean()), 0.0, 0.0, 1.0, 1.0
    centre = centre.clamp(tones[0], tones[-1])
    usual = at(line, centre)
    centre = (usual - line[0]) / line[1]
    most = _LOUDEST if open_ended and line[1] > 0 else fitted.max() / usual
    return tuple(map(float, (usual, centre, line[1] / usual, fitted.min() / usual, most)))


def _law(lines: list[tuple[float, ...]]) -> tuple[Tensor, Tensor]:
    """The variances [C] and the law [4, C]."""
    table = torch.tensor(lines, dtype=torch.float64).T
    return table[0], table[1:].float().contiguous()


def _autocovariance(windows: Tensor) -> Tensor:
    """[C, C, L, L] of windows less their planes. That lowers it at all offsets, by what the farthest show."""
    ramp = torch.arange(WINDOW, dtype=torch.float64) - (WINDOW - 1) / 2
    ramp = (ramp / ramp.norm() / math.sqrt(WINDOW)).expand(WINDOW, -1)
    rest = windows - windows.mean((2, 3), keepdim=True)
    for plane in (ramp, ramp.T):
        rest = rest - (rest * plane).sum((2, 3), keepdim=True) * plane
    side = (2 * WINDOW, 2 * WINDOW)
    spectra = torch.fft.rfft2(rest, side)
    sums = torch.fft.irfft2(torch.einsum("ncyx,ndyx->cdyx", spectra.conj(), spectra), side)
    lags = torch.arange(-_LAGS, _LAGS + 1)
    pairs = len(windows) * (WINDOW - lags.abs()) * (WINDOW - lags.abs())[:, None]
    covariance = sums[:, :, lags[:, None], lags] / pairs
    distance = torch.hypot(lags * 1.0, lags[:, None] * 1.0)
    far = covariance[:, :, (distance - _LAGS).abs() < 1].mean(2)
    return (covariance - (far + far.T)[..., None, None] / 2) * (distance < _LAGS)


def _found(kind: str, covariance: Tensor, law: Tensor) -> Found:
    middle = covariance.shape[2] // 2
    variance = covariance[:, :, middle, middle].diagonal().mean()
    return Found(kind, math.sqrt(variance), ImageNoise((covariance / variance).float().contiguous(), law))


def _constant(channels: int) -> Tensor:
    return torch.tensor([0.0, 0, 1, 1], dtype=torch.float32)[:, None].repeat(1, channels)


def _growing(windows: Tensor, bands: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The law of white noise, from those bins whose own spectrum is level: elsewhere a texture adds to it."""
    lines = []
    for brightness, low, middle, top in zip(
        windows.mean((2, 3)).T, *(band.square().mean(2).T for band in bands), strict=True
    ):
        tones, upper, levels = _binned(brightness, low, middle, top)
        level = upper <= (upper / levels).min().clamp(min=1) * math.sqrt(_CLEAR) * levels
        lines.append(_line(tones[level], levels[level], brightness.mean(), True))
    return _law(lines)


def _independent(windows: Tensor, bands: list[Tensor], top: Tensor, floor: float, kind: str) -> Found:
    """`top` is that band of the flattest windows, and `floor` its variance in the weakest mixture of channels."""
    variances, law = _growing(windows, bands)
    if kind == "counts" or (kind == "auto" and (law[1] > 0).all()):
        return _found("counts", variances.diag()[..., None, None], law)
    covariance = _across_channels(top)
    channels = len(covariance)
    detail = (covariance.sum() - covariance.trace()).clamp(min=0) / max(channels * (channels - 1), 1)  # all share it
    variances = (covariance.diagonal() - detail).maximum(covariance.diagonal() / 4)
    if kind == "auto" and variances.max() < _CLEAR * variances.min():
        return Found("white", math.sqrt(floor))
    return _found("diagonal", variances.diag()[..., None, None], _constant(channels))


def _stationary(windows: Tensor, bands: list[Tensor]) -> Found:
    brightness = windows.mean((2, 3))
    energy = torch.cat(bands, 2).square().mean(2)
    lines = []
    for values, own in zip(brightness.T, energy.T, strict=True):
        tones, levels = _binned(values, own, own)
        # Where all windows of a brightness hold detail, the flattest of them differ among themselves.
        spreads = levels / torch.stack([own[part].quantile(0.02) for part in values.argsort().chunk(_BINS)])
        even = spreads <= spreads.min() * math.sqrt(_CLEAR)
        lines.append(_line(tones[even], levels[even], values.mean(), False))
    variances, law = _law(lines)
    amplitude = amplitude_by(law, brightness)
    flat = _flattest((energy / amplitude.square() / variances).mean(1))
    covariance = _autocovariance(windows[flat] / amplitude[flat, :, None, None])
    # Among windows of noise alone, too, the flattest are those where it happens to be weak.
    spread = math.sqrt(2 * covariance.square().sum()) / WINDOW / float(covariance[:, :, _LAGS, _LAGS].trace())
    return _found("stationary", covariance * math.exp(_FLAT_DEVIATION * spread), law)


def _under_texture(bands: list[Tensor]) -> float:
    """The level of white noise, by how much nearer to a Gaussian the top band is than the others (Zoran and Weiss)."""
    *others, highest = map(_kurtosis, bands)
    share = 1 - math.sqrt(min(max(highest, 0) / max(*others, 1e-9), 1))
    return math.sqrt(share * bands[2].square().mean())


def find_noise(patches: Tensor, windows: Tensor, kind: str) -> Found:
    """From uniform samples [n, C, size, size] and [n, C, WINDOW, WINDOW], for "auto" or the name of a kind."""
    if not len(windows):
        return Found("white", estimate_sigma(patches))
    darkest, brightest = clipping(windows)
    windows = windows[(windows.amax((2, 3)) > windows.amin((2, 3))).all(1)].double()
    clipped = ((windows == darkest) | (windows == brightest)).double().mean((2, 3)).amax(1)
    free = clipped < _CLIPPED
    windows = windows[free if free.sum() > len(free) / 2 else clipped <= clipped.median()] if len(free) else windows
    if len(windows) < _FEWEST:
        return Found("white", estimate_sigma(patches))
    bands = _bands(windows)
    flattest = _flattest(bands[0].square().mean((1, 2)))
    flat = [band[flattest] for band in bands]
    if _is_drawn(windows[flattest]):
        return Found("white", 0.0)
    mixture = _weakest(flat[2])
    energies = [(mixture @ band).square().mean(1) for band in bands]
    low, middle, top = (float(energy[flattest].mean()) for energy in energies)
    rounding = _ROUNDING * bool((windows == windows.round()).all())
    rounding = max(rounding, float(flat[2].square().mean()) / _LOUDEST)  # grey stored as colour has empty mixtures
    level = top > _FALLING * rounding and middle < _FALLING * top
    if kind == "white":
        return Found("white", math.sqrt(top) if level else estimate_sigma(patches))
    if kind == "auto":
        contrast = windows.var((0, 2, 3)).mean()
        texture = 4 * torch.cat(flat, 2).square().mean() > contrast and _kurtosis(bands[1]) > _LEAST_KURTOSIS
        if texture and not level:
            return Found("white", _under_texture(bands), doubtful=True)
        if not level or (not texture and low > _FALLING**2 * top and _is_even(energies[0])):
            kind = "stationary"
    return _stationary(windows, bands) if kind == "stationary" else _independent(windows, bands, flat[2], top, kind)
