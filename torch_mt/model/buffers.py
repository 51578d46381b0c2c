"""A model as the buffers of a module."""

from operator import is_
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import NotFittedError
from ..native.torch_private import FixedDtypes, buffers_of
from . import flat
from .model import Facts, Model, Rules


class Numbers(NamedTuple):
    """What a model has beside its tensors."""

    rules: Rules
    facts: Facts


def patched(resident: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """`after` on the device of `resident`, which equals `before`. Only the rows that differ cross over.

    The result is a new tensor, so that a backward pass still to come sees the model of its forward pass.
    """
    if before.shape[1:] != after.shape[1:] or not 0 < len(before) <= len(after) or not after.numel():
        return after.to(resident.device)
    changed = (after[: len(before)] != before).reshape(len(before), -1).any(1).nonzero()[:, 0]
    if not len(changed) and len(after) == len(before):
        return resident
    out = torch.cat([resident, after[len(before) :].to(resident.device)])
    return out.index_copy_(0, changed.to(resident.device), after[changed].to(resident.device))


class _OnCpu(NamedTuple):
    """What was last sent to the buffers, wherever they are."""

    tensors: dict[str, Tensor]
    model: Model | None


class GraphBuffers(FixedDtypes):
    """Follows `.to(device)`, but keeps its dtypes: half precision cannot hold the origin, nor σ of strain."""

    def __init__(self) -> None:
        super().__init__()
        self.numbers: Numbers | None = None  # of the model that the buffers hold
        self._on_cpu = _OnCpu(flat.as_buffers(None), None)
        for name, tensor in self._on_cpu.tensors.items():
            self.register_buffer(name, tensor)

    def model(self) -> Model:
        """The model that the buffers hold, on their device."""
        if self.numbers is None:
            raise NotFittedError(
                "the denoiser is not fitted: call fit or partial_fit (and sync, after sync=False), or load"
            )
        buffers = buffers_of(self)
        if not torch.compiler.is_compiling():
            tensors, model = self._on_cpu
            if model is not None and all(map(is_, buffers.values(), tensors.values())):
                return model  # assembling it would be a fifth of a call on one row
        return flat.assemble(buffers, *self.numbers)

    def hold(self, model: Model | None) -> None:
        """Make the buffers equal to this model, which lies on the CPU."""
        tensors = flat.as_buffers(model)
        for name, resident in dict(buffers_of(self)).items():
            new = tensors[name]
            still_empty = not new.numel() and new.shape == resident.shape
            if still_empty and resident.is_cpu and not resident.is_inference():
                tensors[name] = resident
            elif new is not resident:
                setattr(self, name, new if resident.is_cpu else patched(resident, self._on_cpu.tensors[name], new))
        self._on_cpu = _OnCpu(tensors, model)
        self.numbers = None if model is None else Numbers(model.rules, model.facts)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_on_cpu"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"numbers": None} | state | {"_on_cpu": _OnCpu(flat.as_buffers(None), None)})
        for name, placeholder in self._on_cpu.tensors.items():
            if name not in buffers_of(self):  # it is of a later format than the pickle
                self.register_buffer(name, placeholder.to(buffers_of(self)["origin"].device))
        if self.numbers is not None and (model := self.model()).mixture.landmarks.is_cpu:
            self._on_cpu = _OnCpu(dict(buffers_of(self)), model)
