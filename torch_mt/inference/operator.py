"""The forward pass as autograd, `torch.compile` and `torch.export` see it.

The whole pass is one operator, not the walk alone: which rows walk and how many landmarks each weighs
depends on the data, and the closed-form gradient saves no more than x for the backward pass.
"""

from typing import Any

import torch
from torch import Tensor

from ..model import FitSummary, InferenceRules, Model, flat
from ..native.torch_private import transforms_active
from .dispatch import backend_for
from .interface import SEARCHES, Sigma
from .white import under_white_noise

_PLAIN = (Tensor, torch.nn.Parameter)
# An operator takes only lists. `names` says what each tensor and then each number is, so a program that was
# exported earlier keeps running when a model gains a stage or a rule.
_MODEL = "Tensor[] tensors, float[] numbers, str names"
# The operators read a σ on the host, and keep tables on the device from call to call. A CUDA graph of the user's own
# allows both. Those of `torch.compile` would miss a new σ and hand the tables' memory out again, so they are told.
OUTSIDE_CUDA_GRAPHS: dict[str, Any] = (
    {"tags": (torch.Tag.cudagraph_unsafe,)} if hasattr(torch.Tag, "cudagraph_unsafe") else {}  # since torch 2.8
)


def _to_lists(model: Model) -> tuple[list[Tensor], list[float], str]:
    tensors = flat.flatten(model)
    numbers = [float(number) for number in (*model.rules, model.facts.estimated_mse or 0)]
    return list(tensors.values()), numbers, " ".join([*tensors, *InferenceRules._fields, "estimated_mse"])


def _from_lists(tensors: list[Tensor], numbers: list[float], names: str) -> Model:
    labels = names.split()
    named_numbers = dict(zip(labels[len(tensors) :], numbers, strict=True))
    facts = FitSummary(estimated_mse=named_numbers.pop("estimated_mse", 0) or None)
    # Switches travel as floats, and must be booleans again: Triton refuses a float as a condition.
    rules = InferenceRules(
        **{name: InferenceRules.__annotations__[name](number) for name, number in named_numbers.items()}
    )
    return flat.assemble(dict(zip(labels, tensors, strict=False)), rules, facts)


def _for_noise(model: Model, white: bool) -> Model:
    return under_white_noise(model) if white else model


def _run(model: Model, x: Tensor, sigma: Sigma, search: str) -> tuple[Tensor, Tensor]:
    out, ends = backend_for(x).denoise(model, x.detach().contiguous(), sigma, SEARCHES[search])
    return out, ends if isinstance(ends, Tensor) else torch.from_numpy(ends.copy())


@torch.library.custom_op(
    "torch_mt::estimate",
    mutates_args=(),
    **OUTSIDE_CUDA_GRAPHS,
    schema=f"(Tensor x, Tensor? sigma, {_MODEL}, str search, bool white) -> (Tensor, Tensor)",
)
def estimate(
    x: Tensor, sigma: Tensor | None, tensors: list[Tensor], numbers: list[float], names: str, search: str, white: bool
) -> tuple[Tensor, Tensor]:
    return _run(_for_noise(_from_lists(tensors, numbers, names), white), x, sigma, search)


@estimate.register_fake
def _(x: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape), x.new_empty(x.shape[0], dtype=torch.int64)


def leading(info: Any, array: Tensor, axis: int | None) -> Tensor:
    """Move the axis that `vmap` runs over to the front."""
    return array.expand(info.batch_size, *array.shape) if axis is None else array.movedim(axis, 0)


@estimate.register_vmap
def _(info: Any, axes: tuple, x: Tensor, sigma: Tensor | None, *rest: Any) -> tuple[Any, Any]:
    x = leading(info, x, axes[0])
    if sigma is not None:
        sigma = leading(info, sigma, axes[1]).expand(x.shape[:2]).flatten()
    return tuple(y.unflatten(0, x.shape[:2]) for y in estimate(x.flatten(0, 1), sigma, *rest)), (0, 0)


@torch.library.custom_op(
    "torch_mt::estimate_backward",
    mutates_args=(),
    **OUTSIDE_CUDA_GRAPHS,
    schema=f"(Tensor x, Tensor? sigma, Tensor ends, Tensor grad, {_MODEL}, str search, bool white) -> (Tensor, Tensor)",
)
def _estimate_backward(
    x: Tensor,
    sigma: Tensor | None,
    ends: Tensor,
    grad: Tensor,
    tensors: list[Tensor],
    numbers: list[float],
    names: str,
    search: str,
    white: bool,
) -> tuple[Tensor, Tensor]:
    model = _for_noise(_from_lists(tensors, numbers, names), white)
    in_x, in_sigma = backend_for(x).gradients(model, x, sigma, SEARCHES[search], ends, grad)
    return in_x.contiguous(), in_sigma


