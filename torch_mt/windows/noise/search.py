"""The noise of recordings: from a sample of the noise alone, or as `noise.choice` finds it in their windows."""

import math
from collections.abc import Iterable

import torch

from ...errors import warn
from ...inputs.arrays import cube
from ...learning.noise_search import rough_model
from ...model import Settings
from ...native.linalg import outer
from ...noise.autoregression import autocorrelation
from ...noise.choice import Hypothesis, choose, refusal, search
from ...noise.in_rows import account_for
from ...noise.kind import SearchOrder
from ...noise.kinds.diagonal import Diagonal
from ...noise.kinds.stationary import RIDGE, Stationary
from ...noise.residuals import Residuals
from ...noise.row_levels import levels_differ
from ...noise.sources.windows import InWindows
from ..blocks import cropped
from ..excerpts import Excerpts, usual_extent
from .covariance import DOUBT, NOTHING_SHOWN, WIDE_DOUBT, RecordingNoise, WindowNoise
from .quiet import quiet_level
from .sampling import SAMPLED, SIDES, STRETCH, lags_for, piece_shape, sampled, squeezed, suits, unsqueezed, with_noise

_ALONE = 1024  # places of a window of the noise alone
_FEWEST_ALONE = 20  # values of each channel. With fewer, its variance is off by a third.


