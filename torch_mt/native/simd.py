"""Vectors of floats as a Numba type.

LLVM's own vectoriser leaves loops of some twenty elements scalar, and those are the loops of a walk.
Explicit vectors also fix the order of every sum, so a row's result cannot depend on its batch.
Operands of mixed precision are promoted, and a scalar takes the precision of the vector beside it.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy import ndarray

from .bundle import address_of

LANES = 8
QUAD = 4  # lanes of what `totals` gives
LINE = 16  # single-precision values in a line of the cache
# Long rows go by vectors that fill the processor's registers.
WIDE = 2 * LANES if binding.get_host_cpu_features().get("avx512f") else LANES
# Callers do not pass the typing context that each definition takes first.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic
_INT = ir.IntType(32)


def padded(size: int, multiple: int = LANES) -> int:
    return -(-size // multiple) * multiple


class Vector(types.Type):
    """Numba's type for a vector of floats."""

    def __init__(self, dtype: types.Float, lanes: int = LANES) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"Vector({dtype}, {lanes})")

    @property
    def llvm(self) -> ir.VectorType:
        return ir.VectorType(ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType(), self.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Numba's data model of a vector, which is LLVM's vector type."""

    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


def _shuffle(builder: Any, value: Any, order: list[int], other: Any = None) -> Any:
    """The lanes of `other` count on from those of `value`."""
    return builder.shuffle_vector(value, other or value, ir.Constant(ir.VectorType(_INT, len(order)), order))


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    if not isinstance(source, Vector):
        scalar = context.cast(builder, value, source, target.dtype)
        first = builder.insert_element(ir.Constant(target.llvm, ir.Undefined), scalar, _INT(0))
        return _shuffle(builder, first, [0] * target.lanes)
    if source == target:
        return value
    return (builder.fpext if target.dtype.bitwidth == 64 else builder.fptrunc)(value, target.llvm)


def _place(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    """The address of a value. `context.make_array` would copy the array to the stack, which is slow to compile."""
    return builder.gep(context.data_model_manager[kind].get(builder, array, "data"), [offset])


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, lanes: int) -> Any:
    return builder.bitcast(_place(context, builder, kind, array, offset), Vector(kind.dtype, lanes).llvm.as_pointer())


def _call(builder: Any, name: str, *operands: Any) -> Any:
    kind = operands[0].type
    bits = 32 if _is_single(operands[0]) else 64
    signature = ir.FunctionType(kind, [kind] * len(operands))
    symbol = f"llvm.{name}.v{kind.count}f{bits}"
    function = builder.module.globals.get(symbol) or ir.Function(builder.module, signature, symbol)
    return builder.call(function, operands)


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> Any:
    result = max((kind for kind in kinds if isinstance(kind, Vector)), key=lambda kind: kind.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_convert(context, builder, value, kind, result) for value, kind in pairs))

    return result(*kinds), generate


def _overload(python: Any, in_place: Any, instruction: str) -> None:
    """Typed and lowered directly, as `numba.extending.overload` compiles a function for each pair of types."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b)

    def typer(a: Any, b: Any) -> Any:
        return _lanewise(emit, a, b)[0].return_type if isinstance(a, Vector) or isinstance(b, Vector) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _lanewise(emit, *signature.args)[1](context, builder, signature, values)

    for function in (python, in_place):
        type_callable(function)(lambda _: typer)
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *kinds)(lower)


_overload(operator.add, operator.iadd, "fadd")
_overload(operator.sub, operator.isub, "fsub")
_overload(operator.mul, operator.imul, "fmul")
_overload(operator.truediv, operator.itruediv, "fdiv")


def _greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


maximum = intrinsic(lambda _, a, b: _lanewise(_greater, a, b))


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """The fused multiply-add a·b + c."""
    return _lanewise(lambda builder, *operands: _call(builder, "fmuladd", *operands), a, b, c)


