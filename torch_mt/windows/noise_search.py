"""The noise of recordings: sought by `noise.choice` in their windows, or measured in a sample of the noise alone."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import warn
from ..inputs.arrays import Shape
from ..learning.noise_search import rough_model
from ..model import Settings
from ..model.traits import UNKNOWN
from ..noise import advice
from ..noise.autoregression import autocorrelation
from ..noise.choice import choose, refusal
from ..noise.in_rows import account_for
from ..noise.kind import Turn
from ..noise.kinds.diagonal import Diagonal
from ..noise.kinds.stationary import RIDGE, Stationary
from ..noise.level import resolution_of_clean
from ..noise.residuals import Residuals
from ..noise.row_levels import levels_differ
from ..noise.sources.windows import Windows
from .clipping import clipping
from .excerpts import Excerpts, drawn, near_gaps_filled, usual_extent
from .geometry import cube, outer
from .noise import WindowNoise


class _Sides(NamedTuple):
    pieces: tuple[int, ...]  # for independent noise: the first that suits
    larger: tuple[int, ...]  # and for correlated noise
    rows: int  # for correlated noise outside pictures
    side_by_side: int  # of them that a recording should hold along each axis
    lags: int  # up to which a correlation is kept


_SIDES = {  # by the number of axes
    1: _Sides((64, 32, 16), (256,), 64, 6, 511),
    2: _Sides((8, 4), (20, 16), 0, 6, 15),
    3: _Sides((4, 3), (8,), 5, 2, 7),
    4: _Sides((3, 2), (4,), 3, 2, 3),
}
_SAMPLED = 1 << 20  # places, in pieces or in larger windows
_MOST_VALUES = 4096  # of either
_MOST_CORRELATIONS = 1 << 22
_SHORTEST = 8  # places of an axis
_FEWEST = 2  # pieces
_CLIPPED = 0.05  # share of the values of a window, below which its variance is within a tenth
_MOST_GAPS = 0.05  # likewise
_ALONE = 1024  # places of a window of the noise alone
_FEWEST_ALONE = 20  # values of each channel. With fewer, its variance is off by a third.
_STANDS_OUT = 6.0  # standard errors of a correlation, with other places or with other channels
_LOUDER = 2.0  # than the usual channel
_AGREE = 1.35  # ratio of two estimates of σ. Too much by that factor does no harm.
_ROWS = 1 << 12
_DARKEST = 1 / 16  # counts a value
_DOUBT = 0.04  # of a variance that was estimated: what signal adds even to flat windows
_WIDE_DOUBT = 0.3  # and of one that is correlated, or measured in each window
_BURST = 64  # places, over which a level is measured


class Found(NamedTuple):
    kind: str
    sigma: float
    noise: WindowNoise | None = None  # None where all values have the same white noise
    shown: bool = True
    nonnegative: bool = False
    described: bool = False  # by the user
    doubt: float = 0.0  # the relative error of its variance
    noiseless: bool = False  # σ is only the resolution of the model


def _windows(excerpts: Excerpts, shape: Shape, places: int, seed: int, apart: bool) -> tuple[Tensor, float]:
    """[n, C, *shape] in random order, of those with the fewest gaps, which are filled; and the share of these."""
    channels = excerpts[0].shape[1]

    def stacked(batches: Excerpts) -> Tensor:
        rows = torch.cat(list(drawn(batches, shape, places // math.prod(shape), seed, shape if apart else None)))
        return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed))].view(-1, channels, *shape)

    windows = stacked(excerpts)
    shares = windows.isnan().flatten(1).float().mean(1)
    if not shares.any():
        return windows, 0.0
    windows = stacked(list(map(near_gaps_filled, excerpts)))
    shares = shares.where(~windows.isnan().flatten(1).any(1), torch.nan)
    used = shares <= max(_MOST_GAPS, float(shares.nanmedian()))
    return windows[used], float(shares[used].mean().nan_to_num(0))


def _with_noise(windows: Tensor) -> Tensor:
    """Less those that are constant, and as far as possible those that are clipped."""
    if not len(windows):
        return windows
    darkest, brightest = clipping(windows)
    windows = windows[(windows.flatten(2).amax(2) > windows.flatten(2).amin(2)).any(1)]
    values = windows.flatten(2)
    varying = values.amax((0, 2)) > values.amin((0, 2)) if len(windows) else slice(None)
    clipped = ((values == darkest) | (values == brightest))[:, varying].float().mean(2)
    if not clipped.numel():
        return windows
    clipped = clipped.amax(1)
    return windows[clipped <= max(_CLIPPED, float(clipped.quantile(0.1)))]


def _lags(channels: int, extent: Shape) -> Shape:
    most = int((_MOST_CORRELATIONS / channels**2) ** (1 / len(extent)) - 1) // 2
    return (min(_SIDES[len(extent)].lags, max(most, 1)),) * len(extent)


def _squeezed(excerpts: Excerpts) -> tuple[Excerpts, list[bool]]:
    """With the axes that are too short to show noise along them taken for samples, and which axes are left."""
    extent = usual_extent(excerpts)
    live = [length >= min(_SHORTEST, max(extent)) for length in extent]
    short = [axis for axis, own in enumerate(live, 2) if not own]
    return [batch.movedim(short, list(range(1, len(short) + 1))).flatten(0, len(short)) for batch in excerpts], live


def _unsqueezed(noise: WindowNoise, live: list[bool]) -> WindowNoise:
    sides = iter(noise.correlation.shape[2:])
    shape = (*noise.correlation.shape[:2], *(next(sides) if own else 1 for own in live))
    return noise._replace(correlation=noise.correlation.view(shape))


class NoiseSample:
    """The windows in which the noise of these excerpts is sought, in sizes that suit them."""

    def __init__(self, excerpts: Excerpts, seed: int) -> None:
        excerpts, self._live = _squeezed(excerpts)
        channels, extent = excerpts[0].shape[1], usual_extent(excerpts)
        sides = _SIDES[len(extent)]

        def suits(side: int) -> bool:
            return sides.side_by_side * side <= min(extent) and channels * side ** len(extent) <= _MOST_VALUES

        side = next(filter(suits, sides.pieces), sides.pieces[-1])
        shape = cube(extent, side ** len(extent))
        pieces, self._gaps = _windows(excerpts, shape, min(_SAMPLED, 16 * _SAMPLED // channels), seed, True)
        self._excerpts, self._seed, self._nonnegative = excerpts, seed, bool((pieces >= 0).all())
        self._tones, self._side = pieces.flatten(2).mean(2, keepdim=True), sides.rows
        self._lags = _lags(channels, extent)
        larger, pieces = pieces[:0], _with_noise(pieces)
        if side := next(filter(suits, sides.larger), 0):
            larger = _with_noise(_windows(excerpts, (side,) * len(extent), _SAMPLED, seed, False)[0])
        self._pieces = pieces
        self.source = Windows(pieces, larger) if len(pieces) >= _FEWEST and math.prod(shape) > 3 else None

    def find(self, name: str) -> Found:
        """For "auto" or the name of a kind."""
        if not self._side:
            return self._found(self.source, name, Turn)
        found = Found(UNKNOWN, 0.0)
        if name != Stationary.name():
            found = self._found(self.source, name, (Turn.MARKED, Turn.INDEPENDENT))
        if name in ("auto", Stationary.name()) and found.kind in (UNKNOWN, "white", "diagonal"):
            other = self._as_rows(name)
            found = other if other.sigma > _AGREE * found.sigma else found
        return found

    def as_named(self, name: str) -> Found:
        """As `find`, but white noise stands in for a named kind that cannot be learned."""
        found = self.find(name)
        if name in ("auto", "white", found.kind):
            return found
        warn(f"the data is too small or too flat to learn {name} noise from, so it is taken to be white")
        return self.find("white")

    def _as_rows(self, name: str) -> Found:
        """Correlated noise, as it is found in rows: from what a denoiser removes from each channel of each window.

        Unlike a photograph, a series or a volume seldom has places that are flat over the whole range of the noise.
        The flattest of smaller windows still bound it.
        """
        extent, channels = usual_extent(self._excerpts), self._excerpts[0].shape[1]
        shape = cube(extent, self._side ** len(extent))
        values = _windows(self._excerpts, shape, max(_ROWS // channels, 8) * math.prod(shape), self._seed, False)[0]
        scales = values.diff().flatten(2).abs().transpose(0, 1).flatten(1).nanmedian(1).values.double()
        if self.source is None or len(values) < _FEWEST or not scales.gt(0).all():
            return Found(UNKNOWN, 0.0)
        rows = (values.flatten(2) / scales[:, None]).flatten(0, 1).numpy()
        settings = Settings(seed=self._seed, noise=name, keep=[], spikes=False, levels=False)
        account = account_for(rows, rows[:0], shape, settings, None, rough_model)
        if account is None or account.noise.traits.kind != Stationary.name() or account.noise.whitener is None:
            return Found(UNKNOWN, 0.0)
        lines = (
            autocorrelation(taps.double()[None], lags)
            for taps, lags in zip(account.noise.whitener.taps(list(shape)), self._lags, strict=True)
        )
        grid, relative = outer(list(lines)), scales / scales.square().mean().sqrt()
        correlation = relative.square().diag().view(channels, channels, *[1] * grid.ndim) * grid / grid.max()
        noise = WindowNoise.steady(correlation)
        sigma = account.noise.level * float(scales.square().mean().sqrt())
        if name == "auto":
            halves = cube(extent, max(math.prod(shape) // 2, 4 ** len(shape)))
            smaller = _with_noise(_windows(self._excerpts, halves, _SAMPLED // 8, self._seed, False)[0])
            bound = self._found(Windows(self._pieces, smaller), Stationary.name(), Turn)
            if not (bound.shown and sigma < _AGREE * bound.sigma):
                return Found(UNKNOWN, 0.0)
        return Found(Stationary.name(), sigma, _unsqueezed(noise, self._live), doubt=_WIDE_DOUBT)

    def _found(self, source: Windows | None, name: str, turns: Iterable[Turn]) -> Found:
        if source is None:
            return Found(UNKNOWN, 0.0)
        finding = choose(source, name, turns)
        if finding is None and name != "auto":
            raise refusal(name)
        if finding is None or not finding.floor.variance > 0 or (name == "auto" and not finding.floor.shown):
            return Found(UNKNOWN, 0.0)
        kind, floor = finding
        # A count of zero has not been clipped, and a window without any may yet expect one.
        counted = kind.turn is Turn.MARKED and kind.follows_signal
        tones = (self._tones / source.unit).float().clamp(min=_DARKEST * source.step) if counted else source.brightness
        noise, variance = WindowNoise.of(kind, tones, source.unit, self._lags)
        noise = _unsqueezed(noise, self._live)
        even = kind.variance(source.brightness).numel() == 1 and noise.independent
        sigma = source.unit * math.sqrt(variance * floor.variance / (1 - self._gaps))  # a filled gap has next to none
        nonnegative = kind.follows_signal and self._nonnegative
        doubt = _WIDE_DOUBT if kind.turn is Turn.CORRELATED else _DOUBT
        return Found(kind.name(), sigma, None if even else noise, floor.shown, nonnegative, doubt=doubt)


def as_clean(excerpts: Excerpts, kind: str) -> Found:
    rows = next(drawn(excerpts, cube(usual_extent(excerpts), _BURST), 1 << 13, 0))
    rows = (rows - rows.nanmean(0)).nan_to_num(0)
    return Found(kind, resolution_of_clean(rows.numpy()), noiseless=True)


def beside_signal(found: Found, excerpts: Excerpts) -> Found:
    """The noise that was found, unless nothing stands out of it: then all may as well be signal.

    So a loud channel in which nothing stands out is given the noise of the quietest, and keeps its values.
    """
    if found.kind == UNKNOWN:
        return found
    shape = cube(usual_extent(excerpts), _BURST)
    pieces = _windows(excerpts, shape, _SAMPLED // excerpts[0].shape[1], 0, True)[0].flatten(2).double()
    scales = pieces.new_ones(pieces.shape[1]) if found.noise is None else found.noise.scales().double()
    standard = pieces - pieces.mean((0, 2), keepdim=True)
    standard = standard / standard.square().mean((0, 2), keepdim=True).sqrt().clamp(min=1e-300)
    size, chance = standard.shape[2], _STANDS_OUT / math.sqrt(standard[:, 0].numel())
    along = torch.fft.irfft(torch.fft.rfft(standard).abs().square().mean(0), size)[:, 1:] / size
    across = torch.einsum("nck,ndk->cd", standard, standard).fill_diagonal_(0) / standard[:, 0].numel()
    empty = torch.cat([along, across], 1).abs().amax(1) < chance
    if empty.all():
        return Found(UNKNOWN, 0.0)
    own = empty & (scales > _LOUDER * scales[~empty].median())
    if found.noise is None or not own.any():
        return found
    warn(advice.kept_channels(own.nonzero()[:, 0].tolist()))
    lowered = (scales[~empty].min() / scales).clamp(max=1).where(own, 1).float()
    correlation = found.noise.correlation * torch.outer(lowered, lowered).view(*across.shape, *[1] * len(shape))
    variance = float(found.noise._replace(correlation=correlation).scales().square().mean())
    return found._replace(
        sigma=found.sigma * math.sqrt(variance), noise=found.noise._replace(correlation=correlation / variance)
    )


def measured_noise(excerpts: Excerpts) -> Found:
    """Of excerpts that hold the noise alone."""
    excerpts, live = _squeezed(excerpts)
    channels, extent = excerpts[0].shape[1], usual_extent(excerpts)
    values = _windows(excerpts, shape := cube(extent, _ALONE), 4 * _SAMPLED // channels, 0, True)[0].flatten(2).double()
    if values[:, :1].numel() < _FEWEST_ALONE:
        raise ValueError(f"noise_sample has {values[:, :1].numel()} values of each channel, and needs {_FEWEST_ALONE}")
    values = values - values.mean((0, 2), keepdim=True)
    scales = values.square().mean((0, 2)).sqrt()
    if not (unit := float(scales.max())):
        raise ValueError("noise_sample holds no noise: all its values are the same")
    if not scales.all():  # such a channel is given the others' noise, so that nothing is divided by zero
        white = torch.randn(values.shape, generator=torch.Generator().manual_seed(0), dtype=values.dtype)
        values = values.where(scales[:, None] > 0, white * scales[scales > 0].median())
    zeros = torch.zeros(len(values), channels, 1, dtype=torch.float32)
    residuals = Residuals((values / unit).float(), zeros, shape, sliding=True, even=True, alone=True)
    kind = Stationary.fit(residuals, False) or Diagonal(residuals.variances())
    noise, variance = WindowNoise.of(kind, zeros, unit, _lags(channels, extent))
    squares = kind.whiten(residuals.values / kind.variances.sqrt()).square().mean(1).flatten()
    energies = squares[: len(squares) // _BURST * _BURST].view(-1, _BURST).mean(1)
    bursts = len(energies) >= _FEWEST_ALONE and levels_differ(energies, _BURST * channels)
    return Found(
        kind.name(),
        unit * math.sqrt(variance),
        _unsqueezed(noise, live)._replace(least=RIDGE, bursts=bursts),
        described=True,
        doubt=_WIDE_DOUBT if bursts else _DOUBT,
    )
