"""Splitting sparse rows into independent components, each laid out as tiles.

A component's rows are in breadth-first order (Cuthill and McKee 1969), so that rows which share
variables lie close together.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...jit.compiler import kernel, step
from ...jit.door import check_indices
from ...jit.pointers import Arena, Pointer, integers, new_arena, pointer_to, release
from ...jit.vectors import LANES

ROWS, ENTRIES, SLOTS, FRONT = range(4)


class Components(NamedTuple):
    """Rows and actuators that share no entry with another component's.

    An actuator is a variable over the whole horizon. Without rate limits, the horizon is 1. A slot
    is a place in a component's tiles.
    """

    starts: ndarray
    """For each component and one more, where its ROWS and its actuators start."""
    rows: ndarray
    entry_starts: ndarray
    entries: ndarray
    """The entries, by row in that order."""
    slots: ndarray
    """For each of those entries, its variable's slot."""
    actuators: ndarray
    """Each as the flat index of its first step."""
    most: ndarray
    """The most ROWS, ENTRIES and SLOTS of any component, and the search's widest FRONT."""


def analyse(indices: ndarray, height: int, size: int, steps: int, width: int) -> Components:
    """`indices` has the row and column of each entry, for variables shaped (..., steps, width)."""
    check_indices(indices[0], height, "row")
    check_indices(indices[1], size, "column")
    lengths = (height + 2, 2), height, height + 1, *indices.shape[1:] * 2, size // steps, 4
    layout = Components._make(np.zeros(length, np.int64) for length in lengths)
    count = _search(indices, steps, width, layout)
    return layout._replace(starts=layout.starts[: count + 1])


@step
def _sort(arena: Arena, keys: Pointer, total: int, count: int) -> tuple[Pointer, Pointer]:
    """A stable counting sort: where each key's items start, and the items."""
    starts, items = integers(arena, count + 2), integers(arena, total)
    for item in range(total):
        starts[keys[item] + 2] += 1
    for key in range(count):
        starts[key + 2] += starts[key + 1]
    for item in range(total):
        items[starts[keys[item] + 1]] = item
        starts[keys[item] + 1] += 1
    return starts, items


@kernel
def _search(indices: ndarray, steps: int, width: int, layout: Components) -> int:
    """Fill `layout`, and return the number of components."""
    arena, total, height, count = (
        new_arena(),
        len(layout.slots),
        len(layout.rows),
        len(layout.actuators),
    )
    row_of, column_of = pointer_to(indices, 0), pointer_to(indices, total)
    starts, rows, most = (
        pointer_to(layout.starts, 0),
        pointer_to(layout.rows, 0),
        pointer_to(layout.most, 0),
    )
    entries, slots = pointer_to(layout.entries, 0), pointer_to(layout.slots, 0)
    entry_starts, actuators = pointer_to(layout.entry_starts, 0), pointer_to(layout.actuators, 0)
    owners, times = integers(arena, total), integers(arena, total)
    for entry in range(total):
        line = column_of[entry] // width if steps > 1 else 0
        times[entry] = line % steps if steps > 1 else 0
        owners[entry] = (
            column_of[entry] - (line - line // steps) * width if steps > 1 else column_of[entry]
        )
    row_starts, by_row = _sort(arena, row_of, total, height)
    owner_starts, by_owner = _sort(arena, owners, total, count)
    is_seen, places = integers(arena, height), integers(arena, count)

    components = done = queued = placed = 0
    for seed in range(height + 1):
        if seed < height and is_seen[seed]:
            continue
        first_row, first = queued, placed
        if seed < height:
            rows[queued], is_seen[seed], queued = seed, 1, queued + 1
        else:  # the last component takes the actuators that no row touches
            for owner in range(count):
                if owner_starts[owner] == owner_starts[owner + 1]:
                    actuators[placed], placed = owner, placed + 1
        while done < queued:
            at = entry_starts[done]
            for i in range(row_starts[rows[done]], row_starts[rows[done] + 1]):
                owner = owners[by_row[i]]
                if places[owner] == 0:
                    local = placed - first
                    places[owner] = 1 + local // LANES * steps * LANES + local % LANES
                    actuators[placed], placed = owner, placed + 1
                    for j in range(owner_starts[owner], owner_starts[owner + 1]):
                        row = row_of[by_owner[j]]
                        if not is_seen[row]:
                            rows[queued], is_seen[row], queued = row, 1, queued + 1
                entries[at], slots[at] = by_row[i], places[owner] - 1 + times[by_row[i]] * LANES
                at += 1
            done += 1
            entry_starts[done], most[FRONT] = at, max(most[FRONT], queued - done)
        components += 1
        starts[2 * components], starts[2 * components + 1] = queued, placed
        most[ROWS] = max(most[ROWS], queued - first_row)
        most[ENTRIES] = max(most[ENTRIES], entry_starts[queued] - entry_starts[first_row])
        most[SLOTS] = max(most[SLOTS], (placed - first + LANES - 1) // LANES * LANES * steps)
    for i in range(count if steps > 1 else 0):
        actuators[i] += actuators[i] // width * (steps - 1) * width
    release(arena)
    return components
