"""The part of some recordings that holds noise, and that noise: as it was told, or as `noise.choice.search` finds it.

The hypotheses come in two lists. The first asks which channels hold noise, and of what kind. The second asks whether
the noise is better described once its level is evened out, its tails are cut, or its correlation is allowed for.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.traits import UNKNOWN
from ..noise.choice import Hypothesis, search
from ..noise.kinds.diagonal import Diagonal
from ..noise.kinds.rounding import Rounding
from ..noise.kinds.stationary import Stationary
from .channels import ChannelUnits
from .exact import exact_values
from .excerpts import Excerpts, usual_extent
from .noise import along_axis, each_channel, rician
from .noise.covariance import DOUBT, NOTHING_SHOWN, RecordingNoise
from .noise.each_channel import empty_channels
from .noise.level import LevelMap
from .noise.search import NoiseSample, measured_noise
from .noise.standardising import Standardiser
from .noise.tails import cut_from, heavy_tails
from .noise.unevenness import level_along, smoothest_axis
from .options import WindowOptions
from .whole_samples import FitRecordings

_TESTED = 1 << 21  # values in which the second list is tested
_LEAST_SHARE = 0.005  # of a channel in the weaker half of the mixtures: a hundredth of the mean share
_MORE_NOISE = 1.1  # factor on the variance, by which correlated noise must exceed the independent noise that was found
_OVERRULING = 4096  # pieces of a floor that replaces one already found. In fewer, fine texture is level by chance.


def without_exact(batch: Tensor, options: WindowOptions) -> Tensor:
    """Put NaN for the values that hold no noise. Under rounding, runs of equal values are a slow signal, and stay."""
    exact = None if options.noise == Rounding.name() else exact_values(batch, short_runs=False)
    return batch if exact is None else batch.masked_fill(exact, torch.nan)


class NoisyPart(NamedTuple):
    """The part of the data that holds noise, in the units of the model."""

    excerpts: Excerpts
    units: ChannelUnits | None
    found: RecordingNoise
    doubtful: tuple[int, ...] = ()  # channels that keep their values, though they may hold noise
    standardiser: Standardiser | None = None  # what else was done to the excerpts

    @property
    def shown(self) -> bool:
        return self.found.kind != UNKNOWN

    @property
    def tested(self) -> Tensor:
        """The part of the excerpts in which quick tests are made."""
        batch = max(self.excerpts, key=Tensor.numel)
        return batch[: max(_TESTED // batch[0].numel(), 1)]

    def levelled(self, level: LevelMap) -> "NoisyPart":
        standardiser = Standardiser(level.normalised(self.tested))
        return self._replace(excerpts=[standardiser(x).values for x in self.excerpts], standardiser=standardiser)


def _noise_of(excerpts: Excerpts, options: WindowOptions) -> RecordingNoise:
    sigma, name = options.sigma, options.noise
    if sigma and name in ("auto", "white"):
        return RecordingNoise("white", sigma)
    found = NoiseSample(excerpts, options.seed).as_named(name)
    if sigma:
        return RecordingNoise("white", sigma) if found.kind == UNKNOWN else found._replace(sigma=sigma)
    return found


def _under_described_noise(excerpts: Excerpts, used: Tensor, alone: Excerpts, sigma: float | None) -> NoisyPart | None:
    """The `used` channels, under the noise of a recording of that `alone`. None if it has none in them."""
    scales = each_channel.deviations(alone) * used
    if not scales.any():
        return None
    units = ChannelUnits.of(scales)
    if units is not None:
        excerpts, alone = list(map(units.entered, excerpts)), list(map(units.entered, alone))
    found = measured_noise(alone)
    return NoisyPart(excerpts, units, found._replace(sigma=sigma or found.sigma))


def _under_given_levels(excerpts: Excerpts, sigmas: Tensor, sigma: float | None) -> NoisyPart | None:
    """The channels under white noise of these `sigmas` [C], or of such ratios and of `sigma`. None if all are 0."""
    if not sigmas.any():
        return None
    units = ChannelUnits.of(sigmas)
    level = float((sigmas if units is None else sigmas[sigmas > 0] / units.used).mean())
    entered = excerpts if units is None else list(map(units.entered, excerpts))
    return NoisyPart(entered, units, RecordingNoise("white", sigma or level, doubt=DOUBT))


@dataclass
class _NoiseAndChannels:
    """The hypotheses on which of the `used` channels hold noise, and of what kind."""

    excerpts: Excerpts
    used: Tensor  # [C]
    floors: Tensor  # [C]: as whole samples show them, or 0
    options: WindowOptions

    def as_magnitudes(self, _best: object) -> NoisyPart | None:
        """Rician noise, if the background shows it or the user has named it."""
        options, named = self.options, self.options.noise == rician.NAME
        if named and any((batch < 0).any() for batch in self.excerpts):
            raise ValueError(
                'noise="rician" needs magnitudes, and the data has negative values: leave the kind to be found'
            )
        units = ChannelUnits.of(self.used.double())
        excerpts = self.excerpts if units is None else list(map(units.entered, self.excerpts))
        sigma = (named and options.sigma) or rician.background_level(max(excerpts, key=Tensor.numel))
        if named and not sigma:
            sigma = NoiseSample(excerpts, options.seed).find("white").sigma
        if not sigma:
            return None
        noise = rician.variance_law(excerpts[0].shape[1], excerpts[0].ndim - 2, sigma)
        found = RecordingNoise(Diagonal.name(), sigma, noise, nonnegative=True, doubt=DOUBT, rician=True)
        return NoisyPart(excerpts, units, found)

    def in_windows(self, doubtful: Tensor | None = None) -> NoisyPart:
        """The noise in the windows of all but the `doubtful` among the used channels.

        Each is in units of its own noise, unless one level was given for all.
        """
        options, kept = self.options, () if doubtful is None else self.used.nonzero()[:, 0][doubtful].tolist()
        used = self.used.index_fill(0, torch.tensor(kept, dtype=torch.long), False)
        scales, uneven = used.double(), False
        if used.sum() > 1 and options.noise != "white" and not (options.sigma and options.noise == "auto"):
            channels = [batch[:, used] for batch in self.excerpts]
            scales[used], uneven = each_channel.noise_scales(channels, self.floors[used], options.seed)
        units = ChannelUnits.of(scales, uneven)
        entered = self.excerpts if units is None else list(map(units.entered, self.excerpts))
        return NoisyPart(entered, units, _noise_of(entered, options), tuple(kept))

    def across_channels(self, part: NoisyPart | None) -> NoisyPart | None:
        """The noise that the weakest mixtures of the channels show. One with no share in them keeps its values."""
        assert part is not None
        mixtures = along_axis.weakest_mixtures(part.tested, part.found)
        if mixtures is None or empty_channels(part.excerpts).all():
            return None
        if (apart := mixtures.square().sum(0) < _LEAST_SHARE).any():
            part = self.in_windows(apart)
            if (mixtures := along_axis.weakest_mixtures(part.tested, part.found)) is None:
                return None
        part = part.levelled(LevelMap.across(mixtures, usual_extent(part.excerpts)))
        found = along_axis.noise_in_mixtures(part.tested, mixtures)
        return found and part._replace(found=found)

    def without_doubtful(self, part: NoisyPart) -> NoisyPart:
        """Leave out the channels whose noise cannot be told from their signal. If that is all, no noise is known."""
        seed, no_floor = self.options.seed, self.floors[self.used] == 0
        doubtful = empty = empty_channels(part.excerpts) & no_floor
        if len(empty) > 1 and not empty.all():
            doubtful = each_channel.like_signal([batch[:, self.used] for batch in self.excerpts], empty, seed)
            if part.found.kind != Stationary.name():
                doubtful |= each_channel.without_floor(part.excerpts, seed) & no_floor
        if not doubtful.any():
            return part
        return part._replace(found=NOTHING_SHOWN) if (doubtful | empty).all() else self.in_windows(doubtful)


@dataclass
class _StandardNoise:
    """The hypotheses on what must be done to a `plain` part, so that its noise has one level and light tails."""

    plain: NoisyPart
    options: WindowOptions

    def _searched(self, part: NoisyPart) -> NoisyPart | None:
        part = part._replace(found=_noise_of(part.excerpts, self.options))
        return part if part.shown else None

    def at_varying_level(self, _best: object) -> NoisyPart | None:
        batch, found = self.plain.tested, self.plain.found
        if found.sparse or (axis := smoothest_axis(batch)) is None:
            return None
        level = level_along(batch, LevelMap.along(axis, usual_extent(self.plain.excerpts)), found.noise)
        return level and self._searched(self.plain.levelled(level))

    def with_heavy_tails(self, best: NoisyPart | None) -> NoisyPart | None:
        assert best is not None
        if self.plain.found.follows_signal or not (tails := heavy_tails(best.excerpts, self.options.seed)):
            return None
        lighter = [batch - cut_from(batch, tails) for batch in best.excerpts]
        standardiser = (best.standardiser or Standardiser())._replace(tails=tails)
        if (part := self._searched(best._replace(excerpts=lighter, standardiser=standardiser))) is None:
            return None
        # A value that is cut takes on the error of its median, so means are as noisy as Huber's estimator is.
        sigma = part.found.sigma / (1 - max(tail.share for tail in tails))
        return part._replace(found=part.found._replace(sigma=sigma))

    def _along(self, axis: int, fewest_pieces: int) -> NoisyPart | None:
        part, floor = self.plain, along_axis.floor_along(self.plain.tested, axis)
        if floor is None or floor.pieces < fewest_pieces:
            return None
        if level := level_along(part.tested, LevelMap.of_lines(axis, usual_extent(part.excerpts))):
            floor = along_axis.floor_along((part := part.levelled(level)).tested, axis)
        found = floor and floor.noise(tuple(part.tested.shape[2:]))
        return found and part._replace(found=found)

    def along_one_axis(self, best: NoisyPart | None) -> NoisyPart | None:
        """Noise that is independent along one axis alone. Of several such axes, that which shows the most."""
        fewest = _OVERRULING if best is not None and best.shown else 0
        axes = along_axis.long_axes(usual_extent(self.plain.excerpts)) if self.plain.tested.ndim > 3 else ()
        parts = filter(None, (self._along(axis, fewest) for axis in axes))
        return max(parts, key=lambda part: part.found.sigma, default=None)


def _always(_best: NoisyPart) -> bool:
    return True


def _is_more_and_correlated(part: NoisyPart, best: NoisyPart) -> bool:
    return along_axis.is_correlated(part.found) and part.found.sigma**2 > _MORE_NOISE * best.found.sigma**2


def _under_found_noise(
    data: FitRecordings, excerpts: Excerpts, used: Tensor, options: WindowOptions, doubts: bool
) -> NoisyPart:
    searching = doubts and not options.sigma and options.noise == "auto"
    are_samples = data.are_samples(excerpts)  # which have levels and spikes of their own
    floors = torch.zeros(len(used), dtype=torch.float64)
    if len(used) > 1 and options.window is None and are_samples:
        floors = each_channel.floors_across_samples(excerpts[0])
    channels, thorough = _NoiseAndChannels(excerpts, used, floors, options), searching and not are_samples
    first: list[Hypothesis[NoisyPart]] = [Hypothesis(lambda _: channels.in_windows())]
    if thorough or options.noise == rician.NAME:
        first.insert(0, Hypothesis(channels.as_magnitudes))
    if thorough:
        first.append(Hypothesis(channels.across_channels, contests=lambda best: not best.found.rician))
    part = search(first)
    assert part is not None
    if not searching or part.found.rician or part.standardiser is not None:
        return part
    part = channels.without_doubtful(part)
    if not thorough or (not part.shown and empty_channels(part.excerpts).all()):  # all may as well be signal
        return part
    standard = _StandardNoise(part, options)
    second = [
        Hypothesis(standard.at_varying_level, contests=_always),
        Hypothesis(standard.with_heavy_tails, contests=_always),
        Hypothesis(standard.along_one_axis, contests=_always, beats=_is_more_and_correlated),
    ]
    return search(second, part) or part


def noisy_part(
    data: FitRecordings, given: Excerpts, options: WindowOptions, alone: Excerpts | None = None, doubts: bool = False
) -> NoisyPart | None:
    """Set aside the values and the channels without noise, and find that of the rest. None if the data is clean.

    `alone` is a recording of the noise alone. With `doubts`, channels whose noise may be signal are set aside too.
    """
    if options.sigma == 0:
        return None
    excerpts = [without_exact(batch, options) for batch in given]
    used, part = ~each_channel.exact_channels(excerpts, options.seed), None
    if alone is not None:
        part = _under_described_noise(excerpts, used, alone, options.sigma)
    elif data.given_sigmas is not None:
        part = _under_given_levels(excerpts, data.given_sigmas * used, options.sigma)
    elif used.any():
        part = _under_found_noise(data, excerpts, used, options, doubts)
    if part is not None:
        return part
    told = measured_noise(alone) if alone else RecordingNoise("white", 0.0)
    sigma = options.sigma or told.sigma
    return NoisyPart(given, None, told._replace(sigma=sigma)) if sigma else None
