"""Any convex quadratic over bounds, rows and second-order cones: its minimiser, and the adjoint.

Each task is one sample. Semismooth Newton steps try the guess first. If they do not settle, an
interior-point method brings them a better one, and a better one again until they do.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.compiled import proves_empty
from ...jit import threads
from ...jit.compiler import kernel, step
from ...jit.pointers import Pointer, samples
from ...jit.references import refer
from ...jit.tasks import claim
from ...linalg import ldl
from ...linalg.symbolic import Symbolic
from ...status import Status
from . import interior_point, kkt, rays, scaling, semismooth
from .adjoint import refine
from .interior_point import Barrier
from .kkt import Limits, Pattern, System, clip, copy, fill, largest
from .scaling import Units
from .semismooth import SOLVED, STALLED, Face, finish

_CONVERGED, _MAX_CYCLES = int(Status.CONVERGED), int(Status.MAX_CYCLES)
_INFEASIBLE, _UNBOUNDED = int(Status.INFEASIBLE), int(Status.UNBOUNDED)
_NOT_FINITE = int(Status.NOT_FINITE)
_MOST_STEPS = 100
"""Of the interior-point method: about three of Clarabel's solves, to which a sample then goes."""
_FIRST_GAP = 1e-5
"""The relative gap at which the active set is first guessed."""
_SMALL = 1e-2
"""An iterate this much shorter than the unit of length becomes the unit."""


class Layout(NamedTuple):
    """What depends on the pattern alone."""

    pattern: Pattern
    symbolic: Symbolic
    cones: ndarray
    seconds: float
    """Roughly, for one factorisation and the work around it."""


class Programs(NamedTuple):
    """min ½ (x - z)ᵀQ (x - z) + qᵀx. Each array has a first axis of the batch's length, or 1."""

    values: ndarray
    """Of the entries that `analyse` was given."""
    weights: ndarray
    """The diagonal of Q."""
    z: ndarray
    q: ndarray
    lower: ndarray
    upper: ndarray
    """On x, then on the rows. For a cone's rows they are its apex, and infinity."""


class Answers(NamedTuple):
    points: ndarray
    """x, then the rows' multipliers."""
    sides: ndarray
    """For x and the linear rows: 1 at an upper bound, -1 at a lower one."""
    status: ndarray
    cycles: ndarray


class _Work(NamedTuple):
    system: System
    units: Units
    face: Face
    barrier: Barrier
    cycles: ndarray


def analyse(indices: ndarray, width: int, height: int, cone_sizes: tuple[int, ...] = ()) -> Layout:
    """`indices` (2, entries) are of one matrix: both triangles of Q, but no diagonal, above A.

    A has `height` linear rows, and then those of the cones.
    """
    return _analyse(indices.astype(np.int64, copy=False).tobytes(), width, height, cone_sizes)


@lru_cache(8)
def _analyse(indices: bytes, width: int, height: int, cone_sizes: tuple[int, ...]) -> Layout:
    rows, columns = np.frombuffer(indices, np.int64).reshape(2, -1)
    cones = np.cumsum([width + height, *cone_sizes], dtype=np.int64)
    pattern, symbolic = kkt.analyse(rows, columns, width, width + height, cones)
    return Layout(pattern, symbolic, cones, ldl.seconds(symbolic))


def solve(
    layout: Layout,
    programs: Programs,
    count: int,
    start: ndarray | None,
    tol: float,
    precision: float,
    max_cycles: int,
) -> Answers:
    """`start` is a guess at `Answers.points`, with NaN where there is none."""
    kkt.check_programs(layout.pattern, programs, count)
    size, linear_end = programs.lower.shape[1], layout.pattern.linear_end
    points = np.full((count, size), np.nan) if start is None else start.copy()
    sides = np.zeros((count, linear_end), np.int8)
    answers = Answers(points, sides, np.empty(count, np.int64), np.empty(count, np.int64))
    arguments = (programs, float(tol), float(precision), int(max_cycles), answers)
    _run(_solve, layout, count, 15, *arguments)
    return answers


def adjoint(
    layout: Layout, programs: Programs, points: ndarray, sides: ndarray, goals: ndarray
) -> tuple[ndarray, ndarray]:
    """From (g, h) to (v, μ) on each answer's face, and which samples could not be solved.

    Of `programs` it reads the matrices, and the cones' apexes.
    """
    kkt.check_programs(layout.pattern, programs, len(goals))
    moves, failed = np.empty(goals.shape), np.empty(len(goals), bool)
    arguments = (programs, points, sides, goals, moves, failed)
    _run(_adjoint, layout, len(goals), 2, *arguments)
    return moves, failed


def _run(entry: Any, layout: Layout, count: int, factorisations: int, *arguments: Any) -> None:
    seconds, copies = factorisations * layout.seconds, layout.symbolic.copies
    threads.run(_on_thread, count, seconds, entry, layout, *arguments, most_threads=copies)


