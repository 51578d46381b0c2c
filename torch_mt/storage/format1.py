"""All that format version 1 needs in order to keep opening: files, state dicts, pickles and exported programs.

The classes here are that format's records, field for field. Importing this module makes them known under the
module paths that old pickles name, and registers the operator that old programs call.
"""

import sys
from collections import namedtuple
from dataclasses import dataclass, replace
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..files.records import from_tree
from ..growth.online_graph import GrowthState, OnlineGraph
from ..growth.radius import given_law
from ..inference.interface import Location
from ..inference.operator import estimate
from ..learning.learner import Memory, StreamStatistics
from ..learning.recipes import learner_for
from ..model import Facts, Frame, Graph, Model, Radius, Rules, Scaling, Settings, Traits, Whitener, flat
from ..model.buffers import GraphBuffers, Numbers
from ..native.torch_private import submodules_in
from ..noise.covariance import Noise, kind_of
from ..noise.imputation import with_traits
from ..refinement.cells import Cells
from ..refinement.risk import RunningRisk
from ..refinement.running_cells import RunningCells
from ..subspace.drift import Drift
from ..subspace.moments import Moments
from .content import ExtraState, Saved

# The records

TENSORS = (
    *("origin", "unit", "whitener", "encoder", "decoder"),
    *("spectrum", "landmarks", "bases", "variances", "slack", "ranks", "counts"),
    *("edge_spans", "edges", "edge_embeddings", "tunnel_spans", "tunnels", "entries"),
)
_Graph: Any = NamedTuple("_Graph", [(name, Tensor) for name in TENSORS])  # type: ignore[misc]


class _Rules(NamedTuple):
    sigma: float
    linear_share: float
    outside: float
    walk_limit: float
    check: bool
    projection: bool


@dataclass
class _Settings:
    intrinsic_dim: int | None
    sigma: float | None
    seed: int
    landmarks: int | None
    max_landmarks: int | None
    max_rank: int | None
    radius: Radius | None
    check: bool
    projection: bool


@dataclass
class _Facts:
    shape: list[int]
    samples: int
    intrinsic_dim: int
    estimated_mse: float | None
    radius_scale: float
    noise_doubt: float


@dataclass
class _Model:
    graph: _Graph
    rules: _Rules
    facts: _Facts


@dataclass
class _Moments:
    anchor: Tensor
    scale: Tensor
    whitener: Tensor
    count: int
    mean: Tensor
    rows: Tensor
    dense: Tensor
    floor: float


@dataclass
class _Stream:
    moments: _Moments
    cells: Cells
    centres: Tensor
    framed: int
    excess: float
    appraised: int
    risk: float


@dataclass
class _Memory:
    momentum: GrowthState | None
    stream: _Stream | None
    warm_up: Tensor | None
    fitted: int


@dataclass
class _Saved:
    settings: _Settings
    model: _Model
    memory: _Memory


@dataclass
class _ExtraState:
    settings: _Settings
    rules: _Rules | None
    facts: _Facts | None


# From those records to today's. An absent matrix was one without rows.


def _whitener(matrix: Tensor) -> Whitener | None:
    return Whitener(matrix) if matrix.numel() else None


def _facts(old: _Facts) -> Facts:
    return Facts(old.shape, old.samples, old.intrinsic_dim, old.estimated_mse, old.radius_scale, old.noise_doubt)


def with_kind(model: Model) -> Model:
    """The kind of noise was not stored."""
    unit = model.frame.scaling.unit.flatten()
    return with_traits(model, Traits(kind_of(unit, model.frame.whitener))) if len(unit) else model


def _model(old: _Model) -> Model:
    tensors = {name: tensor.cpu() for name, tensor in old.graph._asdict().items()}
    return with_kind(flat.assemble(tensors, Rules(*old.rules), _facts(old.facts)))


def _statistics(old: _Stream) -> StreamStatistics:
    sums = old.moments
    frame = Frame(Scaling(sums.anchor, sums.scale), _whitener(sums.whitener))
    return StreamStatistics(
        Moments(frame, sums.count, sums.mean, sums.rows, sums.dense if sums.dense.numel() else None, sums.floor),
        Drift(old.framed, old.excess),
        RunningCells(old.cells, old.centres),
        RunningRisk(old.appraised, old.risk),
    )


def _memory(old: _Memory) -> Memory:
    return Memory(old.momentum, _statistics(old.stream) if old.stream else None, old.warm_up, old.fitted)


def read_saved(tree: Any) -> Saved:
    old = from_tree(_Saved, tree)
    return Saved(Settings(**vars(old.settings)), _model(old.model), _memory(old.memory))


