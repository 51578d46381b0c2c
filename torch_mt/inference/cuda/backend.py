"""The kernels behind the interface of the back ends. Float64 rows and second derivatives go through torch."""

import math
import re
import subprocess
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import triton
from torch import Tensor

from ...errors import warn
from ...model import Model
from ...native.torch_private import is_ordinary
from ..interface import Ends, Sigma, clamped_variance, task_for, variances_on_host
from ..reference.backend import TorchBackend
from ..reference.familiarity import is_guarded
from . import launches
from .launches import WIDEST, RequestedOutputs
from .walk import walk_kernel

T = TypeVar("T")
# Triton has no type of exception for a missing compiler, library or driver, nor for a GPU that its assembler lacks.
_LACKS_A_TOOL = re.compile(r"C compiler|libcuda|active drivers|Cannot find (ptxas|cuobjdump)|not defined for option")


def runs_on(device: torch.device) -> bool:
    interpreted = not isinstance(walk_kernel, triton.JITFunction)
    return device.type == "cuda" or (interpreted and device.type == "cpu")


def _cannot_build(error: Exception) -> bool:
    """Triton compiles a launcher in C, writes it to its cache, and imports it."""
    return isinstance(error, (subprocess.CalledProcessError, OSError, ImportError)) or bool(
        _LACKS_A_TOOL.search(str(error))
    )


def request_for(model: Model, x: Tensor, sigma: Sigma, search: int) -> RequestedOutputs:
    """Levels on the host are checked, and those on the device are never read."""
    task = task_for(model.rules, sigma)
    if sigma is None:
        return RequestedOutputs(task, search, 1.0, None)
    if isinstance(sigma, float) and 0 < sigma < math.inf:
        return RequestedOutputs(task, search, clamped_variance(sigma / model.rules.sigma), None)
    if not isinstance(sigma, Tensor) or (sigma.is_cpu and not x.is_cpu):
        variance, noiseless = variances_on_host(model.rules, sigma)
        if not isinstance(sigma, Tensor) or len(sigma) == 1:
            return RequestedOutputs(task, search, 0.0 if noiseless else float(variance[0]), None)
    ready = sigma.dtype is torch.float32 and sigma.device == x.device
    return RequestedOutputs(
        task, search, 0.0, sigma if ready else sigma.float().to(x.device, non_blocking=sigma.is_cpu)
    )


class TritonBackend(TorchBackend):
    """The back end for CUDA, which runs the Triton kernels."""

    def __init__(self) -> None:
        self._builds = True

    def _is_gpu(self, x: Tensor) -> bool:
        return True  # so that the interpreter sees the very calls that a GPU would

    def _tried(self, launch: Callable[..., T], model: Model, x: Tensor, *arguments: Any) -> T | None:
        """Run `launch`, or return None where the kernels do not serve."""
        if not self._builds or not x.shape[0] or model.mixture.rank > WIDEST:
            return None
        try:
            with torch.cuda.device_of(x):
                return launch(model, x, *arguments)
        except Exception as error:
            if not _cannot_build(error):
                raise
            self._builds = False
            warn(
                f"Triton cannot build its kernels here ({type(error).__name__}: {error}), so the slower pass in torch "
                "is used. Triton needs a C compiler, Python's headers and a cache that it can write; "
                "TORCH_MT_BACKEND=torch does without them"
            )
            return None

    def denoise(self, model: Model, x: Tensor, sigma: Sigma, search: int) -> tuple[Tensor, Ends]:
        found = None
        if x.dtype == torch.float32:
            guarded = sigma is None and is_guarded(model)
            found = self._tried(launches.denoise, model, x, request_for(model, x, sigma, search), guarded)
        return found or super().denoise(model, x, sigma, search)

    def gradients(
        self, model: Model, x: Tensor, sigma: Sigma, search: int, ends: Tensor, grad: Tensor
    ) -> tuple[Tensor, Tensor]:
        found = None
        if x.dtype == torch.float32 and not torch.is_grad_enabled() and is_ordinary(x) and is_ordinary(grad):
            asked = request_for(model, x, sigma, search)
            rows, at, slopes = (tensor.detach().contiguous() for tensor in (x, ends, grad))
            found = self._tried(launches.gradients, model, rows, asked, at, slopes, isinstance(sigma, Tensor))
        return found or super().gradients(model, x, sigma, search, ends, grad)

    def walk(self, model: Model, z: Tensor, variance: Tensor, search: int) -> Tensor:
        found = self._tried(launches.locate, model, z, variance, search)
        return super().walk(model, z, variance, search) if found is None else found

    def unfamiliar(self, model: Model, x: Tensor, suspects: Tensor) -> Tensor:
        found = None
        if x.dtype == torch.float32:
            found = self._tried(launches.unfamiliar, model, x.contiguous(), suspects)
        return super().unfamiliar(model, x, suspects) if found is None else found
