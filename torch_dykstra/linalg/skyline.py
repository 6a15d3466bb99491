"""LDLᵀ of A diag(w) Aᵀ in envelope storage (Jennings 1966), with a sample in each lane.

Rows that share no entry, as those of one marginal do, cost nothing when they come first. What is
left is the factorisation of their Schur complement.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ..jit.compiler import inline, step
from ..jit.door import check_indices
from ..jit.lanes import vectors
from ..jit.pointers import Arena, Pointer, pointer_to
from ..jit.tasks import stopped
from ..jit.vectors import maximum, splat, where


class Pattern(NamedTuple):
    """Where a matrix has its entries, by row and by column, with its rows in pivoting order."""

    starts: ndarray
    columns: ndarray
    column_starts: ndarray
    rows: ndarray
    slots: ndarray
    """For each entry by column, its place by row."""
    reach: ndarray
    """For each row, the first that it shares a column with."""
    bases: ndarray
    """Entry (i, j) of the factor is stored at `bases[i] + j`."""


def analyse(rows: ndarray, columns: ndarray, m: int, n: int) -> tuple[Pattern, ndarray, ndarray]:
    """The pattern of a COO matrix, with the order that it takes the rows and the values in."""
    check_indices(rows, m, "row")
    check_indices(columns, n, "column")
    counts = np.bincount(rows, minlength=m)
    row_order = np.argsort(counts, kind="stable")  # short rows are many, and seldom meet
    rows = np.argsort(row_order)[rows]
    value_order = np.argsort(rows, kind="stable")
    rows, columns = rows[value_order], columns[value_order]
    slots = np.argsort(columns, kind="stable")
    starts = np.append(0, np.cumsum(counts[row_order], dtype=np.int64))
    column_starts = np.append(0, np.cumsum(np.bincount(columns, minlength=n), dtype=np.int64))
    numbers = np.arange(m, dtype=np.int64)
    reach = numbers.copy()
    np.minimum.at(reach, rows, rows[slots][column_starts[columns]])
    bases = np.cumsum(numbers - reach + 1, dtype=np.int64) - 1 - numbers
    pattern = Pattern(starts, columns, column_starts, rows[slots], slots, reach, bases)
    return pattern, row_order, value_order


class Matrix(NamedTuple):
    """A pattern as pointers, with its values and its factor."""

    m: int
    n: int
    starts: Pointer
    columns: Pointer
    column_starts: Pointer
    rows: Pointer
    slots: Pointer
    reach: Pointer
    bases: Pointer
    values: Pointer
    stride: int
    """0 if one value stands for all."""
    factor: Pointer
    queue: Pointer
    """Once it is stopped, the factor is left unfinished."""


@inline
def new_matrix(arena: Arena, pattern: Pattern, value_count: int, queue: ndarray) -> Matrix:
    starts, columns, column_starts, rows, slots, reach, bases = pattern
    return Matrix(
        len(bases),
        len(column_starts) - 1,
        pointer_to(starts, 0),
        pointer_to(columns, 0),
        pointer_to(column_starts, 0),
        pointer_to(rows, 0),
        pointer_to(slots, 0),
        pointer_to(reach, 0),
        pointer_to(bases, 0),
        vectors(arena, value_count),
        int(value_count != 1),
        vectors(arena, bases[-1] + len(bases)),
        pointer_to(queue, 0),
    )


@step
def assemble(a: Matrix, weights: Pointer) -> None:
    for k in range(a.bases[a.m - 1] + a.m):
        a.factor[k] = 0
    for j in range(a.n):
        if stopped(a.queue):
            return
        first = a.column_starts[j]
        for p in range(first, a.column_starts[j + 1]):
            base = a.bases[a.rows[p]]
            scaled = weights[j] * a.values[a.slots[p] * a.stride]
            for q in range(first, p + 1):
                k = base + a.rows[q]
                a.factor[k] = a.factor[k] + scaled * a.values[a.slots[q] * a.stride]


@inline
def diagonal(a: Matrix, i: int) -> Any:
    return a.factor[a.bases[i] + i]


@step
def factorise(a: Matrix, shifts: Pointer) -> None:
    """In place, after adding `shifts` to the diagonal, which then holds the pivots' inverses.

    No pivot falls below its shift. A row whose pivot is 0 or infinite is left out of the system.
    """
    for i in range(a.m):
        if stopped(a.queue):
            return
        base, reach = a.bases[i], a.reach[i]
        for j in range(reach, i):
            entry, other = a.factor[base + j], a.bases[j]
            for k in range(max(reach, a.reach[j]), j):
                entry = entry - a.factor[base + k] * a.factor[other + k]
            a.factor[base + j] = entry
        pivot = a.factor[base + i]
        for j in range(reach, i):
            entry = a.factor[base + j]
            scaled = entry * diagonal(a, j)
            pivot = pivot - entry * scaled
            a.factor[base + j] = scaled
        pivot = maximum(pivot, 0) + shifts[i]
        a.factor[base + i] = where(pivot > 1e-300, 1 / pivot, 0)


@step
def solve(a: Matrix, b: Pointer) -> None:
    """In place."""
    for i in range(a.m):
        entry = b[i]
        for j in range(a.reach[i], i):
            entry = entry - a.factor[a.bases[i] + j] * b[j]
        b[i] = entry
    for i in range(a.m):
        b[i] = b[i] * diagonal(a, i)
    for i in range(a.m - 1, -1, -1):
        entry = b[i]
        for j in range(a.reach[i], i):
            b[j] = b[j] - a.factor[a.bases[i] + j] * entry


@step
def transpose(a: Matrix, y: Pointer, out: Pointer) -> None:
    """Aᵀy."""
    for j in range(a.n):
        total = splat(out, 0)
        for p in range(a.column_starts[j], a.column_starts[j + 1]):
            total = total + a.values[a.slots[p] * a.stride] * y[a.rows[p]]
        out[j] = total
