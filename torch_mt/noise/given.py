"""Noise that the user describes, by a scale for each coordinate or by samples of the noise alone."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..inputs.arrays import real_array
from ..inputs.samples import Samples
from ..model import Filter, Settings, Traits, Whitener, Whitening
from ..native.modes import plain_torch
from .covariance import Noise, scale_margin
from .estimation.autoregression import predictors

_MOST_DENSE = 8192  # coordinates of a whitener that is a square matrix
_MOST_ORDER = 512  # of a filter, which then resolves lines a thousandth of the sampling rate wide, in 4 MB
_CLIFF = 10.0  # by which the least noise that a coordinate adds to those before it may lie below the next least
_BURST = 3.0  # interquartile ranges of the rows' log energies, above their median
_FEWEST_SAMPLES = 20  # with fewer, the variance of a coordinate is off by a third


def _from_scale(scale: Any) -> Noise:
    array = torch.tensor(real_array(scale, "noise_scale"), dtype=torch.float64)
    if array.ndim == 0 or array.numel() == 0:
        raise ValueError("noise_scale must have the shape of one sample; for one level throughout, pass sigma")
    if not (good := (array > 0) & array.isfinite()).all():
        at = int(good.flatten().int().argmin())
        raise ValueError(f"noise_scale must be finite and > 0, found {array.flatten()[at]:g} at coordinate {at}")
    return Noise.described(list(array.shape), array.flatten())


def _is_singular(pivots: Tensor) -> bool:
    """A direction without noise, as where each sample has lost its mean, would be raised without bound."""
    pivots = pivots.sort().values
    return bool(pivots[0] * _CLIFF < pivots[:2].max())


def _stationary(rows: Tensor) -> Filter | None:
    """For a covariance that depends on the lag alone."""
    count, size = rows.shape
    lags = torch.fft.irfft(torch.fft.rfft(rows, 2 * size).abs().square().mean(0))
    places = torch.arange(min(size, _MOST_ORDER + 1))
    triangle = predictors(lags[(places[:, None] - places).abs()], count * size, 0.0)
    return Filter.of([triangle], (size,)) if len(triangle) > 1 else None


def _general(rows: Tensor) -> Whitener | None:
    """For the sample covariance, scaled so that its inverse is unbiased."""
    count, size = rows.shape
    root, failed = torch.linalg.cholesky_ex(rows.T @ rows / (count - size - 2))
    if failed or _is_singular(root.diagonal()):
        return None
    return Whitener(
        torch.linalg.solve_triangular(root, torch.eye(size, dtype=root.dtype), upper=False).float().contiguous()
    )


def _without_bursts(rows: Tensor) -> Tensor:
    """Rows that are far louder than the rest, turned down to their level."""
    centred = rows - rows.median(0).values
    typical = centred.abs().median(0).values
    energies = (centred / typical.where(typical > 0, centred.abs().mean(0))).square().mean(1)
    # Correlated noise varies more from row to row than white, so the rows' own spread says what is far.
    low, middle, high = energies.clamp(min=1e-12 * energies.max()).log().quantile(rows.new_tensor([0.25, 0.5, 0.75]))
    burst = energies > torch.exp(middle + _BURST * (high - low)).clamp(min=2 * middle.exp())
    if not burst.any():
        return rows
    return centred * torch.where(burst, energies[~burst].mean() / energies, 1).sqrt()[:, None]


def _from_sample(sample: Any, dense: bool) -> Noise:
    """Take the noise as independent, stationary or general, whichever best predicts a held-out fifth.

    With `dense`, any whitener will become a D × D matrix, as in the paper's recipe, which keeps all directions.
    """
    source = Samples(sample, name="noise_sample")
    rows = torch.cat([torch.tensor(chunk, dtype=torch.float64) for chunk in source] or [torch.empty(0, 1)])
    count, size = rows.shape
    held = count // 5
    if count < _FEWEST_SAMPLES:
        raise ValueError(f"noise_sample has {count} rows, and at least {_FEWEST_SAMPLES} are needed")
    constant = (rows == rows[0]).all(0)
    if constant.all():
        raise ValueError("noise_sample holds no noise: all its rows are the same")
    rows[:, ~constant] = _without_bursts(rows[:, ~constant])
    if constant.any():  # such a coordinate is given the others' noise, so that nothing is divided by zero
        white = torch.randn(count, int(constant.sum()), generator=torch.Generator().manual_seed(0), dtype=rows.dtype)
        rows[:, constant] = white * rows[:, ~constant].std(0).median()
    rows = rows - rows.mean(0)
    scale = rows.std(0)
    rows = rows / scale
    margin = scale_margin(count, size)
    noise = Noise.described(list(source.shape or ()), scale, None, margin)
    models: list[tuple[str, Callable[[Tensor], Whitening | None], float]] = []
    if size <= _MOST_DENSE or not dense:
        models.append(("stationary", _stationary, margin**2))
    if size <= _MOST_DENSE and count - held > 2 * size + 2:
        models.append(("full", _general, (1 - size / count) / (1 - math.sqrt(size / count)) ** 2))
    best = rows[:held].square().sum(1).mean()
    for kind, whitener_of, margin in models:
        trial = whitener_of(rows[held:])
        final = whitener_of(rows)
        if trial is not None and final is not None:
            surprise = trial.encode(rows[:held]).square().sum(1).mean() - 2 * trial.log_determinant()
            if surprise < best:
                best = surprise
                noise = Noise(noise.shape, scale, final, margin, Traits(kind))
    return noise


def given_noise(settings: Settings, noise_scale: Any, noise_sample: Any) -> Noise | None:
    """The noise that the constructor's two arguments describe. None if neither is given."""
    if noise_scale is not None and noise_sample is not None:
        raise ValueError("pass noise_scale or noise_sample, not both: the sample gives the scales")
    if noise_scale is not None or noise_sample is not None:
        name = "noise_sample" if noise_scale is None else "noise_scale"
        if settings.noise != "auto":
            raise ValueError(
                f"{name} describes the noise, so no kind is left to learn: leave out noise={settings.noise!r}"
            )
        if settings.sigma == 0:
            raise ValueError(f"sigma = 0 says that the data is clean, and {name} describes its noise: leave one out")
    with plain_torch():
        if noise_scale is not None:
            return _from_scale(noise_scale)
        return None if noise_sample is None else _from_sample(noise_sample, settings.radius is not None)
