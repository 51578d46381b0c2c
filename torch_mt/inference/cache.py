"""What back ends derive from a model, kept for as long as its tensors stay as they are."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from ..model import Model
from ..native.torch_private import version_of

T = TypeVar("T")


class _Entry(NamedTuple):
    stamp: tuple
    values: dict[Hashable, Any]
    tensors: list[Tensor]  # held, so that no new tensor can come to have the id of one


_entries: dict[int, _Entry] = {}  # by the id of the landmarks, for as long as those live


def cached(model: Model, key: Hashable, derive: Callable[[], T]) -> T:
    landmarks = model.mixture.landmarks
    tensors = model.tensors()
    stamp = (version_of(landmarks), *map(id, tensors))
    entry = _entries.get(id(landmarks))
    if entry is None:
        weakref.finalize(landmarks, _entries.pop, id(landmarks), None)
    if entry is None or entry.stamp != stamp:
        entry = _entries[id(landmarks)] = _Entry(stamp, {}, [tensor for tensor in tensors if tensor is not landmarks])
    key = (key, model.rules)
    if key not in entry.values:
        entry.values[key] = derive()
    return entry.values[key]
