"""What a model can say about each row besides its estimate."""

import math
from functools import reduce
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..model import Model, chi_square, flat
from ..model.alignment import pose_size
from ..native.modes import exact_products
from . import aligned, operator
from .cache import cached
from .call import CallOptions, decode
from .density import log_density_outside, log_volume
from .dispatch import backend_for
from .estimate import PreparedRows, deviations, judge, prepare
from .interface import MIXED, free_directions, outside, variance_of
from .kept import error_left, kept_columns
from .reference.familiarity import LAGS, misfit_moments, noise_energy, structure_of
from .reference.posterior import Posterior, values_per_row
from .reference.walk import rows_within_budget
from .white import under_white_noise

FAMILIAR = 1e-3  # the least p-value of a familiar sample
_LEAST_SPREAD = 0.9  # of log variances: a stream's noise may rise fourfold before its rows are unfamiliar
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
    """Whether it is like the training data: its `p_value` is at least 0.001."""
    p_value: Tensor
    """The probability that a sample like those of training fits the model as badly. It is uniform on such samples."""


def _metric(model: Model) -> Tensor:
    """The inner product of graph coordinates as vectors of the data, in units of σ²: [r, r], or its diagonal [r]."""
    frame = flat.joined_frame(model.frame)
    relative = frame.scaling.unit / model.rules.sigma
    if frame.subspace is None:
        return relative.square()
    parts = zip(frame.subspace.decoder.split(_COLUMNS, 1), relative.split(_COLUMNS), strict=True)
    return reduce(torch.add, (vectors @ vectors.T for vectors in (decoder * unit for decoder, unit in parts)))


class PosteriorSummary(NamedTuple):
    """The posterior's error, log density and misfit within the subspace, each [B]."""

    error: Tensor  # the expected squared error, in the data's metric and in units of σ²
    log_density: Tensor
    misfit: Tensor


def posterior_summary(model: Model, z: Tensor, variance: Tensor) -> PosteriorSummary:
    """Summarise the posterior of finite graph coordinates z at the noise `variance` [B]."""
    metric = cached(model, ("metric", z.dtype), lambda: _metric(model).to(z.dtype).to(z.device))
    heavy = variance > model.rules.walk_limit
    summary = variance.new_empty(3, len(variance))
    for chosen, degree in ((heavy, None), (~heavy, model.graph.max_degree())):
        size = rows_within_budget(values_per_row(model.mixture, degree))
        for rows in chosen.nonzero()[:, 0].split(size) if chosen.any() else ():
            v = variance[rows].to(z.dtype)
            at = None if degree is None else backend_for(z).walk(model, z[rows], v, MIXED)[:, 0]
            posterior = Posterior(model, z[rows], v, at, degree or 0)
            found = [posterior.total_variance(metric), posterior.log_density(), posterior.misfit()]
            summary[:, rows] = torch.stack(found).to(summary.dtype)
    return PosteriorSummary(*summary)


def error_outside(model: Model, variance: Variance) -> Variance:
    """What the subspace misses at this noise variance, in units of σ²."""
    others = model.frame.size - model.mixture.rank - model.rules.quiet_directions
    outside_variance = model.rules.outside_variance
    return others * outside_variance * variance / (outside_variance + variance) + model.facts.unseen_error


def _p_value(model: Model, misfit: Tensor, residual: Tensor, variance: Tensor, own_level: bool) -> Tensor:
    """Combine three tests into a p-value: the misfit within the subspace, and the energy and structure outside it.

    They are independent, so the least p-value has a known law (Šidák). The first has half of the false alarms.
    """
    mean, deviation = misfit_moments(model, model.mixture.rank, variance)
    spread = 2 * mean**2 / model.mixture.rank + deviation**2
    if not (free := free_directions(model)):
        return chi_square.tail(misfit, mean, spread)
    if own_level:  # which was measured in that residual, with an error of its own
        spread = spread + 2 * mean**2 / free
    # This share of the residual is signal. Its energy varies among the rows, and it is taken to be correlated by half.
    signal = model.rules.outside_variance / (model.rules.outside_variance + variance)
    chance = 1 / free + (signal / 2) ** 2
    structure = structure_of(model, residual).nan_to_num(0).to(misfit.dtype)
    tests = [chi_square.tail(misfit, mean, spread), chi_square.tail(structure / chance, LAGS, 2 * LAGS)]
    if not own_level:
        energy = residual.square().sum(1) / (model.rules.outside_variance + variance)
        tests.append(chi_square.tail(energy, free, 2 * free + (model.facts.outside_spread * signal * free) ** 2))
    powers = (2, 2) if own_level else (2, 4, 4)
    return torch.stack([-(power * (-p).log1p()).expm1() for power, p in zip(powers, tests, strict=True)]).amin(0)


