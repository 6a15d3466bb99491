"""The loop, for a vector of samples at a time.

A lane whose sample has stopped goes on cycling, unread, until the others have stopped too.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ....jit.compiler import inline, kernel, step
from ....jit.door import check_samples
from ....jit.lanes import read, vectors, write_lane
from ....jit.pointers import Arena, Pointer, as_table, new_arena, pointer_to, release
from ....jit.tasks import claim, stopped
from ....jit.vectors import LANE, LANES, any_of, as_scalars, as_vectors, load, maximum, splat, where
from ...rate_limits import programme
from ...rate_limits.tiles import new_tiles
from ..thresholds import FIRST_GIVING_UP, FIRST_REVIEW, MOST_GROWTH, REVIEW_PERIOD, WORTH_SAVING
from . import acceptance, cycle, stalls, stopping
from .acceptance import Candidate
from .layout import SIZE, SLOT, Parameters, Rates, Sets, State, copy, peak, place
from .stopping import Rule, Visits

UNSTARTED, ACCEPTED, DIVERGED, HOPELESS, PAUSED = range(5)
"""How a sample's cycles ended. The caller turns that into a status."""


class Structure(NamedTuple):
    """What every sample shares. The fields are as in `Sets`."""

    blocks: ndarray
    starts: ndarray
    columns: ndarray
    is_dense: bool


class Inputs(NamedTuple):
    """As in `Sets` and `State`. Each has a row for each sample, or one for all."""

    values: ndarray
    low: ndarray
    high: ndarray
    offsets: ndarray
    lower: ndarray
    upper: ndarray
    z: ndarray
    x: ndarray
    increments: ndarray


class RateLimit(NamedTuple):
    """The arrays are laid out like x, or like one step of it."""

    rise: ndarray
    fall: ndarray
    previous: ndarray
    steps: int
    width: int
    has_previous: bool


class Outputs(NamedTuple):
    x: ndarray
    """The iterate, or the point that was accepted."""
    iterate: ndarray
    increments: ndarray
    """The last cycle's normals, if they were accepted."""
    points: ndarray
    """It may have no columns."""
    endings: ndarray
    cycles: ndarray


class _Work(NamedTuple):
    sets: Sets
    state: State
    candidate: Candidate
    before: Visits


@kernel
def project(
    queue: ndarray,
    structure: Structure,
    parameters: Parameters,
    inputs: Inputs,
    limit: RateLimit | None,
    out: Outputs,
) -> None:
    """A task is a vector of samples."""
    count, n = inputs.z.shape
    m = inputs.low.shape[1]
    blocks = structure.blocks
    slots = blocks[-1, SLOT] + blocks[-1, SIZE] if len(blocks) else 0
    for shape in (inputs.low.shape, inputs.high.shape, inputs.offsets.shape):
        check_samples(shape, count, m)
    for shape in (inputs.lower.shape, inputs.upper.shape, inputs.x.shape):
        check_samples(shape, count, n)
    check_samples(inputs.values.shape, count, len(structure.columns))
    check_samples(inputs.increments.shape, count, slots)

    arena = new_arena()
    work = _allocate(arena, structure, inputs.values, n, m, slots)
    sets, state = work.sets, work.state
    if limit is not None:
        actuators = n // limit.steps
        like = pointer_to(inputs.z, 0)
        tiles = new_tiles(arena, actuators, limit.steps, limit.has_previous, like)
        rates = Rates(limit.width, actuators, tiles)
    for task in claim(queue):
        first = task * LANES
        if not sets.is_shared:
            read(inputs.values, first, sets.values)
        read(inputs.offsets, first, sets.offsets)
        read(inputs.x, first, state.x)
        read(inputs.increments, first, state.increments)
        least = _read_data(inputs.z, first, state.z, splat(state.z, np.inf))
        least = _read_data(inputs.low, first, sets.low, least)
        least = _read_data(inputs.high, first, sets.high, least)
        least = _read_data(inputs.lower, first, sets.lower, least)
        least = _read_data(inputs.upper, first, sets.upper, least)
        if limit is None:
            _iterate(queue, work, None, parameters, least, out, first)
        else:
            _read_rates(limit, first, rates, state.scratch)
            _iterate(queue, work, rates, parameters, least, out, first)
    release(arena)


