"""From recordings to a model and its plan.

The values and the channels that hold no noise are set aside, and the others brought into units of their noise. Then
come the noise itself, and windows or whole samples, whichever has less risk.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import warn
from ..inputs.recordings import Recordings, check_not_infinite
from ..model import Model
from ..model.traits import UNKNOWN
from ..noise import advice
from ..noise.kinds.diagonal import Diagonal
from ..noise.kinds.rounding import Rounding
from ..noise.kinds.stationary import Stationary
from .channels import ChannelUnits
from .choice import Candidate, PlanSearch
from .cleaning import share_given_back
from .exact import exact_values
from .excerpts import Excerpts, excerpts_of, near_gaps_filled, usual_extent
from .learning import THOROUGH, LearningBudget
from .noise import each_channel, rician
from .noise.covariance import DOUBT, RecordingNoise
from .noise.each_channel import as_clean, empty_channels
from .noise.hum import MAINS, Hum, find_hum
from .noise.maps import LevelByCell
from .noise.search import NoiseSample, measured_noise
from .noise.standardising import Standardiser, across_channels, standard_noise, weakest_mixtures
from .options import WindowOptions
from .plan import Plan
from .whole_samples import FitRecordings, FittedModel, WholeSampleTrial, of_whole_samples

_NO_EFFORT = LearningBudget(16, 0)  # for a model that is never called under noise
_LEAST_SHARE = 0.005  # of a channel in the weaker half of the mixtures: a hundredth of the mean share
_CLEARLY = 0.05  # share of the risk by which windows must beat whole samples
# Channels are mixed by their covariance, which takes time by the cube of their number, and needs as many places.
_MOST_CHANNELS = 4096
_MOST_FOR_A_PLACE = {64: 32, 512: 4}  # channels for each place, beyond so many channels


def _checked(excerpts: Excerpts, name: str) -> Excerpts:
    for batch in excerpts:
        check_not_infinite(batch, name)
    if all(batch.isnan().all() for batch in excerpts):
        raise ValueError(f"{name} holds no recording, or nothing but NaN and masked values")
    return excerpts


def _check_channels(excerpts: Excerpts) -> None:
    channels, places = excerpts[0].shape[1], sum(batch[:, 0].numel() for batch in excerpts)
    too_wide = any(channels > max(beyond, most * places) for beyond, most in _MOST_FOR_A_PLACE.items())
    if too_wide or channels > _MOST_CHANNELS:
        raise ValueError(
            f"the data has {channels:,} channels at {places:,} places, which is too many to mix. If its axes are "
            'swapped, name them in its own order, as in axes="CT" (--axes). If the channels have an order, as the '
            "bands of a spectrum do, give their axis one of the letters T, Z, Y and X"
        )


def _without_exact(batch: Tensor, options: WindowOptions) -> Tensor:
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


def _under_found_noise(excerpts: Excerpts, used: Tensor, floors: Tensor, options: WindowOptions) -> NoisyPart:
    """The `used` channels, each in units of its own noise unless one level was given for all."""
    scales, uneven = used.double(), False
    if used.sum() > 1 and options.noise != "white" and not (options.sigma and options.noise == "auto"):
        channels = [batch[:, used] for batch in excerpts]
        scales[used], uneven = each_channel.noise_scales(channels, floors[used], options.seed)
    units = ChannelUnits.of(scales, uneven)
    entered = excerpts if units is None else list(map(units.entered, excerpts))
    return NoisyPart(entered, units, _noise_of(entered, options))


def _without_doubtful_channels(
    part: NoisyPart, excerpts: Excerpts, used: Tensor, floors: Tensor, options: WindowOptions
) -> NoisyPart:
    """Leave out the channels whose noise cannot be told from their signal.

    If that is all of them, no noise is known.
    """
    empty = empty_channels(part.excerpts) & (floors[used] == 0)
    if empty.all():  # all may as well be signal
        return part._replace(found=RecordingNoise(UNKNOWN, 0.0))
    if len(empty) == 1:
        return part
    doubtful = each_channel.like_signal([batch[:, used] for batch in excerpts], empty, options.seed)
    if part.found.kind != Stationary.name():
        doubtful |= each_channel.without_floor(part.excerpts, options.seed) & (floors[used] == 0)
    if not doubtful.any():
        return part
    if (doubtful | empty).all():
        return part._replace(found=RecordingNoise(UNKNOWN, 0.0))
    places = used.nonzero()[:, 0][doubtful]
    part = _under_found_noise(excerpts, used.index_fill(0, places, False), floors, options)
    return part._replace(doubtful=tuple(places.tolist()))


def _standardised(part: NoisyPart, options: WindowOptions) -> NoisyPart:
    """Look for noise whose level varies, whose tails are heavy, or that is independent along one axis only."""
    if part.found.kind == UNKNOWN and empty_channels(part.excerpts).all():  # all may as well be signal
        return part
    excerpts, found, standardiser = standard_noise(
        part.excerpts, part.found, lambda changed: _noise_of(changed, options), options.seed
    )
    return part._replace(excerpts=excerpts, found=found, standardiser=standardiser)


def _across_channels(
    part: NoisyPart, excerpts: Excerpts, used: Tensor, floors: Tensor, options: WindowOptions
) -> NoisyPart | None:
    """The noise that the weakest mixtures of the channels show. A channel with no share in them keeps its values."""
    mixtures = weakest_mixtures(part.excerpts, part.found)
    if mixtures is None or empty_channels(part.excerpts).all():
        return None
    places = used.nonzero()[:, 0][mixtures.square().sum(0) < _LEAST_SHARE]
    if len(places):
        part = _under_found_noise(excerpts, used.index_fill(0, places, False), floors, options)
        mixtures = weakest_mixtures(part.excerpts, part.found)
    shared = None if mixtures is None else across_channels(part.excerpts, mixtures)
    return shared and NoisyPart(shared.excerpts, part.units, shared.found, tuple(places.tolist()), shared.standardiser)


def _as_magnitudes(excerpts: Excerpts, used: Tensor, options: WindowOptions) -> NoisyPart | None:
    """The `used` channels under Rician noise, if their background shows it or the user has named it."""
    named = options.noise == rician.NAME
    if named and any((batch < 0).any() for batch in excerpts):
        raise ValueError(
            'noise="rician" needs magnitudes, and the data has negative values: leave the kind to be found'
        )
    units = ChannelUnits.of(used.double())
    excerpts = excerpts if units is None else list(map(units.entered, excerpts))
    sigma = (named and options.sigma) or rician.background_level(max(excerpts, key=Tensor.numel))
    if named and not sigma:
        sigma = NoiseSample(excerpts, options.seed).find("white").sigma
    if not sigma:
        return None
    noise = rician.variance_law(excerpts[0].shape[1], excerpts[0].ndim - 2, sigma)
    return NoisyPart(
        excerpts, units, RecordingNoise(Diagonal.name(), sigma, noise, nonnegative=True, doubt=DOUBT, rician=True)
    )


def noisy_part(
    data: FitRecordings, given: Excerpts, options: WindowOptions, alone: Excerpts | None = None, doubts: bool = False
) -> NoisyPart | None:
    """Set aside the values and the channels without noise, and find that of the rest. None if the data is clean.

    `alone` is a recording of the noise alone. With `doubts`, channels whose noise may be signal are set aside too.
    """
    if options.sigma == 0:
        return None
    excerpts = [_without_exact(batch, options) for batch in given]
    used, part = ~each_channel.exact_channels(excerpts, options.seed), None
    searching = doubts and not options.sigma and options.noise == "auto"
    long_recordings = not data.are_samples(excerpts)  # whole samples have levels and spikes of their own
    seeks_magnitudes = options.noise == rician.NAME or (searching and long_recordings)
    if alone is not None:
        part = _under_described_noise(excerpts, used, alone, options.sigma)
    elif data.given_sigmas is not None:
        part = _under_given_levels(excerpts, data.given_sigmas * used, options.sigma)
    elif used.any() and (magnitudes := seeks_magnitudes and _as_magnitudes(excerpts, used, options)):
        return magnitudes
    elif used.any():
        floors = torch.zeros(len(used), dtype=torch.float64)
        if len(used) > 1 and options.window is None and data.are_samples(excerpts):
            floors = each_channel.floors_across_samples(excerpts[0])
        part = _under_found_noise(excerpts, used, floors, options)
        if searching:
            if long_recordings and (shared := _across_channels(part, excerpts, used, floors, options)):
                return shared
            part = _without_doubtful_channels(part, excerpts, used, floors, options)
            part = _standardised(part, options) if long_recordings else part
    if part is not None:
        return part
    told = measured_noise(alone) if alone else RecordingNoise("white", 0.0)
    sigma = options.sigma or told.sigma
    return NoisyPart(given, None, told._replace(sigma=sigma)) if sigma else None


def _refilled(excerpts: Excerpts, found: RecordingNoise, seed: int) -> Excerpts:
    """Fill the gaps next to measured values, and give them noise like theirs."""
    generator = torch.Generator().manual_seed(seed)
    scales = torch.ones(1) if found.noise is None else found.noise.scales()

    def refilled(batch: Tensor) -> Tensor:
        noise = torch.randn(batch.shape, generator=generator, dtype=batch.dtype)
        noise *= found.sigma * scales.view(-1, *[1] * (batch.ndim - 2))
        return near_gaps_filled(batch).addcmul(batch.isnan(), noise)

    return [refilled(batch) if batch.isnan().any() else batch for batch in excerpts]


def _finished(plan: Plan, model: Model, options: WindowOptions) -> FittedModel:
    traits = model.facts.noise._replace(gaps=options.allow_missing)
    model = replace(model, facts=replace(model.facts, noise=traits))
    return FittedModel(model, plan)


def _as_clean(
    excerpts: Excerpts, options: WindowOptions, rows: WholeSampleTrial | None, watch: Callable[[Candidate], None]
) -> FittedModel:
    """A model of all the data as it is, which serves calls with a given σ."""
    if rows is not None and rows.fitted.model.mixture.size > 1:
        return rows.taken()
    if options.sigma != 0:
        warn(advice.nothing_shown(each_channel.finest_detail(excerpts, options.seed), options.hum is not None))
    found = as_clean(excerpts, "white" if options.sigma == 0 else UNKNOWN)
    search = PlanSearch(_refilled(excerpts, found, options.seed), found, options.allow_missing, options.seed, watch)
    if options.as_prior or options.allow_missing:
        return _finished(*search.unjudged(options.window_for(usual_extent(excerpts)), THOROUGH), options)
    return _finished(*search.unjudged((1,) * len(usual_extent(excerpts)), _NO_EFFORT), options)


def _error_after_tests(best: Candidate, crops: list[Tensor], sigma: float) -> float:
    """The estimated error of a value, with the noise that comes back along with what fails the residual's tests."""
    error = best.plan.estimated_mse or 0.0
    denoised = zip(crops, best.judged.estimates(best.plan.shares), strict=False)
    return error + share_given_back(best.model, best.plan, denoised) * max(sigma**2 - error, 0)


