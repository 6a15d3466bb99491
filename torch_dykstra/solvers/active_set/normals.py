"""The constraints' normals N: the rows of A at unit length, then the identity if there is a box.

Vectors over constraints, and over variables, are padded with zeros to whole wide vectors.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...jit.compiler import inline, step
from ...jit.pointers import Arena, Pointer, Table, floats, integers, new_table
from ...jit.vectors import LANES, WIDE, load, load_some, splat, splat_wide, store, total

_GROUP = 4
"""Rows that are read in one pass, which saves loads and stores of the vector beside them."""


class Normals(NamedTuple):
    height: int
    width: int
    constraints: int
    rows: Table
    columns: Table
    """The transpose of `rows`."""
    scales: Pointer
    """What each row was multiplied by. Its padding is 1."""
    picks: Pointer
    """Scratch: the rows that a product needs, and in `weights` their coefficients."""
    weights: Pointer


@inline
def padded(size: int) -> int:
    return (size + WIDE - 1) & -WIDE


@step
def new_normals(arena: Arena, height: int, width: int, is_boxed: bool) -> Normals:
    constraints = height + width * is_boxed
    most_picks = max(constraints, width) + _GROUP
    normals = Normals(
        height=height,
        width=width,
        constraints=constraints,
        rows=new_table(arena, constraints, padded(width)),
        columns=new_table(arena, width, padded(constraints)),
        scales=floats(arena, padded(constraints)),
        picks=integers(arena, most_picks),
        weights=floats(arena, most_picks),
    )
    for p in range(height, constraints):
        normals.rows[p][p - height] = normals.columns[p - height][p] = 1.0
    for p in range(height, padded(constraints)):
        normals.scales[p] = 1.0
    return normals


@step
def take_matrix(normals: Normals, matrix: Pointer) -> None:
    """A row whose length overflows becomes NaN."""
    width, columns = normals.width, normals.columns
    for i in range(normals.height):
        row = normals.rows[i]
        squares = splat(matrix, 0)
        for j in range(0, width, LANES):
            entries = load_some(matrix, i * width + j, width - j, matrix)
            store(row, j, entries)
            squares = squares + entries * entries
        square = total(squares)
        scale = normals.scales[i] = 1.0 if square == 0 else 1 / math.sqrt(square) + square * 0
        for j in range(width):
            row[j] = columns[j][i] = row[j] * scale


@inline
def gram_row(normals: Normals, p: int, out: Pointer) -> None:
    """The products of every normal with normal `p`."""
    count = _pick_nonzeros(normals, normals.rows[p], normals.width, False)
    _combine(normals, normals.columns, count, normals.constraints, out, False)


@inline
def multiply_transposed(normals: Normals, y: Pointer, out: Pointer, is_absolute: bool) -> None:
    """Nᵀy, or |N|ᵀ|y|."""
    count = _pick_nonzeros(normals, y, normals.constraints, is_absolute)
    _combine(normals, normals.rows, count, normals.width, out, is_absolute)


@step
def _pick_nonzeros(normals: Normals, given: Pointer, length: int, is_absolute: bool) -> int:
    picks, weights = normals.picks, normals.weights
    count = 0
    for j in range(length):
        picks[count] = j
        weights[count] = abs(given[j]) if is_absolute else given[j]
        count += given[j] != 0
    _fill_last_group(normals, count)
    return count


@inline
def _fill_last_group(normals: Normals, count: int) -> None:
    for j in range(count, count + _GROUP - 1):
        normals.picks[j] = 0
        normals.weights[j] = 0.0


@inline
def _group(normals: Normals, rows: Table, j: int) -> tuple[Pointer, ...]:
    picks = normals.picks
    return rows[picks[j]], rows[picks[j + 1]], rows[picks[j + 2]], rows[picks[j + 3]]


@step
def _combine(
    normals: Normals, rows: Table, count: int, length: int, out: Pointer, is_absolute: bool
) -> None:
    """Sum the picked rows. It reads whole rows, which is the order in which the cache fetches."""
    weights = normals.weights
    for i in range(0, length, WIDE):
        store(out, i, splat_wide(0))
    for j in range(0, count, _GROUP):
        a, b, c, d = _group(normals, rows, j)
        p, q, r, s = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        for i in range(0, length, LANES):
            e, f, g, h = load(a, i), load(b, i), load(c, i), load(d, i)
            if is_absolute:
                e, f, g, h = abs(e), abs(f), abs(g), abs(h)
            store(out, i, load(out, i) + e * p + f * q + g * r + h * s)


@step
def evaluate(
    normals: Normals, x: Pointer, low: Pointer, high: Pointer, values: Pointer, terms: Pointer
) -> None:
    """N x and |N| |x|. A row with no finite bound gets 0."""
    picks = normals.picks
    count = 0
    for p in range(normals.height):
        values[p] = terms[p] = 0.0
        picks[count] = p
        count += (low[p] > -np.inf) | (high[p] < np.inf)
    _fill_last_group(normals, count)
    for j in range(0, count, _GROUP):
        a, b, c, d = _group(normals, normals.rows, j)
        first = second = third = fourth = splat(x, 0), splat(x, 0)
        for i in range(0, normals.width, LANES):
            first = _add_product(first, a, x, i)
            second = _add_product(second, b, x, i)
            third = _add_product(third, c, x, i)
            fourth = _add_product(fourth, d, x, i)
        for k, (value, size) in enumerate((first, second, third, fourth)):
            values[picks[j + k]] = total(value)
            terms[picks[j + k]] = total(size)
    for p in range(normals.height, normals.constraints):
        values[p] = x[p - normals.height]
        terms[p] = abs(values[p])


@inline
def _add_product(sums: Any, row: Pointer, x: Pointer, i: int) -> Any:
    product = load(row, i) * load(x, i)
    return sums[0] + product, sums[1] + abs(product)
