"""The score, from the posterior mean."""

import torch
from torch import Tensor

from ..model import Model
from . import operator
from .estimate import Level, prepare


def score(model: Model, x: Tensor, sigma: Level) -> Tensor:
    """Tweedie's formula for x [B, D]: the noise's inverse covariance, times the step to the posterior mean."""
    if isinstance(sigma, (float, Tensor)) and not torch.compiler.is_compiling():
        given = torch.as_tensor(sigma, dtype=torch.float64)
        if given.is_cpu and (given == 0).any():
            raise ValueError("the score needs sigma > 0: clean samples have no density")
    call = prepare(model, x.double(), sigma, "mixed")  # the step is a small difference, and is divided by σ²
    step = operator.denoise(model, call.rows, call.sigma, "mixed", call.white) - call.rows
    if call.white:
        return step / call.sigma[:, None] / call.sigma[:, None]
    frame = model.frame
    unit = frame.scaling.unit * (call.sigma[:, None] / model.rules.sigma)
    scaled = step / unit
    if frame.whitener is not None:
        scaled = frame.whitener.encode_adjoint(frame.whitener.encode(scaled))
    return scaled / unit
