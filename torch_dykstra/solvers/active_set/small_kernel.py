"""Goldfarb and Idnani's method (1983) for a few variables, with a sample in each vector lane.

It keeps the paper's two operators as dense matrices: H projects onto the moves that leave the
members tight, and N* has a row for each member. To add or drop one is a rank-one update of both,
so lanes that differ can still take their steps together.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.compiled import aim, is_noise, is_stationary, meets, row_holds
from ...jit.compiler import inline, kernel, step
from ...jit.door import check_dense, check_samples
from ...jit.pointers import Arena, Pointer, Table, as_table, floats, new_arena, pointer_to, release
from ...jit.tasks import claim, stopped
from ...jit.vectors import (
    LANE,
    LANES,
    any_of,
    as_vectors,
    clip,
    gather,
    largest,
    load,
    maximum,
    minimum,
    scatter,
    splat,
    where,
)
from ...model.activity import AT_LOWER, AT_UPPER
from ...runtime.rounding import EPS
from ...status import Status
from ..rate_limits.programme import DISTANT

_SLACK, _DEPENDENT = 128 * EPS, 1e-10


class Problem(NamedTuple):
    """The constraints are the unit rows of A, then a row of the identity for each variable."""

    height: int
    width: int
    z: Pointer
    rows: Table
    scales: Pointer
    low: Pointer
    high: Pointer


class State(NamedTuple):
    x: Pointer
    extent: Pointer
    """Per variable: the largest magnitude that it has passed through."""
    projector: Table
    """H."""
    inverse: Table
    """N*. A member may take any of the `width` slots, and a free slot's row is zero."""
    members: Pointer
    """Per slot, as are the next three."""
    active_rows: Pointer
    """1 or -1 for the bound that holds a member, or 0 for a free slot or an equality."""
    multipliers: Pointer
    rates: Pointer
    """How fast the multipliers give way to the new constraint's."""
    normal: Pointer
    direction: Pointer
    signs: Pointer
    """Per constraint, as are the next two: the members' sides and multipliers, and their misses."""
    y: Pointer
    misses: Pointer


@inline
def _lanes(arena: Arena, height: int, width: int) -> Table:
    return as_table(as_vectors(floats(arena, height * width * LANES)), width)


@kernel
def project(
    queue: ndarray,
    z: ndarray,
    matrix: ndarray,
    row_lower: ndarray,
    row_upper: ndarray,
    lower: ndarray,
    upper: ndarray,
    tol: float,
    x: ndarray,
    multipliers: ndarray,
    active_rows: ndarray,
    active_limits: ndarray,
    status: ndarray,
    cycles: ndarray,
) -> None:
    """As `active_set.project`, but with no guess, and with LANES samples to a task."""
    _, m, n = matrix.shape
    check_dense(z.shape, matrix.shape, (row_lower.shape, row_upper.shape, lower.shape, upper.shape))
    arena = new_arena()
    t, square = _lanes(arena, 15, m + n + 1), _lanes(arena, m + n, n)
    problem = Problem(m, n, t[0], square, t[1], t[2], t[3])
    operators = _lanes(arena, n, n), _lanes(arena, n, n)
    state = State(t[4], t[5], *operators, t[6], t[7], t[8], t[9], t[10], t[11], t[12], t[13], t[14])
    for j in range(n):
        square[m + j][j] = problem.scales[m + j] = 1.0
    for task in claim(queue):
        batch = minimum(load(LANE, 0) + task * LANES, len(z) - 1)  # spare lanes repeat the last
        if len(matrix) > 1 or not any_of(problem.scales[0] != 0):
            _take_matrix(problem, pointer_to(matrix, 0), batch * (m * n * (len(matrix) > 1)))
        _take(problem.z, n, z, batch, 0.0)
        _take(problem.low, m, row_lower, batch, 0.0)
        _take(problem.high, m, row_upper, batch, 0.0)
        _take(pointer_to(problem.low, m), n, lower, batch, -np.inf)
        _take(pointer_to(problem.high, m), n, upper, batch, np.inf)
        _start(problem, state)
        _iterate(problem, state, queue)
        solved = _finish(problem, state, tol)
        scatter(status, batch, where(solved, Status.CONVERGED.value, Status.MAX_CYCLES.value))
        scatter(cycles, batch, splat(batch, 1))
        for j in range(n):
            scatter(pointer_to(x, j), batch * n, state.x[j])
        for p in range(m):
            scatter(pointer_to(multipliers, p), batch * m, state.y[p] * problem.scales[p])
        _report_face(
            problem, state, pointer_to(active_rows, 0), pointer_to(active_limits, 0), batch
        )
    release(arena)


