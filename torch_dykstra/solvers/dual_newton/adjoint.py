"""The derivative: split g = v + Aᵀμ over the free runs, with A v = h on the active rows.

That is one more Newton system, with no damping. A task is one component of one sample.
"""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inline, kernel, step
from ...jit.door import check_samples
from ...jit.pointers import Pointer, floats, integers, new_arena, pointer_to, release, samples
from ...jit.references import refer
from ...jit.tasks import claim
from ...jit.vectors import as_vectors
from ...linalg.compiled.sparse_rows import add_row, dot
from . import normal_equations
from .normal_equations import LinearSolver, new_linear_solver
from .reduced_rows import ReducedRows, find_runs, new_reduced_rows, restrict
from .unit_rows import Component, UnitRows, component_of

_MOST_SOLVES = 3
"""The first, and two of iterative refinement."""
_MOST_LINEAR_STEPS = 1000
"""Of conjugate gradients. Rows that need more are left to the next solver's factor."""
_STEPS_PER_ROW = 4
_SPARE_STEPS = 10
"""Without rounding, a step for each row would do. Well beyond that, a restart does more good."""


class Given(NamedTuple):
    g: ndarray
    h: ndarray
    active_rows: ndarray
    active_limits: ndarray
    tol: float
    """Of A v - h, relative to the largest entry of h, or of the g that the active rows see."""


class Answers(NamedTuple):
    v: ndarray
    mu: ndarray
    """Zeros at first."""
    unsolved: ndarray
    """Per sample, and false at first."""


class _Workspace(NamedTuple):
    reduced: ReducedRows
    linear: LinearSolver
    along_runs: Pointer
    """Per column of B: at first g, and at the end v."""


@kernel
def pull_back(queue: ndarray, matrix: UnitRows, given: Given, out: Answers) -> None:
    whole, by_reference = matrix.components, refer(matrix)
    most = whole.most
    for shape in (given.g.shape, given.active_limits.shape):
        check_samples(shape, len(out.v), whole.size)
    for shape in (matrix.scales.shape, given.h.shape, given.active_rows.shape):
        check_samples(shape, len(out.v), whole.height)
    arena = new_arena()
    linear = new_linear_solver(arena, most, pointer_to(queue, 0))
    work = _Workspace(new_reduced_rows(arena, most), linear, floats(arena, most.slots))
    variables = integers(arena, most.slots)
    for task in claim(queue):
        b, number = divmod(task, whole.total)
        part = component_of(by_reference, b, number, variables)
        count = _reduce(work, part, samples(given.active_rows)[b], samples(given.active_limits)[b])
        _sum_along_runs(work, part, samples(given.g)[b])
        if not _split(work, part, count, samples(given.h)[b], samples(out.mu)[b], given.tol):
            out.unsolved[b] = True
        _spread_over_runs(work, part, samples(out.v)[b])
    release(arena)


@step
def _reduce(work: _Workspace, part: Component, active_rows: Pointer, active_limits: Pointer) -> int:
    """Build B. Returns its height."""
    bits = work.along_runs  # not yet in use
    for slot in range(part.slots):
        bits[slot] = active_limits[part.variables[slot]]
    find_runs(work.reduced, part, as_vectors(bits))
    count = 0
    for i in range(part.height):
        work.reduced.active[count] = i
        count += active_rows[part.row_numbers[i]] != 0
    restrict(work.reduced, part.rows, count)
    return count


@inline
def _sum_along_runs(work: _Workspace, part: Component, g: Pointer) -> None:
    """The gradient of a fixed entry may be infinite, and must be left out."""
    for slot in range(part.slots):
        work.along_runs[slot] = 0.0  # a run starts at or before its other slots
        weight = work.reduced.weights[slot]
        term = g[part.variables[slot]] * weight if weight > 0 else 0.0
        work.along_runs[work.reduced.runs[slot]] += term


@inline
def _spread_over_runs(work: _Workspace, part: Component, v: Pointer) -> None:
    # Backwards, so that an actuator overwrites its copies in the spare lanes.
    for slot in range(part.slots - 1, -1, -1):
        weight, run = work.reduced.weights[slot], work.reduced.runs[slot]
        v[part.variables[slot]] = work.along_runs[run] * weight if weight > 0 else 0.0


@step
def _split(
    work: _Workspace, part: Component, count: int, h: Pointer, mu: Pointer, tol: float
) -> bool:
    """Move from `along_runs` to `mu` what the active rows carry. Returns whether they then hold."""
    reduced, linear = work.reduced, work.linear
    unit = _unit(work, part, count, h)
    most_steps = min(_STEPS_PER_ROW * count + _SPARE_STEPS, _MOST_LINEAR_STEPS)
    for solves in range(_MOST_SOLVES + 1):
        rows_hold = _find_residual(work, part, count, h, unit, tol)
        if rows_hold or solves == _MOST_SOLVES:
            break
        system = normal_equations.pose(linear, reduced.matrix, count, part.slots, 0.0)
        if normal_equations.solve(linear, system, tol / 2, most_steps) == _MOST_LINEAR_STEPS:
            break  # A solve that ends at a lower `most_steps` is only restarted.
        for k in range(count):
            i, change = reduced.active[k], linear.solution[k] * unit
            mu[part.row_numbers[i]] += change * part.scales[i]
            add_row(reduced.matrix, k, -change, work.along_runs)
    return rows_hold


@inline
def _unit(work: _Workspace, part: Component, count: int, h: Pointer) -> float:
    """The residual is measured in it, so that its squares neither overflow nor vanish."""
    matrix = work.reduced.matrix
    largest = 0.0
    for entry in range(matrix.starts[count]):
        largest = max(largest, abs(work.along_runs[matrix.columns[entry]]))
    for i in range(part.height):
        largest = max(largest, abs(h[part.row_numbers[i]] * part.scales[i]))
    return largest if largest > 0 else 1.0


@inline
def _find_residual(
    work: _Workspace, part: Component, count: int, h: Pointer, unit: float, tol: float
) -> bool:
    """Put A v - h in the right side. Returns whether it is within `tol`."""
    is_small = True
    for k in range(count):
        i = work.reduced.active[k]
        target = h[part.row_numbers[i]] * part.scales[i]
        residual = (dot(work.reduced.matrix, k, work.along_runs) - target) / unit
        work.linear.right_side[k] = residual
        is_small &= abs(residual) <= tol
    return is_small
