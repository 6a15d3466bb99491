"""One component's rows, restricted to the moves that keep the tight limits tight.

Those moves shift each free run of linked steps as a whole. With one column of B per run, the
curvature of the dual is B Bᵀ.
"""

import math
from typing import NamedTuple

from ...jit.compiler import step
from ...jit.pointers import Arena, Pointer, floats, integers, pointer_to
from ...jit.vectors import LANE, LANES, as_vectors, load, splat, store_some, where
from ...linalg.sparse_rows import SparseRows, indices, new_sparse_rows
from ..rate_limits.tiles import read_activity
from .components import ENTRIES, ROWS, SLOTS, Components


class Component(NamedTuple):
    height: int
    actuators: int
    steps: int
    size: int
    """How many slots it has."""
    rows: Pointer
    """Their numbers in the whole matrix."""


class Face(NamedTuple):
    rows: SparseRows
    """The component's rows, of unit length, over its slots."""
    scales: Pointer
    """What each row was multiplied by."""
    places: Pointer
    """Per slot, as are the next two: its variable. A spare lane repeats the last actuator."""
    runs: Pointer
    """The slot at which its run starts."""
    weights: Pointer
    """1 / √length of its run, or 0 if a limit holds that."""
    members: Pointer
    """The active rows."""
    reduced: SparseRows
    """B."""
    seen: Pointer
    """Per run: its latest entry in B."""


@step
def new_face(arena: Arena, most: Pointer) -> Face:
    height, entries, slots = most[ROWS], most[ENTRIES], most[SLOTS]
    per_slot = integers(arena, slots), indices(arena, slots), floats(arena, slots)
    rows, reduced = new_sparse_rows(arena, height, entries), new_sparse_rows(arena, height, entries)
    members, seen = integers(arena, height), indices(arena, slots)
    return Face(rows, floats(arena, height), *per_slot, members, reduced, seen)


@step
def take_component(
    face: Face, layout: Components, number: int, values: Pointer, steps: int, width: int
) -> Component:
    """Copy in one component's rows, and find its variables."""
    starts, rows = pointer_to(layout.starts, 2 * number), face.rows
    height, count = starts[2] - starts[0], starts[3] - starts[1]
    entry_starts = pointer_to(layout.entry_starts, starts[0])
    entries, slots = (
        pointer_to(layout.entries, entry_starts[0]),
        pointer_to(layout.slots, entry_starts[0]),
    )
    for i in range(height):
        end = rows.starts[i + 1] = entry_starts[i + 1] - entry_starts[0]
        squares = 0.0
        for entry in range(rows.starts[i], end):
            value = rows.values[entry] = values[entries[entry]]
            rows.columns[entry], squares = slots[entry], squares + value * value
        scale = face.scales[i] = 1.0 if squares == 0 else 1 / math.sqrt(squares) + squares * 0
        for entry in range(rows.starts[i], end):
            rows.values[entry] *= scale
    actuators, lanes = pointer_to(layout.actuators, starts[1]), (count + LANES - 1) & -LANES
    for lane in range(lanes):
        slot, first = (lane & -LANES) * steps + lane % LANES, actuators[min(lane, count - 1)]
        for k in range(steps):
            face.places[slot + k * LANES] = first + k * width
    return Component(height, count, steps, lanes * steps, pointer_to(layout.rows, starts[0]))


@step
def find_runs(face: Face, part: Component, active_limits: Pointer) -> None:
    weights = as_vectors(face.weights)
    for first in range(0, part.size // LANES, part.steps):
        run, length = load(LANE, 0) + first * LANES, splat(weights, 0)
        held = length == 0  # a link at the first step is to the previous command
        for i in range(first, first + part.steps):
            linked, boxed = read_activity(active_limits[i])
            run = where(linked, run, load(LANE, 0) + i * LANES)
            length, held = where(linked, length, 0) + 1, (linked & held) | boxed
            store_some(face.runs, i * LANES, LANES, run)
            weights[i] = where(held, 0, 1 / math.sqrt(length))
        for i in range(first + part.steps - 1, first, -1):
            weights[i - 1] = where(read_activity(active_limits[i])[0], weights[i], weights[i - 1])


@step
def restrict(face: Face, count: int) -> None:
    """Build B for the first `count` members."""
    rows, reduced, size = face.rows, face.reduced, 0
    for i in range(count):
        row, start = face.members[i], size
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            slot = rows.columns[entry]
            run, value = face.runs[slot], rows.values[entry] * face.weights[slot]
            earlier = face.seen[run]
            if (start <= earlier) & (earlier < size) & (reduced.columns[earlier] == run):
                reduced.values[earlier] += value
            else:
                reduced.columns[size], reduced.values[size], face.seen[run] = run, value, size
                size += value != 0
        reduced.starts[i + 1] = size
