"""A semismooth Newton method on the dual of one component's rows.

For multipliers y, the point x(y) is the exact projection of z - Aᵀy onto the limits, so only the
rows are left to meet. The dual is concave and piecewise quadratic in y. z - Aᵀy is updated by
each step's change, so that small steps keep their accuracy beside large multipliers.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.compiled import aim, is_noise, is_stationary, meets, row_holds
from ...jit.compiler import inline, step
from ...jit.pointers import Arena, Pointer, as_table, floats, new_table
from ...jit.tasks import stopped
from ...jit.vectors import (
    LANES,
    any_of,
    as_scalars,
    as_vectors,
    clip,
    largest,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
    where,
)
from ...linalg.sparse_rows import NormalEquations, add_row, dot
from ...runtime.rounding import EPS
from ..rate_limits import programme
from ..rate_limits.tiles import Tiles, tame
from . import normal_equations
from .components import ROWS, SLOTS
from .normal_equations import LinearSolver
from .reduced_rows import Component, Face, find_runs, restrict

NEWTON_STEPS, _LINEAR_STEPS = 100, 3000
_SWEEPS, _RELAXATION, _BLOCK = 400, 1.6, 768


class Dual(NamedTuple):
    low: Pointer
    """Per row, as are those down to `change`."""
    high: Pointer
    multipliers: Pointer
    active_rows: Pointer
    misses: Pointer
    """The dual's gradient."""
    direction: Pointer
    change: Pointer
    """Of the multipliers, in the step that is being tried."""
    z: Pointer
    """Tiles, as are the rest."""
    point: Pointer
    """z - Aᵀy, before that step."""
    x: Pointer
    """Its projection."""
    terms: Pointer


class Work(NamedTuple):
    tiles: Tiles
    face: Face
    dual: Dual
    system: LinearSolver
    front: int
    """About how far apart rows that share a variable may lie."""