def _on_thread(queue: ndarray, entry: Any, layout: Layout, *arguments: Any) -> None:
    """Passing None for the cones compiles a kernel without their code."""
    system = kkt.new_system(layout.pattern, layout.symbolic, queue)
    parts = np.zeros((3, layout.pattern.parts))
    units = Units._make([*parts, np.zeros(layout.pattern.width)])
    work = _Work(
        system,
        units,
        semismooth.new_face(system),
        interior_point.new_barrier(system),
        np.zeros(1, np.int64),
    )
    entry(queue, work, layout.cones if len(layout.cones) > 1 else None, *arguments)


@kernel
def _solve(
    queue: ndarray,
    work: _Work,
    cones: ndarray | None,
    programs: Programs,
    tol: float,
    precision: float,
    max_cycles: int,
    answers: Answers,
) -> None:
    space, limits = refer(work), refer(Limits(tol, precision, work.cycles, queue))
    for b in claim(queue):
        sample = Programs(
            samples(programs.values)[b],
            samples(programs.weights)[b],
            samples(programs.z)[b],
            samples(programs.q)[b],
            samples(programs.lower)[b],
            samples(programs.upper)[b],
        )
        point, sides = samples(answers.points)[b], samples(answers.sides)[b]
        limits.cycles[0] = max_cycles
        answers.status[b] = _solve_sample(space, cones, sample, limits, point, sides)
        answers.cycles[b] = max_cycles - limits.cycles[0]


@step
def _solve_sample(
    work: _Work,
    cones: ndarray | None,
    sample: Programs,
    limits: Limits,
    point: Pointer,
    sides: Pointer,
) -> int:
    system, units, face, barrier = work.system, work.units, work.face, work.barrier
    pattern, program, (values, weights, z, q, lower, upper) = system.pattern, system.program, sample
    status = _screen(pattern, sample, limits.precision)
    if status != _MAX_CYCLES:
        for i in range(pattern.size):
            point[i] = 0.0 if i >= pattern.width else z[i] if status == _INFEASIBLE else np.nan
        return status
    fill(units.force, pattern.parts, 0.0)
    while True:
        scaling.equilibrate(system, cones, units, values, weights)
        scaling.pose(system, units, z, q, lower, upper, barrier.point, barrier.image)
        status = _minimise(work, cones, limits, point)
        if status == _UNBOUNDED:  # unless the set is empty
            fill(program.linear, pattern.width, 0.0)
            fill(barrier.point, pattern.size, 0.0)
            status = _minimise(work, cones, limits, point)
            status = _UNBOUNDED if status == _CONVERGED else status
        if status == _INFEASIBLE or not scaling.lift_caps(system, units, face.sides):
            break
        if not kkt.spend(limits):
            status = _MAX_CYCLES
            break
    for i in range(pattern.size):
        if i < pattern.width:
            point[i] = clip(face.point[i] * program.unit[i], lower[i], upper[i])
        else:
            point[i] = face.point[i] * program.dual_unit[i]
        if i < pattern.linear_end:
            sides[i] = face.sides[i]
    return status


@step
def _screen(pattern: Pattern, sample: Programs, precision: float) -> int:
    """The status of a sample that needs no solve, or else MAX_CYCLES."""
    (values, weights, z, q, lower, upper), nought, status = sample, 0.0, _MAX_CYCLES
    for e in range(pattern.given):
        nought += 0 * values[e]
    for j in range(pattern.width):
        nought += 0 * weights[j] + 0 * z[j] + 0 * q[j]
    for i in range(pattern.size):
        if nought != 0 or math.isnan(lower[i]) or math.isnan(upper[i]):
            return _NOT_FINITE
        rounding = 2 * precision if i >= pattern.width else 0.0
        if proves_empty(lower[i] - upper[i], abs(lower[i]) + abs(upper[i]), rounding):
            status = _INFEASIBLE
        if lower[i] == np.inf or upper[i] == -np.inf:
            status = _INFEASIBLE
    return status


@step
def _guess(system: System, given: Pointer, cold: Pointer, face: Face) -> None:
    """Start from the given point. Without its x, take what its multipliers would give."""
    program, width, point = system.program, system.pattern.width, face.point
    for i in range(system.pattern.size):
        scaled = given[i] / program.dual_unit[i]
        point[i] = scaled if i >= width and math.isfinite(scaled) else cold[i]
    kkt.multiply(system, point, face.image)
    for j in range(width):
        if math.isfinite(given[j]):
            point[j] = given[j] / program.unit[j]
        elif program.weights[j] > 0 and system.pattern.starts[j] == system.pattern.starts[j + 1]:
            point[j] -= (face.image[j] + program.linear[j]) / program.weights[j]
        face.sides[j] = (point[j] >= program.upper[j]) - (point[j] <= program.lower[j])
        point[j] = clip(point[j], program.lower[j], program.upper[j])
    kkt.multiply(system, point, face.image)
    for i in range(width, system.pattern.linear_end):
        value = face.image[i]
        above = (point[i] > 0 and program.upper[i] < np.inf) or value > program.upper[i]
        below = (point[i] < 0 and program.lower[i] > -np.inf) or value < program.lower[i]
        face.sides[i] = above - below


