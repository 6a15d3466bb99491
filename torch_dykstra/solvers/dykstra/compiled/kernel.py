"""Dykstra's algorithm with Birgin and Raydan's stopping rules (2005), a sample in each lane.

It follows `solvers/dykstra/loop.py` step for step. A lane whose sample has stopped goes on
cycling, unread, until the others have stopped too.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ....certificates.compiled import ROUNDING, is_noise, is_stationary, row_holds
from ....jit.compiler import inline, kernel, step
from ....jit.door import check_samples
from ....jit.lanes import read, vectors, write_lane
from ....jit.pointers import Pointer, as_table, new_arena, pointer_to, release
from ....jit.tasks import claim, stopped
from ....jit.vectors import (
    LANE,
    LANES,
    any_of,
    as_scalars,
    as_vectors,
    load,
    maximum,
    minimum,
    splat,
    where,
)
from ....runtime.rounding import EPS
from ....status import Status
from ...rate_limits import programme, tiles
from . import cycle, stalls
from .cycle import BOX, HEIGHT, INVERSE, KIND, PLANE, ROW, ROWS, SIZE, SLOT, Rates, Sets, State

LOST = -1
"""The status of a sample whose iterate left the finite numbers, or is about to."""


class Rules(NamedTuple):
    beta: float
    plain_cycles: int
    """The most cycles of alternating projections to begin with. 0 but for a cold hybrid."""
    jumps: bool
    only_textbook_jumps: bool
    by_distance: bool
    tol: float
    slack: float
    noise: float
    ceiling: float
    budget: int
    pause: int
    """The cycle after which to give back the samples that are still running."""
    review_period: int


class Limits(NamedTuple):
    """A rate limit, with the arrays laid out like x, or like one step of it."""

    rise: ndarray
    fall: ndarray
    previous: ndarray
    steps: int
    width: int
    tied: bool


class Outputs(NamedTuple):
    x: ndarray
    """Cleaned, if the sample converged."""
    iterate: ndarray
    increments: ndarray
    points: ndarray
    """It may have no columns."""
    status: ndarray
    cycles: ndarray


class _Work(NamedTuple):
    x: Pointer
    y: Pointer
    """A multiplier for each row."""
    normals: Pointer
    """Of the cycle before, like the next."""
    points: Pointer


@inline
def _exposure(sets: Sets, state: State) -> Any:
    """The length of z, which sets the rounding error in x."""
    size = maximum(cycle.peak(state.z, sets.n), 1e-300)
    total = splat(size, 0)
    for j in range(sets.n):
        total = total + (state.z[j] / size) * (state.z[j] / size)
    return minimum(size * math.sqrt(total), 1e300)


@step
def _read_datum(array: ndarray, first: int, table: Pointer, least: Any) -> Any:
    """Also lowers `least` to the least magnitude but 0, or to NaN if there is one."""
    read(array, first, table)
    for i in range(array.shape[1]):
        size = abs(table[i])
        least = where(~(size == size) | ((size > 0) & (size < least)), size, least)
    return least


@step
def _slide(sets: Sets, state: State, work: _Work) -> tuple[Any, Any]:
    """The part of the gain in c that the points' motion makes, and the increments' lengths."""
    slide = size = splat(state.x, 0)
    for b in range(sets.block_count):
        square = splat(state.x, 0)
        for s in range(sets.blocks[b][SLOT], sets.blocks[b][SLOT] + sets.blocks[b][SIZE]):
            normal = work.normals[s]
            slide = slide + 2 * normal * (work.points[s] - state.points[s])
            square = square + normal * normal
        size = size + math.sqrt(square)
    cycle.copy(state.normals, sets.slots, work.normals)
    cycle.copy(state.points, sets.slots, work.points)
    return slide, size


@step
def _put_on_face(sets: Sets, rates: Rates | None, state: State, work: _Work, share: float) -> None:
    """Put x on the bounds that hold it, and find each row's multiplier."""
    cycle.copy(state.x, sets.n, work.x)
    for b in range(sets.block_count):
        block = sets.blocks[b]
        slot, row = block[SLOT], block[ROW]
        if block[KIND] == BOX:
            for j in range(sets.n):
                normal = state.normals[slot + j]
                pushed = where(normal > 0, np.inf, where(normal < 0, -np.inf, work.x[j]))
                work.x[j] = cycle.clip(pushed, sets.lower, sets.upper, j)
        elif block[KIND] == ROWS:
            for i in range(block[HEIGHT]):
                work.y[row + i] = state.normals[slot + i] * share
        elif block[KIND] == PLANE:
            for i in range(block[HEIGHT]):
                work.y[row + i] = cycle.dot(sets, block[INVERSE] + i, state.normals, slot) * share
        elif rates is not None:
            for actuator in range(rates.actuators):
                link = splat(state.x, 0)
                for k in range(rates.tiles.steps - 1, -1, -1):
                    j, code = (
                        cycle.entry(rates, actuator, k),
                        rates.tiles.activity[actuator * rates.tiles.steps + k],
                    )
                    link = link + state.normals[slot + j] * share
                    held = where(code >= tiles.FALLING, minimum(link, 0), maximum(link, 0))
                    work.y[row + j] = where(
                        code >= tiles.RISING, held * math.sqrt(2 if k else 1), 0
                    )


