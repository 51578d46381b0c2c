"""From recordings to a model and its plan.

The values and the channels that hold no noise are set aside, and the others brought into units of their noise. Then
come the noise itself, and windows or whole samples, whichever has less risk.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..errors import warn
from ..inputs.recordings import Recordings, check_not_infinite
from ..model import Model
from ..model.traits import UNKNOWN
from ..noise import advice
from .choice import Candidate, PlanSearch
from .cleaning import share_given_back
from .excerpts import Excerpts, excerpts_of, near_gaps_filled, usual_extent
from .finding_noise import noisy_part, without_exact
from .learning import THOROUGH, LearningBudget
from .noise import each_channel
from .noise.covariance import RecordingNoise
from .noise.each_channel import as_clean
from .noise.hum import MAINS, Hum, find_hum
from .noise.maps import LevelByCell
from .options import WindowOptions
from .plan import Plan
from .whole_samples import FitRecordings, FittedModel, WholeSampleTrial, of_whole_samples

_NO_EFFORT = LearningBudget(16, 0)  # for a model that is never called under noise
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
        batch = without_exact(without_hum(batch), options)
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
    measured = LevelByCell.of(data.first, lambda values: level.of(data.enter(values)))
    return replace(plan, measured_level=measured if plan.units is None else measured.among(plan.units.scales > 0))
