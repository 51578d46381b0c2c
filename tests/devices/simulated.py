"""A device with the rules of a GPU. Its tensors say that they are on `meta`, and keep their values on the CPU."""

import re
from contextlib import contextmanager
from dataclasses import dataclass, field
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_map

from torch_mt.inference import operator

DEVICE = torch.device("meta")
# On CUDA these take a CPU tensor of no axes as a number, and the next take indices from the CPU, by a copy that waits.
_TAKING_SCALARS = re.compile(r"(add|r?sub|mul|div|eq|ne|lt|le|gt|ge|where|fill|masked_fill)_?")
_INDEXING = re.compile(r"_?index(_put(_impl)?_?)?")
_WAITING = re.compile(
    r"_local_scalar_dense|nonzero|masked_select|masked_scatter_?|equal|_?unique.*|bincount|repeat_interleave"
    r"|_linalg_(check_errors|eigh|svd)"
)
# Those that raise on CUDA under `torch.use_deterministic_algorithms(True)`, by its documentation.
_NOT_DETERMINISTIC = re.compile(
    r"(nan)?median|kthvalue|histc|bincount|put_?|max_unpool.d|scatter_reduce_?"
    r"|(avg_pool3d|_?adaptive_.*|max_pool3d.*|upsample.*|reflection_pad.d|grid_sampler.*)_backward"
)


def _tensors_in(values):
    """Of an operator's arguments or results. The functions of pytree would take most of the time of these tests."""
    found = []
    for value in values:
        found += _tensors_in(value) if isinstance(value, list | tuple) else [value] * isinstance(value, Tensor)
    return found


def _mapped(kind, function, value):
    if isinstance(value, list | tuple):
        return type(value)([_mapped(kind, function, own) for own in value])
    return function(value) if isinstance(value, kind) else value


class OnDevice(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        tensor.on_cpu = values
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        return Device().__torch_dispatch__(function, types, arguments, options)


@dataclass
class Device(TorchDispatchMode):
    waits: list = field(default_factory=list)  # for the device, which includes a blocking copy to it
    not_deterministic: list = field(default_factory=list)
    in_float64: list = field(default_factory=list)

    def __post_init__(self):
        super().__init__()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        options, name = options or {}, function.overloadpacket.__name__
        tensors = _tensors_in([*arguments, *options.values()])
        there, target = any(isinstance(tensor, OnDevice) for tensor in tensors), options.get("device")
        if not there and target != DEVICE:
            return function(*arguments, **options)
        stays = isinstance(arguments[0], OnDevice) if name == "copy_" else target in (None, DEVICE)
        here = [tensor for tensor in tensors if not isinstance(tensor, OnDevice)]
        if name in ("_to_copy", "copy_"):
            blocking = not (options.get("non_blocking") or any(arguments[2:]))
            self.waits += [name] * (not stays or (bool(here) and blocking))
        elif _INDEXING.fullmatch(name):
            indices = [index for index in arguments[1] if index is not None]
            self.waits += [name] * any(index.is_cpu or index.dtype == torch.bool for index in indices)
        elif there and here and not (_TAKING_SCALARS.fullmatch(name) and all(not tensor.ndim for tensor in here)):
            raise RuntimeError(f"{name} got tensors of two devices")
        if there and _WAITING.fullmatch(name):
            self.waits.append(name)
        if there and _NOT_DETERMINISTIC.fullmatch(name):
            self.not_deterministic.append(name)

        plain, values = _mapped(OnDevice, lambda tensor: tensor.on_cpu, (arguments, list(options.values())))
        plain_options = dict(zip(options, values, strict=True)) | ({"device": torch.device("cpu")} if target else {})
        result = (torch.conj_physical if name == "_conj" else function)(*plain, **plain_options)  # nothing is lazy here
        if not stays:
            return result
        self.in_float64 += [name for tensor in _tensors_in([result]) if tensor.dtype is torch.float64]
        result = _mapped(Tensor, OnDevice, result)
        aliases = there and (function.is_view or function._schema.is_mutable)
        return return_and_correct_aliasing(function, arguments, options, result) if aliases else result


class _Lists(TorchFunctionMode):
    """A list that becomes a tensor passes no dispatcher."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        if function is Tensor.new_tensor and isinstance(arguments[0], OnDevice):
            return torch.tensor(arguments[1], **{"dtype": arguments[0].dtype} | options).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and options.get("device") == DEVICE:
            return function(*arguments, **options | {"device": None}).to(DEVICE)
        return function(*arguments, **options)


@contextmanager
def simulated():
    plain = mock.patch.object(operator, "_PLAIN", (Tensor, OnDevice))  # or the calls would take it for a tracer's
    with plain, mock.patch.object(OnDevice, "is_meta", False), _Lists(), Device() as device:
        yield device


def moved(values, device=DEVICE):
    return tree_map(lambda value: value.to(device) if torch.is_tensor(value) else value, values)
