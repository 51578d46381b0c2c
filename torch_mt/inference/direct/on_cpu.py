"""The shortest way to the CPU kernel."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...model import Model
from ...native.jit import Compiled, for_types_of
from ...native.threads import new_counter
from ...native.torch_private import is_ordinary
from ..cpu import backward, forward
from ..cpu.backend import NumbaBackend
from ..cpu.forward import LANDMARK, SUSPECT, walking, weighing_all
from ..cpu.packed import PackedModel, Workspace, borrow, packed_frame, packed_once
from ..interface import MIXED, POSTERIOR, SHARE_SHIFT, TRAINING_VARIANCE, task_for, variances_on_host
from ..reference.familiarity import is_guarded
from ..routes import routes, rung_of, search_for
from .plain import REMEMBERED, is_plain

_FLOAT = np.dtype(np.float32)
_NONE_KEPT = forward.NONE_KEPT[np.float32]


class _Way(NamedTuple):
    """How the kernels take the rows of one σ."""

    packed: PackedModel
    variance: ndarray  # [1]
    task: int
    walks: bool
    settings: tuple  # the arguments of the kernel between its input and its output
    idle: list[tuple]  # from `_for_one_row`, while no call is using them


def _for_one_row(way: _Way, row: ndarray) -> tuple[Compiled, ndarray, Workspace, ndarray]:
    """The kernel for a lone sample, with its counter, its workspace, and the array for what it finds."""
    counter, space, found = new_counter(1), borrow(way.packed, 1), np.zeros((1, 4), np.int64)
    arguments = (0, 1, counter, space, row, *way.settings, row, found, _NONE_KEPT)
    return for_types_of(walking if way.walks else weighing_all, *arguments), counter, space, found


class OnCpu:
    """What the calls need of a model on the CPU."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._row = (1, model.frame.size)
        self._shape = tuple(model.facts.shape)
        self._lone = ((1, *self._shape), self._shape)
        self._search = search_for(model, MIXED)
        self._guarded = is_guarded(model)
        self._scales = is_plain(model, 1.0)
        self._by_rung: dict[int, tuple[PackedModel, list[tuple]]] = {}
        self._ways: dict[float | None, _Way | None] = {None: None}  # of the levels that were given lately
        if is_plain(model, None):
            self._ways[None] = self._way_at(TRAINING_VARIANCE, task_for(model.rules, None))

    def _way_at(self, variance: ndarray, task: int) -> _Way:
        walks = bool(task != POSTERIOR or variance[0] <= self.model.rules.walk_limit)
        rung = -1 if walks else int(rung_of(variance)[0])
        if rung not in self._by_rung:
            self._by_rung[rung] = (packed_once(routes(self.model, variance, task, False)[0].model, np.float32), [])
        packed, idle = self._by_rung[rung]
        return _Way(packed, variance, task, walks, (variance, task, self._search) if walks else (variance,), idle)

    def _way_for(self, sigma: float) -> _Way | None:
        if not (self._scales and 0 < sigma < math.inf):
            return None
        if len(self._ways) > REMEMBERED:
            self._ways = {None: self._ways[None]}
        way = self._ways[sigma] = self._way_at(variances_on_host(self.model.rules, sigma)[0], POSTERIOR)
        return way

    def call(self, x: Tensor, sigma: Any) -> Tensor | None:
        if type(sigma) is Tensor or not (x.is_cpu and x.is_contiguous()):
            return None
        way = self._ways.get(sigma) or (None if sigma is None else self._way_for(sigma))
        if way is None:
            return None
        learns = x.requires_grad
        values = x.detach().numpy() if learns else x.numpy()
        shape = values.shape
        if learns or shape not in self._lone:
            if shape[-len(self._shape) :] != self._shape:
                return None
            if learns and torch.is_grad_enabled():
                return _WithGradient.apply(x, values, self, way, sigma)
            return self.denoise(values, way, sigma, None)[0]

        # One sample takes a few microseconds, so even a call of a function would count.
        flat = shape == self._row
        row = values if flat else values.reshape(self._row)
        try:
            tools = way.idle.pop()
        except IndexError:
            tools = _for_one_row(way, row)
        kernel, counter, space, found = tools
        counter.fill(0)
        out = np.empty(self._row, _FLOAT)
        kernel(0, 1, counter, space, row, *way.settings, out, found, _NONE_KEPT)
        if sigma is None and found.item(SUSPECT) and self._guarded:
            NumbaBackend().give_back(self.model, row, out, found)
        way.idle.append(tools)
        return torch.from_numpy(out if flat else out.reshape(shape))

    def denoise(self, values: ndarray, way: _Way, sigma: float | None, kept: ndarray | None) -> tuple[Tensor, ndarray]:
        """The estimates of contiguous samples, and what the kernel found."""
        flat = values.ndim == 2 and len(self._shape) == 1
        rows = values if flat else values.reshape(-1, self._row[1])
        if way.walks:
            out, found = forward.denoise(way.packed, rows, way.variance, way.task, self._search, kept)
        else:
            out, found = forward.denoise_by_all(way.packed, rows, way.variance, kept)
        if sigma is None and self._guarded and len(found[:, SUSPECT].nonzero()[0]):
            NumbaBackend().give_back(self.model, rows, out, found)
        return torch.from_numpy(out if flat else out.reshape(values.shape)), found


class _WithGradient(torch.autograd.Function):
    """The same call, for an x that requires a gradient."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, values: ndarray, known: OnCpu, way: _Way, sigma: float | None) -> Tensor:
        kept = forward.room_for_coordinates(way.packed, values.size // known.model.frame.size)
        y, found = known.denoise(values, way, sigma, kept)
        ctx.save_for_backward(x)
        ctx.call = (known.model, way, sigma, found[:, LANDMARK], kept)
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:
        (x,), (model, way, sigma, ends, kept) = ctx.saved_tensors, ctx.call
        shape = (len(ends), model.frame.size)
        # A second derivative, a batch of gradients, and rows that were given back take the general way.
        if torch.is_grad_enabled() or not is_ordinary(grad) or ends.max(initial=0) >> SHARE_SHIFT:
            rows, grads, at = x.reshape(shape), grad.reshape(shape), torch.from_numpy(ends.copy())
            in_x = NumbaBackend().gradients(model, rows, sigma, MIXED, at, grads)[0].reshape(x.shape)
        else:
            adjoint = packed_frame(model, np.float32, adjoint=True)
            arrays = (x.numpy(force=True).reshape(shape), way.variance, ends if way.walks else None)
            found = backward.gradients(
                way.packed, adjoint, *arrays, grad.contiguous().numpy().reshape(shape), way.task, None, kept
            )
            in_x = torch.from_numpy(found[0].reshape(x.shape))
        return in_x, None, None, None, None
