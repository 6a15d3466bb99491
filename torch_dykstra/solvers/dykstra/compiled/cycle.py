"""One cycle of Dykstra's algorithm over a box, rows and a rate limit, with a sample in each lane.

Rows have unit length, and are visited one at a time (Hildreth 1957). Every increment has a *slot*:
an entry of x for a box, a rate limit or a plane, and a multiplier for a row.
"""

from typing import Any, NamedTuple

from ....jit.compiler import inline, step
from ....jit.pointers import Pointer, Table
from ....jit.vectors import LANES, as_scalars, maximum, minimum, splat, where
from ...rate_limits import programme, tiles

BOX, ROWS, PLANE, RATES = range(4)
KIND, SLOT, SIZE, ROW, HEIGHT, INVERSE, FIELDS = range(7)
"""A block's fields: its slots, its rows, and for a plane the rows of their pseudo-inverse."""


class Sets(NamedTuple):
    blocks: Table
    block_count: int
    n: int
    m: int
    slots: int
    starts: Pointer
    columns: Pointer
    values: Pointer
    shared: bool
    """Whether `values` holds one number for each entry of the matrix, and not a vector."""
    dense: bool
    """Whether every row has every column, in order."""
    low: Pointer
    high: Pointer
    offsets: Pointer
    lower: Pointer
    upper: Pointer


class Rates(NamedTuple):
    width: int
    actuators: int
    """In the sample, which may hold several plans."""
    tiles: tiles.Tiles
    """One for each actuator. They keep the codes of the latest projection."""


class State(NamedTuple):
    z: Pointer
    x: Pointer
    start: Pointer
    """x before the cycle."""
    increments: Pointer
    normals: Pointer
    """By slot, as are the next two: the increment that the visit found."""
    moves: Pointer
    points: Pointer
    first: Pointer
    """Scratch, like the next two, of the size of x."""
    second: Pointer
    third: Pointer


@inline
def coefficient(sets: Sets, k: int) -> Any:
    return splat(sets.low, as_scalars(sets.values)[k]) if sets.shared else sets.values[k]


@inline
def dot(sets: Sets, row: int, x: Pointer, first: int) -> Any:
    """With the vector that starts at `first`."""
    value = splat(x, 0)
    for k in range(sets.starts[row], sets.starts[row + 1]):
        value = value + coefficient(sets, k) * x[first + sets.columns[k]]
    return value


@inline
def subtract(sets: Sets, row: int, amount: Any, x: Pointer) -> None:
    for k in range(sets.starts[row], sets.starts[row + 1]):
        j = sets.columns[k]
        x[j] = x[j] - amount * coefficient(sets, k)


@inline
def clip(value: Any, low: Pointer, high: Pointer, i: int) -> Any:
    return minimum(high[i], maximum(low[i], value))


@inline
def peak(table: Pointer, count: int) -> Any:
    largest = splat(table, 0)
    for i in range(count):
        largest = maximum(abs(table[i]), largest)
    return largest


@inline
def copy(source: Pointer, count: int, target: Pointer) -> None:
    for i in range(count):
        target[i] = source[i]


@inline
def _record(state: State, slot: int, handed: Any, normal: Any, move: Any, point: Any) -> Any:
    state.increments[slot] = normal + (state.increments[slot] - handed)
    state.normals[slot] = normal
    state.moves[slot] = move
    state.points[slot] = point
    return move * move


@inline
def entry(rates: Any, actuator: int, k: int) -> int:
    """The place in x of an actuator's step."""
    plan, column = divmod(actuator, rates.width)
    return (plan * rates.tiles.steps + k) * rates.width + column


@step
def project_rates(rates: Any, v: Pointer) -> None:
    """In place."""
    steps, width = rates.tiles.steps, rates.width
    for actuator in range(rates.actuators):
        first = entry(rates, actuator, 0)
        for k in range(steps):
            rates.tiles.z[actuator * steps + k] = tiles.tame(v[first + k * width])
    programme.project(rates.tiles, rates.actuators * LANES)
    for actuator in range(rates.actuators):
        first = entry(rates, actuator, 0)
        for k in range(steps):
            v[first + k * width] = rates.tiles.x[actuator * steps + k]


