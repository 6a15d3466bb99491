"""The main loop: Newton steps up the dual, with Levenberg and Marquardt's damping.

The damping is the residual over a trust radius. It bounds the step where the Hessian is singular,
and spreads a rounding error in the totals of dependent rows over all of them.
"""

from typing import Any

import numpy as np

from ...certificates.compiled import proves_empty
from ...jit.compiler import inline, step
from ...jit.tasks import stopped
from ...jit.vectors import any_of, maximum, minimum, splat, where
from ...linalg.compiled import skyline
from ...runtime.rounding import EPS
from .dual import Entries, Rows, bounds_of, find_fall, find_residual, is_free, take_step, try_step

_MOST_STEPS = 300
"""Most take under ten. Logits in the thousands take over a hundred."""
_SETTLED = 1e-7
"""After a step in t this short, only its square is left."""
_MOST_EXTRA_STEPS = 48
"""Once the rows hold, for the tiny entries to settle in. Some never do: they tend to 0."""
_MOST_STEPS_AT_ROUNDING = 6
"""The same, once the residual is within `_ROW_ROUNDING` and can show no more."""
_ROW_ROUNDING = 4 * EPS

_FIRST_RADIUS = 8.0
"""About how far a step may move t."""
_LEAST_RADIUS = 1e-3
_RUNAWAY_RADIUS = 1e5
"""If the steps still fill such a radius, the dual has no maximum within reach."""
_RADIUS_GROWTH = 3.0
"""After a full step."""
_MOST_RADIUS_CUT = 1 / 16
"""After a shorter step, the radius is cut as that was, down to this share."""
_UNUSED_SHARE = 1e-3
"""A step that takes less of the radius was not held back by it."""

_ARMIJO = 0.05
"""The share of the tangent's gain that a step must reach."""
_MOST_FACTORISATIONS = 8
"""In one step. Each stops more multipliers at 0, and lets the others make up for them."""
_STIFF = 1e40
"""A relative shift of the diagonal that leaves a row deaf to the others."""

_RAY_PERIOD = 6
"""Steps between tests for an empty set. Most samples are done before the first."""
_RAY_MARGIN = 1e-7
"""Of its terms: a gap that the rounding of float32 data would hardly explain."""


@step
def maximise(
    rows: Rows, entries: Entries, is_running: Any, tol: float, most_steps: int
) -> tuple[Any, Any]:
    """Returns the lanes in which the rows hold and t has settled, and the steps that each took."""
    most_steps = min(most_steps, _MOST_STEPS)
    radius = splat(entries.t, _FIRST_RADIUS)
    move = splat(entries.t, np.inf)
    steps = extra_steps = splat(entries.t, 0)
    is_done = steps != 0
    for taken in range(most_steps + 1):
        residual, rows_hold = find_residual(rows, entries.x, tol)
        extra_steps = extra_steps + where(rows_hold, _price_of_an_extra_step(residual), 0)
        has_settled = (move <= _SETTLED) | (extra_steps > _MOST_EXTRA_STEPS)
        is_done = is_done | (is_running & rows_hold & has_settled)
        is_running = is_running & ~is_done & (radius < _RUNAWAY_RADIUS)
        if (taken + 1) % _RAY_PERIOD == 0:
            is_running = is_running & ~_is_ray(rows, entries)
        if taken == most_steps or not any_of(is_running) or stopped(rows.a.queue):
            break

        _find_direction(rows, entries, residual / radius + EPS)
        move = _full_move(entries)
        length = _search_line(rows, entries, move, is_running)
        radius = _next_radius(radius, length, move)
        steps = steps + where(is_running, 1, 0)
    return is_done, steps


@inline
def _price_of_an_extra_step(residual: Any) -> Any:
    """One counter serves both budgets, since a step at the rounding counts for several."""
    return where(residual <= _ROW_ROUNDING, _MOST_EXTRA_STEPS / _MOST_STEPS_AT_ROUNDING, 1)


@inline
def _next_radius(radius: Any, length: Any, move: Any) -> Any:
    factor = where(length == 1, _RADIUS_GROWTH, maximum(length, _MOST_RADIUS_CUT))
    radius = maximum(radius * factor, _LEAST_RADIUS)
    # A radius that the steps do not fill is no sign of a runaway, so it stays short of one.
    return where(move < _UNUSED_SHARE * radius, minimum(radius, _RUNAWAY_RADIUS / 2), radius)


