"""Splitting sparse rows into components, which share no actuator with each other.

An *actuator* is a variable over the whole horizon. Without rate limits, the horizon is 1. A *slot*
is a variable's place in its component's tiles, which `rate_limits/tiles.py` describes.

A component's rows are in breadth-first order (Cuthill and McKee 1969), so that rows which share
variables lie close together.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...jit.compiler import inline, kernel, step
from ...jit.door import check_indices
from ...jit.pointers import Arena, Pointer, integers, new_arena, pointer_to, release
from ...jit.references import refer
from ...jit.vectors import LANES


class Order(NamedTuple):
    """The rows, entries and actuators, listed by component."""

    row_starts: ndarray
    """For each component and one more. The last has no rows, and the actuators that none touch."""
    rows: ndarray
    entry_starts: ndarray
    """For each of those rows and one more."""
    entries: ndarray
    slots: ndarray
    """Of those entries' variables."""
    actuator_starts: ndarray
    actuators: ndarray


class Sizes(NamedTuple):
    """The most that any component has."""

    rows: int
    entries: int
    slots: int
    front: int
    """Of the search: about how far apart rows that share a variable may lie."""


class Components(NamedTuple):
    """For variables that are shaped (..., steps, width)."""

    total: int
    """How many there are."""
    height: int
    size: int
    """Of a sample."""
    steps: int
    width: int
    order: Order
    most: Sizes


