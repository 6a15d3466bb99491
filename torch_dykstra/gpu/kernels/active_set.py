"""Small dense problems, by the dual active-set method of Goldfarb and Idnani (1983).

A lane is a sample. Its bounds are the first rows of its tile, and start in the working set if they
clip `z`, so a distant entry that a bound pins never enters `x`. Each cycle of `_solve`:

1. Refine `x` and `y`, while rounding has left them off the working set's equations (`_refined`).
2. Choose the most violated row to enter, or stop if there is none (`_most_violated`).
3. Step until it is met, or until an active row's multiplier reaches zero (`_step`, `_moved`).
4. Add the one row, or drop the other (`_updated`).

If no step can meet the row, its direction is a Farkas ray. Where the gap is too small to be sure
of, the row is excused, and the acceptance test has the last word.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...model.solution import Settings
from .certificates import (
    CONVERGED,
    ENTRIES,
    INFEASIBLE,
    MAX_CYCLES,
    ROUNDING,
    ROWS,
    RowTile,
    dual_noise,
    dual_residual,
    farkas_gap,
    is_optimal,
    is_stationary,
    proves_empty,
)
from .launching import launch
from .polyhedra import (
    TILE_PER_WARP,
    Answer,
    Indices,
    Inputs,
    Polyhedron,
    Shape,
    input_status,
    own_samples,
    read_bounds,
    read_polyhedron,
    row_scales,
    write_answer,
)
from .tiles import (
    INF,
    NOISE,
    Bounds,
    Tile,
    activity_of,
    anywhere,
    clip_to,
    largest,
    onto_active,
    padded,
    smallest,
    some,
    total,
    without_noise,
)
from .working_set import Split, is_independent, split, with_row, without_row

LARGEST_TILE = 4096
"""A sample must fit in one block's registers, with little spilt."""
CYCLES_PER_ROW, SPARE_CYCLES = 10, 50
"""A row seldom enters more than twice, so a sample that needs more is cycling on ties."""
LEAST_TOL = 1e-13
"""Above `VIOLATION`, so that a row which is left out passes the test."""
VIOLATION = tl.constexpr(4 * NOISE.value)
"""Relative to its terms, the excess at which a row enters. Refinement leaves less."""
MOST_REFINEMENTS = tl.constexpr(6)
"""Between two steps. Each finds about 15 more digits."""
FINAL_NOISE = tl.constexpr(64 * NOISE.value)
"""What a whole run's rounding leaves of an entry that should be 0, relative to the largest."""


class _Problem(NamedTuple):
    z: Tile
    box: Bounds
    rows: RowTile
    """The bounds again, and then the scaled rows."""
    row: Tile
    """Each row's index."""
    is_unit: Tile
    """Where a bound's row has its 1."""


class _Point(NamedTuple):
    x: Tile
    y: Tile


class _WorkingSet(NamedTuple):
    activity: Tile
    """1 for a row at its upper bound, -1 at its lower, else 0."""
    inverse: Tile


class _Residuals(NamedTuple):
    """Of each row, against its active bound, or else the nearer one."""

    sign: Tile
    """1 for the upper bound, and -1 for the lower."""
    excess: Tile
    terms: Tile


class _Step(NamedTuple):
    """x moves along -`row.d`, and y along `ray`."""

    row: Split
    ray: Tile
    excess: Tile
    """Of the entering row."""
    full: Tile
    """The length that meets the entering row. It is infinite if that depends on the active rows."""
    room: Tile
    """Per row, the length at which its multiplier reaches zero."""
    length: Tile


class _Run(NamedTuple):
    point: _Point
    activity: Tile
    has_excused: Tile
    """Whether some row was left with an excess that the rounding of the data explains."""
    is_empty: Tile
    cycles: Tile


def fits(m: int, n: int) -> bool:
    return padded(m + n) * padded(n) <= LARGEST_TILE


