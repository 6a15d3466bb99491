"""A SIMD value for Numba, whose own vectoriser gives up on loops full of selects.

LLVM lowers it to whatever the CPU has. Arithmetic and comparisons work as on scalars, and a
scalar operand is repeated across the lanes.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from .addresses import access, pointer_type, recast
from .compiler import inline, intrinsic
from .pointers import first_entry
from .private_numba import cpu_features

# A vector wider than the registers would spill, and its masks would be packed and unpacked.
BYTES = 64 if "+avx512f" in cpu_features() else 32
LANES = BYTES // 8
"""In float64."""
WIDE = 4 * LANES
"""Sums over this many lanes at once hide the latency of each addition."""
LANE = np.arange(LANES, dtype=np.float64)
_ALIGNMENT = ir.IntType(32)(1)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        is_mask = kind.dtype == types.boolean
        element = ir.IntType(1) if is_mask else manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def _vector_of(dtype: Any) -> Vector:
    if isinstance(dtype, Vector):
        return dtype
    return Vector(dtype, BYTES * 8 // dtype.bitwidth)


def _repeat(builder: Any, value: Any, lanes: int) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(blank, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), lanes)(None))


def _widen(context: Any, builder: Any, value: Any, given: Any, kind: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    return _repeat(builder, context.cast(builder, value, given, kind.dtype), kind.lanes)


@lower_cast(types.Number, Vector)
def _from_scalar(context: Any, builder: Any, given: Any, kind: Vector, value: Any) -> Any:
    return _widen(context, builder, value, given, kind)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _address(
    context: Any, builder: Any, signature: Any, arguments: Any, lanes: int, count: Any = None
) -> Any:
    """Of a vector, of which at most `count` lanes are used."""
    used = arguments[1].type(lanes)
    if count is not None:
        used = builder.select(builder.icmp_signed("<", count, used), count, used)
    data = first_entry(context, builder, signature.args[0], arguments[0])
    element = context.get_data_type(signature.args[0].dtype)
    vector = ir.VectorType(element, lanes)
    address = access(context, builder, data, arguments[1], used)
    return builder.bitcast(address, vector.as_pointer()), vector


def _first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    order = ir.VectorType(count.type, lanes)(list(range(lanes)))
    return builder.icmp_signed("<", order, _repeat(builder, count, lanes))


def _if_whole(builder: Any, count: Any, lanes: int) -> Any:
    """Masked moves are slow without AVX-512, so only a ragged end uses them."""
    return builder.if_else(builder.icmp_signed(">=", count, count.type(lanes)), likely=True)


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """How many of the array's entries fill a vector. Unlike `itemsize`, it is a constant."""
    lanes = _vector_of(array.dtype).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, lanes)


