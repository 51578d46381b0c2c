"""Noise that the user describes, by a scale for each coordinate or by samples of the noise alone."""

from typing import Any

import torch
from torch import Tensor

from ..inputs.arrays import real_array
from ..inputs.samples import Samples
from ..model import NoiseTraits, Settings
from ..native.modes import plain_torch
from . import kinds
from .choice import ranked
from .covariance import NoiseCovariance, scale_margin
from .kind import NoiseKind
from .kinds.diagonal import Diagonal
from .kinds.full import MOST_COORDINATES, Full
from .kinds.stationary import Stationary
from .residuals import Residuals

_BURST = 3.0  # interquartile ranges of the rows' log energies, above their median
_FEWEST_SAMPLES = 20  # with fewer, the variance of a coordinate is off by a third


def _from_scale(scale: Any) -> NoiseCovariance:
    array = torch.tensor(real_array(scale, "noise_scale"), dtype=torch.float64)
    if array.ndim == 0 or array.numel() == 0:
        raise ValueError("noise_scale must have the shape of one sample; for one level throughout, pass sigma")
    if not (good := (array > 0) & array.isfinite()).all():
        at = int(good.flatten().int().argmin())
        raise ValueError(f"noise_scale must be finite and > 0, found {array.flatten()[at]:g} at coordinate {at}")
    return NoiseCovariance.described(list(array.shape), array.flatten())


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


def _from_sample(sample: Any, dense: bool) -> NoiseCovariance:
    """Take the noise as independent, stationary or general, whichever best predicts a held-out fifth.

    With `dense`, any whitener will become a D × D matrix, as in the paper's recipe, which keeps all directions.
    """
    source = Samples(sample, name="noise_sample")
    rows = torch.cat([torch.tensor(chunk, dtype=torch.float64) for chunk in source] or [torch.empty(0, 1)])
    count, size = rows.shape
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
    unit = rows.std(0).max()
    shape = source.shape or ()
    residuals = Residuals(rows[:, None] / unit, rows.new_zeros(count, 1, 1), shape, alone=True)
    candidates: list[type[NoiseKind]] = [Diagonal, Full, *[Stationary] * (size <= MOST_COORDINATES or not dense)]
    kind = next(filter(None, (kind.fit(residuals, False) for kind in ranked(candidates, residuals, 0))))
    scale = kind.variances[0].sqrt() * unit
    if kind.whitener is None:
        return NoiseCovariance.described(list(shape), scale, None, scale_margin(count, size))
    margin = kind.margin(count, size) if isinstance(kind, Full) else scale_margin(count, size) ** 2
    return NoiseCovariance(list(shape), scale, kind.whitener, margin, NoiseTraits(kind.name()))


def check_description(kind: str, sigma: float | None, noise_scale: Any, noise_sample: Any) -> None:
    """Check that these arguments of a denoiser do not contradict each other."""
    if noise_scale is not None and noise_sample is not None:
        raise ValueError("pass noise_scale or noise_sample, not both: the sample gives the scales")
    if noise_scale is not None or noise_sample is not None:
        name = "noise_sample" if noise_scale is None else "noise_scale"
        if kind != "auto":
            raise ValueError(f"{name} describes the noise, so no kind is left to learn: leave out noise={kind!r}")
        if sigma == 0:
            raise ValueError(f"sigma = 0 says that the data is clean, and {name} describes its noise: leave one out")


def given_noise(settings: Settings, noise_scale: Any, noise_sample: Any) -> NoiseCovariance | None:
    """The noise that the constructor's two arguments describe. None if neither is given."""
    kinds.check_name(settings.noise)
    check_description(settings.noise, settings.sigma, noise_scale, noise_sample)
    with plain_torch():
        if noise_scale is not None:
            return _from_scale(noise_scale)
        return None if noise_sample is None else _from_sample(noise_sample, settings.radius is not None)
