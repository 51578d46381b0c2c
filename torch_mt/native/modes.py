"""Guards against the modes that a caller may have put torch in."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache, lru_cache
from typing import Any, TypeVar

import torch
from torch import Tensor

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


def tensor_cache(size: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`lru_cache` for a function that makes tensors. Those that `torch.export` fakes are not kept for later calls."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        remembering = lru_cache(size)(function)
        return lambda *arguments: (remembering if type(torch.empty(0)) is Tensor else function)(*arguments)

    return decorate


@cache
def _product_settings() -> list[Any]:
    """Since torch 2.9 each kind of device has its own."""
    settings = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
    return [] if settings[1] is None else settings


def _products_are_exact() -> bool:
    if settings := _product_settings():
        return all(setting.fp32_precision in ("none", "ieee") for setting in settings)
    return torch.get_float32_matmul_precision() == "highest"


def full_precision(x: Tensor) -> Tensor:
    """x on the CPU, in a precision that the user's setting for bfloat16 products cannot lower.

    Learning takes this in place of `exact_products`, which would override that setting in every thread for minutes.
    """
    settings = _product_settings()
    exact = settings[1].fp32_precision in ("none", "ieee") if settings else _products_are_exact()
    return x if exact else x.double()


class _Exactness:
    """Holds torch's settings for TF32 and bfloat16 products off, for as long as any thread is inside."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._restore = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside and not _products_are_exact():
                for setting in _product_settings():
                    self._restore.callback(setattr, setting, "fp32_precision", setting.fp32_precision)
                with suppress(RuntimeError):  # torch has no one answer once the newer settings are in use
                    self._restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
                torch.set_float32_matmul_precision("highest")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._restore.close()


_exactness = _Exactness()


@contextmanager
def _exact(autocast: AbstractContextManager[object]) -> Iterator[None]:
    with autocast, _exactness:
        yield


def exact_products(x: Tensor) -> AbstractContextManager[object]:
    """Matrix products on the device of x keep their precision. A compiler chooses its own, and gets no autocast."""
    kind = x.device.type
    if torch.compiler.is_compiling():  # torch 2.6 cannot trace the question below
        return nullcontext() if x.is_meta else torch.autocast(kind, enabled=False)
    return _exact(torch.autocast(kind, enabled=False) if torch.amp.is_autocast_available(kind) else nullcontext())
