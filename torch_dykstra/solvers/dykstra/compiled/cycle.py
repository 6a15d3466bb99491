"""One cycle of Dykstra's algorithm. Rows are visited one at a time (Hildreth 1957).

Each block is handed `beta` times its increment. Each visit returns its part of c_I.
"""

from typing import Any

from ....jit.compiler import inline, step
from ....jit.pointers import Pointer
from ....jit.vectors import LANES, splat, where
from ...rate_limits import programme
from ...rate_limits.tiles import tame
from ..thresholds import SUM_ROUNDING
from .layout import (
    BOX,
    HEIGHT,
    INVERSE,
    KIND,
    PLANE,
    ROW,
    ROWS,
    SIZE,
    SLOT,
    Rates,
    Sets,
    State,
    clamp,
    coefficient,
    dot,
    place,
    subtract,
)


@step
def sweep(sets: Sets, rates: Rates | None, state: State, beta: Any) -> Any:
    """Visit the blocks in turn. Returns c_I."""
    change = splat(state.x, 0)
    for b in range(sets.block_count):
        block = sets.blocks[b]
        if block[KIND] == BOX:
            change = change + _visit_box(sets, state, block[SLOT], beta)
        elif block[KIND] == PLANE:
            change = change + _visit_plane(sets, state, block, beta)
        elif block[KIND] == ROWS and sets.is_dense and block[SIZE]:
            change = change + _visit_dense_rows(sets, state, block, beta)
        elif block[KIND] == ROWS:
            change = change + _visit_rows(sets, state, block, beta)
        elif rates is not None:
            change = change + _visit_rates(sets.n, rates, state, block[SLOT], beta)
    return change


@inline
def _record(state: State, slot: int, handed: Any, normal: Any, move: Any, point: Any) -> Any:
    """What a visit did in one slot. Returns the square of the move."""
    state.increments[slot] = normal + (state.increments[slot] - handed)
    state.normals[slot] = normal
    state.moves[slot] = move
    state.points[slot] = point
    return move * move


@inline
def _visit_box(sets: Sets, state: State, slot: int, beta: Any) -> Any:
    change = splat(state.x, 0)
    for j in range(sets.n):
        x = state.x[j]
        handed = beta * state.increments[slot + j]
        point = state.x[j] = clamp(x + handed, sets.lower[j], sets.upper[j])
        change = change + _record(state, slot + j, handed, (x + handed) - point, x - point, point)
    return change


@inline
def _visit_plane(sets: Sets, state: State, block: Pointer, beta: Any) -> Any:
    """The increment is normal to the plane, so adding it first would only add rounding."""
    move = state.scratch[0]
    for j in range(sets.n):
        move[j] = 0
    for i in range(block[HEIGHT]):
        residual = dot(sets, block[ROW] + i, state.x) - sets.high[block[ROW] + i]
        subtract(sets, block[INVERSE] + i, -residual, move)
    slot = block[SLOT]
    change = splat(state.x, 0)
    for j in range(sets.n):
        handed = beta * state.increments[slot + j]
        point = state.x[j] = state.x[j] - move[j]
        change = change + _record(state, slot + j, handed, handed + move[j], move[j], point)
    return change


@inline
def _visit_row(sets: Sets, state: State, row: int, slot: int, value: Any, beta: Any) -> Any:
    """Returns the move along a row whose product with x is `value`, and leaves x to the caller."""
    handed = beta * state.increments[slot]
    point = clamp(value + handed, sets.low[row], sets.high[row])
    _record(state, slot, handed, (value + handed) - point, value - point, point)
    return value - point


@inline
def _visit_rows(sets: Sets, state: State, block: Pointer, beta: Any) -> Any:
    row, slot = block[ROW], block[SLOT]
    change = splat(state.x, 0)
    for i in range(block[SIZE]):
        move = _visit_row(sets, state, row + i, slot + i, dot(sets, row + i, state.x), beta)
        subtract(sets, row + i, move, state.x)
        change = change + move * move
    return change


@step
def _visit_dense_rows(sets: Sets, state: State, block: Pointer, beta: Any) -> Any:
    """x runs one move behind, so that a row's sum need not wait for the row before it."""
    x = state.x
    row, slot = block[ROW], block[SLOT]
    last = block[SIZE] - 1
    value = dot(sets, row, x)
    change = move = splat(x, 0)
    for i in range(last + 1):
        before = (row + max(i - 1, 0)) * sets.n
        this = (row + i) * sets.n
        following = (row + min(i + 1, last)) * sets.n
        next_value = overlap = splat(x, 0)
        for j in range(sets.n):
            entry = coefficient(sets, following + j)
            moved = x[j] = x[j] - move * coefficient(sets, before + j)
            next_value = next_value + moved * entry
            overlap = overlap + coefficient(sets, this + j) * entry
        move = _visit_row(sets, state, row + i, slot + i, value, beta)
        change = change + move * move
        value = next_value - move * overlap
    subtract(sets, row + last, move, x)
    return change


@inline
def _visit_rates(n: int, rates: Any, state: State, slot: int, beta: Any) -> Any:
    points = state.scratch[0]
    for j in range(n):
        points[j] = state.x[j] + beta * state.increments[slot + j]
    project_rates(rates, points)
    change = splat(state.x, 0)
    for j in range(n):
        x = state.x[j]
        handed = beta * state.increments[slot + j]
        point = state.x[j] = points[j]
        change = change + _record(state, slot + j, handed, (x + handed) - point, x - point, point)
    return change


@step
def project_rates(rates: Any, v: Pointer) -> None:
    """In place."""
    tiles = rates.tiles
    for actuator in range(rates.actuators):
        first = place(rates, actuator, 0)
        for k in range(tiles.steps):
            tiles.z[actuator * tiles.steps + k] = tame(v[first + k * rates.width])
    programme.project(tiles, rates.actuators * LANES)
    for actuator in range(rates.actuators):
        first = place(rates, actuator, 0)
        for k in range(tiles.steps):
            v[first + k * rates.width] = tiles.x[actuator * tiles.steps + k]


@step
def anchor(sets: Sets, state: State) -> None:
    """Free x of the rounding that the cycles gather, where that is the larger."""
    exact, terms, part = state.scratch[0], state.scratch[1], state.scratch[2]
    for j in range(sets.n):
        exact[j] = state.z[j]
        terms[j] = abs(state.z[j])
    for b in range(sets.block_count):
        block = sets.blocks[b]
        is_rows = block[KIND] == ROWS
        for j in range(sets.n):
            part[j] = splat(part, 0) if is_rows else -state.increments[block[SLOT] + j]
        for i in range(block[SIZE] if is_rows else 0):
            subtract(sets, block[ROW] + i, state.increments[block[SLOT] + i], part)
        for j in range(sets.n):
            exact[j] = exact[j] + part[j]
            terms[j] = terms[j] + abs(part[j])
    for j in range(sets.n):
        has_drifted = abs(exact[j] - state.x[j]) > SUM_ROUNDING * terms[j]
        state.x[j] = where(has_drifted, exact[j], state.x[j])
