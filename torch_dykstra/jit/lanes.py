"""Tables with one sample in each vector lane, for algorithms whose steps run one after another."""

import math
from typing import Any

from llvmlite import ir
from numpy import ndarray

from .compiler import inline, intrinsic, step
from .pointers import Arena, Pointer, floats, pointer_to
from .vectors import LANES, as_scalars, as_vectors, maximum, minimum, where


@inline
def vectors(arena: Arena, count: int) -> Pointer:
    return as_vectors(floats(arena, count * LANES))


@step
def read(array: ndarray, first: int, table: Pointer) -> None:
    """The samples from `first` on. Spare lanes repeat the last, as all do a shared one."""
    for lane in range(LANES):
        source = pointer_to(array, min(first + lane, len(array) - 1) * array.shape[1])
        for i in range(array.shape[1]):
            as_scalars(table)[i * LANES + lane] = source[i]


@inline
def write_lane(table: Pointer, lane: int, array: ndarray, sample: int) -> None:
    width = array.size // len(array)
    for i in range(width):
        pointer_to(array, sample * width)[i] = as_scalars(table)[i * LANES + lane]


@step
def write(table: Pointer, first: int, array: ndarray) -> None:
    for lane in range(min(LANES, len(array) - first)):
        write_lane(table, lane, array, first + lane)


@inline
def floor(value: Any) -> Any:
    """Of a number that is not negative."""
    nearest = where(value < 2.0**52, (value + 2.0**52) - 2.0**52, value)
    return where(nearest > value, nearest - 1, nearest)


_ROUNDER = 1.5 * 2.0**52 + 1023
"""Adding it rounds to a whole number, and leaves that as a biased exponent in the low bits."""
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))


@intrinsic
def _as_exponent(_: Any, rounded: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = ir.VectorType(ir.IntType(64), LANES)
        shifted = builder.shl(builder.bitcast(arguments[0], bits), bits([52] * LANES))
        return builder.bitcast(shifted, arguments[0].type)

    return rounded(rounded), emit


@inline
def exp(t: Any) -> Any:
    """To an ulp, by Cody and Waite's reduction. It saturates at e⁷⁰⁹, and is 0 below e⁻⁷⁰⁸."""
    safe = minimum(709, maximum(-708, t))
    rounded = safe * (1 / math.log(2)) + _ROUNDER
    power = rounded - _ROUNDER
    rest = safe - power * _LN2_HIGH - power * _LN2_LOW
    series = rest * 0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    return where(t < -708, 0, series * _as_exponent(rounded))