def analyse(indices: ndarray, height: int, size: int, steps: int, width: int) -> Components:
    """`indices` has the row and the column of each entry."""
    check_indices(indices[0], height, "row")
    check_indices(indices[1], size, "column")
    order = Order(
        row_starts=np.zeros(height + 2, np.int64),
        rows=np.zeros(height, np.int64),
        entry_starts=np.zeros(height + 1, np.int64),
        entries=np.zeros(indices.shape[1], np.int64),
        slots=np.zeros(indices.shape[1], np.int32),
        actuator_starts=np.zeros(height + 2, np.int64),
        actuators=np.zeros(size // steps, np.int64),
    )
    count, *most = _search(indices, steps, width, order)
    order = order._replace(row_starts=order.row_starts[: count + 1])
    return Components(count, height, size, steps, width, order, Sizes(*most))


@inline
def slot_of(lane: int, time: int, steps: int) -> int:
    """For a component's actuator number `lane`. `& -LANES` rounds it down to a whole tile."""
    return (lane & -LANES) * steps + time * LANES + lane % LANES


@inline
def whole_tiles(actuators: int) -> int:
    """The lanes that so many actuators take."""
    return (actuators + LANES - 1) & -LANES


class _Groups(NamedTuple):
    """The entries, grouped by a key."""

    keys: Pointer
    """Of each entry."""
    starts: Pointer
    entries: Pointer


class _Search(NamedTuple):
    by_row: _Groups
    by_actuator: _Groups
    times: Pointer
    """Of each entry's variable."""
    steps: int
    is_queued: Pointer
    """Per row."""
    lanes: Pointer
    """Per actuator: one more than its number in its component, or 0 until it is reached."""


@kernel
def _search(indices: ndarray, steps: int, width: int, filled: Order) -> tuple[int, ...]:
    """Returns the number of components, and then their `Sizes`."""
    arena = new_arena()
    height, actuator_count = len(filled.rows), len(filled.actuators)
    search = _new_search(arena, indices, height, actuator_count, steps, width)
    order = refer(filled)
    count = front = 0
    for seed in range(height):
        if not search.is_queued[seed]:
            front = max(front, _grow_component(search, order, count, seed))
            count += 1
    _add_untouched(search, order, count, actuator_count)
    release(arena)
    rows, entries, actuators = _largest(order, count + 1)
    return count + 1, rows, entries, whole_tiles(actuators) * steps, front


@step
def _new_search(
    arena: Arena, indices: ndarray, height: int, actuator_count: int, steps: int, width: int
) -> _Search:
    count = indices.shape[1]
    actuators, times = pointer_to(indices, count), integers(arena, count)
    if steps > 1:
        columns, actuators = actuators, integers(arena, count)
        for entry in range(count):
            line, place = divmod(columns[entry], width)
            plan, times[entry] = divmod(line, steps)
            actuators[entry] = plan * width + place
    by_row = _group(arena, pointer_to(indices, 0), count, height)
    by_actuator = _group(arena, actuators, count, actuator_count)
    is_queued, lanes = integers(arena, height), integers(arena, actuator_count)
    return _Search(by_row, by_actuator, times, steps, is_queued, lanes)


@step
def _group(arena: Arena, keys: Pointer, entry_count: int, key_count: int) -> _Groups:
    """By a stable counting sort."""
    # The counts go two places up, so that `starts[key + 1]` can serve as that key's cursor. Once
    # its entries are placed, it has become the next key's start.
    starts, entries = integers(arena, key_count + 2), integers(arena, entry_count)
    for entry in range(entry_count):
        starts[keys[entry] + 2] += 1
    for key in range(key_count):
        starts[key + 2] += starts[key + 1]
    for entry in range(entry_count):
        entries[starts[keys[entry] + 1]] = entry
        starts[keys[entry] + 1] += 1
    return _Groups(keys, starts, entries)


@step
def _grow_component(search: _Search, order: Order, number: int, seed: int) -> int:
    """Breadth first from a row, with `order.rows` for the queue. Returns its greatest length."""
    head = order.row_starts[number]
    tail = _enqueue(search, order, head, seed)
    first_actuator = order.actuator_starts[number]
    actuator_count = front = 0
    while head < tail:
        row, place = order.rows[head], order.entry_starts[head]
        for k in range(search.by_row.starts[row], search.by_row.starts[row + 1]):
            entry = search.by_row.entries[k]
            actuator = search.by_actuator.keys[entry]
            if not search.lanes[actuator]:
                order.actuators[first_actuator + actuator_count] = actuator
                actuator_count += 1
                search.lanes[actuator] = actuator_count
                tail = _enqueue_rows_of(search, order, tail, actuator)
            order.entries[place] = entry
            lane = search.lanes[actuator] - 1
            order.slots[place] = slot_of(lane, search.times[entry], search.steps)
            place += 1
        head += 1
        order.entry_starts[head] = place
        front = max(front, tail - head)
    order.row_starts[number + 1] = tail
    order.actuator_starts[number + 1] = first_actuator + actuator_count
    return front


@inline
def _enqueue_rows_of(search: _Search, order: Order, tail: int, actuator: int) -> int:
    groups = search.by_actuator
    for k in range(groups.starts[actuator], groups.starts[actuator + 1]):
        tail = _enqueue(search, order, tail, search.by_row.keys[groups.entries[k]])
    return tail


@inline
def _enqueue(search: _Search, order: Order, tail: int, row: int) -> int:
    """Returns the queue's new end."""
    if search.is_queued[row]:
        return tail
    search.is_queued[row] = True
    order.rows[tail] = row
    return tail + 1


@inline
def _add_untouched(search: _Search, order: Order, number: int, actuator_count: int) -> None:
    end = order.actuator_starts[number]
    for actuator in range(actuator_count):
        if not search.lanes[actuator]:
            order.actuators[end] = actuator
            end += 1
    order.row_starts[number + 1] = order.row_starts[number]
    order.actuator_starts[number + 1] = end


@inline
def _largest(order: Order, count: int) -> tuple[int, int, int]:
    """The most rows, entries and actuators."""
    rows = entries = actuators = 0
    for number in range(count):
        first, last = order.row_starts[number], order.row_starts[number + 1]
        rows = max(rows, last - first)
        entries = max(entries, order.entry_starts[last] - order.entry_starts[first])
        starts = pointer_to(order.actuator_starts, number)
        actuators = max(actuators, starts[1] - starts[0])
    return rows, entries, actuators