def choose_and_learn(
    data: FitRecordings,
    given: Excerpts,
    options: WindowOptions,
    alone: Excerpts | None,
    watch: Callable[[Candidate], None],
) -> FittedModel:
    """Learn the noise, and then the model of windows or of whole samples that has the least risk under it."""
    part = noisy_part(data, given, options, alone, doubts=True)
    if part is None:
        return _as_clean(given, options, of_whole_samples(data, given, options, None), watch)
    excerpts, units, found, doubtful, standardiser = part

    if data.given_level is not None:
        options = replace(options, sigma=found.sigma)
    without_hum = data.enter

    def enter(batch: Tensor) -> Tensor:
        batch = _without_exact(without_hum(batch), options)
        return batch if units is None else units.entered(batch)

    data.enter = enter
    if alone is not None and units is not None:
        alone = list(map(units.entered, alone))
    rows = None if found.rician else of_whole_samples(data, excerpts, options, alone)
    if rows is not None:
        rows = rows._replace(fitted=rows.fitted._replace(plan=replace(rows.fitted.plan, units=units)))
    if rows is not None and alone is None:
        traits, sigma = rows.fitted.model.facts.noise, rows.fitted.model.rules.sigma
        if traits.kind == "white" and found.kind in ("white", UNKNOWN) and not options.sigma:
            # Whole samples show a floor in more directions than a window has.
            found = RecordingNoise("white", min(sigma, found.sigma or math.inf), doubt=found.doubt)
        beyond = traits.kind != found.kind or traits.levels_differ or traits.spike_odds or traits.kept
        if beyond and traits.kind != UNKNOWN:  # the noise has a form that windows cannot take
            return rows.taken()
    if found.kind == UNKNOWN:
        return _as_clean(given, options, rows, watch)
    if doubtful:
        warn(advice.kept_channels(list(doubtful)))
    search = PlanSearch(_refilled(excerpts, found, options.seed), found, options.allow_missing, options.seed, watch)
    best = search.best(options.window_for(usual_extent(excerpts)))
    if rows is not None and not rows.fitted.model.facts.noise.noiseless:
        model, plan, _ = rows.fitted
        # The judge counts more fitted numbers than pooled local models have. Its own estimate holds rows out.
        risks = search.judge.risks(plan, model, model.facts.samples)
        risk = min(risks.of(plan.shares), (plan.estimated_mse or math.inf) / found.sigma**2)
        watch(other := Candidate(plan, model, risk, risks))
        if not best.beats(other, _CLEARLY):
            return rows.taken()
    if not found.shown:
        warn(advice.guess(found.sigma))
    # The crops lack the variances of single values that were given, so a loud value would pass for an event in them.
    error = _error_after_tests(best, search.judge.measured_crops() if data.given_level is None else [], found.sigma)
    plan = replace(best.plan, units=units, estimated_mse=error, standardiser=standardiser, rician=found.rician)
    fitted = _finished(replace(plan, guessed=not found.shown), best.model, options)
    return fitted._replace(from_share=search.from_share)


