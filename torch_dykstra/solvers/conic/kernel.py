"""The minimiser of each of a batch of programs. Each task is one sample.

Semismooth Newton steps try the guess first. If they do not settle, an interior-point method brings
them a better one, and a better one again until they do.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.compiled import proves_empty
from ...jit.compiler import inline, kernel, step
from ...jit.door import check_samples
from ...jit.pointers import Pointer, samples
from ...jit.references import refer
from ...jit.tasks import claim
from ...status import Status
from . import interior_point, kkt, rays, scaling, semismooth, workspace
from .elementwise import clip, copy, fill, largest
from .layout import Layout
from .limits import Limits, spend_cycle
from .program import Pattern, Program, Programs, Sample, sample_of
from .semismooth import SOLVED, STALLED
from .workspace import Work

_CONVERGED = int(Status.CONVERGED)
_MAX_CYCLES = int(Status.MAX_CYCLES)
_INFEASIBLE = int(Status.INFEASIBLE)
_UNBOUNDED = int(Status.UNBOUNDED)
_NOT_FINITE = int(Status.NOT_FINITE)

_USUAL_FACTORISATIONS = 15
"""Of one sample, for the thread queue."""
_MOST_STEPS = 100
"""Of the interior-point method: about three of Clarabel's solves, to which a sample then goes."""
_FIRST_GAP, _GAP_CUT, _LEAST_GAP = 1e-5, 1e-2, 1e-22
"""The active set is guessed at the first relative gap, and again each time that the gap has been
cut so much further. Below the last, no guess will be better."""
_MOST_STALLS = 1
"""Of the semismooth steps, from guesses that were good."""
_BREAKDOWN = 1e-8
"""After a step this short, the interior-point method does not recover."""
_DIVERGING = 1e3
"""The answer and its multipliers are near 1, so a move this long may be along a ray."""
_SMALL = 1e-2
"""An iterate this much shorter than the primal unit becomes the unit."""
_LARGEST = 1e300
"""Beyond this a row's terms may overflow in the caller's units, so the test does not carry over."""


class Request(NamedTuple):
    tol: float
    precision: float
    max_cycles: int


class Answers(NamedTuple):
    points: ndarray
    activity: ndarray
    status: ndarray
    cycles: ndarray


def solve(
    layout: Layout, programs: Programs, z: ndarray, start: ndarray | None, request: Request
) -> Answers:
    """`start` is a guess at `Answers.points`, with NaN where there is none."""
    pattern = layout.pattern
    count = len(z)
    workspace.check_shapes(pattern, programs, count)
    check_samples.py_func(z.shape, count, pattern.width)
    answers = Answers(
        points=np.empty((count, pattern.size)),
        activity=np.zeros((count, pattern.linear_end), np.int8),
        status=np.empty(count, np.int64),
        cycles=np.empty(count, np.int64),
    )
    answers.points[:] = np.nan if start is None else start
    workspace.run(_solve, layout, count, _USUAL_FACTORISATIONS, programs, z, request, answers)
    return answers


@kernel
def _solve(
    queue: ndarray,
    work: Work,
    cones: ndarray | None,
    programs: Programs,
    z: ndarray,
    request: Request,
    answers: Answers,
) -> None:
    pattern = work.system.program.pattern
    limits = refer(Limits(request.tol, request.precision, work.cycles, queue))
    for b in claim(queue):
        sample = sample_of(programs, z, b)
        point = samples(answers.points)[b]
        limits.cycles[0] = request.max_cycles
        status = _screen(pattern, sample, request.precision)
        if status == _MAX_CYCLES:
            status = _solve_sample(work, cones, sample, limits, point)
            is_in_range = _unscale(work, sample, point, samples(answers.activity)[b])
            if status == _CONVERGED and not is_in_range:
                status = _MAX_CYCLES
        else:
            _leave_unsolved(pattern, sample, status, point)
        answers.status[b] = status
        answers.cycles[b] = request.max_cycles - limits.cycles[0]


@step
def _screen(pattern: Pattern, sample: Sample, precision: float) -> int:
    """The status of a sample that needs no solve, or else MAX_CYCLES."""
    zero_if_finite = 0.0
    for e in range(pattern.value_count):
        zero_if_finite += 0 * sample.values[e]
    for j in range(pattern.width):
        zero_if_finite += 0 * sample.weights[j] + 0 * sample.z[j] + 0 * sample.linear[j]
    status = _MAX_CYCLES
    for i in range(pattern.size):
        lower = sample.lower[i]
        upper = sample.upper[i]
        if zero_if_finite != 0 or math.isnan(lower) or math.isnan(upper):
            return _NOT_FINITE
        gap = np.inf if lower == np.inf or upper == -np.inf else lower - upper
        # A row's value is rounded too, and its terms are at least its bounds.
        if proves_empty(gap, abs(lower) + abs(upper), 2 * precision * (i >= pattern.width)):
            status = _INFEASIBLE
    return status