@step
def _take(out: Pointer, count: int, given: ndarray, batch: Any, default: float) -> None:
    samples, columns = given.shape
    starts = batch * (columns * (samples > 1))
    first = gather(given, starts) if columns else splat(batch, default)
    for j in range(count):
        out[j] = gather(pointer_to(given, j), starts) if columns > 1 else first


@step
def _take_matrix(problem: Problem, matrix: Pointer, starts: Any) -> None:
    n = problem.width
    for p in range(problem.height):
        row, squares = problem.rows[p], splat(matrix, 0)
        for j in range(n):
            entry = row[j] = gather(pointer_to(matrix, p * n + j), starts)
            squares = squares + entry * entry
        scale = problem.scales[p] = where(squares == 0, 1, 1 / math.sqrt(squares) + squares * 0)
        for j in range(n):
            row[j] = row[j] * scale


@step
def _start(problem: Problem, state: State) -> None:
    """From z, with each entry that is fixed, or far beyond a bound, pinned in its own slot."""
    m, n, size = problem.height, problem.width, splat(problem.z, 0)
    for p in range(m):
        problem.low[p] = problem.low[p] * problem.scales[p]
        problem.high[p] = problem.high[p] * problem.scales[p]
    for j in range(n):
        size = maximum(abs(clip(problem.z[j], problem.low[m + j], problem.high[m + j])), size)
    for j in range(n):
        z, low, high = problem.z[j], problem.low[m + j], problem.high[m + j]
        pinned = (abs(z - clip(z, low, high)) > DISTANT * size) | (low == high)
        x = state.x[j] = where(pinned, clip(z, low, high), z)
        state.extent[j], state.multipliers[j] = abs(x), z - x
        state.members[j] = where(pinned, m + j, -1)
        state.active_rows[j] = where(pinned & (low != high), where(z > x, 1, -1), 0)
        for i in range(n):
            state.projector[j][i] = state.inverse[j][i] = 0.0
        state.projector[j][j], state.inverse[j][j] = where(pinned, 0, 1), where(pinned, 1, 0)


@inline
def _entries(vectors: Pointer, places: Any) -> Any:
    """Each lane's own entry."""
    return gather(vectors, places * LANES + load(LANE, 0))


@inline
def _most_violated(problem: Problem, x: Pointer) -> Any:
    m, n = problem.height, problem.width
    top = place = splat(x, 0)
    for p in range(m + n):
        value = x[p - m] if p >= m else _dot(problem.rows[p], x, n)
        excess = maximum(value - problem.high[p], problem.low[p] - value)
        top, place = maximum(excess, top), where(excess > top, p, place)
    return place


@inline
def _dot(a: Pointer, b: Pointer, n: int) -> Any:
    value = splat(a, 0)
    for j in range(n):
        value = value + a[j] * b[j]
    return value


@inline
def _find_direction(state: State, normal: Pointer, n: int) -> None:
    """H a and N* a."""
    for i in range(n):
        move = rate = splat(normal, 0)
        for j in range(n):
            move = move + state.projector[i][j] * normal[j]
            rate = rate + state.inverse[i][j] * normal[j]
        state.direction[i], state.rates[i] = move, rate


