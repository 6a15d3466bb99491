"""Sparse LDLᵀ of a quasi-definite matrix, which needs no pivoting (Vanderbei 1995).

So one ordering and one symbolic analysis serve every matrix with the pattern.
The factorisation is left-looking. The dense corner at the end of L is updated in vector code.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...jit import threads
from ...jit.compiler import inline, kernel, step
from ...jit.pointers import Pointer, pointer_to
from ...jit.references import refer
from ...jit.tasks import new_queue, stopped
from ...jit.vectors import LANES, load, splat, store, total
from ...runtime.rounding import EPS
from .symbolic import BLOCK, Symbolic

_STRIP = 2 * LANES
"""The rows of the corner that are updated at once, in registers."""
_SOLVE_SECONDS = 2e-9
"""Roughly, for each entry of L."""
_COLUMN_SECONDS, _ENTRY_SECONDS, _UPDATE_SECONDS = 5e-8, 5e-9, 1e-10
"""The same for a factorisation: for each column, each entry, and each pair in a column."""


class Factor(NamedTuple):
    """`values` holds the matrix below its diagonal, and then L."""

    values: ndarray
    pivots: ndarray
    inverses: ndarray
    panel: ndarray
    """The corner's rows of the columns that fill them well, as (strip, column, row in strip)."""
    first_filled: ndarray
    """For each strip, the first column of the panel that reaches it."""
    scales: ndarray
    """For each column of the panel, minus its pivot."""
    multiples: ndarray
    """Those times the column's entries in the rows of the block that is being updated."""
    sums: ndarray
    """The updates to one column before the corner, and then to each of a block within it."""
    vector: ndarray
    queue: ndarray
    """Once it is stopped, the work is left undone."""


def seconds(symbolic: Symbolic) -> float:
    """Roughly, for one factorisation and the work around it."""
    counts = np.diff(symbolic.starts).astype(np.float64)
    by_column = _COLUMN_SECONDS + counts * (_ENTRY_SECONDS + _UPDATE_SECONDS * counts)
    return float(by_column.sum())


