"""LDLᵀ of A diag(w) Aᵀ in envelope storage (Jennings 1966), with a sample in each lane.

Rows that share no entry, as those of one marginal do, cost nothing when they come first. What is
left is the factorisation of their Schur complement.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from .jit import inline, step
from .lanes import get, get_any, put
from .vectors import maximum, splat, where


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
    counts = np.bincount(rows, minlength=m)
    row_order = np.argsort(counts, kind="stable")  # short rows are many, and seldom meet
    rows = np.argsort(row_order)[rows]
    value_order = np.argsort(rows, kind="stable")
    rows, columns = rows[value_order], columns[value_order]
    slots = np.argsort(columns, kind="stable")
    starts = np.append(0, np.cumsum(counts[row_order]))
    column_starts = np.append(0, np.cumsum(np.bincount(columns, minlength=n)))
    reach = np.arange(m)
    np.minimum.at(reach, rows, rows[slots][column_starts[columns]])
    bases = np.cumsum(np.arange(m) - reach + 1) - 1 - np.arange(m)
    pattern = Pattern(starts, columns, column_starts, rows[slots], slots, reach, bases)
    return pattern, row_order, value_order


@inline
def size(pattern: Pattern) -> int:
    """How many entries the factor has."""
    return pattern.bases[-1] + len(pattern.bases)


@step
def assemble(pattern: Pattern, a: ndarray, weights: ndarray, factor: ndarray) -> None:
    for k in range(len(factor)):
        put(factor, k, 0)
    for j in range(len(weights)):
        first = pattern.column_starts[j]
        for p in range(first, pattern.column_starts[j + 1]):
            base = pattern.bases[pattern.rows[p]]
            scaled = get(weights, j) * get_any(a, pattern.slots[p])
            for q in range(first, p + 1):
                k = base + pattern.rows[q]
                put(factor, k, get(factor, k) + scaled * get_any(a, pattern.slots[q]))


@inline
def diagonal(pattern: Pattern, factor: ndarray, i: int) -> Any:
    return get(factor, pattern.bases[i] + i)


@step
def factorise(pattern: Pattern, shifts: ndarray, factor: ndarray) -> None:
    """In place, after adding `shifts` to the diagonal, which then holds the pivots' inverses.

    No pivot falls below its shift. A row whose pivot is 0 or infinite is left out of the system.
    """
    for i in range(len(shifts)):
        base, reach = pattern.bases[i], pattern.reach[i]
        for j in range(reach, i):
            entry, other = get(factor, base + j), pattern.bases[j]
            for k in range(max(reach, pattern.reach[j]), j):
                entry = entry - get(factor, base + k) * get(factor, other + k)
            put(factor, base + j, entry)
        pivot = get(factor, base + i)
        for j in range(reach, i):
            entry = get(factor, base + j)
            scaled = entry * diagonal(pattern, factor, j)
            pivot = pivot - entry * scaled
            put(factor, base + j, scaled)
        pivot = maximum(pivot, 0) + get(shifts, i)
        put(factor, base + i, where(pivot > 1e-300, 1 / pivot, 0))


@step
def solve(pattern: Pattern, factor: ndarray, b: ndarray) -> None:
    """In place."""
    for i in range(len(b)):
        entry = get(b, i)
        for j in range(pattern.reach[i], i):
            entry = entry - get(factor, pattern.bases[i] + j) * get(b, j)
        put(b, i, entry)
    for i in range(len(b)):
        put(b, i, get(b, i) * diagonal(pattern, factor, i))
    for i in range(len(b) - 1, -1, -1):
        entry = get(b, i)
        for j in range(pattern.reach[i], i):
            put(b, j, get(b, j) - get(factor, pattern.bases[i] + j) * entry)


@step
def transpose(pattern: Pattern, a: ndarray, y: ndarray, out: ndarray) -> None:
    """Aᵀy."""
    for j in range(len(out)):
        total = splat(out, 0)
        for p in range(pattern.column_starts[j], pattern.column_starts[j + 1]):
            total = total + get_any(a, pattern.slots[p]) * get(y, pattern.rows[p])
        put(out, j, total)
