"""The sampling and plug-and-play loops that the examples and the benchmark share."""

import torch
from diffusers import DDIMScheduler
from torch import Tensor

from torch_mt import ManifoldDenoiser
from torch_mt.diffusion import DiffusersAdapter


def ddim(model: ManifoldDenoiser, count: int, steps: int = 50, seed: int = 0) -> Tensor:
    noise = torch.randn(count, *model.landmarks.shape[1:], generator=torch.Generator().manual_seed(seed))
    return DiffusersAdapter(model, DDIMScheduler(clip_sample=False)).sample(noise, steps)


def random_sensing(measurements: int, size: int, seed: int = 0) -> Tensor:
    return torch.linalg.qr(torch.randn(size, measurements, generator=torch.Generator().manual_seed(seed))).Q.T


class LinearEstimate:
    """The linear estimate of x from x·sensingᵀ that errs least on these samples."""

    def __init__(self, samples: Tensor, sensing: Tensor) -> None:
        self.mean = samples.mean(0)
        self.sensing = sensing
        centred = samples - self.mean
        orthonormal, triangle = torch.linalg.qr(centred @ sensing.T)
        self.gain = torch.linalg.solve(triangle, orthonormal.T @ centred)

    def __call__(self, measured: Tensor, start: Tensor | None = None) -> Tensor:
        start = self.mean if start is None else start
        return start + (measured - start @ self.sensing.T) @ self.gain


def recover(model: ManifoldDenoiser, linear: LinearEstimate, measured: Tensor, steps: int = 40) -> Tensor:
    """Annealed plug-and-play: mend the misfit linearly, then denoise, from 10σ down to σ."""
    x = None
    for sigma in (model.sigma * torch.logspace(1, 0, steps)).tolist():
        x = model(linear(measured, x), sigma)
    return x


def fill_gap(model: ManifoldDenoiser, noisy: Tensor, known: Tensor, steps: int = 60) -> Tensor:
    """The same across a gap: put back what is known, then denoise, from 20σ down to σ."""
    x = torch.zeros_like(noisy)
    for sigma in (model.sigma * 20 ** torch.linspace(1, 0, steps)).tolist():
        x = model(torch.where(known, noisy, x), sigma)
    return x
