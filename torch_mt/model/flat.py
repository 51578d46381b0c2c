"""A model's tensors side by side, by the names that its buffers, state dicts and exported programs know.

These names are released, and so some differ from those of the fields that they stand for.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from . import blocks, graph, mixture, scaling
from .blocks import Blocks
from .frame import SUBSPACE_LAYOUT, Frame, Subspace
from .graph import Graph
from .mixture import Mixture
from .model import FitSummary, InferenceRules, Model
from .scaling import Scaling, SplitScaling
from .whitening import FILTER_LAYOUT, WHITENER_LAYOUT, Filter, Whitener

_RENAMED = {
    "bits": "scaling_bits",
    "matrix": "whitener",
    "normal_variance": "slack",
    "corners": "filter_corners",
    "grid": "filter_grid",
    "members": "block_members",
}
_LAYOUTS = {
    SplitScaling: scaling.SPLIT_LAYOUT,
    Whitener: WHITENER_LAYOUT,
    Subspace: SUBSPACE_LAYOUT,
    Mixture: mixture.LAYOUT,
    Graph: graph.LAYOUT,
    Filter: FILTER_LAYOUT,
    Blocks: blocks.LAYOUT,
}
_NAMES = {part: [_RENAMED.get(field, field) for field in layout] for part, layout in _LAYOUTS.items()}
_NAMES[Scaling] = list(scaling.LAYOUT)  # as it is learned; buffers hold its parts
_LAYOUT_BY_NAME = {_RENAMED.get(field, field): kind for layout in _LAYOUTS.values() for field, kind in layout.items()}
NAMES = list(_LAYOUT_BY_NAME)


def named(tensors: tuple) -> dict[str, Tensor]:
    return {name: tensor for name, tensor in zip(_NAMES[type(tensors)], tensors, strict=True)}


def flatten(model: Model) -> dict[str, Tensor]:
    """The tensors of the parts that are present."""
    tensors: dict[str, Tensor] = {}
    for present in (*model.frame, model.mixture, model.graph):
        if present is not None:
            tensors.update(named(present))
    return tensors


def placeholder(name: str, size: int) -> Tensor:
    """The buffer of a part that is absent, for samples of `size` coordinates."""
    dtype, axes = _LAYOUT_BY_NAME[name]
    return torch.empty([0] + [size if letter == "D" else 0 for letter in axes[1:]], dtype=dtype)


def with_scaling(model: Model, scaling: Any) -> Model:
    return replace(model, frame=model.frame._replace(scaling=scaling))


def as_buffers(model: Model | None) -> dict[str, Tensor]:
    """A tensor for every name. A buffer must exist even where its part is absent, and then it has no rows."""
    present = {} if model is None else flatten(with_scaling(model, SplitScaling.of(model.frame.scaling)))
    size = 0 if model is None else model.frame.size
    return {name: present[name] if name in present else placeholder(name, size) for name in NAMES}


def part(kind: Any, tensors: Mapping[str, Tensor]) -> Any:
    return kind(*[tensors[name] for name in _NAMES[kind]])


def _stage(kind: type, tensors: Mapping[str, Tensor]) -> Any:
    first = tensors.get(_NAMES[kind][0])
    return None if first is None or first.numel() == 0 else part(kind, tensors)


def assemble(tensors: Mapping[str, Tensor], rules: InferenceRules, facts: FitSummary) -> Model:
    """Build a model from the tensors that `flatten` gave.

    A stage whose tensors are missing, or have no rows, is absent.
    """
    whitener = _stage(Whitener, tensors) or _stage(Filter, tensors)
    scaling = part(Scaling if "origin" in tensors else SplitScaling, tensors)
    stages = Frame(scaling, whitener, _stage(Subspace, tensors), _stage(Blocks, tensors))
    return Model(stages, part(Mixture, tensors), part(Graph, tensors), rules, facts)


def on_device(model: Model, device: torch.device | str) -> Model:
    """A copy there, of what is not there yet."""
    return assemble({name: tensor.to(device) for name, tensor in flatten(model).items()}, model.rules, model.facts)


def _on_cpu(part: Any) -> Any:
    return part and type(part)(*(tensor.cpu() for tensor in part))


def joined_frame(frame: Frame) -> Frame:
    """The frame of some buffers as it was learned: on the CPU, and with its scaling in float64."""
    scaling, *stages = map(_on_cpu, frame)
    return Frame(scaling.joined() if isinstance(scaling, SplitScaling) else scaling, *stages)


def joined(model: Model) -> Model:
    """The model on the CPU, with its scaling joined into float64."""
    return Model(joined_frame(model.frame), _on_cpu(model.mixture), _on_cpu(model.graph), model.rules, model.facts)
