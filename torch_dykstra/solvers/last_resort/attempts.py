"""When the last resort runs, and the ways in which it poses a problem."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch

from ...backends import uses_kernels
from ...linalg.samples import choose, look
from ...mirror import feasibility_of, geometry_of
from ...problem import QUADRATIC, Constraint, Interval, Objective, Problem
from ...solution import Settings, Solution, picked, redone
from ...standard_form import StandardForm, stack
from ...status import Status
from .. import pieces
from ..cpu import newton as compiled_newton
from ..cpu.arrays import array
from ..cpu.conic import Conic
from ..newton.presolve import presolve, without_residues
from . import interior
from .polish import polish
from .program import Program, program_of, with_entropy
from .units import capped, units_of
from .verdict import Judge

_LARGEST_MATRIX = 40
"""Clarabel's step costs the sixth power of a matrix's order, and the torch method's the third."""
_MOST_ITERATIONS = 100
"""Clarabel needs 10 to 50. After that it only creeps."""
_MOST_STEPS, _MOST_STEPS_UNDER_KL = 12, 60
"""Of the polish. Under KL it must also find the face of the entries that Clarabel sees as 0."""
_DEAREST_POLISH = 2e9
"""Operations in one of Clarabel's factorisations. A pivoted one takes about ten times as many."""

_Stacking: TypeAlias = Callable[[Problem], StandardForm]


class _Attempt(NamedTuple):
    tolerance: float
    in_own_units: bool
    is_capped: bool = False


_ATTEMPTS = (
    _Attempt(1e-10, in_own_units=False),
    _Attempt(1e-10, in_own_units=True, is_capped=True),
    # Asked for more than it can reach, Clarabel may end at a worse point than it has passed.
    _Attempt(1e-8, in_own_units=True),
)


class LastResort:
    __name__, final = "last_resort", True

    def __init__(self, exactly: Callable[[Problem, Settings], Solution]) -> None:
        self.exactly = exactly

    @staticmethod
    def applies(problem: Problem) -> bool:
        if not uses_kernels(problem.z) or problem.user_written():
            return False
        return all(_is_matrix(each) or compiled_newton.is_conic(each) for each in problem.curved)

    @staticmethod
    def leads(problem: Problem) -> bool:
        """Where it is quicker than the Newton method in torch."""
        if problem.curved and problem.objective.kind != QUADRATIC:
            return False
        sets = [each for each in stack(problem).curved if _is_matrix(each.constraint)]
        return LastResort.applies(problem) and all(s.shape[-1] <= _LARGEST_MATRIX for s in sets)

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        return pieces.solve(self._solve, problem, settings)

    def _solve(self, problem: Problem, settings: Settings) -> Solution:
        found = self._try_each_way(problem, settings, stack)
        has_residue = without_residues(stack(problem))[1]

        def again(some: Problem, samples: Any) -> Solution:
            first, second = picked(found, samples), self._try_each_way(some, settings, _cleared)
            is_decided = second.status != Status.MAX_CYCLES
            return Solution._make(choose(is_decided, *p) for p in zip(second, first, strict=True))

        return redone(found, has_residue & (found.status != Status.CONVERGED), problem, again)

    def _try_each_way(self, problem: Problem, settings: Settings, form_of: _Stacking) -> Solution:
        found = _screened(problem, form_of(problem), settings)
        is_quadratic = problem.objective.kind == QUADRATIC
        if not is_quadratic:  # Exponential cones would make the proof slow.
            self._prove_empty(problem, settings, found)
        for attempt in _ATTEMPTS:
            again = partial(_attempted, form_of, settings, attempt)
            found = redone(found, found.status == Status.MAX_CYCLES, problem, again)
        if is_quadratic and (not problem.plain or look(problem.z != 0)):
            self._prove_empty(problem, settings, found)
        return found

    def _prove_empty(self, problem: Problem, settings: Settings, found: Solution) -> None:
        """A ray proves nothing about an empty set, and a distant z can drown the proof of one."""
        status = found.status
        (samples,) = ((status == Status.MAX_CYCLES) | (status == Status.UNBOUNDED)).nonzero().T
        if len(samples):
            feasibility = feasibility_of(problem.select(samples))
            verdict = self.exactly(feasibility, settings._replace(start=None)).status
            has_point = (verdict == Status.CONVERGED) | (verdict == Status.INACCURATE)
            status[samples] = status[samples].where(has_point, verdict)


def _is_matrix(constraint: Constraint) -> bool:
    return bool(constraint.set.kind == "PositiveSemidefinite")


def _cleared(problem: Problem) -> StandardForm:
    return without_residues(stack(problem))[0]


def _screened(problem: Problem, form: StandardForm, settings: Settings) -> Solution:
    """MAX_CYCLES where there is a problem to solve."""
    z, status = problem.z, presolve(form, settings.slack).status
    x = form.objective.z * (problem.objective.kind == QUADRATIC)
    x = x.fmax(form.lower).fmin(form.upper).nan_to_num(0.0, 0.0, 0.0)
    x = choose(status != Status.NOT_FINITE, x, math.nan).to(z).view(z.shape)
    y, codes = z.new_zeros(len(z), sum(problem.sizes())), z.new_zeros(z.shape, dtype=torch.int8)
    return Solution(x, y, y.to(torch.int8), codes, status, torch.ones_like(status))


@np.errstate(all="ignore")
def _attempted(
    form_of: _Stacking, settings: Settings, attempt: _Attempt, problem: Problem, _: Any
) -> Solution:
    form = form_of(problem)
    presolved = presolve(form, settings.slack)
    tightened = form._replace(lower=presolved.form.lower, upper=presolved.form.upper)
    conic = Conic(_posed(problem, tightened))
    given, picker = program_of(conic, settings.slack)
    if problem.objective.kind != QUADRATIC:
        logits = array(geometry_of(form.objective).start)
        given = with_entropy(given, logits, array(presolved.upper == 0))
    units = units_of(given)
    program = capped(units.of_program(given)) if attempt.is_capped else units.of_program(given)
    steps = min(_polish_budget(given), settings.max_cycles)

    limits = attempt.tolerance, min(_MOST_ITERATIONS, settings.max_cycles)
    guess = interior.guess(program if attempt.in_own_units else given, *limits)
    point = guess.point if attempt.in_own_units else units.of_point(guess.point)

    judge = Judge(problem, presolved, conic, picker, units, settings)
    polished = polish(program, point, ~guess.is_ray, steps)
    judge.answer(polished)
    if judge.is_open():
        judge.ray(point)
        judge.ray(polish(program.homogeneous(), point, guess.is_ray, steps))
    if judge.is_open():
        judge.roughly(polished, point)
    return judge.solution(guess.iterations)


def _polish_budget(program: Program) -> int:
    if interior.operations(program) > _DEAREST_POLISH:
        return 0
    return _MOST_STEPS_UNDER_KL if program.entropy.any() else _MOST_STEPS


def _posed(problem: Problem, form: StandardForm) -> Problem:
    """The problem, with the form's bounds. Under KL its objective only holds a place."""
    z, axes = problem.z, problem.axes
    box = Interval(*(each.view(-1, *z.shape[1:]) for each in (form.lower, form.upper)))
    rows = form.rows._replace(axis=-axes, span=axes)
    blocks = [Constraint(Interval(form.row_lower, form.row_upper), rows)] * bool(rows.height)
    is_quadratic = problem.objective.kind == QUADRATIC
    objective = problem.objective if is_quadratic else Objective(torch.zeros_like(z))
    return Problem(objective, [Constraint(box), *blocks, *problem.curved], axes)