@step
def _iterate(problem: Problem, state: State, queue: ndarray) -> None:
    """Step until no lane has a violated constraint that it can reach."""
    n, x, normal = problem.width, state.x, state.normal
    p = gained = zero = splat(x, 0)
    running, is_partial = zero == 0, zero != 0
    for _ in range(3 * (problem.height + n) + 10):
        p = where(is_partial, p, _most_violated(problem, x))
        value = terms = zero
        for j in range(n):
            a = normal[j] = _entries(pointer_to(problem.rows, j), p * n)
            value, terms = value + a * x[j], terms + abs(a) * state.extent[j]
        low, high = _entries(problem.low, p), _entries(problem.high, p)
        side, excess = where(value > high, 1, -1), maximum(value - high, low - value)
        running = running & (is_partial | (excess > _SLACK * terms))
        if not any_of(running) or stopped(queue):
            return
        _find_direction(state, normal, n)
        pivot = _dot(state.direction, normal, n)
        length, leaving = where(pivot > _DEPENDENT, excess / pivot, np.inf), zero - 1
        for s in range(n):
            speed = state.active_rows[s] * side * state.rates[s]
            room = where(speed > 1e-10, state.active_rows[s] * state.multipliers[s] / speed, np.inf)
            length, leaving = minimum(room, length), where(room < length, s, leaving)
        running = running & (length < np.inf)
        length = where(running, side * length, 0)
        gained = where(is_partial, gained, 0) + length
        distance = where(pivot > _DEPENDENT, length, 0)
        for j in range(n):
            x[j] = x[j] - distance * state.direction[j]
            state.extent[j] = maximum(abs(x[j]), state.extent[j])
            state.multipliers[j] = state.multipliers[j] - length * state.rates[j]
        is_partial, adds = running & (leaving >= 0), running & (leaving < 0)
        weight = where(adds, 1 / pivot, 0)
        if any_of(is_partial):
            weight = where(is_partial, 1 / _turn_to_drop(state, n, is_partial, leaving), weight)
        _update(state, n, weight, adds, where(is_partial, leaving, -1))
        _enlist(state, n, adds, weight, (p, where(low == high, 0, side), gained))


@inline
def _turn_to_drop(state: State, n: int, drops: Any, leaving: Any) -> Any:
    """In these lanes, the update is along the leaving row of N*. Returns its squared length."""
    u = state.direction
    for j in range(n):
        u[j] = where(drops, _entries(pointer_to(state.inverse, j), maximum(leaving, 0) * n), u[j])
    for s in range(n):
        state.rates[s] = where(drops, _dot(state.inverse[s], u, n), state.rates[s])
    return _dot(u, u, n)


@inline
def _update(state: State, n: int, weight: Any, adds: Any, leaving: Any) -> None:
    u, signed = state.direction, where(adds, weight, -weight)
    for i in range(n):
        stays = where(leaving == i, 0, 1)
        along, rate = u[i] * signed, state.rates[i] * weight
        for j in range(n):
            state.projector[i][j] = state.projector[i][j] - along * u[j]
            state.inverse[i][j] = (state.inverse[i][j] - rate * u[j]) * stays
        state.members[i] = where(leaving == i, -1, state.members[i])
        state.active_rows[i], state.multipliers[i] = (
            state.active_rows[i] * stays,
            state.multipliers[i] * stays,
        )


@inline
def _enlist(state: State, n: int, adds: Any, weight: Any, member: tuple[Any, Any, Any]) -> None:
    """Give the new member, with its side and multiplier, the first free slot."""
    for s in range(n):
        here = adds & (state.members[s] < 0)
        if any_of(here):
            state.members[s] = where(here, member[0], state.members[s])
            state.active_rows[s] = where(here, member[1], state.active_rows[s])
            state.multipliers[s] = where(here, member[2], state.multipliers[s])
            for j in range(n):
                state.inverse[s][j] = where(here, state.direction[j] * weight, state.inverse[s][j])
        adds = adds & ~here


@step
def _finish(problem: Problem, state: State, tol: float) -> Any:
    """Refine x on its face, in the lanes that need it. Returns those that pass the test."""
    for turn in range(4):
        _list_by_constraint(problem, state)
        level = aim(tol) if turn < 3 else tol
        solved = _is_stationary(problem, state, level) & _rows_hold(problem, state, level)
        if turn == 3 or not any_of(~solved):
            break
        _refine(problem, state, ~solved)
    return solved


