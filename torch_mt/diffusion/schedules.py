"""What each family of diffusers' schedulers puts into a network, and what it wants back.

The schedulers share method names but not their meaning, so each is listed by name, and one that is not is refused.
"""

import math
from typing import Any, NamedTuple

_LEAST_SIGNAL = 1e-6  # in a schedule that begins with pure noise
_PREDICTIONS = ("epsilon", "sample", "v_prediction")


class Mix(NamedTuple):
    """A sample is signal·clean + noise·(standard normal)."""

    signal: float
    noise: float

    @classmethod
    def of_unit_variance(cls, sigma: float) -> "Mix":
        return cls(1 / math.hypot(1, sigma), sigma / math.hypot(1, sigma))

    @property
    def sigma(self) -> float:
        return self.noise / self.scale

    @property
    def scale(self) -> float:
        return max(self.signal, _LEAST_SIGNAL)


class Prediction(NamedTuple):
    """The network gives of_clean·clean + of_noise·(the standard normal part)."""

    of_clean: float
    of_noise: float


class Schedule:
    """Variance preserving, with a table of ᾱ at the timesteps of training."""

    predictions: tuple[str, ...] = _PREDICTIONS

    def __init__(self, scheduler: Any) -> None:
        self.scheduler = scheduler
        self.config = scheduler.config
        self.prediction = self.config.get("prediction_type", self.predictions[0])
        self.wants_consistency = any(kind.__name__.endswith("LCMScheduler") for kind in type(scheduler).__mro__)

    def mix(self, timestep: float) -> Mix:
        """The shares of signal and noise in what `scale_model_input` gives at this timestep."""
        return self._from_table(float(self.scheduler.alphas_cumprod[int(timestep)]))

    def output(self, mix: Mix) -> Prediction:
        outputs = {"sample": (1, 0), "epsilon": (0, 1), "v_prediction": (-mix.noise, mix.signal)}
        return Prediction(*outputs.get(self.prediction, (-1, 1)))

    def last(self) -> Mix:
        """The shares of signal and noise in what the last step gives."""
        return self._from_table(float(getattr(self.scheduler, "final_alpha_cumprod", 1)))

    @staticmethod
    def _from_table(share: float) -> Mix:
        return Mix(math.sqrt(share), math.sqrt(1 - share))

    def _step(self, timestep: float) -> int | None:
        """The step that the scheduler will take at this timestep, which may stand in its list twice."""
        scheduler = self.scheduler
        listed = [] if scheduler.timesteps is None else scheduler.timesteps.tolist()
        places = [n for n, t in enumerate(listed) if t == timestep]
        known = (getattr(scheduler, name, None) for name in ("step_index", "begin_index"))
        return next((n for n in known if n in places), places[:2][-1] if places else None)


class _ToTimestepZero(Schedule):
    """A schedule whose last step ends at timestep zero of the table."""

    def last(self) -> Mix:
        return self.mix(0)


class _Karras(Schedule):
    """Works on clean + σ·noise, and scales that to unit variance for the network."""

    def mix(self, timestep: float) -> Mix:
        step = self._step(timestep)
        return super().mix(timestep) if step is None else Mix.of_unit_variance(float(self._sigma(step)))

    def _sigma(self, step: int) -> Any:
        return self.scheduler.sigmas[step]

    def last(self) -> Mix:
        return Mix(1, float(self.scheduler.sigmas[-1]))


class _Midpoint(_Karras):
    """Every second call is midway to the next σ, or to the lower one that an ancestral step aims at."""

    def _sigma(self, step: int) -> Any:
        scheduler = self.scheduler
        if step % 2 == 0:
            return scheduler.sigmas[step]
        target = scheduler.sigmas_down[step - 1] if hasattr(scheduler, "sigmas_down") else scheduler.sigmas[step]
        return (scheduler.sigmas[step - 1] * target).sqrt()


class _Flow(Schedule):
    """Flow matching: (1 − s)·clean + s·noise, and its velocity."""

    predictions = ("flow_prediction",)

    def mix(self, timestep: float) -> Mix:
        step = self._step(timestep)
        share = timestep / self.config.num_train_timesteps if step is None else float(self.scheduler.sigmas[step])
        return Mix(share, 1 - share) if self.config.get("invert_sigmas") else Mix(1 - share, share)

    def output(self, mix: Mix) -> Prediction:
        return Prediction(1, -1) if self.config.get("invert_sigmas") else Prediction(-1, 1)

    def last(self) -> Mix:
        return Mix(1, 0)


class _RisingFlow(_Flow):
    """Flow matching whose time runs from the noise to the data."""

    def mix(self, timestep: float) -> Mix:
        return Mix(timestep, 1 - timestep)

    def output(self, mix: Mix) -> Prediction:
        return Prediction(1, -1)