@intrinsic
def where_less(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """Select `yes` in the lanes where a < b, and `no` in the others."""

    def emit(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    return _lanewise(emit, a, b, yes, no)


def _times_in_pairs(builder: Any, a: Any, b: Any) -> Any:
    lanes = range(a.type.count)
    real, imaginary = (_shuffle(builder, a, [i & ~1 | odd for i in lanes]) for odd in (0, 1))
    turned = _shuffle(builder, b, [i ^ 1 for i in lanes])
    turned = builder.fmul(turned, ir.Constant(b.type, [1.0 if i % 2 else -1.0 for i in lanes]))
    return _call(builder, "fmuladd", real, b, builder.fmul(imaginary, turned))


@intrinsic
def complex_product(_: Any, a: Any, b: Any) -> Any:
    """The products of complex numbers, each of which takes two lanes."""
    return _lanewise(_times_in_pairs, a, b)


def _splat_of(lanes: int) -> Any:
    @intrinsic
    def splat(_: Any, like: Any, value: Any) -> Any:
        """Put `value` in every lane, in the precision of the array `like`."""

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _convert(context, builder, values[1], signature.args[1], signature.return_type)

        return Vector(like.dtype, lanes)(like, value), generate

    return splat


def _load_of(lanes: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        """Values of a C-contiguous array, from a flat offset. Bounds are the caller's concern."""

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            address = _address(context, builder, array, values[0], values[1], lanes)
            return builder.load(address, align=array.dtype.bitwidth // 8)

        return (Vector(array.dtype, lanes)(array, types.intp), generate) if array.layout == "C" else None

    return load


splat_quad, splat, splat_wide = map(_splat_of, (QUAD, LANES, WIDE))
load_quad, load, load_wide = map(_load_of, (QUAD, LANES, WIDE))


@intrinsic
def item(_: Any, array: Any, offset: Any) -> Any:
    """Read one value of a C-contiguous array at a flat offset, without the test for a negative index."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_place(context, builder, array, *values))

    return (array.dtype(array, types.intp), generate) if array.layout == "C" else None


@intrinsic
def put(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write one value as `item` reads it."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(
            context.cast(builder, values[2], value, array.dtype), _place(context, builder, array, *values[:2])
        )

    return (types.none(array, types.intp, value), generate) if array.layout == "C" else None


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start loading the line of the cache at a flat offset."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        address = builder.bitcast(_place(context, builder, array, *values), ir.IntType(8).as_pointer())
        signature = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], signature)
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])  # to read, into every level, data

    return types.none(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        value = _convert(context, builder, values[2], vector, Vector(array.dtype, vector.lanes))
        address = _address(context, builder, array, values[0], values[1], vector.lanes)
        builder.store(value, address, align=array.dtype.bitwidth // 8)

    return (types.none(array, types.intp, vector), generate) if array.layout == "C" else None


def _masked(builder: Any, name: str, result: Any, count: Any, lanes: int, before: list[Any], after: list[Any]) -> Any:
    """Call LLVM's masked load or store on the first `count` lanes."""
    places = ir.VectorType(_INT, lanes)
    counts = builder.insert_element(places(None), builder.trunc(count, _INT), _INT(0))
    mask = builder.icmp_signed("<", places(list(range(lanes))), _shuffle(builder, counts, [0] * lanes))
    operands = [*before, _INT(1), mask, *after]
    symbol = f"llvm.masked.{name}.v{lanes}f{32 if _is_single((after or before)[0]) else 64}"
    signature = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(builder.module.globals.get(symbol) or ir.Function(builder.module, signature, symbol), operands)


@intrinsic
def load_first(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """Load only the first `count` lanes of a wide vector, as at the end of an array. The others are 0."""
    kind = Vector(array.dtype, WIDE)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], WIDE)
        return _masked(builder, "load", kind.llvm, values[2], WIDE, [address], [kind.llvm(None)])

    return (kind(array, types.intp, types.intp), generate) if array.layout == "C" else None


@intrinsic
def store_first(_: Any, array: Any, offset: Any, count: Any, vector: Any) -> Any:
    """Store only the first `count` lanes of a vector, which has the precision of the array."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        address = _address(context, builder, array, values[0], values[1], vector.lanes)
        _masked(builder, "store", ir.VoidType(), values[2], vector.lanes, [values[3], address], [])

    suits = array.layout == "C" and array.dtype == vector.dtype
    return (types.none(array, types.intp, types.intp, vector), generate) if suits else None


def _fold(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Give each lane what `combine` makes of all the lanes."""
    run = value.type.count
    while run := run // 2:
        # The fence keeps LLVM from x86's horizontal additions, which are shorter but take twice as long.
        swapped = _call(
            builder, "arithmetic.fence", _shuffle(builder, value, [i ^ run for i in range(value.type.count)])
        )
        value = combine(value, swapped)
    return value


@intrinsic
def at_least_lane(_: Any, values: Any, firsts: Any) -> Any:
    """The lowest `firsts[lane] + lane` among the lanes that hold the least of the values. It takes no branch."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        def lesser(a: Any, b: Any) -> Any:
            return builder.select(builder.fcmp_ordered("<", a, b), a, b)

        value, first = arguments
        places = builder.fadd(first, ir.Constant(first.type, list(map(float, range(values.lanes)))))
        beaten = builder.fcmp_ordered(">", value, _fold(builder, value, lesser))
        places = builder.select(beaten, ir.Constant(first.type, [float("inf")] * values.lanes), places)
        lowest = builder.extract_element(_fold(builder, places, lesser), _INT(0))
        return builder.fptosi(lowest, ir.IntType(64))

    return types.int64(values, values), generate


def _quad(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Combine the halves of a vector until four lanes are left. Shuffles among so few are the quickest."""
    while (half := value.type.count // 2) >= QUAD:
        value = combine(*(_shuffle(builder, value, list(range(first, first + half))) for first in (0, half)))
    return value


def _reduction(operation: Callable[[Any, Any, Any], Any]) -> Any:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        combine = partial(operation, builder)
        return builder.extract_element(_fold(builder, _quad(builder, values[0], combine), combine), _INT(0))

    return intrinsic(lambda _, vector: (vector.dtype(vector), generate))


total = _reduction(lambda builder, a, b: builder.fadd(a, b))  # of the lanes
largest = _reduction(_greater)


@intrinsic
def totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sums of four vectors as one of four lanes, in half the shuffles of four `total`s."""
    lanes = a.lanes

    def interleaved(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
        """Within every four lanes, the sums of those that lie two apart, in this order."""
        low = [start + i for start in range(0, lanes, QUAD) for i in order]
        return builder.fadd(*(_shuffle(builder, first, [i + shift for i in low], second) for shift in (0, 2)))

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        ab, cd = (interleaved(builder, values[n], values[n + 1], [0, lanes, 1, lanes + 1]) for n in (0, 2))
        return _quad(builder, interleaved(builder, ab, cd, [0, 1, lanes, lanes + 1]), builder.fadd)

    return Vector(a.dtype, QUAD)(a, a, a, a), generate


def _is_single(x: Any) -> bool:
    return isinstance(x.type.element, ir.FloatType)


def _constant(like: Any, value: float) -> Any:
    """A constant vector of the same width as `like`: of floats, or of ints of as many bits."""
    whole = ir.VectorType(ir.IntType(32 if _is_single(like) else 64), like.type.count)
    return ir.Constant(whole if isinstance(value, int) else like.type, [value] * like.type.count)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    value = _constant(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = _call(builder, "fmuladd", value, x, _constant(x, coefficient))
    return value


def _exp2(builder: Any, x: Any) -> Any:
    mantissa, bias, terms = (23, 127, 7) if _is_single(x) else (52, 1023, 14)
    whole = _call(builder, "rint", x)
    shift = _constant(x, mantissa)
    exponent = builder.add(builder.fptosi(whole, shift.type), _constant(x, bias))
    power = builder.bitcast(builder.shl(exponent, shift), x.type)
    taylor = [math.log(2) ** n / math.factorial(n) for n in range(terms)]
    return builder.fmul(power, _polynomial(builder, builder.fsub(x, whole), taylor))


def _log2(builder: Any, x: Any) -> Any:
    # x = 2ᵉ·m with m in [√½, √2), and log₂ m = (2 / ln 2)·artanh((m − 1) / (m + 1)).
    mantissa, terms = (23, 4) if _is_single(x) else (52, 10)
    shift = _constant(x, mantissa)
    bits = builder.bitcast(x, shift.type)
    exponent = builder.ashr(builder.sub(bits, builder.bitcast(_constant(x, 0.5**0.5), shift.type)), shift)
    m = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), x.type)
    one = _constant(x, 1.0)
    t = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
    series = _polynomial(builder, builder.fmul(t, t), [2 / math.log(2) / (2 * n + 1) for n in range(terms)])
    return _call(builder, "fmuladd", t, series, builder.sitofp(exponent, x.type))


def _cosine(builder: Any, rate: Any, x: Any, offset: Any) -> Any:
    # Whole turns are taken off before the product is rounded. Then cos 2πt = sin 2π(¼ − |t|), for |t| ≤ ½.
    whole = _call(builder, "rint", _call(builder, "fmuladd", rate, x, offset))
    turns = builder.fadd(_call(builder, "fmuladd", rate, x, builder.fneg(whole)), offset)
    t = builder.fsub(_constant(x, 0.25), _call(builder, "fabs", turns))
    taylor = [(-1) ** (n // 2) * math.tau**n / math.factorial(n) for n in range(1, 13 if _is_single(x) else 23, 2)]
    return builder.fmul(t, _polynomial(builder, builder.fmul(t, t), taylor))


@intrinsic
def cosine(_: Any, rate: Any, x: Any, offset: Any) -> Any:
    """cos 2π(rate·x + offset), for an offset of at most one turn."""
    return _lanewise(_cosine, rate, x, offset)


@intrinsic
def exp2(_: Any, x: Any) -> Any:
    """2ˣ, for x in [−126, 127]."""
    return _lanewise(_exp2, x)


@intrinsic
def log2(_: Any, x: Any) -> Any:
    """The binary logarithm of a normal positive x."""
    return _lanewise(_log2, x)


@intrinsic
def take_ticket(_: Any, counter: Any) -> Any:
    """Add one to `counter[0]` atomically, and return what it was."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", first, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), generate


def aligned_empty(shape: tuple[int, ...], dtype: type | np.dtype) -> ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    raw = np.empty(size + 64, dtype)
    start = -address_of(raw) % 64 // raw.itemsize
    return raw[start : start + size].reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: type | np.dtype) -> ndarray:
    out = aligned_empty(shape, dtype)
    out.fill(0)
    return out


def aligned(array: ndarray, *multiples: int, dtype: type | np.dtype | None = None) -> ndarray:
    """A copy that starts on a cache line, and whose last axes are padded to `multiples`."""
    lead = array.ndim - len(multiples)
    shape = (*array.shape[:lead], *map(padded, array.shape[lead:], multiples))
    out = (aligned_empty if shape == array.shape else aligned_zeros)(shape, dtype or array.dtype)
    out[tuple(map(slice, array.shape))] = array
    return out