@step
def _minimise(work: _Work, cones: ndarray | None, limits: Limits, given: Pointer) -> int:
    """The status. The last iterate is left in `face`."""
    system, face, barrier = work.system, work.face, work.barrier
    _guess(system, given, barrier.point, face)
    if finish(system, cones, face, limits) == SOLVED:
        return _CONVERGED
    width, size = system.pattern.width, system.pattern.size
    target, stalls, status = _FIRST_GAP, 0, _MAX_CYCLES
    end = interior_point.begin(system, cones, barrier)
    delta, rho = kkt.regularisation(system, limits.precision)
    for _ in range(_MOST_STEPS):
        if not kkt.spend(limits):
            break
        gap, miss = interior_point.linearise(system, cones, barrier, end, delta, rho)
        length, gap = interior_point.advance(system, cones, barrier, end, gap, delta)
        miss, reach = miss * (1 - length), largest(barrier.point, 0, width)
        if reach < _SMALL:
            reach = max(reach, scaling.finest_length(system))
        gap, broke_down = gap / reach**2, length < 1e-8
        if stalls > 0 or largest(barrier.move, 0, size) > 1e3:
            status = _certify(system, cones, face, barrier, limits.precision)
        if status != _MAX_CYCLES or stalls > 1:
            break

        if broke_down or (gap <= target and miss <= math.sqrt(target) * reach):
            _hand_over(system, barrier, end, face)
            outcome = finish(system, cones, face, limits)
            if outcome == SOLVED:
                return _CONVERGED
            target, stalls = 1e-2 * min(gap, target), stalls + (outcome == STALLED or gap < 1e-22)
            stalls += 2 * broke_down
        if reach < _SMALL:
            scaling.shorten(system, work.units, reach)
            interior_point.shorten(system, barrier, end, scaling.power_of_two(reach))
            delta, rho = kkt.regularisation(system, limits.precision)
    _hand_over(system, barrier, end, face)
    return status


@step
def _hand_over(system: System, barrier: Barrier, end: int, face: Face) -> None:
    copy(barrier.point, face.point, system.pattern.size)
    interior_point.guess_sides(system, barrier, end, face.sides)


@step
def _certify(
    system: System, cones: ndarray | None, face: Face, barrier: Barrier, precision: float
) -> int:
    margin = max(precision, 1e-11)
    if rays.proves_empty(system, cones, face, barrier.point, barrier.move, margin):
        return _INFEASIBLE
    return _UNBOUNDED if rays.proves_unbounded(system, cones, face, barrier.move) else _MAX_CYCLES


@kernel
def _adjoint(
    queue: ndarray,
    work: _Work,
    cones: ndarray | None,
    programs: Programs,
    points: ndarray,
    sides: ndarray,
    goals: ndarray,
    moves: ndarray,
    failed: ndarray,
) -> None:
    space = refer(work)
    system, units, face = space.system, space.units, space.face
    pattern, program, components = system.pattern, system.program, system.pattern.components
    answer, goal, sizes = space.barrier.point, space.barrier.move, units.length
    for b in claim(queue):
        point, given, move = samples(points)[b], samples(goals)[b], samples(moves)[b]
        fill(units.force, pattern.parts, 0.0)
        fill(goal, pattern.size, 0.0)
        values, weights = samples(programs.values)[b], samples(programs.weights)[b]
        scaling.equilibrate(system, cones, units, values, weights)
        lower, upper = samples(programs.lower)[b], samples(programs.upper)[b]
        scaling.pose(system, units, point, goal, lower, upper, answer, face.image)
        copy(samples(sides)[b], face.sides, pattern.linear_end)
        fill(sizes, pattern.parts, 0.0)
        for i in range(pattern.size):
            unit, dual_unit, is_entry = program.unit[i], program.dual_unit[i], i < pattern.width
            answer[i] = point[i] / (unit if is_entry else dual_unit)
            if i >= pattern.linear_end or (face.sides[i] == 0) == is_entry:
                goal[i] = given[i] / (dual_unit if is_entry else unit)
                sizes[components[i]] += abs(goal[i])
        for i in range(pattern.size):
            goal[i] = goal[i] / sizes[components[i]] if goal[i] != 0 else 0.0
        failed[b] = not refine(system, cones, face, answer, goal)
        for i in range(pattern.size):
            unit = program.unit[i] if i < pattern.width else program.dual_unit[i]
            move[i] = face.point[i] * sizes[components[i]] * unit
