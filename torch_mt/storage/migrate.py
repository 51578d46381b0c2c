"""Brings what earlier releases stored up to today's format: model files, state dicts, pickles and exported programs.

Each step turns the tree of an earlier format into today's, which is then checked like any other. A field that was only
added needs no step, as it takes its default. No other module knows an earlier format.
"""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from types import ModuleType, SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from ..errors import expect
from ..files import records
from ..growth.online_graph import GrowthState, OnlineGraph
from ..growth.radius import given_law
from ..inference.interface import Location
from ..inference.operator import estimate
from ..model import Graph, Model, Settings, flat
from ..model.buffers import GraphBuffers
from ..model.model import ModelScalars
from ..model.scaling import Scaling, SplitScaling
from ..native.torch_private import buffers_of, submodules_in
from ..noise.covariance import kind_of
from .layout import BUFFERS, EXTRA_STATE, PICKLED, packed_extra_state

Tree = dict[str, Any]

# Up to format 5, these held their model in an inner ManifoldDenoiser of this name.
_INNER = {"WindowDenoiser": "windows", "PatchDenoiser": "patches"}
_TENSORS_1 = (
    "origin unit whitener encoder decoder spectrum landmarks bases variances slack ranks counts "
    "edge_spans edges edge_embeddings tunnel_spans tunnels entries"
)


@contextmanager
def _as_value_error() -> Iterator[None]:
    """The steps read trees that nothing has checked yet."""
    try:
        yield
    except (AttributeError, IndexError, TypeError, RuntimeError) as error:
        raise ValueError(f"it does not have the layout of its format: {error}") from error


def _without(tree: Tree, *keys: str) -> Tree:
    return {key: value for key, value in tree.items() if key not in keys}


def _renamed(tree: Tree, **new_names: str) -> Tree:
    return {new_names.get(key, key): value for key, value in tree.items()}


# Format 1 had all tensors side by side, gave an absent matrix no rows, and did not store the kind of noise.


def _whitener_1(matrix: Tensor) -> Tree | None:
    return {"matrix": matrix} if matrix.numel() else None


def _noise_kind_1(unit: Tensor, whitener: Tensor) -> Tree:
    return {"kind": kind_of(unit.flatten(), whitener.numel() > 0)}


def _numbers_1(rules: Tree, facts: Tree, tensors: Tree) -> Tree:
    facts = _renamed(facts, noise_doubt="noise_margin") | {"noise": _noise_kind_1(tensors["unit"], tensors["whitener"])}
    return {"rules": _renamed(rules, outside="outside_variance"), "facts": facts}


def _model_1(old: Tree) -> Tree:
    numbers = records.from_tree(ModelScalars, _numbers_1(old["rules"], old["facts"], old["graph"]))
    return records.to_tree(flat.assemble({name: old["graph"][name] for name in _TENSORS_1.split()}, *numbers))


def _memory_1(old: Tree) -> Tree:
    memory = _renamed(old, momentum="growth")
    if stream := old["stream"]:
        sums = stream["moments"]
        frame = {
            "scaling": {"origin": sums["anchor"], "unit": sums["scale"]},
            "whitener": _whitener_1(sums["whitener"]),
        }
        moments = _without(sums, "anchor", "scale", "whitener")
        memory["stream"] = {
            "moments": moments | {"frame": frame, "dense": sums["dense"] if sums["dense"].numel() else None},
            "drift": {"found_at": stream["framed"], "excess": stream["excess"]},
            "cells": {"cells": stream["cells"], "centres": stream["centres"]},
            "risk": {"count": stream["appraised"], "mean": stream["risk"]},
        }
    return memory


