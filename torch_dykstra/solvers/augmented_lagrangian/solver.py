"""The method as two rows of the table: in full, and with a short budget."""

from functools import partial

from ...model.problem import Problem
from ...model.solution import Settings, Solution
from .. import pieces
from ..protocol import Functions, Solver
from ..retries import FormOf, solve_with_retries
from .adjoint import adjoint
from .rounds import Rounds

_BRIEF_STEPS = 60
"""Twice what most samples take, and about the time of a few solves by Clarabel."""


def solve(problem: Problem, settings: Settings) -> Solution:
    return pieces.solve(partial(solve_with_retries, _run, solve), problem, settings)


def solve_briefly(problem: Problem, settings: Settings) -> Solution:
    """With a short budget, for what the last resort can take over."""
    return solve(problem, settings._replace(max_cycles=min(settings.max_cycles, _BRIEF_STEPS)))


def _run(problem: Problem, settings: Settings, form_of: FormOf) -> Solution:
    return Rounds(problem, form_of(problem), settings).run()


SOLVER = Solver(
    "augmented Lagrangian", lambda _: True, Functions(solve, partial(pieces.adjoint, adjoint)).bind
)
BRIEF = Solver(
    "brief augmented Lagrangian", SOLVER.applies, Functions(solve_briefly).bind, has_adjoint=False
)
