"""Guards against the modes that a caller may have put torch in."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache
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


def _is_capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def tensor_cache(size: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`lru_cache` for a function that makes tensors. Those that `torch.export` fakes are not kept for later calls.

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