@inline
def _list_by_constraint(problem: Problem, state: State) -> None:
    spare = problem.height + problem.width
    for p in range(spare):
        state.signs[p] = state.y[p] = 0.0
    for s in range(problem.width):
        places = where(state.members[s] < 0, spare, state.members[s]) * LANES + load(LANE, 0)
        side, y = state.active_rows[s], state.multipliers[s]
        scatter(state.signs, places, side)
        scatter(state.y, places, where(side * y < 0, 0, y))


@inline
def _is_stationary(problem: Problem, state: State, tol: float) -> Any:
    """Put x in its box. `normal` gets the residuals that are more than rounding."""
    m, passes = problem.height, state.extent[0] < np.inf
    for j in range(problem.width):
        z, x, side = problem.z[j], state.x[j], state.signs[m + j]
        rest, terms = z - state.y[m + j], abs(z)
        for p in range(m):
            force = problem.rows[p][j] * state.y[p]
            rest, terms = rest - force, terms + abs(force)
        low, high = problem.low[m + j], problem.high[m + j]
        x = where(is_noise(16 * x, terms), 0, x)
        x = state.x[j] = where(side > 0, high, where(side < 0, low, clip(x, low, high)))
        fits = is_stationary(rest - x, x, terms, tol)
        state.normal[j] = where(fits, 0, rest - x)
        passes = passes & fits & (low <= high) & (abs(z) + abs(x) * 0 < np.inf)
    return passes


@inline
def _rows_hold(problem: Problem, state: State, tol: float) -> Any:
    m, n, sizes = problem.height, problem.width, state.direction
    limit = splat(sizes, 0)
    for j in range(n):
        sizes[j] = abs(state.x[j])
        limit, state.misses[m + j] = limit + 1e7 * (abs(state.x[j]) + abs(problem.z[j])), 0.0
    passes = limit >= 0
    for p in range(m):
        value = terms = splat(sizes, 0)
        for j in range(n):
            a = problem.rows[p][j]
            value, terms = value + a * state.x[j], terms + abs(a) * sizes[j]
        low, high, side = problem.low[p], problem.high[p], state.signs[p]
        state.misses[p] = value - where(side < 0, low, high)
        passes = passes & row_holds(value, low, high, side, terms, tol) & (abs(state.y[p]) <= limit)
    return passes


@inline
def _refine(problem: Problem, state: State, wanted: Any) -> None:
    """One step of iterative refinement on the KKT system."""
    n, residual = problem.width, state.normal
    for s in range(n):
        member = state.members[s]
        miss = where(member >= 0, _entries(state.misses, maximum(member, 0)), 0)
        for j in range(n):
            move = where(wanted, miss * state.inverse[s][j], 0)
            state.x[j], residual[j] = state.x[j] - move, residual[j] + move
    _find_direction(state, residual, n)
    for j in range(n):
        state.x[j] = state.x[j] + where(wanted, state.direction[j], 0)
        state.multipliers[j] = state.multipliers[j] + where(wanted, state.rates[j], 0)


@step
def _report_face(
    problem: Problem, state: State, active_rows: Pointer, active_limits: Pointer, batch: Any
) -> None:
    m, n = problem.height, problem.width
    for p in range(m + n):
        either = where(state.y[p] < 0, -1, 1)
        side = where(problem.low[p] == problem.high[p], either, state.signs[p])
        if p < m:
            scatter(pointer_to(active_rows, p), batch * m, side)
        else:
            code = where(side > 0, AT_UPPER, where(side < 0, AT_LOWER, 0))
            scatter(pointer_to(active_limits, p - m), batch * n, code)


class Face(NamedTuple):
    """The rows that are held, over the free entries. Each has a slot."""

    width: int
    v: Pointer
    free: Pointer
    members: Pointer
    rows: Table
    targets: Pointer
    orthogonal: Table
    """What is left of each row, and in one more column of its target, beside those before it."""
    factor: Table
    """How much of each of those was taken, with 1 / its own squared length on the diagonal."""
    mu: Pointer


