"""The shortest way to the CPU kernel."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...model import Model
from ...native.jit import Compiled, for_types_of
from ...native.torch_private import is_ordinary
from ..cpu import backward, forward
from ..cpu.backend import NumbaBackend
from ..cpu.forward import LANDMARK, SUSPECT, walking, weighing_all
from ..cpu.packed import PackedModel, borrow, packed_frame, packed_once
from ..interface import MIXED, POSTERIOR, SHARE_SHIFT, TRAINING_VARIANCE, task_for, variances_on_host
from ..reference.familiarity import is_guarded
from ..routes import routes, rung_of, search_for
from .plain import REMEMBERED, is_plain

_FLOAT, _INTEGER = np.dtype(np.float32), np.dtype(np.int64)


class _Way(NamedTuple):
    """How the kernels take the rows of one σ."""

    packed: PackedModel
    variance: ndarray  # [1]
    task: int
    walks: bool


class OnCpu:
    """What the calls need of a model on the CPU."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.row = (1, model.frame.size)
        self.shape = tuple(model.facts.shape)
        self.lone = ((1, *self.shape), self.shape)
        self.search = search_for(model, MIXED)
        self.guarded = is_guarded(model)
        self._scales = is_plain(model, 1.0)
        self._by_rung: dict[int, PackedModel] = {}
        self.ways: dict[float | None, _Way | None] = {None: None}  # of the levels that were given lately
        if is_plain(model, None):
            self.ways[None] = self._way_at(TRAINING_VARIANCE, task_for(model.rules, None))
        self.kernels: dict[bool, Compiled] = {}  # for one row, by whether it walks

    def _way_at(self, variance: ndarray, task: int) -> _Way:
        walks = task != POSTERIOR or variance[0] <= self.model.rules.walk_limit
        rung = -1 if walks else int(rung_of(variance)[0])
        if rung not in self._by_rung:
            self._by_rung[rung] = packed_once(routes(self.model, variance, task, False)[0].model, np.float32)
        return _Way(self._by_rung[rung], variance, task, bool(walks))

    def way_for(self, sigma: float) -> _Way | None:
        if not (self._scales and 0 < sigma < math.inf):
            return None
        if len(self.ways) > REMEMBERED:
            self.ways = {None: self.ways[None]}
        way = self.ways[sigma] = self._way_at(variances_on_host(self.model.rules, sigma)[0], POSTERIOR)
        return way

    def call(self, x: Tensor, sigma: Any) -> Tensor | None:
        if type(sigma) is Tensor or not x.is_cpu:
            return None
        way = self.ways.get(sigma) or (None if sigma is None else self.way_for(sigma))
        if way is None:
            return None
        learns = x.requires_grad
        values = x.detach().numpy() if learns else x.numpy()
        shape = values.shape
        if not values.flags.c_contiguous or (shape not in self.lone and shape[-len(self.shape) :] != self.shape):
            return None
        if learns and torch.is_grad_enabled():
            return _WithGradient.apply(x, values, self, way, sigma)
        return self.denoise(values, way, self.guarded and sigma is None)[0]

    def denoise(self, values: ndarray, way: _Way, guarded: bool) -> tuple[Tensor, ndarray]:
        """The estimates of contiguous samples, and what the kernel found, with a row to spare for one sample."""
        shape, (packed, variance, task, walks) = values.shape, way
        if shape in self.lone:
            rows = values if shape == self.row else values.reshape(self.row)
            out = np.empty(self.row, _FLOAT)
            found = np.zeros((2, 4), _INTEGER)  # its spare row is the counter
            space = borrow(packed, 1)
            arguments: tuple = (0, 1, found[1], space, rows, variance, task, self.search, out, found)
            if not walks:
                arguments = (*arguments[:6], out, found)
            if (kernel := self.kernels.get(walks)) is None:
                kernel = self.kernels[walks] = for_types_of(walking if walks else weighing_all, *arguments)
            kernel(*arguments)
            packed.idle.append(space)
            suspect = guarded and found.item(SUSPECT)
        else:
            rows = values.reshape(-1, self.row[1])
            if walks:
                out, found = forward.denoise(packed, rows, variance, task, self.search)
            else:
                out, found = forward.denoise_by_all(packed, rows, variance)
            suspect = guarded and int(np.count_nonzero(found[:, SUSPECT]))
        if suspect:
            NumbaBackend().give_back(self.model, rows, out, found[: len(rows)])
        return torch.from_numpy(out if shape == out.shape else out.reshape(shape)), found


class _WithGradient(torch.autograd.Function):
    """The same call, for an x that requires a gradient."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, values: ndarray, known: OnCpu, way: _Way, sigma: float | None) -> Tensor:
        y, found = known.denoise(values, way, known.guarded and sigma is None)
        ctx.save_for_backward(x)
        ctx.call = (known, way, sigma, found[: values.size // known.row[1], LANDMARK])
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:
        (x,), (known, way, sigma, ends) = ctx.saved_tensors, ctx.call
        shape = (len(ends), known.row[1])
        # A second derivative, a batch of gradients, and rows that were given back take the general way.
        if torch.is_grad_enabled() or not is_ordinary(grad) or ends.max(initial=0) >> SHARE_SHIFT:
            rows, grads, at = x.reshape(shape), grad.reshape(shape), torch.from_numpy(ends.copy())
            in_x = NumbaBackend().gradients(known.model, rows, sigma, MIXED, at, grads)[0].reshape(x.shape)
        else:
            adjoint = packed_frame(known.model, np.float32, adjoint=True)
            arrays = (x.numpy(force=True).reshape(shape), way.variance, ends if way.walks else None)
            found = backward.gradients(
                way.packed, adjoint, *arrays, grad.contiguous().numpy().reshape(shape), way.task, None
            )
            in_x = torch.from_numpy(found[0].reshape(x.shape))
        return in_x, None, None, None, None
