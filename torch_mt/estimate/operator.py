"""The forward pass as autograd, `torch.compile` and `torch.export` see it.

The whole pass is one operator, not the walk alone: which rows walk and how many landmarks each weighs
depends on the data, and the closed-form gradient saves no more than x for the backward pass.
"""

from typing import Any

import torch
from torch import Tensor

from ..graph import Graph, Rules
from . import dispatch

_PLAIN = (Tensor, torch.nn.Parameter)


@torch.library.custom_op("torch_mt::denoise", mutates_args=())
def _denoise(
    x: Tensor, sigma: Tensor | None, graph: list[Tensor], rules: list[float], search: int
) -> tuple[Tensor, Tensor]:
    out, ends = dispatch.denoise(Graph(*graph), Rules._make(rules), x.detach().contiguous(), sigma, search)
    return out, torch.as_tensor(ends).clone(memory_format=torch.contiguous_format)


@_denoise.register_fake
def _(x: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape), x.new_empty(x.shape[0], dtype=torch.int64)


@_denoise.register_vmap
def _(info: Any, axes: tuple, x: Tensor, sigma: Tensor | None, *rest: Any) -> tuple[Any, Any]:
    def leading(array: Tensor, axis: int | None) -> Tensor:
        return array.expand(info.batch_size, *array.shape) if axis is None else array.movedim(axis, 0)

    x = leading(x, axes[0])
    if sigma is not None:
        sigma = leading(sigma, axes[1]).expand(x.shape[:2]).flatten()
    return tuple(y.unflatten(0, x.shape[:2]) for y in _denoise(x.flatten(0, 1), sigma, *rest)), (0, 0)


@torch.library.custom_op("torch_mt::gradients", mutates_args=())
def _gradients(
    graph: list[Tensor], rules: list[float], x: Tensor, sigma: Tensor | None, ends: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor]:
    in_x, in_sigma = dispatch.gradients(Graph(*graph), Rules._make(rules), x, sigma, ends, grad)
    return in_x.contiguous(), in_sigma


@_gradients.register_fake
def _(graph: list[Tensor], rules: list[float], x: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape), x.new_empty(x.shape[0], dtype=torch.float64)


def _like(sigma: Tensor | None, per_row: Tensor) -> Tensor | None:
    return None if sigma is None else per_row.sum_to_size(sigma.shape).to(sigma.device)


def _save(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    x, sigma, ctx.graph, ctx.rules, _ = inputs
    ctx.save_for_backward(x, sigma, output[1])


def _traced_backward(ctx: Any, grad: Tensor, _: Any) -> tuple:
    in_x, in_sigma = _gradients(ctx.graph, ctx.rules, *ctx.saved_tensors, grad)
    return in_x, _like(ctx.saved_tensors[1], in_sigma), [None] * len(ctx.graph), None, None


_denoise.register_autograd(_traced_backward, setup_context=_save)


class _Model:
    """Hides the graph from `torch.func`, which would wrap each of its tensors."""

    def __init__(self, graph: Graph, rules: Rules) -> None:
        self.graph, self.rules = graph, rules


class _Eager(torch.autograd.Function):
    """The same with a backward pass in ordinary torch, for second derivatives and `torch.func`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, sigma: Tensor | None, model: _Model, search: int) -> tuple[Tensor, Tensor]:
        return _denoise(x, sigma, list(model.graph), list(map(float, model.rules)), search)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        x, sigma, ctx.model, _ = inputs
        ctx.save_for_backward(x, sigma, output[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Any) -> tuple:
        x, sigma, ends = ctx.saved_tensors
        in_x, in_sigma = dispatch.gradients(ctx.model.graph, ctx.model.rules, x, sigma, ends, grad)
        return in_x, _like(sigma, in_sigma), None, None


def _as_tensor(sigma: float | Tensor | None) -> Tensor | None:
    # A product, so that torch.compile takes the number as a variable and not as a constant.
    return torch.ones(1, dtype=torch.float64, device="cpu") * sigma if isinstance(sigma, float) else sigma


def denoise(graph: Graph, rules: Rules, x: Tensor, sigma: float | Tensor | None, search: int) -> Tensor:
    """Denoise x [B, D] at sigma, a number or [1] or [B], by the cheapest route that any tracer can follow."""
    dispatch.check_device(graph, x)
    if torch.compiler.is_compiling() or type(x) not in _PLAIN or x.is_meta or torch._C._get_tracing_state():
        return _denoise(x, _as_tensor(sigma), list(graph), [float(rule) for rule in rules], search)[0]
    learning = x.requires_grad or (isinstance(sigma, Tensor) and sigma.requires_grad)
    transformed = torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    if transformed or (learning and torch.is_grad_enabled()):
        return _Eager.apply(x, _as_tensor(sigma), _Model(graph, rules), search)[0]
    return dispatch.denoise(graph, rules, (x.detach() if learning else x).contiguous(), sigma, search)[0]