@step
def _iterate(
    queue: ndarray,
    work: _Work,
    rates: Rates | None,
    parameters: Parameters,
    least_datum: Any,
    out: Outputs,
    first: int,
) -> None:
    """`least_datum` is the least magnitude but 0 in z and the bounds, or NaN if they have one."""
    sets, state, candidate, _ = work
    running = load(LANE, 0) < len(out.x) - first
    rule = stopping.new_rule(sets.n, state.z, parameters)
    beta = splat(state.x, 0.0 if parameters.plain_cycles else parameters.beta)
    is_fresh = peak(state.increments, sets.slots) == 0
    ceiling = maximum(MOST_GROWTH * peak(state.z, sets.n), parameters.ceiling)
    has_data = least_datum == least_datum
    least_datum = where(least_datum < np.inf, least_datum, 0)
    change_at_half = splat(state.x, np.nan)
    stops_early = parameters.tol != 0

    for count in range(1, parameters.pause + 1):
        is_review = count % REVIEW_PERIOD == 0 or count == FIRST_REVIEW
        if is_review:
            copy(state.x, sets.n, state.start)
        change = cycle.sweep(sets, rates, state, beta)

        size = _size(state.x, sets.n)
        if count == 1:
            ceiling = maximum(MOST_GROWTH * size, ceiling)
        diverged = running & ~(has_data & (size <= ceiling))
        if any_of(diverged):
            running = running & ~_stop(work, out, first, diverged, DIVERGED, count)

        # The stopping rule proposes, and the acceptance test decides.
        is_ready = _is_at_rest(work, rule, parameters, change, size, count)
        if count <= parameters.plain_cycles:
            is_ready, beta = _switch(is_ready, beta, is_fresh, count, parameters.plain_cycles)
        is_ready = is_ready & running
        if (stops_early or count == parameters.budget) and any_of(is_ready):
            acceptance.propose(sets, rates, state, 1 / parameters.beta, candidate)
            accepted = is_ready & acceptance.passes(sets, state, candidate, rule.tol, least_datum)
            running = running & ~_stop(work, out, first, accepted, ACCEPTED, count)

        if count == parameters.pause or not any_of(running) or stopped(queue):
            _stop(work, out, first, running, PAUSED, count)
            return
        if not is_review:
            continue

        # The review.
        rule = stopping.reviewed(rule, sets, state, parameters, change)
        cycles_left = parameters.budget - count
        is_power_of_two = count & (count - 1) == 0
        if stops_early and is_power_of_two and cycles_left >= WORTH_SAVING:
            if count >= FIRST_GIVING_UP:
                hopeless = stalls.is_hopeless(sets, state, change, change_at_half, cycles_left)
                running = running & ~_stop(work, out, first, running & hopeless, HOPELESS, count)
            change_at_half = change
        if parameters.crosses_stalls:
            stalls.cross(sets, rates, state, running, parameters)
        cycle.anchor(sets, state)


@inline
def _is_at_rest(
    work: _Work, rule: Rule, parameters: Parameters, change: Any, size: Any, count: int
) -> Any:
    """Whether c_I is within the tolerance, and with `stop="distance"` the gain in c too."""
    allowed = stopping.largest_change(rule, size)
    if parameters.stops_by_distance:
        gain = change + stopping.gain_from_points(work.sets, work.state, work.before, rule, size)
        if count > 1:
            return (change <= allowed) & (gain <= allowed)
    return change <= allowed


