"""Finding the signals that a denoiser knows in a long series, by sliding its window along."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .denoiser import ManifoldDenoiser
from .inputs import arguments
from .inputs.arguments import positive, whole
from .windows.geometry import corner, cut

_VALUES = 1 << 22  # at a time


class Sweep(NamedTuple):
    """What `sweep` gives: one value for each window."""

    start: Tensor
    """The index of its first value in the series."""
    ratio: Tensor
    """Its signal-to-noise ratio, or NaN if the window is not finite."""


@torch.no_grad()
def sweep(model: ManifoldDenoiser, series: Any, sigma: float, *, step: int = 1) -> Sweep:
    """Denoise a window at every `step` of a series [..., T] with white noise of the level `sigma`.

    The model's samples are [..., W], with the same leading axes. A window x with the estimate y has the ratio
    x·y / (σ‖y‖), which is a matched filter's with y for its template.
    """
    sigma, step = positive("sigma", sigma), whole("step", step)
    held = model.graph_buffers.model()
    *channels, width = held.facts.shape
    series = arguments.working(arguments.floating(series))
    if list(series.shape[:-1]) != channels or series.ndim == 0 or series.shape[-1] < width:
        raise ValueError(
            f"the series has shape {list(series.shape)}, expected [{', '.join([*map(str, channels), 'T'])}] "
            f"with T at least the {width} of a window"
        )
    ratios, device = [], held.mixture.landmarks.device
    values = series.to(device).reshape(-1, series.shape[-1]).contiguous()
    starts = torch.arange(0, series.shape[-1] - width + 1, step, device=device)
    elements = corner((len(values), width), values.shape, device)
    for some in starts.split(max(_VALUES // held.frame.size, 1)):
        x = cut(values, some, elements).view(-1, *held.facts.shape)
        x, y = (rows.flatten(1) / sigma for rows in (x, model(x, sigma)))
        ratios.append((x * y).sum(1) / y.norm(dim=1).clamp(min=torch.finfo(y.dtype).tiny))
    return Sweep(starts.to(series.device), torch.cat(ratios).to(series.device))
