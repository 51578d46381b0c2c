"""The shape of noise that is not white, from a scale per coordinate or from noise-only samples."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from numpy import ndarray
from torch import Tensor

from ..errors import warn
from ..estimate import dispatch
from ..model import Model
from ..samples import Samples, real_array
from ..traversal.cpu import MIXED

_MOST_CORRELATED = 8192  # coordinates; the whitener is a dense square matrix
_FEWEST_SAMPLES = 20  # with fewer, the variance of a coordinate is off by a third


def root_mean_square(scales: Tensor) -> float:
    """Exact where all scales are equal, and safe from underflow."""
    return float(scales.max() * (scales / scales.max()).square().mean().sqrt())


@dataclass
class Noise:
    """Noise is `scale` times a vector that `whitener` turns white."""

    shape: list[int]
    scale: Tensor  # [D] float64, in the data's units
    whitener: Tensor  # [D, D], or no rows
    doubt: float = 1.0  # the largest variance that the error of the estimate leaves after whitening

    @property
    def level(self) -> float:
        """The σ that stands for this noise: the root mean square of its scales."""
        return root_mean_square(self.scale)


def behind(model: Model) -> Noise | None:
    """The noise that a model was learned under, unless it is white."""
    graph, facts = model.graph, model.facts
    white = not len(graph.whitener) and bool((graph.unit == graph.unit[0]).all())
    return None if white else Noise(facts.shape, graph.unit, graph.whitener, facts.noise_doubt)


def from_scale(scale: Any) -> Noise:
    array = torch.tensor(real_array(scale, "noise_scale"), dtype=torch.float64)
    if array.ndim == 0 or array.numel() == 0:
        raise ValueError("noise_scale must have the shape of one sample; for one level throughout, pass sigma")
    if not (good := (array > 0) & array.isfinite()).all():
        at = int(good.flatten().int().argmin())
        raise ValueError(f"noise_scale must be finite and > 0, found {array.flatten()[at]:g} at coordinate {at}")
    return Noise(list(array.shape), array.flatten(), torch.empty(0, array.numel(), dtype=torch.float32))


def _stationary(rows: Tensor) -> Tensor:
    """A covariance that depends on the lag alone."""
    size = rows.shape[1]
    lags = torch.fft.irfft(torch.fft.rfft(rows, 2 * size).abs().square().mean(0))[:size] / size
    return lags[(torch.arange(size)[:, None] - torch.arange(size)).abs()]


def _general(rows: Tensor) -> Tensor:
    """The sample covariance, scaled so that its inverse is unbiased."""
    return rows.T @ rows / (len(rows) - rows.shape[1] - 2)


def _whitener(covariance: Tensor) -> Tensor | None:
    root, failed = torch.linalg.cholesky_ex(covariance)
    identity = torch.eye(len(root), dtype=root.dtype)
    return None if failed else torch.linalg.solve_triangular(root, identity, upper=False)


def from_sample(sample: Any) -> Noise:
    """Take the noise as independent, stationary or general, whichever best predicts a held-out fifth."""
    source = Samples(sample, name="noise_sample")
    rows = torch.cat([torch.tensor(chunk, dtype=torch.float64) for chunk in source] or [torch.empty(0, 1)])
    (count, size), held = rows.shape, len(rows) // 5
    if count < _FEWEST_SAMPLES:
        raise ValueError(f"noise_sample has {count} rows, and at least {_FEWEST_SAMPLES} are needed")
    rows = rows - rows.mean(0)
    scale = rows.std(0)
    if (scale == 0).any():
        raise ValueError(f"noise_sample is constant at coordinate {int(scale.argmin())}: drop it from all data")
    rows = rows / scale
    # Each of D variances is off by √(2/n), and the worst of them by √(2 ln D) times that.
    doubt = 1 + 2 * math.sqrt(math.log(2 * size) / count)
    noise = Noise(list(source.shape or ()), scale, torch.empty(0, size, dtype=torch.float32), doubt)
    models = [(_stationary, doubt**2)] if size <= _MOST_CORRELATED else []
    if models and count - held > 2 * size + 2:
        models.append((_general, (1 - size / count) / (1 - math.sqrt(size / count)) ** 2))
    best = rows[:held].square().sum(1).mean()
    for covariance, doubt in models:
        trial, final = _whitener(covariance(rows[held:])), _whitener(covariance(rows))
        if trial is not None and final is not None:
            surprise = (rows[:held] @ trial.T).square().sum(1).mean() - 2 * trial.diagonal().log().sum()
            if surprise < best:
                best, noise.whitener, noise.doubt = surprise, final.float().contiguous(), doubt
    return noise


def check_whiteness(model: Model, rows: ndarray) -> None:
    """Warn if what the model removes from these rows [n, D] is plainly not white."""
    graph, x = model.graph, torch.tensor(rows[-512:])
    residuals = (x - dispatch.denoise(graph, model.rules, x, None, MIXED)[0]) / graph.unit
    residuals = residuals @ graph.whitener.double().T if len(graph.whitener) else residuals
    # The rows that fit worst hold signal that the model missed, which says nothing about the noise.
    residuals = residuals[residuals.square().sum(1).argsort()[: len(x) // 2]][:, (x != x[0]).any(0)]
    (count, size), power = residuals.shape, residuals.square().mean(0)
    if count < 64 or size < 16 or not power.all() or power.mean() > 1.25:
        return
    # Sampling alone keeps the first under 1.5 and the second under 0.1. A few quiet coordinates are no sign:
    # the signal may lie along them.
    low, middle, high, top = power.quantile(power.new_tensor([0.3, 0.5, 0.7, 0.95])).tolist()
    uneven, standard = max(high / low, top / middle), residuals / power.sqrt()
    correlation = float((standard[:, 1:] * standard[:, :-1]).mean())
    if uneven > 3 or abs(correlation) > 0.25:
        warn(
            f"the residuals are not white: their variance differs {uneven:.3g}-fold among the coordinates, and "
            f"neighbouring ones correlate by {correlation:.2f}. If the noise is not white, pass noise_scale or "
            "noise_sample (--noise-scale, --noise-sample); if the signal fills most dimensions, this is expected"
        )