def hum_in(excerpts: Excerpts, options: WindowOptions) -> Hum | None:
    """The mains hum that the options ask for, if it stands out."""
    if options.hum is None or options.rate is None:
        return None
    if excerpts[0].ndim != 3:
        raise ValueError(f"hum is removed from series, and the data has {excerpts[0].ndim - 2} axes to slide along")
    named = not isinstance(options.hum, str)
    hum = find_hum(excerpts, (float(options.hum),) if named else MAINS, options.rate)
    if hum is None and named:
        warn(f"no hum stands out at {options.hum:g} Hz and its harmonics, at a rate of {options.rate:g} Hz")
    return hum


def excerpts_for(data: FitRecordings, seed: int) -> Excerpts:
    """The checked excerpts of the data that a fit learns from."""
    excerpts = _checked(excerpts_of(data.recordings(), seed), "the data")
    _check_channels(excerpts)
    if len({is_complex for _, is_complex in data.forms}) > 1:
        raise ValueError("some of the recordings are complex, and some are real")
    return excerpts


def excerpts_of_noise(alone: Recordings, data: Excerpts) -> Excerpts:
    """The checked excerpts of a recording of the noise alone, which must have the channels and axes of the data."""
    excerpts = excerpts_of(alone, 0)
    if any(batch.isnan().any() for batch in excerpts):
        raise ValueError("noise_sample holds NaN: cut it out")
    found, expected = (
        f"{batch.shape[1]} channels and {batch.ndim - 2} axes" for batch in (_checked(excerpts, alone.name)[0], data[0])
    )
    if found != expected:
        raise ValueError(f"noise_sample has {found}, but the data has {expected}")
    if not each_channel.deviations(excerpts).any():
        raise ValueError("noise_sample holds no noise: all its values are the same")
    return excerpts


def with_maps(plan: Plan, data: FitRecordings) -> Plan:
    """Add the map of the level that was given, or that which the first recording shows."""
    assert data.first is not None
    plan = replace(plan, extent=data.first.extent, given_level=data.given_level)
    if plan.standardiser is None or (level := plan.standardiser.level) is None:
        return plan
    return replace(plan, measured_level=LevelByCell.of(data.first, lambda values: level.of(data.enter(values))))