@step
def _find_direction(rows: Rows, entries: Entries, damping: Any) -> None:
    """Solve (A diag(x) Aᵀ + shifts) d = gradient, over the active rows and the free entries."""
    a, shifts, weights = rows.a, rows.scratch, entries.trial
    for j in range(entries.n):
        weights[j] = where(is_free(entries, j, entries.x[j]), entries.x[j], 0)
    for i in range(a.m):
        shifts[i] = where(rows.signs[i] == 0, np.inf, damping * rows.curvature[i])
    for _ in range(_MOST_FACTORISATIONS):
        for i in range(a.m):
            # A stopped row's equation is all but `shift d = -y shift`, which takes y to 0.
            is_stopped = shifts[i] == _STIFF * rows.curvature[i]
            rows.direction[i] = where(is_stopped, -rows.y[i] * shifts[i], rows.gradient[i])
        skyline.assemble(a, weights)
        skyline.factorise(a, shifts)
        skyline.solve(a, rows.direction)
        if not _stop_at_zero(rows):
            break
    find_fall(rows, entries)


@inline
def _stop_at_zero(rows: Rows) -> bool:
    """Stop each inequality's multiplier that would pass 0. Returns whether any is newly stopped.

    A stiff shift marks it, and makes the next solve give it that same step.
    """
    shifts = rows.scratch
    is_new = splat(shifts, 0) != 0
    for i in range(rows.a.m):
        y, stiff = rows.y[i], _STIFF * rows.curvature[i]
        was_stopped = shifts[i] == stiff
        is_inequality = rows.low[i] != rows.high[i]
        crosses_zero = is_inequality & ~was_stopped & ((y + rows.direction[i]) * rows.signs[i] < 0)
        rows.direction[i] = where(crosses_zero | was_stopped, -y, rows.direction[i])
        shifts[i] = where(crosses_zero, stiff, shifts[i])
        is_new = is_new | crosses_zero
    return any_of(is_new)


@inline
def _full_move(entries: Entries) -> Any:
    """The most that a full step changes t, among the entries that a step could bring back."""
    move = splat(entries.t, 0)
    for j in range(entries.n):
        move = maximum(where(entries.t[j] > -_RUNAWAY_RADIUS, abs(entries.fall[j]), 0), move)
    return move


@step
def _search_line(rows: Rows, entries: Entries, move: Any, is_running: Any) -> Any:
    """Halve the step until the dual gains enough, and take it. Returns its length, or 0.

    A step that moves t by less than `_SETTLED` is taken as it is, since rounding hides its gain.
    """
    slope = splat(move, 0)
    for i in range(rows.a.m):
        slope = slope + rows.direction[i] * rows.gradient[i]
    length = where(is_running & ((slope > 0) | (move <= _SETTLED)), 1, 0)
    while True:
        gains_enough = try_step(entries, length) <= (1 - _ARMIJO) * length * slope
        is_too_long = ~gains_enough & (length * move > _SETTLED)
        if not any_of(is_too_long):
            break
        length = where(is_too_long, where(length > 2 * EPS, length * 0.5, 0), length)
    take_step(rows, entries, length)
    return length


@step
def _is_ray(rows: Rows, entries: Entries) -> Any:
    """Whether yᵀA x exceeds, all over the box, what the rows' intervals allow it (Farkas).

    This only ends the steps. The proof is left to a later solver.
    """
    gap = terms = splat(entries.t, 0)
    for i in range(rows.a.m):
        y = rows.y[i]
        support = where(y > 0, y * rows.high[i], where(y < 0, y * rows.low[i], 0))
        gap = gap - support
        terms = terms + abs(support)
    normal = entries.fall
    skyline.transpose(rows.a, rows.y, normal)
    for j in range(entries.n):
        lower, upper = bounds_of(entries, j)
        least = normal[j] * where(normal[j] < 0, upper, lower)
        gap = gap + where(entries.t[j] > -np.inf, least, 0)
    return proves_empty(gap, terms, _RAY_MARGIN)
