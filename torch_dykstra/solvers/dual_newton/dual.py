"""A point of the dual: the multipliers y, the x(y) that they give, and the gradient there.

z - Aᵀy is updated by each change of y, so that small steps keep their accuracy beside large
multipliers.
"""

from typing import NamedTuple

from ...certificates.compiled import meets, row_holds
from ...jit.compiler import step
from ...jit.lanes import vectors
from ...jit.pointers import Arena, Pointer, as_table, new_table
from ...jit.vectors import (
    LANES,
    as_scalars,
    clip,
    largest,
    load,
    maximum,
    splat,
    store,
    total,
    where,
)
from ...linalg.compiled.sparse_rows import add_row, dot_and_terms
from ...runtime.rounding import EPS
from ..rate_limits import programme
from ..rate_limits.tiles import Tiles
from .components import Sizes
from .unit_rows import Component, vector_count

_ROW_ROUNDING = 4 * EPS
"""Of a row's terms. A residual within it counts as 0, or a large row would hide the small ones."""
_GAIN_ROUNDING = 16 * EPS
"""Of the terms in a change of the dual's value."""
_FEW_ACTUATORS = 2
"""With more, the spare lanes count as used, since the programme is quicker on whole tiles."""


class Dual(NamedTuple):
    """The vectors over rows are padded with rows that hold."""

    low: Pointer
    """Per row, as are the fields down to `row_terms`."""
    high: Pointer
    y: Pointer
    change: Pointer
    """Of y, in the step that is being tried. Between steps it is 0."""
    gradient: Pointer
    """aᵀx, less the bound that the row is active at."""
    signs: Pointer
    """1 if a row is active at its upper bound, -1 at its lower, or 0."""
    row_values: Pointer
    row_terms: Pointer
    z: Pointer
    """In tiles, as are the next three."""
    shifted: Pointer
    """z - Aᵀy."""
    x: Pointer
    """Its projection onto the limits."""
    terms: Pointer
    """|z| + |A|ᵀ|y|, when it was last checked."""
    trial: Tiles
    """The limits. Its `z` and `x` are `shifted` and `x` for the step that was last tried."""


class Residual(NamedTuple):
    rows_hold: bool
    """Whether every row passes the acceptance test."""
    largest: float
    scale: float
    """The size of the terms and multipliers of the rows that have a residual."""


@step
def new_dual(arena: Arena, most: Sizes, trial: Tiles) -> Dual:
    r = new_table(arena, 8, most.rows + LANES)
    t = as_table(vectors(arena, 4 * most.slots // LANES), most.slots // LANES)
    return Dual(r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], t[0], t[1], t[2], t[3], trial)


@step
def try_change(dual: Dual, part: Component) -> tuple[float, float]:
    """Project for y + change. Returns the dual's shortfall from its tangent, and its rounding."""
    trial = dual.trial
    for i in range(vector_count(part)):
        trial.z[i] = dual.shifted[i]
    for i in range(part.height):
        if dual.change[i] != 0:
            add_row(part.rows, i, -dual.change[i], as_scalars(trial.z))
    has_few = part.actuators <= _FEW_ACTUATORS
    programme.project(trial, part.actuators if has_few else part.slots // part.steps)

    # ‖old - point‖² - ‖new - point‖², in factors that do not cancel.
    squares = terms = splat(trial.x, 0)
    for i in range(vector_count(part)):
        old, new, point = dual.x[i], trial.x[i], trial.z[i]
        distances = (old - point) + (new - point)
        squares = squares + (old - new) * distances
        terms = terms + where(old != new, abs(distances * new), 0)
    return 0.5 * total(squares), _GAIN_ROUNDING * total(terms)


@step
def keep_change(dual: Dual, part: Component) -> None:
    """Move to the point that was last tried."""
    for i in range(vector_count(part)):
        dual.shifted[i] = dual.trial.z[i]
        dual.x[i] = dual.trial.x[i]
    for i in range(part.height):
        dual.y[i] += dual.change[i]
        dual.change[i] = 0


@step
def update_x(dual: Dual, part: Component) -> None:
    """Take `change`, whatever it gains, and project `shifted`."""
    try_change(dual, part)
    keep_change(dual, part)


@step
def find_residual(dual: Dual, part: Component, tol: float) -> Residual:
    """Also fill `gradient` and `signs`."""
    for i in range(part.height):
        dual.row_values[i], dual.row_terms[i] = dot_and_terms(part.rows, i, as_scalars(dual.x))
    failures = worst = scale = splat(dual.x, 0)
    for i in range(0, part.height, LANES):
        y, low, high = load(dual.y, i), load(dual.low, i), load(dual.high, i)
        value, terms = load(dual.row_values, i), load(dual.row_terms, i)
        failures = failures + where(row_holds(value, low, high, y, terms, tol), 0, 1)
        bound = where(y > 0, high, where(y < 0, low, clip(value, low, high)))
        residual = where(meets(value, bound, terms, _ROW_ROUNDING), 0, value - bound)
        signed = where(y == 0, residual, y)
        store(dual.gradient, i, residual)
        store(dual.signs, i, where(signed > 0, 1, where(signed < 0, -1, 0)))
        worst = maximum(abs(residual), worst)
        scale = maximum(where(residual == 0, 0, terms + abs(y)), scale)
    return Residual(total(failures) == 0, largest(worst), largest(scale + worst))
