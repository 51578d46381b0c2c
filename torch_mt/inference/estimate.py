"""The estimate and the score of a call: the way that its rows take to the operator, and back."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d

from ..inputs.arguments import check_levels
from ..model import Model
from ..native.modes import exact_products
from . import aligned, operator
from .call import CallOptions, decode
from .dispatch import is_readable, widest
from .imputation import relative_variances, with_imputation
from .kept import kept_columns
from .reference.familiarity import as_if_complete, is_guarded, noise_energy, removed_energies

_LARGE = 3.0  # standard deviations
_DARKEST = 1e-3  # the least variance of a row of counts, over the usual
_WINDOW = 9  # values; if at least seven of them are large they are a signal, which spikes make too rarely


class PreparedRows(NamedTuple):
    """The rows of a call as they were measured and as the operator takes them, with the noise level of each."""

    measured: Tensor  # [B, D]: the rows, with zeros in the columns that keep their values
    rows: Tensor  # [B, D]: the same as the operator takes them
    sigma: Tensor  # [B]: their noise, in the data's units


def _given(x: Tensor, sigma: float | Tensor) -> Tensor:
    """The levels [B] beside x. Those on a device are not checked, which would wait for it."""
    if operator.runs_eagerly(x):
        if isinstance(sigma, float):
            check_levels(np.array([sigma]))
        elif operator.runs_eagerly(sigma) and is_readable(sigma, x):
            check_levels(sigma.detach().numpy())
    if isinstance(sigma, float):
        return x.new_ones(x.shape[0], dtype=widest(x)) * sigma
    return sigma.to(widest(x)).to(x.device, non_blocking=sigma.is_cpu).expand(x.shape[0])


def prepare(model: Model, x: Tensor, call: CallOptions, search: str) -> PreparedRows:
    """The rows x [B, D] without their gaps and spikes, and the noise that each is left with."""
    columns = kept_columns(model, x)
    x = x if columns is None else columns.blanked(x)
    with exact_products(x):
        if call.sigma is None:
            rows, level = with_imputation(model, x, None if call.own_level else x.new_ones(x.shape[0]), call, search)
            return PreparedRows(x, rows, level.to(widest(x)) * model.rules.sigma)
        given = _given(x, call.sigma)
        return PreparedRows(
            x, with_imputation(model, x, (given / model.rules.sigma).to(x.dtype), call, search).rows, given
        )


def deviations(model: Model, call: CallOptions, prepared: PreparedRows) -> Tensor:
    """The standard deviation of the noise in each value: [B, D], or [B, 1] where it is white."""
    sigma = prepared.sigma[:, None]
    if call.white:
        return sigma.to(prepared.rows.dtype)
    return model.frame.scaling.to(prepared.rows.dtype).unit * (sigma / model.rules.sigma).to(prepared.rows.dtype)


class ResidualVerdict(NamedTuple):
    """What the test of residuals decided for rows under the training noise."""

    kept: Tensor  # [B, D]: the rows with their gaps filled and their spikes removed, and with all else as it was
    evened: Tensor  # [B, D]: the same, with counting noise scaled to its mean variance
    shares: Tensor  # [B]: of their residuals, that go back as they are no noise


def _spikes(sizes: Tensor, level: Tensor) -> Tensor:
    """Which residuals of these sizes [B, D] are spikes. In a run of large ones, only those far above its mean are."""
    large = sizes > _LARGE * level
    crowded = avg_pool1d(large[:, None].to(sizes.dtype), _WINDOW, 1, _WINDOW // 2) > 6.5 / _WINDOW
    in_a_run = max_pool1d(crowded.to(sizes.dtype), _WINDOW, 1, _WINDOW // 2)[:, 0] > 0
    usual = avg_pool1d(sizes[:, None], _WINDOW, 1, _WINDOW // 2, count_include_pad=False)[:, 0]
    return large & (~in_a_run | (sizes > _LARGE * usual))


def _energies(model: Model, x: Tensor, kept: Tensor, estimate: Tensor, level: Tensor) -> Tensor:
    """The energy [B] of what was removed, as if the rows x were complete and had the Gaussian noise of training."""
    traits, sigma, expected = model.facts.noise, model.rules.sigma, noise_energy(model)
    origin, unit = model.frame.scaling.to(x.dtype)
    measured = (x == x).to(x.dtype).mean(1)
    if traits.follows_signal:  # in the data's own metric, as one count is many deviations where few are expected
        variances = relative_variances(model, estimate, _DARKEST) * (unit / sigma).square()
        mean = variances.mean(1) if traits.speckle else 1 + traits.count_gain / sigma * (kept - origin).mean(1) / sigma
        energies = ((kept - estimate) / sigma).square().sum(1) / mean.clamp(min=_DARKEST)
        scatter = variances.square() + (0 if traits.speckle else (traits.count_gain / sigma) ** 2 / 2) * variances
        freedom = variances.sum(1).square() / scatter.sum(1)  # Satterthwaite's, with Poisson's fourth cumulant
    else:
        energies, freedom = removed_energies(model, kept, estimate), torch.full_like(measured, expected)
    energies = energies / (level.square() * measured)
    if traits.gaps or traits.follows_signal:
        return expected * as_if_complete(energies / expected, freedom * measured, model)
    return energies


def judge(model: Model, prepared: PreparedRows, estimate: Tensor, own_level: bool) -> ResidualVerdict:
    x, traits = prepared.measured, model.facts.noise
    unit = model.frame.scaling.to(x.dtype).unit
    level = (prepared.sigma / model.rules.sigma).to(x.dtype).detach()
    kept = torch.where(x.isnan(), estimate, x) if traits.gaps else x
    if traits.spike_odds:
        kept = torch.where(_spikes(((kept - estimate) / unit).detach().abs(), level[:, None]), estimate, kept)
    evened, estimate = kept.detach(), estimate.detach()
    if traits.follows_signal:
        evened = torch.lerp(estimate, evened, relative_variances(model, estimate).rsqrt())
    if not is_guarded(model):
        return ResidualVerdict(kept, evened, torch.zeros_like(level))
    energies = _energies(model, x, kept.detach(), estimate, level)
    if not own_level:
        return ResidualVerdict(kept, evened, operator.restored_shares(model, evened, energies))
    # A level that was measured in the residual explains any energy, so only its structure can tell a signal.
    energies = energies * level.square()
    signal = operator.unfamiliar(model, evened, energies > 2 * noise_energy(model))
    return ResidualVerdict(kept, evened, signal.to(x.dtype))


def nonnegative(estimate: Tensor) -> Tensor:
    """Zero the negative values of each row [B, D], and scale the others so that the row's total stays."""
    positive = estimate.clamp(min=0)
    total = positive.sum(1, keepdim=True)
    return positive * (estimate.sum(1, keepdim=True).clamp(min=0) / torch.where(total > 0, total, 1))


