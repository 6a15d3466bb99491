"""One component's rows, restricted to the moves that keep the tight limits tight.

Those moves shift each free run of linked steps as a whole. With one column of B per run, the
curvature of the dual is B Bᵀ, and conjugate gradients solve with it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray, uint64

from .components import Components
from .jit import builder, inline, step
from .tasks import stopped
from .tiles import RISING
from .vectors import LANES, load, splat, store, total


class Matrix(NamedTuple):
    """Compressed sparse rows."""

    starts: ndarray
    columns: ndarray
    values: ndarray


class Face(NamedTuple):
    rows: Matrix
    """The component's rows, of unit length, over its slots."""
    scales: ndarray
    """What each row was multiplied by."""
    runs: ndarray
    """Per slot: its run."""
    weights: ndarray
    """Per run: 1 / √length, or 0 if a limit holds it."""
    members: ndarray
    """The active rows."""
    reduced: Matrix
    """B."""
    vectors: ndarray
    pushed: ndarray


GOAL, SOLUTION, DIAGONAL, DIRECTION, IMAGE = range(5)
"""The `vectors`, each with one entry per active row."""


@builder
def _new_matrix(height: int, entries: int) -> Matrix:
    return Matrix(
        np.zeros(height + 1, uint64), np.zeros(entries + 1, np.uint32), np.zeros(entries + 1)
    )


@builder
def new_face(most: ndarray) -> Face:
    height, entries, slots = most[0], most[1], most[2]
    return Face(
        _new_matrix(height, entries),
        np.zeros(height),
        np.zeros(slots, np.uint32),
        np.zeros(slots + 2),
        np.zeros(height, np.int64),
        _new_matrix(height, entries),
        np.zeros((5, height + LANES)),
        np.zeros(slots + 2 * LANES),
    )


@inline
def dot(matrix: Matrix, row: int, x: ndarray) -> float:
    value = 0.0
    for entry in range(matrix.starts[uint64(row)], matrix.starts[uint64(row + 1)]):
        value += matrix.values[entry] * x[matrix.columns[entry]]
    return value


@inline
def push(matrix: Matrix, row: int, amount: float, x: ndarray) -> None:
    for entry in range(matrix.starts[uint64(row)], matrix.starts[uint64(row + 1)]):
        x[matrix.columns[entry]] += amount * matrix.values[entry]


@inline
def slot_of(actuator: int, steps: int) -> int:
    return actuator // LANES * steps * LANES + actuator % LANES


@step
def take_rows(face: Face, layout: Components, component: int, values: ndarray) -> int:
    """Copy in one component's rows, and return their number."""
    first, rows = layout.row_starts[component], face.rows
    height, offset = layout.row_starts[component + 1] - first, layout.entry_starts[first]
    for i in range(height):
        start, end = layout.entry_starts[first + i], layout.entry_starts[first + i + 1]
        squares = 0.0
        for entry in range(start, end):
            squares += values[layout.entries[entry]] ** 2
        scale = face.scales[i] = 1.0 if squares == 0 else 1 / math.sqrt(squares) + squares * 0
        for entry in range(start, end):
            rows.columns[entry - offset] = layout.slots[entry]
            rows.values[entry - offset] = values[layout.entries[entry]] * scale
        rows.starts[i + 1] = end - offset
    return height


@step
def find_runs(face: Face, codes: ndarray, actuators: int, steps: int) -> int:
    """Number the runs, and return how many there are."""
    runs, count = face.runs, 0
    for actuator in range(actuators):
        first = slot_of(actuator, steps)
        length, held = 0, False
        for slot in range(first + (steps - 1) * LANES, first - 1, -LANES):
            code = int(codes[uint64(slot)])
            length, held = length + 1, held | (code % RISING != 0)
            runs[uint64(slot)] = count
            opens = code < RISING
            # A held run keeps a number, with no weight, so that this loop need not branch.
            face.weights[uint64(count)] = 0.0 if held or not opens else _inverse_root(length)
            count, length, held = count + opens, length * (not opens), held & (not opens)
        count += length > 0
    return count


@inline
def _inverse_root(length: int) -> float:
    return _ROOTS[uint64(length)] if length < len(_ROOTS) else 1 / math.sqrt(length)


_ROOTS = 1 / np.sqrt(np.arange(64).clip(1))


@step
def restrict(face: Face, count: int) -> None:
    """Build B, and its squared row lengths, for the first `count` members."""
    rows, reduced, size = face.rows, face.reduced, uint64(0)
    for i in range(count):
        row, squares = face.members[i], 0.0
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            run = face.runs[rows.columns[entry]]
            value = rows.values[entry] * face.weights[run]
            reduced.columns[size], reduced.values[size] = run, value
            size, squares = size + uint64(value != 0), squares + value * value
        reduced.starts[i + 1], face.vectors[DIAGONAL, i] = size, squares


@step
def solve(
    face: Face, count: int, runs: int, damping: float, accuracy: float, budget: int, queue: ndarray
) -> int:
    """Solve (B Bᵀ + damping) SOLUTION = GOAL, to a residual of `accuracy`. Returns the steps."""
    vectors, reduced, pushed = face.vectors, face.reduced, face.pushed
    residual, solution, inverse = vectors[GOAL], vectors[SOLUTION], vectors[DIAGONAL]
    direction, image = vectors[DIRECTION], vectors[IMAGE]
    energy = squares = 0.0
    for i in range(count):
        inverse[i] = 1 / (inverse[i] + damping) if inverse[i] + damping > 0 else 0.0
        solution[i], direction[i] = 0.0, residual[i] * inverse[i]
        energy, squares = energy + residual[i] * direction[i], squares + residual[i] ** 2
    for i in range(count, count + LANES):
        residual[i] = solution[i] = inverse[i] = direction[i] = image[i] = 0.0
    for taken in range(budget):
        if not squares > accuracy**2 or stopped(queue):
            return taken
        for j in range(0, runs, LANES):
            store(pushed, j, 0)
        for i in range(count):
            push(reduced, i, direction[uint64(i)], pushed)
        curvature = 0.0
        for i in range(count):
            image[uint64(i)] = dot(reduced, i, pushed) + damping * direction[uint64(i)]
            curvature += image[uint64(i)] * direction[uint64(i)]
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
