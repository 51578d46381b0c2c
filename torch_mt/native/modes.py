"""Guards against the modes that a caller may have put torch in."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor


@contextmanager
def plain_torch() -> Iterator[None]:
    """Work on the CPU, in full precision and with ordinary tensors."""
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False), on_cpu:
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
