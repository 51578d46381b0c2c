"""Noise that the user describes, by a scale for each coordinate or by samples of the noise alone."""

import math
from typing import Any

import torch
from torch import Tensor

from ..inputs.arrays import real_array
from ..inputs.samples import Samples
from ..model import Whitener
from ..native.modes import plain_torch
from .covariance import Noise

_MOST_CORRELATED = 8192  # coordinates; the whitener is a dense square matrix
_FEWEST_SAMPLES = 20  # with fewer, the variance of a coordinate is off by a third


def _from_scale(scale: Any) -> Noise:
    array = torch.tensor(real_array(scale, "noise_scale"), dtype=torch.float64)
    if array.ndim == 0 or array.numel() == 0:
        raise ValueError("noise_scale must have the shape of one sample; for one level throughout, pass sigma")
    if not (good := (array > 0) & array.isfinite()).all():
        at = int(good.flatten().int().argmin())
        raise ValueError(f"noise_scale must be finite and > 0, found {array.flatten()[at]:g} at coordinate {at}")
    return Noise(list(array.shape), array.flatten())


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


def _from_sample(sample: Any) -> Noise:
    """Take the noise as independent, stationary or general, whichever best predicts a held-out fifth."""
    source = Samples(sample, name="noise_sample")
    rows = torch.cat([torch.tensor(chunk, dtype=torch.float64) for chunk in source] or [torch.empty(0, 1)])
    count, size = rows.shape
    held = count // 5
    if count < _FEWEST_SAMPLES:
        raise ValueError(f"noise_sample has {count} rows, and at least {_FEWEST_SAMPLES} are needed")
    rows = rows - rows.mean(0)
    scale = rows.std(0)
    if (scale == 0).any():
        raise ValueError(f"noise_sample is constant at coordinate {int(scale.argmin())}: drop it from all data")
    rows = rows / scale
    # Each of D variances is off by √(2/n), and the worst of them by √(2 ln D) times that.
    margin = 1 + 2 * math.sqrt(math.log(2 * size) / count)
    noise = Noise(list(source.shape or ()), scale, None, margin)
    models = [(_stationary, margin**2)] if size <= _MOST_CORRELATED else []
    if models and count - held > 2 * size + 2:
        models.append((_general, (1 - size / count) / (1 - math.sqrt(size / count)) ** 2))
    best = rows[:held].square().sum(1).mean()
    for covariance, margin in models:
        trial = _whitener(covariance(rows[held:]))
        final = _whitener(covariance(rows))
        if trial is not None and final is not None:
            surprise = (rows[:held] @ trial.T).square().sum(1).mean() - 2 * trial.diagonal().log().sum()
            if surprise < best:
                best = surprise
                noise.whitener = Whitener(final.float().contiguous())
                noise.margin = margin
    return noise


def given_noise(noise_scale: Any, noise_sample: Any) -> Noise | None:
    """The noise that the constructor's two arguments describe. None if neither is given."""
    if noise_scale is not None and noise_sample is not None:
        raise ValueError("pass noise_scale or noise_sample, not both: the sample gives the scales")
    with plain_torch():
        if noise_scale is not None:
            return _from_scale(noise_scale)
        return None if noise_sample is None else _from_sample(noise_sample)
