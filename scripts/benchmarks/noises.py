"""The noises of the benchmark. Each turns clean rows [N, D] into noisy ones, by torch's global generator."""

import torch
from torch import Tensor

_CORRELATION = 0.8


def spread(*shape: int) -> Tensor:
    """Fixed factors, log-uniform over a decade, with a root mean square of 1."""
    exponents = torch.rand(shape, generator=torch.Generator().manual_seed(3))
    return 10**exponents / (100**exponents).mean().sqrt()


def white(clean: Tensor, sigma: float) -> Tensor:
    return torch.normal(clean, sigma)


def uneven(clean: Tensor, sigma: float) -> Tensor:
    return torch.normal(clean, sigma * spread(clean.shape[1]).expand_as(clean))


def coloured(clean: Tensor, sigma: float) -> Tensor:
    """Autoregressive of first order."""
    columns = [torch.randn(len(clean))]
    while len(columns) < clean.shape[1]:
        columns.append(torch.normal(_CORRELATION * columns[-1], (1 - _CORRELATION**2) ** 0.5))
    return clean + sigma * torch.stack(columns, 1)


def rows(clean: Tensor, sigma: float) -> Tensor:
    return torch.normal(clean, sigma * spread(len(clean), 1).expand_as(clean))


def impulses(clean: Tensor, sigma: float) -> Tensor:
    """One value in a hundred has thirty times the noise."""
    return torch.normal(clean, torch.where(torch.rand(clean.shape) < 0.01, 30 * sigma, sigma))


def gaps(clean: Tensor, sigma: float) -> Tensor:
    """One value in ten is missing."""
    return torch.where(torch.rand(clean.shape) < 0.1, torch.nan, white(clean, sigma))


def rates(clean: Tensor) -> Tensor:
    """The truth beneath `counts`, which grows with the square of the signal from 0.05 to 10."""
    return torch.lerp(torch.tensor(0.05), torch.tensor(10.0), clean.square() / clean.square().max())


def counts(clean: Tensor, _: float) -> Tensor:
    return torch.distributions.Poisson(rates(clean)).sample()
