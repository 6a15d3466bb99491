"""A lone Euclidean ball or second-order cone, as a row of the table."""

from functools import partial

from ...model.problem import Problem
from ..protocol import Solver
from . import round_kernel
from .lone_set import Kernels, LoneSet, is_lone


def applies(problem: Problem) -> bool:
    return is_lone(problem, "Ball", "SecondOrderCone")


_KERNELS = Kernels(round_kernel.project, round_kernel.adjoint)
BALL_OR_CONE = Solver("ball or cone", applies, partial(LoneSet, _KERNELS))
