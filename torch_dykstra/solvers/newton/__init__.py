"""The semismooth Newton augmented Lagrangian method, for every set and objective, in torch.

After Li, Sun and Toh's QSDPNAL, with a penalty for each constraint as in Hermans, Themelis and
Patrinos's QPALM. It is slower than the kernels, but indifferent to rank and degeneracy.
"""

from ...problem import Problem
from .adjoint import adjoint
from .rounds import solve

__all__ = ["adjoint", "applies", "solve"]


def applies(problem: Problem) -> bool:
    return True
