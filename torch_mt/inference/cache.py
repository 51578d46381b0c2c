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
from ..native.torch_private import versions_of

T = TypeVar("T")


class _Entry(NamedTuple):
    """The values derived from one set of tensors, and the versions of the tensors that they hold for."""

    versions: list[object]
    tensors: list[weakref.ref]  # weak, or the entries of two tensors could keep each other alive
    values: dict[Hashable, Any]

    def is_for(self, tensors: list[Tensor]) -> bool:
        return self.versions == versions_of(tensors) and all(map(is_, map(call, self.tensors), tensors))


_by_tensor: dict[int, _Entry] = {}  # by the id of a tensor that names the set, for as long as that lives
# A short cut to those, by the id of a model: its tensors, their versions, and the values.
_by_model: dict[int, tuple[list[Tensor], list[object], dict[Hashable, Any]]] = {}


def _values_for(name: Tensor, tensors: list[Tensor]) -> dict[Hashable, Any]:
    entry = _by_tensor.get(id(name))
    if entry is None:
        weakref.finalize(name, _by_tensor.pop, id(name), None)
    if entry is None or not entry.is_for(tensors):
        entry = _by_tensor[id(name)] = _Entry(versions_of(tensors), list(map(weakref.ref, tensors)), {})
    return entry.values


def _derived(values: dict[Hashable, Any], key: Hashable, derive: Callable[[], T]) -> T:
    if key not in values:
        with plain_torch():
            values[key] = derive()
    return values[key]


def cached(model: Model, key: Hashable, derive: Callable[[], T]) -> T:
    known = _by_model.get(id(model))
    if known is None:
        weakref.finalize(model, _by_model.pop, id(model), None)
    if known is None or known[1] != versions_of(known[0]):
        tensors = model.tensors()
        values = _values_for(model.mixture.landmarks, tensors).setdefault(model.rules, {})
        known = _by_model[id(model)] = (tensors, versions_of(tensors), values)
    return _derived(known[2], key, derive)


def cached_for(tensors: list[Tensor], key: Hashable, derive: Callable[[], T]) -> T:
    """Cache a value that depends on these tensors alone, for every model that shares them. The first names the set."""
    return _derived(_values_for(tensors[0], tensors), key, derive)
