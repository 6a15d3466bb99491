"""The main loop: damped Newton steps up the dual of one component."""

from typing import NamedTuple

import numpy as np

from ...jit.compiler import inline, step
from ...jit.pointers import Arena, Pointer, floats, integers
from ...jit.tasks import stopped
from . import normal_equations, sweeps
from .components import Sizes
from .dual import Dual, Residual, find_residual, keep_change, try_change, update_x
from .normal_equations import LinearSolver, new_linear_solver
from .optimality import has_credible_multipliers, mend_drift, rows_hold_without_noise
from .reduced_rows import ReducedRows, find_runs, new_reduced_rows, restrict
from .unit_rows import Component

GAVE_UP = 0
"""In place of a number of steps."""

_MOST_STEPS = 100
"""Most take under ten. A distant z beside rate limits takes dozens."""
_MOST_LINEAR_STEPS = 3000
"""Of conjugate gradients, in all. A factor of the whole KKT system would be done by then."""
_LEAST_IDLE_STEPS = 12
_MOST_IDLE_STEPS = 50
"""Steps in a row that fail to halve the residual, as all do if the set is empty."""
_IDLE_ENTRIES = 30_000
"""A small component's steps are cheap, so it gets as many more as visit this many entries."""
_NOISE_FLOOR = 1e-13
"""Of the largest scale so far: such a residual may be only the noise in entries that are 0."""

_FIRST_DAMPING = 0.2
"""Times the relative residual. It keeps a step finite where rows are dependent, or cannot move."""
_DAMPING_DECAY = 0.1
"""After a full step. After a shorter one, the damping grows by as much as that was cut."""
_LEAST_DAMPING = 1e-10
"""Well above the rounding of B Bᵀ, whose rows are at most of unit length."""
_FORCING = 0.3
"""The most that a linear solve may leave of the residual."""
_SHARE_OF_TOLERANCE = 0.1
"""A linear solve need leave no less than this."""

_ARMIJO = 0.01
"""The share of the tangent's gain that a step must reach."""
_LEAST_KEPT = 0.1
_MOST_KEPT = 0.5
"""Of a step that is too long. The dual is a parabola only between its kinks."""
_SHORTEST_STEP = 1e-12
"""Below this, the dual's gain is lost in its rounding."""


class Workspace(NamedTuple):
    reduced: ReducedRows
    linear: LinearSolver
    direction: Pointer
    sweeps: sweeps.Sweeps
    queue: Pointer


class _Progress(NamedTuple):
    record: float
    """The residual when it last halved."""
    idle_steps: int
    """Since then."""
    largest_scale: float


@step
def new_workspace(arena: Arena, most: Sizes, queue: Pointer) -> Workspace:
    return Workspace(
        reduced=new_reduced_rows(arena, most),
        linear=new_linear_solver(arena, most, queue),
        direction=floats(arena, most.rows),
        sweeps=sweeps.Sweeps(most.front, integers(arena, most.rows), queue),
        queue=queue,
    )


@step
def maximise(work: Workspace, dual: Dual, part: Component, tol: float, most_steps: int) -> int:
    """From the guess in `dual.change`. Returns the number of steps, or `GAVE_UP`.

    The answer is left in `dual.y` and `dual.trial`.
    """
    update_x(dual, part)
    residual = find_residual(dual, part, tol)
    first_step = 1
    if sweeps.are_worthwhile(part, residual):
        first_step += 1  # all the sweeps count as one
        before = residual
        residual = sweeps.approach(work.sweeps, dual, part, before, tol)
        if sweeps.favour_a_factor(work.sweeps, part, before, residual):
            return GAVE_UP

    damping = _FIRST_DAMPING
    linear_steps_left = _MOST_LINEAR_STEPS
    progress = _Progress(np.inf, 0, 0.0)
    for steps in range(first_step, min(most_steps, _MOST_STEPS) + 1):
        progress = _noted(progress, residual)
        # The acceptance test: stationarity, then the rows, then the size of the multipliers.
        if residual.rows_hold or residual.largest <= _NOISE_FLOOR * progress.largest_scale:
            if mend_drift(dual, part):
                update_x(dual, part)
                residual = find_residual(dual, part, tol)
                continue
            if residual.rows_hold or rows_hold_without_noise(dual, part, tol):
                return steps if has_credible_multipliers(dual, part) else GAVE_UP
        if _has_stalled(progress, part) or linear_steps_left <= 0 or stopped(work.queue):
            break

        shift = max(damping * residual.largest / residual.scale, _LEAST_DAMPING)
        accuracy = _linear_accuracy(residual, tol)
        linear_steps_left -= _find_direction(work, dual, part, shift, accuracy, linear_steps_left)
        length = _search_line(dual, part, work.direction)
        if length == 0:
            break
        damping *= _DAMPING_DECAY if length == 1 else 1 / length
        residual = find_residual(dual, part, tol)
    return GAVE_UP