def _caught_up_1(record: Tree, arrays: Tree, ahead: int) -> Tree:
    """A pickle of the paper's recipe held its growing graph, which may have been so many samples ahead of its model."""
    model, settings = records.from_tree(Model, record["model"]), records.from_tree(Settings, record["settings"])
    size, edge_slots, tunnel_slots, _ = arrays["used"]
    lengths = {"edges": edge_slots, "edge_embeddings": edge_slots, "tunnels": tunnel_slots, "entries": None}
    grown = {name: torch.tensor(array[: lengths.get(name, size)]) for name, array in arrays.items()}
    graph = Graph._make(grown[name] for name in Graph._fields)
    entry_points = grown["entry_points"].mT.flatten(0, 1)[: len(graph.entries)].contiguous()
    growth = GrowthState(grown["energy"], grown["spread"], graph.edge_embeddings, entry_points)
    if ahead:
        rank = model.mixture.rank
        mixture = model.mixture._replace(
            landmarks=grown["landmarks"][:, :rank], bases=grown["bases"][..., :rank], counts=grown["counts"]
        )
        mixture, graph = OnlineGraph.resume(given_law(settings, rank), mixture, graph, growth, stale=True).snapshot()
        facts = replace(model.facts, samples=model.facts.samples + ahead)
        model = replace(model, mixture=mixture, graph=graph, facts=facts)
    return record | records.to_tree({"model": model, "memory": {"growth": growth}})


def _learner_1(learner: Tree) -> Tree:
    learner = {name.lstrip("_"): value for name, value in learner.items()}
    record = {
        "settings": learner["settings"],
        "model": learner["model"] and _model_1(learner["model"]),
        "memory": _memory_1(learner["memory"]),
    }
    if noise := learner["noise"]:
        record["noise"] = {
            "shape": noise["shape"],
            "scale": noise["scale"],
            "whitener": _whitener_1(noise["whitener"]),
            "margin": noise["doubt"],
            "traits": _noise_kind_1(noise["scale"], noise["whitener"]),
        }
    return _caught_up_1(record, learner["online"]["arrays"], learner["ahead"]) if learner["online"] else record


# Formats 2 to 5


def _numbers_5(numbers: Tree | None) -> Tree | None:
    """Bring the tree of a model of format 5, or of its rules and facts alone, up to date."""
    return numbers and numbers | {"facts": _without(numbers["facts"], "many_channels")}


def _plan_5(plan: Tree | None) -> Tree | None:
    return plan and plan | {"rounds": [_without(settings, "mirrored") for settings in plan["rounds"]]}


def _patch_plan_5(numbers: Tree | None, noise: Tree | None) -> Tree | None:
    """A PatchDenoiser had no plan. It gets its stride and its rounds from its options, and so has today's rounds."""
    return numbers and {
        "channels": numbers["facts"]["shape"][0],
        "stride": [1, 1],
        "noise": noise,
        "sigma": numbers["rules"]["sigma"],
        "centred_patches": True,
    }


def _patch_options_5(options: Tree) -> Tree:
    window = options["patch_size"] and [options["patch_size"]]
    return _renamed(_without(options, "patch_size"), allow_missing="learns_from_nan") | {"window": window}


def _patch_noise_5(values: Tensor | None) -> Tree | None:
    """Unpack a patch model's noise from one flat tensor: the channels, the correlation's side, the law, its values."""
    if values is None or not len(values):
        return None
    values = values.detach().to("cpu", torch.float32, copy=True)
    channels, side = (round(float(count)) for count in values[:2])
    law, correlation = values[2:].split([4 * channels, (channels * side) ** 2])
    return {"correlation": correlation.view(channels, channels, side, side), "law": law.view(4, channels)}


