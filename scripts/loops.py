"""The sampling loop that an example and a benchmark share."""

import torch
from diffusers import DDIMScheduler
from torch import Tensor

from torch_mt import ManifoldDenoiser
from torch_mt.diffusion import DiffusersAdapter


def ddim(model: ManifoldDenoiser, count: int, steps: int = 50, seed: int = 0) -> Tensor:
    noise = torch.randn(count, *model.landmarks.shape[1:], generator=torch.Generator().manual_seed(seed))
    return DiffusersAdapter(model, DDIMScheduler(clip_sample=False)).sample(noise, steps)
