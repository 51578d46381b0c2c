"""A model's tensors side by side, by the names that its buffers, state dicts and exported programs know.

These names are released, and so some differ from those of the fields that they stand for.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from . import frame, graph, mixture
from .frame import Frame, Scaling, Subspace, Whitener
from .graph import Graph
from .mixture import Mixture
from .model import Facts, Model, Rules

_RENAMED = {"matrix": "whitener", "normal_variance": "slack"}
_LAYOUTS = frame.LAYOUTS | {Mixture: mixture.LAYOUT, Graph: graph.LAYOUT}
_NAMES = {part: [_RENAMED.get(field, field) for field in layout] for part, layout in _LAYOUTS.items()}
NAMES = [name for names in _NAMES.values() for name in names]


def flatten(model: Model) -> dict[str, Tensor]:
    """The tensors of the parts that are present."""
    tensors = {}
    for part in (*model.frame, model.mixture, model.graph):
        if part is not None:
            for name, tensor in zip(_NAMES[type(part)], part, strict=True):
                tensors[name] = tensor
    return tensors


def _placeholders(size: int) -> dict[str, Tensor]:
    tensors = {}
    for layout in _LAYOUTS.values():
        for field, (dtype, axes) in layout.items():
            shape = [0] + [size if letter == "D" else 0 for letter in axes[1:]]
            tensors[_RENAMED.get(field, field)] = torch.empty(shape, dtype=dtype)
    return tensors


def as_buffers(model: Model | None) -> dict[str, Tensor]:
    """A tensor for every name. A buffer must exist even where its part is absent, and then it has no rows."""
    return _placeholders(0) if model is None else _placeholders(model.frame.size) | flatten(model)


def _part(kind: Any, tensors: Mapping[str, Tensor]) -> Any:
    return kind(*[tensors[name] for name in _NAMES[kind]])


def _stage(kind: type, tensors: Mapping[str, Tensor]) -> Any:
    first = tensors.get(_NAMES[kind][0])
    return None if first is None or first.numel() == 0 else _part(kind, tensors)


def assemble(tensors: Mapping[str, Tensor], rules: Rules, facts: Facts) -> Model:
    """The reverse of `flatten`. A stage whose tensors are missing, or have no rows, is absent."""
    stages = Frame(_part(Scaling, tensors), _stage(Whitener, tensors), _stage(Subspace, tensors))
    return Model(stages, _part(Mixture, tensors), _part(Graph, tensors), rules, facts)
