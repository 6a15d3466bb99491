"""Dense rows and a box, by the dual active-set method of Goldfarb and Idnani.

It takes up one violated row at a time, as Dykstra's algorithm does, but keeps the rows that it
already holds exactly tight, so it cannot stall and it ends at the answer. It works on products of
rows, which a shared matrix computes once, and then checks the answer on the rows themselves. A
sample that it cannot vouch for is left to a sturdier method.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .basis import (
    DEPENDENT,
    Basis,
    admit,
    append,
    combine,
    copy,
    multiply,
    new_basis,
    reduce,
    remove,
    solve_upper,
    take_matrix,
)
from .jit import builder, inline, kernel, own, step
from .tasks import claim, stopped
from .tiles import AT_LOWER, AT_UPPER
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

EPS = np.finfo(np.float64).eps


class State(NamedTuple):
    x: ndarray
    values: ndarray
    """Of each constraint at the current point, which `x` catches up with in `_refine`."""
    low: ndarray
    high: ndarray
    sides: ndarray
    """Per constraint: 1 or -1 for the bound that holds it, or 0."""
    open: ndarray
    """Per constraint: 1 if it may be taken up."""
    wanted: ndarray
    held: ndarray
    """Per member: its multiplier. Those of the shared members are only found in `_finish`."""
    direction: ndarray
    origin: ndarray
    """`values` where only the shared members are tight."""
    travel: ndarray
    """Per member: the distance from `z` along its orthonormal direction."""


@builder
def _new_state(basis: Basis) -> State:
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
def _magnitude(values: ndarray) -> float:
    """The largest magnitude, or NaN if any is not finite."""
    top = probe = splat(values, 0)
    for i in range(0, len(values), LANES):
        value = load(values, i)
        top, probe = maximum(abs(value), top), probe + value * 0
    return largest(top) + total(probe)


@inline
def _miss(state: State, p: int) -> float:
    return state.values[p] - (state.high[p] if state.sides[p] > 0 else state.low[p])


@inline
def _advance(basis: Basis, state: State, j: int, length: float) -> None:
    """Move along the `j`th orthonormal direction."""
    across = len(state.values)
    for i in range(0, across, LANES):
        store(state.values, i, load(state.values, i) - load(basis.table, j * across + i) * length)


@step
def _tighten(basis: Basis, state: State, first: int, last: int, travel: ndarray) -> None:
    """Make these members tight in turn. Each move leaves the members before it as they are."""
    for j in range(first, last):
        length = travel[j] = _miss(state, basis.members[j]) * basis.factor[j, j]
        _advance(basis, state, j, length)


@inline
def _place(state: State, z: ndarray) -> None:
    for j in range(0, len(state.x), LANES):
        store(state.x, j, load_some(z, j, len(z) - j, z))


@step
def _start(basis: Basis, state: State, z: ndarray, shared: int) -> float:
    """Go from `z` to the shared members. Returns the largest magnitude in `z`."""
    _place(state, z)
    multiply(basis, state.x, state.values)
    _tighten(basis, state, 0, shared, state.travel)
    copy(state.origin, state.values, len(state.values))
    return _magnitude(state.x)


@step
def _finish(basis: Basis, state: State, z: ndarray, size: int, slack: float) -> float:
    """Find `x`, and refine it until the members are tight. Returns by how much they still miss."""
    _place(state, z)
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
            miss = max(miss, abs(_miss(state, basis.members[j])))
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


_LANE = np.arange(LANES, dtype=np.float64)


@inline
def _release(basis: Basis, state: State, place: int, size: int) -> int:
    p = basis.members[place]
    state.sides[p], state.open[p] = 0, 1
    for j in range(place, size - 1):
        state.held[j] = state.held[j + 1]
    state.held[size - 1] = 0
    return remove(basis, place, size)


@step
def _take_up(basis: Basis, state: State, p: int, shared: int, size: int) -> int:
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
def _grab(basis: Basis, state: State, shared: int, size: int, slack: float) -> int:
    """Take up violated rows without watching the multipliers, which is cheap and mostly right."""
    while True:
        p, excess = _most_violated(state)
        pivot = reduce(basis, p, shared, size) if excess > slack else 0.0
        if not pivot > _CLEAR:
            return size
        state.sides[p], state.open[p] = 1 if state.values[p] > state.high[p] else -1, 0
        size = append(basis, p, size, pivot)
        length = state.travel[size - 1] = _miss(state, p) * basis.factor[size - 1, size - 1]
        _advance(basis, state, size - 1, length)


_CLEAR = 0.1


@step
def _release_pulling(basis: Basis, state: State, shared: int, size: int, slack: float) -> int:
    for j in range(size - 1, shared - 1, -1):
        p = basis.members[j]
        if state.sides[p] * state.held[j] < -slack and state.low[p] != state.high[p]:
            size = _release(basis, state, j, size)
    return size


@step
def _settle(basis: Basis, state: State, shared: int, size: int, slack: float) -> int:
    """Make the members tight afresh, and let go of those that would pull rather than push."""
    while True:
        copy(state.values, state.origin, len(state.values))
        _tighten(basis, state, shared, size, state.travel)
        solve_upper(basis, state.travel, state.held, shared, size)
        before, size = size, _release_pulling(basis, state, shared, size, slack)
        if size == before:
            return size


@step
def _solve(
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
    reach = _start(basis, state, z, shared)
    _tighten(basis, state, shared, size, state.travel)
    slack = rounding * max(reach, _magnitude(state.values))
    size = _grab(basis, state, shared, size, slack)
    size = _settle(basis, state, shared, size, slack)
    for _ in range(8):
        before = taken
        p, excess = _most_violated(state)
        while excess > slack:
            size, taken = _take_up(basis, state, p, shared, size), taken + 1
            if size < 0 or taken > 10 * count + 50 or stopped(queue):
                return -1, taken
            p, excess = _most_violated(state)
        if taken > before:
            size = _settle(basis, state, shared, size, slack)
        miss = _finish(basis, state, z, size, rounding * reach)
        slack = rounding * max(reach, _magnitude(state.x))
        before, size = size, _release_pulling(basis, state, shared, size, slack)
        if size < before:
            size = _settle(basis, state, shared, size, slack)
        elif not _most_violated(state)[1] > slack:
            break
    else:
        return -1, taken

    allowed = accuracy * _magnitude(state.x) + rounding * reach
    sound = miss <= allowed and _magnitude(state.held) * EPS <= 1e3 * allowed
    for p in range(count):
        sound &= (state.low[p] - allowed <= state.values[p]) & (
            state.values[p] <= state.high[p] + allowed
        )
    return size if sound else -1, taken


@kernel
def project(
    queue: ndarray,
    z: ndarray,
    matrix: ndarray,
    row_lower: ndarray,
    row_upper: ndarray,
    lower: ndarray,
    upper: ndarray,
    common: ndarray,
    accuracy: float,
    x: ndarray,
    multipliers: ndarray,
    sides: ndarray,
    codes: ndarray,
    cycles: ndarray,
) -> None:
    """`multipliers` holds a guess on entry. `cycles` is 0 for a sample that was not solved.

    `common` marks the rows of a shared matrix that are equalities in every sample.
    """
    _, height, width = matrix.shape
    boxed = lower.shape[1] > 0
    basis = new_basis(height, width, boxed, len(matrix) == 1 < len(sides))
    state = _new_state(basis)
    shared = _share(basis, state, matrix, common)
    for b in claim(queue):
        if len(matrix) > 1:
            take_matrix(basis, matrix[b])
        low, high = own(lower, b), own(upper, b)
        sound = _pose(basis, state, own(row_lower, b), own(row_upper, b), low, high, common)
        _guess(basis, state, z[b], multipliers[b])
        size, taken = _solve(basis, state, z[b], shared, accuracy, queue) if sound else (-1, 0)
        cycles[b] = 0 if size < 0 else 1 + taken // (len(basis.rows) + 1)
        _report(basis, state, size, z[b], low, high, x[b], multipliers[b], sides[b], codes[b])


@step
def _share(basis: Basis, state: State, matrix: ndarray, common: ndarray) -> int:
    """Factorise, once, the rows that every sample holds."""
    if len(matrix) > 1:
        return 0
    take_matrix(basis, matrix[0])
    for p in range(len(common)):
        state.wanted[p] = common[p]
    return admit(basis, state.wanted, -1, 0)


@step
def _pose(
    basis: Basis,
    state: State,
    row_lower: ndarray,
    row_upper: ndarray,
    lower: ndarray,
    upper: ndarray,
    common: ndarray,
) -> bool:
    height, sound = len(row_lower), True
    for p in range(len(basis.rows)):
        if p < height:
            low, high = row_lower[p] * basis.scales[p], row_upper[p] * basis.scales[p]
        else:
            low, high = lower[p - height], upper[p - height]
        sound &= low <= high and low < np.inf and high > -np.inf
        state.low[p], state.high[p], state.sides[p] = low, high, low == high
        state.wanted[p] = low == high and not (p < len(common) and common[p])
    return sound


@step
def _guess(basis: Basis, state: State, z: ndarray, multipliers: ndarray) -> None:
    """Ask for the rows that a warm start held, and the bounds that those rows then press on."""
    height, warm = len(multipliers), False
    for p in range(height):
        warm |= multipliers[p] != 0
    if not warm:
        return
    _place(state, z)
    for p in range(height):
        basis.weights[p] = multipliers[p] / basis.scales[p]
    combine(state.x, state.x, -1.0, basis.weights, basis.rows, basis.order, 0, height)
    for p in range(len(basis.rows)):
        low, high = state.low[p], state.high[p]
        if p < height:
            side = (multipliers[p] > 0 and high < np.inf) - (multipliers[p] < 0 and low > -np.inf)
        else:
            side = (state.x[p - height] > high) - (state.x[p - height] < low)
        if side != 0 and low != high:
            state.sides[p], state.wanted[p] = side, True


@step
def _report(
    basis: Basis,
    state: State,
    size: int,
    z: ndarray,
    lower: ndarray,
    upper: ndarray,
    x: ndarray,
    multipliers: ndarray,
    sides: ndarray,
    codes: ndarray,
) -> None:
    height = len(sides)
    for p in range(height):
        multipliers[p] = 0
        sides[p] = 1 if state.low[p] == state.high[p] else state.sides[p]
    for j in range(size):
        p = basis.members[j]
        if p < height and state.low[p] == state.high[p]:
            sides[p] = -1 if state.held[j] < 0 else 1
            multipliers[p] = state.held[j] * basis.scales[p]
        elif p < height:
            multipliers[p] = max(state.held[j] * sides[p], 0.0) * sides[p] * basis.scales[p]
    for j in range(len(x)):
        x[j], codes[j] = state.x[j], 0
    for j in range(len(lower)):
        side = state.sides[height + j]
        if lower[j] == upper[j]:
            side = 1.0 if z[j] > upper[j] else -1.0
        x[j] = (
            upper[j] if side > 0 else lower[j] if side < 0 else min(max(x[j], lower[j]), upper[j])
        )
        codes[j] = AT_UPPER if side > 0 else AT_LOWER if side < 0 else 0


@kernel
def tangent(
    queue: ndarray,
    gradient: ndarray,
    targets: ndarray,
    matrix: ndarray,
    sides: ndarray,
    codes: ndarray,
    boxed: bool,
    common: ndarray,
    accuracy: float,
    v: ndarray,
    mu: ndarray,
    unsolved: ndarray,
) -> None:
    """The same projection, with the active constraints as equalities and the rest left out."""
    _, height, width = matrix.shape
    basis = new_basis(height, width, boxed, len(matrix) == 1 < len(sides))
    state = _new_state(basis)
    shared = _share(basis, state, matrix, common)
    for b in claim(queue):
        if len(matrix) > 1:
            take_matrix(basis, matrix[b])
        face = (own(targets, b), sides[b], codes[b], common)
        unsolved[b] = not _split(basis, state, gradient[b], *face, shared, accuracy, v[b], mu[b])


@step
def _split(
    basis: Basis,
    state: State,
    gradient: ndarray,
    targets: ndarray,
    sides: ndarray,
    codes: ndarray,
    common: ndarray,
    shared: int,
    accuracy: float,
    v: ndarray,
    mu: ndarray,
) -> bool:
    height, count = len(sides), len(basis.rows)
    for p in range(count):
        active = (sides[p] if p < height else codes[p - height]) != 0
        state.high[p] = targets[p] * basis.scales[p] if active and p < height else 0.0
        state.sides[p], state.wanted[p] = active, active and not (p < len(common) and common[p])
    size = admit(basis, state.wanted, shared, shared)
    extent = _start(basis, state, gradient, size) + _magnitude(state.high)
    _finish(basis, state, gradient, size, 16 * EPS * np.sqrt(len(v)) * extent)
    sound = True
    for p in range(count):
        sound &= state.sides[p] == 0 or abs(_miss(state, p)) <= accuracy * extent
    for j in range(len(v)):
        v[j] = state.x[j] if codes[j] == 0 else 0.0
    for p in range(height):
        mu[p] = 0
    for j in range(size):
        if basis.members[j] < height:
            mu[basis.members[j]] = state.held[j] * basis.scales[basis.members[j]]
    return sound
