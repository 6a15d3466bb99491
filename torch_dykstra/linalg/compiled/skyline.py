"""LDLᵀ of A diag(w) Aᵀ in envelope storage (Jennings 1966), with a sample in each lane.

Rows that share no entry, as those of one marginal do, cost nothing when they come first. What is
left is the factorisation of their Schur complement.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...jit.compiler import inline, step
from ...jit.door import check_indices
from ...jit.lanes import vectors
from ...jit.pointers import Arena, Pointer, pointer_to
from ...jit.tasks import stopped
from ...jit.vectors import maximum, splat, where

_LEAST_PIVOT = 1e-300
"""The inverse of a smaller one is about to overflow."""


class Pattern(NamedTuple):
    """Where a matrix has its entries, by row and by column, with its rows in pivoting order."""

    starts: ndarray
    columns: ndarray
    column_starts: ndarray
    rows: ndarray
    entries: ndarray
    """For each entry by column, its place by row."""
    firsts: ndarray
    """For each row, the first that it shares a column with. Its envelope starts there."""
    bases: ndarray
    """Entry (i, j) of the factor is stored at `bases[i] + j`."""


def analyse(rows: ndarray, columns: ndarray, m: int, n: int) -> tuple[Pattern, ndarray, ndarray]:
    """The pattern of a COO matrix, with the order that it takes the rows and the values in."""
    check_indices(rows, m, "row")
    check_indices(columns, n, "column")
    lengths = np.bincount(rows, minlength=m)
    row_order = np.argsort(lengths, kind="stable")  # short rows are many, and seldom meet
    rows = np.argsort(row_order)[rows]
    value_order = np.argsort(rows, kind="stable")
    rows, columns = rows[value_order], columns[value_order]

    by_column = np.argsort(columns, kind="stable")
    column_starts = _starts(np.bincount(columns, minlength=n))
    rows_by_column = rows[by_column]
    numbers = np.arange(m, dtype=np.int64)
    firsts = numbers.copy()
    np.minimum.at(firsts, rows, rows_by_column[column_starts[columns]])
    pattern = Pattern(
        starts=_starts(lengths[row_order]),
        columns=columns,
        column_starts=column_starts,
        rows=rows_by_column,
        entries=by_column,
        firsts=firsts,
        bases=_starts(numbers - firsts + 1)[:-1] - firsts,
    )
    return pattern, row_order, value_order


def _starts(lengths: ndarray) -> ndarray:
    return np.append(0, np.cumsum(lengths, dtype=np.int64))


def factor_costs(pattern: Pattern) -> tuple[int, int]:
    """The vectors that the factor takes, and about how many operations make it."""
    widths = np.arange(len(pattern.firsts), dtype=np.int64) - pattern.firsts
    return int(widths.sum()) + len(widths), int(widths @ widths) // 4


class Matrix(NamedTuple):
    """A pattern as pointers, with its values and its factor."""

    m: int
    n: int
    starts: Pointer
    columns: Pointer
    column_starts: Pointer
    rows: Pointer
    entries: Pointer
    firsts: Pointer
    bases: Pointer
    values: Pointer
    stride: int
    """0 if one value stands for all."""
    factor: Pointer
    queue: Pointer
    """Once it is stopped, the factor is left unfinished."""


@inline
def new_matrix(arena: Arena, pattern: Pattern, value_count: int, queue: ndarray) -> Matrix:
    m = len(pattern.bases)
    return Matrix(
        m=m,
        n=len(pattern.column_starts) - 1,
        starts=pointer_to(pattern.starts, 0),
        columns=pointer_to(pattern.columns, 0),
        column_starts=pointer_to(pattern.column_starts, 0),
        rows=pointer_to(pattern.rows, 0),
        entries=pointer_to(pattern.entries, 0),
        firsts=pointer_to(pattern.firsts, 0),
        bases=pointer_to(pattern.bases, 0),
        values=vectors(arena, value_count),
        stride=int(value_count != 1),
        factor=vectors(arena, pattern.bases[m - 1] + m),
        queue=pointer_to(queue, 0),
    )


@inline
def coefficient(a: Matrix, entry: int) -> Any:
    """By its place by row."""
    return a.values[entry * a.stride]


@step
def assemble(a: Matrix, weights: Pointer) -> None:
    """Put A diag(weights) Aᵀ in `factor`."""
    for k in range(a.bases[a.m - 1] + a.m):
        a.factor[k] = 0
    for j in range(a.n):
        if stopped(a.queue):
            return
        first = a.column_starts[j]
        for p in range(first, a.column_starts[j + 1]):
            base = a.bases[a.rows[p]]
            scaled = weights[j] * coefficient(a, a.entries[p])
            for q in range(first, p + 1):
                k = base + a.rows[q]
                a.factor[k] = a.factor[k] + scaled * coefficient(a, a.entries[q])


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
        base, first = a.bases[i], a.firsts[i]
        # Row i of L D, and then, once that is divided by the pivots, row i of L.
        for j in range(first, i):
            entry, other = a.factor[base + j], a.bases[j]
            for k in range(max(first, a.firsts[j]), j):
                entry = entry - a.factor[base + k] * a.factor[other + k]
            a.factor[base + j] = entry
        pivot = a.factor[base + i]
        for j in range(first, i):
            entry = a.factor[base + j]
            scaled = entry * diagonal(a, j)
            pivot = pivot - entry * scaled
            a.factor[base + j] = scaled
        pivot = maximum(pivot, 0) + shifts[i]
        a.factor[base + i] = where(pivot > _LEAST_PIVOT, 1 / pivot, 0)


@step
def solve(a: Matrix, b: Pointer) -> None:
    """In place."""
    for i in range(a.m):
        entry = b[i]
        for j in range(a.firsts[i], i):
            entry = entry - a.factor[a.bases[i] + j] * b[j]
        b[i] = entry
    for i in range(a.m):
        b[i] = b[i] * diagonal(a, i)
    for i in range(a.m - 1, -1, -1):
        entry = b[i]
        for j in range(a.firsts[i], i):
            b[j] = b[j] - a.factor[a.bases[i] + j] * entry


@step
def transpose(a: Matrix, y: Pointer, out: Pointer) -> None:
    """Aᵀy."""
    for j in range(a.n):
        total = splat(out, 0)
        for p in range(a.column_starts[j], a.column_starts[j + 1]):
            total = total + coefficient(a, a.entries[p]) * y[a.rows[p]]
        out[j] = total
