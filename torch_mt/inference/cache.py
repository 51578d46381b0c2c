"""What back ends derive from a model, kept for as long as its tensors stay as they are.

It is derived in plain torch, since it outlasts the modes of the call that first asks for it.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from ..model import Model
from ..native.modes import plain_torch
from ..native.torch_private import version_of

T = TypeVar("T")


class _Entry(NamedTuple):
    stamp: tuple
    values: dict[Hashable, Any]
    held: list[Tensor]  # so that no new tensor can come to have the id of one


_by_tensor: dict[int, _Entry] = {}  # by the id of the first tensor, for as long as that lives
_by_model: dict[int, tuple[object, dict[Hashable, Any]]] = {}  # a short cut to those, by the id of a model


def _values_for(first: Tensor, others: list[Tensor]) -> dict[Hashable, Any]:
    stamp = (version_of(first), *map(id, others))
    entry = _by_tensor.get(id(first))
    if entry is None:
        weakref.finalize(first, _by_tensor.pop, id(first), None)
    if entry is None or entry.stamp != stamp:
        entry = _by_tensor[id(first)] = _Entry(stamp, {}, [tensor for tensor in others if tensor is not first])
    return entry.values


def cached(model: Model, key: Hashable, derive: Callable[[], T]) -> T:
    landmarks = model.mixture.landmarks
    version = version_of(landmarks)
    known = _by_model.get(id(model))
    if known is None:
        weakref.finalize(model, _by_model.pop, id(model), None)
    if known is None or known[0] != version:
        known = _by_model[id(model)] = (version, _values_for(landmarks, model.tensors()).setdefault(model.rules, {}))
    values = known[1]
    if key not in values:
        with plain_torch():
            values[key] = derive()
    return values[key]


def cached_for(tensors: list[Tensor], key: Hashable, derive: Callable[[], T]) -> T:
    """For what depends on these tensors alone, and so outlasts the changes that a stream makes to the landmarks."""
    values = _values_for(tensors[0], tensors)
    versions = [version_of(tensor) for tensor in tensors]
    if key not in values or values[key][0] != versions:
        with plain_torch():
            values[key] = (versions, derive())
    return values[key][1]
