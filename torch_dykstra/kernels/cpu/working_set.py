"""A Cholesky factor of the Gram matrix of a changing set of dense rows.

The constraints are the unit rows of A, then one row of the identity for each bounded variable.
Vectors over constraints, and over variables, are padded with zeros to whole SIMD vectors.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .jit import builder, inline, step
from .vectors import LANES, aligned_zeros, load, load_some, splat, store, total

DEPENDENT = 1e-12
"""A row depends on the basis if its squared distance from their span is below this."""


class Basis(NamedTuple):
    rows: ndarray
    columns: ndarray
    """The transpose of `rows`."""
    scales: ndarray
    """What each row was multiplied by."""
    members: ndarray
    """The constraints in the basis, in order. Those that the whole batch shares come first."""
    table: ndarray
    """Row j: the products of every constraint with the j-th orthonormal direction."""
    factor: ndarray
    """The lower triangle L, with the reciprocal on the diagonal. L[j, i] = table[i, members[j]]."""
    cache: ndarray
    """Rows of the Gram matrix, less the part that the shared members explain."""
    cached: ndarray
    order: ndarray
    """0, 1, 2, ..."""
    weights: ndarray


@inline
def padded(size: int) -> int:
    return (size + LANES - 1) // LANES * LANES


@builder
def new_basis(height: int, width: int, boxed: bool, shared: bool) -> Basis:
    count = height + width * boxed
    across, most = padded(count), min(count, width) + 1
    rows, columns = aligned_zeros(count, padded(width)), aligned_zeros(width, across)
    for j in range(width * boxed):
        rows[height + j, j] = columns[j, height + j] = 1.0
    slots = min(count, 2**22 // across + 1) if shared else 0
    scales, order = np.zeros(across), np.zeros(max(count, width) + 1, np.int64)
    for i in range(across):
        scales[i] = 1.0
    for i in range(len(order)):
        order[i] = i
    return Basis(
        rows,
        columns,
        scales,
        np.zeros(most, np.int64),
        aligned_zeros(most, across),
        aligned_zeros(most, padded(most)),
        aligned_zeros(slots, across),
        np.zeros(slots, np.int64),
        order,
        aligned_zeros(1, padded(max(count, width) + 1))[0],
    )


@inline
def take_matrix(basis: Basis, matrix: ndarray) -> None:
    height, width = matrix.shape
    for i in range(height):
        squares = splat(matrix, 0)
        for j in range(0, width, LANES):
            entries = load_some(matrix, i * width + j, width - j, matrix)
            squares = squares + entries * entries
        length = total(squares)
        scale = 1.0 if length == 0 else 1 / math.sqrt(length) + length * 0
        basis.scales[i] = scale
        for j in range(0, width, LANES):
            entries = load_some(matrix, i * width + j, width - j, matrix)
            store(basis.rows, i * basis.rows.shape[1] + j, entries * scale)
        for j in range(width):
            basis.columns[j, i] = matrix[i, j] * scale


@inline
def combine(
    out: ndarray,
    start: ndarray,
    sign: float,
    weights: ndarray,
    table: ndarray,
    picks: ndarray,
    first: int,
    last: int,
) -> None:
    """out = start + sign Σ weights[j] table[picks[j]], over j from `first` up to `last`."""
    size, i = table.shape[1], 0
    # Four sums at a time hide the latency of each addition.
    while i + 4 * LANES <= size:
        a = b = c = d = splat(out, 0)
        for j in range(first, last):
            at, weight = picks[np.uint64(j)] * size + i, weights[np.uint64(j)]
            a, b = a + load(table, at) * weight, b + load(table, at + LANES) * weight
            c, d = (
                c + load(table, at + 2 * LANES) * weight,
                d + load(table, at + 3 * LANES) * weight,
            )
        store(out, i, load(start, i) + a * sign)
        store(out, i + LANES, load(start, i + LANES) + b * sign)
        store(out, i + 2 * LANES, load(start, i + 2 * LANES) + c * sign)
        store(out, i + 3 * LANES, load(start, i + 3 * LANES) + d * sign)
        i += 4 * LANES
    while i < size:
        a = splat(out, 0)
        for j in range(first, last):
            a = a + load(table, picks[np.uint64(j)] * size + i) * weights[np.uint64(j)]
        store(out, i, load(start, i) + a * sign)
        i += LANES


@inline
def multiply(basis: Basis, x: ndarray, out: ndarray) -> None:
    """The value of every constraint at `x`."""
    for i in range(0, len(out), LANES):
        store(out, i, 0)
    combine(out, out, 1.0, x, basis.columns, basis.order, 0, basis.columns.shape[0])


@step
def reduce(basis: Basis, p: int, shared: int, size: int) -> float:
    """Put in table[size] the products with the part of row `p` that the basis does not span.

    Returns that part's squared length. Row `size` of the factor gets the row's coordinates.
    """
    table, out, coordinates = basis.table, basis.table[size], basis.factor[size]
    for j in range(size):
        coordinates[j] = table[j, p]
    start = out
    if shared >= 0 and len(basis.cached):
        slot = p % len(basis.cached)
        start = basis.cache[slot]
        if basis.cached[slot] != p + 1:
            basis.cached[slot] = p + 1
            multiply(basis, basis.rows[p], start)
            combine(start, start, -1.0, coordinates, table, basis.order, 0, shared)
    else:
        multiply(basis, basis.rows[p], out)
    combine(out, start, -1.0, coordinates, table, basis.order, max(shared, 0), size)
    return out[p] if size + 1 < len(basis.members) else 0.0


@inline
def append(basis: Basis, p: int, size: int, pivot: float) -> int:
    """Make the row that was last reduced a member."""
    inverse, at = 1 / math.sqrt(pivot), size * basis.table.shape[1]
    for i in range(at, at + basis.table.shape[1], LANES):
        store(basis.table, i, load(basis.table, i) * inverse)
    basis.members[size], basis.factor[size, size] = p, inverse
    return size + 1


@step
def admit(basis: Basis, wanted: ndarray, shared: int, size: int) -> int:
    """Append the wanted rows that are independent. `shared` is -1 while those are chosen."""
    # Rows that are close to the span wait, since each would spoil the pivots after it.
    for least in (1e-3, DEPENDENT):
        waiting = False
        for p in range(len(basis.rows)):
            if wanted[p]:
                pivot = reduce(basis, p, shared, size)
                if pivot > least:
                    size = append(basis, p, size, pivot)
                wanted[p] = DEPENDENT < pivot <= least
                waiting |= wanted[p]
        if not waiting:
            break
    return size


@step
def remove(basis: Basis, place: int, size: int) -> int:
    """Drop a member, and restore the triangle by Givens rotations."""
    table, members, across = basis.table, basis.members, basis.table.shape[1]
    for j in range(place, size - 1):
        p = members[j] = members[j + 1]
        inverse = 1 / math.sqrt(table[j, p] ** 2 + table[j + 1, p] ** 2)
        cosine, sine = table[j, p] * inverse, table[j + 1, p] * inverse
        for i in range(j * across, (j + 1) * across, LANES):
            a, b = load(table, i), load(table, i + across)
            store(table, i, a * cosine + b * sine)
            store(table, i + across, b * cosine - a * sine)
        for i in range(j):
            basis.factor[j, i] = table[i, p]
        basis.factor[j, j] = inverse
    return size - 1


@inline
def copy(out: ndarray, source: ndarray, size: int) -> None:
    for i in range(0, size, LANES):
        store(out, i, load(source, i))


@inline
def solve_upper(basis: Basis, given: ndarray, out: ndarray, first: int, size: int) -> None:
    """out ← L⁻ᵀ given, from entry `first` on."""
    factor, values = basis.factor, basis.weights
    copy(values, given, size)
    for j in range(size - 1, first - 1, -1):
        found = out[j] = values[j] * factor[j, j]
        for i in range(first // LANES * LANES, j, LANES):
            store(values, i, load(values, i) - load(factor, j * factor.shape[1] + i) * found)
