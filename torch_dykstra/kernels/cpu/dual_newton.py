"""Sparse rows over a box, or over amplitude and rate limits: the projection and its derivative.

Each task is one component of one sample. A task that Newton's method cannot vouch for is left to a
sturdier one.
"""

import numpy as np
from numpy import ndarray

from . import reduced_rows, tiles
from .components import Components
from .dual_ascent import BEFORE, NEWTON_STEPS, POINT, Dual, Shape, maximise, slot_count
from .jit import kernel, own, step
from .reduced_rows import GOAL, SOLUTION, Face, dot, push, slot_of
from .tasks import claim
from .tiles import CODE, FALL, LOWER, RISE, UPPER, X, get
from .vectors import LANES, aligned_zeros, largest, load, maximum, splat, store, total


@kernel
def project(
    queue: ndarray,
    layout: Components,
    steps: int,
    width: int,
    z: ndarray,
    values: ndarray,
    row_lower: ndarray,
    row_upper: ndarray,
    limits: tuple[ndarray, ndarray, ndarray, ndarray, ndarray],
    accuracy: float,
    budget: int,
    x: ndarray,
    multipliers: ndarray,
    sides: ndarray,
    codes: ndarray,
    cycles: ndarray,
) -> None:
    """`multipliers` holds a guess on entry. `cycles` is per task, and 0 where it was not solved.

    `limits` are lower, upper, rise, fall and previous, each with no columns if it is absent.
    """
    face, per_row = reduced_rows.new_face(layout.most), np.zeros((7, layout.most[0]))
    dual = Dual(per_row[0], per_row[1], per_row[2], per_row[3], per_row[4], per_row[5], per_row[6])
    work = aligned_zeros(BEFORE + 1, layout.most[2])
    scratch = aligned_zeros(1, tiles.scratch_size(steps))[0]
    for task in claim(queue):
        b, c = divmod(task, len(layout.row_starts) - 1)
        rows = layout.rows[layout.row_starts[c] : layout.row_starts[c + 1]]
        actuators = layout.actuators[layout.actuator_starts[c] : layout.actuator_starts[c + 1]]
        previous = own(limits[4], b)
        height = reduced_rows.take_rows(face, layout, c, own(values, b))
        shape = Shape(height, len(actuators), steps, len(previous) > 0)
        _gather(work[POINT], z[b], 0.0, actuators, steps, width)
        for field in (LOWER, UPPER, RISE, FALL):
            default = -np.inf if field == LOWER else np.inf
            _gather(work[field], own(limits[field - LOWER], b), default, actuators, steps, width)
        gap, extent = _reach(work, shape, previous, actuators, width, scratch)
        cycles[task] = 0
        if _pose(face, dual, rows, own(row_lower, b), own(row_upper, b), multipliers[b]):
            most = min(budget, NEWTON_STEPS) if gap < np.inf else 0
            taken, scale = maximise(face, dual, work, shape, extent, accuracy, most, scratch, queue)
            cycles[task] = taken if gap <= accuracy * scale else 0
        _report(face, dual, rows, multipliers[b], sides[b])
        for actuator in range(len(actuators)):
            for k in range(steps):
                slot, place = slot_of(actuator, steps) + k * LANES, actuators[actuator] + k * width
                x[b, place], codes[b, place] = work[X, slot], work[CODE, slot]


