"""The working set of an active-set method, with a Cholesky factor of its rows' Gram matrix.

The constraints are the unit rows of A, then one row of the identity for each bounded variable.
Vectors over constraints, and over variables, are padded with zeros to whole wide vectors.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...jit.compiler import inline, step
from ...jit.pointers import Arena, Pointer, Table, floats, integers, new_table
from ...jit.tasks import stopped
from ...jit.vectors import LANES, WIDE, load, load_some, load_wide, splat, splat_wide, store, total

DEPENDENT = 1e-12
"""A row depends on the members if its squared distance from their span is below this."""

SIZE, SHARED, FIRST, LAST, SLOTS = range(5)
"""The `counts`: of members; of those at the front that the whole batch shares; the range of
constraints that can still join; and the rows of the cache."""


class WorkingSet(NamedTuple):
    height: int
    width: int
    constraints: int
    counts: Pointer
    rows: Table
    columns: Table
    """The transpose of `rows`."""
    scales: Pointer
    """What each row was multiplied by."""
    members: Pointer
    table: Table
    """Row j: the products of every constraint with the j-th orthonormal direction."""
    factor: Table
    """The lower triangle L, with the reciprocal on the diagonal. L[j][i] = table[i][members[j]]."""
    cache: Table
    """Rows of the Gram matrix, less the part that the shared members explain."""
    cached: Pointer
    picks: Pointer
    weights: Pointer


@inline
def padded(size: int) -> int:
    return (size + WIDE - 1) & -WIDE


@inline
def _cache_rows(constraints: int) -> int:
    return min(constraints, 2**22 // (constraints + 1) + 1)


@step
def new_working_set(arena: Arena, height: int, width: int, boxed: bool, shared: bool) -> WorkingSet:
    constraints = height + width * boxed
    across, most = padded(constraints), min(constraints, width) + 1
    longest, slots = padded(max(constraints, width) + 4), _cache_rows(constraints) * shared
    rows, columns = new_table(arena, constraints, padded(width)), new_table(arena, width, across)
    counts, scales = integers(arena, 5), floats(arena, across)
    counts[LAST] = across
    for j in range(width * boxed):
        rows[height + j][j] = columns[j][height + j] = scales[height + j] = 1.0
    return WorkingSet(
        height,
        width,
        constraints,
        counts,
        rows,
        columns,
        scales,
        integers(arena, most),
        new_table(arena, most, across),
        new_table(arena, most, padded(most)),
        new_table(arena, slots, across),
        integers(arena, slots),
        integers(arena, longest),
        floats(arena, longest),
    )


@step
def take_matrix(work: WorkingSet, matrix: Pointer) -> None:
    width = work.width
    for i in range(work.height):
        row, squares = work.rows[i], splat(matrix, 0)
        for j in range(0, width, LANES):
            entries = load_some(matrix, i * width + j, width - j, matrix)
            store(row, j, entries)
            squares = squares + entries * entries
        length = total(squares)
        scale = work.scales[i] = 1.0 if length == 0 else 1 / math.sqrt(length) + length * 0
        for j in range(width):
            row[j] = work.columns[j][i] = row[j] * scale


@step
def share(work: WorkingSet, common: Pointer, queue: Pointer) -> None:
    """Factorise, once, the rows that every sample holds, and leave them out of later updates."""
    admit(work, common, queue)
    first, last = 0, work.constraints
    while first < last and common[first] != 0:
        first += 1
    while first < last and common[last - 1] != 0:
        last -= 1
    counts = work.counts
    counts[FIRST], counts[LAST] = first & -WIDE, padded(last)
    counts[SHARED], counts[SLOTS] = counts[SIZE], _cache_rows(work.constraints)


@inline
def _four_picks(work: WorkingSet, rows: Table, j: int) -> tuple[Pointer, ...]:
    picks = work.picks
    return rows[picks[j]], rows[picks[j + 1]], rows[picks[j + 2]], rows[picks[j + 3]]


@step
def _combine(
    work: WorkingSet,
    weights: Pointer,
    rows: Table,
    shape: tuple[int, int],
    out: Pointer,
    absolute: bool,
) -> None:
    """Whole rows at a time, which is the order in which the cache fetches them."""
    count, picked = 0, work.weights
    for j in range(shape[0]):
        work.picks[count], picked[count] = j, abs(weights[j]) if absolute else weights[j]
        count += weights[j] != 0
    for j in range(count, count + 3):
        work.picks[j], picked[j] = 0, 0.0
    for i in range(0, shape[1], WIDE):
        store(out, i, splat_wide(0))
    for j in range(0, count, 4):
        a, b, c, d = _four_picks(work, rows, j)
        p, q, r, s = picked[j], picked[j + 1], picked[j + 2], picked[j + 3]
        for i in range(0, shape[1], LANES):
            e, f, g, h = load(a, i), load(b, i), load(c, i), load(d, i)
            if absolute:
                e, f, g, h = abs(e), abs(f), abs(g), abs(h)
            store(out, i, load(out, i) + e * p + f * q + g * r + h * s)


@inline
def multiply_transposed(work: WorkingSet, y: Pointer, out: Pointer, absolute: bool) -> None:
    """Aᵀy, or |A|ᵀ|y|."""
    _combine(work, y, work.rows, (work.constraints, work.width), out, absolute)


@step
def evaluate(
    work: WorkingSet, x: Pointer, low: Pointer, high: Pointer, values: Pointer, terms: Pointer
) -> None:
    """A x and |A| |x|, for the constraints that have a finite bound."""
    count, picks = 0, work.picks
    for p in range(work.height):
        picks[count], values[p], terms[p] = p, 0.0, 0.0
        count += (low[p] > -np.inf) | (high[p] < np.inf)
    for j in range(count, count + 3):
        picks[j] = 0
    for j in range(0, count, 4):
        a, b, c, d = _four_picks(work, work.rows, j)
        first = second = third = fourth = splat(x, 0), splat(x, 0)
        for i in range(0, work.width, LANES):
            first, second = _gain(first, a, x, i), _gain(second, b, x, i)
            third, fourth = _gain(third, c, x, i), _gain(fourth, d, x, i)
        for k, (value, size) in enumerate((first, second, third, fourth)):
            values[picks[j + k]], terms[picks[j + k]] = total(value), total(size)
    for p in range(work.height, work.constraints):
        values[p], terms[p] = x[p - work.height], abs(x[p - work.height])


@inline
def _gain(sums: Any, row: Pointer, x: Pointer, i: int) -> Any:
    product = load(row, i) * load(x, i)
    return sums[0] + product, sums[1] + abs(product)


@step
def _orthogonalise(
    work: WorkingSet, p: int, first: int, last: int, start: Pointer, out: Pointer
) -> None:
    """Take from a row of the Gram matrix what these members explain, and note its coordinates."""
    coordinates, count = work.factor[work.counts[SIZE]], 0
    for j in range(first, last):
        weight = coordinates[j] = work.table[j][p]
        work.picks[count], work.weights[count] = j, weight
        count += weight != 0
    for i in range(work.counts[FIRST], work.counts[LAST], WIDE):
        rest = load_wide(start, i)
        for j in range(count):
            rest = rest - load_wide(work.table[work.picks[j]], i) * work.weights[j]
        store(out, i, rest)


@step
def reduce(work: WorkingSet, p: int) -> float:
    """Fill the table's next row with the products with the part of row `p` that no member spans.

    Returns that part's squared length. The factor's next row gets the row's coordinates.
    """
    size, shared, slots = work.counts[SIZE], work.counts[SHARED], work.counts[SLOTS]
    slot = p if p < slots else p % max(slots, 1)
    start = work.cache[slot] if slots else work.table[size]
    if not slots or work.cached[slot] != p + 1:
        _combine(work, work.rows[p], work.columns, (work.width, work.constraints), start, False)
        if slots:
            work.cached[slot] = p + 1
            _orthogonalise(work, p, 0, shared, start, start)
    _orthogonalise(work, p, shared, size, start, work.table[size])
    return work.table[size][p] if size < work.width else 0.0


@inline
def append(work: WorkingSet, p: int, pivot: float) -> None:
    """Make the row that was last reduced a member."""
    size, inverse = work.counts[SIZE], 1 / math.sqrt(pivot)
    row = work.table[size]
    for i in range(work.counts[FIRST], work.counts[LAST], WIDE):
        store(row, i, load_wide(row, i) * inverse)
    work.members[size], work.factor[size][size], work.counts[SIZE] = p, inverse, size + 1


@step
def admit(work: WorkingSet, wanted: Pointer, queue: Pointer) -> None:
    """Append the wanted rows that are independent."""
    # Rows that are close to the span wait, since each would spoil the pivots after it.
    least, waiting = 1e-3, True
    while waiting:
        waiting = False
        for p in range(work.constraints):
            if wanted[p] > 0 and not stopped(queue):
                pivot = reduce(work, p)
                if pivot > least:
                    append(work, p, pivot)
                if DEPENDENT < pivot <= least:
                    waiting = True
                else:
                    wanted[p] = -1
        least = DEPENDENT


@step
def remove(work: WorkingSet, place: int) -> None:
    """Drop a member, and restore the triangle by Givens rotations."""
    table, members = work.table, work.members
    work.counts[SIZE] -= 1
    for j in range(place, work.counts[SIZE]):
        p = members[j] = members[j + 1]
        upper, lower = table[j], table[j + 1]
        inverse = 1 / math.sqrt(upper[p] * upper[p] + lower[p] * lower[p])
        cosine, sine = upper[p] * inverse, lower[p] * inverse
        for i in range(work.counts[FIRST], work.counts[LAST], LANES):
            a, b = load(upper, i), load(lower, i)
            store(upper, i, a * cosine + b * sine)
            store(lower, i, b * cosine - a * sine)
        for i in range(work.counts[SHARED], j):
            work.factor[j][i] = table[i][p]
        work.factor[j][j] = inverse


@step
def solve_upper(work: WorkingSet, given: Pointer, first: int, last: int, out: Pointer) -> None:
    """L⁻ᵀ given, for the block of these members."""
    rest = work.weights
    for i in range(first & -LANES, last, LANES):
        store(rest, i, load(given, i))
    for j in range(last - 1, first - 1, -1):
        row = work.factor[j]
        found = out[j] = rest[j] * row[j]
        for i in range(first & -LANES, j, LANES):
            store(rest, i, load(rest, i) - load(row, i) * found)
