"""What a model can say about each row besides its estimate."""

import math
from functools import reduce
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..model import Model, flat
from ..model.mixture import miss_limit
from ..native.modes import exact_products
from . import operator
from .cache import cached
from .call import Call
from .dispatch import backend_for
from .estimate import Prepared, deviations, judge, prepare
from .interface import MIXED
from .kept import error_left, kept_columns
from .levels import variance_of
from .outside import free_directions, outside
from .reference.familiarity import misfit_and_structure, misfit_limit, removes_too_much
from .reference.posterior import Posterior, values_per_row
from .reference.walk import rows_within_budget
from .white import under_white_noise

_LOUDEST = 4.0  # times the expected noise, beyond which a row is unlike the training data whatever else it shows
_COLUMNS = 1 << 13  # of the decoder that are held in float64
Variance = TypeVar("Variance", float, Tensor)


class Assessment(NamedTuple):
    """What `assess` gives: one value for each sample.

    For a sample that is not finite, the numbers are NaN and `familiar` is false.
    `sigma` and `mse` are NaN as well where the noise is unknown: the model found none, and the call gave none.
    """

    sigma: Tensor
    """The noise level that the call works with."""
    mse: Tensor
    """The expected squared error of the denoised sample, summed over coordinates."""
    log_density: Tensor
    """The log probability density of the noisy sample, in the data's units."""
    familiar: Tensor
    """Whether it is like the training data, at its own level of noise."""


def _log_volume(model: Model) -> float:
    """Half the log-determinant of the training noise's covariance."""
    frame = flat.joined_frame(model.frame)
    whitening = 0.0 if frame.whitener is None else frame.whitener.log_determinant()
    return float(frame.scaling.unit.log().sum()) - whitening


def _metric(model: Model) -> Tensor:
    """The inner product of graph coordinates as vectors of the data, in units of σ²: [r, r], or its diagonal [r]."""
    frame = flat.joined_frame(model.frame)
    relative = frame.scaling.unit / model.rules.sigma
    if frame.subspace is None:
        return relative.square()
    parts = zip(frame.subspace.decoder.split(_COLUMNS, 1), relative.split(_COLUMNS), strict=True)
    return reduce(torch.add, (vectors @ vectors.T for vectors in (decoder * unit for decoder, unit in parts)))


