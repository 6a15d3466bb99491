"""The steps of Goldfarb and Idnani's method, in every lane at once."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ....certificates.tolerances import DISTANT
from ....jit.compiler import inline, step
from ....jit.pointers import pointer_to
from ....jit.tasks import stopped
from ....jit.vectors import any_of, clip, maximum, minimum, splat, where
from ..thresholds import LEAST_RATE, NEGLIGIBLE
from .state import NONE, Samples, State, dot, lane_entries

_DEPENDENT = 1e-10
"""The least pivot. It is above the general kernel's, since H drifts more than a triangle does."""


class _Candidate(NamedTuple):
    index: Any
    sign: Any
    """1 if it is above its upper bound, and otherwise -1."""
    violation: Any
    terms: Any
    activity: Any
    """What it would have as a member."""


@inline
def _most_steps(constraints: int) -> int:
    """More than a solve takes. It is tight, since every lane waits for the slowest."""
    return 3 * constraints + 10


@step
def start(given: Samples, state: State) -> None:
    """From z. An entry that is fixed, or far beyond a bound, is a member in its own slot."""
    m, n = given.height, given.width
    size = splat(given.z, 0)
    for j in range(n):
        size = maximum(abs(clip(given.z[j], given.low[m + j], given.high[m + j])), size)
    for j in range(n):
        z = given.z[j]
        low, high = given.low[m + j], given.high[m + j]
        is_member = (abs(z - clip(z, low, high)) > DISTANT * size) | (low == high)
        x = state.x[j] = where(is_member, clip(z, low, high), z)
        state.peak[j] = abs(x)
        state.multipliers[j] = z - x
        state.members[j] = where(is_member, m + j, NONE)
        state.activity[j] = where(is_member & (low != high), where(z > x, 1, -1), 0)
        for i in range(n):
            state.projector[j][i] = state.pseudoinverse[j][i] = 0.0
        state.projector[j][j] = where(is_member, 0, 1)
        state.pseudoinverse[j][j] = where(is_member, 1, 0)


@step
def iterate(given: Samples, state: State, queue: ndarray) -> None:
    """Step until no lane has a violated constraint that it can reach.

    After a partial step, a lane keeps its candidate, and the multiplier that it has gained.
    """
    n = given.width
    p = multiplier = zero = splat(state.x, 0)
    is_running = zero == 0
    is_partial = ~is_running
    for _ in range(_most_steps(given.height + n)):
        p = where(is_partial, p, _choose_violated(given, state))
        candidate = _take_candidate(given, state, p)
        is_violated = candidate.violation > NEGLIGIBLE * candidate.terms
        is_running = is_running & (is_partial | is_violated)
        if not any_of(is_running) or stopped(queue):
            return

        step_direction(state, n)
        pivot = dot(state.direction, state.normal, n)
        length, blocking = _step_length(state, n, candidate, pivot)
        is_running = is_running & (length < np.inf)
        length = where(is_running, candidate.sign * length, 0)
        _take_step(state, n, length, pivot)
        multiplier = where(is_partial, multiplier, 0) + length

        is_partial = is_running & (blocking != NONE)
        is_full = is_running & (blocking == NONE)
        leaving = where(is_partial, blocking, NONE)
        weight = where(is_full, 1 / pivot, 0)
        if any_of(is_partial):
            weight = where(is_partial, 1 / _prepare_drop(state, n, leaving), weight)
        _update_operators(state, n, weight, leaving)
        _add(state, n, is_full, weight, candidate, multiplier)


@inline
def _choose_violated(given: Samples, state: State) -> Any:
    """Step 1: the most violated constraint. If none is, it is the first."""
    m, n = given.height, given.width
    worst = chosen = splat(state.x, 0)
    for p in range(m + n):
        value = state.x[p - m] if p >= m else dot(given.normals[p], state.x, n)
        violation = maximum(value - given.high[p], given.low[p] - value)
        chosen = where(violation > worst, p, chosen)
        worst = maximum(violation, worst)
    return chosen


