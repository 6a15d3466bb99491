"""The dual active-set method of Goldfarb and Idnani (1983), for one sample.

It adds one violated constraint at a time, and keeps those that it already holds exactly tight. It
works on products of rows, which a shared matrix computes once. Each round solves for a correction
to x and checks the outcome on the rows themselves, so whatever a large move loses to rounding, the
next round regains. No step passes through the size of a multiplier, which a distant z makes large.
"""

from typing import NamedTuple

import numpy as np

from ...certificates.compiled import aim, is_noise, is_stationary, meets, row_holds
from ...jit.compiler import inline, step
from ...jit.pointers import Arena, Pointer, floats, new_table
from ...jit.tasks import stopped
from ...jit.vectors import (
    LANE,
    LANES,
    WIDE,
    any_of,
    clip,
    largest,
    load,
    load_wide,
    maximum,
    minimum,
    splat,
    splat_wide,
    store,
    total,
    where,
)
from ...runtime.rounding import EPS
from .working_set import (
    DEPENDENT,
    FIRST,
    LAST,
    SHARED,
    SIZE,
    WorkingSet,
    append,
    evaluate,
    multiply_transposed,
    padded,
    reduce,
    remove,
    solve_upper,
)

_SLACK = 128 * EPS
"""A violation below this part of the terms that made it is taken for rounding."""
_CLEAR = 0.1
"""The squared distance from the members at which a row is safe to add unwatched."""
_ROUNDS, _POLISHES = 24, 4


class State(NamedTuple):
    z: Pointer
    x: Pointer
    pushed: Pointer
    """Aᵀy."""
    pushed_terms: Pointer
    low: Pointer
    """Per constraint, as are those down to `excused`."""
    high: Pointer
    active_rows: Pointer
    """1 or -1 for the bound that holds a member, and 0 for the others."""
    multipliers: Pointer
    change: Pointer
    """Of the multipliers in this round, which `x` catches up with at its end."""
    values: Pointer
    terms: Pointer
    allowance: Pointer
    """The violation at which a constraint is added. It is infinite for a member."""
    excused: Pointer
    """Added to the terms."""
    direction: Pointer
    """Per member, as is `travel`."""
    travel: Pointer
    """The distance along its orthonormal direction."""
    longest: Pointer
    """One number: the longest step of this round."""


@step
def new_state(arena: Arena, work: WorkingSet) -> State:
    length = padded(work.height + work.width) + WIDE
    t = new_table(arena, 15, length)
    for p in range(length):
        t[4][p], t[5][p] = -np.inf, np.inf
    per_constraint = t[4], t[5], t[6], t[7], t[8], t[9], t[10], t[11], t[12]
    return State(t[0], t[1], t[2], t[3], *per_constraint, t[13], t[14], floats(arena, 1))


@inline
def _miss(state: State, p: int) -> float:
    return state.values[p] - (state.high[p] if state.active_rows[p] > 0 else state.low[p])


@inline
def _shift(state: State, p: int, amount: float) -> None:
    state.multipliers[p] += amount
    state.change[p] += amount


@inline
def _advance(state: State, row: Pointer, length: float, first: int, last: int) -> None:
    for i in range(first, last, WIDE):
        store(state.values, i, load_wide(state.values, i) - load_wide(row, i) * length)
    if abs(length) > state.longest[0]:
        state.longest[0] = abs(length)


@inline
def _tighten(work: WorkingSet, state: State, j: int, first: int, last: int) -> None:
    """Make a member tight. The move leaves the members before it as they are."""
    length = state.travel[j] = _miss(state, work.members[j]) * work.factor[j][j]
    _advance(state, work.table[j], length, first, last)


@step
def _most_violated(work: WorkingSet, state: State) -> int:
    """Or -1."""
    top, place = splat(state.x, _SLACK * state.longest[0]), splat(state.x, -1)
    for i in range(work.counts[FIRST], work.counts[LAST], LANES):
        value = load(state.values, i)
        excess = maximum(value - load(state.high, i), load(state.low, i) - value)
        excess = excess - load(state.allowance, i)
        top, place = maximum(excess, top), where(excess > top, load(LANE, 0) + i, place)
    return int(largest(where(top == largest(top), place, -1)))