@step
def _rows_hold(sets: Sets, work: _Work, tol: Any, blamed: Pointer) -> Any:
    """Also marks the entries of the rows that do not."""
    met = tol == tol
    for i in range(sets.m):
        value, terms = splat(tol, 0), sets.offsets[i]
        for k in range(sets.starts[i], sets.starts[i + 1]):
            term = cycle.coefficient(sets, k) * work.x[sets.columns[k]]
            value, terms = value + term, terms + abs(term)
        holds = row_holds(value, sets.low[i], sets.high[i], work.y[i], terms, tol)
        met = met & holds
        if any_of(~holds):
            for k in range(sets.starts[i], sets.starts[i + 1]):
                j = sets.columns[k]
                blamed[j] = where(~holds & (cycle.coefficient(sets, k) != 0), 1, blamed[j])
    return met


@step
def _certify(sets: Sets, state: State, work: _Work, tol: Any, least: Any) -> Any:
    """The acceptance test, at `work.x`. It zeroes the noise in the rows that need that."""
    x, force, terms, blamed = work.x, state.first, state.second, state.third
    most = splat(tol, 0)
    for j in range(sets.n):
        force[j] = state.z[j]
        terms[j] = 0
        blamed[j] = 0
        most = maximum(abs(x[j]) + abs(state.z[j]), most)
    for i in range(sets.m):
        for k in range(sets.starts[i], sets.starts[i + 1]):
            j, push = sets.columns[k], cycle.coefficient(sets, k) * work.y[i]
            force[j] = force[j] - push
            terms[j] = terms[j] + abs(push)
    met = _rows_hold(sets, work, tol, blamed)
    zeroed, sound = tol != tol, tol == tol
    for j in range(sets.n):
        lower, upper, entry = sets.lower[j], sets.upper[j], x[j]
        # Multipliers that grow without end, as they do if the sets do not meet, excuse nothing.
        size = minimum(terms[j], most * (1e-7 / ROUNDING)) + least * (EPS / ROUNDING)
        size = size + abs(entry) + abs(state.z[j])
        noise = (blamed[j] != 0) & is_noise(entry, size)
        entry, zeroed = (
            cycle.clip(where(noise, 0, entry), sets.lower, sets.upper, j),
            zeroed | noise,
        )
        x[j] = entry
        rest = force[j] - entry
        carried = ((rest > 0) & (entry == upper)) | ((rest < 0) & (entry == lower))
        sound = sound & is_stationary(where(carried, 0, rest), entry, size, tol) & (lower <= upper)
    return sound & (_rows_hold(sets, work, tol, blamed) if any_of(zeroed) else met)


