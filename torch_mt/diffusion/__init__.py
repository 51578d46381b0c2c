"""The denoiser in the place of a diffusion model's network.

k-diffusion and deepinv call `denoiser(x, sigma)` and need nothing from here.
"""

import inspect
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .schedules import schedule_of

# The schedules of DDPM and of Stable Diffusion end at σ = 0.01 and 0.03, from where they jump to the estimate.
_LOWEST = 0.01
_LAST_JUMP = 0.05
_FALL = 0.5**0.5  # of σ in a step of the ODE


class DiffusersAdapter(nn.Module):
    """Gives `scheduler.step` its model output: `adapter(scheduler.scale_model_input(x, t), t)`.

    It serves the schedulers of diffusion, EDM and flow matching, and refuses the others by name. Those of
    latent consistency models (LCM) want the end of the sampling ODE, which takes up to 55 calls of the denoiser.
    """

    def __init__(self, denoiser: nn.Module, scheduler: Any) -> None:
        super().__init__()
        self.denoiser = denoiser
        self.scheduler = scheduler
        schedule_of(scheduler)

    def forward(self, sample: Tensor, timestep: float | Tensor) -> Tensor:
        """The prediction for a sample at one timestep, or at one for each sample."""
        schedule = schedule_of(self.scheduler)
        times = timestep.reshape(-1).tolist() if isinstance(timestep, Tensor) else np.ravel(timestep).tolist()
        x = sample if sample.dtype == torch.float64 else sample.float()
        by_time = {}
        for t in set(times):
            mix = schedule.mix(t)
            of_clean, of_noise = schedule.output(mix)
            per_step = of_noise / mix.noise if mix.noise else 0.0
            by_time[t] = (mix.scale, mix.sigma, mix.signal, of_clean, per_step)
        numbers: Any = by_time[times[0]]
        if len(by_time) > 1:
            numbers = x.new_tensor([by_time[t] for t in times]).T.view(5, -1, *[1] * (x.ndim - 1))
        scale, sigma, signal, of_clean, per_step = numbers
        if schedule.wants_consistency:
            clean = self._descend(x / scale, sigma, max(entry[1] for entry in by_time.values()))
        else:
            clean = self.denoiser(x / scale, sigma)
        return (of_clean * clean + per_step * (x - signal * clean)).to(sample.dtype)

    @torch.no_grad()
    def sample(self, noise: Tensor, steps: int = 50, **step_options: Any) -> Tensor:
        """New samples from standard normal `noise` [B, *shape]. Keywords go to `scheduler.step`.

        They end on the manifold, also where the schedule stops early or its last step leaves noise.
        """
        scheduler = self.scheduler
        parameters = _step_parameters(scheduler)
        scheduler.set_timesteps(steps)
        x = noise * getattr(scheduler, "init_noise_sigma", 1)
        times = scheduler.timesteps
        # The last step of second order often spans a tenfold fall of σ, and then overshoots far.
        last_call, jump = (len(times) - 3, 0.0) if getattr(scheduler, "order", 1) == 2 else (len(times) - 1, _LAST_JUMP)
        for n, (t, after) in enumerate(zip_longest(times, times[1:])):
            scaled = scheduler.scale_model_input(x, t) if hasattr(scheduler, "scale_model_input") else x
            mix = schedule_of(scheduler).mix(float(t))
            if n == max(last_call, 0) and mix.sigma > jump:
                return self._descend(scaled / mix.scale, mix.sigma, mix.sigma).to(x.dtype)
            stride = {"prev_timestep": after} if "prev_timestep" in parameters else {}
            x = scheduler.step(self(scaled, t), t, x, **stride | step_options).prev_sample
        left = schedule_of(scheduler).last()
        return self.denoiser(x / left.scale, left.sigma) if left.noise else x

    def _descend(self, x: Tensor, sigma: Any, highest: float) -> Tensor:
        """The end of the probability-flow ODE from x, by DPM-Solver++(2M). `highest` is the largest σ.

        One jump to 0 would give the mean of all that x may be, and not one of them.
        """
        before = None
        while highest > _LOWEST:
            now = self.denoiser(x, sigma)
            x = torch.lerp(now if before is None else 1.5 * now - 0.5 * before, x, _FALL)
            before, sigma, highest = now, sigma * _FALL, highest * _FALL
        return self.denoiser(x, sigma)


def _step_parameters(scheduler: Any) -> list[str]:
    """The names of the parameters of a scheduler's `step`. Raises if `sample` cannot drive it."""
    name = type(scheduler).__name__
    parameters = list(inspect.signature(scheduler.step).parameters)
    if any(kind.__name__.endswith("InverseScheduler") for kind in type(scheduler).__mro__):
        raise ValueError(f"{name} goes from data to noise, so it draws no samples: call the adapter in your own loop")
    if more := [wanted for wanted in ("original_image", "old_pred_original_sample") if wanted in parameters]:
        raise ValueError(f"the steps of {name} need {more[0]}: call the adapter in your own loop")
    return parameters
