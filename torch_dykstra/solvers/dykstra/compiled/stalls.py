"""Stalls in Dykstra's cycle: crossing one in a jump, and seeing how long one will last."""

import math
from typing import Any

import numpy as np

from ....jit.compiler import inline, step
from ....jit.lanes import floor
from ....jit.vectors import any_of, maximum, minimum, splat, where
from ....runtime.rounding import EPS
from .cycle import BOX, KIND, PLANE, RATES, ROW, SIZE, SLOT, Rates, Sets, State, peak, project_rates


@inline
def _drift(sets: Sets, state: State) -> Any:
    drift = splat(state.x, 0)
    for j in range(sets.n):
        drift = maximum(abs(state.x[j] - state.start[j]), drift)
    return drift


@inline
def reach(sets: Sets, state: State) -> Any:
    """The largest entry of z - x."""
    farthest = splat(state.x, 0)
    for j in range(sets.n):
        farthest = maximum(abs(state.z[j] - state.x[j]), farthest)
    return farthest


@inline
def _move(state: State, slot: int, negligible: Any) -> Any:
    return where(abs(state.moves[slot]) > negligible, state.moves[slot], 0)


@step
def cross(sets: Sets, rates: Rates | None, state: State, running: Any, noise: float) -> None:
    """If a cycle's moves cancel, the next repeats it for as long as each block keeps its point."""
    size, pace, drift = peak(state.x, sets.n), peak(state.moves, sets.slots), _drift(sets, state)
    moving = size
    for s in range(sets.slots):
        moving = maximum(where(state.moves[s] != 0, abs(state.increments[s]), 0), moving)
    stalled = running & (drift <= 4 * noise * EPS * moving)
    stalled = stalled & (pace > 4 * drift) & (pace > 64 * EPS * size)
    if not any_of(stalled):
        return
    # A stall that outlasts the horizon has no end: the sets do not meet.
    horizon = floor((reach(sets, state) + pace) / (pace * EPS**0.5))
    times, negligible = where(stalled, horizon, 0), 4 * drift + 16 * EPS * size
    for b in range(sets.block_count):
        block = sets.blocks[b]
        if block[KIND] == RATES:
            if rates is not None:
                times = _room_in_rates(sets.n, rates, state, block[SLOT], negligible, times)
        elif block[KIND] != PLANE:
            low, high = (sets.lower, sets.upper) if block[KIND] == BOX else (sets.low, sets.high)
            for i in range(block[SIZE]):
                normal = state.normals[block[SLOT] + i]
                move = _move(state, block[SLOT] + i, negligible)
                objects = ((move > 0) & (normal <= 0)) | ((move < 0) & (normal >= 0))
                objects = objects & (low[block[ROW] + i] != high[block[ROW] + i])
                times = minimum(where(objects, floor(-normal / move), np.inf), times)
    # The jump multiplies the drift too, which must stay below one move.
    times = where(stalled & (times < horizon), minimum(floor(pace / drift), times), 0)
    for s in range(sets.slots):
        jump = where(times > 0, times * state.moves[s], 0)
        state.increments[s] = state.increments[s] + jump


@step
def _room_in_rates(n: int, rates: Any, state: State, slot: int, negligible: Any, limit: Any) -> Any:
    """The valid counts form an interval. Geometric means find its size, and halving its end."""
    low, high, middle, v = splat(limit, 0), limit, limit, state.first
    undecided = limit > 0
    while any_of(undecided):
        for j in range(n):
            held = state.points[slot + j] + state.normals[slot + j]
            v[j] = held + middle * _move(state, slot + j, negligible)
        allowed = 16 * EPS * peak(v, n)
        project_rates(rates, v)
        valid = undecided
        for j in range(n):
            valid = valid & (abs(v[j] - state.points[slot + j]) <= allowed)
        low, high = where(valid, middle, low), where(undecided & ~valid, middle, high)
        undecided = high - low > maximum(4 * EPS * high, 1)
        geometric = math.sqrt(low + 1) * math.sqrt(high)
        middle = floor(where(high > 4 * low + 4, geometric, (low + high) * 0.5))
    return low


@step
def until_a_change(sets: Sets, state: State) -> Any:
    """The cycles until some increment that is shrinking reaches zero, if x stands still."""
    times = splat(state.x, np.inf)
    for s in range(sets.slots):
        y, move = state.increments[s], state.moves[s]
        times = minimum(where(y * move < 0, -y / move, np.inf), times)
    resting = 1e-3 * peak(state.moves, sets.slots) + 1e-15 * peak(state.x, sets.n)
    return where(_drift(sets, state) <= resting, times, 0)
