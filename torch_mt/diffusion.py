"""The denoiser in the place of a diffusion model's network.

k-diffusion and deepinv call `denoiser(x, sigma)` and need nothing from here.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

_LEAST_SIGNAL = 1e-12  # ᾱ of a schedule that ends in pure noise


class DiffusersAdapter(nn.Module):
    """Gives `scheduler.step` its model output: `adapter(scheduler.scale_model_input(x, t), t)`.

    It serves the schedulers that have `alphas_cumprod`, with any of their three prediction types.
    """

    def __init__(self, denoiser: nn.Module, scheduler: Any) -> None:
        super().__init__()
        self.denoiser = denoiser
        self.scheduler = scheduler
        self._check()

    def _check(self) -> None:
        config = self.scheduler.config
        name = type(self.scheduler).__name__
        if not hasattr(self.scheduler, "alphas_cumprod") or config.get("use_flow_sigmas"):
            raise ValueError(f"{name} has no variance-preserving schedule: call denoiser(x, sigma) with its sigmas")
        for option in ("clip_sample", "thresholding"):
            if config.get(option):
                raise ValueError(
                    f"{name} would clip every estimate, which pulls it off the manifold: pass {option}=False"
                )
        if config.prediction_type not in ("epsilon", "sample", "v_prediction"):
            raise ValueError(
                f"prediction_type must be epsilon, sample or v_prediction, found {config.prediction_type!r}"
            )
        if str(config.get("variance_type")).startswith("learned"):
            raise ValueError('the denoiser predicts no variance: pass variance_type="fixed_small"')

    def _signal(self, timestep: float) -> float:
        """ᾱ. Schedulers with `sigmas` may step between the trained timesteps."""
        scheduler = self.scheduler
        if hasattr(scheduler, "sigmas"):
            places = (scheduler.timesteps == timestep).nonzero()[:, 0].tolist()
            if places:
                current = getattr(scheduler, "step_index", None)
                return 1 / (1 + float(scheduler.sigmas[current if current in places else places[0]]) ** 2)
        return max(float(scheduler.alphas_cumprod[int(timestep)]), _LEAST_SIGNAL)

    def forward(self, sample: Tensor, timestep: float | Tensor) -> Tensor:
        """The prediction for sample = a·clean + b·noise, at one timestep or at one for each sample."""
        self._check()
        signals = [self._signal(t) for t in torch.as_tensor(timestep).reshape(-1).tolist()]
        x = sample if sample.dtype == torch.float64 else sample.float()
        a, b = (
            x.new_tensor([math.sqrt(f(s)) for s in signals]).view(-1, *[1] * (x.ndim - 1))
            for f in (float, lambda s: 1 - s)
        )
        clean = self.denoiser(x / a, math.sqrt(1 / signals[0] - 1) if len(signals) == 1 else b / a)
        noise = torch.where(b > 0, (x - a * clean) / b, 0)
        outputs = {"sample": clean, "epsilon": noise, "v_prediction": a * noise - b * clean}
        return outputs[self.scheduler.config.prediction_type].to(sample.dtype)

    @torch.no_grad()
    def sample(self, noise: Tensor, steps: int = 50, **step_options: Any) -> Tensor:
        """New samples from standard normal `noise` [B, *shape]. Keywords go to `scheduler.step`."""
        self.scheduler.set_timesteps(steps)
        x = noise * self.scheduler.init_noise_sigma
        for t in self.scheduler.timesteps:
            x = self.scheduler.step(self(self.scheduler.scale_model_input(x, t), t), t, x, **step_options).prev_sample
        return x
