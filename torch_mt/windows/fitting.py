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
from ..noise.kinds.rounding import Rounding
from ..noise.kinds.stationary import Stationary
from .choice import Candidate, Search
from .cleaning import share_given_back
from .exact import exact_values
from .excerpts import Excerpts, excerpts_of, near_gaps_filled, usual_extent
from .learning import settings_of
from .noise import each_channel
from .noise.covariance import Found
from .noise.described import measured_noise
from .noise.search import NoiseSample
from .noise.signal import as_clean, empty_channels
from .options import Described, WindowOptions
from .plan import Plan
from .units import Units
from .whole_samples import Data, Fitted, Whole, of_whole_samples

_CLEARLY = 0.05  # share of the risk by which windows must beat whole samples
# Channels are mixed by their covariance, which takes time by the cube of their number, and needs as many places.
_MOST_CHANNELS = 4096
_MOST_FOR_A_PLACE = {64: 32, 512: 4}  # channels for each place, beyond so many channels


def checked(excerpts: Excerpts, name: str = "the data") -> Excerpts:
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


def _without_exact(batch: Tensor) -> Tensor:
    exact = exact_values(batch)
    return batch if exact is None else batch.masked_fill(exact, torch.nan)


class _Noisy(NamedTuple):
    """The part of the data that holds noise, in the units of the model."""

    excerpts: Excerpts
    units: Units | None
    found: Found
    doubtful: list[int]  # channels that keep their values, though they may hold noise


def _noise_of(excerpts: Excerpts, options: WindowOptions) -> Found:
    sigma, name = options.sigma, options.noise
    if sigma and name in ("auto", "white"):
        return Found("white", sigma)
    found = NoiseSample(excerpts, options.seed).as_named(name)
    if sigma:
        return Found("white", sigma) if found.kind == UNKNOWN else found._replace(sigma=sigma)
    return found


def _noisy_part(data: Data, excerpts: Excerpts, options: WindowOptions, described: Described | None) -> _Noisy | None:
    """Of excerpts without their exact values. None if no channel is left."""
    seed, used = options.seed, ~each_channel.exact_channels(excerpts, options.seed)
    if described is not None:
        scales = each_channel.deviations(described.excerpts) * used
        if not scales.any():
            return None
        units = Units.of(scales)
        found = described.found if units is None else measured_noise(list(map(units.entered, described.excerpts)))
        found = found._replace(sigma=options.sigma or found.sigma)
        return _Noisy(excerpts if units is None else list(map(units.entered, excerpts)), units, found, [])

    floors = torch.zeros(len(used), dtype=torch.float64)
    if len(used) > 1 and options.window is None and data.are_samples(excerpts):
        floors = each_channel.floors_across_samples(excerpts[0])

    def noise_in(used: Tensor) -> _Noisy:
        scales, uneven = used.double(), False
        if used.sum() > 1 and options.noise != "white" and not (options.sigma and options.noise == "auto"):
            scales[used], uneven = each_channel.noise_scales([batch[:, used] for batch in excerpts], floors[used], seed)
        units = Units.of(scales, uneven)
        entered = excerpts if units is None else list(map(units.entered, excerpts))
        return _Noisy(entered, units, _noise_of(entered, options), [])

    if not used.any():
        return None
    noisy = noise_in(used)
    if options.sigma or options.noise != "auto":
        return noisy
    empty = empty_channels(noisy.excerpts) & (floors[used] == 0)
    if empty.all():  # all may as well be signal
        return noisy._replace(found=Found(UNKNOWN, 0.0))
    if len(empty) == 1:
        return noisy
    doubtful = each_channel.like_signal([batch[:, used] for batch in excerpts], empty, seed)
    if noisy.found.kind != Stationary.name():
        doubtful |= each_channel.without_floor(noisy.excerpts, seed) & (floors[used] == 0)
    if not doubtful.any():
        return noisy
    if (doubtful | empty).all():
        return noisy._replace(found=Found(UNKNOWN, 0.0))
    places = used.nonzero()[:, 0][doubtful]
    return noise_in(used.index_fill(0, places, False))._replace(doubtful=places.tolist())


def _refilled(excerpts: Excerpts, found: Found, seed: int) -> Excerpts:
    """With the gaps next to measured values filled, and given noise like theirs."""
    generator = torch.Generator().manual_seed(seed)
    scales = torch.ones(1) if found.noise is None else found.noise.scales()

    def refilled(batch: Tensor) -> Tensor:
        noise = torch.randn(batch.shape, generator=generator, dtype=batch.dtype)
        noise *= found.sigma * scales.view(-1, *[1] * (batch.ndim - 2))
        return near_gaps_filled(batch).addcmul(batch.isnan(), noise)

    return [refilled(batch) if batch.isnan().any() else batch for batch in excerpts]


def _finished(plan: Plan, model: Model, options: WindowOptions) -> Fitted:
    traits = model.facts.noise._replace(gaps=options.allow_missing)
    model = replace(model, facts=replace(model.facts, noise=traits))
    return Fitted(settings_of(model, options.seed), model, plan)


