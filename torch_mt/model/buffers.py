"""A model as the buffers of a module."""

from collections.abc import Callable, Mapping
from operator import is_
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import NotFittedError
from ..native.modes import plain_torch
from ..native.torch_private import FixedDtypes, any_requires_grad, buffers_of, versions_of
from . import flat
from .model import Model, ModelScalars
from .scaling import Scaling, SplitScaling


def patched(resident: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Copy `after` to the device of `resident`, which equals `before`. Only the rows that differ cross over.

    The result is a new tensor, so that a backward pass still to come sees the model of its forward pass.
    """
    if before.shape[1:] != after.shape[1:] or not 0 < len(before) <= len(after) or not after.numel():
        return after.to(resident.device)
    changed = (after[: len(before)] != before).reshape(len(before), -1).any(1).nonzero()[:, 0]
    if not len(changed) and len(after) == len(before):
        return resident
    out = torch.cat([resident, after[len(before) :].to(resident.device)])
    return out.index_copy_(0, changed.to(resident.device), after[changed].to(resident.device))


class _HeldModel(NamedTuple):
    """A model, and the buffers that hold it."""

    tensors: dict[str, Tensor]
    model: Model | None
    source: Scaling | None = None  # of its split scaling


_NOTHING = _HeldModel({}, None)
_AVERAGE_DRIFT = 1e-2  # relative: the rounding of float32, over the 10⁵ steps that a slow average remembers


def has_only_drifted(given: Tensor, held: Tensor) -> bool:
    """Whether a moving average of `held` with itself can have come to this. It truncates integers."""
    margin = 0 if held.is_floating_point() else 1
    return torch.allclose(given.detach().cpu().double(), held.cpu().double(), _AVERAGE_DRIFT, margin)


class _IntegerCopies:
    """A copy of the buffers that hold integers. A moving average of buffers computes in floats, and spoils them."""

    def __init__(self, buffers: Mapping[str, Tensor], earlier: "_IntegerCopies | None" = None) -> None:
        copies = {} if earlier is None else dict(zip(map(id, earlier._watched), earlier._copies, strict=True))
        self._watched: list[Tensor] = [
            buffer for buffer in buffers.values() if not (buffer.is_floating_point() or buffer.is_meta)
        ]
        self._copies: list[Tensor] = [
            copies[id(buffer)] if id(buffer) in copies else buffer.clone() for buffer in self._watched
        ]
        self._states = versions_of(self._watched)

    def mend(self) -> None:
        """Undo what an average has done. Any other change is someone else's model, and stands."""
        if self._states == versions_of(self._watched):
            return
        pairs = list(zip(self._watched, self._copies, strict=True))
        averaged = all(has_only_drifted(*pair) for pair in pairs)
        with plain_torch():
            for buffer, copy in pairs:
                (buffer if averaged else copy).copy_(copy if averaged else buffer)
        self._states = versions_of(self._watched)


class GraphBuffers(FixedDtypes):
    """Follows `.to(device)`, but keeps its dtypes: half precision cannot hold the origin, nor σ of strain."""

    _awaited: tuple[set[str], Callable[[dict[str, Tensor]], None]] | None = None
    _moved = _NOTHING  # the model that the buffers held at the last call, if that was not `_on_cpu`
    shortcut: Any = None  # what `inference.direct` has prepared for the present buffers

    def __init__(self, tensors: Mapping[str, Tensor] | None = None, numbers: ModelScalars | None = None) -> None:
        """Empty, or with the `tensors` and the `numbers` of another, on any device."""
        super().__init__()
        self.numbers = numbers  # of the model that the buffers hold
        self._on_cpu = _HeldModel(flat.as_buffers(None), None)  # what was last sent to the buffers, wherever they are
        for name in flat.names_for(numbers):
            self.register_buffer(name, (tensors or self._on_cpu.tensors)[name])
        self._integers = _IntegerCopies(buffers_of(self))
        if numbers is not None and (model := self.model()).mixture.landmarks.is_cpu:
            self._on_cpu = _HeldModel(dict(buffers_of(self)), model)

    @property
    def origin(self) -> Tensor:
        """The origin of the frame in float64. It is no buffer itself, as a device may lack that dtype."""
        return self._exact().origin

    @property
    def unit(self) -> Tensor:
        """The standard deviation of the training noise in each coordinate, in float64 like the `origin`."""
        return self._exact().unit

    def _exact(self) -> Scaling:
        bits = buffers_of(self)["scaling_bits"]
        return Scaling(*(bits.cpu() if bits.is_mps else bits).reshape(2, bits.shape[1]).view(torch.float64))

    def tensors(self) -> dict[str, Tensor]:
        """The buffers by their names, with whatever a moving average has spoiled set right."""
        self._integers.mend()
        return dict(buffers_of(self))

    def refuse_gradients(self) -> None:
        """Raise RuntimeError if autograd is to find the gradient of a buffer, as it would come out as None."""
        if any_requires_grad(*buffers_of(self).values()):
            name = next(name for name, buffer in buffers_of(self).items() if buffer.requires_grad)
            raise RuntimeError(
                f"the buffer {name} requires a gradient, but gradients pass only to x and sigma: the model learns "
                "by fit and partial_fit. Undo that by requires_grad_(False)"
            )

    def model(self) -> Model:
        """The model that the buffers hold, on their device."""
        if self.numbers is None:
            raise NotFittedError(
                "the denoiser is not fitted: call fit or partial_fit (and sync, after sync=False), or load"
            )
        buffers = buffers_of(self)
        if torch.compiler.is_compiling():
            return flat.assemble(buffers, *self.numbers)
        self._integers.mend()
        self.refuse_gradients()
        for tensors, model, _ in (self._on_cpu, self._moved):  # assembling it would be a fifth of a call on one row
            if model is not None and all(map(is_, buffers.values(), tensors.values())):
                return model
        model = flat.assemble(buffers, *self.numbers)
        if type(model.mixture.landmarks) is Tensor:  # and not one that a tracer has put in its place
            self._moved = _HeldModel(dict(buffers), model)
        return model

    def _before_moving(self) -> None:
        self._integers.mend()
        self._moved, self.shortcut = _NOTHING, None  # or they would hold on to the memory that the buffers leave

    def _after_moving(self) -> None:
        self._integers = _IntegerCopies(buffers_of(self), self._integers)

    def _renamed(self, names: list[str]) -> dict[str, Tensor]:
        """Have buffers of just these names. Returns what the new ones hold, which is nothing."""
        present = list(buffers_of(self))
        if present == names:
            return {}
        for name in present[len(flat.NAMES) :]:
            delattr(self, name)
        added = {name: flat.placeholder(name, 0) for name in names[len(flat.NAMES) :]}
        for name, placeholder in added.items():
            self.register_buffer(name, placeholder.to(buffers_of(self)["landmarks"].device))
        return added

    def hold(self, model: Model | None) -> None:
        """Make the buffers equal to this model, which lies on the CPU."""
        self._integers.mend()
        source = None if model is None else model.frame.scaling
        before = self._on_cpu
        if model is not None:  # with the same tensors again, so that what was derived from them is kept
            split = before.model.frame.scaling if before.model and before.source is source else model.frame.scaling
            model = flat.with_scaling(model, SplitScaling.of(split))
            model = flat.with_split_scalings(model) if model.aligned or model.predictor else model
        numbers = None if model is None else ModelScalars.of(model)
        names = flat.names_for(numbers)
        # Under the same frame the same parts are absent, and their placeholders stay.
        alike = model and before.model and all(map(is_, model.frame, before.model.frame))
        plain = len(names) == len(before.tensors) == len(flat.NAMES)
        tensors = before.tensors | flat.flatten(model) if model and alike and plain else flat.as_buffers(model)
        earlier = before.tensors | self._renamed(names)
        for name, resident in dict(buffers_of(self)).items():
            new = tensors[name]
            if new is resident:
                continue
            if not new.numel() and new.shape == resident.shape and resident.is_cpu and not resident.is_inference():
                tensors[name] = resident
            else:
                setattr(self, name, new if resident.is_cpu else patched(resident, earlier[name], new))
        self._on_cpu, self._moved, self.shortcut = _HeldModel(tensors, model, source), _NOTHING, None
        self.numbers = numbers
        self._integers = _IntegerCopies(buffers_of(self), self._integers)

    def await_buffers(self, stand_ins: dict[str, Tensor], then: Callable[[dict[str, Tensor]], None]) -> None:
        """Prepare for a loader that sets the buffers one by one, each only if it has the shape of what it replaces."""
        self._awaited = None
        self.hold(None)
        for name, tensor in stand_ins.items():
            self.register_buffer(name, tensor)
        self._awaited = (set(stand_ins), then)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"shortcut": None}

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if self._awaited is not None and name in self._awaited[0]:
            lacking, then = self._awaited
            lacking.discard(name)
            if not lacking:
                self._awaited = None
                then(dict(buffers_of(self)))

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        """Copies, since a moving average writes into a state dict, and would round the indices of the graph."""
        self._integers.mend()
        state = super().state_dict(*arguments, **options)
        buffer_ids = {id(buffer) for buffer in self.buffers()}
        prefix = options.get("prefix", "")
        for key in (prefix + name for name in buffers_of(self)):
            if key in state and id(state[key]) not in buffer_ids:  # with `keep_vars`, the caller asks for the buffers
                state[key] = state[key].clone()
        return state
