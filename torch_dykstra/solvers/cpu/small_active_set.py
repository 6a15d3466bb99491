"""Dense rows and a box over a few variables, with a sample in each vector lane."""

from functools import partial

from numpy import ndarray

from ...kernels.cpu import small_active_set, threads
from ...kernels.cpu.vectors import LANES
from ...problem import Problem
from . import active_set


def applies(problem: Problem) -> bool:
    return problem.z.numel() <= (LANES + 4) * problem.z.shape[0] and active_set.applies(problem)


class Kernel(active_set.Kernel):
    def _launch(
        self, z: ndarray, bounds: tuple[ndarray, ...], tol: float, on_face: bool, *outputs: ndarray
    ) -> None:
        seconds = 5e-7 + 3e-9 * (self.height + 3 * self.width) * self.width**2
        given = (z, self.matrix, *bounds, tol, on_face)
        threads.run(small_active_set.project, -(-self.count // LANES), seconds, *given, *outputs)


bind = Kernel
solve, adjoint = partial(active_set.solve, bind=bind), partial(active_set.adjoint, bind=bind)