@step
def _stop(
    state: State, work: _Work, out: Outputs, first: int, mask: Any, status: int, count: int
) -> None:
    state.first[0], converged = where(mask, 1, 0), status == Status.CONVERGED
    for lane in range(LANES):
        if as_scalars(state.first)[lane]:
            sample = first + lane
            out.status[sample], out.cycles[sample] = status, count
            if status != LOST or count > 1:
                write_lane(work.x if converged else state.x, lane, out.x, sample)
                write_lane(state.x, lane, out.iterate, sample)
                write_lane(
                    state.normals if converged else state.increments, lane, out.increments, sample
                )
                write_lane(state.points, lane, out.points, sample)


@step
def _run(
    queue: ndarray,
    sets: Sets,
    rates: Rates | None,
    state: State,
    work: _Work,
    rules: Rules,
    least: Any,
    out: Outputs,
    first: int,
) -> None:
    eps, share = 2 * rules.noise * EPS, 1 / rules.beta if rules.beta else 1.0
    floor, exposure = eps * math.sqrt(sets.n), _exposure(sets, state)
    tol, rounding = splat(least, max(rules.tol, floor)), splat(least, eps)
    beta = splat(least, 0.0 if rules.plain_cycles else rules.beta)
    ceiling = maximum(1024 * cycle.peak(state.z, sets.n), rules.ceiling)
    reviewed = doubled = splat(least, np.nan)
    running = load(LANE, 0) < len(out.x) - first
    fresh = cycle.peak(state.increments, sets.slots) == 0
    sound, least = least == least, where(least < np.inf, least, 0)
    for count in range(1, rules.pause + 1):
        reviews = count % rules.review_period == 0 or count == rules.review_period // 2
        if reviews:
            cycle.copy(state.x, sets.n, state.start)
        change = cycle.sweep(sets, rates, state, beta)
        size, probe = cycle.peak(state.x, sets.n), splat(least, 0)
        for j in range(sets.n):
            probe = probe + 0 * state.x[j]
        if count == 1:
            ceiling = maximum(1024 * size, ceiling)
        lost = running & ~(sound & (size + probe <= ceiling))
        if any_of(lost):
            _stop(state, work, out, first, lost, LOST, count)
            running = running & ~lost

        limit = maximum(maximum(tol, floor) * size, rounding * exposure)
        still = change <= limit * limit
        if rules.by_distance:
            slide, lengths = _slide(sets, state, work)
            allowance = 4 * lengths * (floor * size + eps * exposure)
            still = still & (
                (change + slide <= limit * limit + allowance) | (splat(size, count) == 1)
            )
        ready = running & still
        if count <= rules.plain_cycles:
            # With no increments yet, the first cycle is Dykstra's too.
            ready = ready & (fresh if count == 1 else beta == 1)
            beta = splat(beta, 1) if count == rules.plain_cycles else where(still, 1, beta)
        if (rules.tol != 0 or count == rules.budget) and any_of(ready):
            _put_on_face(sets, rates, state, work, share)
            ready = ready & _certify(sets, state, work, tol, least)
            _stop(state, work, out, first, ready, Status.CONVERGED.value, count)
            running = running & ~ready
        if count == rules.pause or not any_of(running) or stopped(queue):
            # A point that meets the sets spares the caller a proof that they meet.
            _put_on_face(sets, rates, state, work, 0.0)
            met = running & _rows_hold(sets, work, splat(tol, max(rules.slack, 1e-9)), state.third)
            for j in range(sets.n):
                met = met & (sets.lower[j] <= sets.upper[j])
            _stop(state, work, out, first, met, Status.FEASIBLE.value, count)
            _stop(state, work, out, first, running & ~met, Status.MAX_CYCLES.value, count)
            return
        if not reviews:
            continue

        excess = cycle.peak(state.increments, sets.slots) / stalls.reach(sets, state)
        rounding = eps * minimum(maximum(excess, 1), eps**-0.25)
        if rules.slack > rules.tol > 0 and count > rules.review_period // 2:
            tol = where(change >= 0.99 * reviewed, rules.slack, minimum(tol, rules.tol))
        reviewed, left = change, rules.budget - count
        if rules.tol != 0 and count & (count - 1) == 0 and left >= 2000:
            if count >= 256:
                hopeless = running & ((abs(change / doubled - 1) < 0.01) | (change == 0))
                hopeless = hopeless & (stalls.until_a_change(sets, state) > 2 * left)
                _stop(state, work, out, first, hopeless, Status.MAX_CYCLES.value, count)
                running = running & ~hopeless
            doubled = change
        if rules.jumps:
            textbook = running
            for s in range(sets.slots * rules.only_textbook_jumps):
                textbook = textbook & (state.normals[s] == state.increments[s])
            stalls.cross(sets, rates, state, textbook, rules.noise)
        cycle.anchor(sets, state, EPS)


