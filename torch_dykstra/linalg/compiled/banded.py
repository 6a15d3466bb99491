"""LDLᵀ of sparse normal equations whose rows meet only their neighbours.

The factor is a band of varying width, stored by columns, and a column lies along the vector lanes.
"""

from typing import NamedTuple

from ...jit.compiler import inline, step
from ...jit.pointers import Arena, Pointer, as_table, floats, integers, new_table, pointer_to
from ...jit.vectors import LANES, WIDE, load, load_wide, splat, store, total
from .sparse_rows import NormalEquations, SparseRows, indices

_PAIR_COST = 25.0
"""Of assembling one product of two entries, which is scalar, in units of a band's squared width."""
_DEPENDENT = 1e-12
"""A row whose pivot is below this share of its diagonal depends on the rows before it."""
_NEGLIGIBLE = 1e-60
"""Fill-in decays along the band, and would reach the subnormal numbers, which are slow."""


class Columns(NamedTuple):
    """The columns of B, each as a list of its entries from the top down.

    A link is one more than an entry's number, so that 0 ends a list.
    """

    heads: Pointer
    """Per column, as are the next two."""
    lengths: Pointer
    ends: Pointer
    """The row after its last entry."""
    below: Pointer
    """Per entry, as is `rows`."""
    rows: Pointer


class Band(NamedTuple):
    values: Pointer
    """Entry (i, j) of L D is at `offsets[j] + i`. A wide vector of zeros follows each column."""
    offsets: Pointer
    ends: Pointer
    """The row that each column stops before."""
    inverse_pivots: Pointer
    """0 for a dependent row, which leaves it out of the system."""
    columns: Columns
    update_weights: Pointer
    """With the next two, the earlier columns that update the one in hand."""
    update_offsets: Pointer
    update_ends: Pointer


@step
def new_band(arena: Arena, height: int, width: int, entries: int, area: int) -> Band:
    """For a B of at most this height, width and entries, whose band has at most this area."""
    by_column = as_table(indices(arena, 3 * width), width)
    by_entry = as_table(indices(arena, 2 * entries), entries)
    numbers = as_table(integers(arena, 4 * height), height)
    reals = new_table(arena, 2, height)
    return Band(
        values=floats(arena, area + (WIDE + 2) * height),
        offsets=numbers[0],
        ends=numbers[1],
        inverse_pivots=reals[0],
        columns=Columns(by_column[0], by_column[1], by_column[2], by_entry[0], by_entry[1]),
        update_weights=reals[1],
        update_offsets=numbers[2],
        update_ends=numbers[3],
    )


@inline
def analyse(band: Band, matrix: SparseRows, height: int) -> float:
    """Lay out the band. Returns the cost of `solve`, which is at least its squared widths' sum."""
    cost = _PAIR_COST * _link_columns(band, matrix, height)
    end = used = 0
    for j in range(height):
        end = band.ends[j] = max(end, band.ends[j])
        band.offsets[j] = used - j
        used += end - j + WIDE
        cost += (end - j) * (end - j)
    return cost


@inline
def _link_columns(band: Band, matrix: SparseRows, height: int) -> int:
    """Also end each column of the band as B Bᵀ does. Returns the pairs of entries in a column."""
    columns = band.columns
    for entry in range(matrix.starts[height]):
        j = matrix.columns[entry]
        columns.heads[j] = columns.lengths[j] = columns.ends[j] = 0
    pairs = 0
    for i in range(height - 1, -1, -1):
        end = i + 1
        for entry in range(matrix.starts[i], matrix.starts[i + 1]):
            j = matrix.columns[entry]
            columns.rows[entry] = i
            columns.below[entry] = columns.heads[j]
            columns.heads[j] = entry + 1
            column_end = columns.ends[j] = max(columns.ends[j], i + 1)
            end = max(end, column_end)
            pairs += columns.lengths[j]
            columns.lengths[j] += 1
        band.ends[i] = end
    return pairs


@inline
def solve(band: Band, system: NormalEquations) -> None:
    """After `analyse`. Factorise by columns, solving with L on the way, and then solve with Lᵀ."""
    first = 0  # the first column that reaches row j
    for j in range(system.height):
        while band.ends[first] <= j:
            first += 1
        column = pointer_to(band.values, band.offsets[j])
        diagonal = _assemble(band, system.matrix, j, column) + system.damping
        _eliminate(band, first, j, column)
        pivot = diagonal + column[j]
        band.inverse_pivots[j] = 1 / pivot if pivot > _DEPENDENT * diagonal else 0.0
        _substitute_forward(band, j, column, system.right_side)
    _substitute_back(band, system)


@inline
def _assemble(band: Band, matrix: SparseRows, j: int, column: Pointer) -> float:
    """Column j of B Bᵀ, with 0 on the diagonal. Returns the diagonal."""
    for i in range(j, band.ends[j] + WIDE, LANES):
        store(column, i, 0)
    diagonal = 0.0
    for entry in range(matrix.starts[j], matrix.starts[j + 1]):
        value = matrix.values[entry]
        diagonal += value * value
        link = band.columns.below[entry]
        while link:
            column[band.columns.rows[link - 1]] += value * matrix.values[link - 1]
            link = band.columns.below[link - 1]
    return diagonal


@inline
def _eliminate(band: Band, first: int, j: int, column: Pointer) -> None:
    """Subtract from column j the multiples of the columns from `first` on."""
    count = 0
    for k in range(first, j):
        weight = band.values[band.offsets[k] + j] * band.inverse_pivots[k]
        band.update_weights[count] = weight
        band.update_offsets[count] = band.offsets[k]
        band.update_ends[count] = band.ends[k]
        count += abs(weight) > _NEGLIGIBLE
    ended = 0
    for i in range(j, band.ends[j], WIDE):
        while ended < count and band.update_ends[ended] <= i:
            ended += 1
        rest = load_wide(column, i)
        for k in range(ended, count):
            earlier = load_wide(band.values, band.update_offsets[k] + i)
            rest = rest - earlier * band.update_weights[k]
        store(column, i, rest)


@inline
def _substitute_forward(band: Band, j: int, column: Pointer, right_side: Pointer) -> None:
    multiple = right_side[j] * band.inverse_pivots[j]
    for i in range(j + 1, band.ends[j], LANES):
        store(right_side, i, load(right_side, i) - load(column, i) * multiple)


@inline
def _substitute_back(band: Band, system: NormalEquations) -> None:
    for j in range(system.height - 1, -1, -1):
        column = pointer_to(band.values, band.offsets[j])
        known = splat(column, 0)
        for i in range(j + 1, band.ends[j], LANES):
            known = known + load(column, i) * load(system.solution, i)
        system.solution[j] = (system.right_side[j] - total(known)) * band.inverse_pivots[j]