def measured_noise(excerpts: Excerpts) -> RecordingNoise:
    """Measure the noise of excerpts that hold nothing else."""
    excerpts, live = squeezed(excerpts)
    channels, extent = excerpts[0].shape[1], usual_extent(excerpts)
    values = sampled(excerpts, shape := cube(extent, _ALONE), 4 * SAMPLED // channels, 0, True)[0].flatten(2).double()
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
    noise, variance = WindowNoise.of(kind, zeros, unit, lags_for(channels, extent))
    squares = kind.whiten(residuals.values / kind.variances.sqrt()).square().mean(1).flatten()
    energies = squares[: len(squares) // STRETCH * STRETCH].view(-1, STRETCH).mean(1)
    bursts = len(energies) >= _FEWEST_ALONE and levels_differ(energies, STRETCH * channels)
    return RecordingNoise(
        kind.name(),
        unit * math.sqrt(variance),
        unsqueezed(noise, live)._replace(least=RIDGE, bursts=bursts),
        described=True,
        doubt=WIDE_DOUBT if bursts else DOUBT,
    )


_FEWEST = 2  # pieces
_AGREE = 1.35  # ratio of two estimates of σ. Too much by that factor does no harm.
_GLANCE = 1 << 16  # places
_FAR_ABOVE = 2.0  # and this factor leaves three quarters of what would be removed to the signal
_ROWS = 1 << 12  # in which correlated noise is sought
_SPARSE = math.log(2)  # counts a value, below which most are zero
_DARKEST = 1 / 16  # counts a value


def _is_independent(found: RecordingNoise) -> bool:
    return found.kind in ("white", Diagonal.name())


def _is_clearly_more(found: RecordingNoise, best: RecordingNoise) -> bool:
    """Independent noise is only the high frequencies of correlated noise."""
    return found.sigma > _AGREE * best.sigma


def _is_far_less(found: RecordingNoise, best: RecordingNoise) -> bool:
    """A tone that is elsewhere in every window makes their mean spectrum level too, far above the noise."""
    return best.sigma > _FAR_ABOVE * found.sigma


class NoiseSample:
    """The windows in which the noise of these excerpts is sought, in sizes that suit them."""

    def __init__(self, excerpts: Excerpts, seed: int) -> None:
        excerpts, self._live = squeezed(excerpts)
        channels, extent = excerpts[0].shape[1], usual_extent(excerpts)
        sides, shape = SIDES[len(extent)], piece_shape(excerpts)
        pieces, self._gaps = sampled(excerpts, shape, min(SAMPLED, 16 * SAMPLED // channels), seed, True)
        self._excerpts, self._seed, self._nonnegative = excerpts, seed, bool((pieces >= 0).all())
        self._tones, self._side = pieces.flatten(2).mean(2, keepdim=True), sides.rows
        self._lags = lags_for(channels, extent)
        larger, pieces = pieces[:0], with_noise(pieces)
        if side := next((side for side in sides.larger if suits(excerpts, side)), 0):
            larger = with_noise(sampled(excerpts, (side,) * len(extent), SAMPLED, seed, False)[0])
        self._pieces = pieces
        self.source = InWindows(pieces, larger) if len(pieces) >= _FEWEST and math.prod(shape) > 3 else None
        self._step = self.source.step * self.source.unit if self.source else 0.0

    def find(self, name: str) -> RecordingNoise:
        """Search for noise of the kind with this name, or of any for "auto"."""
        hypotheses: list[Hypothesis[RecordingNoise]] = []
        if not (self._side and name == Stationary.name()):
            turns = [turn for turn in SearchOrder if not (self._side and turn is SearchOrder.CORRELATED)]
            hypotheses.append(Hypothesis(lambda _: self._in_flat_windows(self.source, name, turns)))
        if self._side and name in ("auto", Stationary.name()):
            hypotheses.append(Hypothesis(lambda _: self._as_rows(name), _is_independent, _is_clearly_more))
        if name in ("auto", "white"):
            hypotheses.append(Hypothesis(self._in_quiet_spectra, lambda best: best.kind == "white", _is_far_less))
        return search(hypotheses) or NOTHING_SHOWN

    def as_named(self, name: str) -> RecordingNoise:
        """Search as `find` does, but let white noise stand in for a named kind that cannot be learned."""
        found = self.find(name)
        if name in ("auto", "white", found.kind):
            return found
        warn(f"the data is too small or too flat to learn {name} noise from, so it is taken to be white")
        return self.find("white")

    def _in_quiet_spectra(self, best: RecordingNoise | None) -> RecordingNoise | None:
        batch = max(self._excerpts, key=torch.Tensor.numel)
        if best is not None and best.shown:  # only a far lower level would count, which any part can show
            batch = cropped(batch, [0] * (batch.ndim - 2), cube(tuple(batch.shape[2:]), _GLANCE))
        sigma = quiet_level(batch, self._step)
        return RecordingNoise("white", sigma, doubt=2 * DOUBT) if sigma else None

    def _as_rows(self, name: str) -> RecordingNoise | None:
        """Correlated noise, as it is found in rows: from what a denoiser removes from each channel of each window.

        Unlike a photograph, a series or a volume seldom has places that are flat over the whole range of the noise.
        The flattest of smaller windows still bound it.
        """
        extent, channels = usual_extent(self._excerpts), self._excerpts[0].shape[1]
        shape = cube(extent, self._side ** len(extent))
        values = sampled(self._excerpts, shape, max(_ROWS // channels, 8) * math.prod(shape), self._seed, False)[0]
        if self.source is None or len(values) < _FEWEST:
            return None
        scales = values.diff().flatten(2).abs().transpose(0, 1).flatten(1).nanmedian(1).values.double()
        if not scales.gt(0).all():
            return None
        rows = (values.flatten(2) / scales[:, None].to(values.dtype)).flatten(0, 1).numpy()
        settings = Settings(seed=self._seed, noise=name, keep=[], spikes=False, levels=False)
        account = account_for(rows, rows[:0], shape, settings, None, rough_model)
        if account is None or account.noise.traits.kind != Stationary.name() or account.noise.whitener is None:
            return None
        lines = (
            autocorrelation(taps.double()[None], lags)
            for taps, lags in zip(account.noise.whitener.taps(list(shape)), self._lags, strict=True)
        )
        grid, relative = outer(lines), scales / scales.square().mean().sqrt()
        correlation = relative.square().diag().view(channels, channels, *[1] * grid.ndim) * grid / grid.max()
        noise = WindowNoise.steady(correlation)
        sigma = account.noise.level * float(scales.square().mean().sqrt())
        if name == "auto":
            halves = cube(extent, max(math.prod(shape) // 2, 4 ** len(shape)))
            smaller = with_noise(sampled(self._excerpts, halves, SAMPLED // 8, self._seed, False)[0])
            bound = self._in_flat_windows(InWindows(self._pieces, smaller), Stationary.name(), SearchOrder)
            if not (bound and bound.shown and sigma < _AGREE * bound.sigma):
                return None
        return RecordingNoise(Stationary.name(), sigma, unsqueezed(noise, self._live), doubt=WIDE_DOUBT)

    def _in_flat_windows(
        self, source: InWindows | None, name: str, turns: Iterable[SearchOrder]
    ) -> RecordingNoise | None:
        if source is None:
            return None
        finding = choose(source, name, turns)
        if finding is None and name != "auto":
            raise refusal(name)
        if finding is None or not finding.floor.variance > 0 or (name == "auto" and not finding.floor.shown):
            return None
        kind, floor = finding
        # A count of zero has not been clipped, and a window without any may yet expect one.
        counted = kind.turn is SearchOrder.MARKED and kind.follows_signal
        tones = (self._tones / source.unit).float().clamp(min=_DARKEST * source.step) if counted else source.brightness
        noise, variance = WindowNoise.of(kind, tones, source.unit, self._lags)
        noise = unsqueezed(noise, self._live)
        even = kind.variance(source.brightness).numel() == 1 and noise.independent
        sigma = source.unit * math.sqrt(variance * floor.variance / (1 - self._gaps))  # a filled gap has next to none
        nonnegative = kind.follows_signal and self._nonnegative
        doubt = WIDE_DOUBT if kind.turn is SearchOrder.CORRELATED else DOUBT
        sparse = nonnegative and float(self._tones.mean(1).quantile(0.01)) < _SPARSE * source.step * source.unit
        return RecordingNoise(
            kind.name(), sigma, None if even else noise, floor.shown, nonnegative, doubt=doubt, sparse=sparse
        )