def project(z: Tensor, polyhedron: Polyhedron, settings: Settings) -> Answer:
    m, n = polyhedron.A.shape[1:]
    answer = Answer.empty(z, m)
    tolerances = max(settings.tol, LEAST_TOL), settings.precision
    budget = min(settings.max_cycles, CYCLES_PER_ROW * (m + n) + SPARE_CYCLES)
    arguments = answer, polyhedron.inputs(z), *tolerances, budget, Shape(m, n)
    M, N = padded(m + n), padded(n)
    launch(_project, z, len(z), M * N / TILE_PER_WARP, *arguments, M=M, N=N)
    return answer


@triton.jit
def _is_first_largest(values: Tile, row: Tile) -> Tile:
    is_largest = values == largest(values, ROWS)
    return row == smallest(tl.where(is_largest, row, row.shape[ROWS]), ROWS)


@triton.jit
def _active_bounds(problem: _Problem, activity: Tile) -> Tile:
    """The activity of the bounds' rows, along the entries."""
    return total(tl.where(problem.is_unit, activity, 0), ROWS)


@triton.jit
def _start(problem: _Problem, n: Tile) -> tuple[_Point, _WorkingSet]:
    """The projection onto the box."""
    x = clip_to(problem.z, problem.box)
    y = total(tl.where(problem.is_unit, problem.z - x, 0), ENTRIES)
    activity = tl.where(problem.row < n, activity_of(y, problem.rows.lower, problem.rows.upper), 0)
    inverse = (problem.is_unit & (activity != 0)).to(tl.float64)
    return _Point(x, y), _WorkingSet(activity, inverse)


@triton.jit
def _residuals(rows: RowTile, x: Tile, activity: Tile, entering: Tile) -> _Residuals:
    value = total(rows.A * x, ENTRIES)
    nearer = tl.where(value - rows.upper > rows.lower - value, 1, -1)
    sign = tl.where(entering != 0, entering, tl.where(activity != 0, activity, nearer))
    bound = tl.where(sign > 0, rows.upper, rows.lower)
    terms = total(tl.abs(rows.A * x), ENTRIES) + tl.abs(bound)
    return _Residuals(sign, sign * (value - bound), terms)


@triton.jit
def _errors(
    problem: _Problem, point: _Point, activity: Tile, residuals: _Residuals
) -> tuple[Tile, Tile]:
    """The residuals of the active rows and of stationarity, where they exceed their rounding."""
    excess = without_noise(residuals.excess, residuals.terms * NOISE)
    primal = tl.where(activity != 0, residuals.sign * excess, 0)
    dual = dual_residual(problem.z, point.x, point.y, problem.rows.A)
    noise = dual_noise(problem.z, point.y, problem.rows.A)
    return primal, tl.where(is_stationary(dual, point.x, noise, ROUNDING), 0, dual)


@triton.jit
def _refined(
    point: _Point, primal: Tile, dual: Tile, A: Tile, inverse: Tile, is_rough: Tile
) -> _Point:
    """One step of iterative refinement."""
    overshoot = total(inverse * primal, ROWS)
    parts = split(dual + overshoot, A, inverse)
    x_noise = largest(tl.abs(overshoot) + tl.abs(parts.d), ENTRIES) * ROUNDING
    x = without_noise(point.x + (parts.d - overshoot), x_noise)
    y = without_noise(point.y + parts.r, largest(tl.abs(parts.r), ROWS) * ROUNDING)
    return _Point(tl.where(is_rough, x, point.x), tl.where(is_rough, y, point.y))


@triton.jit
def _most_violated(residuals: _Residuals, activity: Tile, excused: Tile, row: Tile) -> Tile:
    """Its sign at that row, and 0 elsewhere."""
    is_violated = (activity == 0) & (residuals.excess > residuals.terms * VIOLATION + excused)
    is_worst = _is_first_largest(tl.where(is_violated, residuals.excess, 0), row)
    return tl.where(is_violated & is_worst, residuals.sign, 0)


