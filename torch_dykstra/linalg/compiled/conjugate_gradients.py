"""Conjugate gradients on sparse normal equations, preconditioned by their diagonal."""

from typing import NamedTuple

from ...jit.compiler import inline, step
from ...jit.pointers import Arena, Pointer, floats, new_table
from ...jit.tasks import stopped
from ...jit.vectors import LANES, load, splat, store, total
from .sparse_rows import NormalEquations, add_row, dot


class Workspace(NamedTuple):
    preconditioner: Pointer
    """The inverse of the diagonal."""
    direction: Pointer
    image: Pointer
    """(B Bᵀ + damping I) direction."""
    transposed: Pointer
    """Bᵀ direction."""
    queue: Pointer
    """Once it is stopped, the solution is left unfinished."""


@step
def new_workspace(arena: Arena, height: int, width: int, queue: Pointer) -> Workspace:
    by_row = new_table(arena, 3, height + LANES)
    return Workspace(by_row[0], by_row[1], by_row[2], floats(arena, width), queue)


@step
def solve(work: Workspace, system: NormalEquations, accuracy: float, most_steps: int) -> int:
    """Until the residual's norm is within `accuracy`. Returns the steps taken."""
    energy, squares = _start(work, system)
    for steps in range(most_steps):
        if not squares > accuracy * accuracy or stopped(work.queue):
            return steps
        curvature = _multiply(work, system)
        if not curvature > 0:
            return steps
        new_energy, squares = _advance(work, system, energy / curvature)
        _conjugate(work, system, new_energy / energy)
        energy = new_energy
    return most_steps


@inline
def _start(work: Workspace, system: NormalEquations) -> tuple[float, float]:
    """From a solution of 0. Returns what `_advance` does."""
    matrix = system.matrix
    energy = squares = 0.0
    for i in range(system.height):
        diagonal = system.damping
        for entry in range(matrix.starts[i], matrix.starts[i + 1]):
            diagonal += matrix.values[entry] * matrix.values[entry]
        residual = system.right_side[i]
        system.solution[i] = 0.0
        work.preconditioner[i] = 1 / diagonal if diagonal > 0 else 0.0
        work.direction[i] = residual * work.preconditioner[i]
        energy += residual * work.direction[i]
        squares += residual * residual
    for vector in (work.preconditioner, work.direction, work.image):
        store(vector, system.height, 0)  # the lanes beyond the last row
    return energy, squares


@inline
def _multiply(work: Workspace, system: NormalEquations) -> float:
    """Fill `image`. Returns its product with the direction."""
    for j in range(0, system.width, LANES):
        store(work.transposed, j, 0)
    for i in range(system.height):
        add_row(system.matrix, i, work.direction[i], work.transposed)
    curvature = 0.0
    for i in range(system.height):
        work.image[i] = dot(system.matrix, i, work.transposed) + system.damping * work.direction[i]
        curvature += work.image[i] * work.direction[i]
    return curvature


@inline
def _advance(work: Workspace, system: NormalEquations, length: float) -> tuple[float, float]:
    """Step along the direction. Returns rᵀ M r and rᵀ r, for residual r and preconditioner M."""
    energy = squares = splat(work.image, 0)
    for i in range(0, system.height, LANES):
        residual = load(system.right_side, i) - load(work.image, i) * length
        store(system.solution, i, load(system.solution, i) + load(work.direction, i) * length)
        store(system.right_side, i, residual)
        energy = energy + residual * residual * load(work.preconditioner, i)
        squares = squares + residual * residual
    return total(energy), total(squares)


@inline
def _conjugate(work: Workspace, system: NormalEquations, beta: float) -> None:
    for i in range(0, system.height, LANES):
        descent = load(system.right_side, i) * load(work.preconditioner, i)
        store(work.direction, i, descent + load(work.direction, i) * beta)