def new_factor(symbolic: Symbolic, queue: ndarray) -> Factor:
    size = symbolic.size
    depth = int(symbolic.depths[-1])
    strips = -((symbolic.corner - size) // _STRIP)
    return Factor(
        values=np.zeros(len(symbolic.rows)),
        pivots=np.zeros(size),
        inverses=np.zeros(size),
        panel=np.zeros(strips * depth * _STRIP),
        first_filled=np.full(strips, depth, np.int64),
        scales=np.zeros(depth),
        multiples=np.zeros(depth * BLOCK),
        sums=np.zeros((1 + BLOCK) * (size + _STRIP)),
        vector=np.zeros(size),
        queue=queue,
    )


@inline
def is_run(where: Pointer, start: int, end: int) -> bool:
    """Whether these increasing indices are consecutive, and enough to fill a vector."""
    return end - start >= LANES and where[end - 1] - where[start] == end - start - 1


@inline
def dot(values: Pointer, where: Pointer, start: int, end: int, x: Pointer) -> float:
    """Σ values[p] x[where[p]]."""
    p: Any = np.int64(start)
    result = 0.0
    if is_run(where, start, end):
        sums = splat(x, 0.0)
        shift = where[start] - start
        while p + LANES <= end:
            sums = sums + load(values, p) * load(x, p + shift)
            p += LANES
        result = total(sums)
    while p < end:
        result += values[p] * x[where[p]]
        p += 1
    return result


@inline
def add(values: Pointer, where: Pointer, start: int, end: int, times: float, x: Pointer) -> None:
    """x[where[p]] += times values[p]."""
    p: Any = np.int64(start)
    if is_run(where, start, end):
        shift = where[start] - start
        while p + LANES <= end:
            store(x, p + shift, load(x, p + shift) + load(values, p) * times)
            p += LANES
    while p < end:
        x[where[p]] += times * values[p]
        p += 1


@step
def factorise(symbolic: Symbolic, factor: Factor, diagonal: Pointer) -> bool:
    """Each pivot is given the sign of its entry of `diagonal`. Returns whether all had it."""
    corner = symbolic.corner
    has_signs = True
    for j in range(symbolic.size):
        if stopped(factor.queue):
            return False
        slot = 0 if j < corner else 1 + (j - corner) % BLOCK
        if slot == 1:
            _update_block(symbolic, factor, j)
        sums = pointer_to(factor.sums, slot * (symbolic.size + _STRIP))
        entry = diagonal[symbolic.order[j]]
        pivot, terms = _update_column(symbolic, factor, j, entry, sums)
        has_signs &= pivot * entry > 0
        # A pivot that has cancelled is raised to its rounding error, so the factor stays finite.
        pivot = math.copysign(max(abs(pivot), EPS * terms), entry)
        _divide_column(symbolic, factor, j, pivot, sums)
        if symbolic.depths[j + 1] > symbolic.depths[j]:
            _copy_to_panel(symbolic, factor, j)
    return has_signs


@inline
def _update_column(
    symbolic: Symbolic, factor: Factor, j: int, entry: float, sums: Pointer
) -> tuple[float, float]:
    """Add to `sums` what the earlier columns bring singly. Returns the pivot, and its terms."""
    starts = symbolic.starts
    rows = symbolic.rows
    updates = symbolic.updates
    values = factor.values
    pivots = factor.pivots
    pivot = entry + sums[j]
    terms = abs(entry) + abs(sums[j])
    for u in range(symbolic.update_starts[j], symbolic.update_starts[j + 1]):
        k = updates[2 * u]
        place = starts[k + 1] - updates[2 * u + 1]
        multiple = values[place] * pivots[k]
        pivot -= multiple * values[place]
        terms += abs(multiple * values[place])
        add(values, rows, place + 1, starts[k + 1], -multiple, sums)
    return pivot, terms


@inline
def _divide_column(symbolic: Symbolic, factor: Factor, j: int, pivot: float, sums: Pointer) -> None:
    """It leaves `sums` at 0 for the next column."""
    rows = symbolic.rows
    values = factor.values
    factor.pivots[j] = pivot
    factor.inverses[j] = inverse = 1 / pivot
    for p in range(symbolic.starts[j], symbolic.starts[j + 1]):
        values[p] = (values[p] + sums[rows[p]]) * inverse
        sums[rows[p]] = 0.0


@inline
def _copy_to_panel(symbolic: Symbolic, factor: Factor, j: int) -> None:
    rows = symbolic.rows
    corner = symbolic.corner
    values = factor.values
    panel = factor.panel
    first_filled = factor.first_filled
    column = symbolic.depths[j]
    depth = symbolic.depths[symbolic.size]
    factor.scales[column] = -factor.pivots[j]
    for p in range(symbolic.starts[j], symbolic.starts[j + 1]):
        if rows[p] >= corner:
            strip, row = (rows[p] - corner) // _STRIP, (rows[p] - corner) % _STRIP
            panel[(strip * depth + column) * _STRIP + row] = values[p]
            if column < first_filled[strip]:
                first_filled[strip] = column


@step
def _update_block(symbolic: Symbolic, factor: Factor, j: int) -> None:
    """What the panel's columns before j add to the block of columns from j, into `sums`."""
    size = symbolic.size
    corner = symbolic.corner
    multiples = factor.multiples
    top, row = (j - corner) // _STRIP, (j - corner) % _STRIP
    stride = symbolic.depths[size] * _STRIP
    first = factor.first_filled[top]
    end = symbolic.depths[j]
    panel = pointer_to(factor.panel, top * stride)
    for k in range(first, end):
        for column in range(BLOCK):
            multiples[k * BLOCK + column] = panel[k * _STRIP + row + column] * factor.scales[k]
    for strip in range(top, (size - corner + _STRIP - 1) // _STRIP):
        # A letter is one of the block's columns, and a digit one of the strip's two vectors.
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(panel, 0.0)
        panel = pointer_to(factor.panel, strip * stride)
        for k in range(max(first, factor.first_filled[strip]), end):
            high, low = load(panel, k * _STRIP), load(panel, k * _STRIP + LANES)
            times = pointer_to(multiples, k * BLOCK)
            a0, a1 = a0 + high * times[0], a1 + low * times[0]
            b0, b1 = b0 + high * times[1], b1 + low * times[1]
            c0, c1 = c0 + high * times[2], c1 + low * times[2]
            d0, d1 = d0 + high * times[3], d1 + low * times[3]
        at = corner + strip * _STRIP
        for high, low in ((a0, a1), (b0, b1), (c0, c1), (d0, d1)):
            at += size + _STRIP
            store(factor.sums, at, high)
            store(factor.sums, at + LANES, low)


@step
def solve(symbolic: Symbolic, factor: Factor, vector: Pointer) -> None:
    """Overwrite a right-hand side with the solution."""
    if stopped(factor.queue):
        return
    order = symbolic.order
    starts = symbolic.starts
    rows = symbolic.rows
    values = factor.values
    inverses = factor.inverses
    x = factor.vector
    for j in range(symbolic.size):
        x[j] = vector[order[j]]
    for j in range(symbolic.size):
        add(values, rows, starts[j], starts[j + 1], -x[j], x)
    for j in range(symbolic.size - 1, -1, -1):
        x[j] = x[j] * inverses[j] - dot(values, rows, starts[j], starts[j + 1], x)
        vector[order[j]] = x[j]


class Factorisation:
    """One matrix's factor, for callers in Python. `symbolic` and `places` are from `analyse`."""

    def __init__(
        self, symbolic: Symbolic, places: ndarray, entries: ndarray, diagonal: ndarray
    ) -> None:
        self._symbolic = symbolic
        self._factor = new_factor(symbolic, new_queue(0, 0))
        self._factor.values[places] = entries
        has_signs = np.zeros(1, bool)
        self._run(_factorise, seconds(symbolic), np.array(diagonal, np.float64), has_signs)
        self.has_signs = bool(has_signs[0])
        """Whether each pivot has the sign of its entry on the diagonal."""

    def solve(self, goal: ndarray) -> ndarray:
        vector = np.array(goal, np.float64)
        self._run(_solve, _SOLVE_SECONDS * len(self._symbolic.rows), vector)
        return vector

    def _run(self, entry: Any, duration: float, *arguments: ndarray) -> None:
        def job(queue: ndarray) -> None:
            entry(self._symbolic, self._factor._replace(queue=queue), *arguments)

        threads.run(job, 1, duration)


@kernel
def _factorise(symbolic: Symbolic, factor: Factor, diagonal: ndarray, has_signs: ndarray) -> None:
    has_signs[0] = factorise(refer(symbolic), refer(factor), pointer_to(diagonal, 0))


@kernel
def _solve(symbolic: Symbolic, factor: Factor, vector: ndarray) -> None:
    solve(refer(symbolic), refer(factor), pointer_to(vector, 0))
