"""The dual active-set method of Goldfarb and Idnani, for one sample.

It takes up one violated row at a time, as Dykstra's algorithm does, but keeps the rows that it
already holds exactly tight, so it cannot stall and it ends at the answer. It works on products of
rows, which a shared matrix computes once, and then checks the answer on the rows themselves.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .jit import builder, inline, step
from .tasks import stopped
from .vectors import (
    LANES,
    aligned_zeros,
    largest,
    load,
    load_some,
    maximum,
    splat,
    store,
    total,
    where,
)
from .working_set import (
    DEPENDENT,
    Basis,
    admit,
    append,
    combine,
    copy,
    multiply,
    reduce,
    remove,
    solve_upper,
)

EPS = np.finfo(np.float64).eps
_LANE = np.arange(LANES, dtype=np.float64)
_CLEAR = 0.1
"""The squared distance from the basis at which a row is safe to take up unwatched."""


class State(NamedTuple):
    x: ndarray
    values: ndarray
    """Of each constraint at the current point, which `x` catches up with in `finish`."""
    low: ndarray
    high: ndarray
    sides: ndarray
    """Per constraint: 1 or -1 for the bound that holds it, or 0."""
    open: ndarray
    """Per constraint: 1 if it may be taken up."""
    wanted: ndarray
    held: ndarray
    """Per member: its multiplier. Those of the shared members are only found in `finish`."""
    direction: ndarray
    origin: ndarray
    """`values` where only the shared members are tight."""
    travel: ndarray
    """Per member: the distance from `z` along its orthonormal direction."""


@builder
def new_state(basis: Basis) -> State:
    across = len(basis.scales)
    rows, members = aligned_zeros(6, across), aligned_zeros(3, basis.factor.shape[1])
    x, wanted = aligned_zeros(1, basis.rows.shape[1])[0], np.zeros(across, np.bool_)
    return State(
        x,
        rows[0],
        rows[1],
        rows[2],
        rows[3],
        rows[4],
        wanted,
        members[0],
        members[1],
        rows[5],
        members[2],
    )


@inline
def magnitude(values: ndarray) -> float:
    """The largest magnitude, or NaN if any is not finite."""
    top = probe = splat(values, 0)
    for i in range(0, len(values), LANES):
        value = load(values, i)
        top, probe = maximum(abs(value), top), probe + value * 0
    return largest(top) + total(probe)


@inline
def miss_of(state: State, p: int) -> float:
    return state.values[p] - (state.high[p] if state.sides[p] > 0 else state.low[p])


@inline
def _advance(basis: Basis, state: State, j: int, length: float) -> None:
    """Move along the `j`th orthonormal direction."""
    across = len(state.values)
    for i in range(0, across, LANES):
        store(state.values, i, load(state.values, i) - load(basis.table, j * across + i) * length)


@inline
def _tighten(basis: Basis, state: State, first: int, last: int, travel: ndarray) -> None:
    """Make these members tight in turn. Each move leaves the members before it as they are."""
    for j in range(first, last):
        length = travel[j] = miss_of(state, basis.members[j]) * basis.factor[j, j]
        _advance(basis, state, j, length)


@inline
def place_at(state: State, z: ndarray) -> None:
    for j in range(0, len(state.x), LANES):
        store(state.x, j, load_some(z, j, len(z) - j, z))


@inline
def start(basis: Basis, state: State, z: ndarray, shared: int) -> float:
    """Go from `z` to the shared members. Returns the largest magnitude in `z`."""
    place_at(state, z)
    multiply(basis, state.x, state.values)
    _tighten(basis, state, 0, shared, state.travel)
    copy(state.origin, state.values, len(state.values))
    return magnitude(state.x)


@step
def finish(basis: Basis, state: State, z: ndarray, size: int, slack: float) -> float:
    """Find `x`, and refine it until the members are tight. Returns by how much they still miss."""
    place_at(state, z)
    for j in range(0, len(state.held), LANES):
        store(state.held, j, 0)
    travel, miss = state.travel, 0.0
    for attempt in range(4):
        if attempt:
            travel = state.direction
            _tighten(basis, state, 0, size, travel)
        solve_upper(basis, travel, state.direction, 0, size)
        for j in range(size):
            state.held[j] += state.direction[j]
        combine(state.x, state.x, -1.0, state.direction, basis.rows, basis.members, 0, size)
        multiply(basis, state.x, state.values)
        miss = 0.0
        for j in range(size):
            miss = max(miss, abs(miss_of(state, basis.members[j])))
        if miss <= slack:
            break
    return miss


@inline
def _most_violated(state: State) -> tuple[int, float]:
    top = place = splat(state.x, 0)
    for i in range(0, len(state.values), LANES):
        value = load(state.values, i)
        excess = maximum(value - load(state.high, i), load(state.low, i) - value)
        worse = (excess > top) & (load(state.open, i) != 0)
        top, place = where(worse, excess, top), where(worse, load(_LANE, 0) + i, place)
    excess = largest(top)
    return int(largest(where(top == excess, place, 0))), excess


@inline
def _release(basis: Basis, state: State, place: int, size: int) -> int:
    p = basis.members[place]
    state.sides[p], state.open[p] = 0, 1
    for j in range(place, size - 1):
        state.held[j] = state.held[j + 1]
    state.held[size - 1] = 0
    return remove(basis, place, size)


@step
def _add_constraint(basis: Basis, state: State, p: int, shared: int, size: int) -> int:
    """Push row `p` to its bound, letting go of each member whose multiplier reaches zero.

    Returns the new size of the basis, or -1 if the row is stuck after some were let go.
    """
    side = 1.0 if state.values[p] > state.high[p] else -1.0
    bound, gained = state.high[p] if side > 0 else state.low[p], 0.0
    state.open[p] = 0
    while True:
        pivot = reduce(basis, p, shared, size)
        solve_upper(basis, basis.factor[size], state.direction, shared, size)
        length = side * (state.values[p] - bound) / pivot if pivot > DEPENDENT else np.inf
        leaving = -1
        for j in range(shared, size):
            q = basis.members[j]
            speed, room = side * state.sides[q] * state.direction[j], state.sides[q] * state.held[j]
            if speed > 1e-11 and room < length * speed and state.low[q] != state.high[q]:
                length, leaving = max(room, 0.0) / speed, j
        if not length < np.inf:
            return size if gained == 0 else -1
        gained += side * length
        for j in range(shared, size):
            state.held[j] -= side * length * state.direction[j]
        _advance(basis, state, size, side * length)
        if leaving < 0:
            state.sides[p], state.held[size] = side, gained
            return append(basis, p, size, pivot)
        size = _release(basis, state, leaving, size)


@step
def _crash_start(basis: Basis, state: State, shared: int, size: int, slack: float) -> int:
    """Take up violated rows without watching the multipliers, which is cheap and mostly right."""
    while True:
        p, excess = _most_violated(state)
        pivot = reduce(basis, p, shared, size) if excess > slack else 0.0
        if not pivot > _CLEAR:
            return size
        state.sides[p], state.open[p] = 1 if state.values[p] > state.high[p] else -1, 0
        size = append(basis, p, size, pivot)
        length = state.travel[size - 1] = miss_of(state, p) * basis.factor[size - 1, size - 1]
        _advance(basis, state, size - 1, length)


@inline
def _release_pulling(basis: Basis, state: State, shared: int, size: int, slack: float) -> int:
    for j in range(size - 1, shared - 1, -1):
        p = basis.members[j]
        if state.sides[p] * state.held[j] < -slack and state.low[p] != state.high[p]:
            size = _release(basis, state, j, size)
    return size


@step
def _drop_constraints(basis: Basis, state: State, shared: int, size: int, slack: float) -> int:
    """Make the members tight afresh, and let go of those that would pull rather than push."""
    while True:
        copy(state.values, state.origin, len(state.values))
        _tighten(basis, state, shared, size, state.travel)
        solve_upper(basis, state.travel, state.held, shared, size)
        before, size = size, _release_pulling(basis, state, shared, size, slack)
        if size == before:
            return size


@step
def solve(
    basis: Basis, state: State, z: ndarray, shared: int, accuracy: float, queue: ndarray
) -> tuple[int, int]:
    """Returns the size of the final basis, or -1, and the number of rows that were taken up."""
    count, rounding, taken = len(basis.rows), 16 * EPS * np.sqrt(len(z)), 0
    size = admit(basis, state.wanted, shared, shared)
    for p in range(count):
        state.open[p] = 1
    for j in range(size):
        state.open[basis.members[j]] = 0
    for p in range(count):
        state.sides[p] *= 1 - state.open[p]
    reach = start(basis, state, z, shared)
    _tighten(basis, state, shared, size, state.travel)
    slack = rounding * max(reach, magnitude(state.values))
    size = _crash_start(basis, state, shared, size, slack)
    size = _drop_constraints(basis, state, shared, size, slack)
    for _ in range(8):
        before = taken
        p, excess = _most_violated(state)
        while excess > slack:
            size, taken = _add_constraint(basis, state, p, shared, size), taken + 1
            if size < 0 or taken > 10 * count + 50 or stopped(queue):
                return -1, taken
            p, excess = _most_violated(state)
        if taken > before:
            size = _drop_constraints(basis, state, shared, size, slack)
        miss = finish(basis, state, z, size, rounding * reach)
        slack = rounding * max(reach, magnitude(state.x))
        before, size = size, _release_pulling(basis, state, shared, size, slack)
        if size < before:
            size = _drop_constraints(basis, state, shared, size, slack)
        elif not _most_violated(state)[1] > slack:
            break
    else:
        return -1, taken

    allowed = accuracy * magnitude(state.x) + rounding * reach
    sound = miss <= allowed and magnitude(state.held) * EPS <= 1e3 * allowed
    for p in range(count):
        sound &= (state.low[p] - allowed <= state.values[p]) & (
            state.values[p] <= state.high[p] + allowed
        )
    return size if sound else -1, taken
