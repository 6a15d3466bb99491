"""A point of the dual: the multipliers y, the x that they give, and the gradient there.

Every number is a vector, with a sample in each lane. t is updated by each step and never formed
from y, which is as large as the logits.
"""

from typing import Any, NamedTuple

import numpy as np

from ...certificates.compiled import is_stationary, row_holds, stays_finite
from ...jit.compiler import inline, step
from ...jit.lanes import exp, vectors
from ...jit.pointers import Arena, Pointer, as_table
from ...jit.vectors import maximum, minimum, splat, where
from ...linalg.compiled import skyline
from ...linalg.compiled.skyline import Matrix, coefficient
from .sums import row_product


class Rows(NamedTuple):
    a: Matrix
    low: Pointer
    high: Pointer
    least: Pointer
    """With `greatest`, of the row's coefficients."""
    greatest: Pointer
    y: Pointer
    gradient: Pointer
    """aᵀx, less the bound that the row is active at."""
    signs: Pointer
    """1 if a row is active at its upper bound, -1 at its lower, or 0."""
    curvature: Pointer
    """The most that the row's diagonal of the Hessian could be."""
    direction: Pointer
    """Of the step that is being tried."""
    scratch: Pointer


class Entries(NamedTuple):
    n: int
    stride: int
    """Of the bounds: 0 if one pair stands for all."""
    lower: Pointer
    upper: Pointer
    logits: Pointer
    t: Pointer
    """logits - Aᵀy, or -∞ for an entry that must be 0."""
    x: Pointer
    fall: Pointer
    """Aᵀ direction, which is what a full step takes from t."""
    trial: Pointer
    """x after the step that was last tried. Between steps it is scratch."""


@inline
def new_rows(arena: Arena, a: Matrix) -> Rows:
    r = as_table(vectors(arena, 10 * a.m), a.m)
    return Rows(a, r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], r[9])


@inline
def new_entries(arena: Arena, n: int, bound_count: int) -> Entries:
    bounds = as_table(vectors(arena, 2 * bound_count), bound_count)
    e = as_table(vectors(arena, 5 * n), n)
    return Entries(n, int(bound_count > 1), bounds[0], bounds[1], e[0], e[1], e[2], e[3], e[4])


@inline
def bounds_of(entries: Entries, j: int) -> tuple[Any, Any]:
    return entries.lower[j * entries.stride], entries.upper[j * entries.stride]


@inline
def is_free(entries: Entries, j: int, x: Any) -> Any:
    lower, upper = bounds_of(entries, j)
    return (x > lower) & (x < upper)


@inline
def is_plain_sum(rows: Rows, i: int) -> Any:
    """Whether the row's coefficients are all one positive number."""
    return (rows.least[i] == rows.greatest[i]) & (rows.least[i] > 0)


@step
def find_extremes(rows: Rows) -> None:
    """Fill `least` and `greatest`."""
    a = rows.a
    for i in range(a.m):
        least, greatest = splat(rows.y, np.inf), splat(rows.y, -np.inf)
        for k in range(a.starts[i], a.starts[i + 1]):
            least = minimum(coefficient(a, k), least)
            greatest = maximum(coefficient(a, k), greatest)
        rows.least[i] = least
        rows.greatest[i] = greatest


@inline
def find_fall(rows: Rows, entries: Entries) -> None:
    skyline.transpose(rows.a, rows.direction, entries.fall)


@step
def try_step(entries: Entries, length: Any) -> Any:
    """Fill `trial`. Returns a bound on how far the dual there is below its tangent."""
    shortfall = splat(length, 0)
    for j in range(entries.n):
        lower, upper = bounds_of(entries, j)
        fall = length * entries.fall[j]
        x = entries.trial[j] = minimum(upper, maximum(lower, exp(entries.t[j] - fall)))
        # Of (old x - new x) fall, the dual loses at most all, since it is concave. For a free entry
        # the share is 1 / (1 - exp(-fall)) - 1 / fall, which is at most this.
        share = minimum(0.5 + maximum(fall, 0) * (1 / 12), 1)
        share = where(is_free(entries, j, x), share, 1)
        shortfall = shortfall + share * (entries.x[j] - x) * fall
    return shortfall


@step
def take_step(rows: Rows, entries: Entries, length: Any) -> None:
    """Take the step that was last tried, in the lanes where `length` is not 0."""
    moves = length > 0
    for i in range(rows.a.m):
        rows.y[i] = rows.y[i] + where(moves, length * rows.direction[i], 0)
    for j in range(entries.n):
        entries.t[j] = entries.t[j] - where(moves, length * entries.fall[j], 0)
        entries.x[j] = where(moves, entries.trial[j], entries.x[j])


@step
def find_residual(rows: Rows, x: Pointer, tol: float) -> tuple[Any, Any]:
    """Fill `gradient`, `signs` and `curvature`.

    Returns the largest relative residual, and whether every row passes the acceptance test.
    """
    largest = splat(x, 0)
    rows_hold = largest == 0
    for i in range(rows.a.m):
        value, error, terms = row_product(rows.a, i, x)
        low, high, y = rows.low[i], rows.high[i], rows.y[i]
        is_at_high = (y > 0) | ((y == 0) & (value > high)) | (low == high)
        is_active = is_at_high | (y < 0) | (value < low)
        bound = where(is_at_high, high, low)
        residual = where(is_active, (value - bound) + error, 0)
        scale = terms + where(is_active, abs(bound), 0)
        rows.gradient[i] = residual
        rows.signs[i] = where(is_at_high, 1, where(is_active, -1, 0))
        rows.curvature[i] = scale * maximum(0, maximum(-rows.least[i], rows.greatest[i]))
        largest = maximum(abs(residual) / scale, largest)
        rows_hold = rows_hold & row_holds(value, low, high, y, terms, tol) & stays_finite(terms)
    return largest, rows_hold


@step
def is_stationary_at(rows: Rows, entries: Entries, tol: float) -> Any:
    """Whether t is still logits - Aᵀy. An error in t is a relative one in x, so its unit is 1."""
    a = rows.a
    passes = splat(entries.t, 0) == 0
    for j in range(entries.n):
        t = entries.t[j]
        residual = t - entries.logits[j]
        terms = maximum(abs(entries.logits[j]), 1)  # the largest, since masks overflow a sum
        for p in range(a.column_starts[j], a.column_starts[j + 1]):
            term = coefficient(a, a.entries[p]) * rows.y[a.rows[p]]
            residual = residual + term
            terms = maximum(abs(term), terms)
        passes = passes & (is_stationary(residual, 1.0, terms, tol) | (t == -np.inf))
    return passes