@inline
def _take_candidate(given: Samples, state: State, p: Any) -> _Candidate:
    """Its normal goes to `state.normal`."""
    value = terms = splat(state.x, 0)
    for j in range(given.width):
        a = state.normal[j] = lane_entries(pointer_to(given.normals, j), p * given.width)
        value = value + a * state.x[j]
        terms = terms + abs(a) * state.peak[j]
    low, high = lane_entries(given.low, p), lane_entries(given.high, p)
    sign = where(value > high, 1, -1)
    violation = maximum(value - high, low - value)
    return _Candidate(p, sign, violation, terms, where(low == high, 0, sign))


@inline
def step_direction(state: State, n: int) -> None:
    """Step 2(a): `direction` = H `normal`, and `rates` = N* `normal`."""
    for i in range(n):
        move = rate = splat(state.x, 0)
        for j in range(n):
            move = move + state.projector[i][j] * state.normal[j]
            rate = rate + state.pseudoinverse[i][j] * state.normal[j]
        state.direction[i] = move
        state.rates[i] = rate


@inline
def _step_length(state: State, n: int, candidate: _Candidate, pivot: Any) -> tuple[Any, Any]:
    """Step 2(b): the full step or a shorter partial one, and the slot that blocks it, or NONE."""
    length = where(pivot > _DEPENDENT, candidate.violation / pivot, np.inf)
    blocking = splat(length, NONE)
    for slot in range(n):
        rate = state.activity[slot] * candidate.sign * state.rates[slot]
        room = state.activity[slot] * state.multipliers[slot]
        partial = where(rate > LEAST_RATE, room / rate, np.inf)
        blocking = where(partial < length, slot, blocking)
        length = minimum(partial, length)
    return length, blocking


@inline
def _take_step(state: State, n: int, length: Any, pivot: Any) -> None:
    """Step 2(c). For a candidate that depends on the members, only the multipliers move."""
    distance = where(pivot > _DEPENDENT, length, 0)
    for j in range(n):
        x = state.x[j] = state.x[j] - distance * state.direction[j]
        state.peak[j] = maximum(abs(x), state.peak[j])
        state.multipliers[j] = state.multipliers[j] - length * state.rates[j]


@inline
def _prepare_drop(state: State, n: int, leaving: Any) -> Any:
    """Where a slot is `leaving`, the update is along its row of N*. Returns its squared length."""
    u = state.direction
    drops = leaving != NONE
    for j in range(n):
        entry = lane_entries(pointer_to(state.pseudoinverse, j), maximum(leaving, 0) * n)
        u[j] = where(drops, entry, u[j])
    for slot in range(n):
        state.rates[slot] = where(drops, dot(state.pseudoinverse[slot], u, n), state.rates[slot])
    return dot(u, u, n)


@inline
def _update_operators(state: State, n: int, weight: Any, leaving: Any) -> None:
    """With u the `direction`: H ∓= weight u uᵀ to add or to drop, and N* -= weight r uᵀ.

    A slot that is `leaving` is freed.
    """
    u = state.direction
    signed = where(leaving == NONE, weight, -weight)
    for i in range(n):
        stays = where(leaving == i, 0, 1)
        along = u[i] * signed
        rate = state.rates[i] * weight
        for j in range(n):
            state.projector[i][j] = state.projector[i][j] - along * u[j]
            state.pseudoinverse[i][j] = (state.pseudoinverse[i][j] - rate * u[j]) * stays
        state.members[i] = where(leaving == i, NONE, state.members[i])
        state.activity[i] = state.activity[i] * stays
        state.multipliers[i] = state.multipliers[i] * stays


@inline
def _add(
    state: State, n: int, adds: Any, weight: Any, candidate: _Candidate, multiplier: Any
) -> None:
    """Give the candidate the first free slot."""
    for slot in range(n):
        here = adds & (state.members[slot] == NONE)
        if any_of(here):
            state.members[slot] = where(here, candidate.index, state.members[slot])
            state.activity[slot] = where(here, candidate.activity, state.activity[slot])
            state.multipliers[slot] = where(here, multiplier, state.multipliers[slot])
            row = state.pseudoinverse[slot]
            for j in range(n):
                row[j] = where(here, state.direction[j] * weight, row[j])
        adds = adds & ~here