class _Multistep(Schedule):
    """A multistep solver. Until `set_timesteps`, its `sigmas` do not go with its `timesteps`."""

    def __init__(self, scheduler: Any) -> None:
        super().__init__(scheduler)
        self._flows = bool(self.config.get("use_flow_sigmas"))
        if self._flows:
            self.predictions = ("flow_prediction", "epsilon", "sample")

    def _at(self, sigma: float) -> Mix:
        return Mix(1 - sigma, sigma) if self._flows else Mix.of_unit_variance(sigma)

    def mix(self, timestep: float) -> Mix:
        step = None if self.scheduler.num_inference_steps is None else self._step(timestep)
        if step is not None:
            return self._at(float(self.scheduler.sigmas[step]))
        return self._at(timestep / self.config.num_train_timesteps) if self._flows else super().mix(timestep)

    def last(self) -> Mix:
        return self._at(float(self.scheduler.sigmas[-1]))


class _Preconditioned(_Karras):
    """EDM: the scheduler makes c_skip·x + c_out·output of what the network gives."""

    predictions = ("epsilon", "v_prediction")

    def mix(self, timestep: float) -> Mix:
        step = self._step(timestep)
        sigma = self._sigma_at(timestep) if step is None else float(self.scheduler.sigmas[step])
        scale = self.scheduler.precondition_inputs(1.0, sigma)
        return Mix(scale, scale * sigma)

    def _sigma_at(self, timestep: float) -> float:
        return math.exp(4 * timestep)

    def output(self, mix: Mix) -> Prediction:
        sigma = mix.noise / mix.signal
        skip, out = (self.scheduler.precondition_outputs(x, y, sigma) for x, y in ((1.0, 0.0), (0.0, 1.0)))
        return Prediction((1 - skip) / out, -skip * sigma / out) if out else Prediction(0, 0)


class _Cosine(_Preconditioned):
    """The cosine schedule of the multistep solver for Stable Audio."""

    def _sigma_at(self, timestep: float) -> float:
        return math.tan(timestep * math.pi / 2)


class _Angles(Schedule):
    """A schedule whose timestep is the angle between signal and noise, in quarter turns."""

    predictions = ("v_prediction",)

    def mix(self, timestep: float) -> Mix:
        return Mix(math.cos(timestep * math.pi / 2), math.sin(timestep * math.pi / 2))


_FAMILIES = {
    Schedule: "CogVideoXDDIM CogVideoXDPM DDIM DDIMInverse DDIMParallel DDPM DDPMParallel LCM PNDM RePaint UnCLIP",
    _ToTimestepZero: "TCD",
    _Karras: "EulerAncestralDiscrete EulerDiscrete HeunDiscrete LMSDiscrete",
    _Midpoint: "DPMSolverSDE KDPM2Discrete KDPM2AncestralDiscrete",
    _Multistep: "DEISMultistep DPMSolverMultistep DPMSolverMultistepInverse DPMSolverSinglestep SASolver "
    "UniPCMultistep",
    _Preconditioned: "EDMDPMSolverMultistep EDMEuler",
    _Cosine: "CosineDPMSolverMultistep",
    _Flow: "FlowMapEulerDiscrete FlowMatchEulerDiscrete FlowMatchHeunDiscrete FlowMatchLCM LTXEulerAncestralRF",
    _RisingFlow: "MiniMaxH3",
    _Angles: "IPNDM",
}
_BY_NAME = {f"{name}Scheduler": family for family, names in _FAMILIES.items() for name in names.split()}


def _family(scheduler: Any) -> type[Schedule] | None:
    """A class of the user's own is taken for the one that it inherits from, or else by what it has."""
    for kind in type(scheduler).__mro__:
        if kind.__module__.startswith("diffusers.") and kind.__name__.endswith("Scheduler"):
            return _BY_NAME.get(kind.__name__)
    if hasattr(scheduler, "alphas_cumprod"):
        return _Karras if hasattr(scheduler, "sigmas") else Schedule
    return None


def schedule_of(scheduler: Any) -> Schedule:
    """Raises ValueError for a scheduler that the denoiser would serve wrongly."""
    name = type(scheduler).__name__
    family = _family(scheduler)
    if family is None:
        raise ValueError(
            f"{name} is not among the schedulers that the adapter serves, which are those of diffusion, EDM and flow "
            "matching: in a loop of your own, denoiser(x, sigma) is the posterior mean of clean + sigma·noise"
        )
    schedule = family(scheduler)
    config = scheduler.config
    for option in ("clip_sample", "thresholding"):
        if config.get(option):
            raise ValueError(f"{name} would clip every estimate, which pulls it off the manifold: pass {option}=False")
    if config.get("invert_sigmas") and (config.get("stochastic_sampling") or "LCM" in name):
        raise ValueError(f"the steps of {name} that add noise take no account of invert_sigmas: turn it off")
    if schedule.prediction not in schedule.predictions:
        raise ValueError(
            f"the prediction_type of {name} must be one of {', '.join(schedule.predictions)}, "
            f"found {schedule.prediction!r}"
        )
    if str(config.get("variance_type")).startswith("learned"):
        raise ValueError(f"{name} wants a variance, which the denoiser does not predict: pass a fixed variance_type")
    return schedule
