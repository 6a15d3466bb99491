"""Sparse rows over a box, or over amplitude and rate limits: the projection and its adjoint.

Each task is one component of one sample. A task that Newton's method cannot certify is left to a
sturdier one.
"""

import numpy as np
from numpy import ndarray

from ...jit.compiler import inline, kernel, step
from ...jit.door import check_broadcast, check_samples
from ...jit.pointers import Pointer, floats, new_arena, pointer_to, release, samples
from ...jit.tasks import claim
from ...jit.vectors import LANES, any_of, as_scalars, as_vectors, store
from ...linalg.sparse_rows import NormalEquations, add_row, dot
from ..rate_limits.programme import reach
from ..rate_limits.tiles import Tiles, is_tame, new_tiles, tame
from . import normal_equations
from .ascent import NEWTON_STEPS, Dual, Work, maximise, new_dual
from .components import ENTRIES, FRONT, ROWS, SLOTS, Components
from .normal_equations import LinearSolver, new_solver
from .reduced_rows import Component, Face, find_runs, new_face, restrict, take_component


@kernel
def project(
    queue: ndarray,
    first_task: int,
    layout: Components,
    steps: int,
    width: int,
    z: ndarray,
    values: ndarray,
    row_lower: ndarray,
    row_upper: ndarray,
    limits: tuple[ndarray, ndarray, ndarray, ndarray, ndarray],
    tol: float,
    budget: int,
    x: ndarray,
    multipliers: ndarray,
    active_rows: ndarray,
    active_limits: ndarray,
    cycles: ndarray,
) -> None:
    """`multipliers` holds a guess on entry. `cycles` is per task, and 0 where it was not solved.

    `limits` are lower, upper, rise, fall and previous. One that is absent has no columns, and one
    with a single column holds for every column.
    """
    count, size = z.shape
    check_samples(values.shape, count, len(layout.entries))
    for shape in (row_lower.shape, row_upper.shape, multipliers.shape):
        check_samples(shape, count, len(layout.rows))
    for i in range(5):
        if limits[i].shape[1]:
            check_broadcast(limits[i].shape, (count, size if i < 4 else size // steps))
    arena, most, previous = new_arena(), pointer_to(layout.most, 0), limits[4]
    tiles = new_tiles(
        arena, most[SLOTS] // (steps * LANES), steps, previous.shape[1] > 0, pointer_to(z, 0)
    )
    face, dual = new_face(arena, most), new_dual(arena, most)
    work = Work(
        tiles,
        face,
        dual,
        new_solver(arena, most[ROWS], most[SLOTS], most[ENTRIES], pointer_to(queue, 0)),
        most[FRONT],
    )
    for task in claim(queue):
        b, number = divmod(first_task + task, len(layout.starts) - 1)
        part = take_component(face, layout, number, samples(values)[b], steps, width)
        _gather(dual.z, z, b, 0.0, face.places, part.size)
        _gather(tiles.lower, limits[0], b, -np.inf, face.places, part.size)
        _gather(tiles.upper, limits[1], b, np.inf, face.places, part.size)
        _gather(tiles.rise, limits[2], b, np.inf, face.places, part.size)
        _gather(tiles.fall, limits[3], b, np.inf, face.places, part.size)
        y = samples(multipliers)[b]
        is_sound = _pose_limits(
            tiles, face, dual, part, samples(previous)[b], previous.shape[1], width
        )
        is_sound &= _pose_rows(face, dual, part, samples(row_lower)[b], samples(row_upper)[b], y)
        taken = maximise(work, part, tol, min(budget, NEWTON_STEPS) * is_sound, queue)
        is_sound = _report(
            tiles,
            face,
            dual,
            part,
            samples(x)[b],
            y,
            samples(active_rows)[b],
            samples(active_limits)[b],
        )
        cycles[first_task + task] = taken * is_sound
    release(arena)


@step
def _gather(
    field: Pointer, given: ndarray, b: int, default: float, places: Pointer, size: int
) -> None:
    source, slots = samples(given)[b], as_scalars(field)
    if given.shape[1] > 1:
        for slot in range(size):
            slots[slot] = source[places[slot]]
    else:
        value = source[0] if given.shape[1] else default
        for i in range(size // LANES):
            field[i] = value


@step
def _pose_limits(
    tiles: Tiles,
    face: Face,
    dual: Dual,
    part: Component,
    previous: Pointer,
    columns: int,
    width: int,
) -> bool:
    """Returns whether z is finite, and every limit is within reach."""
    is_sound, commands = True, as_scalars(tiles.x)
    for tile in range(part.size // (part.steps * LANES)):
        for lane in range(LANES):
            commands[lane] = previous[0] if columns else 0.0
            if columns > 1:
                plan, place = divmod(
                    face.places[tile * part.steps * LANES + lane], part.steps * width
                )
                commands[lane] = previous[plan * width + place]
        is_sound &= not any_of(~reach(tiles, tile, tiles.x[0]))
    for i in range(part.size // LANES):
        is_sound &= not any_of(~(abs(dual.z[i]) < np.inf))
        dual.point[i], dual.x[i], tiles.x[i], tiles.activity[i] = tame(dual.z[i]), 0.0, 0.0, 0.0
    return is_sound


@step
def _pose_rows(
    face: Face, dual: Dual, part: Component, lower: Pointer, upper: Pointer, guess: Pointer
) -> bool:
    is_sound = True
    for field in (dual.low, dual.high, dual.multipliers, dual.active_rows, dual.misses):
        store(field, part.height, 0)  # rows that hold, to fill the last vector
    for i in range(part.height):
        row = part.rows[i]
        low, high, y = lower[row] * face.scales[i], upper[row] * face.scales[i], guess[row]
        is_sound &= (low <= high) & (low < np.inf) & (high > -np.inf)
        is_usable = abs(y) + abs(high if y > 0 else low) < np.inf
        dual.low[i], dual.high[i], dual.multipliers[i] = low, high, 0.0
        dual.change[i] = y / face.scales[i] if is_usable else 0.0
    return is_sound


@step
def _report(
    tiles: Tiles,
    face: Face,
    dual: Dual,
    part: Component,
    x: Pointer,
    multipliers: Pointer,
    active_rows: Pointer,
    active_limits: Pointer,
) -> bool:
    for i in range(part.height):
        y, row = dual.multipliers[i], part.rows[i]
        multipliers[row] = y * face.scales[i]
        active_rows[row] = -1 if y < 0 else (y > 0) | (dual.low[i] == dual.high[i])
    # Backwards, so that an actuator overwrites its copies in the spare lanes.
    for slot in range(part.size - 1, -1, -1):
        place = face.places[slot]
        x[place], active_limits[place] = as_scalars(tiles.x)[slot], as_scalars(tiles.activity)[slot]
    is_exact = True
    for tile in range(part.size // (part.steps * LANES)):
        is_exact &= not any_of(~is_tame(tiles, tile))
    return is_exact


@kernel
def adjoint(
    queue: ndarray,
    layout: Components,
    steps: int,
    width: int,
    gradient: ndarray,
    targets: ndarray,
    values: ndarray,
    active_rows: ndarray,
    active_limits: ndarray,
    tol: float,
    v: ndarray,
    mu: ndarray,
    unsolved: ndarray,
) -> None:
    """One more Newton system, on the final face. `unsolved` is per task."""
    check_samples(values.shape, len(v), len(layout.entries))
    for shape in (targets.shape, active_rows.shape):
        check_samples(shape, len(v), len(layout.rows))
    arena, most = new_arena(), pointer_to(layout.most, 0)
    face, system, moves = (
        new_face(arena, most),
        new_solver(arena, most[ROWS], most[SLOTS], most[ENTRIES], pointer_to(queue, 0)),
        floats(arena, most[SLOTS]),
    )
    for task in claim(queue):
        b, number = divmod(task, len(layout.starts) - 1)
        part = take_component(face, layout, number, samples(values)[b], steps, width)
        count = _take_face(
            face,
            part,
            samples(active_rows)[b],
            samples(active_limits)[b],
            samples(gradient)[b],
            moves,
        )
        unsolved[task] = not _split(
            face, system, part, count, samples(targets)[b], moves, samples(mu)[b], tol, queue
        )
        out = samples(v)[b]
        for slot in range(part.size - 1, -1, -1):
            weight = face.weights[slot]
            out[face.places[slot]] = moves[face.runs[slot]] * weight if weight > 0 else 0.0
    release(arena)


@inline
def _take_face(
    face: Face,
    part: Component,
    active_rows: Pointer,
    active_limits: Pointer,
    gradient: Pointer,
    moves: Pointer,
) -> int:
    """Fill `moves` with the gradient along each free run. Returns the number of active rows."""
    for slot in range(part.size):
        moves[slot] = active_limits[face.places[slot]]
    find_runs(face, part, as_vectors(moves))
    for slot in range(part.size):
        weight, moves[slot] = face.weights[slot], 0.0
        moves[face.runs[slot]] += gradient[face.places[slot]] * weight if weight > 0 else 0.0
    count = 0
    for i in range(part.height):
        face.members[count] = i
        count += active_rows[part.rows[i]] != 0
    restrict(face, count)
    return count


@inline
def _split(
    face: Face,
    system: LinearSolver,
    part: Component,
    count: int,
    targets: Pointer,
    moves: Pointer,
    mu: Pointer,
    tol: float,
    queue: ndarray,
) -> bool:
    """Take from `moves` what the active rows carry. Returns whether those rows then hold."""
    extent = 0.0
    for entry in range(face.reduced.starts[count]):
        extent = max(extent, abs(moves[face.reduced.columns[entry]]))
    for i in range(part.height):
        extent, mu[part.rows[i]] = max(extent, abs(targets[part.rows[i]] * face.scales[i])), 0.0
    extent = extent if extent > 0 else 1.0
    for attempt in range(4):
        holds = True
        for j in range(count):
            i = face.members[j]
            miss = (dot(face.reduced, j, moves) - targets[part.rows[i]] * face.scales[i]) / extent
            system.right_side[j], holds = miss, holds & (abs(miss) <= tol)
        if holds or attempt == 3:
            break
        budget = min(4 * count + 10, 1000)
        equations = NormalEquations(
            face.reduced, count, part.size, 0.0, system.right_side, system.solution
        )
        if normal_equations.solve(system, equations, 0.5 * tol, budget) == 1000:
            return False
        for j in range(count):
            i, force = face.members[j], system.solution[j] * extent
            mu[part.rows[i]] += force * face.scales[i]
            add_row(face.reduced, j, -force, moves)
    return holds
