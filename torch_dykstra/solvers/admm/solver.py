"""ADMM, for a Euclidean projection onto sets that are known only through their own `project`.

A cycle costs a tenth of a Newton step in torch, and needs no derivative. Most such problems take a
few dozen cycles. Those that take many more are left to the Newton method.
"""

from collections.abc import Callable

import torch

from ...linalg.maps import SELECTION
from ...model.curved import Curved
from ...model.problem import Problem
from ...model.solution import Settings, Solution
from ...options import Options
from ..dykstra import Request, run
from ..dykstra.method import Dykstra
from ..protocol import Functions, Solve, Solver
from .cycle import ADMM

_CYCLES, _TOLERANCE = 160, 1e-11


class FirstOrder:
    def __init__(self, exactly: Callable[[Problem, Settings], Solution]) -> None:
        self.exactly = exactly

    def applies(self, problem: Problem) -> bool:
        in_place = [each.map is None or each.map.pattern == SELECTION for each in problem.curved]
        return problem.plain and bool(in_place) and all(in_place)

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        wide = problem.double()
        sets = [Curved(each, wide.z.shape) for each in wide.curved]
        has_newton = all(each.is_differentiable(each.values(wide.z.flatten(1))) for each in sets)
        budget = min(settings.max_cycles, _CYCLES) if has_newton else settings.max_cycles
        # Each curved set is a block of its own, whichever of the user's sets it came from.
        apart = [c._replace(owner=-1 - i) for i, c in enumerate(problem.curved)]
        others = [c for c in problem.constraints if not any(c is each for each in problem.curved)]
        blocks = Problem(problem.objective, [*others, *apart], problem.axes)
        forces = [torch.zeros_like(problem.z) for _ in problem.limits()]
        strict = settings._replace(tol=min(settings.tol, max(_TOLERANCE, 1e-3 * settings.tol)))
        # It seeks no proof, so it must not excuse a contradiction that the next solver could prove.
        strict = strict._replace(precision=settings.precision / 2)
        method = ADMM if len(apart) + bool(others) > 1 else Dykstra
        request = Request(Options(max_cycles=budget), self.exactly, forces)
        return run(blocks, strict, request, method).solution


def row(exactly: Solve) -> Solver:
    method = FirstOrder(exactly)
    return Solver(
        "ADMM", method.applies, Functions(method.solve).bind, has_adjoint=False, is_opener=True
    )