@triton.jit
def _step(
    rows: RowTile, y: Tile, working: _WorkingSet, entering: Tile, residuals: _Residuals
) -> _Step:
    excess = total(tl.where(entering != 0, residuals.excess, 0), ROWS)
    row = split(total(entering * rows.A, ROWS), rows.A, working.inverse)
    ray = entering - without_noise(row.r, largest(tl.abs(row.r), ROWS) * NOISE)
    can_meet = is_independent(row, 0)
    full = tl.where(can_meet, tl.maximum(excess, 0) / total(row.d * row.d, ENTRIES), INF)
    is_falling = (working.activity * ray < 0) & (rows.lower < rows.upper)
    room = tl.where(is_falling, tl.maximum(working.activity * y, 0) / tl.abs(ray), INF)
    return _Step(row, ray, excess, full, room, tl.minimum(full, smallest(room, ROWS)))


@triton.jit
def _is_stuck(step: _Step, y: Tile, entering: Tile, terms: Tile, precision: Tile) -> Tile:
    """Whether the step has no end, or would chase a violation that is the data's own rounding."""
    ray_terms = total(tl.where(step.ray != 0, tl.abs(step.ray) * terms, 0), ROWS)
    is_first_step = ~some((entering != 0) & (y != 0), ROWS)
    is_dependent = ~is_independent(step.row, precision)
    is_slight = step.excess <= ray_terms * (precision + VIOLATION)
    return (step.length == INF) | (is_dependent & is_slight & is_first_step)


@triton.jit
def _moved(point: _Point, step: _Step, is_stuck: Tile) -> _Point:
    length = tl.where(is_stuck, 0, step.length)
    x = point.x - tl.where(step.full < INF, length * step.row.d, 0)
    y = point.y + length * step.ray
    return _Point(
        without_noise(x, tl.abs(point.x) * NOISE), without_noise(y, tl.abs(point.y) * NOISE)
    )


@triton.jit
def _updated(
    working: _WorkingSet, step: _Step, entering: Tile, row: Tile
) -> tuple[_WorkingSet, Tile, Tile]:
    """The working set after the step, the row that has yet to enter, and the row that left."""
    added = tl.where(step.length == step.full, entering, 0)
    inverse = with_row(working.inverse, added, step.row)
    entering -= added
    is_dropped = _is_first_largest(-step.room, row) & some(entering != 0, ROWS)
    if anywhere(is_dropped):
        inverse = without_row(inverse, is_dropped)
    activity = tl.where(is_dropped, 0, working.activity + added.to(tl.int32))
    return _WorkingSet(activity, inverse), entering, is_dropped


@triton.jit
def _solve(
    problem: _Problem, n: Tile, is_running: Tile, slack: Tile, precision: Tile, budget: Tile
) -> _Run:
    rows = problem.rows
    point, working = _start(problem, n)
    entering = tl.zeros_like(point.y)  # ±1 at the row that is on its way to a bound.
    excused = tl.zeros_like(point.y)  # The excess that each row may keep.
    is_empty = tl.zeros_like(is_running)
    cycles = tl.zeros(is_running.shape, tl.int32)
    refinements = tl.zeros_like(cycles)
    while anywhere(is_running):
        residuals = _residuals(rows, point.x, working.activity, entering)
        primal, dual = _errors(problem, point, working.activity, residuals)
        is_rough = some(primal != 0, ROWS) | some(dual != 0, ENTRIES)
        is_rough &= is_running & (refinements < MOST_REFINEMENTS)
        if anywhere(is_rough):
            point = _refined(point, primal, dual, rows.A, working.inverse, is_rough)
            refinements += is_rough
        else:
            worst = _most_violated(residuals, working.activity, excused, problem.row)
            entering = tl.where(some(entering != 0, ROWS), entering, worst)
            is_running &= some(entering != 0, ROWS) & (cycles < budget)
            entering = tl.where(is_running, entering, 0)

            step = _step(rows, point.y, working, entering, residuals)
            is_stuck = _is_stuck(step, point.y, entering, residuals.terms, precision)
            if anywhere(is_stuck & is_running):
                gap, terms = farkas_gap(step.ray, rows, problem.box, point.x)
                is_empty |= is_stuck & is_running & proves_empty(gap, terms, precision + NOISE)
                # A set that is barely empty may still have a point that passes the test.
                is_running &= ~(is_stuck & proves_empty(gap, terms, slack + NOISE))
                excused = tl.where(is_stuck & (entering != 0), 2 * tl.abs(step.excess), excused)
            entering = tl.where(is_stuck, 0, entering)

            point = _moved(point, step, is_stuck)
            working, entering, is_dropped = _updated(working, step, entering, problem.row)
            point = _Point(point.x, tl.where(is_dropped, 0, point.y))
            cycles += is_running
            refinements = tl.where(is_running, 0, refinements)
        x = onto_active(point.x, _active_bounds(problem, working.activity), problem.box)
        point = _Point(x, point.y)
    return _Run(point, working.activity, some(excused > 0, ROWS), is_empty, cycles)


