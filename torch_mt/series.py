"""Finding the signals that a denoiser knows in a long series, by sliding its window along."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .denoiser import ManifoldDenoiser
from .inference.aligned import at_the_peak
from .inference.call import decode
from .inference.density import log_density
from .inference.dispatch import widest
from .inputs import arguments
from .inputs.arguments import positive, whole
from .inverse.prior import random
from .model import Model
from .windows.geometry import corner, cut

_VALUES = 1 << 22  # at a time
_ALARMS = 100  # among the simulated windows, which tell a rate to a tenth
_FEWEST_TRIALS, _MOST_TRIALS = 2000, 100_000  # windows


class Sweep(NamedTuple):
    """What `sweep` gives: one value for each window, and a threshold."""

    start: Tensor
    """The index of its first value in the series."""
    ratio: Tensor
    """Its signal-to-noise ratio, or NaN if the window is not finite."""
    log_bayes_factor: Tensor
    """The log of how much likelier it is under a signal of the model in the noise than under the noise alone."""
    threshold: float | None
    """The `log_bayes_factor` that noise alone passes at the rate `false_alarms`, if that was given."""


def _log_bayes_factors(model: Model, x: Tensor, sigma: float) -> Tensor:
    """For windows [B, D]."""
    level = x.new_full((1,), sigma, dtype=widest(x))
    of_noise = -(x / sigma).to(level.dtype).square().sum(1) / 2 - x.shape[1] * math.log(math.sqrt(2 * math.pi) * sigma)
    of_signal = log_density(model, x, level, decode(model, sigma).white)
    return of_signal - of_noise


def _templates(denoiser: ManifoldDenoiser, model: Model, x: Tensor, sigma: float) -> Tensor:
    """The estimates of windows. Where signals move, an unaligned one would match noise in too many directions."""
    if model.aligned is None:
        return denoiser(x, sigma)
    return at_the_peak(model.aligned, x.flatten(1), sigma, decode(model, sigma).white)


def _threshold(model: Model, sigma: float, rate: float, like: Tensor) -> float:
    """The quantile of simulated noise. Beyond what the simulation reaches, its tail goes on as an exponential one."""
    count, step = min(max(math.ceil(_ALARMS / rate), _FEWEST_TRIALS), _MOST_TRIALS), max(_VALUES // model.frame.size, 1)
    generator = torch.Generator().manual_seed(0)
    sizes = (min(step, count - first) for first in range(0, count, step))
    noises = (sigma * random("randn", (size, model.frame.size), like, generator) for size in sizes)
    factors = torch.cat([_log_bayes_factors(model, noise, sigma) for noise in noises]).sort(descending=True).values
    if rate * count >= _ALARMS:
        return float(factors[min(round(rate * count), count - 1)])
    excess = (factors[:_ALARMS] - factors[_ALARMS]).mean()
    return float(factors[_ALARMS] + excess * math.log(_ALARMS / (rate * count)))


@torch.no_grad()
def sweep(
    model: ManifoldDenoiser, series: Any, sigma: float, *, step: int = 1, false_alarms: float | None = None
) -> Sweep:
    """Test a window at every `step` of a series [..., T] with white noise of the level `sigma` for a signal.

    The model's samples are [..., W], with the same leading axes. A window x with the estimate y has the ratio
    x·y / (σ‖y‖), which is a matched filter's with y for its template. The Bayes factor weighs all signals of the
    model. `false_alarms` is the share of the windows of noise alone that may pass
    the threshold.
    """
    sigma, step = positive("sigma", sigma), whole("step", step)
    if false_alarms is not None and not positive("false_alarms", false_alarms) < 1:
        raise ValueError(f"false_alarms is a share of the windows, and must be below 1, found {false_alarms!r}")
    held = model.graph_buffers.model()
    *channels, width = held.facts.shape
    series = arguments.working(arguments.floating(series))
    if list(series.shape[:-1]) != channels or series.ndim == 0 or series.shape[-1] < width:
        raise ValueError(
            f"the series has shape {list(series.shape)}, expected [{', '.join([*map(str, channels), 'T'])}] "
            f"with T at least the {width} of a window"
        )
    ratios, factors, device = [], [], held.mixture.landmarks.device
    values = series.to(device).reshape(-1, series.shape[-1]).contiguous()
    starts = torch.arange(0, series.shape[-1] - width + 1, step, device=device)
    elements = corner((len(values), width), values.shape, device)
    for some in starts.split(max(_VALUES // held.frame.size, 1)):
        x = cut(values, some, elements).view(-1, *held.facts.shape)
        factors.append(_log_bayes_factors(held, x.flatten(1), sigma).to(x.dtype))
        x, y = (rows.flatten(1) / sigma for rows in (x, _templates(model, held, x, sigma)))
        ratios.append((x * y).sum(1) / y.norm(dim=1).clamp(min=torch.finfo(y.dtype).tiny))
    threshold = None if false_alarms is None else _threshold(held, sigma, float(false_alarms), values)
    start, ratio, factor = (part.to(series.device) for part in (starts, torch.cat(ratios), torch.cat(factors)))
    return Sweep(start, ratio, factor, threshold)
