"""The semismooth Newton augmented Lagrangian method, for every set and objective, in torch.

After Li, Sun and Toh's QSDPNAL, with a penalty for each constraint as in Hermans, Themelis and
Patrinos's QPALM. It is slower than the kernels, but indifferent to rank and degeneracy.
"""

from functools import partial

from ...model.problem import Problem
from ...model.solution import Settings, Solution
from .. import pieces
from ..protocol import Functions, Solver
from . import rounds
from .adjoint import adjoint as _adjoint

solve, adjoint = partial(pieces.solve, rounds.solve), partial(pieces.adjoint, _adjoint)

_BRIEF_STEPS = 60
"""Twice what most samples take, and about the time of a few solves by Clarabel."""


def solve_briefly(problem: Problem, settings: Settings) -> Solution:
    """With a short budget, for what the last resort can take over."""
    return solve(problem, settings._replace(max_cycles=min(settings.max_cycles, _BRIEF_STEPS)))


SOLVER = Solver("augmented Lagrangian", lambda _: True, Functions(solve, adjoint).bind)
BRIEF = Solver(
    "brief augmented Lagrangian", SOLVER.applies, Functions(solve_briefly).bind, has_adjoint=False
)
