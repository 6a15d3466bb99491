"""One attempt at some samples: pose them, ask Clarabel, polish its point, and judge that."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ...certificates.presolve import presolve
from ...model.mirror import geometry_of
from ...model.problem import QUADRATIC, Constraint, Interval, Objective, Problem
from ...model.solution import Settings, Solution
from ...model.standard_form import StandardForm
from ...runtime.storage import array
from ..conic.lifting import Lifting
from . import interior
from .grading import Grader, Translation
from .polish import polish, polish_ray
from .program import Program, program_of, with_entropy
from .units import capped, units_of

_MOST_ITERATIONS = 100
"""Clarabel needs 10 to 50. After that it only creeps."""
_MOST_STEPS, _MOST_STEPS_UNDER_KL = 12, 60
"""Of the polish. Under KL it must also find the face of the entries that Clarabel sees as 0."""
_DEAREST_POLISH = 4e9
"""Operations in one of Clarabel's factorisations. A pivoted one takes about ten times as many."""
_WIDENING = 1.5
"""In units of the dtype's epsilon. The acceptance test allows 2."""
_ROUGH = 100
"""So many times that widening is enough whatever the size of `x`, which a first solve must find."""


class Posing(NamedTuple):
    """How the problem is put to Clarabel. The verdict is always on the caller's own."""

    tolerance: float = 1e-10
    """Two iterations beyond Clarabel's default, which make the active set far plainer."""
    regularisation: float = 1e-8
    in_own_units: bool = False
    """Even where the caller's are moderate. On hard programs the caller's mostly do better."""
    is_capped: bool = False
    is_widened: bool = False


@np.errstate(all="ignore")
def attempt(problem: Problem, form: StandardForm, settings: Settings, posing: Posing) -> Solution:
    presolved = presolve(form, settings.slack)
    tightened = form._replace(lower=presolved.form.lower, upper=presolved.form.upper)
    posed = _with_bounds_of(tightened, problem)
    lifting = Lifting(posed)
    lifted = lifting.load(posed)
    z = lifting.padded(array(posed.z.flatten(1).double()))
    given, picker = program_of(lifting, lifted.programs, z, settings.slack, posing.is_widened)
    if problem.objective.kind != QUADRATIC:
        logits = array(geometry_of(form.objective).start)
        given = with_entropy(given, logits, array(presolved.upper == 0))
    steps = min(_polish_budget(given), settings.max_cycles)
    iterations = min(_MOST_ITERATIONS, settings.max_cycles)
    effort = interior.Effort(posing.tolerance, iterations, posing.regularisation)

    units = units_of(given)
    program = units.of_program(given)
    if posing.is_capped:
        program = capped(program)
    if posing.is_widened:
        is_box = abs(picker[:, : lifting.unknowns]).sum(1) > 0
        program = _widened(program, _WIDENING * settings.precision * ~is_box, effort)
    if posing.in_own_units:
        guess = interior.guess(program, effort)
    else:
        back = units.undone(program.cones)
        guess = interior.guess(back.of_program(program), effort)
        guess = guess._replace(point=back.inverse().of_point(guess.point))

    translation = Translation(lifting, lifted.factors, picker, units)
    grader = Grader(problem.z, presolved, translation, settings)
    is_ray = guess.is_empty | guess.is_unbounded
    polished = polish(program, guess.point, ~is_ray, steps)
    grader.as_answer(polished)
    # A ray does not show how large x, and so its rounding, would be. A widened solve does.
    margin = settings.precision * (1 if posing.is_widened else _ROUGH)
    if is_ray.any():
        grader.as_ray(guess.point, margin)
    if (is_ray & grader.open()).any():
        grader.as_ray(polish_ray(program, guess, steps), margin)
    if (is_mistaken := is_ray & grader.open()).any():  # as it is by rows that are nearly parallel
        grader.as_answer(polish(program, guess.point, is_mistaken, steps))
    for point in (guess.point, polished):
        if grader.open().any():
            grader.as_rough_answer(point)
    if grader.open().any():  # Clarabel may have broken down on its way along a ray.
        grader.as_ray(guess.point, margin)
        grader.as_last_iterate(guess.point)
    return grader.solution(guess.iterations)


def _with_bounds_of(form: StandardForm, problem: Problem) -> Problem:
    """Under KL its objective only holds a place."""
    z, axes = problem.z, problem.axes
    box = Interval(*(each.view(-1, *z.shape[1:]) for each in (form.lower, form.upper)))
    rows = form.rows._replace(axis=-axes, span=axes)
    blocks = [Constraint(Interval(form.row_lower, form.row_upper), rows)] * bool(rows.height)
    is_quadratic = problem.objective.kind == QUADRATIC
    objective = problem.objective if is_quadratic else Objective(torch.zeros_like(z))
    return Problem(objective, [Constraint(box), *blocks, *problem.curved], axes)


def _polish_budget(program: Program) -> int:
    if interior.operations(program) > _DEAREST_POLISH:
        return 0
    return _MOST_STEPS_UNDER_KL if program.entropy.any() else _MOST_STEPS


def _widened(program: Program, room: ndarray, effort: interior.Effort) -> Program:
    rough = program.widened(np.ones(program.q.shape), _ROUGH * room)
    sizes = abs(interior.guess(rough, effort).point.x)
    # An entry that only the rough widening moved from 0 must earn its rows no room.
    return program.widened(sizes * (sizes > 10 * _ROUGH * room.max(initial=0)), room)
