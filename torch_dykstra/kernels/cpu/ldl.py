"""Sparse LDLᵀ of a quasi-definite matrix, which needs no pivoting (Vanderbei 1995).

So one ordering and one symbolic analysis, both from `qdldl`, serve every matrix with the pattern.
The factorisation is left-looking. The dense corner at the end of L is updated in vector code.
"""

from typing import Any, NamedTuple

import numpy as np
import qdldl
from numpy import ndarray
from scipy import sparse

from .acceptance import EPS
from .jit import inline, step
from .vectors import LANES, aligned_zeros, load, splat, store, total

_BLOCK, _STRIP = 4, 2 * LANES
"""The columns and rows of the corner that are updated at once, in registers."""
_SMALLEST_CORNER = 16


class Symbolic(NamedTuple):
    """The pattern of L below its diagonal, by columns in the order of elimination."""

    order: ndarray
    starts: ndarray
    rows: ndarray
    update_starts: ndarray
    updates: ndarray
    """For each column j, the earlier columns k that update it singly, and where L[j, k] lies."""
    depths: ndarray
    """How many of the columns before each one are copied to the panel, to update the corner."""
    corner: int


class Factor(NamedTuple):
    """`values` and `pivots` hold the matrix, and then its factors."""

    values: ndarray
    pivots: ndarray
    panel: ndarray
    """The corner's rows of the columns that fill them well, as (strip, column, row in strip)."""
    first_filled: ndarray
    """For each strip, the first column of the panel that reaches it."""
    multiples: ndarray
    work: ndarray


def analyse(rows: ndarray, columns: ndarray, size: int) -> tuple[Symbolic, ndarray]:
    """The pattern for these off-diagonal entries, and the place of each in `Factor.values`."""
    diagonal = np.arange(size)
    where = np.r_[np.minimum(rows, columns), diagonal], np.r_[np.maximum(rows, columns), diagonal]
    identity = sparse.csc_matrix((np.r_[np.zeros(len(rows)), np.ones(size)], where), (size, size))
    lower, _, order = qdldl.Solver(identity, upper=True).factors()
    starts, below = lower.indptr, lower.indices.astype(np.int64)
    counts = np.diff(starts)
    owners = np.repeat(diagonal, counts)

    corner = 1 + np.flatnonzero(counts < 0.9 * (size - 1 - diagonal)).max(initial=-1)
    corner = corner if size - corner >= _SMALLEST_CORNER else size
    in_corner = np.bincount(owners[below >= corner], minlength=size)
    in_panel = (in_corner > max(4, (size - corner) / 5)) | (diagonal >= corner)
    block_starts = below - (below - corner) % _BLOCK
    singly = np.flatnonzero((below < corner) | ~in_panel[owners] | (owners >= block_starts))
    by_row = sparse.csr_array((singly, (below[singly], owners[singly])), (size, size))

    rank = np.argsort(order)
    first, second = np.minimum(rank[rows], rank[columns]), np.maximum(rank[rows], rank[columns])
    places = np.searchsorted(owners * size + below, first * size + second)
    updates, depths = np.c_[by_row.indices, by_row.data], np.r_[0, in_panel.cumsum()]
    arrays = (order, starts, below, by_row.indptr, updates, depths)
    return Symbolic._make([*map(indices, arrays), int(corner)]), indices(places)


def indices(array: ndarray) -> ndarray:
    """Unsigned, which spares each use a test for a negative index."""
    return np.ascontiguousarray(array, np.uint32)