def _load(kind: Vector, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, vector = _address(context, builder, signature, arguments, kind.lanes)
        return builder.load(pointer, align=1, typ=vector)

    return kind(array, types.intp), emit


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector at a flat index of a pointer or a C-contiguous array."""
    return _load(_vector_of(array.dtype), array)


@intrinsic
def load_wide(_: Any, array: Any, index: Any) -> Any:
    return _load(Vector(array.dtype, WIDE), array)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    kind = value if isinstance(value, Vector) else _vector_of(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, _ = _address(context, builder, signature, arguments, kind.lanes)
        builder.store(_widen(context, builder, arguments[2], value, kind), pointer, align=1)

    return types.void(array, types.intp, value), emit


@intrinsic
def load_some(_: Any, array: Any, index: Any, count: Any, like: Any) -> Any:
    """Up to `count` entries, then zeros, converted to the dtype of the array `like`."""
    kind = _vector_of(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, vector = _address(context, builder, signature, arguments, kind.lanes, arguments[2])
        slot, name = cgutils.alloca_once(builder, vector), f"llvm.masked.load.{_suffix(vector)}.p0"
        with _if_whole(builder, arguments[2], kind.lanes) as (whole, part):
            with whole:
                builder.store(builder.load(pointer, align=1, typ=vector), slot)
            with part:
                masked = (pointer, _ALIGNMENT, _first_lanes(builder, arguments[2], kind.lanes))
                builder.store(_call(builder, name, vector, *masked, vector(None)), slot)
        found = builder.load(slot)
        is_code = isinstance(array.dtype, types.Integer)
        return builder.sitofp(found, context.get_value_type(kind)) if is_code else found

    return kind(array, types.intp, types.intp, like), emit


@intrinsic
def store_some(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Store up to `count` lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, vector = _address(
            context, builder, signature, arguments, value.lanes, arguments[2]
        )
        is_code = isinstance(array.dtype, types.Integer)
        data = builder.fptosi(arguments[3], vector) if is_code else arguments[3]
        name = f"llvm.masked.store.{_suffix(vector)}.p0"
        with _if_whole(builder, arguments[2], value.lanes) as (whole, part):
            with whole:
                builder.store(data, pointer, align=1)
            with part:
                mask = _first_lanes(builder, arguments[2], value.lanes)
                _call(builder, name, ir.VoidType(), data, pointer, _ALIGNMENT, mask)

    return types.void(array, types.intp, types.intp, value), emit


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, with the dtype of an array or vector."""
    kind = _vector_of(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _widen(context, builder, arguments[1], value, kind)

    return kind(like, value), emit


@intrinsic
def splat_wide(_: Any, value: Any) -> Any:
    kind = Vector(types.float64, WIDE)
    return kind(value), lambda context, builder, _, given: _widen(
        context, builder, given[0], value, kind
    )


def _recast(memory: Any, dtype: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = first_entry(context, builder, memory, arguments[0])
        return recast(builder, pointer, context.get_data_type(dtype))

    return pointer_type(dtype)(memory), emit


@intrinsic
def as_vectors(_: Any, memory: Any) -> Any:
    """Aligned memory, with a whole vector at each index."""
    return _recast(memory, _vector_of(memory.dtype))


@intrinsic
def as_scalars(_: Any, memory: Any) -> Any:
    return _recast(memory, memory.dtype.dtype)


def _addresses(context: Any, builder: Any, memory: Any, arguments: Any) -> tuple[Any, list[Any]]:
    dtype = memory.dtype.dtype if isinstance(memory.dtype, Vector) else memory.dtype
    pointer, word = first_entry(context, builder, memory, arguments[0]), ir.IntType(64)
    first = recast(builder, pointer, context.get_data_type(dtype))
    places = [builder.extract_element(arguments[1], lane) for lane in _LANE_NUMBERS]
    return dtype, [
        access(context, builder, first, builder.fptosi(p, word), word(1)) for p in places
    ]


_LANE_NUMBERS = [ir.IntType(32)(lane) for lane in range(LANES)]


@intrinsic
def gather(_: Any, memory: Any, places: Any) -> Any:
    """The scalar at each lane's own flat index. Both it and the index are float64."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        dtype, addresses = _addresses(context, builder, memory, arguments)
        found = arguments[1].type(ir.Undefined)
        for lane, address in zip(_LANE_NUMBERS, addresses, strict=True):
            entry = context.cast(builder, builder.load(address), dtype, types.float64)
            found = builder.insert_element(found, entry, lane)
        return found

    return places(memory, places), emit


@intrinsic
def scatter(_: Any, memory: Any, places: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        dtype, addresses = _addresses(context, builder, memory, arguments)
        for lane, address in zip(_LANE_NUMBERS, addresses, strict=True):
            entry = builder.extract_element(arguments[2], lane)
            builder.store(context.cast(builder, entry, types.float64, dtype), address)

    return types.void(memory, places, value), emit


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    kind = _vector_of(types.float64 if mask.lanes == BYTES // 8 else types.float32)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _widen(context, builder, arguments[1], yes, kind)
        return builder.select(arguments[0], first, _widen(context, builder, arguments[2], no, kind))

    return kind(mask, yes, no), emit


@intrinsic
def any_of(_: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(mask.lanes))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), emit


@intrinsic
def blank(_: Any, mask: Any, value: Any) -> Any:
    """NaN where the mask is set, by a bitwise or, which is cheaper than `where`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = ir.VectorType(ir.IntType(value.dtype.bitwidth), value.lanes)
        ones = builder.or_(builder.sext(arguments[0], bits), builder.bitcast(arguments[1], bits))
        return builder.bitcast(ones, arguments[1].type)

    return value(mask, value), emit


@intrinsic
def is_blank(_: Any, value: Any) -> Any:
    """The mask back from `blank(mask, 0)`. It reads only the sign bit, as a blend does."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = ir.VectorType(ir.IntType(value.dtype.bitwidth), value.lanes)
        return builder.icmp_signed("<", builder.bitcast(arguments[0], bits), bits(None))

    return Vector(types.boolean, value.lanes)(value), emit


def _binary(emit_operation: Callable[..., Any], gives_mask: bool = False) -> Any:
    def operation(_: Any, a: Any, b: Any) -> Any:
        kind = a if isinstance(a, Vector) else b

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            left = _widen(context, builder, arguments[0], a, kind)
            return emit_operation(builder, left, _widen(context, builder, arguments[1], b, kind))

        return (Vector(types.boolean, kind.lanes) if gives_mask else kind)(a, b), emit

    return operation


def _unary(emit_operation: Callable[..., Any], gives_scalar: bool = False) -> Any:
    def operation(_: Any, a: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit_operation(builder, arguments[0])

        return (a.dtype if gives_scalar else a)(a), emit

    return operation


def _fold(combine: Callable[..., Any]) -> Any:
    """Reduce the lanes to a scalar, by halves."""

    def emit(builder: Any, value: Any) -> Any:
        while (half := value.type.count // 2) > 0:
            picks = ir.VectorType(ir.IntType(32), half)
            parts = [picks(list(range(start, start + half))) for start in (0, half)]
            value = combine(builder, *(builder.shuffle_vector(value, value, p) for p in parts))
        return builder.extract_element(value, ir.IntType(32)(0))

    return intrinsic(_unary(emit, gives_scalar=True))


def _pick(comparison: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _builtin(name: str) -> Any:
    return _unary(lambda builder, a: _call(builder, f"llvm.{name}.{_suffix(a.type)}", a.type, a))


def _compare(comparison: str) -> Any:
    return _binary(lambda builder, a, b: builder.fcmp_ordered(comparison, a, b), gives_mask=True)


def _fusable(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


# Where either operand is NaN, these two give the second.
minimum, maximum = intrinsic(_binary(_pick("<"))), intrinsic(_binary(_pick(">")))
total, largest = _fold(_fusable("fadd")), _fold(_pick(">"))


@inline
def clip(value: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(value, low), high)


_BINARY: dict[Any, Any] = {
    operator.add: _binary(_fusable("fadd")),
    operator.sub: _binary(_fusable("fsub")),
    operator.mul: _binary(_fusable("fmul")),
    operator.truediv: _binary(ir.IRBuilder.fdiv),
    operator.and_: _binary(ir.IRBuilder.and_),
    operator.or_: _binary(ir.IRBuilder.or_),
    operator.lt: _compare("<"),
    operator.le: _compare("<="),
    operator.gt: _compare(">"),
    operator.ge: _compare(">="),
    operator.eq: _compare("=="),
    operator.ne: _compare("!="),
}
_UNARY: dict[Any, Any] = {
    operator.neg: _unary(ir.IRBuilder.fneg),
    operator.invert: _unary(lambda builder, a: builder.xor(a, a.type([1] * a.type.count))),
    abs: _builtin("fabs"),
    math.sqrt: _builtin("sqrt"),
}


def _install(function: Any, operation: Any) -> None:
    """Make a Python operator mean `operation`, with no function of its own to compile."""

    @type_callable(function)
    def typer(context: Any) -> Any:
        return lambda a, b=None: _result(operation, context, (a,) if b is None else (a, b))

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return operation(None, *signature.args)[1](context, builder, signature, arguments)

    pairs = [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)]
    for operands in [(Vector,)] if function in _UNARY else pairs:
        lower_builtin(function, *operands)(lower)


def _result(operation: Any, context: Any, operands: tuple[Any, ...]) -> Any:
    if any(isinstance(operand, Vector) for operand in operands):
        return operation(context, *operands)[0].return_type
    return None


for _function, _operation in {**_BINARY, **_UNARY}.items():
    _install(_function, _operation)
