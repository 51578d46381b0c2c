"""State dicts: the buffers, and a few numbers beside them."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..errors import expect
from ..files import records
from ..learning.learner import Memory
from ..model import Facts, Model, Rules, Settings, flat
from ..native.modes import plain_torch
from ..noise.mending import with_traits
from . import format1
from .content import ExtraState, Saved

_EXTRA_KEY = "_extra_state"  # where torch puts what `get_extra_state` returns
_BUFFER_KEYS = {name: f"graph_buffers.{name}" for name in flat.NAMES}


def extra_state(settings: Settings, numbers: tuple[Rules, Facts] | None) -> Tensor:
    """The numbers of a state dict as JSON in a byte tensor, which every checkpoint format can hold."""
    extra = ExtraState(settings, *(numbers or (None, None)))
    text = json.dumps({"format_version": records.VERSION, "state": records.to_tree(extra)})
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)


def to_state_dict(settings: Settings, model: Model) -> dict[str, Tensor]:
    """The state dict of a denoiser that has learned this model."""
    buffers = {_BUFFER_KEYS[name]: tensor for name, tensor in flat.as_buffers(model).items()}
    return buffers | {_EXTRA_KEY: extra_state(settings, (model.rules, model.facts))}


def add_later_buffers(state_dict: dict[str, Any], prefix: str) -> None:
    """Give a state dict of format 1 the buffers that came after it, all of stages that its model lacks."""
    for name, placeholder in flat.as_buffers(None).items():
        if name not in format1.TENSORS:
            state_dict.setdefault(prefix + _BUFFER_KEYS[name], placeholder)


def holds_denoiser(state_dict: Mapping[str, Any], prefix: str) -> bool:
    return any(prefix + key in state_dict for key in (_EXTRA_KEY, *_BUFFER_KEYS.values()))


def from_state_dict(state_dict: Mapping[str, Any], prefix: str = "") -> tuple[Settings, Model | None]:
    """The settings, and a checked copy of the model on the CPU if the denoiser was fitted."""
    try:
        with plain_torch():
            return _read(state_dict, prefix)
    except (KeyError, ValueError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise RuntimeError(f"the state dict holds no sound ManifoldDenoiser: {cause}") from error


def _read(state_dict: Mapping[str, Any], prefix: str) -> tuple[Settings, Model | None]:
    def copy_of(key: str) -> Tensor:
        return state_dict[prefix + key].detach().to("cpu", copy=True).contiguous()

    header = json.loads(bytes(copy_of(_EXTRA_KEY).tolist()))
    version = header["format_version"]
    expect(version <= records.VERSION, "it is from a newer torch_mt: upgrade")
    names = format1.TENSORS if version == 1 else flat.NAMES
    tensors = flat.as_buffers(None) | {name: copy_of(_BUFFER_KEYS[name]) for name in names}
    tree = header["state"]
    extra = format1.read_extra_state(tree) if version == 1 else records.from_tree(ExtraState, tree)
    if extra.rules is None or extra.facts is None:
        return extra.settings, None
    model = flat.assemble(tensors, extra.rules, extra.facts)
    model = format1.with_kind(model) if version == 1 else model
    Saved(extra.settings, model, Memory()).check()
    for name, tensor in flat.as_buffers(model).items():  # torch would refuse them only after the model had changed
        expect(tensors[name].shape == tensor.shape, f"{name} has shape {list(tensors[name].shape)}")
    return extra.settings, model


def allowing_gaps(state_dict: Mapping[str, Any]) -> dict[str, Tensor]:
    """The state dict of the same fitted denoiser, had it been made with `allow_missing`."""
    settings, model = from_state_dict(state_dict)
    assert model is not None
    return to_state_dict(
        replace(settings, allow_missing=True), with_traits(model, model.facts.noise._replace(gaps=True))
    )
