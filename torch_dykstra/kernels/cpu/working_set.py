"""The working set of an active-set method, with a Cholesky factor of its rows' Gram matrix.

The constraints are the unit rows of A, then one row of the identity for each bounded variable.
Vectors over constraints, and over variables, are padded with zeros to whole wide vectors.
"""

import math
from typing import NamedTuple

from .jit import inline, step
from .pointers import Arena, Pointer, Table, floats, integers, new_table
from .vectors import LANES, WIDE, load, load_some, load_wide, splat, splat_wide, store, total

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
    sums: Pointer
    """Of the magnitudes in each of A's rows."""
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
    longest, slots = padded(max(constraints, width) + 1), _cache_rows(constraints) * shared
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
        floats(arena, across),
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
        row, squares, sums = work.rows[i], splat(matrix, 0), splat(matrix, 0)
        for j in range(0, width, LANES):
            entries = load_some(matrix, i * width + j, width - j, matrix)
            store(row, j, entries)
            squares, sums = squares + entries * entries, sums + abs(entries)
        length = total(squares)
        scale = work.scales[i] = 1.0 if length == 0 else 1 / math.sqrt(length) + length * 0
        work.sums[i] = total(sums) * scale
        for j in range(width):
            row[j] = work.columns[j][i] = row[j] * scale


@step
def share(work: WorkingSet, common: Pointer) -> None:
    """Factorise, once, the rows that every sample holds, and leave them out of later updates."""
    admit(work, common)
    first, last = 0, work.constraints
    while first < last and common[first] != 0:
        first += 1
    while first < last and common[last - 1] != 0:
        last -= 1
    counts = work.counts
    counts[FIRST], counts[LAST] = first & -WIDE, padded(last)
    counts[SHARED], counts[SLOTS] = counts[SIZE], _cache_rows(work.constraints)


@inline
def _pick(work: WorkingSet, weights: Pointer, first: int, last: int) -> int:
    """List the weights that are not zero, and return how many there are."""
    count = 0
    for j in range(first, last):
        work.picks[count], work.weights[count] = j, weights[j]
        count += weights[j] != 0
    return count


@step
def _combine(
    work: WorkingSet,
    weights: Pointer,
    rows: Table,
    shape: tuple[int, int],
    out: Pointer,
    absolute: bool,
) -> None:
    count, picks, weight = _pick(work, weights, 0, shape[0]), work.picks, work.weights
    picks[count], weight[count] = 0, 0.0
    for i in range(0, shape[1], WIDE):
        even = odd = splat_wide(0)
        if absolute:
            for j in range(count):
                even = even + abs(load_wide(rows[picks[j]], i)) * abs(weight[j])
        else:
            for j in range(0, count, 2):
                even = even + load_wide(rows[picks[j]], i) * weight[j]
                odd = odd + load_wide(rows[picks[j + 1]], i) * weight[j + 1]
        store(out, i, even + odd)


@inline
def multiply(work: WorkingSet, x: Pointer, out: Pointer, absolute: bool) -> None:
    """A x, or |A| |x|, over every constraint."""
    _combine(work, x, work.columns, (work.width, work.constraints), out, absolute)


@inline
def multiply_transposed(work: WorkingSet, y: Pointer, out: Pointer, absolute: bool) -> None:
    _combine(work, y, work.rows, (work.constraints, work.width), out, absolute)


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
        multiply(work, work.rows[p], start, False)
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
def admit(work: WorkingSet, wanted: Pointer) -> None:
    """Append the wanted rows that are independent."""
    # Rows that are close to the span wait, since each would spoil the pivots after it.
    least, waiting = 1e-3, True
    while waiting:
        waiting = False
        for p in range(work.constraints):
            if wanted[p] > 0:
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
def solve_upper(work: WorkingSet, given: Pointer, out: Pointer) -> None:
    """L⁻ᵀ given, for the members that are not shared."""
    size, shared, rest = work.counts[SIZE], work.counts[SHARED], work.weights
    for i in range(shared & -LANES, size, LANES):
        store(rest, i, load(given, i))
    for j in range(size - 1, shared - 1, -1):
        row = work.factor[j]
        found = out[j] = rest[j] * row[j]
        for i in range(shared & -LANES, j, LANES):
            store(rest, i, load(rest, i) - load(row, i) * found)
