"""The last resort as a row of the table: when it runs, and the order of its attempts."""

import math
from functools import partial
from typing import Any

import torch

from ...linalg.samples import any_on_host, choose
from ...model.curved import Curved
from ...model.problem import QUADRATIC, Constraint, Problem
from ...model.solution import Settings, Solution, redone
from ...runtime.backends import uses_kernels
from ...status import Status
from .. import pieces
from ..augmented_lagrangian.solver import solve_briefly
from ..conic.solver import is_conic
from ..protocol import Functions, Solve, Solver
from ..retries import FormOf, checked_for_a_point, revised, solve_with_retries
from .attempt import Posing, Prepared, attempt, prepare

_SMALL_MATRIX, _LARGEST_MATRIX = 16, 72
"""Orders. Clarabel's step costs the sixth power of one, and the torch method's only the third.
Beyond the second, a step takes seconds, and the set-up is too long deaf to Ctrl-C."""

_POSINGS = (
    Posing(),
    # For sets that only the rounding of their dtype has made empty.
    Posing(in_own_units=True, is_widened=True),
    # Asked for more than it can reach, Clarabel may break down. And a huge number may be no mask.
    Posing(tolerance=1e-8, regularisation=1e-6, is_capped=False),
)


def row(table_solve: Solve) -> Solver:
    method = Functions(partial(_solve, table_solve))
    return Solver("last resort", applies, method.bind, has_adjoint=False)


def applies(problem: Problem) -> bool:
    if not uses_kernels(problem.z) or problem.user_written():
        return False
    is_known = all(_is_matrix(each) or is_conic(each) for each in problem.curved)
    return is_known and _largest_order(problem) <= _LARGEST_MATRIX


def leads(problem: Problem) -> bool:
    """Where the Newton method in torch would be slower, or would fail for want of curvature."""
    return applies(problem) and (_largest_order(problem) <= _SMALL_MATRIX or _is_linear(problem))


def follows(problem: Problem) -> bool:
    return applies(problem) and not leads(problem)


def _solve(table_solve: Solve, problem: Problem, settings: Settings) -> Solution:
    jacobian_entries = sum(each.size * each.shape[-1] ** 2 for each in _matrices(problem))
    return pieces.solve(partial(_solve_piece, table_solve), problem, settings, jacobian_entries)


def _solve_piece(table_solve: Solve, problem: Problem, settings: Settings) -> Solution:
    settings = settings._replace(start=None)
    found = solve_with_retries(
        partial(_try_each_posing, table_solve), table_solve, problem, settings
    )
    if problem.objective.linear is not None:  # The torch method would fail for want of curvature.
        return found
    return revised(found, found.status == Status.INACCURATE, problem, partial(_sharpened, settings))


def _try_each_posing(
    table_solve: Solve, problem: Problem, settings: Settings, form_of: FormOf
) -> Solution:
    whole = prepare(problem, form_of(problem), settings)

    def again(posing: Posing, some: Problem, _: Any) -> Solution:
        prepared = whole if some is problem else prepare(some, form_of(some), settings)
        return attempt(prepared, settings, posing)

    found = _unsolved(whole)
    if problem.objective.kind != QUADRATIC:  # Exponential cones make that proof far slower.
        found = checked_for_a_point(table_solve, problem, settings, found)
    for posing in _POSINGS:
        if posing.is_widened and settings.precision < posing.tolerance:
            continue  # Clarabel could not tell the widened sets from the given ones.
        found = redone(found, found.status == Status.MAX_CYCLES, problem, partial(again, posing))
    return found


def _unsolved(prepared: Prepared) -> Solution:
    """With the presolve's statuses, at a finite point of the box."""
    problem, form, presolved = prepared
    z, status = problem.z, presolved.status
    x = form.objective.z * (problem.objective.kind == QUADRATIC)
    x = x.fmax(form.lower).fmin(form.upper).nan_to_num(0.0, 0.0, 0.0)
    x = choose(status != Status.NOT_FINITE, x, math.nan).to(z).view(z.shape)
    y = z.new_zeros(len(z), sum(problem.sizes()))
    active_limits = z.new_zeros(z.shape, dtype=torch.int8)
    return Solution(x, y, y.to(torch.int8), active_limits, status.clone(), torch.ones_like(status))


def _sharpened(settings: Settings, problem: Problem, rough: Solution) -> Solution:
    """Clarabel cannot see a small variable beside a large one. The Newton method in torch can."""
    sharp = solve_briefly(problem, settings)
    return rough.unless(sharp.status == Status.CONVERGED, sharp)


def _is_linear(problem: Problem) -> bool:
    hessian = problem.objective.hessian
    return hessian is not None and not any_on_host(hessian.matrix)


def _is_matrix(constraint: Constraint) -> bool:
    return bool(constraint.set.kind == "PositiveSemidefinite")


def _matrices(problem: Problem) -> list[Curved]:
    return [Curved(each, problem.z.shape) for each in problem.curved if _is_matrix(each)]


def _largest_order(problem: Problem) -> int:
    return max([each.shape[-1] for each in _matrices(problem)], default=0)
