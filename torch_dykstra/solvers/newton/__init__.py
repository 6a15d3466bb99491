"""The semismooth Newton augmented Lagrangian method, for every set and objective, in torch.

After Li, Sun and Toh's QSDPNAL, with a penalty for each constraint as in Hermans, Themelis and
Patrinos's QPALM. It is slower than the kernels, but indifferent to rank and degeneracy.
"""

from functools import partial

from ...problem import Problem
from ...solution import Settings, Solution
from .. import pieces
from . import rounds
from .adjoint import adjoint as _adjoint

solve, adjoint = partial(pieces.solve, rounds.solve), partial(pieces.adjoint, _adjoint)

_BRIEF_STEPS = 60
"""Twice what most samples take, and about the time of a few solves by Clarabel."""


def applies(problem: Problem) -> bool:
    return True


class Brief:
    """The method with a short budget, for what the last resort can take over."""

    __name__ = __name__

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        return solve(problem, settings._replace(max_cycles=min(settings.max_cycles, _BRIEF_STEPS)))
