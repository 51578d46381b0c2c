"""The forward pass as autograd, `torch.compile` and `torch.export` see it.

The whole pass is one operator, not the walk alone: which rows walk and how many landmarks each weighs
depends on the data, and the closed-form gradient saves no more than x for the backward pass.
"""

from typing import Any

import torch
from torch import Tensor

from ..model import Facts, Model, Rules, flat
from ..native.torch_private import transforms_active
from .dispatch import backend_for
from .interface import SEARCHES, Sigma
from .white import under_white_noise

_PLAIN = (Tensor, torch.nn.Parameter)
# An operator takes only lists. `names` says what each tensor and then each number is, so a program that was
# exported earlier keeps running when a model gains a stage or a rule.
_MODEL = "Tensor[] tensors, float[] numbers, str names"


def _to_lists(model: Model) -> tuple[list[Tensor], list[float], str]:
    tensors = flat.flatten(model)
    return list(tensors.values()), [float(rule) for rule in model.rules], " ".join([*tensors, *Rules._fields])


def _from_lists(tensors: list[Tensor], numbers: list[float], names: str) -> Model:
    labels = names.split()
    named_numbers = zip(labels[len(tensors) :], numbers, strict=True)
    # Switches travel as floats, and must be booleans again: Triton refuses a float as a condition.
    rules = Rules(**{name: Rules.__annotations__[name](number) for name, number in named_numbers})
    return flat.assemble(dict(zip(labels, tensors, strict=False)), rules, Facts())


def _for_noise(model: Model, white: bool) -> Model:
    return under_white_noise(model) if white else model


def _run(model: Model, x: Tensor, sigma: Tensor | None, search: str) -> tuple[Tensor, Tensor]:
    out, ends = backend_for(x).denoise(model, x.detach().contiguous(), sigma, SEARCHES[search])
    return out, torch.as_tensor(ends, device=x.device).clone(memory_format=torch.contiguous_format)


@torch.library.custom_op(
    "torch_mt::estimate",
    mutates_args=(),
    schema=f"(Tensor x, Tensor? sigma, {_MODEL}, str search, bool white) -> (Tensor, Tensor)",
)
def estimate(
    x: Tensor, sigma: Tensor | None, tensors: list[Tensor], numbers: list[float], names: str, search: str, white: bool
) -> tuple[Tensor, Tensor]:
    return _run(_for_noise(_from_lists(tensors, numbers, names), white), x, sigma, search)


@estimate.register_fake
def _(x: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape), x.new_empty(x.shape[0], dtype=torch.int64)


def _leading(info: Any, array: Tensor, axis: int | None) -> Tensor:
    """With the axis that `vmap` runs over first."""
    return array.expand(info.batch_size, *array.shape) if axis is None else array.movedim(axis, 0)


@estimate.register_vmap
def _(info: Any, axes: tuple, x: Tensor, sigma: Tensor | None, *rest: Any) -> tuple[Any, Any]:
    x = _leading(info, x, axes[0])
    if sigma is not None:
        sigma = _leading(info, sigma, axes[1]).expand(x.shape[:2]).flatten()
    return tuple(y.unflatten(0, x.shape[:2]) for y in estimate(x.flatten(0, 1), sigma, *rest)), (0, 0)


@torch.library.custom_op(
    "torch_mt::estimate_backward",
    mutates_args=(),
    schema=f"(Tensor x, Tensor? sigma, Tensor ends, Tensor grad, {_MODEL}, bool white) -> (Tensor, Tensor)",
)
def _estimate_backward(
    x: Tensor,
    sigma: Tensor | None,
    ends: Tensor,
    grad: Tensor,
    tensors: list[Tensor],
    numbers: list[float],
    names: str,
    white: bool,
) -> tuple[Tensor, Tensor]:
    model = _for_noise(_from_lists(tensors, numbers, names), white)
    in_x, in_sigma = backend_for(x).gradients(model, x, sigma, ends, grad)
    return in_x.contiguous(), in_sigma


@_estimate_backward.register_fake
def _(x: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape), x.new_empty(x.shape[0], dtype=torch.float64)


def _shaped_like(sigma: Tensor | None, per_row: Tensor) -> Tensor | None:
    return None if sigma is None else per_row.sum_to_size(sigma.shape).to(sigma.device)