@inline
def _leave_unsolved(pattern: Pattern, sample: Sample, status: int, point: Pointer) -> None:
    fill(point, pattern.size, 0.0)
    for j in range(pattern.width):
        point[j] = sample.z[j] if status == _INFEASIBLE else np.nan


@step
def _solve_sample(
    work: Work, cones: ndarray | None, sample: Sample, limits: Limits, guess: Pointer
) -> int:
    """The status. The last iterate is left in `work`."""
    program = work.system.program
    barrier = work.barrier
    fill(work.units.least_dual, program.pattern.component_count, 0.0)
    while True:
        scaling.load(program, cones, work.units, sample, barrier.point, barrier.image)
        status = _minimise(work, cones, limits, guess)
        if status == _INFEASIBLE:
            return status
        if not scaling.raise_caps(program, work.units, work.iterate.activity):
            break
        if not spend_cycle(limits):
            return _MAX_CYCLES
    if status != _UNBOUNDED:
        return status
    # That needs a feasible point too, so look for one.
    fill(program.linear, program.pattern.width, 0.0)
    fill(barrier.point, program.pattern.size, 0.0)
    status = _minimise(work, cones, limits, guess)
    return _UNBOUNDED if status == _CONVERGED else status


@step
def _minimise(work: Work, cones: ndarray | None, limits: Limits, guess: Pointer) -> int:
    system = work.system
    program = system.program
    barrier = work.barrier
    semismooth.guess(program, guess, barrier.point, work.iterate)
    if semismooth.finish(system, cones, work.iterate, limits) == SOLVED:
        return _CONVERGED

    interior_point.begin(program, cones, barrier)
    regularisation = kkt.first_regularisation(program, limits.precision)
    status = _MAX_CYCLES
    target = _FIRST_GAP
    stalls = 0
    for _ in range(_MOST_STEPS):
        if not spend_cycle(limits):
            break
        taken = interior_point.advance(system, cones, barrier, regularisation)
        if stalls > 0 or largest(barrier.move, 0, program.pattern.size) > _DIVERGING:
            status = _find_ray(work, cones, limits.precision)
        if status != _MAX_CYCLES or stalls > _MOST_STALLS or taken.length < _BREAKDOWN:
            break

        size = _size_of(program, barrier.point)
        gap = taken.gap / (size * size)
        if gap <= target and taken.infeasibility <= math.sqrt(target) * size:
            _hand_over(work)
            outcome = semismooth.finish(system, cones, work.iterate, limits)
            if outcome == SOLVED:
                return _CONVERGED
            target = _GAP_CUT * gap
            stalls += outcome == STALLED or gap < _LEAST_GAP

        if size < _SMALL:
            scaling.change_unit(program, work.units, size)
            interior_point.change_unit(program, barrier, scaling.power_of_two(size))
            regularisation = kkt.first_regularisation(program, limits.precision)
    if status == _UNBOUNDED:
        _mark_what_the_ray_moves(work)
    else:
        _hand_over(work)
    return status


@inline
def _mark_what_the_ray_moves(work: Work) -> None:
    """For `raise_caps`. A ray that takes a capped entry off its bound has not paid its cost."""
    ray = work.iterate
    for j in range(work.system.program.pattern.width):
        ray.activity[j] = 0 if ray.point[j] != 0 else -1 if work.units.capped[j] > 0 else 1


@inline
def _size_of(program: Program, x: Pointer) -> float:
    size = largest(x, 0, program.pattern.width)
    return max(size, scaling.finest_length(program)) if size < _SMALL else size


@step
def _hand_over(work: Work) -> None:
    """From the interior-point method to the semismooth one."""
    program = work.system.program
    copy(work.barrier.point, work.iterate.point, program.pattern.size)
    interior_point.guess_activity(program, work.barrier, work.iterate.activity)


@inline
def _find_ray(work: Work, cones: ndarray | None, precision: float) -> int:
    """INFEASIBLE or UNBOUNDED if the last move proves it, and otherwise MAX_CYCLES."""
    system = work.system
    move = work.barrier.move
    if rays.is_empty(system, cones, work.iterate, work.barrier.point, move, precision):
        return _INFEASIBLE
    return _UNBOUNDED if rays.is_unbounded(system, cones, work.iterate, move) else _MAX_CYCLES


@step
def _unscale(work: Work, sample: Sample, point: Pointer, activity: Pointer) -> bool:
    """Write out the iterate in the caller's units. Returns whether its x is in range there."""
    program = work.system.program
    pattern = program.pattern
    is_in_range = True
    for j in range(pattern.width):
        point[j] = clip(work.iterate.point[j] * program.unit[j], sample.lower[j], sample.upper[j])
        is_in_range &= abs(point[j]) <= _LARGEST
    for i in range(pattern.width, pattern.size):
        point[i] = work.iterate.point[i] * program.dual_unit[i]
    copy(work.iterate.activity, activity, pattern.linear_end)
    return is_in_range
