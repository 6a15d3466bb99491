"""Dense rows and a box over a few variables, with a sample in each vector lane."""

from typing import Any

import numpy as np
from numpy import ndarray

from ...jit import threads
from ...jit.vectors import LANES
from ...model.problem import Problem
from ..protocol import Solver
from . import small_kernel as small_active_set
from . import solver as active_set


def applies(problem: Problem) -> bool:
    return problem.z.numel() <= (LANES + 4) * problem.z.shape[0] and active_set.applies(problem)


class SmallDenseRows(active_set.DenseRows):
    def _launch(self, z: ndarray, data: active_set.Data, *outputs: Any) -> None:
        seconds = 5e-7 + 3e-9 * (self.height + 3 * self.width) * self.width**2
        given = (z, self.matrix, *data.bounds, data.tol)
        threads.run(small_active_set.project, -(-len(z) // LANES), seconds, *given, *outputs)

    def _launch_adjoint(self, g: ndarray, h: ndarray | None, *rest: Any) -> None:
        active_rows, active_limits, *outputs = rest
        targets = np.zeros((1, self.height)) if h is None else h
        given = (g, targets, self.matrix, active_rows, active_limits, self.adjoint_tol)
        seconds = 2e-7 + 3e-9 * self.width**3
        threads.run(small_active_set.adjoint, -(-len(g) // LANES), seconds, *given, *outputs)


SMALL = Solver("small active set", applies, SmallDenseRows, is_kept=True)