@inline
def _noted(progress: _Progress, residual: Residual) -> _Progress:
    largest_scale = max(progress.largest_scale, residual.scale)
    if residual.largest < progress.record / 2:
        return _Progress(residual.largest, 0, largest_scale)
    return _Progress(progress.record, progress.idle_steps + 1, largest_scale)


@inline
def _has_stalled(progress: _Progress, part: Component) -> bool:
    entries = part.rows.starts[part.height] - part.rows.starts[0]
    allowed = min(_LEAST_IDLE_STEPS + _IDLE_ENTRIES // (entries + 1), _MOST_IDLE_STEPS)
    return progress.idle_steps > allowed or progress.largest_scale == np.inf


@inline
def _linear_accuracy(residual: Residual, tol: float) -> float:
    """The square of the relative residual keeps the convergence quadratic."""
    squared = residual.largest * (residual.largest / residual.scale)
    enough = _SHARE_OF_TOLERANCE * tol * residual.scale
    return min(_FORCING * residual.largest, max(squared, enough))


@step
def _find_direction(
    work: Workspace, dual: Dual, part: Component, shift: float, accuracy: float, most_steps: int
) -> int:
    """Solve (B Bᵀ + shift I) d = gradient, over the active rows. Returns the linear steps taken."""
    reduced, linear = work.reduced, work.linear
    count = 0
    for i in range(part.height):
        # A multiplier that a plain gradient step takes past 0 goes to 0, outside the system.
        stays_active = dual.signs[i] * (dual.y[i] + dual.gradient[i]) > 0
        work.direction[i] = -dual.y[i]
        reduced.active[count] = i
        linear.right_side[count] = dual.gradient[i]
        count += stays_active | (dual.low[i] == dual.high[i])
    find_runs(reduced, part, dual.trial.activity)
    restrict(reduced, part.rows, count)
    system = normal_equations.pose(linear, reduced.matrix, count, part.slots, shift)
    steps = normal_equations.solve(linear, system, accuracy, most_steps)
    for k in range(count):
        work.direction[reduced.active[k]] = linear.solution[k]
    return steps


@step
def _search_line(dual: Dual, part: Component, direction: Pointer) -> float:
    """Backtrack until the dual gains enough, and take that step. Returns its length, or 0."""
    length = 1.0
    while length > _SHORTEST_STEP:
        tangent_gain = _propose(dual, part.height, direction, length)
        shortfall, error = try_change(dual, part)
        if tangent_gain - shortfall >= _ARMIJO * tangent_gain - error:
            keep_change(dual, part)
            return length
        peak = 0.5 * tangent_gain / shortfall  # of the parabola that has this tangent and value
        length *= min(max(peak, _LEAST_KEPT), _MOST_KEPT)
    return 0.0


@inline
def _propose(dual: Dual, height: int, direction: Pointer, length: float) -> float:
    """Fill `change`, stopping each inequality's multiplier at 0. Returns the tangent's gain."""
    gain = 0.0
    for i in range(height):
        y, change = dual.y[i], length * direction[i]
        crosses_zero = ((y + change) * dual.signs[i] < 0) & (dual.low[i] != dual.high[i])
        dual.change[i] = -y if crosses_zero else change
        gain += dual.change[i] * dual.gradient[i]
    return gain