def denoise(model: Model, x: Tensor, call: CallOptions, search: str) -> Tensor:
    """The estimates of x [B, D]. Unless σ is a given level, what does not look like noise is given back."""
    if call.plain:
        return aligned.denoise(model, x, call.sigma, search, call.white)
    prepared = prepare(model, x, call, search)
    estimate = aligned.denoise(model, prepared.rows, prepared.sigma, search, call.white)
    if is_guarded(model) and not call.given:
        judged = judge(model, prepared, estimate, call.own_level)
        estimate = estimate.lerp(judged.kept, judged.shares[:, None])
    if call.traits.nonnegative:
        estimate = nonnegative(estimate)
    columns = kept_columns(model, x)
    if columns is None:
        return estimate
    return columns.restored(x, estimate, deviations(model, call, prepared) if call.given else None)


def at_some_noise(model: Model, call: CallOptions) -> CallOptions:
    """The call for a density or its score, which need σ > 0."""
    if not call.known:  # the density of the data itself, as finely as the model resolves it
        call = decode(model, model.rules.sigma)
    sigma = call.sigma
    readable = isinstance(sigma, float) or (isinstance(sigma, Tensor) and sigma.is_cpu)
    if readable and not torch.compiler.is_compiling() and torch.as_tensor(sigma == 0, device="cpu").any():
        raise ValueError("the score needs sigma > 0, and so does log_prob: clean samples have no density")
    return call


def score(model: Model, x: Tensor, call: CallOptions) -> Tensor:
    """Tweedie's formula for x [B, D]: the noise's inverse covariance, times the step to the posterior mean."""
    call = at_some_noise(model, call)
    x = x.to(widest(x))  # the step is a small difference, and is divided by σ²
    prepared = prepare(model, x, call, "mixed")
    step = aligned.denoise(model, prepared.rows, prepared.sigma, "mixed", call.white) - prepared.rows
    unit = deviations(model, call, prepared)
    scaled = step / unit
    whitener = model.frame.whitener
    if whitener is not None and not call.white:
        with exact_products(x):
            scaled = whitener.encode_adjoint(whitener.encode(scaled))
    columns = kept_columns(model, x)
    if columns is not None:
        filled = columns.restored(x, x.nan_to_num(0), None)
        scaled = torch.where(columns.mask, (columns.restored(x, step, unit) - filled) / unit, scaled)
    return scaled / unit
