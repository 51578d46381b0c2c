"""The one place where a back end is chosen."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import torch
from torch import Tensor

from . import cuda
from .cpu.backend import NumbaBackend
from .interface import Backend
from .reference.backend import TorchBackend

_VARIABLE = "TORCH_MT_BACKEND"
# To find that it lacks a name, os.environ takes a twentieth of a call on one row. Where it can, its dict is asked.
_ENVIRONMENT: Any = getattr(os.environ, "_data", os.environ) if os.supports_bytes_environ else os.environ
_KEY = _VARIABLE if _ENVIRONMENT is os.environ else os.fsencode(_VARIABLE)
_TORCH = TorchBackend()
_NUMBA = NumbaBackend()
_learning = ContextVar("learning", default=False)


@contextmanager
def learning() -> Iterator[None]:
    """Learning denoises rows on the CPU, whichever back end is forced for the user's own calls."""
    token = _learning.set(True)
    try:
        yield
    finally:
        _learning.reset(token)


@cache
def _triton() -> Backend | ImportError:
    try:
        from .cuda.backend import TritonBackend
    except ImportError as error:
        return error
    return TritonBackend()


def _forced(name: str, x: Tensor) -> Backend:
    if name == "torch":
        return _TORCH
    if name == "numba":
        if not x.is_cpu:
            raise ValueError(f"{_VARIABLE}=numba runs on the CPU, but the input is on {x.device}: unset it")
        return _NUMBA
    if name != "triton":
        raise ValueError(f"{_VARIABLE} must be torch, numba or triton, found {name!r}")
    backend = _triton()
    if isinstance(backend, ImportError):
        raise ImportError(f"{_VARIABLE}=triton needs Triton, which did not import ({backend}): install it, or unset it")
    if not cuda.backend.runs_on(x.device):
        raise ValueError(
            f"{_VARIABLE}=triton runs on CUDA, but the input is on {x.device}: "
            "unset it, or start Python with TRITON_INTERPRET=1 to run the kernel in Triton's interpreter"
        )
    return backend


def is_forced() -> bool:
    return _KEY in _ENVIRONMENT


def backend_for(x: Tensor) -> Backend:
    """Numba on the CPU, Triton on CUDA, and torch for the rest, unless TORCH_MT_BACKEND names one."""
    if (name := _ENVIRONMENT.get(_KEY)) and not _learning.get():
        return _forced(os.fsdecode(name), x)
    if x.is_cpu:
        return _NUMBA
    if x.is_cuda and not isinstance(backend := _triton(), ImportError):
        return backend
    return _TORCH


def is_host(x: Tensor) -> bool:
    """Whether x goes to the CPU's own kernels, where neither float64 nor a look at a value costs much."""
    return x.is_cpu and (torch.compiler.is_compiling() or backend_for(x) is _NUMBA)


def is_readable(sigma: Tensor, x: Tensor) -> bool:
    """Whether the levels of the rows x can be looked at with no wait for a device, not even an interpreted one."""
    return sigma.is_cpu and (is_host(x) or not x.is_cpu)


def widest(x: Tensor) -> torch.dtype:
    """The precision for small or delicate steps on x."""
    return torch.float64 if is_host(x) else x.dtype
