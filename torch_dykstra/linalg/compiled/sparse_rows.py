"""A matrix in compressed sparse rows, for kernels, and its normal equations."""

from typing import NamedTuple

import numpy as np

from ...jit.compiler import inline, step
from ...jit.pointers import Arena, Pointer, as_type_of, floats, integers

_INDEX = np.zeros(1, np.int32)


class SparseRows(NamedTuple):
    starts: Pointer
    columns: Pointer
    values: Pointer


class NormalEquations(NamedTuple):
    """(B Bᵀ + damping I) solution = right_side. Both vectors end in a wide vector of zeros."""

    matrix: SparseRows
    """B."""
    height: int
    width: int
    damping: float
    right_side: Pointer
    """A solver overwrites it."""
    solution: Pointer


@inline
def indices(arena: Arena, count: int) -> Pointer:
    """Zeros of 32 bits."""
    return as_type_of(floats(arena, count // 2 + 1), _INDEX)


@step
def new_sparse_rows(arena: Arena, height: int, entries: int) -> SparseRows:
    return SparseRows(integers(arena, height + 1), indices(arena, entries), floats(arena, entries))


@inline
def dot(matrix: SparseRows, row: int, x: Pointer) -> float:
    value = 0.0
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        value += matrix.values[entry] * x[matrix.columns[entry]]
    return value


@inline
def dot_and_terms(matrix: SparseRows, row: int, x: Pointer) -> tuple[float, float]:
    """aᵀx and |a|ᵀ|x|."""
    value = terms = 0.0
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        term = matrix.values[entry] * x[matrix.columns[entry]]
        value += term
        terms += abs(term)
    return value, terms


@inline
def add_row(matrix: SparseRows, row: int, multiple: float, x: Pointer) -> None:
    """Add a multiple of the row to x."""
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        x[matrix.columns[entry]] += multiple * matrix.values[entry]
