"""The Newton system, (B Bᵀ + damping I) d = r: by a banded factor, or by conjugate gradients."""

import math
from typing import NamedTuple

from ...jit.compiler import step
from ...jit.pointers import Arena, Pointer, new_table
from ...jit.vectors import WIDE
from ...linalg import banded, conjugate_gradients
from ...linalg.sparse_rows import NormalEquations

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
def new_solver(arena: Arena, height: int, width: int, entries: int, queue: Pointer) -> LinearSolver:
    """For a B of at most this size."""
    vectors = new_table(arena, 2, height + 2 * WIDE)
    # By Cauchy and Schwarz, the widths' sum is at most the root of height times their squares' sum.
    area = min(height * height // 2, int(math.sqrt(_MOST_BAND_COST * float(entries) * height)))
    band = banded.new_band(arena, height, width, entries, area)
    iterative = conjugate_gradients.new_workspace(arena, height, width, queue)
    return LinearSolver(vectors[0], vectors[1], band, iterative)


@step
def solve(solver: LinearSolver, system: NormalEquations, accuracy: float, most_steps: int) -> int:
    """To a residual of `accuracy`. Returns the work, in steps of conjugate gradients."""
    height = system.height
    for i in range(height, height + WIDE):
        system.right_side[i] = system.solution[i] = 0.0
    cost = banded.analyse(solver.band, system.matrix, height) / (system.matrix.starts[height] + 1)
    if cost > _MOST_BAND_COST:
        return conjugate_gradients.solve(solver.iterative, system, accuracy, most_steps)
    banded.solve(solver.band, system)
    return 1 + int(cost) // _PRODUCT_COST
