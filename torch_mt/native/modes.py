"""Guards against the modes that a caller may have put torch in."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import torch
from torch import Tensor


@contextmanager
def plain_torch() -> Iterator[None]:
    """Work on the CPU, in full precision and with ordinary tensors."""
    with ExitStack() as stack:  # each only where it is needed, as together they take longer than a small batch
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        if torch.is_autocast_enabled("cpu"):
            stack.enter_context(torch.autocast("cpu", enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        stack.enter_context(torch.set_grad_enabled(False))
        yield


def full_precision(x: Tensor) -> Tensor:
    """x in a precision that the user's setting for TF32 or bfloat16 products cannot lower."""
    backend = torch.backends.cuda if x.is_cuda else torch.backends.mkldnn
    try:
        exact = backend.matmul.fp32_precision in ("none", "ieee")
    except AttributeError:  # before torch 2.9, one setting served all devices
        exact = torch.get_float32_matmul_precision() == "highest"
    return x if exact else x.double()


def no_autocast(x: Tensor) -> AbstractContextManager[object]:
    kind = x.device.type
    return torch.autocast(kind, enabled=False) if torch.amp.is_autocast_available(kind) else nullcontext()
