"""Vectors of eight floats as a Numba type.

LLVM's own vectoriser leaves loops of some twenty elements scalar, and those are the loops of a walk.
Explicit vectors also fix the order of every sum, so a row's result cannot depend on its batch.
Operands of mixed precision are promoted, and a scalar takes the precision of the vector beside it.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

LANES = 8
# Callers do not pass the typing context that each definition takes first.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic
_INT = ir.IntType(32)
_INTS = ir.VectorType(_INT, LANES)


def padded(size: int, multiple: int = LANES) -> int:
    return -(-size // multiple) * multiple


class Vector(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")

    @property
    def llvm(self) -> ir.VectorType:
        return ir.VectorType(ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType(), LANES)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(_INTS, order))


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    if not isinstance(source, Vector):
        scalar = context.cast(builder, value, source, target.dtype)
        first = builder.insert_element(ir.Constant(target.llvm, ir.Undefined), scalar, _INT(0))
        return _shuffle(builder, first, [0] * LANES)
    if source == target:
        return value
    return (builder.fpext if target.dtype.bitwidth == 64 else builder.fptrunc)(value, target.llvm)


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
    return builder.bitcast(first, Vector(kind.dtype).llvm.as_pointer())


def _call(builder: Any, name: str, *operands: Any) -> Any:
    kind = operands[0].type
    bits = 32 if isinstance(kind.element, ir.FloatType) else 64
    signature = ir.FunctionType(kind, [kind] * len(operands))
    symbol = f"llvm.{name}.v{LANES}f{bits}"
    function = builder.module.globals.get(symbol) or ir.Function(builder.module, signature, symbol)
    return builder.call(function, operands)


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> Any:
    result = Vector(max(kind.dtype for kind in kinds if isinstance(kind, Vector)))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_convert(context, builder, value, kind, result) for value, kind in pairs))

    return result(*kinds), generate


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: _lanewise(emit, a, b))


def _overload(python: Any, in_place: Any, instruction: str) -> None:
    native = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b))

    def apply(a: Any, b: Any) -> Any:
        return native(a, b)

    def choose(a: Any, b: Any) -> Any:
        return apply if isinstance(a, Vector) or isinstance(b, Vector) else None

    overload(python)(choose)
    overload(in_place)(choose)


_overload(operator.add, operator.iadd, "fadd")
_overload(operator.sub, operator.isub, "fsub")
_overload(operator.mul, operator.imul, "fmul")
_overload(operator.truediv, operator.itruediv, "fdiv")

maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""
    return _lanewise(lambda builder, *operands: _call(builder, "fmuladd", *operands), a, b, c)


@intrinsic
def where_less(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where a < b, and `no` in the others."""

    def emit(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    return _lanewise(emit, a, b, yes, no)


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the precision of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _convert(context, builder, values[1], signature.args[1], signature.return_type)

    return Vector(like.dtype)(like, value), generate


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Eight values of a C-contiguous array, from a flat offset. Bounds are the caller's concern."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=array.dtype.bitwidth // 8)

    return (Vector(array.dtype)(array, types.intp), generate) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        value = _convert(context, builder, values[2], vector, Vector(array.dtype))
        builder.store(value, _address(context, builder, array, *values[:2]), align=array.dtype.bitwidth // 8)

    return (types.none(array, types.intp, vector), generate) if array.layout == "C" else None


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        value = values[0]
        for shift in (4, 2, 1):
            value = builder.fadd(value, _shuffle(builder, value, [i ^ shift for i in range(LANES)]))
        return builder.extract_element(value, _INT(0))

    return vector.dtype(vector), generate


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    value = ir.Constant(x.type, [coefficients[-1]] * LANES)
    for coefficient in reversed(coefficients[:-1]):
        value = _call(builder, "fmuladd", value, x, ir.Constant(x.type, [coefficient] * LANES))
    return value


def _exp2(builder: Any, x: Any) -> Any:
    if not isinstance(x.type.element, ir.FloatType):
        return _call(builder, "exp2", x)
    whole = _call(builder, "rint", x)
    exponent = builder.add(builder.fptosi(whole, _INTS), ir.Constant(_INTS, [127] * LANES))
    power = builder.bitcast(builder.shl(exponent, ir.Constant(_INTS, [23] * LANES)), x.type)
    taylor = [1.0, 0.69314718, 0.24022651, 0.05550411, 0.00961813, 0.00133336, 0.00015404]  # ln(2)ⁿ / n!
    return builder.fmul(power, _polynomial(builder, builder.fsub(x, whole), taylor))


def _log2(builder: Any, x: Any) -> Any:
    if not isinstance(x.type.element, ir.FloatType):
        return _call(builder, "log2", x)
    # x = 2ᵉ·m with m in [√½, √2), and log₂ m = (2 / ln 2)·artanh((m − 1) / (m + 1)).
    bits = builder.bitcast(x, _INTS)
    shift = ir.Constant(_INTS, [23] * LANES)
    exponent = builder.ashr(builder.sub(bits, ir.Constant(_INTS, [0x3F3504F3] * LANES)), shift)
    m = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), x.type)
    one = ir.Constant(x.type, [1.0] * LANES)
    t = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
    series = _polynomial(builder, builder.fmul(t, t), [2.88539008, 0.96179669, 0.57707802, 0.41219858])
    return _call(builder, "fmuladd", t, series, builder.sitofp(exponent, x.type))


@intrinsic
def exp2(_: Any, x: Any) -> Any:
    """2ˣ, for x in [−126, 127]."""
    return _lanewise(_exp2, x)


@intrinsic
def log2(_: Any, x: Any) -> Any:
    """log₂ x, for a normal positive x."""
    return _lanewise(_log2, x)


@intrinsic
def take_ticket(_: Any, counter: Any) -> Any:
    """Add one to `counter[0]` atomically, and return what it was."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", first, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), generate
