"""Guards against the modes that a caller may have put torch in, such as autocast and TF32 or bfloat16 products.

Those settings of torch belong to the whole process, so they are only read. Where they would lower a product, it is
computed in another way that they do not harm.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, lru_cache
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

T = TypeVar("T")


@contextmanager
def plain_torch() -> Iterator[None]:
    """Work on the CPU, in full precision and with ordinary tensors."""
    # Each is entered only where it is needed, as together they take longer than a small batch.
    inferring, casting = torch.is_inference_mode_enabled(), torch.is_autocast_enabled("cpu")
    elsewhere = not torch.empty(0).is_cpu  # `get_default_device` of torch 2.6 misses a `with torch.device`
    if not (inferring or casting or elsewhere or torch.is_grad_enabled()):
        yield
        return
    with (
        torch.inference_mode(False) if inferring else nullcontext(),
        torch.autocast("cpu", enabled=False) if casting else nullcontext(),
        torch.device("cpu") if elsewhere else nullcontext(),
        torch.set_grad_enabled(False),
    ):
        yield


def _is_capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def tensor_cache(size: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """An `lru_cache` for a function that makes tensors. Those that `torch.export` fakes are not kept for later calls.

    A CUDA graph reads its tensors by their addresses at every replay, so those that one has captured are never freed.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        remembering = lru_cache(size)(function)
        captured: dict[int, T] = {}

        def make(*arguments: Any) -> T:
            if type(torch.empty(0)) is not Tensor:
                return function(*arguments)
            tensors = remembering(*arguments)
            return captured.setdefault(id(tensors), tensors) if _is_capturing() else tensors

        return make

    return decorate


_TF32_BITS = -(1 << 13)  # those of a float32 that TF32 keeps
_PRODUCTS = (torch.matmul, Tensor.matmul, Tensor.__matmul__, torch.mm, Tensor.mm, torch.bmm, Tensor.bmm)


def _lower_format(kind: str) -> str | None:
    """The setting for products on this kind of device, unless it asks for full precision."""
    if hasattr(torch.backends.mkldnn, "matmul"):  # since torch 2.9 each kind has its own
        setting = (torch.backends.cuda if kind == "cuda" else torch.backends.mkldnn).matmul.fp32_precision
    else:
        setting = torch.get_float32_matmul_precision()
    return None if setting in ("none", "ieee", "highest") else setting


@cache
def _cpu_follows(setting: str) -> bool:
    """Whether the present setting has any effect here. Most processors lack the instructions, and ignore it."""
    with plain_torch():
        values = torch.full((64, 64), 1 + 2**-16, dtype=torch.float32)
        return not torch.equal(values @ torch.eye(64, dtype=torch.float32), values)


def _is_lowered(kind: str) -> bool:
    setting = _lower_format(kind) if kind in ("cpu", "cuda") else None
    return setting is not None and (kind == "cuda" or _cpu_follows(setting))


def full_precision(x: Tensor) -> Tensor:
    """Return x, which is on the CPU, in float64 if the user's setting would lower the precision of its products."""
    return x.double() if _is_lowered("cpu") else x


class _SplitProduct(torch.autograd.Function):
    """The product a @ b from three in TF32, of the leading and the trailing digits (Ootomo and Yokota's 3xTF32).

    Float64 would be simpler, but most GPUs take 32 or 64 times as long over it.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, b: Tensor) -> Tensor:
        a_high, b_high = ((x.view(torch.int32) & _TF32_BITS).view(torch.float32) for x in (a, b))
        return ((a - a_high) @ b_high).add_(a_high @ (b - b_high)).add_(a_high @ b_high)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        a, b = ctx.saved_tensors
        in_a = _SplitProduct.apply(grad, b.mT).sum_to_size(a.shape) if ctx.needs_input_grad[0] else None
        in_b = _SplitProduct.apply(a.mT, grad).sum_to_size(b.shape) if ctx.needs_input_grad[1] else None
        return in_a, in_b

    @staticmethod
    def jvp(ctx: Any, along_a: Tensor, along_b: Tensor) -> Tensor:
        a, b = ctx.saved_tensors
        return _SplitProduct.apply(along_a, b) + _SplitProduct.apply(a, along_b)


def split_product(a: Tensor, b: Tensor) -> Tensor:
    """Compute a @ b to float32's precision on a device that multiplies in TF32."""
    if b.ndim == 1:
        return split_product(a, b[:, None])[..., 0]
    return _SplitProduct.apply(a[None], b)[..., 0, :] if a.ndim == 1 else _SplitProduct.apply(a, b)


def add_product(out: Tensor, a: Tensor, b: Tensor, keep: bool) -> None:
    """Write a @ b to `out` in float32's precision, or with `keep` add it. This is quicker than `exact_products`."""
    if not (out.is_cuda and _is_lowered("cuda")):
        out.addmm_(a, b, beta=int(keep))
    elif keep:
        out.add_(split_product(a, b))
    else:
        out.copy_(split_product(a, b))


def widened_product(a: Tensor, b: Tensor) -> Tensor:
    """Compute a @ b by way of float64."""
    return (a.double() @ b.double()).float()


class ReplacingProducts(TorchFunctionMode):
    """A mode in which this thread's float32 matrix products go through `product`.

    Autograd records that, and follows suit.
    """

    def __init__(self, product: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self._product = product

    def __torch_function__(self, function: Any, types: Any, arguments: tuple = (), options: Any = None) -> Any:
        options = options or {}
        if all(isinstance(x, Tensor) and x.dtype == torch.float32 and x.layout == torch.strided for x in arguments):
            if function in _PRODUCTS and not options:
                return self._product(*arguments)
            if function is torch.baddbmm and options.keys() <= {"alpha"}:
                return torch.add(arguments[0], self._product(*arguments[1:]), **options)
            if function is Tensor.addmm_ and not options:
                return arguments[0].add_(self._product(*arguments[1:]))
        return function(*arguments, **options)


@contextmanager
def _exact(kind: str) -> Iterator[None]:
    product = split_product if kind == "cuda" else widened_product
    with (
        torch.autocast(kind, enabled=False) if torch.amp.is_autocast_available(kind) else nullcontext(),
        ReplacingProducts(product) if _is_lowered(kind) else nullcontext(),
    ):
        yield


def exact_products(x: Tensor) -> AbstractContextManager[object]:
    """Matrix products on the device of x keep their precision. A compiler chooses its own, and gets no autocast."""
    kind = x.device.type
    if torch.compiler.is_compiling():  # torch 2.6 cannot trace the questions of `_exact`
        return nullcontext() if x.is_meta else torch.autocast(kind, enabled=False)
    return _exact(kind)