def _save(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    x, sigma, ctx.tensors, ctx.numbers, ctx.names, _, ctx.white = inputs
    ctx.save_for_backward(x, sigma, output[1])


def _traced_backward(ctx: Any, grad: Tensor, _: Any) -> tuple:
    x, sigma, ends = ctx.saved_tensors
    in_x, in_sigma = _estimate_backward(x, sigma, ends, grad, ctx.tensors, ctx.numbers, ctx.names, ctx.white)
    return in_x, _shaped_like(sigma, in_sigma), [None] * len(ctx.tensors), None, None, None, None


estimate.register_autograd(_traced_backward, setup_context=_save)


class _Eager(torch.autograd.Function):
    """The same with a backward pass in ordinary torch, for second derivatives and `torch.func`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, sigma: Tensor | None, model: Model, search: str, white: bool) -> tuple[Tensor, Tensor]:
        if transforms_active():
            return estimate(x, sigma, *_to_lists(model), search, white)
        return _run(_for_noise(model, white), x, sigma, search)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        x, sigma, ctx.model, _, ctx.white = inputs
        ctx.save_for_backward(x, sigma, output[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Any) -> tuple:
        x, sigma, ends = ctx.saved_tensors
        in_x, in_sigma = backend_for(x).gradients(_for_noise(ctx.model, ctx.white), x, sigma, ends, grad)
        return in_x, _shaped_like(sigma, in_sigma), None, None, None


@torch.library.custom_op(
    "torch_mt::unfamiliar", mutates_args=(), schema=f"(Tensor x, Tensor suspects, {_MODEL}) -> Tensor"
)
def _unfamiliar(x: Tensor, suspects: Tensor, tensors: list[Tensor], numbers: list[float], names: str) -> Tensor:
    return backend_for(x).unfamiliar(_from_lists(tensors, numbers, names), x, suspects)


@_unfamiliar.register_fake
def _(x: Tensor, suspects: Tensor, *_: Any) -> Tensor:
    return torch.empty_like(suspects)


@_unfamiliar.register_vmap
def _(info: Any, axes: tuple, x: Tensor, suspects: Tensor, *rest: Any) -> tuple[Tensor, int]:
    suspects = _leading(info, suspects, axes[1])
    return _unfamiliar(_leading(info, x, axes[0]).flatten(0, 1), suspects.flatten(), *rest).view(suspects.shape), 0


def unfamiliar(model: Model, x: Tensor, suspects: Tensor) -> Tensor:
    """See `Backend.unfamiliar`."""
    return _unfamiliar(x, suspects, *_to_lists(model))


def as_tensor(sigma: Sigma) -> Tensor | None:
    # A product, so that torch.compile takes the number as a variable and not as a constant.
    return torch.ones(1, dtype=torch.float64, device="cpu") * sigma if isinstance(sigma, float) else sigma


def _is_traced(x: Tensor) -> bool:
    return torch.compiler.is_compiling() or type(x) not in _PLAIN or x.is_meta or torch.jit.is_tracing()


def runs_eagerly(x: Tensor) -> bool:
    """Whether Python may branch on the values of x."""
    return not (_is_traced(x) or transforms_active())


def denoise(model: Model, x: Tensor, sigma: Sigma, search: str, white: bool) -> Tensor:
    """Denoise x [B, D] by the cheapest route that whatever is watching can follow.

    σ scales the training noise, or with `white` is the level of white noise.
    """
    if _is_traced(x):
        return estimate(x, as_tensor(sigma), *_to_lists(model), search, white)[0]
    requires_grad = x.requires_grad or (isinstance(sigma, Tensor) and sigma.requires_grad)
    if transforms_active() or (requires_grad and torch.is_grad_enabled()):
        return _Eager.apply(x, as_tensor(sigma), model, search, white)[0]
    rows = (x.detach() if requires_grad else x).contiguous()
    return backend_for(x).denoise(_for_noise(model, white), rows, sigma, SEARCHES[search])[0]


def project(model: Model, x: Tensor) -> Tensor:
    """Each row on the tangent basis of its landmark, however unlike the training data it is."""
    rules = model.rules._replace(projection=True, linear_share=0.0)
    return denoise(Model(model.frame, model.mixture, model.graph, rules, model.facts), x, None, "mixed", False)
