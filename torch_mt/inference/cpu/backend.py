"""The fused kernel behind the interface of the back ends."""

import numpy as np
import torch
from torch import Tensor

from ...model import Model
from ..cache import cached
from ..interface import NOT_FINITE, Ends, Sigma, task_for
from ..levels import keep_noiseless, variances_on_host
from ..reference.backend import TorchBackend
from ..reference.familiarity import BREAK_EVEN, is_guarded
from . import forward
from .packed import Packed, pack

_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}


def _packed(model: Model, dtype: torch.dtype) -> Packed:
    return cached(model, dtype, lambda: pack(model, _NUMPY[dtype]))


class NumbaBackend(TorchBackend):
    def denoise(self, model: Model, x: Tensor, sigma: Sigma, search: int) -> tuple[Tensor, Ends]:
        packed = _packed(model, x.dtype)
        variance, any_noiseless = variances_on_host(model.rules, sigma)
        removed = np.zeros(x.shape[0] if sigma is None and is_guarded(model) else 0)
        rows, ends = forward.denoise(packed, x.numpy(), variance, task_for(model.rules, sigma), search, removed)
        out = torch.from_numpy(rows)
        if len(removed) and (removed[0] if len(removed) == 1 else removed.max()) > BREAK_EVEN:
            return self._leave_unfamiliar(model, x, out, torch.from_numpy(ends), torch.from_numpy(removed > BREAK_EVEN))
        return keep_noiseless(x, sigma, out, ends) if any_noiseless else out, ends

    def locate(self, model: Model, x: Tensor, search: int) -> Tensor:
        found = forward.locate(_packed(model, x.dtype), x.numpy(), search)
        found[:, 2] += (found[:, 0] != NOT_FINITE) * model.frame.multiplications
        return torch.from_numpy(found)

    def walk(self, model: Model, z: Tensor, variance: Tensor, search: int) -> Tensor:
        packed = cached(model, ("unframed", z.dtype), lambda: pack(model.without_frame(), _NUMPY[z.dtype]))
        return torch.from_numpy(
            forward.locate(packed, z.contiguous().numpy(), search, variance.double().contiguous().numpy())
        )
