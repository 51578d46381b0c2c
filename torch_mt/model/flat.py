"""A model's tensors side by side, by the names that its buffers, state dicts and exported programs know.

These names are released, and so some differ from those of the fields that they stand for.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from . import alignment, blocks, graph, mixture, regression, scaling
from .alignment import Alignment, Symmetry
from .blocks import Blocks
from .frame import SUBSPACE_LAYOUT, Frame, Subspace
from .graph import Graph
from .mixture import Mixture
from .model import FitSummary, InferenceRules, Model, ModelScalars
from .regression import Regression, Targets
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
# Other buffers exist only where a model has their parts. Those of a model within the model have its field's name first.
_OPTIONAL = {**alignment.LAYOUT, **regression.LAYOUT}
_ALIGNED, _PREDICTOR = "aligned_", "predictor_"


def named(tensors: tuple) -> dict[str, Tensor]:
    return {name: tensor for name, tensor in zip(_NAMES[type(tensors)], tensors, strict=True)}


def flatten(model: Model) -> dict[str, Tensor]:
    """The tensors of the stages that are present, of the mixture and of the graph. The operator needs no others."""
    tensors: dict[str, Tensor] = {}
    for present in (*model.frame, model.mixture, model.graph):
        if present is not None:
            tensors.update(named(present))
    return tensors


def placeholder(name: str, size: int) -> Tensor:
    """The buffer of a part that is absent, for samples of `size` coordinates."""
    dtype, axes = (_LAYOUT_BY_NAME | _OPTIONAL)[name.removeprefix(_PREDICTOR).removeprefix(_ALIGNED)]
    return torch.empty([0] + [size if letter == "D" else 0 for letter in axes[1:]], dtype=dtype)


def with_scaling(model: Model, scaling: Any) -> Model:
    return replace(model, frame=model.frame._replace(scaling=scaling))


def _moved(part: Any, move: Callable[[Tensor], Tensor] | None) -> Any:
    if part is None or move is None:
        return part
    return type(part)(*(move(field) if isinstance(field, Tensor) else field for field in part))


def _changed(model: Model, scaling: Callable[[Any], Any], move: Callable[[Tensor], Tensor] | None = None) -> Model:
    """A model and those within it, with their tensors moved and then their scalings changed."""

    first, *stages = (_moved(stage, move) for stage in model.frame)
    aligned, predictor = (other and _changed(other, scaling, move) for other in (model.aligned, model.predictor))
    parts = {name: _moved(getattr(model, name), move) for name in ("mixture", "graph", "alignment", "regression")}
    return replace(model, frame=Frame(scaling(first), *stages), aligned=aligned, predictor=predictor, **parts)


def with_split_scalings(model: Model) -> Model:
    """The model as buffers hold it."""
    return _changed(model, SplitScaling.of)


def as_buffers(model: Model | None) -> dict[str, Tensor]:
    """A tensor for each of the `NAMES`, which has no rows where its stage is absent; and those of the other parts."""
    if model is None:
        return {name: placeholder(name, 0) for name in NAMES}
    present = flatten(with_scaling(model, SplitScaling.of(model.frame.scaling)))
    tensors = {name: present[name] if name in present else placeholder(name, model.frame.size) for name in NAMES}
    for optional, layout in ((model.alignment, alignment.LAYOUT), (model.regression, regression.LAYOUT)):
        tensors |= {name: getattr(optional, name) for name in layout} if optional else {}
    for prefix, other in ((_ALIGNED, model.aligned), (_PREDICTOR, model.predictor)):
        tensors |= {prefix + name: tensor for name, tensor in as_buffers(other).items()} if other else {}
    return tensors


def names_for(numbers: ModelScalars | None) -> list[str]:
    """The names of the buffers of a model with these numbers."""
    if numbers is None:
        return NAMES
    names = [*NAMES, *(alignment.LAYOUT if numbers.symmetry else ()), *(regression.LAYOUT if numbers.targets else ())]
    for prefix, other in ((_ALIGNED, numbers.aligned), (_PREDICTOR, numbers.predictor)):
        names += [prefix + name for name in names_for(other)] if other else []
    return names


def part(kind: Any, tensors: Mapping[str, Tensor]) -> Any:
    return kind(*[tensors[name] for name in _NAMES[kind]])


def _stage(kind: type, tensors: Mapping[str, Tensor]) -> Any:
    first = tensors.get(_NAMES[kind][0])
    return None if first is None or first.numel() == 0 else part(kind, tensors)


def _within(tensors: Mapping[str, Tensor], prefix: str, numbers: ModelScalars | None) -> Model | None:
    if numbers is None:
        return None
    return assemble({name[len(prefix) :]: tensors[name] for name in tensors if name.startswith(prefix)}, *numbers)


def assemble(
    tensors: Mapping[str, Tensor],
    rules: InferenceRules,
    facts: FitSummary,
    aligned: ModelScalars | None = None,
    symmetry: Symmetry | None = None,
    targets: Targets | None = None,
    predictor: ModelScalars | None = None,
) -> Model:
    """Build a model from the tensors that `flatten` or `as_buffers` gave, and from its `ModelScalars`.

    A stage whose tensors are missing, or have no rows, is absent.
    """
    whitener = _stage(Whitener, tensors) or _stage(Filter, tensors)
    scaling = part(Scaling if "origin" in tensors else SplitScaling, tensors)
    return Model(
        Frame(scaling, whitener, _stage(Subspace, tensors), _stage(Blocks, tensors)),
        part(Mixture, tensors),
        part(Graph, tensors),
        rules,
        facts,
        _within(tensors, _ALIGNED, aligned),
        None if symmetry is None else Alignment(symmetry, *[tensors[name] for name in alignment.LAYOUT]),
        None if targets is None else Regression(targets, *[tensors[name] for name in regression.LAYOUT]),
        _within(tensors, _PREDICTOR, predictor),
    )


def on_device(model: Model, device: torch.device | str) -> Model:
    """A copy there, of what is not there yet."""
    return _changed(model, lambda scaling: scaling, lambda tensor: tensor.to(device))


def _joined(scaling: Any) -> Scaling:
    return scaling.joined() if isinstance(scaling, SplitScaling) else scaling


def joined_frame(frame: Frame) -> Frame:
    """The frame of some buffers as it was learned: on the CPU, and with its scaling in float64."""
    scaling, *stages = (_moved(stage, Tensor.cpu) for stage in frame)
    return Frame(_joined(scaling), *stages)


def joined(model: Model) -> Model:
    """The model on the CPU, with its scaling joined into float64."""
    return _changed(model, _joined, Tensor.cpu)
