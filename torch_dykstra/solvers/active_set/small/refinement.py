"""The acceptance test, and iterative refinement on the working set for the lanes that fail it."""

from typing import Any

from ....certificates.compiled import (
    aim,
    is_credible,
    is_noise,
    is_stationary,
    row_holds,
    stays_finite,
)
from ....jit.compiler import inline, step
from ....jit.vectors import any_of, clip, maximum, scatter, splat, where
from ..thresholds import NOISE_MARGIN
from .state import NONE, Samples, State, lane_entries, lane_places
from .steps import step_direction

_MOST_REFINEMENTS = 3
"""Each regains the digits that the rows' conditioning leaves. More would not converge."""


@step
def finish(given: Samples, state: State, tol: float) -> Any:
    """Returns the lanes that are accepted."""
    for turn in range(_MOST_REFINEMENTS + 1):
        is_last = turn == _MOST_REFINEMENTS
        level = tol if is_last else aim(tol)
        _list_by_constraint(given, state)
        is_accepted = _settle_point(given, state, level) & _rows_hold(given, state, level)
        if is_last or not any_of(~is_accepted):
            break
        _refine(state, given.width, ~is_accepted)
    return is_accepted


@inline
def _list_by_constraint(given: Samples, state: State) -> None:
    """A multiplier of the wrong sign becomes 0, so that stationarity answers for it."""
    spare = given.height + given.width
    for p in range(spare):
        state.constraint_activity[p] = state.constraint_multipliers[p] = 0.0
    for slot in range(given.width):
        places = lane_places(where(state.members[slot] == NONE, spare, state.members[slot]))
        activity = state.activity[slot]
        y = state.multipliers[slot]
        scatter(state.constraint_activity, places, activity)
        scatter(state.constraint_multipliers, places, where(activity * y < 0, 0, y))


@inline
def _settle_point(given: Samples, state: State, tol: float) -> Any:
    """Put x in its box. Returns the lanes where it is stationary.

    `state.normal` gets the residuals that fail the test.
    """
    m = given.height
    y = state.constraint_multipliers
    passes = stays_finite(given.z[0])
    for j in range(given.width):
        z = given.z[j]
        stationary = z - y[m + j]
        terms = abs(z)
        for p in range(m):
            reaction = given.normals[p][j] * y[p]
            stationary = stationary - reaction
            terms = terms + abs(reaction)
        low, high = given.low[m + j], given.high[m + j]
        activity = state.constraint_activity[m + j]
        x = where(is_noise(NOISE_MARGIN * state.x[j], terms), 0, state.x[j])
        x = state.x[j] = where(activity > 0, high, where(activity < 0, low, clip(x, low, high)))
        fits = is_stationary(stationary - x, x, terms, tol)
        state.normal[j] = where(fits, 0, stationary - x)
        passes = passes & fits & (low <= high) & stays_finite(z) & stays_finite(x)
    return passes


@inline
def _rows_hold(given: Samples, state: State, tol: float) -> Any:
    """Also fills the `residuals`."""
    m, n = given.height, given.width
    size = splat(state.x, 0)
    for j in range(n):
        size = size + abs(state.x[j]) + abs(given.z[j])
        state.residuals[m + j] = 0.0
    passes = size >= 0
    for p in range(m):
        value = terms = splat(size, 0)
        for j in range(n):
            product = given.normals[p][j] * state.x[j]
            value = value + product
            terms = terms + abs(product)
        low, high = given.low[p], given.high[p]
        activity = state.constraint_activity[p]
        state.residuals[p] = value - where(activity < 0, low, high)
        passes = passes & row_holds(value, low, high, activity, terms, tol)
        passes = passes & is_credible(state.constraint_multipliers[p], size)
    return passes


@inline
def _refine(state: State, n: int, is_wanted: Any) -> None:
    """Make the members tight, and then split the residual of stationarity between x and y."""
    for slot in range(n):
        member = state.members[slot]
        residual = where(member == NONE, 0, lane_entries(state.residuals, maximum(member, 0)))
        for j in range(n):
            move = where(is_wanted, residual * state.pseudoinverse[slot][j], 0)
            state.x[j] = state.x[j] - move
            state.normal[j] = state.normal[j] + move
    step_direction(state, n)
    for j in range(n):
        state.x[j] = state.x[j] + where(is_wanted, state.direction[j], 0)
        state.multipliers[j] = state.multipliers[j] + where(is_wanted, state.rates[j], 0)
