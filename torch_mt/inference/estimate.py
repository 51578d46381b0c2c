"""What σ means in a call, and so which way a row takes to the operator."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d

from ..inputs.arguments import check_levels
from ..model import Model
from ..model.traits import Traits
from ..native.modes import exact_products
from . import operator
from .dispatch import is_readable, widest
from .interface import Sigma
from .reference.familiarity import is_guarded, removes_too_much
from .repair import count_variances, repaired

Level = Sigma | Literal["auto"]
_LARGE = 3.0  # standard deviations
_WINDOW = 9  # values; if at least seven of them are large they are a signal, which spikes make too rarely


class Call(NamedTuple):
    """Rows that the operator can take as they are."""

    rows: Tensor
    sigma: Tensor  # [B], in the data's units
    white: bool  # the noise is white, though the frame is for another


def means_white(traits: Traits) -> bool:
    """Whether a given level is of white noise, though the frame is for another."""
    return traits.learned and traits.kind != "white"


def _is_white(model: Model, sigma: Level) -> bool:
    return means_white(model.facts.noise) and sigma is not None and not isinstance(sigma, str)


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


def prepare(model: Model, x: Tensor, sigma: Level, search: str) -> Call:
    """The rows x [B, D] without their gaps and spikes, and the noise that each is left with."""
    traits = model.facts.noise
    if sigma is None and traits.noiseless:
        raise ValueError(
            "the denoiser learned from clean data (sigma = 0), so it has no noise level of its own: "
            'pass that of the input, as in m(x, 0.1) or m(x, "auto")'
        )
    white = _is_white(model, sigma)
    with exact_products(x):
        if sigma is None or isinstance(sigma, str):
            level = None if sigma is not None or traits.levels_differ else x.new_ones(x.shape[0])
            rows, level = repaired(model, x, level, traits, white, search)
            return Call(rows, level.to(widest(x)) * model.rules.sigma, white)
        given = _given(x, sigma)
        level = (given / model.rules.sigma).to(x.dtype)
        return Call(repaired(model, x, level, Traits(gaps=traits.gaps), white, search).rows, given, white)


class Verdict(NamedTuple):
    """On rows under the training noise."""

    kept: Tensor  # [B, D]: the rows with their gaps filled and their spikes removed, and with all else as it was
    evened: Tensor  # [B, D]: the same, with counting noise scaled to its mean variance
    unfamiliar: Tensor  # [B]


def judge(model: Model, x: Tensor, call: Call, estimate: Tensor) -> Verdict:
    traits = model.facts.noise
    sigma = model.rules.sigma
    origin, unit = model.frame.scaling.to(x.dtype)
    kept = torch.where(x.isnan(), estimate, x) if traits.gaps else x
    if traits.spike_odds:
        level = (call.sigma[:, None] / sigma).to(x.dtype)
        large = ((kept - estimate) / unit).abs() > _LARGE * level
        crowded = avg_pool1d(large[:, None].to(x.dtype), _WINDOW, 1, _WINDOW // 2) > 6.5 / _WINDOW
        in_a_run = max_pool1d(crowded.to(x.dtype), _WINDOW, 1, _WINDOW // 2)[:, 0] > 0
        kept = torch.where(large & ~in_a_run, estimate, kept)
    evened = kept.detach()
    variance: Tensor | float = 1.0
    if traits.count_gain:
        evened = torch.lerp(estimate, kept, count_variances(model, estimate).rsqrt()).detach()
        variance = 1 + traits.count_gain / sigma * (kept - origin).mean(1) / sigma
    suspects = removes_too_much(model, kept, estimate, variance) & is_guarded(model)
    return Verdict(kept, evened, operator.unfamiliar(model, evened, suspects))


def denoise(model: Model, x: Tensor, sigma: Level, search: str) -> Tensor:
    """The estimates of x [B, D]. Unless σ is a given level, a row unlike any in training comes back as it is."""
    traits = model.facts.noise
    if not isinstance(sigma, str) and (traits.plain if sigma is None else not traits.gaps):
        return operator.denoise(model, x, sigma, search, _is_white(model, sigma))
    call = prepare(model, x, sigma, search)
    estimate = operator.denoise(model, call.rows, call.sigma, search, call.white)
    if not is_guarded(model) or not (sigma is None or isinstance(sigma, str)):
        return estimate
    verdict = judge(model, x, call, estimate)
    return torch.where(verdict.unfamiliar[:, None], verdict.kept, estimate)
