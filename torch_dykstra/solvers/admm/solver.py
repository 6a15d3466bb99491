"""ADMM as a row of the table. A cycle costs a tenth of a Newton step, and needs no derivative."""

from functools import partial

import torch

from ...linalg.maps import SELECTION
from ...model.curved import Curved
from ...model.problem import Problem
from ...model.solution import Settings, Solution
from ...options import Options
from .. import dykstra
from ..dykstra.methods import Dykstra
from ..protocol import Functions, Solve, Solver
from .cycle import ADMM

_BUDGET = 160
"""Most problems take a few dozen cycles. Those that take many more suit Newton's method."""
_FINER = 1e-3
"""Of the caller's tolerance. The error is some times the residual, and this row must be exact."""
_FINEST = 1e-11
"""The cycles' own rounding keeps them from much less."""


def applies(problem: Problem) -> bool:
    are_in_place = [each.map is None or each.map.pattern == SELECTION for each in problem.curved]
    return problem.plain and bool(are_in_place) and all(are_in_place)


def solve(problem: Problem, settings: Settings, solve_exactly: Solve) -> Solution:
    budget = min(settings.max_cycles, _BUDGET) if _has_jacobians(problem) else settings.max_cycles
    strict = settings._replace(
        tol=min(settings.tol, max(_FINEST, _FINER * settings.tol)),
        # It seeks no proof, so it must not excuse a contradiction that the next solver could prove.
        precision=settings.precision / 2,
    )
    # A warm start has no increments for the limits.
    increments = [torch.zeros_like(problem.z) for _ in problem.limits()]
    request = dykstra.Request(Options(max_cycles=budget), solve_exactly, increments)
    is_one_block = len(problem.constraints) == 1
    method = Dykstra if is_one_block else ADMM
    return dykstra.run(_with_curved_sets_apart(problem), strict, request, method).solution


def _has_jacobians(problem: Problem) -> bool:
    """Whether Newton's method could take over."""
    wide = problem.double()
    sets = [Curved(each, wide.z.shape) for each in wide.curved]
    return all(each.is_differentiable(each.values(wide.z.flatten(1))) for each in sets)


def _with_curved_sets_apart(problem: Problem) -> Problem:
    """Each gets an owner, and so a block, of its own, whichever of the user's sets it came from."""
    curved = [each._replace(owner=-1 - i) for i, each in enumerate(problem.curved)]
    others = [each for each in problem.constraints if not any(each is c for c in problem.curved)]
    return Problem(problem.objective, [*others, *curved], problem.axes)


def row(solve_exactly: Solve) -> Solver:
    """`solve_exactly` projects onto the polyhedral sets."""
    bound = Functions(partial(solve, solve_exactly=solve_exactly))
    return Solver("ADMM", applies, bound.bind, has_adjoint=False, is_opener=True)
