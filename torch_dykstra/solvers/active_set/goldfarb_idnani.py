"""The steps of Goldfarb and Idnani's method (1983), for one sample.

Between additions every member is tight, and no multiplier has the wrong sign. A step changes the
multipliers and the constraints' values. It never passes through the size of a multiplier, which a
distant z makes large.
"""

from typing import NamedTuple

import numpy as np

from ...jit.compiler import inline, step
from ...jit.tasks import stopped
from ...jit.vectors import LANE, LANES, largest, load, maximum, splat, where
from .state import State, activate, active_bound, add_to_multiplier, move
from .thresholds import LEAST_RATE, NEGLIGIBLE
from .working_set import DEPENDENT, WorkingSet, append, back_substitute, propose, remove

NONE = -1
GAVE_UP = -1


class _Step(NamedTuple):
    length: float
    """By how much the candidate's multiplier grows."""
    blocking: int
    """The place of the member whose multiplier then reaches 0, or NONE for a full step."""


@step
def iterate(work: WorkingSet, state: State, budget: int) -> int:
    """Until no constraint is violated. Returns how many were added, or GAVE_UP."""
    for added in range(budget + 1):
        _drop_wrong_signs(work, state)
        p = choose_violated(work, state)
        if p == NONE:
            return added
        if stopped(work.queue) or not _add(work, state, p):
            break
    return GAVE_UP


@step
def choose_violated(work: WorkingSet, state: State) -> int:
    """Step 1: the most violated constraint, or NONE."""
    worst = splat(state.x, NEGLIGIBLE * state.longest_step[0])
    chosen = splat(state.x, NONE)
    for i in range(work.shared.first, work.shared.last, LANES):
        value = load(state.values, i)
        violation = maximum(value - load(state.high, i), load(state.low, i) - value)
        violation = violation - load(state.allowance, i)
        chosen = where(violation > worst, load(LANE, 0) + i, chosen)
        worst = maximum(violation, worst)
    return int(largest(where(worst == largest(worst), chosen, NONE)))


@inline
def _add(work: WorkingSet, state: State, p: int) -> bool:
    """Step 2: bring `p` to its bound, and drop each member that blocks the way.

    Returns False if the set seems empty.
    """
    activate(state, p)
    while True:
        pivot = _step_direction(work, state, p)
        length, blocking = _step_length(work, state, p, pivot)
        if not length < np.inf:
            # The members imply its value. If no step was taken, the violation may be only their
            # rounding, so it sits out this round, and the acceptance test decides.
            state.activity[p] = 0
            return state.multipliers[p] == 0
        _take_step(work, state, p, state.activity[p] * length)
        if blocking == NONE:
            append(work, p, pivot)
            return True
        leaving = work.members[blocking]
        add_to_multiplier(state, leaving, -state.multipliers[leaving])  # Only rounding is left.
        _drop(work, state, blocking)


@inline
def _step_direction(work: WorkingSet, state: State, p: int) -> float:
    """Step 2(a): make `p` the candidate, and find the members' `rates`. Returns its pivot."""
    pivot = propose(work, p)
    size = work.size[0]
    back_substitute(work, work.factor[size], work.shared.members, size, state.rates)
    return pivot


@inline
def _step_length(work: WorkingSet, state: State, p: int, pivot: float) -> _Step:
    """Step 2(b): the full step, which makes `p` tight, or a partial one if that is shorter."""
    violation = state.activity[p] * (state.values[p] - active_bound(state, p))
    length = violation / pivot if pivot > DEPENDENT else np.inf
    blocking = NONE
    for place in range(work.shared.members, work.size[0]):
        q = work.members[place]
        rate = state.activity[q] * state.activity[p] * state.rates[place]
        room = state.activity[q] * state.multipliers[q]
        if rate > LEAST_RATE and room < length * rate and state.low[q] != state.high[q]:
            length = room / rate
            blocking = place
    return _Step(length, blocking)


@step
def _take_step(work: WorkingSet, state: State, p: int, length: float) -> None:
    """Step 2(c): add `length` to the candidate's multiplier, and keep the members tight."""
    size = work.size[0]
    add_to_multiplier(state, p, length)
    for place in range(work.shared.members, size):
        add_to_multiplier(state, work.members[place], -length * state.rates[place])
    move(state, work.products[size], length, work.shared.first, work.shared.last)


@inline
def _drop(work: WorkingSet, state: State, place: int) -> None:
    p = work.members[place]
    state.activity[p] = 0
    state.allowance[p] = NEGLIGIBLE * state.terms[p]
    remove(work, place)


@inline
def _drop_wrong_signs(work: WorkingSet, state: State) -> None:
    """The paper starts with no members. Any other start may need this to be dual feasible."""
    while not stopped(work.queue):
        place = _most_negative(work, state)
        if place == NONE:
            return
        p = work.members[place]
        _drop(work, state, place)
        _step_direction(work, state, p)
        _take_step(work, state, p, -state.multipliers[p])


@inline
def _most_negative(work: WorkingSet, state: State) -> int:
    """The place of the inequality whose multiplier is furthest on the wrong side, or NONE."""
    chosen = NONE
    least = 0.0
    for place in range(work.shared.members, work.size[0]):
        p = work.members[place]
        signed = state.activity[p] * state.multipliers[p]
        if signed < least and state.low[p] != state.high[p]:
            chosen = place
            least = signed
    return chosen
