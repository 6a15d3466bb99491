"""The Newton system, (B Bᵀ + damping I) d = r: by a banded factor, or by conjugate gradients."""

import math
from typing import NamedTuple

from ...jit.compiler import step
from ...jit.pointers import Arena, Pointer, new_table
from ...jit.vectors import WIDE
from ...linalg.compiled import banded, conjugate_gradients
from ...linalg.compiled.sparse_rows import NormalEquations, SparseRows
from .components import Sizes

_PRODUCT_COST = 40
"""Of a step of conjugate gradients, for each entry of B, in the units of `banded.analyse`."""
_MOST_BAND_COST = 50 * _PRODUCT_COST
"""For each entry of B. Conjugate gradients usually need fewer steps than that."""


class LinearSolver(NamedTuple):
    right_side: Pointer
    solution: Pointer
    band: banded.Band
    iterative: conjugate_gradients.Workspace


@step
def new_linear_solver(arena: Arena, most: Sizes, queue: Pointer) -> LinearSolver:
    vectors = new_table(arena, 2, most.rows + 2 * WIDE)
    # By Cauchy and Schwarz, the widths' sum is at most the root of rows times their squares' sum.
    most_squares = _MOST_BAND_COST * float(most.entries)
    area = min(most.rows * most.rows // 2, int(math.sqrt(most.rows * most_squares)))
    band = banded.new_band(arena, most.rows, most.slots, most.entries, area)
    iterative = conjugate_gradients.new_workspace(arena, most.rows, most.slots, queue)
    return LinearSolver(vectors[0], vectors[1], band, iterative)


@step
def pose(
    solver: LinearSolver, matrix: SparseRows, height: int, width: int, damping: float
) -> NormalEquations:
    """Once `right_side` is filled."""
    for i in range(height, height + WIDE):
        solver.right_side[i] = solver.solution[i] = 0.0
    return NormalEquations(matrix, height, width, damping, solver.right_side, solver.solution)


@step
def solve(solver: LinearSolver, system: NormalEquations, accuracy: float, most_steps: int) -> int:
    """To a residual of `accuracy`. Returns the work, in steps of conjugate gradients."""
    entries = system.matrix.starts[system.height]
    cost = banded.analyse(solver.band, system.matrix, system.height) / (entries + 1)
    if cost > _MOST_BAND_COST:
        return conjugate_gradients.solve(solver.iterative, system, accuracy, most_steps)
    banded.solve(solver.band, system)
    return 1 + int(cost) // _PRODUCT_COST
