"""The shortest way to the kernels on CUDA: it repeats a plan that the back end has run once. This imports Triton."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...inputs.arguments import batch_shape, noise_levels
from ...model import Model
from ..cuda.backend import request_for
from ..cuda.launches import WIDEST, forward_plan, is_aligned, run_for_estimates, run_forward
from ..cuda.plan import Plan
from ..dispatch import backend_for
from ..interface import MIXED
from ..reference.familiarity import is_guarded
from .plain import REMEMBERED, is_plain


class _Way(NamedTuple):
    """How the kernels take samples of one shape, at one level or at levels of one shape."""

    plan: Plan  # that gives the ends, for a backward pass
    for_estimates: Plan
    batch: int
    variance: float


class OnCuda:
    """What the calls need of a model on a GPU."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._device = model.mixture.landmarks.get_device()
        self._ways: dict[tuple, _Way | None] = {}

    def _way_for(self, x: Tensor, sigma: Any) -> _Way | None:
        model, on_device = self.model, type(sigma) is Tensor
        if not is_plain(model, None if sigma is None else 1.0) or model.mixture.rank > WIDEST:
            return None
        shape = batch_shape(x, tuple(model.facts.shape))
        levels = noise_levels(sigma, shape) if on_device else sigma
        if not (batch := math.prod(shape)) or (isinstance(levels, Tensor) and levels.numel() != sigma.numel()):
            return None
        asked = request_for(model, x, levels, MIXED)
        guarded = sigma is None and is_guarded(model)
        plan, for_estimates = (forward_plan(model, batch, asked, guarded, ends) for ends in (True, False))
        # Even the first call goes this way, as activation checkpointing needs a repeated call to save the same tensors.
        if not plan.has_run:
            backend_for(x).denoise(model, x.detach().view(batch, -1), levels, MIXED)
        return _Way(plan, for_estimates, batch, asked.variance) if plan.has_run else None

    def _is_ready(self, tensor: Tensor) -> bool:
        return tensor.dtype is torch.float32 and tensor.get_device() == self._device and tensor.is_contiguous()

    def call(self, x: Tensor, sigma: Any) -> Tensor | None:
        if not (self._is_ready(x) and is_aligned(x) and torch.cuda.current_device() == self._device):
            return None
        levels = sigma if type(sigma) is Tensor else None
        if levels is not None and (levels.requires_grad or not self._is_ready(levels)):
            return None
        key = (x.shape, sigma if levels is None else levels.shape)
        if (way := self._ways.get(key)) is None and key not in self._ways:
            if len(self._ways) >= REMEMBERED:
                self._ways.clear()
            way = self._ways[key] = self._way_for(x, sigma)
        if way is None:
            return None
        if x.requires_grad and torch.is_grad_enabled():
            return _WithGradient.apply(x, levels, self.model, way, sigma if levels is None else None)
        return run_for_estimates(way.for_estimates, x, levels, way.variance)


class _WithGradient(torch.autograd.Function):
    """The same call, for an x that requires a gradient."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, levels: Tensor | None, model: Model, way: _Way, sigma: float | None) -> Tensor:
        y, ends = run_forward(way.plan, x, way.batch, levels, way.variance)
        ctx.save_for_backward(x, levels)
        ctx.call = (model, ends, sigma)
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:
        (x, levels), (model, ends, sigma) = ctx.saved_tensors, ctx.call
        rows, grads = x.reshape(ends.shape[0], -1), grad.reshape(ends.shape[0], -1)
        sigma = sigma if levels is None else levels.reshape(-1)
        in_x = backend_for(x).gradients(model, rows, sigma, MIXED, ends, grads)[0]
        return in_x.reshape(x.shape), None, None, None, None