@inline
def _visit_row(sets: Sets, state: State, row: int, slot: int, value: Any, beta: Any) -> Any:
    """The move along a row whose product with x is `value`."""
    handed = beta * state.increments[slot]
    point = clip(value + handed, sets.low, sets.high, row)
    _record(state, slot, handed, (value + handed) - point, value - point, point)
    return value - point


@step
def _sweep_dense_rows(sets: Sets, state: State, block: Pointer, beta: Any) -> Any:
    """x runs one move behind, so that a row's sum need not wait for the row before it."""
    x, n, row, slot, size = state.x, sets.n, block[ROW], block[SLOT], block[SIZE]
    value = dot(sets, row, x, 0)
    change = owed = splat(x, 0)
    for i in range(size):
        before, this = (row + max(i - 1, 0)) * n, (row + i) * n
        following = (row + min(i + 1, size - 1)) * n
        early = overlap = splat(x, 0)
        for j in range(n):
            entry = coefficient(sets, following + j)
            moved = x[j] = x[j] - owed * coefficient(sets, before + j)
            early, overlap = early + moved * entry, overlap + coefficient(sets, this + j) * entry
        owed = _visit_row(sets, state, row + i, slot + i, value, beta)
        change, value = change + owed * owed, early - owed * overlap
    subtract(sets, row + size - 1, owed, x)
    return change


@step
def sweep(sets: Sets, rates: Rates | None, state: State, beta: Any) -> Any:
    """Visit the blocks in turn, handing each `beta` times its increment. Returns c_I."""
    x, y, landed, change = state.x, state.increments, state.first, splat(state.x, 0)
    for b in range(sets.block_count):
        block = sets.blocks[b]
        slot, row = block[SLOT], block[ROW]
        if block[KIND] == ROWS and sets.dense and block[SIZE]:
            change = change + _sweep_dense_rows(sets, state, block, beta)
        elif block[KIND] == ROWS:
            for i in range(block[SIZE]):
                move = _visit_row(sets, state, row + i, slot + i, dot(sets, row + i, x, 0), beta)
                subtract(sets, row + i, move, x)
                change = change + move * move
        elif block[KIND] == PLANE:
            # The increment is normal to the plane, so adding it first would only add rounding.
            for j in range(sets.n):
                landed[j] = 0
            for i in range(block[HEIGHT]):
                excess = dot(sets, row + i, x, 0) - sets.high[row + i]
                subtract(sets, block[INVERSE] + i, -excess, landed)
            for j in range(sets.n):
                handed, move = beta * y[slot + j], landed[j]
                x[j] = x[j] - move
                change = change + _record(state, slot + j, handed, handed + move, move, x[j])
        else:
            is_box = block[KIND] == BOX
            if rates is not None and not is_box:
                for j in range(sets.n):
                    landed[j] = x[j] + beta * y[slot + j]
                project_rates(rates, landed)
            for j in range(sets.n):
                before, handed = x[j], beta * y[slot + j]
                wish = before + handed
                point = clip(wish, sets.lower, sets.upper, j) if is_box else landed[j]
                x[j] = point
                change = change + _record(
                    state, slot + j, handed, wish - point, before - point, point
                )
    return change


@step
def anchor(sets: Sets, state: State, eps: float) -> None:
    """Free x of the rounding that the cycles gather, where that is the larger."""
    anchored, sizes, part = state.first, state.second, state.third
    for j in range(sets.n):
        anchored[j] = state.z[j]
        sizes[j] = abs(state.z[j])
    for b in range(sets.block_count):
        block = sets.blocks[b]
        is_rows = block[KIND] == ROWS
        for j in range(sets.n):
            part[j] = splat(part, 0) if is_rows else -state.increments[block[SLOT] + j]
        for i in range(block[SIZE] * is_rows):
            subtract(sets, block[ROW] + i, state.increments[block[SLOT] + i], part)
        for j in range(sets.n):
            anchored[j] = anchored[j] + part[j]
            sizes[j] = sizes[j] + abs(part[j])
    for j in range(sets.n):
        drifted = abs(anchored[j] - state.x[j]) > 4 * eps * sizes[j]
        state.x[j] = where(drifted, anchored[j], state.x[j])