@kernel
def adjoint(
    queue: ndarray,
    gradient: ndarray,
    targets: ndarray,
    matrix: ndarray,
    active_rows: ndarray,
    active_limits: ndarray,
    tol: float,
    v: ndarray,
    mu: ndarray,
    unsolved: ndarray,
) -> None:
    """By modified Gram-Schmidt. `mu` must hold zeros, and `targets` a column for each row."""
    _, m, n = matrix.shape
    check_samples((len(matrix), n), len(v), gradient.shape[1])
    check_samples(targets.shape, len(v), m)
    check_samples(active_rows.shape, len(v), m)
    arena, slots = new_arena(), min(m, 3 * n)
    t, rows = _lanes(arena, 5, m + n + 1), _lanes(arena, slots, n + 1)
    tables = _lanes(arena, slots, n + 1), _lanes(arena, slots, slots)
    face = Face(n, t[0], t[1], t[2], rows, t[3], *tables, t[4])
    for task in claim(queue):
        batch = minimum(load(LANE, 0) + task * LANES, len(v) - 1)
        count = size = splat(batch, 0)
        for j in range(n):
            is_free = gather(pointer_to(active_limits, j), batch * n) == 0
            face.v[j] = where(is_free, gather(pointer_to(gradient, j), batch * n), 0)
            face.free[j], size = where(is_free, 1, 0), size + abs(face.v[j])
        for p in range(m):
            scatter(face.members, count * LANES + load(LANE, 0), splat(batch, p))
            count = count + where(gather(pointer_to(active_rows, p), batch * m) != 0, 1, 0)
        used = min(np.int64(largest(count)), slots)
        for s in range(used):
            # A lane with no more rows repeats its first, as zeros.
            is_real = count > s
            p = face.members[s] = where(is_real, face.members[s], face.members[0])
            starts = (batch * (m * (len(matrix) > 1)) + p) * n
            for j in range(n):
                entry = gather(pointer_to(matrix, j), starts) * face.free[j]
                face.rows[s][j] = face.orthogonal[s][j] = where(is_real, entry, 0)
            target = gather(targets, batch * (m * (len(targets) > 1)) + p)
            face.targets[s] = face.orthogonal[s][n] = where(is_real, target, 0)
            _meet_row(face, s)
        scatter(unsolved, batch, where(_is_split(face, used, size, tol) & (count <= slots), 0, 1))
        for j in range(n):
            scatter(pointer_to(v, j), batch * n, face.v[j])
        for s in range(used - 1, -1, -1):
            for before in range(s):
                face.mu[before] = face.mu[before] - face.factor[s][before] * face.mu[s]
            scatter(mu, batch * m + face.members[s], face.mu[s])
    release(arena)


@inline
def _meet_row(face: Face, s: int) -> None:
    n, row = face.width, face.orthogonal[s]
    whole = _dot(row, row, n)
    for before in range(s):
        other = face.orthogonal[before]
        amount = face.factor[s][before] = _dot(other, row, n) * face.factor[before][before]
        for j in range(n + 1):
            row[j] = row[j] - amount * other[j]
    rest = _dot(row, row, n)
    inverse = face.factor[s][s] = where(rest > 1e-12 * whole, 1 / rest, 0)
    amount = face.mu[s] = (_dot(row, face.v, n) - row[n]) * inverse
    for j in range(n):
        face.v[j] = face.v[j] - amount * row[j]


@inline
def _is_split(face: Face, used: int, size: Any, tol: float) -> Any:
    """The lanes whose rows meet their targets. `size` is that of the gradient."""
    for j in range(face.width):
        size = size + abs(face.v[j])
    probe = size * 0
    for s in range(used):
        row = face.rows[s]
        terms = math.sqrt(_dot(row, row, face.width)) * size
        holds = meets(_dot(row, face.v, face.width), face.targets[s], terms, tol)
        probe = probe + where(holds, terms * 0, 1)
    return probe == 0
