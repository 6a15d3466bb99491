"""Dense rows and a box over a few variables, with a sample in each vector lane."""

from functools import partial

import numpy as np
from numpy import ndarray

from ...kernels.cpu import small_active_set, threads
from ...kernels.cpu.vectors import LANES
from ...problem import Problem
from . import active_set


def applies(problem: Problem) -> bool:
    return problem.z.numel() <= (LANES + 4) * problem.z.shape[0] and active_set.applies(problem)


class Kernel(active_set.Kernel):
    def _launch(self, z: ndarray, *outputs: ndarray) -> None:
        seconds = 5e-7 + 3e-9 * (self.height + 3 * self.width) * self.width**2
        given = (z, self.matrix, *self.bounds, self.tol)
        threads.run(small_active_set.project, -(-self.count // LANES), seconds, *given, *outputs)

    def _launch_adjoint(self, g: ndarray, h: ndarray | None, *rest: ndarray) -> None:
        sides, codes, *outputs = rest
        targets = np.zeros((1, self.height)) if h is None else h
        given = (g, targets, self.matrix, sides, codes, self.adjoint_tol)
        seconds = 2e-7 + 3e-9 * self.width**3
        threads.run(small_active_set.adjoint, -(-self.count // LANES), seconds, *given, *outputs)


bind = Kernel
solve, adjoint = partial(active_set.solve, bind=bind), partial(active_set.adjoint, bind=bind)
