"""The residuals of a cycle's iterate and normals, for the shared acceptance test to judge."""

import math
from typing import Any, NamedTuple

import numpy as np

from ....certificates.compiled import is_noise, is_stationary, row_holds
from ....certificates.tolerances import MOST_FROM_MULTIPLIERS, ROUNDING
from ....jit.compiler import inline, step
from ....jit.pointers import Pointer, pointer_to
from ....jit.vectors import any_of, maximum, minimum, splat, where
from ....model.activity import FALLING, RISING
from ....runtime.rounding import EPS
from .layout import (
    BOX,
    HEIGHT,
    INVERSE,
    KIND,
    PLANE,
    ROW,
    ROWS,
    SLOT,
    Rates,
    Sets,
    State,
    clamp,
    coefficient,
    copy,
    dot,
    place,
)


class Candidate(NamedTuple):
    x: Pointer
    y: Pointer
    """A multiplier for each row."""


@step
def propose(sets: Sets, rates: Rates | None, state: State, share: float, found: Candidate) -> None:
    """Put x on its active bounds. The multipliers are `share` times those of the normals."""
    x, y = found
    copy(state.x, sets.n, x)
    for b in range(sets.block_count):
        block = sets.blocks[b]
        normals = pointer_to(state.normals, block[SLOT])
        if block[KIND] == BOX:
            for j in range(sets.n):
                outward = where(normals[j] > 0, np.inf, where(normals[j] < 0, -np.inf, x[j]))
                x[j] = clamp(outward, sets.lower[j], sets.upper[j])
        elif block[KIND] == ROWS:
            for i in range(block[HEIGHT]):
                y[block[ROW] + i] = normals[i] * share
        elif block[KIND] == PLANE:
            for i in range(block[HEIGHT]):
                y[block[ROW] + i] = dot(sets, block[INVERSE] + i, normals) * share
        elif rates is not None:
            _rate_multipliers(rates, normals, share, pointer_to(y, block[ROW]))


@inline
def _rate_multipliers(rates: Any, normals: Pointer, share: float, y: Pointer) -> None:
    """A rate limit is judged as rows, whose multipliers sum its normal from the end."""
    steps = rates.tiles.steps
    for actuator in range(rates.actuators):
        summed = splat(normals, 0)
        for k in range(steps - 1, -1, -1):
            j = place(rates, actuator, k)
            summed = summed + normals[j] * share
            bits = rates.tiles.activity[actuator * steps + k]
            signed = where(bits >= FALLING, minimum(summed, 0), maximum(summed, 0))
            row_length = math.sqrt(2 if k else 1)
            y[j] = where(bits >= RISING, signed * row_length, 0)


@step
def passes(sets: Sets, state: State, found: Candidate, tol: Any, least_datum: Any) -> Any:
    """The KKT conditions. An entry that is only noise is zeroed, if a row needs that to hold."""
    x, y = found
    unbounded, row_terms, blamed = state.scratch[0], state.scratch[1], state.scratch[2]
    largest = splat(tol, 0)
    for j in range(sets.n):
        unbounded[j] = state.z[j]
        row_terms[j] = blamed[j] = 0
        largest = maximum(abs(x[j]) + abs(state.z[j]), largest)
    # `unbounded` becomes z - Aᵀy, and `row_terms` |A|ᵀ|y|.
    for i in range(sets.m):
        for k in range(sets.starts[i], sets.starts[i + 1]):
            j = sets.columns[k]
            term = coefficient(sets, k) * y[i]
            unbounded[j] = unbounded[j] - term
            row_terms[j] = row_terms[j] + abs(term)
    are_feasible = _rows_hold(sets, found, tol, blamed)

    # The cap and the floor of `Certificate.gradient_noise`, as terms, which `ROUNDING` multiplies.
    most_from_rows = largest * (MOST_FROM_MULTIPLIERS / ROUNDING)
    least_terms = least_datum * (EPS / ROUNDING)
    are_stationary = tol == tol  # true in every lane
    is_cleaned = ~are_stationary
    for j in range(sets.n):
        lower, upper = sets.lower[j], sets.upper[j]
        terms = minimum(row_terms[j], most_from_rows) + least_terms + abs(x[j]) + abs(state.z[j])
        is_zeroed = (blamed[j] != 0) & is_noise(x[j], terms)
        is_cleaned = is_cleaned | is_zeroed
        entry = x[j] = clamp(where(is_zeroed, 0, x[j]), lower, upper)
        residual = unbounded[j] - entry
        is_carried = ((residual > 0) & (entry == upper)) | ((residual < 0) & (entry == lower))
        is_met = is_stationary(where(is_carried, 0, residual), entry, terms, tol)
        are_stationary = are_stationary & is_met & (lower <= upper)
    if any_of(is_cleaned):
        are_feasible = _rows_hold(sets, found, tol, blamed)
    return are_stationary & are_feasible


@step
def _rows_hold(sets: Sets, found: Candidate, tol: Any, blamed: Pointer) -> Any:
    """Also sets `blamed` to 1 at the entries of the rows that do not."""
    all_hold = tol == tol
    for i in range(sets.m):
        value = splat(tol, 0)
        terms = sets.offsets[i]
        for k in range(sets.starts[i], sets.starts[i + 1]):
            term = coefficient(sets, k) * found.x[sets.columns[k]]
            value = value + term
            terms = terms + abs(term)
        holds = row_holds(value, sets.low[i], sets.high[i], found.y[i], terms, tol)
        all_hold = all_hold & holds
        if any_of(~holds):
            for k in range(sets.starts[i], sets.starts[i + 1]):
                j = sets.columns[k]
                blamed[j] = where(~holds & (coefficient(sets, k) != 0), 1, blamed[j])
    return all_hold
