"""A model's tensors side by side, by the names that its buffers, state dicts and exported programs know.

These names are released, and so some differ from those of the fields that they stand for.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from . import blocks, frame, graph, mixture
from .blocks import Blocks
from .frame import Frame, Scaling, Subspace
from .graph import Graph
from .mixture import Mixture
from .model import Facts, Model, Rules
from .whitening import FILTER_LAYOUT, WHITENER_LAYOUT, Filter, Whitener

_RENAMED = {
    "matrix": "whitener",
    "normal_variance": "slack",
    "corners": "filter_corners",
    "grid": "filter_grid",
    "members": "block_members",
}
_LAYOUTS = {
    Scaling: frame.LAYOUTS[Scaling],
    Whitener: WHITENER_LAYOUT,
    Subspace: frame.LAYOUTS[Subspace],
    Mixture: mixture.LAYOUT,
    Graph: graph.LAYOUT,
    Filter: FILTER_LAYOUT,
    Blocks: blocks.LAYOUT,
}
_NAMES = {part: [_RENAMED.get(field, field) for field in layout] for part, layout in _LAYOUTS.items()}
_LAYOUT_BY_NAME = {_RENAMED.get(field, field): kind for layout in _LAYOUTS.values() for field, kind in layout.items()}
NAMES = list(_LAYOUT_BY_NAME)


def flatten(model: Model) -> dict[str, Tensor]:
    """The tensors of the parts that are present."""
    tensors = {}
    for part in (*model.frame, model.mixture, model.graph):
        if part is not None:
            for name, tensor in zip(_NAMES[type(part)], part, strict=True):
                tensors[name] = tensor
    return tensors


def _placeholder(name: str, size: int) -> Tensor:
    dtype, axes = _LAYOUT_BY_NAME[name]
    return torch.empty([0] + [size if letter == "D" else 0 for letter in axes[1:]], dtype=dtype)


def as_buffers(model: Model | None) -> dict[str, Tensor]:
    """A tensor for every name. A buffer must exist even where its part is absent, and then it has no rows."""
    present = {} if model is None else flatten(model)
    size = 0 if model is None else model.frame.size
    return {name: present[name] if name in present else _placeholder(name, size) for name in NAMES}


def _part(kind: Any, tensors: Mapping[str, Tensor]) -> Any:
    return kind(*[tensors[name] for name in _NAMES[kind]])


def _stage(kind: type, tensors: Mapping[str, Tensor]) -> Any:
    first = tensors.get(_NAMES[kind][0])
    return None if first is None or first.numel() == 0 else _part(kind, tensors)


def assemble(tensors: Mapping[str, Tensor], rules: Rules, facts: Facts) -> Model:
    """The reverse of `flatten`. A stage whose tensors are missing, or have no rows, is absent."""
    whitener = _stage(Whitener, tensors) or _stage(Filter, tensors)
    stages = Frame(_part(Scaling, tensors), whitener, _stage(Subspace, tensors), _stage(Blocks, tensors))
    return Model(stages, _part(Mixture, tensors), _part(Graph, tensors), rules, facts)