def _p_value_of_level(model: Model, variance: Tensor) -> Tensor:
    """The probability that a training row is as loud. Their variances are taken to be log-normal, with a mean of 1."""
    spread = max(math.sqrt(math.log(model.facts.noise.mean_precision)), _LEAST_SPREAD)
    return torch.special.ndtr(-variance.log() / spread - spread / 2)


def _of_kept(
    model: Model, x: Tensor, call: CallOptions, prepared: PreparedRows
) -> tuple[Tensor | float, Tensor | float]:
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


def _as_they_are(model: Model, x: Tensor, call: CallOptions, quiet: int) -> Assessment:
    with torch.no_grad(), exact_products(x):
        prepared = prepare(model, x, call, "mixed")
        estimate = operator.denoise(model, prepared.rows, prepared.sigma, "mixed", call.white)
        kept_error, kept_density = _of_kept(model, x, call, prepared)
        finite = estimate.isfinite().all(1)
        measured = (x == x).to(x.dtype).mean(1).clamp(min=1 / x.shape[1])
        origin = model.frame.scaling.to(x.dtype).origin
        judged, given_back = prepared.rows, torch.zeros_like(measured)
        if not call.given:
            _, judged, given_back = judge(model, prepared, estimate, call.own_level)
        rows, judged, estimate = (torch.where(finite[:, None], t, origin) for t in (prepared.rows, judged, estimate))

        model = under_white_noise(model) if call.white else model
        variance = variance_of(model.rules, prepared.sigma)
        inside, log_density, misfit = posterior_summary(model, model.frame.encode(rows), variance)
        inside = (inside - model.facts.posterior_excess * variance.clamp(max=1)).maximum(inside / 2)
        mse = inside + error_outside(model, variance) + kept_error

        scaled = model.frame.scaling.encode(judged)
        residual = outside(model, scaled, model.frame.reduce(scaled))
        log_density = log_density + log_density_outside(model, residual.square().sum(1), variance, quiet)
        p_value = _p_value(model, misfit, residual / measured.sqrt()[:, None], variance, call.own_level)
        if call.own_level and not call.any_level:
            p_value = p_value.minimum(4 * _p_value_of_level(model, variance))  # a fourth test, by Bonferroni's rule
        familiar = (p_value >= FAMILIAR) & finite

        # An unfamiliar row loses all that was removed beyond its noise, and what goes back brings that noise along.
        removed = ((judged - estimate) / model.rules.sigma).square().sum(1) / measured
        noise = noise_energy(model) * variance
        lost = (removed - noise).clamp(min=0) * ~familiar
        mse = (1 - given_back) ** 2 * (mse + lost) + given_back**2 * removed.minimum(noise)

        wide = torch.float32 if x.is_mps else torch.float64  # the square of a σ of strain is too small for float32
        level = prepared.sigma if call.known else torch.full_like(prepared.sigma, torch.nan)
        numbers = (level, torch.where(level > 0, mse, level), log_density + kept_density, p_value)
        level, mse, log_density, p_value = (torch.where(finite, values, torch.nan).to(wide) for values in numbers)
        mse *= model.rules.sigma**2
        log_density -= log_volume(model)
        return Assessment(level, mse, log_density, familiar, p_value)


def assess(model: Model, x: Tensor, call: CallOptions) -> Assessment:
    """Assess the rows x [B, D], with their gaps filled. The numbers are float64 where the device has that."""
    found = _as_they_are(model, x, call, quiet := model.rules.quiet_directions)
    if (inner := model.aligned) is None or not len(x):
        return found
    with torch.no_grad(), exact_products(x):
        _, rows, sigma = prepare(model, x, call, "mixed")
        rows, _, peaks = aligned.align(inner, rows, call.white)
        if call.traits.gaps:  # a filled gap holds no noise
            rows_level = sigma * (x == x).to(sigma.dtype).mean(1).sqrt()
            own_call = decode(inner, rows_level)._replace(white=call.white, known=call.known)
        else:
            own_call = decode(inner, "auto" if call.any_level else call.sigma if call.known else None)
        own = _as_they_are(inner, rows, own_call, quiet)
        sigma = torch.where(sigma > 0, sigma, inner.rules.sigma)
        variance = aligned.filter_variances(inner, x, sigma, call.white)
        trust = aligned.trust_in(inner, peaks.heights, variance).to(found.mse.dtype)
        symmetry = aligned.alignment_of(inner).symmetry
        mse = own.mse + (pose_size(symmetry) if call.white else symmetry.pose_error) * found.sigma.square()
        log_density = own.log_density + aligned.log_density_of_poses(inner, peaks, variance)
        p_value = torch.where(trust > 1 / 2, own.p_value, found.p_value)
        log_density = log_density.maximum(found.log_density)
        return Assessment(found.sigma, found.mse.lerp(mse, trust), log_density, p_value >= FAMILIAR, p_value)
