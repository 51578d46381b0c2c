"""What a call would cost a GPU, found on the CPU: by Triton's interpreter, and by its compiler without a driver."""

import os
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import torch
import triton
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves
from triton.backends.compiler import GPUTarget

from torch_mt.inference import dispatch
from torch_mt.inference.cuda import backend, plan

Run = Callable[[Any, tuple[int, ...], dict[str, Any]], None]  # takes a kernel, its grid and its arguments
# The arguments of the kernels that are no part of the model.
_OF_THE_CALL = ("x", "given", "sigma", "z", "grad_z", "table", "pulls", "inside", "gains", "ends", "in_sigma", "sums")
_OF_THE_CALL += ("out", "room")
_FREE = re.compile(r"(new_)?empty(_like|_strided)?|_unsafe_view|lift_fresh|scalar_tensor")
_WAITING = re.compile(r"_local_scalar_dense|nonzero|masked_select|equal|_?unique.*|bincount|_linalg_check_errors")
_READING = (Tensor.tolist, Tensor.numpy, Tensor.cpu)


@dataclass
class Cost:
    launches: list[str] = field(default_factory=list)
    waits: list[str] = field(default_factory=list)
    in_float64: list[str] = field(default_factory=list)
    bytes: int = 0  # read or written, but for the model's own. What a kernel reads twice counts twice.


class _Operations(TorchDispatchMode):
    def __init__(self, cost: Cost) -> None:
        super().__init__()
        self.cost = cost

    def __torch_dispatch__(self, function: Any, types: Any, arguments: tuple = (), options: Any = None) -> Any:
        result = function(*arguments, **options or {})
        name = function.overloadpacket.__name__
        tensors = [leaf for leaf in tree_leaves((arguments, options, result)) if isinstance(leaf, Tensor)]
        by_mask = name.startswith("index") and any(
            t.dtype == torch.bool for t in tree_leaves(arguments[1]) if torch.is_tensor(t)
        )
        if _WAITING.fullmatch(name) or by_mask:
            self.cost.waits.append(name)
        if any(tensor.dtype == torch.float64 for tensor in tensors):
            self.cost.in_float64.append(name)
        if not function.is_view and not _FREE.fullmatch(name):
            self.cost.launches.append(name)
            self.cost.bytes += sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)
        return result


class _Reads(TorchFunctionMode):
    def __init__(self, cost: Cost) -> None:
        super().__init__()
        self.cost = cost

    def __torch_function__(self, function: Any, types: Any, arguments: tuple = (), options: Any = None) -> Any:
        if function in _READING:
            self.cost.waits.append(function.__name__)
        return function(*arguments, **options or {})


def hasten_interpreter() -> None:
    """Halves its time. It patches the language anew in each call within a kernel, and tests every sum of integers for
    an overflow that it then reports only when debugging.
    """
    from triton.runtime import interpreter

    builder = interpreter.interpreter_builder
    builder.options = replace(builder.options, sanitize_overflow=False)
    patch, launch = interpreter._patch_lang, interpreter.GridExecutor.__call__
    patched: set[str] = set()

    def patch_once(function: Any) -> Any:
        if function.__module__ in patched:
            return None
        patched.add(function.__module__)
        return patch(function)

    def launch_afresh(*arguments: Any, **options: Any) -> Any:
        patched.clear()
        return launch(*arguments, **options)

    interpreter._patch_lang = patch_once
    interpreter.GridExecutor.__call__ = launch_afresh


@contextmanager
def _traffic(cost: Cost, arguments: dict[str, Any]) -> Iterator[None]:
    """Counts the distinct addresses of every load and store that the interpreter makes."""
    from triton.runtime.interpreter import interpreter_builder as builder

    own = [arguments[name] for name in _OF_THE_CALL if name in arguments]
    spans = {(tensor.data_ptr(), tensor.data_ptr() + tensor.nbytes): tensor.itemsize for tensor in own}

    def access(original: Callable[..., Any], place_of_mask: int, *operands: Any) -> Any:
        pointers = operands[0].data
        addresses = pointers[np.broadcast_to(operands[place_of_mask].data, pointers.shape).astype(bool)]
        if addresses.size:
            size = next((size for (start, end), size in spans.items() if start <= addresses.flat[0] < end), 0)
            cost.bytes += size and size * len(np.unique(addresses))
        return original(*operands)

    with (
        mock.patch.object(builder, "create_masked_load", partial(access, builder.create_masked_load, 1)),
        mock.patch.object(builder, "create_masked_store", partial(access, builder.create_masked_store, 2)),
    ):
        yield