@step
def _crash_start(work: WorkingSet, state: State, queue: Pointer) -> None:
    """Add violated rows without watching the multipliers, which is cheap and mostly right."""
    counts = work.counts
    for j in range(counts[SIZE]):
        whole = j < counts[SHARED]
        first, last = (0, work.constraints) if whole else (counts[FIRST], counts[LAST])
        _tighten(work, state, j, first, last)
    while not stopped(queue):
        p = _most_violated(work, state)
        pivot = reduce(work, p) if p >= 0 else 0.0
        if not pivot > _CLEAR:
            break
        state.active_rows[p], state.allowance[p] = (
            1 if state.values[p] > state.high[p] else -1,
            np.inf,
        )
        append(work, p, pivot)
        _tighten(work, state, counts[SIZE] - 1, counts[FIRST], counts[LAST])
    solve_upper(work, state.travel, counts[SHARED], counts[SIZE], state.direction)
    for j in range(counts[SHARED], counts[SIZE]):
        _shift(state, work.members[j], state.direction[j])


@inline
def _find_direction(work: WorkingSet, state: State, p: int) -> float:
    """How the members' multipliers must give way to row `p`'s. Returns its pivot."""
    pivot, size = reduce(work, p), work.counts[SIZE]
    solve_upper(work, work.factor[size], work.counts[SHARED], size, state.direction)
    return pivot


@step
def _push(work: WorkingSet, state: State, p: int, length: float) -> None:
    """Raise row `p`'s multiplier, along the direction that was last found."""
    _shift(state, p, length)
    for j in range(work.counts[SHARED], work.counts[SIZE]):
        _shift(state, work.members[j], -length * state.direction[j])
    _advance(state, work.table[work.counts[SIZE]], length, work.counts[FIRST], work.counts[LAST])


@inline
def _release(work: WorkingSet, state: State, place: int) -> None:
    p = work.members[place]
    state.active_rows[p], state.allowance[p] = 0, _SLACK * state.terms[p]
    remove(work, place)


@step
def _add_constraint(work: WorkingSet, state: State, p: int) -> bool:
    """Push row `p` to its bound, dropping each member whose multiplier reaches zero.

    Returns False if the set seems empty.
    """
    side = 1.0 if state.values[p] > state.high[p] else -1.0
    state.active_rows[p], state.allowance[p] = side, np.inf
    while True:
        pivot, excess = _find_direction(work, state, p), side * _miss(state, p)
        length, leaving = excess / pivot if pivot > DEPENDENT else np.inf, -1
        size = state.terms[p] + state.longest[0]
        for j in range(work.counts[SHARED], work.counts[SIZE]):
            q, rate = work.members[j], side * state.direction[j]
            speed, room = state.active_rows[q] * rate, state.active_rows[q] * state.multipliers[q]
            excess -= rate * _miss(state, q)  # a dependent row inherits the members' rounding
            if speed > 1e-10 and room < length * speed and state.low[q] != state.high[q]:
                length, leaving = room / speed, j
        if not length < np.inf or (pivot <= DEPENDENT and excess <= _SLACK * size):
            state.active_rows[p] = 0
            return state.multipliers[p] == 0 and excess <= 1e-4 * size
        _push(work, state, p, side * length)
        if leaving < 0:
            append(work, p, pivot)
            return True
        _shift(state, work.members[leaving], -state.multipliers[work.members[leaving]])
        _release(work, state, leaving)


@step
def _drop_constraints(work: WorkingSet, state: State, queue: Pointer) -> None:
    """Those that pull rather than push, the strongest first."""
    while not stopped(queue):
        place, least = -1, 0.0
        for j in range(work.counts[SHARED], work.counts[SIZE]):
            p = work.members[j]
            if (
                state.active_rows[p] * state.multipliers[p] < least
                and state.low[p] != state.high[p]
            ):
                place, least = j, state.active_rows[p] * state.multipliers[p]
        if place < 0:
            return
        p = work.members[place]
        _release(work, state, place)
        _find_direction(work, state, p)
        _push(work, state, p, -state.multipliers[p])


@step
def _find_shared_multipliers(work: WorkingSet, state: State) -> None:
    """They never leave, so they can wait until the round's end."""
    shared = work.counts[SHARED]
    for j in range(shared):
        carried = splat_wide(0)
        for i in range(work.counts[FIRST], work.counts[LAST], WIDE):
            carried = carried + load_wide(work.table[j], i) * load_wide(state.change, i)
        state.travel[j] -= total(carried)
    solve_upper(work, state.travel, 0, shared, state.direction)
    for j in range(shared):
        _shift(state, work.members[j], state.direction[j])