@step
def _gather(
    field: ndarray, source: ndarray, default: float, actuators: ndarray, steps: int, width: int
) -> None:
    """Lay a component's variables out as tiles. An empty source stands for the default."""
    for actuator in range((len(actuators) + LANES - 1) // LANES * LANES):
        slot, real = slot_of(actuator, steps), actuator < len(actuators) and len(source) > 0
        first = actuators[actuator] if real else 0
        for k in range(steps):
            value = source[np.uint64(first + k * width)] if real else default
            field[np.uint64(slot + k * LANES)] = value


@step
def _reach(
    work: ndarray, shape: Shape, previous: ndarray, actuators: ndarray, width: int, scratch: ndarray
) -> tuple[float, float]:
    """The most by which a limit is out of reach (NaN for a NaN), and the largest entry of z."""
    gap = probe = extent = splat(work, 0)
    for first in range(0, shape.actuators, LANES):
        store(scratch, 0, 0)
        for lane in range(min(LANES, shape.actuators - first) if shape.tied else 0):
            plan, place = divmod(actuators[first + lane], shape.steps * width)
            scratch[lane] = previous[plan * width + place]
        miss, nan = tiles.reach(
            work, first * shape.steps, shape.steps, load(scratch, 0), shape.tied
        )
        gap, probe = maximum(miss, gap), probe + nan
    for at in range(0, slot_count(shape), LANES):
        point = get(work, POINT, at)
        extent, probe = maximum(abs(point), extent), probe + point * 0
    return largest(gap) + total(probe), largest(extent)


@step
def _pose(
    face: Face, dual: Dual, rows: ndarray, lower: ndarray, upper: ndarray, guess: ndarray
) -> bool:
    sound = True
    for i, row in enumerate(rows):
        low, high = lower[row] * face.scales[i], upper[row] * face.scales[i]
        sound &= low <= high and low < np.inf and high > -np.inf
        usable = high < np.inf if guess[row] > 0 else low > -np.inf
        dual.low[i], dual.high[i] = low, high
        dual.held[i] = guess[row] / face.scales[i] if usable else 0.0
    return sound


@step
def _report(face: Face, dual: Dual, rows: ndarray, multipliers: ndarray, sides: ndarray) -> None:
    for i, row in enumerate(rows):
        multipliers[row] = dual.held[i] * face.scales[i]
        sides[row] = -1 if dual.held[i] < 0 else dual.held[i] > 0 or dual.low[i] == dual.high[i]


@kernel
def adjoint(
    queue: ndarray,
    layout: Components,
    steps: int,
    width: int,
    gradient: ndarray,
    targets: ndarray,
    values: ndarray,
    sides: ndarray,
    codes: ndarray,
    accuracy: float,
    v: ndarray,
    mu: ndarray,
    unsolved: ndarray,
) -> None:
    """One more Newton system, on the final face. `unsolved` is per task."""
    face = reduced_rows.new_face(layout.most)
    tiled, moves = np.zeros(layout.most[2]), np.zeros(layout.most[2] + 2)
    for task in claim(queue):
        b, c = divmod(task, len(layout.row_starts) - 1)
        rows = layout.rows[layout.row_starts[c] : layout.row_starts[c + 1]]
        actuators = layout.actuators[layout.actuator_starts[c] : layout.actuator_starts[c + 1]]
        reduced_rows.take_rows(face, layout, c, own(values, b))
        _gather(tiled, codes[b], 0.0, actuators, steps, width)
        runs, count = reduced_rows.find_runs(face, tiled, len(actuators), steps), 0
        for i, row in enumerate(rows):
            mu[b, row], face.members[count] = 0.0, i
            count += sides[b, row] != 0
        for run in range(runs):
            moves[run] = 0.0
        for actuator in range(len(actuators)):
            for k in range(steps):
                run = face.runs[slot_of(actuator, steps) + k * LANES]
                weight, place = face.weights[run], actuators[actuator] + k * width
                moves[run] += gradient[b, place] * weight if weight > 0 else 0.0
        aims = own(targets, b)
        unsolved[task] = not _split(face, count, runs, rows, aims, accuracy, moves, mu[b], queue)
        for actuator in range(len(actuators)):
            for k in range(steps):
                run = face.runs[slot_of(actuator, steps) + k * LANES]
                v[b, actuators[actuator] + k * width] = moves[run] * face.weights[run]


@step
def _split(
    face: Face,
    count: int,
    runs: int,
    rows: ndarray,
    targets: ndarray,
    accuracy: float,
    moves: ndarray,
    mu: ndarray,
    queue: ndarray,
) -> bool:
    """Take from `moves` what the active rows carry. Returns whether those rows then hold."""
    extent = 0.0
    for run in range(runs):
        extent = max(extent, abs(moves[run]))
    for i in range(count):
        extent = max(extent, abs(targets[rows[face.members[i]]] * face.scales[face.members[i]]))
    if extent == 0:
        extent = 1.0
    for attempt in range(3):
        reduced_rows.restrict(face, count)
        sound = True
        for i in range(count):
            row = face.members[i]
            miss = (dot(face.reduced, i, moves) - targets[rows[row]] * face.scales[row]) / extent
            face.vectors[GOAL, i], sound = miss, sound and abs(miss) <= accuracy
        if sound or attempt == 2:
            break
        reduced_rows.solve(face, count, runs, 0.0, 0.5 * accuracy, min(4 * count + 10, 2000), queue)
        for i in range(count):
            row, force = face.members[i], face.vectors[SOLUTION, i] * extent
            mu[rows[row]] += force * face.scales[row]
            push(face.reduced, i, -force, moves)
    return sound
