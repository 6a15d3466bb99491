"""A lone l1 ball, as a row of the table."""

from functools import partial

from ...model.problem import Problem
from ..closed_form.lone_set import Kernels, LoneSet, is_lone
from ..protocol import Solver
from . import l1_kernel


def applies(problem: Problem) -> bool:
    return is_lone(problem, "L1Ball")


_KERNELS = Kernels(l1_kernel.project, l1_kernel.adjoint)
L1_BALL = Solver("l1 ball", applies, partial(LoneSet, _KERNELS))
