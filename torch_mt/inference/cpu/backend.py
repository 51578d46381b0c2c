"""The fused kernels behind the interface of the back ends."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...model import Model
from ...native.torch_private import is_ordinary
from ..cache import cached
from ..interface import (
    EXHAUSTIVE,
    NOT_FINITE,
    Ends,
    Sigma,
    Weighed,
    keep_noiseless,
    task_for,
    variances_on_host,
    with_shares,
)
from ..reference.backend import TorchBackend
from ..reference.familiarity import is_guarded, removed_energies
from ..routes import Route, routes, search_for
from . import backward, forward, weighing
from .forward import LANDMARK, SUSPECT
from .packed import pack, packed_frame, packed_once

_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}


def _follow(route: Route, x: ndarray, variance: ndarray, task: int, search: int) -> tuple[ndarray, ndarray]:
    packed = packed_once(route.model, x.dtype.type)
    if route.walks:
        return forward.denoise(packed, x, variance, task, search_for(route.model, search))
    return forward.denoise_by_all(packed, x, variance)


class NumbaBackend(TorchBackend):
    """The back end for the CPU, which runs the Numba kernels."""

    def denoise(self, model: Model, x: Tensor, sigma: Sigma, search: int) -> tuple[Tensor, Ends]:
        variance, any_noiseless = variances_on_host(model.rules, sigma)
        task = task_for(model.rules, sigma)
        rows = x.numpy()
        ways = routes(model, variance, task, search == EXHAUSTIVE)
        if len(ways) == 1:
            estimates, found = _follow(ways[0], rows, variance, task, search)
        else:
            estimates = np.empty_like(rows)
            found = np.empty((len(rows), 4), np.int64)
            for way in ways:
                estimates[way.rows], found[way.rows] = _follow(way, rows[way.rows], variance[way.rows], task, search)
        out = torch.from_numpy(estimates)
        ends = found[:, LANDMARK]
        if sigma is None and (found[0, SUSPECT] if len(found) == 1 else found[:, SUSPECT].any()) and is_guarded(model):
            self.give_back(model, rows, estimates, found)
        return keep_noiseless(x, sigma, out, ends) if any_noiseless else out, ends

    def give_back(self, model: Model, rows: ndarray, estimates: ndarray, found: ndarray) -> None:
        """Mend the estimates of the suspect rows in place, and note their shares beside their landmarks."""
        suspects = np.flatnonzero(found[:, SUSPECT])
        x, estimate, ends = (torch.from_numpy(array[suspects]) for array in (rows, estimates, found[:, LANDMARK]))
        shares = self.restored_shares(model, x, removed_energies(model, x, estimate))
        estimates[suspects] = estimate.lerp_(x, shares[:, None]).numpy()
        found[suspects, LANDMARK] = with_shares(ends, shares).numpy()

    def _backward(
        self, model: Model, x: Tensor, variance: Tensor, ends: Tensor | None, grad: Tensor, task: int
    ) -> tuple[Tensor, Tensor]:
        if torch.is_grad_enabled() or not (is_ordinary(x) and is_ordinary(grad)):  # it is being differentiated in turn
            return super()._backward(model, x, variance, ends, grad, task)
        dtype = _NUMPY[x.dtype]
        x, variance, grad = (tensor.detach().contiguous() for tensor in (x, variance, grad))
        in_x, in_variance = backward.gradients(
            packed_once(model, dtype),
            packed_frame(model, dtype, adjoint=True),
            x.numpy(),
            variance.double().numpy(),
            None if ends is None else ends.numpy(),
            grad.numpy(),
            task,
            float(model.frame.scaling.unit.max()),
        )
        return torch.from_numpy(in_x), torch.from_numpy(in_variance / model.rules.sigma).to(x.dtype)

    def weigh(self, model: Model, x: Tensor, variance: Tensor, features: Tensor | None) -> Weighed:
        return weighing.weigh(model, x, variance, features)

    def locate(self, model: Model, x: Tensor, search: int) -> Tensor:
        found = forward.locate(packed_once(model, _NUMPY[x.dtype]), x.numpy(), search)
        found[:, 2] += (found[:, 0] != NOT_FINITE) * cached(model, "cost", lambda: model.frame.multiplications)
        return torch.from_numpy(found)

    def walk(self, model: Model, z: Tensor, variance: Tensor, search: int) -> Tensor:
        packed = cached(model, ("unframed", z.dtype), lambda: pack(model.without_frame(), _NUMPY[z.dtype]))
        return torch.from_numpy(
            forward.locate(packed, z.contiguous().numpy(), search, variance.double().contiguous().numpy())
        )
