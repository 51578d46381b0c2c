"""A denoiser's methods as one operator, in which `torch.compile` sees nothing that learning changes.

A traced call would be compiled anew for each size of the graph and each estimate of σ. This operator finds its module
when it runs. `torch.export` needs a program that stands alone, and gets the operator of `operator.py` instead.
"""

from collections import deque
from collections.abc import Callable
from itertools import count
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from ..model import Model
from ..model.buffers import GraphBuffers
from ..native.torch_private import recording_gradients
from .operator import OUTSIDE_CUDA_GRAPHS, as_tensor

Method = Callable[[Model, Tensor, Any], Tensor]  # of x and σ
_REMEMBERED = 4  # models, for backward passes that are still to come
_handles: "WeakValueDictionary[int, Handle]" = WeakValueDictionary()
_numbers = count()


class Handle:
    """How the operator finds the buffers of a module, and its methods by their names."""

    def __init__(self, buffers: GraphBuffers, methods: Callable[[str], Method]) -> None:
        self.buffers, self.methods, number = buffers, methods, next(_numbers)
        with torch.inference_mode(False):
            self.number = torch.tensor(number, device="cpu")  # a tensor, or each module would be compiled for itself
        self.models: deque[tuple[int, Model]] = deque(maxlen=_REMEMBERED)
        _handles[number] = self

    def remember(self, model: Model) -> int:
        if not self.models or self.models[-1][1] is not model:
            self.models.append((next(_numbers), model))
        return self.models[-1][0]

    def call(self, method: str, x: Tensor, sigma: Any, axes: int = 0) -> Tensor:
        """The result has the shape of x without so many last `axes`."""
        is_number = isinstance(sigma, (int, float))  # torch 2.6 traces no union
        form = sigma if isinstance(sigma, str) else "number" * is_number
        level = (
            as_tensor(float(sigma)) if form == "number" else None if form or sigma is None else torch.as_tensor(sigma)
        )
        return _call(x, level, self.number, method, form, axes)[0]


def _level(sigma: Tensor | None, form: str) -> Any:
    return float(sigma) if sigma is not None and form == "number" else form or sigma


@torch.library.custom_op("torch_mt::call", mutates_args=(), **OUTSIDE_CUDA_GRAPHS)
def _call(x: Tensor, sigma: Tensor | None, handle: Tensor, method: str, form: str, axes: int) -> tuple[Tensor, Tensor]:
    own = _handles[int(handle)]
    model = own.buffers.model()
    result = own.methods(method)(model, x.detach(), _level(None if sigma is None else sigma.detach(), form))
    return result.contiguous(), torch.tensor(own.remember(model), device="cpu")


@_call.register_fake
def _(x: Tensor, sigma: Tensor | None, handle: Tensor, method: str, form: str, axes: int) -> tuple[Tensor, Tensor]:
    result = x.real.new_empty(x.shape[: x.ndim - axes]) if method == "log_prob" else x.new_empty(x.shape)
    return result, torch.empty_like(handle)


@torch.library.custom_op(
    "torch_mt::call_backward",
    mutates_args=(),
    **OUTSIDE_CUDA_GRAPHS,
    schema="(Tensor x, Tensor? sigma, Tensor handle, Tensor number, Tensor grad, str method, str form, bool in_sigma)"
    " -> Tensor[]",  # which torch 2.6 cannot infer from `list`
)
def _gradients(
    x: Tensor,
    sigma: Tensor | None,
    handle: Tensor,
    number: Tensor,
    grad: Tensor,
    method: str,
    form: str,
    in_sigma: bool,
) -> list[Tensor]:
    own = _handles[int(handle)]
    if (model := dict(own.models).get(int(number))) is None:
        raise RuntimeError(
            f"the denoiser has changed over {_REMEMBERED} times since this compiled call: go backward sooner"
        )
    with recording_gradients():
        leaves = [part.detach().requires_grad_() for part in (x, sigma)[: 1 + in_sigma] if part is not None]
        result = own.methods(method)(model, leaves[0], leaves[1] if in_sigma else _level(sigma, form))
        found = torch.autograd.grad(result, leaves, grad, materialize_grads=True)
    return [part.clone(memory_format=torch.contiguous_format) for part in found]


@_gradients.register_fake
def _(x: Tensor, sigma: Tensor, *others: Any) -> list[Tensor]:
    return [part.new_empty(part.shape) for part in (x, sigma)[: 1 + others[-1]]]


def _save(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    x, sigma, handle, ctx.method, ctx.form, _ = inputs
    ctx.save_for_backward(x, sigma, handle, output[1])


def _backward(ctx: Any, grad: Tensor, _: Any) -> tuple:
    in_sigma = ctx.needs_input_grad[1]
    found = _gradients(*ctx.saved_tensors, grad, ctx.method, ctx.form, in_sigma)
    return found[0], found[1] if in_sigma else None, None, None, None, None


_call.register_autograd(_backward, setup_context=_save)
