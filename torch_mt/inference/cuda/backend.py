"""The torch pass around Triton's walk."""

import torch
import triton
from torch import Tensor

from ...errors import warn
from ...model import Model
from ..reference.backend import TorchBackend
from . import walk


def runs_on(device: torch.device) -> bool:
    interpreted = not isinstance(walk.walk_kernel, triton.JITFunction)
    return device.type == "cuda" or (interpreted and device.type == "cpu")


class TritonBackend(TorchBackend):
    def __init__(self) -> None:
        self._builds = True

    def _is_gpu(self, x: Tensor) -> bool:
        return True  # so that the interpreter sees the very calls that a GPU would

    def walk(self, model: Model, z: Tensor, variance: Tensor, search: int) -> Tensor:
        if self._builds:
            try:
                return walk.locate(model, z, variance, search)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # Triton has no one kind for a missing compiler, header or library
                self._builds = False
                warn(
                    f"Triton could not build or launch its kernel ({type(error).__name__}: {error}), so the slower "
                    "walk in torch is used. Triton needs a C compiler and Python's headers; "
                    "TORCH_MT_BACKEND=torch does without them"
                )
        return super().walk(model, z, variance, search)
