"""The score, from the posterior mean."""

import torch
from torch import Tensor

from ..model import Model
from ..native.modes import exact_products
from . import operator
from .dispatch import widest
from .estimate import Level, prepare


def score(model: Model, x: Tensor, sigma: Level) -> Tensor:
    """Tweedie's formula for x [B, D]: the noise's inverse covariance, times the step to the posterior mean."""
    readable = isinstance(sigma, float) or (isinstance(sigma, Tensor) and sigma.is_cpu)
    if readable and not torch.compiler.is_compiling() and torch.as_tensor(sigma == 0, device="cpu").any():
        raise ValueError("the score needs sigma > 0: clean samples have no density")
    call = prepare(model, x.to(widest(x)), sigma, "mixed")  # the step is a small difference, and is divided by σ²
    step = operator.denoise(model, call.rows, call.sigma, "mixed", call.white) - call.rows
    if call.white:
        return step / call.sigma[:, None] / call.sigma[:, None]
    frame = model.frame
    unit = frame.scaling.to(step.dtype).unit * (call.sigma[:, None] / model.rules.sigma)
    scaled = step / unit
    if frame.whitener is not None:
        with exact_products(x):
            scaled = frame.whitener.encode_adjoint(frame.whitener.encode(scaled))
    return scaled / unit
