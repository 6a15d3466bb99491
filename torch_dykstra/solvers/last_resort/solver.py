"""The last resort as a row of the table: when it runs, and the order of its attempts."""

import math
from collections.abc import Callable
from typing import Any

import torch

from ...certificates.acceptance import Certificate
from ...certificates.nearness import is_near
from ...certificates.presolve import presolve, without_residues
from ...linalg.samples import any_on_host, choose
from ...model.curved import Curved
from ...model.mirror import feasibility_of
from ...model.problem import QUADRATIC, Constraint, Problem
from ...model.solution import Settings, Solution, picked, redone
from ...model.standard_form import StandardForm, stack
from ...runtime.backends import any_set, uses_kernels
from ...status import Status, is_answer
from .. import pieces
from ..augmented_lagrangian.solver import solve_briefly
from ..conic.solver import is_conic
from ..protocol import Functions, Solve, Solver
from .attempt import Posing, attempt

_SMALL_MATRIX, _LARGEST_MATRIX = 16, 72
"""Orders. Clarabel's step costs the sixth power of one, and the torch method's only the third.
Beyond the second, a step takes seconds, and the set-up is too long deaf to Ctrl-C."""

_POSINGS = (
    Posing(is_capped=True),
    # For sets that only the rounding of their dtype has made empty.
    Posing(is_capped=True, in_own_units=True, is_widened=True),
    # Asked for more than it can reach, Clarabel may break down, or end at a worse point.
    Posing(tolerance=1e-8, regularisation=1e-6),
    Posing(is_capped=True, in_own_units=True),
    # For huge numbers that are no masks.
    Posing(tolerance=1e-8, in_own_units=True),
)


def applies(problem: Problem) -> bool:
    if not uses_kernels(problem.z) or problem.user_written():
        return False
    is_known = all(_is_matrix(each) or is_conic(each) for each in problem.curved)
    return is_known and _largest_order(problem) <= _LARGEST_MATRIX


def leads(problem: Problem) -> bool:
    """Where the Newton method in torch would be slower, or would fail for want of curvature."""
    if not applies(problem):
        return False
    if problem.objective.kind != QUADRATIC:
        return not problem.curved
    hessian = problem.objective.hessian
    is_linear = hessian is not None and not any_on_host(hessian.matrix)
    return is_linear or _largest_order(problem) <= _SMALL_MATRIX


def follows(problem: Problem) -> bool:
    return applies(problem) and not leads(problem)


class LastResort:
    def __init__(self, exactly: Callable[[Problem, Settings], Solution]) -> None:
        """`exactly` is the whole table."""
        self.exactly = exactly

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        # A matrix's Jacobian is dense.
        dense = sum(s.size * s.shape[-1] ** 2 for s in _matrices(problem))
        return pieces.solve(self._solve, problem, settings, dense)

    def _solve(self, problem: Problem, settings: Settings) -> Solution:
        found = self._try_each_posing(problem, settings, stack)
        if not any_set(found.status):
            return found

        def again(some: Problem, samples: Any) -> Solution:
            first = Solution._make(picked(found, samples))
            second = self._try_each_posing(some, settings, _cleared)
            return first.unless(second.status != Status.MAX_CYCLES, second)

        has_residue = without_residues(stack(problem))[1]
        found = redone(found, has_residue & (found.status != Status.CONVERGED), problem, again)
        if problem.objective.linear is None:
            return _sharpened(problem, settings, found)
        if not problem.curved:
            self._restore_feasibility(problem, settings, found)
        return found

    def _try_each_posing(
        self, problem: Problem, settings: Settings, form_of: Callable[[Problem], StandardForm]
    ) -> Solution:
        found = _screened(problem, form_of(problem), settings)
        is_quadratic = problem.objective.kind == QUADRATIC
        if not is_quadratic:  # Exponential cones would make the proof slow.
            self._check_feasibility(problem, settings, found)
        for posing in _POSINGS:
            if posing.is_widened and settings.precision < posing.tolerance:
                continue

            def again(some: Problem, _: Any, posing: Posing = posing) -> Solution:
                return attempt(some, form_of(some), settings, posing)

            found = redone(found, found.status == Status.MAX_CYCLES, problem, again)
        if is_quadratic and (not problem.plain or any_on_host(problem.z != 0)):
            self._check_feasibility(problem, settings, found)
        return found

    def _restore_feasibility(self, problem: Problem, settings: Settings, found: Solution) -> None:
        """Projecting an INACCURATE point is a far easier problem, and makes its rows exact."""
        samples = (found.status == Status.INACCURATE).nonzero()[:, 0]
        if not len(samples):
            return
        some, rough = problem.select(samples), found.x[samples]
        nearest = self.exactly(some.projecting(rough), settings._replace(start=None))
        presolved = presolve(stack(some), settings.slack)
        x, y = nearest.x.flatten(1).double(), found.multipliers[samples] * presolved.norms
        is_good = is_near(Certificate(presolved.form), x, y, settings.slack)
        found.x[samples] = choose(is_good & (nearest.status == Status.CONVERGED), nearest.x, rough)

    def _check_feasibility(self, problem: Problem, settings: Settings, found: Solution) -> None:
        """UNBOUNDED needs a point of the sets, and a distant z can drown the proof of none.

        Where no point is found, the status becomes that of the search for one.
        """
        status = found.status
        samples = ((status == Status.MAX_CYCLES) | (status == Status.UNBOUNDED)).nonzero()[:, 0]
        if len(samples):
            feasibility = feasibility_of(problem.select(samples))
            verdict = self.exactly(feasibility, settings._replace(start=None)).status
            status[samples] = status[samples].where(is_answer(verdict), verdict)


def _sharpened(problem: Problem, settings: Settings, found: Solution) -> Solution:
    """Clarabel cannot see a small variable beside a large one. The Newton method in torch can."""

    def again(some: Problem, samples: Any) -> Solution:
        second = solve_briefly(some, settings._replace(start=None))
        first = Solution._make(picked(found, samples))
        return first.unless(second.status == Status.CONVERGED, second)

    return redone(found, found.status == Status.INACCURATE, problem, again)


def _is_matrix(constraint: Constraint) -> bool:
    return bool(constraint.set.kind == "PositiveSemidefinite")


def _matrices(problem: Problem) -> list[Curved]:
    return [Curved(each, problem.z.shape) for each in problem.curved if _is_matrix(each)]


def _largest_order(problem: Problem) -> int:
    return max([each.shape[-1] for each in _matrices(problem)], default=0)


def _cleared(problem: Problem) -> StandardForm:
    return without_residues(stack(problem))[0]


def _screened(problem: Problem, form: StandardForm, settings: Settings) -> Solution:
    """MAX_CYCLES where there is a problem to solve."""
    z, status = problem.z, presolve(form, settings.slack).status
    x = form.objective.z * (problem.objective.kind == QUADRATIC)
    x = x.fmax(form.lower).fmin(form.upper).nan_to_num(0.0, 0.0, 0.0)
    x = choose(status != Status.NOT_FINITE, x, math.nan).to(z).view(z.shape)
    y, active_limits = (
        z.new_zeros(len(z), sum(problem.sizes())),
        z.new_zeros(z.shape, dtype=torch.int8),
    )
    return Solution(x, y, y.to(torch.int8), active_limits, status, torch.ones_like(status))


def row(exactly: Solve) -> Solver:
    return Solver(
        "last resort", applies, Functions(LastResort(exactly).solve).bind, has_adjoint=False
    )
