"""Solving with B Bᵀ + damping, for a sparse B.

A banded LDLᵀ does it where B's rows meet only their neighbours, and otherwise conjugate gradients.
"""

import math
from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inline, step
from ...jit.pointers import Arena, Pointer, as_table, floats, integers, new_table, pointer_to
from ...jit.tasks import stopped
from ...jit.vectors import LANES, WIDE, load, load_wide, splat, store, total
from .components import ENTRIES, ROWS, SLOTS
from .reduced_rows import Matrix, dot, indices, push

_WORTH = 2000
"""The band is used if its widths' squares sum to at most this many times B's entries."""
_PAIR = 25.0
"""What it costs, in that unit, to assemble one product of two entries."""
_DEPENDENT = 1e-12


class System(NamedTuple):
    goal: Pointer
    """The right-hand side, which a solve overwrites. Per row, as are the next four."""
    solution: Pointer
    inverse: Pointer
    """Of the pivots, or of the diagonal."""
    direction: Pointer
    image: Pointer
    pushed: Pointer
    """Per column of B, as are the next two."""
    degrees: Pointer
    heads: Pointer
    """One more than its first entry."""
    below: Pointer
    """Per entry of B, as is `owners`: one more than the next in its column, or 0."""
    owners: Pointer
    ends: Pointer
    """Per column of the band: the row that it stops before."""
    offsets: Pointer
    """Entry (i, j) of L D is at `band[offsets[j] + i]`. Each column is followed by zeros."""
    picks: Pointer
    """With `stops`, the offsets and ends of the columns that update the current one."""
    stops: Pointer
    band: Pointer


