"""State dicts: the buffers, and a few numbers beside them."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from ..errors import expect
from ..files import records
from ..learning.learner import Memory
from ..model import Facts, Model, Rules, Settings, flat
from ..model.buffers import has_only_drifted
from ..model.checks import check_forms
from ..model.scaling import SPLIT_LAYOUT, Scaling, SplitScaling
from ..native.modes import plain_torch
from . import format1
from .content import ExtraState, Saved

EXTRA_KEY = "_extra_state"  # where torch puts what `get_extra_state` returns
_NAMES = {  # of the buffers, by format version
    1: format1.TENSORS,
    2: (*format1.TENSORS, "filter_corners", "filter_grid", "block_members", "block_ranks"),
}
_BUFFER_KEYS = {name: f"graph_buffers.{name}" for name in (*flat.NAMES, *Scaling._fields)}


def extra_state(settings: Settings, numbers: tuple[Rules, Facts] | None, buffers: Mapping[str, Tensor]) -> Tensor:
    """The numbers of a state dict and the shapes of its buffers, as JSON in a byte tensor, which any format holds."""
    extra = ExtraState(settings, *(numbers or (None, None)))
    shapes = {name: list(buffers[name].shape) for name in flat.NAMES}
    text = json.dumps({"format_version": records.VERSION, "state": records.to_tree(extra), "shapes": shapes})
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)


def from_parts(extra: Tensor, buffers: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {_BUFFER_KEYS[name]: tensor for name, tensor in buffers.items()} | {EXTRA_KEY: extra}


def to_state_dict(settings: Settings, model: Model | None) -> dict[str, Tensor]:
    """The state dict of a denoiser that has learned this model, or nothing yet."""
    with plain_torch():
        buffers = flat.as_buffers(model)
    return from_parts(extra_state(settings, None if model is None else (model.rules, model.facts), buffers), buffers)


def announced_buffers(extra: Tensor) -> dict[str, Tensor]:
    """Tensors without values, like the buffers that go with this extra state."""
    with _reading():
        shapes = json.loads(bytes(extra.tolist()))["shapes"]
        empty = flat.as_buffers(None)
        return {name: torch.empty(shapes[name], dtype=empty[name].dtype, device="meta") for name in flat.NAMES}


@contextmanager
def _reading() -> Iterator[None]:
    try:
        with plain_torch():
            yield
    except (KeyError, ValueError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise RuntimeError(f"the state dict holds no valid ManifoldDenoiser: {cause}") from error


def bring_up_to_date(state_dict: dict[str, Any], prefix: str, entries: Mapping[str, Tensor]) -> None:
    """Put these entries, of today's format, in the place of those that they were read from, and on their device."""
    device = state_dict[prefix + _BUFFER_KEYS["landmarks"]].device
    for name in Scaling._fields:
        state_dict.pop(prefix + _BUFFER_KEYS[name], None)
    state_dict.update({prefix + key: tensor.to(device) for key, tensor in entries.items()})


def read_unless_averaged(
    state_dict: Mapping[str, Any], prefix: str, present: Mapping[str, Tensor]
) -> tuple[Settings, Model | None] | None:
    """As `from_state_dict`, or None for the `present` state dict with its integers rounded by a moving average."""
    pairs: list[tuple[Any, Tensor]] = [(state_dict.get(prefix + key), own) for key, own in present.items()]
    alike = all(isinstance(given, Tensor) and given.shape == own.shape and not own.is_meta for given, own in pairs)
    if not (alike and all(has_only_drifted(*pair) for pair in pairs)):
        return from_state_dict(state_dict, prefix)
    if all(given.dtype == own.dtype for given, own in pairs):
        with suppress(RuntimeError):  # a valid one is another model, however near
            return from_state_dict(state_dict, prefix)
    return None


def holds_denoiser(state_dict: Mapping[str, Any], prefix: str) -> bool:
    return any(prefix + key in state_dict for key in (EXTRA_KEY, *_BUFFER_KEYS.values()))


def from_state_dict(state_dict: Mapping[str, Any], prefix: str = "") -> tuple[Settings, Model | None]:
    """The settings, and a checked copy of the model on the CPU if the denoiser was fitted."""
    with _reading():
        return _read(state_dict, prefix)


def _read(state_dict: Mapping[str, Any], prefix: str) -> tuple[Settings, Model | None]:
    def copy_of(key: str, like: Tensor | None) -> Tensor:
        tensor = state_dict[prefix + key].detach().to("cpu", copy=True).contiguous()
        if like is not None and tensor.is_floating_point() and not like.is_floating_point():  # it has been averaged
            return tensor.round().to(like.dtype)
        return tensor

    header = json.loads(bytes(copy_of(EXTRA_KEY, torch.empty(0, dtype=torch.uint8)).tolist()))
    version = header["format_version"]
    expect(version <= records.VERSION, "it is from a newer torch_mt: upgrade")
    empty = flat.as_buffers(None)
    tensors = {name: copy_of(_BUFFER_KEYS[name], empty.get(name)) for name in _NAMES.get(version, flat.NAMES)}
    tree = header["state"]
    extra = format1.read_extra_state(tree) if version == 1 else records.from_tree(ExtraState, tree)
    if extra.rules is None or extra.facts is None:
        return extra.settings, None
    if version >= 3:  # beyond the range of float32, the parts are not finite
        check_forms(flat.part(SplitScaling, tensors), SPLIT_LAYOUT, {"2": 2})
    model = flat.joined(flat.assemble(empty | tensors, extra.rules, extra.facts))
    model = format1.with_kind(model) if version == 1 else model
    Saved(extra.settings, model, Memory()).check()
    for name, tensor in flat.as_buffers(model).items():
        shape = tensors.get(name, tensor).shape
        expect(shape == tensor.shape, f"{name} has shape {list(shape)}")
    return extra.settings, model
