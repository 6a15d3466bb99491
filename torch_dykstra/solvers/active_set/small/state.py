"""The data and the iterate of a task. Every entry is a vector, with a sample in each lane."""

from typing import Any, NamedTuple

from ....jit.compiler import inline
from ....jit.lanes import vectors
from ....jit.pointers import Arena, Pointer, Table, as_table
from ....jit.vectors import LANE, LANES, gather, load, minimum, splat

NONE = -1


class Samples(NamedTuple):
    """The constraints are the rows of A at unit length, then the identity's, for the box."""

    height: int
    width: int
    z: Pointer
    normals: Table
    scales: Pointer
    """What each normal was multiplied by."""
    low: Pointer
    high: Pointer


class State(NamedTuple):
    projector: Table
    """H."""
    pseudoinverse: Table
    """N*. A member may take any of the `width` slots, and a free slot's row is zero."""
    # For each variable.
    x: Pointer
    peak: Pointer
    """The largest magnitude that it has had, to which its rounding is in proportion."""
    normal: Pointer
    """The candidate's, or in refinement the residual of stationarity."""
    direction: Pointer
    """H normal: the paper's z."""
    # For each slot.
    members: Pointer
    activity: Pointer
    """1 for a member at its upper bound, -1 at its lower, and 0 for an equality or a free slot."""
    multipliers: Pointer
    rates: Pointer
    """N* normal: the paper's r."""
    # For each constraint, with a spare place for the free slots.
    constraint_activity: Pointer
    constraint_multipliers: Pointer
    residuals: Pointer


@inline
def lane_table(arena: Arena, height: int, width: int) -> Table:
    return as_table(vectors(arena, height * width), width)


@inline
def new_samples(arena: Arena, height: int, width: int) -> Samples:
    rows = lane_table(arena, 4, height + width)
    normals = lane_table(arena, height + width, width)
    given = Samples(height, width, rows[0], normals, scales=rows[1], low=rows[2], high=rows[3])
    for j in range(width):
        normals[height + j][j] = given.scales[height + j] = 1.0
    return given


@inline
def new_state(arena: Arena, height: int, width: int) -> State:
    rows = lane_table(arena, 11, height + width + 1)
    return State(
        projector=lane_table(arena, width, width),
        pseudoinverse=lane_table(arena, width, width),
        x=rows[0],
        peak=rows[1],
        normal=rows[2],
        direction=rows[3],
        members=rows[4],
        activity=rows[5],
        multipliers=rows[6],
        rates=rows[7],
        constraint_activity=rows[8],
        constraint_multipliers=rows[9],
        residuals=rows[10],
    )


@inline
def samples_of(task: int, count: int) -> Any:
    """Each lane's place in the batch. Spare lanes repeat the last sample."""
    return minimum(load(LANE, 0) + task * LANES, count - 1)


@inline
def lane_places(indices: Any) -> Any:
    """Where each lane's own entry of some vectors is, counted in scalars."""
    return indices * LANES + load(LANE, 0)


@inline
def lane_entries(entries: Pointer, indices: Any) -> Any:
    return gather(entries, lane_places(indices))


@inline
def dot(a: Pointer, b: Pointer, length: int) -> Any:
    value = splat(a, 0)
    for j in range(length):
        value = value + a[j] * b[j]
    return value