def _buffers_5(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Add the buffers that earlier formats lack. Formats 1 and 2 held the scaling in float64, and not in parts."""
    if "origin" in tensors:
        tensors = tensors | flat.named(SplitScaling.of(flat.part(Scaling, tensors)))
    size, device = len(tensors["near_origin"]), tensors["landmarks"].device
    return {name: tensors.get(name, flat.placeholder(name, size).to(device)) for name in flat.NAMES}


# Model files


def file_tree(kind: str, version: int, tree: Any) -> Any:
    """Today's tree for that of a model file of this kind and format version."""
    if version == records.VERSION:
        return tree
    with _as_value_error():
        inner = tree[_INNER[kind]] if kind in _INNER else tree
        model = _model_1(inner["model"]) if version == 1 else _numbers_5(inner["model"])
        if kind == "WindowDenoiser":
            return {"options": tree["options"], "plan": _plan_5(tree["plan"]), "model": model}
        if kind == "PatchDenoiser":
            plan = _patch_plan_5(model, tree.get("noise"))
            return {"options": _patch_options_5(tree["options"]), "plan": plan, "model": model}
        return tree | {"model": model, "memory": _memory_1(tree["memory"]) if version == 1 else tree["memory"]}


# State dicts


def _json_in(extra_state: Tensor) -> Tree | None:
    """Parse an extra state that is JSON, as up to format 5.

    Today's begins with a length in eight bytes, of which the last is 0.
    """
    return json.loads(records.bytes_in(extra_state)) if len(extra_state) > 7 and extra_state[7] > 0 else None


def announced_shapes(extra_state: Tensor) -> dict[str, list[int]]:
    """The shapes of the buffers that go with an extra state, for a loader that hands that over first."""
    with _as_value_error():
        extra = _json_in(extra_state) or records.unpacked(extra_state)
    expect(
        isinstance(extra, dict) and "shapes" in extra,
        "it is of an earlier format, whose buffers have other names: load it once by load_state_dict, and save it anew",
    )
    return extra["shapes"]


def state_dict(kind: str, state: dict[str, Any], prefix: str) -> None:
    """Replace a denoiser's entries in a state dict by today's, if they are of an earlier format."""
    inner = f"{prefix}{_INNER[kind]}." if kind in _INNER else prefix
    if inner + EXTRA_STATE not in state or not (header := _json_in(state[inner + EXTRA_STATE])):
        return
    with _as_value_error():
        keys = [key for key in state if key.startswith(inner + BUFFERS)]
        tensors = {key.removeprefix(inner + BUFFERS): state.pop(key) for key in keys}
        rules, facts = header["state"]["rules"], header["state"]["facts"]
        numbers = rules and _numbers_5({"rules": rules, "facts": facts})
        if numbers and header["format_version"] == 1:
            numbers = _numbers_1(rules, facts, tensors)
        del state[inner + EXTRA_STATE]
        if kind == "WindowDenoiser":
            record = {"plan": _plan_5(records.unpacked(state[prefix + EXTRA_STATE]))}
        elif kind == "PatchDenoiser":
            values = state.get(prefix + EXTRA_STATE, torch.empty(0))
            values = values[1:] if len(values) and values[0] < 0 else values  # since format 4, its rounds came first
            record = {"plan": _patch_plan_5(numbers, _patch_noise_5(values))}
        else:
            record = {"settings": header["state"]["settings"]}
        buffers = _buffers_5(tensors)
    state.update({prefix + BUFFERS + name: tensor for name, tensor in buffers.items()})
    state[prefix + EXTRA_STATE] = packed_extra_state(record, numbers, buffers)


# Pickles. Up to format 5 they named inner classes by their modules, so stand-ins for those are put there.


def _tuple_of(fields: str) -> type:
    """A stand-in for a named tuple with these fields, or with the first of them."""
    return type("StoredTuple", (tuple,), {"_fields": fields.split(), "__new__": lambda cls, *v: tuple.__new__(cls, v)})


_ARRAYS = "landmarks bases edge_spans edges edge_embeddings tunnel_spans tunnels entries entry_points counts energy"
_RULES = "linear_share outside_variance walk_limit check projection quiet_directions training_misfit scan coarsen"
_TRAITS = "learned noiseless gaps mean_precision spike_odds count_gain speckle nonnegative null_directions kept"
_STAND_INS: dict[str, dict[str, type]] = {
    "buffers": {"GraphBuffers": GraphBuffers},
    "config": {"Settings": SimpleNamespace, "Radius": SimpleNamespace},
    "graph": {"Graph": _tuple_of(_TENSORS_1), "Rules": _tuple_of(f"sigma {_RULES}")},
    "growth.cells": {"Cells": SimpleNamespace},
    "growth.kernel": {"Arrays": _tuple_of(f"{_ARRAYS} spread touched used"), "Law": _tuple_of("")},
    "growth.learner": {"Learner": SimpleNamespace, "Memory": SimpleNamespace},
    "growth.moments": {"Moments": SimpleNamespace},
    "growth.noise": {"Noise": SimpleNamespace},
    "growth.online": {"OnlineGraph": SimpleNamespace, "Momentum": SimpleNamespace},
    "growth.stream": {"Stream": SimpleNamespace},
    "traversal.reference": {"Location": Location},
    "model": {"Facts": SimpleNamespace},
    "model.buffers": {"Numbers": _tuple_of("rules facts")},
    "model.model": {"Rules": _tuple_of(f"sigma {_RULES}"), "Facts": SimpleNamespace},
    "model.traits": {"Traits": _tuple_of(f"kind {_TRAITS}"), "Kept": _tuple_of("column mean spread exact")},
}


def _install_stand_ins() -> None:
    package = sys.modules["torch_mt"]
    for name, classes in _STAND_INS.items():
        module = sys.modules.setdefault(f"torch_mt.{name}", ModuleType(f"torch_mt.{name}"))
        vars(module).update(classes | vars(module))
    patches = ModuleType("torch_mt.patches")
    vars(patches).update(_Options=SimpleNamespace, __getattr__=package.__getattr__)
    sys.modules.update(dict.fromkeys(package.FORMER_HOMES_OF_PATCHES, patches))


_install_stand_ins()


def _tree_of(value: Any) -> Any:
    """The tree of the objects in a pickle, by the fields that they were stored with."""
    if hasattr(value, "_fields"):
        return dict(zip(value._fields, map(_tree_of, value), strict=False))
    if isinstance(value, list | tuple):
        return [_tree_of(item) for item in value]
    if isinstance(value, SimpleNamespace) or type(value).__module__.startswith("torch_mt."):
        return {name: _tree_of(item) for name, item in vars(value).items()}
    return value


def _manifold_pickle(state: Tree) -> Tree:
    module = submodules_in(state)["graph_buffers"]
    tensors = dict(buffers_of(module))
    if isinstance(state["_learner"], dict):
        record, numbers = state["_learner"]["state"], _numbers_5(_tree_of(module.numbers))
        record = record | {"model": _numbers_5(record["model"])}
    else:
        record, synced = _learner_1(_tree_of(state["_learner"])), _tree_of(state["_synced"])
        numbers = synced and _numbers_1(synced[0], synced[1], tensors)
    stored = {"record": record, "numbers": numbers, "buffers": _buffers_5(tensors)}
    return _without(state, "_learner", "_synced", "_monitor") | {PICKLED: stored}


def pickled_state(kind: str, state: Tree) -> Tree:
    """Today's state of a pickled module for one of any format."""
    if PICKLED in state:
        records.check_version(state[PICKLED]["format_version"], "the pickle")
        return state
    if kind not in _INNER:
        return _manifold_pickle(state)
    modules = submodules_in(state)
    stored = modules[_INNER[kind]].__getstate__()[PICKLED]  # it has been unpickled, and so brought up to date
    if kind == "WindowDenoiser":
        old = records.unpacked(state["_plan"])
        record = {"options": old["options"], "plan": _plan_5(old["plan"])}
        sample = old["noise"] and [recording for batch in old["noise"]["excerpts"] for recording in batch]
    else:
        plan = _patch_plan_5(stored["numbers"], _patch_noise_5(state.get("_noise")))
        record, sample = {"options": _patch_options_5(_tree_of(state["_options"])), "plan": plan}, None
    return _without(state, "_noise", "_rounds") | {
        "_modules": _without(modules, _INNER[kind]),
        "_noise_sample": sample,
        PICKLED: stored | {"record": record},
    }


# Exported programs of format 1 call an operator that took its tensors and rules by position.


def _denoise_1(x: Tensor, sigma: Tensor | None, graph: list[Tensor], rules: list[float], search: int) -> Any:
    names = f"{_TENSORS_1} sigma linear_share outside_variance walk_limit check projection"
    return estimate(x, sigma, graph, rules, names, ("mixed", "first", "zero", "exhaustive")[search], False)


torch.library.define(
    "torch_mt::denoise", "(Tensor x, Tensor? sigma, Tensor[] graph, float[] rules, SymInt search) -> (Tensor, Tensor)"
)
torch.library.impl("torch_mt::denoise", "CompositeImplicitAutograd", _denoise_1)