def posterior_summary(model: Model, z: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """For finite graph coordinates z at noise `variance` [B]: the expected error within the subspace, in the data's
    metric and in units of σ², and the log density of z."""
    metric = cached(model, ("metric", z.dtype), lambda: _metric(model).to(z.dtype).to(z.device))
    heavy = variance > model.rules.walk_limit
    errors = torch.empty_like(variance)
    densities = torch.empty_like(variance)
    for chosen, degree in ((heavy, None), (~heavy, model.graph.max_degree())):
        size = rows_within_budget(values_per_row(model.mixture, degree))
        for rows in chosen.nonzero()[:, 0].split(size) if chosen.any() else ():
            v = variance[rows].to(z.dtype)
            at = None if degree is None else backend_for(z).walk(model, z[rows], v, MIXED)[:, 0]
            posterior = Posterior(model, z[rows], v, at, degree or 0)
            errors[rows] = posterior.total_variance(metric).to(errors.dtype)
            densities[rows] = posterior.log_density().to(errors.dtype)
    return errors, densities


def error_outside(model: Model, variance: Variance) -> Variance:
    """What the subspace misses at this noise variance, in units of σ²."""
    others = model.frame.size - model.mixture.rank - model.rules.quiet_directions
    outside_variance = model.rules.outside_variance
    return others * outside_variance * variance / (outside_variance + variance) + model.facts.unseen_error


def _familiar(model: Model, x: Tensor, estimate: Tensor, variance: Tensor) -> Tensor:
    scaled = model.frame.scaling.encode(x)
    z = model.frame.reduce(scaled)
    least = variance.clamp(min=1).to(z.dtype)
    misfit, structured = misfit_and_structure(model, scaled, z, least, backend_for(x).walk)
    too_much = removes_too_much(model, x, estimate, least)
    limit: Tensor | float = misfit_limit(model)
    if free := free_directions(model):
        # The limit allows for the model's own error, which counts for less the louder a row is.
        level = outside(model, scaled, z).square().sum(1).div(free).maximum(least)
        tight = min(miss_limit(model.mixture.rank) * (1 + 4 * math.sqrt(2 / free)), misfit_limit(model))
        limit = tight + (limit - tight) / level
    return (misfit <= limit) & ~(structured & too_much)


def _of_kept(model: Model, x: Tensor, call: Call, prepared: Prepared) -> tuple[Tensor | float, Tensor | float]:
    """What the columns that keep their values add to the error, in units of σ², and to the log density."""
    columns = kept_columns(model, x)
    if columns is None:
        return 0.0, 0.0
    noise = deviations(model, call, prepared)
    spread = torch.hypot(columns.spread, noise).clamp(min=torch.finfo(x.dtype).tiny)
    standard = ((x - columns.mean) / spread).nan_to_num(0)
    relative = spread / model.frame.scaling.to(x.dtype).unit  # the volume of the frame counts their units
    log_density = -(columns.mask * (standard.square() / 2 + (math.sqrt(2 * math.pi) * relative).log())).sum(1)
    filtered = (columns.mask * columns.gains(noise) * (noise / model.rules.sigma).square()).sum(1)
    return filtered if call.given else error_left(model), log_density


def assess(model: Model, x: Tensor, call: Call) -> Assessment:
    """Of the rows x [B, D]. The numbers are float64 where the device has that."""
    with torch.no_grad(), exact_products(x):
        prepared = prepare(model, x, call, "mixed")
        estimate = operator.denoise(model, prepared.rows, prepared.sigma, "mixed", call.white)
        kept_error, kept_density = _of_kept(model, x, call, prepared)
        finite = estimate.isfinite().all(1)
        origin = model.frame.scaling.to(x.dtype).origin
        judged = prepared.rows
        left_alone = torch.zeros_like(finite)
        if not call.given:
            _, judged, left_alone = judge(model, prepared, estimate)
        rows, judged, estimate = (torch.where(finite[:, None], t, origin) for t in (prepared.rows, judged, estimate))

        model = under_white_noise(model) if call.white else model
        variance = variance_of(model.rules, prepared.sigma)
        inside, log_density = posterior_summary(model, model.frame.encode(rows), variance)
        others = model.frame.size - model.mixture.rank - model.rules.quiet_directions
        spread = model.rules.outside_variance + variance
        inside = (inside - model.facts.posterior_excess * variance.clamp(max=1)).maximum(inside / 2)
        mse = inside + error_outside(model, variance) + kept_error
        if others > 0:
            scaled = model.frame.scaling.encode(judged)
            energy = outside(model, scaled, model.frame.reduce(scaled)).square().sum(1)
            log_density = log_density - 0.5 * (energy / spread + others * torch.log(2 * math.pi * spread))

        mse = torch.where(left_alone, model.frame.size * variance.clamp(max=1), mse)
        familiar = _familiar(model, judged, estimate, variance) & ~left_alone
        if not call.any_level:
            usual = variance.clamp(min=1) if call.given else call.traits.mean_precision
            removed = model.frame.whiten((judged - estimate) / model.frame.scaling.to(x.dtype).unit)
            familiar &= removed.square().mean(1) < _LOUDEST**2 * usual
        wide = torch.float32 if x.is_mps else torch.float64  # the square of a σ of strain is too small for float32
        level = prepared.sigma if call.known else torch.full_like(prepared.sigma, torch.nan)
        numbers = (level, torch.where(level > 0, mse, level), log_density + kept_density)
        level, mse, log_density = (torch.where(finite, values, torch.nan).to(wide) for values in numbers)
        mse *= model.rules.sigma**2
        log_density -= cached(model, "volume", lambda: _log_volume(model))
        return Assessment(level, mse, log_density, familiar & finite)
