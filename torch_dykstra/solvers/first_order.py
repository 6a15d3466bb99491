"""Accelerated cycles, for a user's set that autograd cannot follow."""

from collections.abc import Callable

from ..curved import Curved
from ..options import Options
from ..problem import Problem
from ..solution import Settings, Solution
from . import dykstra


class FirstOrder:
    __name__ = "first_order"

    def __init__(self, exactly: Callable[[Problem, Settings], Solution]) -> None:
        self.exactly = exactly

    def applies(self, problem: Problem) -> bool:
        if not (problem.plain and problem.user_written()) or any(c.map for c in problem.curved):
            return False
        wide = problem.double()
        sets = [Curved(each, wide.z.shape) for each in wide.curved]
        return not all(each.is_differentiable(wide.z.flatten(1)) for each in sets)

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        options, cold = Options(max_cycles=settings.max_cycles), settings._replace(start=None)
        return Solution(
            *dykstra.run(problem, options, cold, (), False, self.exactly, prove=False)[:6]
        )