def _as_clean(
    excerpts: Excerpts, options: WindowOptions, rows: Whole | None, watch: Callable[[Candidate], None]
) -> Fitted:
    """A model of all the data as it is, which serves calls with a given σ."""
    if rows is not None and rows.fitted.model.mixture.size > 1:
        return rows.taken()
    if options.sigma != 0:
        warn(advice.nothing_shown_in_recordings())
    found = as_clean(excerpts, "white" if options.sigma == 0 else UNKNOWN)
    search = Search(_refilled(excerpts, found, options.seed), found, options.allow_missing, options.seed, watch)
    return _finished(*search.unjudged(options.window_for(usual_extent(excerpts))), options)


def _error_after_tests(best: Candidate, crops: list[Tensor], sigma: float) -> float:
    """The estimated error of a value, with the noise that comes back along with what fails the residual's tests."""
    error = best.plan.estimated_mse or 0.0
    return error + share_given_back(best.model, best.plan, crops) * max(sigma**2 - error, 0)


def _chosen(
    data: Data, given: Excerpts, options: WindowOptions, noise: Described | None, watch: Callable[[Candidate], None]
) -> Fitted:
    keeps_runs = options.noise == Rounding.name()  # which are what rounding makes of a slow signal
    noisy = None
    if options.sigma != 0:
        noisy = _noisy_part(data, given if keeps_runs else list(map(_without_exact, given)), options, noise)
    if noisy is None:
        told = noise.found if noise else Found("white", 0.0)
        if not (sigma := options.sigma or told.sigma):
            return _as_clean(given, options, of_whole_samples(data, given, options, None), watch)
        noisy = _Noisy(given, None, told._replace(sigma=sigma), [])
    excerpts, units, found, doubtful = noisy

    def enter(batch: Tensor) -> Tensor:
        batch = batch if keeps_runs else _without_exact(batch)
        return batch if units is None else units.entered(batch)

    data.enter = enter
    alone = None if noise is None else [batch if units is None else units.entered(batch) for batch in noise.excerpts]
    rows = of_whole_samples(data, excerpts, options, alone)
    if rows is not None:
        rows = rows._replace(fitted=rows.fitted._replace(plan=replace(rows.fitted.plan, units=units)))
    if rows is not None and noise is None:
        traits, sigma = rows.fitted.model.facts.noise, rows.fitted.model.rules.sigma
        if traits.kind == "white" and found.kind in ("white", UNKNOWN) and not options.sigma:
            # Whole samples show a floor in more directions than a window has.
            found = Found("white", min(sigma, found.sigma or math.inf), doubt=found.doubt)
        beyond = traits.kind != found.kind or traits.levels_differ or traits.spike_odds or traits.kept
        if beyond and traits.kind != UNKNOWN:  # the noise has a form that windows cannot take
            return rows.taken()
    if found.kind == UNKNOWN:
        return _as_clean(given, options, rows, watch)
    if doubtful:
        warn(advice.kept_channels(doubtful))
    search = Search(_refilled(excerpts, found, options.seed), found, options.allow_missing, options.seed, watch)
    best = search.best(options.window_for(usual_extent(excerpts)))
    if rows is not None and not rows.fitted.model.facts.noise.noiseless:
        _, model, plan = rows.fitted
        # The judge counts more fitted numbers than pooled local models have. Its own estimate holds rows out.
        risk = search.judge.risks(plan, model, model.facts.samples).of(plan.shares)
        watch(other := Candidate(plan, model, min(risk, (plan.estimated_mse or math.inf) / found.sigma**2)))
        if not best.beats(other, _CLEARLY):
            return rows.taken()
    if not found.shown:
        warn(advice.guess(found.sigma))
    error = _error_after_tests(best, search.judge.measured_crops(), found.sigma)
    return _finished(replace(best.plan, units=units, estimated_mse=error), best.model, options)


def fit(
    data: Recordings, options: WindowOptions, noise: Described | None, watch: Callable[[Candidate], None]
) -> tuple[Fitted, Excerpts]:
    """Learn the noise, choose the window and fit its mixture. Returns them, and the excerpts that they came from."""
    source = Data(data)
    excerpts = checked(excerpts_of(source.recordings(), options.seed))
    _check_channels(excerpts)
    if len({is_complex for _, is_complex in source.forms}) > 1:
        raise ValueError("some of the recordings are complex, and some are real")
    if noise is not None:
        found, expected = (
            f"{own[0].shape[1]} channels and {own[0].ndim - 2} axes" for own in (noise.excerpts, excerpts)
        )
        if found != expected:
            raise ValueError(f"noise_sample has {found}, but the data has {expected}")
    fitted = _chosen(source, excerpts, options, noise, watch)
    return fitted._replace(plan=replace(fitted.plan, is_complex=next(iter(source.forms))[1])), excerpts