@_estimate_backward.register_fake
def _(x: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape), x.new_empty(x.shape[0])


def _in_sigma(ctx: Any, sigma: Tensor, per_row: Tensor) -> Tensor | None:
    """The gradient in σ, only where it is asked for, since a σ on the host would wait for it."""
    return per_row.sum_to_size(sigma.shape).to(sigma.device).to(sigma.dtype) if ctx.needs_input_grad[1] else None


def _save(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    x, sigma, ctx.tensors, ctx.numbers, ctx.names, ctx.search, ctx.white = inputs
    ctx.save_for_backward(x, sigma, output[1])


def _traced_backward(ctx: Any, grad: Tensor, _: Any) -> tuple:
    x, sigma, ends = ctx.saved_tensors
    in_x, in_sigma = _estimate_backward(
        x, sigma, ends, grad, ctx.tensors, ctx.numbers, ctx.names, ctx.search, ctx.white
    )
    return in_x, _in_sigma(ctx, sigma, in_sigma), [None] * len(ctx.tensors), None, None, None, None


estimate.register_autograd(_traced_backward, setup_context=_save)


class _Eager(torch.autograd.Function):
    """The operator with a backward pass in ordinary torch, for second derivatives and `torch.func`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, sigma: Sigma, model: Model, search: str, white: bool) -> tuple[Tensor, Tensor]:
        if transforms_active():
            return estimate(x, as_tensor(sigma), *_to_lists(model), search, white)
        return _run(_for_noise(model, white), x, sigma, search)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        x, sigma, ctx.model, ctx.search, ctx.white = inputs
        tensor, ctx.number = (sigma, None) if isinstance(sigma, Tensor) else (None, sigma)
        ctx.save_for_backward(x, tensor, output[1])
        ctx.set_materialize_grads(False)  # zeros for the landmarks would be a launch

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: Any) -> tuple:
        x, sigma, ends = ctx.saved_tensors
        if grad is None:
            return None, None, None, None, None
        model, level = _for_noise(ctx.model, ctx.white), ctx.number if sigma is None else sigma
        in_x, in_sigma = backend_for(x).gradients(model, x, level, SEARCHES[ctx.search], ends, grad)
        return in_x, _in_sigma(ctx, sigma, in_sigma), None, None, None


def _for_each_row(method: str, argument: str) -> Any:
    """The operator for a method of the back ends that takes rows and one value for each, and gives another."""

    @torch.library.custom_op(
        f"torch_mt::{method}",
        mutates_args=(),
        **OUTSIDE_CUDA_GRAPHS,
        schema=f"(Tensor x, Tensor {argument}, {_MODEL}) -> Tensor",
    )
    def operator(x: Tensor, values: Tensor, tensors: list[Tensor], numbers: list[float], names: str) -> Tensor:
        return getattr(backend_for(x), method)(_from_lists(tensors, numbers, names), x, values)

    @operator.register_fake
    def _(x: Tensor, values: Tensor, *_: Any) -> Tensor:
        return torch.empty_like(values)

    @operator.register_vmap
    def _(info: Any, axes: tuple, x: Tensor, values: Tensor, *rest: Any) -> tuple[Tensor, int]:
        values = leading(info, values, axes[1])
        return operator(leading(info, x, axes[0]).flatten(0, 1), values.flatten(), *rest).view(values.shape), 0

    return operator


_restored_shares = _for_each_row("restored_shares", "energies")
_unfamiliar = _for_each_row("unfamiliar", "suspects")


def unfamiliar(model: Model, x: Tensor, suspects: Tensor) -> Tensor:
    """See `Backend.unfamiliar`."""
    if runs_eagerly(x):
        return backend_for(x).unfamiliar(model, x, suspects)
    return _unfamiliar(x, suspects, *_to_lists(model))


def restored_shares(model: Model, x: Tensor, energies: Tensor) -> Tensor:
    """See `Backend.restored_shares`."""
    if runs_eagerly(x):
        return backend_for(x).restored_shares(model, x, energies)
    return _restored_shares(x, energies, *_to_lists(model))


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
        return _Eager.apply(x, sigma, model, search, white)[0]
    rows = (x.detach() if requires_grad else x).contiguous()
    return backend_for(x).denoise(_for_noise(model, white), rows, sigma, SEARCHES[search])[0]


def project(model: Model, x: Tensor) -> Tensor:
    """Project each row onto the tangent plane of its landmark, however unlike the training data it is."""
    rules = model.rules._replace(projection=True, linear_share=0.0)
    return denoise(Model(model.frame, model.mixture, model.graph, rules, model.facts), x, None, "mixed", False)
