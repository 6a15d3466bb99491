"""One attempt at some samples: pose them, ask Clarabel, polish its point, and grade that."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ...certificates.presolve import Presolved, presolve
from ...model.mirror import geometry_of
from ...model.problem import QUADRATIC, Constraint, Interval, Objective, Problem
from ...model.solution import Settings, Solution
from ...model.standard_form import StandardForm
from ...runtime.storage import array
from ..conic.lifting import Lifting
from . import interior
from .grading import Grader, Translation
from .polish import polish
from .program import Program, program_of, with_entropy
from .units import Units, capped, units_of

_MOST_ITERATIONS = 100
"""Clarabel needs 10 to 50. After that it only creeps."""
_MOST_STEPS, _MOST_STEPS_UNDER_KL = 12, 60
"""Of the polish. Under KL it must also settle the entries that Clarabel sees as 0."""
_DEAREST_POLISH = 4e9
"""Operations in one of Clarabel's factorisations. A pivoted one takes about ten times as many."""
_WIDENING = 1.5
"""In units of the dtype's epsilon. The acceptance test allows 2."""
_ROUGH = 100
"""So many times that widening is enough whatever the size of `x`, which a first solve must find."""


class Prepared(NamedTuple):
    """What every attempt at the same samples shares."""

    problem: Problem
    form: StandardForm
    presolved: Presolved


class Posing(NamedTuple):
    """How the problem is put to Clarabel. The certificates always judge the caller's own."""

    tolerance: float = 1e-10
    """Two iterations beyond Clarabel's default, which make the active set far plainer."""
    regularisation: float = 1e-8
    in_own_units: bool = False
    """Even where the caller's are moderate. On hard programs the caller's mostly do better."""
    is_capped: bool = True
    """Whether far bounds and masks are made milder: see `units.capped`."""
    is_widened: bool = False
    """Whether every constraint but the box is loosened by the rounding of its data."""


def prepare(problem: Problem, form: StandardForm, settings: Settings) -> Prepared:
    return Prepared(problem, form, presolve(form, settings.slack))


@np.errstate(all="ignore")
def attempt(prepared: Prepared, settings: Settings, posing: Posing) -> Solution:
    iterations = min(_MOST_ITERATIONS, settings.max_cycles)
    options = interior.Options(posing.tolerance, iterations, posing.regularisation)
    program, translation = _translated(prepared, settings, as_slabs=posing.is_widened)
    steps = min(_polish_budget(program), settings.max_cycles)
    if posing.is_capped:
        program = capped(program)
    if posing.is_widened:
        widening = _WIDENING * settings.precision * ~translation.is_bound()
        program = _widened(program, widening, options)
    if posing.in_own_units:
        guess = interior.guess(program, options)
    else:
        guess = _guess_in_units(translation.units.undone(program.cones), program, options)

    grader = Grader(prepared.problem.z, prepared.presolved, translation, settings)
    polished = polish(program, guess.point, ~guess.is_ray, steps)
    grader.as_answer(polished)
    if grader.open().any():  # Whatever Clarabel says, since it may break down along a ray.
        # A ray does not show how large x, and so its rounding, would be. A widened solve does.
        grader.as_ray(guess.point, settings.precision * (1 if posing.is_widened else _ROUGH))
    if (is_no_ray := guess.is_ray & grader.open()).any():  # as between nearly parallel rows
        grader.as_answer(polish(program, guess.point, is_no_ray, steps))
    for point in (guess.point, polished):
        if grader.open().any():
            grader.as_rough_answer(point)
    if grader.open().any():
        grader.as_last_iterate(guess.point)
    return grader.solution(guess.iterations)


def _translated(
    prepared: Prepared, settings: Settings, as_slabs: bool
) -> tuple[Program, Translation]:
    """The program in its own units, and the way back."""
    problem = _with_presolved_box(prepared)
    lifting = Lifting(problem)
    lifted = lifting.load(problem)
    z = lifting.padded(array(problem.z.flatten(1).double()))
    program, picker = program_of(lifting, lifted.programs, z, settings.slack, as_slabs)
    if prepared.problem.objective.kind != QUADRATIC:
        logits = array(geometry_of(prepared.form.objective).start)
        program = with_entropy(program, logits, array(prepared.presolved.upper == 0))
    units = units_of(program)
    return units.of_program(program), Translation(lifting, lifted.factors, picker, units)


def _with_presolved_box(prepared: Prepared) -> Problem:
    """Its rows are the form's. Under KL its objective only holds a place."""
    problem, form, presolved = prepared
    z, axes = problem.z, problem.axes
    ends = presolved.form.lower, presolved.form.upper
    box = Interval(*(each.view(-1, *z.shape[1:]) for each in ends))
    rows = form.rows._replace(axis=-axes, span=axes)
    blocks = [Constraint(Interval(form.row_lower, form.row_upper), rows)] * bool(rows.height)
    is_quadratic = problem.objective.kind == QUADRATIC
    objective = problem.objective if is_quadratic else Objective(torch.zeros_like(z))
    return Problem(objective, [Constraint(box), *blocks, *problem.curved], axes)


def _polish_budget(program: Program) -> int:
    if interior.operations(program) > _DEAREST_POLISH:
        return 0
    return _MOST_STEPS_UNDER_KL if program.entropy.any() else _MOST_STEPS


def _guess_in_units(units: Units, program: Program, options: interior.Options) -> interior.Guess:
    guess = interior.guess(units.of_program(program), options)
    return guess._replace(point=units.inverse().of_point(guess.point))


def _widened(program: Program, widening: ndarray, options: interior.Options) -> Program:
    """A constraint's rounding depends on the size of `x`, so a rougher solve finds that first."""
    rough = program.widened(np.ones(program.q.shape), _ROUGH * widening)
    sizes = abs(interior.guess(rough, options).point.x)
    # An entry that only the rough widening moved from 0 must earn its rows no widening.
    is_real = sizes > 10 * _ROUGH * widening.max(initial=0)
    return program.widened(sizes * is_real, widening)
