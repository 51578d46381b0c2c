"""The score, from the posterior mean."""

import torch
from torch import Tensor

from ..model import Model
from ..native.precision import exact_products
from . import operator
from .call import Call, decode
from .dispatch import widest
from .estimate import deviations, prepare
from .kept import kept_columns


def score(model: Model, x: Tensor, call: Call) -> Tensor:
    """Tweedie's formula for x [B, D]: the noise's inverse covariance, times the step to the posterior mean."""
    if not call.known:  # the density of the data itself, as finely as the model resolves it
        call = decode(model, model.rules.sigma)
    sigma = call.sigma
    readable = isinstance(sigma, float) or (isinstance(sigma, Tensor) and sigma.is_cpu)
    if readable and not torch.compiler.is_compiling() and torch.as_tensor(sigma == 0, device="cpu").any():
        raise ValueError("the score needs sigma > 0: clean samples have no density")
    x = x.to(widest(x))  # the step is a small difference, and is divided by σ²
    prepared = prepare(model, x, call, "mixed")
    step = operator.denoise(model, prepared.rows, prepared.sigma, "mixed", call.white) - prepared.rows
    unit = deviations(model, call, prepared)
    scaled = step / unit
    whitener = model.frame.whitener
    if whitener is not None and not call.white:
        with exact_products(x):
            scaled = whitener.encode_adjoint(whitener.encode(scaled))
    columns = kept_columns(model, x)
    if columns is not None:
        filled = columns.restored(x, x.nan_to_num(0), None)
        scaled = torch.where(columns.mask, (columns.restored(x, step, unit) - filled) / unit, scaled)
    return scaled / unit
