"""Newton's method on the dual of one component's rows.

For multipliers λ, the point x(λ) is the exact projection of z - Aᵀλ onto the limits, so only the
rows are left to meet. The dual is concave and piecewise quadratic in λ.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from . import reduced_rows, tiles
from .jit import inline, step
from .reduced_rows import GOAL, SOLUTION, Face, dot, push
from .tasks import stopped
from .tiles import CODE, X, Z, get, put
from .vectors import LANES, largest, maximum, splat, total

EPS = np.finfo(np.float64).eps
POINT, BEFORE = tiles.FIELDS, tiles.FIELDS + 1
"""Two more fields of the tiles: the caller's z, and x before the step that is being tried."""
NEWTON_STEPS, _LINEAR_STEPS = 100, 6000


class Dual(NamedTuple):
    """Per row of the component."""

    low: ndarray
    high: ndarray
    held: ndarray
    trial: ndarray
    sides: ndarray
    misses: ndarray
    direction: ndarray


class Shape(NamedTuple):
    height: int
    actuators: int
    steps: int
    tied: bool


@inline
def slot_count(shape: Shape) -> int:
    return (shape.actuators + LANES - 1) // LANES * LANES * shape.steps


@step
def _evaluate(
    face: Face, work: ndarray, shape: Shape, held: ndarray, scratch: ndarray
) -> tuple[float, float]:
    """Find x(λ). Returns its largest entry, and what moving there from BEFORE adds to the dual."""
    for at in range(0, slot_count(shape), LANES):
        put(work, Z, at, get(work, POINT, at))
    for i in range(shape.height):
        if held[i] != 0:
            push(face.rows, i, -held[i], work[Z])
    for first in range(0, shape.actuators, LANES):
        tiles.project(work, first * shape.steps, shape.steps, LANES, shape.tied, scratch)
    scale = change = splat(work, 0)
    for at in range(0, slot_count(shape), LANES):
        x, before, point = get(work, X, at), get(work, BEFORE, at), get(work, Z, at)
        scale, change = maximum(abs(x), scale), change + (x - before) * ((x + before) * 0.5 - point)
    return largest(scale), total(change)


@inline
def _side_and_miss(dual: Dual, i: int, held: float, value: float) -> tuple[float, float]:
    above = (held > 0) | ((held == 0) & (value > dual.high[i]))
    below = (held < 0) | ((held == 0) & (value < dual.low[i]))
    bound = dual.high[i] if above else dual.low[i] if below else value
    return 1.0 * above - below, value - bound


@step
def _measure(face: Face, dual: Dual, x: ndarray, height: int) -> float:
    """Fill in the sides and misses, which are the dual's gradient, and return the worst."""
    worst = probe = 0.0
    for i in range(height):
        dual.sides[i], dual.misses[i] = _side_and_miss(dual, i, dual.held[i], dot(face.rows, i, x))
        worst, probe = max(worst, abs(dual.misses[i])), probe + dual.misses[i] * 0
    return worst + probe


@step
def _sweep(face: Face, dual: Dual, x: ndarray, height: int) -> None:
    """One cycle of Dykstra's algorithm over the rows."""
    for i in range(height):
        value = dot(face.rows, i, x) + dual.held[i]
        held = value - min(max(value, dual.low[i]), dual.high[i])
        push(face.rows, i, dual.held[i] - held, x)
        dual.held[i] = held


@step
def _find_direction(
    face: Face,
    dual: Dual,
    codes: ndarray,
    shape: Shape,
    damping: float,
    accuracy: float,
    budget: int,
    queue: ndarray,
) -> int:
    count = 0
    for i in range(shape.height):
        equal = dual.low[i] == dual.high[i]
        # A multiplier that a plain gradient step takes past zero goes to zero, outside the system.
        stays = equal | (dual.sides[i] * (dual.held[i] + dual.misses[i]) > 0)
        dual.direction[i] = -dual.held[i]
        face.members[count], face.vectors[GOAL, count] = i, dual.misses[i]
        count += stays
    runs = reduced_rows.find_runs(face, codes, shape.actuators, shape.steps)
    reduced_rows.restrict(face, count)
    taken = reduced_rows.solve(face, count, runs, damping, accuracy, budget, queue)
    for j in range(count):
        dual.direction[face.members[j]] = face.vectors[SOLUTION, j]
    return taken


@step
def _try_step(dual: Dual, height: int, length: float) -> float:
    """Fill `trial`, stopping each multiplier at zero. Returns the gain to first order."""
    gain = 0.0
    for i in range(height):
        trial = dual.held[i] + length * dual.direction[i]
        crosses = (trial * dual.sides[i] < 0) & (dual.low[i] != dual.high[i])
        dual.trial[i] = 0.0 if crosses else trial
        gain += (dual.trial[i] - dual.held[i]) * dual.misses[i]
    return gain


@step
def maximise(
    face: Face,
    dual: Dual,
    work: ndarray,
    shape: Shape,
    extent: float,
    accuracy: float,
    budget: int,
    scratch: ndarray,
    queue: ndarray,
) -> tuple[int, float]:
    """Returns the number of cycles, or 0 if it gave up, and the largest entry of x."""
    scale, _ = _evaluate(face, work, shape, dual.held, scratch)
    caution, effort = 0.5, _LINEAR_STEPS
    for cycle in range(1, budget + 1):
        miss = _measure(face, dual, work[X], shape.height)
        # Over a plain box, sweeps are the cheaper way to find which of many rows are active.
        if shape.steps == 1 and shape.height > 16 and miss > 1e-3 * extent:
            for _ in range(8 if cycle == 1 else 2):
                _sweep(face, dual, work[X], shape.height)
                scale, _ = _evaluate(face, work, shape, dual.held, scratch)
            miss = _measure(face, dual, work[X], shape.height)
        allowed = accuracy * scale + 4 * EPS * extent
        if miss <= allowed:
            return cycle, scale
        if not miss < np.inf or effort <= 0 or stopped(queue):
            break
        # The damping keeps steps finite where rows are dependent or all their variables are held.
        size = miss / max(extent, scale, miss)
        goal = max(miss * min(0.3, size), 0.5 * allowed)
        effort -= _find_direction(
            face, dual, work[CODE], shape, caution * size, goal, effort, queue
        )
        for at in range(0, slot_count(shape), LANES):
            put(work, BEFORE, at, get(work, X, at))
        length = 1.0
        while True:
            promised = _try_step(dual, shape.height, length)
            scale, lost = _evaluate(face, work, shape, dual.trial, scratch)
            noise = 16 * EPS * max(extent, scale) ** 2 * np.sqrt(slot_count(shape))
            if promised + lost >= 0.01 * promised - noise:
                break
            length *= min(max(-0.5 * promised / lost, 0.1), 0.5)
            if not length > 1e-12:
                return 0, scale
        caution = caution / length if length < 1 else caution * 0.25
        for i in range(shape.height):
            dual.held[i] = dual.trial[i]
    return 0, scale
