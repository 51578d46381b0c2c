"""A named tuple of arrays as one pointer.

Numba takes a tuple apart at every call, and passes each of its arrays as seven values. For the two dozen arrays of a
model, that costs a call on one row more than its arithmetic does, and makes for long compilations. Kernels read a
bundle by the same attribute names, and fetch an array only where they use it.
"""

import copy
import ctypes
import zlib
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types

from .numba_private import type_attributes

T = TypeVar("T", bound=tuple)
_WORD = ir.IntType(64)
# For each field: its name, and the dtype and the number of axes of an array, or the fields of a nested tuple.
_Fields = tuple[tuple[str, Any], ...]


class BundleType(types.Type):
    """A pointer into a table that holds the address and then the shape of each array."""

    def __init__(self, fields: _Fields) -> None:
        self.fields = fields
        self.members: dict[str, tuple[int, Any]] = {}  # the place in the table, and the type
        self.words = 0
        for name, what in fields:
            nested = isinstance(what[0], tuple)
            kind = BundleType(what) if nested else types.Array(numba.from_dtype(np.dtype(what[0])), what[1], "C")
            self.members[name] = (self.words, kind)
            self.words += kind.words if isinstance(kind, BundleType) else 1 + kind.ndim
        super().__init__(f"Bundle({', '.join(name for name, _ in fields)})")

    @property
    def key(self) -> _Fields:
        return self.fields

    @property
    def mangling_args(self) -> tuple[str, tuple]:
        return f"Bundle{zlib.crc32(repr(self.fields).encode())}", ()


@extending.register_model(BundleType)
class _BundleModel(extending.models.PrimitiveModel):
    """Numba's data model of a bundle, which is one pointer."""

    def __init__(self, manager: Any, kind: BundleType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


_USABLE = type_attributes(BundleType, lambda kind, name: kind.members[name][1] if name in kind.members else None)


@extending.lower_getattr_generic(BundleType)
def _fetch(context: Any, builder: Any, kind: BundleType, table: Any, name: str) -> Any:
    place, member = kind.members[name]
    if isinstance(member, BundleType):
        return builder.gep(table, [_WORD(place)])
    words = [builder.load(builder.gep(table, [_WORD(place + n)])) for n in range(1 + member.ndim)]
    for word in words:
        word.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops need not fetch it again
    address, *shape = words
    strides = [_WORD(member.dtype.bitwidth // 8 if member.dtype != types.boolean else 1)]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(member)(context, builder)
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@extending.unbox(BundleType)
def _unbox(_: BundleType, bundle: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(bundle, "address")
    table = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return extending.NativeValue(table)


_type_of = cache(BundleType)


def address_of(array: np.ndarray) -> int:
    """The address of an array's data, four times as fast as `array.ctypes.data`. An empty array has none."""
    return ctypes.addressof(ctypes.c_char.from_buffer(cast(Any, array))) if array.size else 0


def _describe(arrays: Any, words: list[int]) -> _Fields:
    fields: list[tuple[str, Any]] = []
    for name, value in zip(arrays._fields, arrays, strict=True):
        if isinstance(value, _Bundle):
            fields.append((name, value._numba_type_.fields))
            words += value._words
        elif isinstance(value, tuple):
            fields.append((name, _describe(value, words)))
        else:
            assert value.flags.c_contiguous, name
            words += (address_of(value), *value.shape)
            fields.append((name, (value.dtype.char, value.ndim)))
    return tuple(fields)


class _Bundle:
    """The memory behind a bundle, in which each array's address and shape are laid out."""

    def __init__(self, arrays: Any) -> None:
        vars(self).update(arrays._asdict())  # which also keeps the arrays alive
        words: list[int] = []
        self._numba_type_ = _type_of(_describe(arrays, words))
        self._lay_out(words)

    def _lay_out(self, words: list[int]) -> None:
        self._words = words
        self._table = np.array(words, np.int64)
        self.address = address_of(self._table)


def with_part(whole: T, name: str, part: tuple) -> T:
    """A bundle with another of its nested bundles, in far less time than describing all of its arrays again."""
    if not isinstance(whole, _Bundle) or not isinstance(part, _Bundle):
        return whole._replace(**{name: part})  # type: ignore[attr-defined]
    place, other = whole._numba_type_.members[name][0], copy.copy(whole)
    setattr(other, name, part)
    other._lay_out([*whole._words[:place], *part._words, *whole._words[place + len(part._words) :]])
    return other


def bundled(arrays: T) -> T:
    """What to give a kernel for this named tuple of contiguous arrays, and of further such tuples or bundles."""
    return cast(T, _Bundle(arrays)) if _USABLE else arrays
