"""Stalls: crossing one in a jump, and seeing that one cannot end in time."""

import math
from typing import Any

import numpy as np

from ....jit.compiler import inline, step
from ....jit.lanes import floor
from ....jit.vectors import any_of, maximum, minimum, splat, where
from ..thresholds import (
    EXACT_NOISE,
    HORIZON,
    LEAST_PACE,
    NEGLIGIBLE_MOVE,
    PACE_OVER_DRIFT,
    PROJECTION_ROUNDING,
    RESTING_DRIFT,
    RESTING_ROUNDING,
    STALL_OVER_BUDGET,
    STEADY,
    SUM_ROUNDING,
)
from .cycle import project_rates
from .layout import (
    BOX,
    KIND,
    RATES,
    ROW,
    ROWS,
    SIZE,
    SLOT,
    Parameters,
    Rates,
    Sets,
    State,
    distance,
    peak,
)


@step
def cross(
    sets: Sets, rates: Rates | None, state: State, running: Any, parameters: Parameters
) -> None:
    """If a cycle's moves cancel, the next repeats it for as long as each block keeps its point."""
    size = peak(state.x, sets.n)
    pace = peak(state.moves, sets.slots)
    drift = distance(state.x, state.start, sets.n)
    # Only the increments that move can leave their rounding in the iterate.
    terms = size
    for s in range(sets.slots):
        terms = maximum(where(state.moves[s] != 0, abs(state.increments[s]), 0), terms)
        if parameters.is_hybrid:  # A plain cycle does not repeat as Dykstra's does.
            running = running & (state.normals[s] == state.increments[s])
    stands_still = drift <= parameters.noise * SUM_ROUNDING * terms
    has_pace = (pace > PACE_OVER_DRIFT * drift) & (pace > LEAST_PACE * size)
    is_stalled = running & stands_still & has_pace
    if not any_of(is_stalled):
        return

    horizon = floor((distance(state.z, state.x, sets.n) + pace) / (pace * HORIZON))
    repeats = where(is_stalled, horizon, 0)
    negligible = PACE_OVER_DRIFT * drift + NEGLIGIBLE_MOVE * size
    for b in range(sets.block_count):
        block = sets.blocks[b]
        if block[KIND] == BOX or block[KIND] == ROWS:
            repeats = _interval_repeats(sets, state, block, negligible, repeats)
        elif rates is not None and block[KIND] == RATES:
            repeats = _rate_repeats(sets.n, rates, state, block[SLOT], negligible, repeats)
    # The jump multiplies the drift too, which must stay below one move.
    repeats = where(is_stalled & (repeats < horizon), minimum(floor(pace / drift), repeats), 0)
    for s in range(sets.slots):
        jump = where(repeats > 0, repeats * state.moves[s], 0)
        state.increments[s] = state.increments[s] + jump


@inline
def _interval_repeats(sets: Sets, state: State, block: Any, negligible: Any, limit: Any) -> Any:
    """An increment may not change its sign, unless its interval is one point."""
    low, high = (sets.lower, sets.upper) if block[KIND] == BOX else (sets.low, sets.high)
    for i in range(block[SIZE]):
        normal = state.normals[block[SLOT] + i]
        move = state.moves[block[SLOT] + i]
        shrinks = ((move > negligible) & (normal <= 0)) | ((move < -negligible) & (normal >= 0))
        shrinks = shrinks & (low[block[ROW] + i] != high[block[ROW] + i])
        limit = minimum(where(shrinks, floor(-normal / move), np.inf), limit)
    return limit


@step
def _rate_repeats(n: int, rates: Any, state: State, slot: int, negligible: Any, limit: Any) -> Any:
    """The valid counts form an interval. Geometric means find its size, and halving its end."""
    v = state.scratch[0]
    low = splat(limit, 0)
    middle = high = limit
    is_open = limit > 0
    while any_of(is_open):
        for j in range(n):
            move = where(abs(state.moves[slot + j]) > negligible, state.moves[slot + j], 0)
            v[j] = state.points[slot + j] + state.normals[slot + j] + middle * move
        allowed = EXACT_NOISE * PROJECTION_ROUNDING * peak(v, n)
        project_rates(rates, v)
        is_valid = is_open
        for j in range(n):
            is_valid = is_valid & (abs(v[j] - state.points[slot + j]) <= allowed)
        low = where(is_valid, middle, low)
        high = where(is_open & ~is_valid, middle, high)
        is_open = high - low > maximum(SUM_ROUNDING * high, 1)
        geometric = math.sqrt(low + 1) * math.sqrt(high)
        middle = floor(where(high > 4 * (low + 1), geometric, (low + high) * 0.5))
    return low


@step
def is_hopeless(sets: Sets, state: State, change: Any, earlier: Any, cycles_left: int) -> Any:
    """Whether a stall will outlast the budget. `earlier` is c_I after half as many cycles."""
    is_steady = (abs(change / earlier - 1) < STEADY) | (change == 0)
    to_a_release = splat(state.x, np.inf)
    for s in range(sets.slots):
        y, move = state.increments[s], state.moves[s]
        to_a_release = minimum(where(y * move < 0, -y / move, np.inf), to_a_release)
    pace = peak(state.moves, sets.slots)
    allowed = RESTING_DRIFT * pace + RESTING_ROUNDING * peak(state.x, sets.n)
    x_rests = distance(state.x, state.start, sets.n) <= allowed
    return is_steady & x_rests & (to_a_release > STALL_OVER_BUDGET * cycles_left)
