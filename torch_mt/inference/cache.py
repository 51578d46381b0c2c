"""What back ends derive from a model, kept for as long as its tensors stay as they are.

It is derived in plain torch, since it outlasts the modes of the call that first asks for it.
"""

import weakref
from collections.abc import Callable, Hashable
from operator import call, is_
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from ..model import Model
from ..native.modes import plain_torch
from ..native.torch_private import version_of

T = TypeVar("T")


class _Entry(NamedTuple):
    version: object  # of the first tensor
    others: list[weakref.ref]  # weak, or the entries of two tensors could keep each other alive
    values: dict[Hashable, Any]

    def is_for(self, version: object, others: list[Tensor]) -> bool:
        same = len(others) == len(self.others) and all(map(is_, map(call, self.others), others))
        return same and version == self.version


_by_tensor: dict[int, _Entry] = {}  # by the id of the first tensor, for as long as that lives
_by_model: dict[int, tuple[object, dict[Hashable, Any]]] = {}  # a short cut to those, by the id of a model


def _values_for(first: Tensor, others: list[Tensor]) -> dict[Hashable, Any]:
    version = version_of(first)
    entry = _by_tensor.get(id(first))
    if entry is None:
        weakref.finalize(first, _by_tensor.pop, id(first), None)
    if entry is None or not entry.is_for(version, others):
        entry = _by_tensor[id(first)] = _Entry(version, list(map(weakref.ref, others)), {})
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
    """For what depends on these tensors alone, and so serves every model that shares them. The first names the set."""
    values = _values_for(tensors[0], tensors)
    versions = [version_of(tensor) for tensor in tensors]
    if key not in values or values[key][0] != versions:
        with plain_torch():
            values[key] = (versions, derive())
    return values[key][1]