def new_factor(symbolic: Symbolic) -> Factor:
    size, depth = len(symbolic.order), int(symbolic.depths[-1])
    strips = -((symbolic.corner - size) // _STRIP)
    return Factor(
        values=np.zeros(len(symbolic.rows)),
        pivots=np.zeros(size),
        panel=aligned_zeros.py_func(strips, depth * _STRIP),
        first_filled=np.full(strips, depth),
        multiples=np.zeros((1 + _BLOCK, depth)),
        work=np.zeros((2 + _BLOCK, size + _STRIP)),
    )


@inline
def is_run(where: ndarray, start: Any, end: Any) -> bool:
    """Whether these increasing indices are consecutive, and enough to fill a vector."""
    return end - start >= LANES and where[end - 1] - where[start] == end - start - 1


@inline
def dot(values: ndarray, where: ndarray, start: Any, end: Any, x: ndarray) -> float:
    """Σ values[p] x[where[p]]."""
    start, end, result = np.int64(start), np.int64(end), 0.0
    if is_run(where, start, end):
        sums, shift = splat(x, 0.0), where[start] - start
        while start + LANES <= end:
            sums, start = sums + load(values, start) * load(x, start + shift), start + LANES
        result = total(sums)
    while start < end:
        result, start = result + values[np.uint64(start)] * x[where[np.uint64(start)]], start + 1
    return result


@inline
def add(values: ndarray, where: ndarray, start: Any, end: Any, times: float, x: ndarray) -> None:
    """x[where[p]] += times values[p]."""
    start, end = np.int64(start), np.int64(end)
    if is_run(where, start, end):
        shift = where[start] - start
        while start + LANES <= end:
            store(x, start + shift, load(x, start + shift) + load(values, start) * times)
            start += LANES
    while start < end:
        x[where[np.uint64(start)]] += times * values[np.uint64(start)]
        start += 1


@step
def factorise(symbolic: Symbolic, factor: Factor, diagonal: ndarray) -> None:
    """Each pivot keeps the sign of its entry of `diagonal`, even where rounding cancels it."""
    order, starts, rows, corner = symbolic.order, symbolic.starts, symbolic.rows, symbolic.corner
    update_starts, updates, depths = symbolic.update_starts, symbolic.updates, symbolic.depths
    values, pivots, work = factor.values, factor.pivots, factor.work
    for j in range(len(order)):
        sums = work[0 if j < corner else 2 + (j - corner) % _BLOCK]
        if j >= corner and (j - corner) % _BLOCK == 0:
            _update_block(factor, corner, j - corner, depths[j])
        entry = diagonal[order[j]]
        pivot, terms = entry + sums[j], abs(entry) + abs(sums[j])
        for u in range(update_starts[j], update_starts[j + 1]):
            k, place = updates[u, 0], updates[u, 1]
            multiple = values[place] * pivots[k]
            pivot, terms = pivot - multiple * values[place], terms + abs(multiple * values[place])
            add(values, rows, place + 1, starts[k + 1], -multiple, sums)
        pivots[j] = np.copysign(max(abs(pivot), EPS * terms), entry)
        inverse = 1 / pivots[j]
        for p in range(starts[j], starts[j + 1]):
            values[p] = (values[p] + sums[rows[p]]) * inverse
            sums[rows[p]] = 0.0
        if depths[j + 1] > depths[j]:
            factor.multiples[_BLOCK, depths[j]] = -pivots[j]
            for p in range(starts[j], starts[j + 1]):
                if rows[p] >= corner:
                    strip, row = divmod(np.uint64(rows[p] - corner), np.uint64(_STRIP))
                    factor.panel[strip, depths[j] * np.uint64(_STRIP) + row] = values[p]
                    factor.first_filled[strip] = min(factor.first_filled[strip], depths[j])


@step
def _update_block(factor: Factor, corner: int, first: int, depth: int) -> None:
    """What the panel's first `depth` columns add to a block of the corner's, into `work`."""
    panel, multiples, work = factor.panel, factor.multiples, factor.work
    top, row = first // _STRIP, first % _STRIP
    for k in range(factor.first_filled[top], depth):
        for column in range(_BLOCK):
            multiples[column, k] = panel[top, k * _STRIP + row + column] * multiples[_BLOCK, k]
    for strip in range(top, len(panel)):
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(panel, 0.0)
        start = max(factor.first_filled[top], factor.first_filled[strip])
        for k in range(np.uint64(start), np.uint64(depth)):
            at = strip * panel.shape[1] + np.int64(k) * _STRIP
            high, low = load(panel, at), load(panel, at + LANES)
            a0, a1 = a0 + high * multiples[0, k], a1 + low * multiples[0, k]
            b0, b1 = b0 + high * multiples[1, k], b1 + low * multiples[1, k]
            c0, c1 = c0 + high * multiples[2, k], c1 + low * multiples[2, k]
            d0, d1 = d0 + high * multiples[3, k], d1 + low * multiples[3, k]
        at = 2 * work.shape[1] + corner + strip * _STRIP
        for high, low in ((a0, a1), (b0, b1), (c0, c1), (d0, d1)):
            store(work, at, high)
            store(work, at + LANES, low)
            at += work.shape[1]


@step
def solve(symbolic: Symbolic, factor: Factor, vector: ndarray) -> None:
    """Overwrite a right-hand side with the solution."""
    order, starts, rows, x = symbolic.order, symbolic.starts, symbolic.rows, factor.work[1]
    values, pivots = factor.values, factor.pivots
    for j in range(len(order)):
        x[j] = vector[order[j]]
    for j in range(len(order)):
        add(values, rows, starts[j], starts[j + 1], -x[j], x)
    for j in range(len(order) - 1, -1, -1):
        x[j] = x[j] / pivots[j] - dot(values, rows, starts[j], starts[j + 1], x)
        vector[order[j]] = x[j]
