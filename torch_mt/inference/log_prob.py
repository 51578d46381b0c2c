"""The log density of noisy rows as autograd sees it. Its gradient is the score, which Tweedie's formula gives."""

import math
from typing import Any

import torch
from torch import Tensor

from ..model import Model
from .assessment import assess
from .call import CallOptions
from .density import log_density
from .dispatch import widest
from .estimate import at_some_noise, score
from .operator import leading

_STEP = 0.01  # in log σ, of the central difference that gives the gradient in σ


def _value(model: Model, x: Tensor, call: CallOptions) -> Tensor:
    """That of `assess`, by the kernels if the rows need no more than those."""
    if not call.plain or call.sigma is None or model.rules.quiet_directions or not len(x):
        return assess(model, x, call).log_density
    sigma = torch.as_tensor(call.sigma, dtype=widest(x)).to(x.device).reshape(-1)
    return log_density(model, x, sigma, call.white)


def _at(call: CallOptions, sigma: Tensor | None) -> CallOptions:
    return call if sigma is None else call._replace(sigma=sigma)


class _LogProb(torch.autograd.Function):
    """`sigma` [B] stands in for that of the call, if that is a tensor."""

    @staticmethod
    def forward(x: Tensor, sigma: Tensor | None, model: Model, call: CallOptions) -> Tensor:
        return _value(model, x.detach().contiguous(), _at(call, None if sigma is None else sigma.detach())).to(x.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.model, ctx.call = inputs[2:]
        ctx.save_for_backward(*inputs[:2])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:
        (x, sigma), in_x, in_sigma = ctx.saved_tensors, None, None
        if ctx.needs_input_grad[0]:
            in_x = grad[:, None] * score(ctx.model, x, _at(ctx.call, sigma)).to(x.dtype)
        if ctx.needs_input_grad[1]:
            wide = x.to(widest(x))
            above, below = (
                _LogProb.apply(wide, sigma * math.exp(step), ctx.model, ctx.call) for step in (_STEP, -_STEP)
            )
            in_sigma = (grad * (above - below)).to(sigma) / (2 * _STEP * sigma)
        return in_x, in_sigma, None, None

    @staticmethod
    def vmap(info: Any, axes: tuple, x: Tensor, sigma: Tensor | None, *others: Any) -> tuple[Tensor, int]:
        x = leading(info, x, axes[0])
        sigma = None if sigma is None else leading(info, sigma, axes[1]).flatten()
        return _LogProb.apply(x.flatten(0, 1), sigma, *others).view(x.shape[:2]), 0


def log_prob(model: Model, x: Tensor, call: CallOptions) -> Tensor:
    """For rows x [B, D]."""
    call = at_some_noise(model, call)
    return _LogProb.apply(x, call.sigma.expand(len(x)) if isinstance(call.sigma, Tensor) else None, model, call)
