"""Small operations on numbers, and on vectors that are given by pointers."""

from ...jit.compiler import inline, step
from ...jit.pointers import Pointer


@inline
def fill(vector: Pointer, count: int, value: float) -> None:
    for i in range(count):
        vector[i] = value


@step
def copy(source: Pointer, target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@step
def largest(vector: Pointer, start: int, end: int) -> float:
    """The largest magnitude. It passes over a NaN."""
    size = 0.0
    for i in range(start, end):
        size = max(size, abs(vector[i]))
    return size


@inline
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