@step
def new_system(arena: Arena, most: Pointer) -> System:
    height, entries, slots = most[ROWS], most[ENTRIES], most[SLOTS]
    t = new_table(arena, 5, height + 2 * WIDE)
    lists = (
        indices(arena, slots),
        indices(arena, slots),
        indices(arena, entries),
        indices(arena, entries),
    )
    area = min(height * height // 2, int(math.sqrt(_WORTH * float(entries) * height)))
    i = as_table(integers(arena, 4 * height), height)
    band = i[0], i[1], i[2], i[3], floats(arena, area + (WIDE + 2) * height)
    return System(t[0], t[1], t[2], t[3], t[4], floats(arena, slots), *lists, *band)


@step
def solve(
    system: System,
    matrix: Matrix,
    shape: tuple[int, int],
    damping: float,
    accuracy: float,
    budget: int,
    queue: ndarray,
) -> int:
    """To a residual of `accuracy`. Returns the work, in steps of conjugate gradients."""
    count = shape[0]
    for i in range(count, count + WIDE):
        system.goal[i] = system.solution[i] = system.inverse[i] = 0.0
        system.direction[i] = system.image[i] = 0.0
    cost = _find_band(system, matrix, count) / (matrix.starts[count] + 1)
    if cost > _WORTH:
        return _conjugate_gradients(system, matrix, shape, damping, accuracy, budget, queue)
    _factorise(system, matrix, count, damping)
    for j in range(count - 1, -1, -1):
        column, known = pointer_to(system.band, system.offsets[j]), splat(system.band, 0)
        for i in range(j + 1, system.ends[j], LANES):
            known = known + load(column, i) * load(system.solution, i)
        system.solution[j] = (system.goal[j] - total(known)) * system.inverse[j]
    return 1 + int(cost) // 40


@inline
def _find_band(system: System, matrix: Matrix, count: int) -> float:
    """Link B's columns, and return the cost of assembling and factorising."""
    heads, lasts, ends, degrees, pairs = system.heads, system.pushed, system.ends, system.degrees, 0
    for entry in range(matrix.starts[count]):
        heads[matrix.columns[entry]] = lasts[matrix.columns[entry]] = degrees[
            matrix.columns[entry]
        ] = 0
    for i in range(count - 1, -1, -1):
        end = i + 1.0
        for entry in range(matrix.starts[i], matrix.starts[i + 1]):
            column = matrix.columns[entry]
            system.below[entry], system.owners[entry], heads[column] = heads[column], i, entry + 1
            last = lasts[column] = max(lasts[column], i + 1.0)
            end, pairs, degrees[column] = (
                max(end, last),
                pairs + degrees[column],
                degrees[column] + 1,
            )
        ends[i] = end
    cost, reach, used = _PAIR * pairs, 0, 0
    for j in range(count):
        reach = ends[j] = max(reach, ends[j])
        system.offsets[j], used = used - j, used + reach - j + WIDE
        cost += (reach - j) * (reach - j)
    return cost


@inline
def _assemble(system: System, matrix: Matrix, j: int, column: Pointer) -> float:
    """Column j of B Bᵀ below the diagonal. Returns the diagonal."""
    for i in range(j, system.ends[j] + WIDE, LANES):
        store(column, i, 0)
    squares = 0.0
    for entry in range(matrix.starts[j], matrix.starts[j + 1]):
        value, other = matrix.values[entry], system.below[entry]
        squares += value * value
        while other:
            column[system.owners[other - 1]] += value * matrix.values[other - 1]
            other = system.below[other - 1]
    return squares


@inline
def _factorise(system: System, matrix: Matrix, count: int, damping: float) -> None:
    """By columns, solving with L on the way. A dependent row is left out, with an inverse of 0."""
    band, ends, offsets, goal = system.band, system.ends, system.offsets, system.goal
    weights, picks, stops, first = system.direction, system.picks, system.stops, 0
    for j in range(count):
        column = pointer_to(band, offsets[j])
        diagonal = _assemble(system, matrix, j, column) + damping
        while ends[first] <= j:
            first += 1
        picked = 0
        for k in range(first, j):
            weight = weights[picked] = band[offsets[k] + j] * system.inverse[k]
            picks[picked], stops[picked] = offsets[k], ends[k]
            picked += abs(weight) > 1e-60  # fill-in decays towards slow, subnormal numbers
        skipped = 0
        for i in range(j, ends[j], WIDE):
            while skipped < picked and stops[skipped] <= i:
                skipped += 1
            rest = load_wide(column, i)
            for n in range(skipped, picked):
                rest = rest - load_wide(band, picks[n] + i) * weights[n]
            store(column, i, rest)
        pivot = diagonal + column[j]
        inverse = system.inverse[j] = 1 / pivot if pivot > _DEPENDENT * diagonal else 0.0
        amount = goal[j] * inverse
        for i in range(j + 1, ends[j], LANES):
            store(goal, i, load(goal, i) - load(column, i) * amount)


@step
def _conjugate_gradients(
    system: System,
    matrix: Matrix,
    shape: tuple[int, int],
    damping: float,
    accuracy: float,
    budget: int,
    queue: ndarray,
) -> int:
    residual, solution, inverse, direction, image, pushed = system[:6]
    count, energy, squares = shape[0], 0.0, 0.0
    for i in range(count):
        diagonal = damping
        for entry in range(matrix.starts[i], matrix.starts[i + 1]):
            diagonal += matrix.values[entry] * matrix.values[entry]
        inverse[i] = 1 / diagonal if diagonal > 0 else 0.0
        solution[i], direction[i] = 0.0, residual[i] * inverse[i]
        energy, squares = energy + residual[i] * direction[i], squares + residual[i] * residual[i]
    for taken in range(budget):
        if not squares > accuracy * accuracy or stopped(queue):
            return taken
        for j in range(0, shape[1], LANES):
            store(pushed, j, 0)
        for i in range(count):
            push(matrix, i, direction[i], pushed)
        curvature = 0.0
        for i in range(count):
            image[i] = dot(matrix, i, pushed) + damping * direction[i]
            curvature += image[i] * direction[i]
        if not curvature > 0:
            return taken
        length, energies, lengths = energy / curvature, splat(image, 0), splat(image, 0)
        for i in range(0, count, LANES):
            rest = load(residual, i) - load(image, i) * length
            store(solution, i, load(solution, i) + load(direction, i) * length)
            store(residual, i, rest)
            energies, lengths = energies + rest * rest * load(inverse, i), lengths + rest * rest
        turn, energy, squares = total(energies) / energy, total(energies), total(lengths)
        for i in range(0, count, LANES):
            store(direction, i, load(residual, i) * load(inverse, i) + load(direction, i) * turn)
    return budget