@inline
def _switch(is_at_rest: Any, beta: Any, is_fresh: Any, count: int, last: int) -> tuple[Any, Any]:
    """In the hybrid's plain phase: the lanes that may stop, and the next cycle's `beta`.

    Only one of Dykstra's cycles may end a run. With no increments yet, the first is one.
    """
    was_dykstras = is_fresh if count == 1 else beta == 1
    beta = splat(beta, 1) if count == last else where(is_at_rest, 1, beta)
    return is_at_rest & was_dykstras, beta


@inline
def _size(x: Pointer, n: int) -> Any:
    """The largest magnitude, or NaN if an entry is not finite."""
    largest = nan_or_zero = splat(x, 0)
    for j in range(n):
        largest = maximum(abs(x[j]), largest)
        nan_or_zero = nan_or_zero + 0 * x[j]
    return largest + nan_or_zero


@step
def _stop(work: _Work, out: Outputs, first: int, lanes: Any, ending: int, count: int) -> Any:
    """Write out the samples in these lanes, which it returns."""
    state = work.state
    flags = state.scratch[0]
    flags[0] = where(lanes, 1, 0)
    x = work.candidate.x if ending == ACCEPTED else state.x
    increments = state.normals if ending == ACCEPTED else state.increments
    for lane in range(LANES):
        if not as_scalars(flags)[lane]:
            continue
        sample = first + lane
        out.endings[sample] = ending
        out.cycles[sample] = count
        if ending != DIVERGED or count > 1:  # Otherwise the start is all that is finite.
            write_lane(x, lane, out.x, sample)
            write_lane(state.x, lane, out.iterate, sample)
            write_lane(increments, lane, out.increments, sample)
            write_lane(state.points, lane, out.points, sample)
    return lanes


@inline
def _allocate(
    arena: Arena, structure: Structure, values: ndarray, n: int, m: int, slots: int
) -> _Work:
    by_entry = as_table(vectors(arena, 9 * n), n)
    by_row = as_table(vectors(arena, 4 * m), m)
    by_slot = as_table(vectors(arena, 6 * slots), slots)
    is_shared = len(values) == 1
    sets = Sets(
        blocks=as_table(structure.blocks, structure.blocks.shape[1]),
        block_count=len(structure.blocks),
        n=n,
        m=m,
        slots=slots,
        starts=pointer_to(structure.starts, 0),
        columns=pointer_to(structure.columns, 0),
        values=as_vectors(values) if is_shared else vectors(arena, values.shape[1]),
        is_shared=is_shared,
        is_dense=structure.is_dense,
        low=by_row[0],
        high=by_row[1],
        offsets=by_row[2],
        lower=by_entry[0],
        upper=by_entry[1],
    )
    state = State(
        z=by_entry[2],
        x=by_entry[3],
        start=by_entry[4],
        increments=by_slot[0],
        normals=by_slot[1],
        moves=by_slot[2],
        points=by_slot[3],
        scratch=as_table(pointer_to(by_entry, 6 * n), n),
    )
    return _Work(sets, state, Candidate(by_entry[5], by_row[3]), Visits(by_slot[4], by_slot[5]))


@step
def _read_data(array: ndarray, first: int, target: Pointer, least: Any) -> Any:
    """Also lowers `least` to the least magnitude but 0, or to NaN if there is one."""
    read(array, first, target)
    for i in range(array.shape[1]):
        size = abs(target[i])
        least = where(~(size == size) | ((size > 0) & (size < least)), size, least)
    return least


@step
def _read_rates(limit: RateLimit, first: int, rates: Rates, scratch: Any) -> None:
    rise, fall, previous = scratch[0], scratch[1], scratch[2]
    read(limit.rise, first, rise)
    read(limit.fall, first, fall)
    read(limit.previous, first, previous)
    tiles = rates.tiles
    for actuator in range(rates.actuators):
        for k in range(limit.steps):
            i = actuator * limit.steps + k
            j = place(rates, actuator, k)
            tiles.lower[i], tiles.upper[i] = -np.inf, np.inf
            tiles.rise[i], tiles.fall[i] = rise[j], fall[j]
        programme.reach(tiles, actuator, previous[actuator])