@step
def _read_rates(limits: Limits, first: int, rates: Rates, state: State) -> None:
    rise, fall, previous, laid_out = state.first, state.second, state.third, rates.tiles
    read(limits.rise, first, rise)
    read(limits.fall, first, fall)
    read(limits.previous, first, previous)
    for actuator in range(rates.actuators):
        for k in range(limits.steps):
            i, j = actuator * limits.steps + k, cycle.entry(rates, actuator, k)
            laid_out.lower[i], laid_out.upper[i] = -np.inf, np.inf
            laid_out.rise[i], laid_out.fall[i] = rise[j], fall[j]
        programme.reach(laid_out, actuator, previous[actuator])


@kernel
def project(
    queue: ndarray,
    blocks: ndarray,
    starts: ndarray,
    columns: ndarray,
    dense: bool,
    rules: Rules,
    values: ndarray,
    low: ndarray,
    high: ndarray,
    offsets: ndarray,
    lower: ndarray,
    upper: ndarray,
    z: ndarray,
    iterate: ndarray,
    increments: ndarray,
    limits: Limits | None,
    out: Outputs,
) -> None:
    """A task is a vector of samples."""
    (count, n), m, slots = z.shape, low.shape[1], increments.shape[1]
    for shape in (low.shape, high.shape, offsets.shape):
        check_samples(shape, count, m)
    for shape in (lower.shape, upper.shape, iterate.shape):
        check_samples(shape, count, n)
    check_samples(values.shape, count, len(columns))
    check_samples(
        increments.shape, count, blocks[-1, SLOT] + blocks[-1, SIZE] if len(blocks) else 0
    )
    arena, shared = new_arena(), len(values) == 1
    e, r = as_table(vectors(arena, 9 * n), n), as_table(vectors(arena, 4 * m), m)
    s = as_table(vectors(arena, 6 * slots), slots)
    sizes = as_table(blocks, blocks.shape[1]), len(blocks), n, m, slots
    entries = as_vectors(values) if shared else vectors(arena, values.shape[1])
    matrix = pointer_to(starts, 0), pointer_to(columns, 0), entries, shared, dense
    sets = Sets(*sizes, *matrix, r[0], r[1], r[2], e[0], e[1])
    state = State(e[2], e[3], e[4], s[0], s[1], s[2], s[3], e[5], e[6], e[7])
    work = _Work(e[8], r[3], s[4], s[5])
    if limits is not None:
        actuators = n // limits.steps
        laid_out = tiles.new_tiles(arena, actuators, limits.steps, limits.tied, pointer_to(z, 0))
        rates = Rates(limits.width, actuators, laid_out)
    for task in claim(queue):
        first, least = task * LANES, splat(state.z, np.inf)
        if not shared:
            read(values, first, sets.values)
        read(offsets, first, sets.offsets)
        read(iterate, first, state.x)
        read(increments, first, state.increments)
        least = _read_datum(z, first, state.z, least)
        least = _read_datum(low, first, sets.low, least)
        least = _read_datum(high, first, sets.high, least)
        least = _read_datum(lower, first, sets.lower, least)
        least = _read_datum(upper, first, sets.upper, least)
        if limits is None:
            _run(queue, sets, None, state, work, rules, least, out, first)
        else:
            _read_rates(limits, first, rates, state)
            _run(queue, sets, rates, state, work, rules, least, out, first)
    release(arena)