@triton.jit
def _accepted(problem: _Problem, run: _Run, slack: Tile, tol: Tile) -> tuple[_Point, Tile]:
    """The last point, cleaned, and whether it passes the acceptance test."""
    z, box, rows = problem.z, problem.box, problem.rows
    x = clip_to(run.point.x, box)
    has_wrong_sign = (run.activity * run.point.y < 0) & (rows.lower < rows.upper)
    y = tl.where(has_wrong_sign, 0, run.point.y)
    slack = tl.where(run.has_excused, slack, tol)
    is_accepted = is_optimal(z, x, y, rows, box, slack, tol)
    if anywhere(~is_accepted):
        noise = largest(tl.abs(x) + tl.abs(clip_to(z, box)), ENTRIES) * FINAL_NOISE
        noise = tl.where(is_accepted, 0, noise)
        x = clip_to(without_noise(x, noise), box)
        y = without_noise(y, noise)
        is_accepted = is_optimal(z, x, y, rows, box, slack, tol)
    return _Point(x, y), is_accepted


@triton.jit
def _project(
    answer: Answer,
    inputs: Inputs,
    tol: tl.float64,
    precision: tl.float64,
    budget: Tile,
    shape: Shape,
    count: Tile,
    M: tl.constexpr,
    N: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    tile = own_samples(count, M, N, LANES)
    at = Indices(tile.sample, tile.row - shape.n, tile.entry, tile.is_real)
    z, box, given = read_polyhedron(inputs, at, shape)
    status = input_status(z, box, given)
    scales = row_scales(given.A)
    is_bound = tile.row < shape.n
    is_unit = (tile.row == tile.entry) & (tile.entry < shape.n)
    bounds = read_bounds(inputs.lower, inputs.upper, tile.sample, tile.row, is_bound)
    rows = RowTile(
        tl.where(is_unit, 1, given.A * scales),
        tl.where(is_bound, bounds.lower, given.lower * scales),
        tl.where(is_bound, bounds.upper, given.upper * scales),
    )
    problem = _Problem(z, box, rows, tile.row, is_unit)

    slack = tl.maximum(tol, 2 * precision)
    run = _solve(problem, shape.n, status == CONVERGED, slack, precision, budget)
    point, is_accepted = _accepted(problem, run, slack, tol)

    failure = tl.where(run.is_empty, INFEASIBLE, MAX_CYCLES)
    by_multiplier = (rows.lower == rows.upper) | (run.activity == 0)
    activity = tl.where(by_multiplier, activity_of(point.y, rows.lower, rows.upper), run.activity)
    found = Answer(
        point.x,
        point.y * scales,
        activity,
        _active_bounds(problem, activity),
        tl.maximum(status, tl.where(is_accepted, CONVERGED, failure)),
        tl.maximum(run.cycles, 1),
    )
    write_answer(answer, found, z, at, shape)