@contextmanager
def _on_the_cuda_path() -> Iterator[None]:
    """Sends CPU tensors down it."""
    with (
        mock.patch.dict(os.environ, TORCH_MT_BACKEND="triton"),
        mock.patch.object(backend, "runs_on", lambda _: True),
        mock.patch.object(dispatch, "_triton", mock.Mock(return_value=backend.TritonBackend())),
    ):
        yield


@contextmanager
def _diverted(run: Run) -> Iterator[None]:
    """Hands each launch of the CUDA path to `run`."""

    def launch(kernel: Any, grid: tuple[int, ...], values: list, options: dict[str, Any]) -> None:
        run(kernel, grid, dict(zip(kernel.arg_names, values, strict=True)) | options)

    with _on_the_cuda_path(), mock.patch.object(plan, "_launch", launch):
        yield


def _skip(arguments: dict[str, Any]) -> None:
    """In the place of a launch: what follows must find landmarks that exist."""
    with _disable_current_modes():
        for name in ("out", "ends", "sums"):
            if name in arguments and arguments[name] is not arguments.get("x"):
                arguments[name].zero_()


def cost_of(call: Callable[[], object], interpret: bool = False) -> Cost:
    """Of the second such call. Bytes within the kernels are counted only in the interpreter, which must then be on."""
    cost = Cost()

    def run(kernel: Any, grid: tuple[int, ...], arguments: dict[str, Any]) -> None:
        cost.launches.append(kernel.fn.__name__)
        cost.in_float64 += [name for name, value in arguments.items() if getattr(value, "dtype", 0) is torch.float64]
        if not interpret:
            return _skip(arguments)
        with _disable_current_modes(), torch._C.DisableTorchFunction(), _traffic(cost, arguments):
            kernel[grid](**arguments)

    with _diverted(lambda _kernel, _grid, arguments: _skip(arguments)):
        call()
    with _diverted(run), _Reads(cost), _Operations(cost):
        call()
    return cost


def _driver(capability: int) -> SimpleNamespace:
    active = mock.Mock()
    active.get_current_device.return_value = capability
    active.get_current_target.return_value = GPUTarget("cuda", capability, 32)
    return SimpleNamespace(active=active)


@contextmanager
def compiling_for(capability: int) -> Iterator[list[Any]]:
    """Triton binds and compiles each launch as it would for that GPU, and runs none. Yields a list of the binaries."""
    binaries = []

    def run(kernel: Any, grid: tuple[int, ...], arguments: dict[str, Any]) -> None:
        binaries.append(kernel.run(grid=grid, warmup=True, **arguments))
        _skip(arguments)

    with mock.patch("triton.runtime.jit.driver", _driver(capability)), _diverted(run):
        yield binaries


@contextmanager
def launching_through(launch: Callable[..., None]) -> Iterator[None]:
    """Triton compiles for sm_80 as usual, and `launch` stands in for the driver's launcher."""
    driver = _driver(80)
    driver.active.get_current_stream.return_value = 7
    with (
        mock.patch("triton.runtime.jit.driver", driver),
        mock.patch.object(plan, "driver", driver),
        mock.patch.multiple(plan.CompiledKernel, run=staticmethod(launch), _init_handles=mock.Mock(), create=True),
        _on_the_cuda_path(),
    ):
        yield


def resources(binary: Any) -> tuple[int, int, int]:
    """A thread's registers and the bytes that it spills, and a program's bytes of shared memory."""
    tool = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(binary.asm["cubin"])
        usage = subprocess.check_output([tool, "--dump-resource-usage", file.name], text=True)
    found = {name: int(value) for name, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
    return found["REG"], found["STACK"] + found["LOCAL"], binary.metadata.shared
