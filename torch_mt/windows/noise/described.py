"""The noise of a recording that holds nothing else."""

import math

import torch

from ...inputs.arrays import cube
from ...noise.kinds.diagonal import Diagonal
from ...noise.kinds.stationary import RIDGE, Stationary
from ...noise.residuals import Residuals
from ...noise.row_levels import levels_differ
from ..excerpts import Excerpts, usual_extent
from .covariance import DOUBT, WIDE_DOUBT, Found, WindowNoise
from .sampling import SAMPLED, STRETCH, lags_for, sampled, squeezed, unsqueezed

_ALONE = 1024  # places of a window of the noise alone
_FEWEST_ALONE = 20  # values of each channel. With fewer, its variance is off by a third.


def measured_noise(excerpts: Excerpts) -> Found:
    """Of excerpts that hold the noise alone."""
    excerpts, live = squeezed(excerpts)
    channels, extent = excerpts[0].shape[1], usual_extent(excerpts)
    values = sampled(excerpts, shape := cube(extent, _ALONE), 4 * SAMPLED // channels, 0, True)[0].flatten(2).double()
    if values[:, :1].numel() < _FEWEST_ALONE:
        raise ValueError(f"noise_sample has {values[:, :1].numel()} values of each channel, and needs {_FEWEST_ALONE}")
    values = values - values.mean((0, 2), keepdim=True)
    scales = values.square().mean((0, 2)).sqrt()
    if not (unit := float(scales.max())):
        raise ValueError("noise_sample holds no noise: all its values are the same")
    if not scales.all():  # such a channel is given the others' noise, so that nothing is divided by zero
        white = torch.randn(values.shape, generator=torch.Generator().manual_seed(0), dtype=values.dtype)
        values = values.where(scales[:, None] > 0, white * scales[scales > 0].median())
    zeros = torch.zeros(len(values), channels, 1, dtype=torch.float32)
    residuals = Residuals((values / unit).float(), zeros, shape, sliding=True, even=True, alone=True)
    kind = Stationary.fit(residuals, False) or Diagonal(residuals.variances())
    noise, variance = WindowNoise.of(kind, zeros, unit, lags_for(channels, extent))
    squares = kind.whiten(residuals.values / kind.variances.sqrt()).square().mean(1).flatten()
    energies = squares[: len(squares) // STRETCH * STRETCH].view(-1, STRETCH).mean(1)
    bursts = len(energies) >= _FEWEST_ALONE and levels_differ(energies, STRETCH * channels)
    return Found(
        kind.name(),
        unit * math.sqrt(variance),
        unsqueezed(noise, live)._replace(least=RIDGE, bursts=bursts),
        described=True,
        doubt=WIDE_DOUBT if bursts else DOUBT,
    )