@step
def new_dual(arena: Arena, most: Pointer) -> Dual:
    r = new_table(arena, 7, most[ROWS] + LANES)
    t = as_table(as_vectors(floats(arena, 4 * most[SLOTS])), most[SLOTS] // LANES)
    return Dual(r[0], r[1], r[2], r[3], r[4], r[5], r[6], t[0], t[1], t[2], t[3])


@step
def _try_change(tiles: Tiles, face: Face, dual: Dual, part: Component) -> tuple[float, float]:
    """Project for the changed multipliers. Returns what x's move adds to the dual ± noise."""
    for i in range(part.size // LANES):
        tiles.z[i] = dual.point[i]
    for i in range(part.height):
        if dual.change[i] != 0:
            add_row(face.rows, i, -dual.change[i], as_scalars(tiles.z))
    programme.project(tiles, part.size // part.steps if part.actuators > 2 else part.actuators)
    gain = terms = splat(tiles.x, 0)
    for i in range(part.size // LANES):
        x, before, point = tiles.x[i], dual.x[i], tiles.z[i]
        force = (x - point) + (before - point)
        gain, terms = gain + (x - before) * force, terms + where(x != before, abs(force * x), 0)
    return 0.5 * total(gain), 16 * EPS * total(terms)


@step
def _keep_change(tiles: Tiles, dual: Dual, part: Component) -> None:
    for i in range(part.size // LANES):
        dual.point[i], dual.x[i] = tiles.z[i], tiles.x[i]
    for i in range(part.height):
        dual.multipliers[i] += dual.change[i]
        dual.change[i] = 0


@step
def _measure(
    face: Face, dual: Dual, height: int, x: Pointer, tol: float
) -> tuple[bool, float, float]:
    """Fill in the sides and misses.

    Returns whether every row holds, the worst miss, and the size of the rows that miss.
    """
    rows, scalars = face.rows, as_scalars(x)
    for i in range(height):
        value = terms = 0.0
        for entry in range(rows.starts[i], rows.starts[i + 1]):
            product = rows.values[entry] * scalars[rows.columns[entry]]
            value, terms = value + product, terms + abs(product)
        dual.misses[i], dual.active_rows[i] = value, terms
    failures = worst = extent = splat(x, 0)
    for i in range(0, height, LANES):
        y, low, high = load(dual.multipliers, i), load(dual.low, i), load(dual.high, i)
        value, terms = load(dual.misses, i), load(dual.active_rows, i)
        failures = failures + where(row_holds(value, low, high, y, terms, tol), 0, 1)
        bound = where(y > 0, high, where(y < 0, low, clip(value, low, high)))
        # A large row's rounding must not hide the small rows.
        miss = where(meets(value, bound, terms, 4 * EPS), 0, value - bound)
        lean = where(y == 0, miss, y)
        store(dual.misses, i, miss)
        store(dual.active_rows, i, where(lean > 0, 1, where(lean < 0, -1, 0)))
        worst, extent = (
            maximum(abs(miss), worst),
            maximum(where(miss == 0, 0, terms + abs(y)), extent),
        )
    return total(failures) == 0, largest(worst), largest(extent + worst)


@inline
def _sweep_blocks(work: Work, height: int, accuracy: float, credit: float, queue: ndarray) -> float:
    """Sweep each block of neighbouring rows until it settles, so a hard spot delays no others.

    One that does not settle costs `credit`, and one that does earns a little. Returns what is left.
    """
    block = max(_BLOCK, 8 * work.front)
    blocks, seams = -(-height // block), (height - 1) // block
    for i in range(blocks + seams):
        first = i * block if i < blocks else (i - blocks) * block + block // 2
        credit += 0.25 if _sweep(work, first, min(first + block, height), accuracy, queue) else -1.0
        if credit < 0:
            break
    return credit


@step
def _sweep(work: Work, first: int, last: int, accuracy: float, queue: ndarray) -> bool:
    """Over-relaxed cycles of Dykstra's algorithm, with the box met again after each row."""
    tiles, face, dual = work[:3]
    rows, point, x = face.rows, as_scalars(dual.point), as_scalars(dual.x)
    lower, upper, count, is_whole = as_scalars(tiles.low), as_scalars(tiles.high), 0, True
    for cycle in range(1, _SWEEPS):
        visits, count, squares = last - first if is_whole else count, 0, 0.0
        for visit in range(visits):
            i = first + visit if is_whole else face.members[visit]
            value = dot(rows, i, x) + dual.multipliers[i] * (1 / _RELAXATION)
            y = _RELAXATION * (value - _clip(value, dual.low[i], dual.high[i]))
            change, dual.multipliers[i] = y - dual.multipliers[i], y
            if change != 0:
                face.members[count], count, squares = i, count + 1, squares + change * change
                for entry in range(rows.starts[i], rows.starts[i + 1]):
                    j = rows.columns[entry]
                    moved = point[j] = point[j] - change * rows.values[entry]
                    x[j] = _clip(moved, lower[j], upper[j])
        is_settled = not squares > accuracy * accuracy
        if (is_settled and is_whole) or stopped(queue):
            return True
        is_whole = is_settled or cycle % 8 == 0  # the others visit only the rows that moved
    return False


@inline
def _clip(value: float, low: float, high: float) -> float:
    value = value if value > low else low
    return value if value < high else high


@inline
def _find_direction(
    work: Work, part: Component, damping: float, accuracy: float, budget: int, queue: ndarray
) -> int:
    tiles, face, dual, system = work[:4]
    count = 0
    for i in range(part.height):
        # A multiplier that a plain gradient step takes past zero goes to zero, outside the system.
        stays = dual.active_rows[i] * (dual.multipliers[i] + dual.misses[i]) > 0
        dual.direction[i] = -dual.multipliers[i]
        face.members[count], system.right_side[count] = i, dual.misses[i]
        count += stays | (dual.low[i] == dual.high[i])
    find_runs(face, part, tiles.activity)
    restrict(face, count)
    equations = NormalEquations(
        face.reduced, count, part.size, damping, system.right_side, system.solution
    )
    taken = normal_equations.solve(system, equations, accuracy, budget)
    for j in range(count):
        dual.direction[face.members[j]] = system.solution[j]
    return taken


@inline
def _search_line(tiles: Tiles, face: Face, dual: Dual, part: Component) -> float:
    """Backtrack, stopping each multiplier at zero. Returns the step's length, or 0."""
    length = 1.0
    while length > 1e-12:
        promised = 0.0
        for i in range(part.height):
            y, change = dual.multipliers[i], length * dual.direction[i]
            crosses = ((y + change) * dual.active_rows[i] < 0) & (dual.low[i] != dual.high[i])
            dual.change[i] = -y if crosses else change
            promised += dual.change[i] * dual.misses[i]
        lost, noise = _try_change(tiles, face, dual, part)
        if promised + lost >= 0.01 * promised - noise:
            _keep_change(tiles, dual, part)
            return length
        length *= min(max(-0.5 * promised / lost, 0.1), 0.5)
    return 0.0


@step
def _restore_point(tiles: Tiles, face: Face, dual: Dual, part: Component) -> bool:
    """Find z - Aᵀy afresh, with its terms. Returns whether `point` had kept to it."""
    fresh, terms, rows = as_scalars(tiles.z), as_scalars(dual.terms), face.rows
    for i in range(part.size // LANES):
        tiles.z[i], dual.terms[i] = tame(dual.z[i]), abs(dual.z[i])
    for i in range(part.height):
        y = dual.multipliers[i]
        for entry in range(rows.starts[i], rows.starts[i + 1] if y != 0 else 0):
            fresh[rows.columns[entry]] -= y * rows.values[entry]
            terms[rows.columns[entry]] += abs(y * rows.values[entry])
    is_true = True
    for i in range(part.size // LANES):
        kept = is_stationary(dual.point[i] - tiles.z[i], dual.x[i], dual.terms[i], 1e-14)
        dual.point[i], is_true = (
            where(kept, dual.point[i], tiles.z[i]),
            is_true & (not any_of(~kept)),
        )
    return is_true


@inline
def _allowances(face: Face, height: int) -> tuple[int, int]:
    """Steps of conjugate gradients in all, and cycles without progress, before giving up."""
    entries = face.rows.starts[height] + 1
    # A step with long rows costs as much as many with short ones.
    effort = min(max(16 * _LINEAR_STEPS * height // entries, 250), _LINEAR_STEPS)
    return effort, min(12 + 30_000 // entries, 50)


@inline
def _holds_without_noise(work: Work, part: Component, tol: float) -> bool:
    """Whether the rows hold once the tiles' x has zeros for noise, where the limits allow it."""
    tiles, face, dual = work[:3]
    for first in range(0, part.size // LANES, part.steps):
        for i in range(first, first + part.steps):
            x, after = dual.x[i], min(i + 1, first + part.steps - 1)
            rate = minimum(abs(tiles.rise[i]), abs(tiles.fall[i]))
            rate = minimum(minimum(abs(tiles.rise[after]), abs(tiles.fall[after])), rate)
            is_allowed = (tiles.lower[i] <= 0) & (tiles.upper[i] >= 0) & (2 * abs(x) <= tol * rate)
            tiles.x[i] = where(is_allowed & is_noise(16 * x, dual.terms[i]), 0, x)
    return _measure(face, dual, part.height, tiles.x, tol)[0]


@step
def maximise(work: Work, part: Component, tol: float, budget: int, queue: ndarray) -> int:
    """From the guess in `change`. Returns the number of cycles, or 0 if it gave up."""
    tiles, face, dual = work[:3]
    (effort, patience), sweeps = _allowances(face, part.height), 0
    # Slow sweeps mean ill conditioning, and a narrow front a cheap direct method.
    is_narrow = work.front < 1000
    credit = 2.0 if is_narrow else np.inf
    caution, length, peak, best, before, waited, is_stale = 0.2, 1.0, 0.0, np.inf, np.inf, 0, True
    for cycle in range(1, budget + 1):
        if is_stale:
            _try_change(tiles, face, dual, part)
            _keep_change(tiles, dual, part)
        holds, miss, extent = _measure(face, dual, part.height, dual.x, aim(tol))
        # Over a plain box, sweeps are the cheaper way to find which of many rows are active.
        may_sweep = part.steps == 1 and part.height > 16 and credit >= 0
        if may_sweep and (miss > 1e-3 * extent or length < 1):
            start, sweeps = miss, sweeps + 1
            credit = _sweep_blocks(work, part.height, 2e-4 * miss, credit, queue)
            _try_change(tiles, face, dual, part)
            _keep_change(tiles, dual, part)
            holds, miss, extent = _measure(face, dual, part.height, dual.x, aim(tol))
            is_slow = cycle == 1 and miss > 0.02 * start and part.height > 100
            if (is_slow and is_narrow) or (credit < 0 and part.height > _BLOCK):
                break
        peak, is_stale = max(peak, extent), False
        if holds or miss <= 1e-13 * peak:
            is_stale = not _restore_point(tiles, face, dual, part)
            if is_stale:
                continue
            if holds or _holds_without_noise(work, part, tol if 2 * miss > before else aim(tol)):
                return min(cycle + sweeps, budget)
            _measure(face, dual, part.height, dual.x, tol)
        best, waited, before = (miss, 0, miss) if 2 * miss < best else (best, waited + 1, miss)
        if not extent < np.inf or waited > patience or effort <= 0 or stopped(queue):
            break
        # The damping keeps steps finite where rows are dependent or all their variables are held.
        size = miss / extent
        accuracy = min(0.3 * miss, max(miss * size, 0.1 * aim(tol) * extent))
        effort -= _find_direction(work, part, max(caution * size, 1e-10), accuracy, effort, queue)
        length = _search_line(tiles, face, dual, part)
        if length == 0:
            break
        caution = caution / length if length < 1 else caution * 0.1
    return 0