def read_extra_state(tree: Any) -> ExtraState:
    old = from_tree(_ExtraState, tree)
    return ExtraState(Settings(**vars(old.settings)), old.rules and Rules(*old.rules), old.facts and _facts(old.facts))


# Pickles. They hold the learner itself, and with the paper's recipe a graph that may have grown ahead of its model.

_Arrays = namedtuple(
    "_Arrays",
    "landmarks bases edge_spans edges edge_embeddings tunnel_spans tunnels entries entry_points "
    "counts energy spread touched used",
)
_Law = namedtuple("_Law", "base decay power neighbour_radius neighbour_count max_landmarks rank thorough seed")

# `torch_mt.model` still has a Model and a Facts. Old pickles fill them with their own fields, as read above.
_CLASSES_BY_MODULE: dict[str, dict[str, type]] = {
    "buffers": {"GraphBuffers": GraphBuffers},
    "config": {"Settings": _Settings, "Radius": Radius},
    "graph": {"Graph": _Graph, "Rules": _Rules},
    "growth.cells": {"Cells": Cells},
    "growth.kernel": {"Arrays": _Arrays, "Law": _Law},
    "growth.learner": {"Learner": SimpleNamespace, "Memory": _Memory},
    "growth.moments": {"Moments": _Moments},
    "growth.noise": {"Noise": SimpleNamespace},
    "growth.online": {"OnlineGraph": SimpleNamespace, "Momentum": GrowthState},
    "growth.stream": {"Stream": _Stream},
    "traversal.reference": {"Location": Location},
}
for _name, _classes in _CLASSES_BY_MODULE.items():
    _module = sys.modules[f"torch_mt.{_name}"] = ModuleType(f"torch_mt.{_name}", "For pickles of format 1.")
    vars(_module).update(_classes)


def _caught_up(model: Model, settings: Settings, arrays: _Arrays, ahead: int) -> tuple[Model, Memory]:
    """The model and the memory of the growing graph that these arrays hold."""
    size, edge_slots, tunnel_slots, _ = arrays.used
    rank = model.mixture.rank
    lengths = {"edges": edge_slots, "edge_embeddings": edge_slots, "tunnels": tunnel_slots, "entries": None}
    grown = {name: torch.tensor(array[: lengths.get(name, size)]) for name, array in arrays._asdict().items()}
    graph = Graph._make(grown[name] for name in Graph._fields)
    entry_points = grown["entry_points"].mT.flatten(0, 1)[: len(graph.entries)].contiguous()
    state = GrowthState(grown["energy"], grown["spread"], graph.edge_embeddings, entry_points)
    if ahead:
        mixture = model.mixture._replace(
            landmarks=grown["landmarks"][:, :rank], bases=grown["bases"][..., :rank], counts=grown["counts"]
        )
        online = OnlineGraph.resume(given_law(settings, rank), mixture, graph, state, stale=True)
        mixture, graph = online.snapshot()
        facts = replace(model.facts, samples=model.facts.samples + ahead)
        model = replace(model, mixture=mixture, graph=graph, facts=facts)
    return model, Memory(growth=state)


def read_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of today's ManifoldDenoiser, from those in an old pickle."""
    old = SimpleNamespace(**{name.lstrip("_"): value for name, value in vars(state["_learner"]).items()})
    settings = Settings(**vars(old.settings))
    noise = old.noise and Noise.described(
        old.noise.shape, old.noise.scale, _whitener(old.noise.whitener), old.noise.doubt
    )
    model = old.model and _model(old.model)
    memory = _memory(old.memory)
    if old.online is not None:
        model, memory = _caught_up(model, settings, old.online.arrays, old.ahead)

    attributes = dict(state, _learner=learner_for(settings, noise, model, memory))
    synced = state["_synced"]
    del attributes["_synced"]
    buffers = submodules_in(state)["graph_buffers"]
    vars(buffers).pop("_mirrored", None)
    if synced is not None:
        facts = replace(_facts(synced[1]), noise=model.facts.noise)
        buffers.__setstate__({"numbers": Numbers(Rules(*synced[0]), facts)})
    return attributes


# Exported programs

_NAMES = " ".join([*TENSORS, "sigma linear_share outside_variance walk_limit check projection"])
_SEARCHES = ("mixed", "first", "zero", "exhaustive")


def _denoise(x: Tensor, sigma: Tensor | None, graph: list[Tensor], rules: list[float], search: int) -> Any:
    return estimate(x, sigma, graph, rules, _NAMES, _SEARCHES[search], False)


torch.library.define(
    "torch_mt::denoise", "(Tensor x, Tensor? sigma, Tensor[] graph, float[] rules, SymInt search) -> (Tensor, Tensor)"
)
torch.library.impl("torch_mt::denoise", "CompositeImplicitAutograd", _denoise)