@step
def _update_point(work: WorkingSet, state: State, is_first: bool, tol: float) -> bool:
    """Move x by the multipliers' change, and leave it stationary. Returns whether it is in its box.

    `is_first` says that the multipliers were zero before that change.
    """
    multiply_transposed(work, state.change, state.pushed, False)
    for j in range(0, work.width, LANES):
        store(state.x, j, load(state.x, j) - load(state.pushed, j))
    if not is_first:
        multiply_transposed(work, state.multipliers, state.pushed, False)
        multiply_transposed(work, state.multipliers, state.pushed_terms, True)
    inside = True
    for j in range(0, work.width, LANES):
        p, z, x = work.height + j, load(state.z, j), load(state.x, j)
        side, low, high = load(state.active_rows, p), load(state.low, p), load(state.high, p)
        stationary = z - load(state.pushed, j)
        terms = abs(z) + abs(load(state.pushed if is_first else state.pushed_terms, j))
        x = where(is_noise(16 * x, minimum(terms, state.longest[0])), 0, x)
        x = where(side > 0, high, where(side < 0, low, clip(x, low, high)))
        error = where(is_stationary(x - stationary, x, terms, tol), 0, stationary - x)
        x = where((side == 0) & ~(error == 0), stationary, x)
        store(state.x, j, x)
        store(state.multipliers, p, load(state.multipliers, p) + where(side != 0, error, 0))
        inside &= not any_of(~((low <= x) & (x <= high)))
    return inside


@step
def _all_hold(work: WorkingSet, state: State, tol: float) -> bool:
    failures = splat(state.x, 0)
    for p in range(0, work.constraints, LANES):
        terms = load(state.terms, p) + load(state.excused, p)
        side, low, high = load(state.active_rows, p), load(state.low, p), load(state.high, p)
        pushes = (side * load(state.multipliers, p) >= 0) | (low == high)
        holds = row_holds(load(state.values, p), low, high, side, terms, tol) & pushes
        failures = failures + where(holds, 0, 1)
    return total(failures) == 0


@inline
def _begin_round(work: WorkingSet, state: State) -> None:
    for p in range(0, padded(work.constraints), LANES):
        value, terms, side = load(state.values, p), load(state.terms, p), load(state.active_rows, p)
        # A large row's rounding must not count as a step, or it would hide the small rows.
        bound = where(side > 0, load(state.high, p), load(state.low, p))
        store(state.values, p, where(meets(value, bound, terms, _SLACK / 4), bound, value))
        store(state.allowance, p, where(side != 0, np.inf, _SLACK * terms))
        store(state.change, p, 0)


@step
def solve(
    work: WorkingSet, state: State, is_plain: bool, lenient: bool, tol: float, queue: Pointer
) -> int:
    """Go on from the working set. Returns how many constraints were added, or -1 for giving up.

    `is_plain` says that every multiplier starts at zero. If `lenient`, the rows' terms at the
    starting point excuse their misses too.
    """
    added, polishes, moved = 0, 0, np.inf
    evaluate(work, state.x, state.low, state.high, state.values, state.terms)
    size = splat(state.x, 0)
    for j in range(0, work.width, LANES):
        size = maximum(abs(load(state.x, j)), size)
    state.longest[0] = largest(size)  # the move from 0 to the start counts as a step
    for p in range(0, work.constraints * lenient, LANES):
        store(state.excused, p, load(state.terms, p))
    for turn in range(_ROUNDS):
        _begin_round(work, state)
        _crash_start(work, state, queue)
        while True:
            _drop_constraints(work, state, queue)
            p = _most_violated(work, state)
            if p < 0:
                break
            added += 1
            is_lost = added > 10 * work.constraints + 50 or stopped(queue)
            if is_lost or not _add_constraint(work, state, p):
                return -1
        _find_shared_multipliers(work, state)
        # Rounds that only shed the rounding of a much larger one before them do not count.
        polishes, moved = polishes + (state.longest[0] >= 1e-3 * moved), state.longest[0]
        level = tol if polishes else min(0.1 * tol, 1e-8) if lenient else aim(tol)
        inside = _update_point(work, state, is_plain and turn == 0, level)
        evaluate(work, state.x, state.low, state.high, state.values, state.terms)
        if inside and _all_hold(work, state, level):
            return added
        if polishes > _POLISHES:
            break
        state.longest[0] = 0
    return -1
