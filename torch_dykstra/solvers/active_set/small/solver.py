"""Dense rows and a box over a few variables, as a row of the table."""

from typing import Any, TypeAlias

import numpy as np
from numpy import ndarray

from ....jit import threads
from ....jit.vectors import LANES
from ....model.problem import Problem
from ....model.solution import Settings
from ...compiled import Active, Found, Pulled
from ...protocol import Solver
from .. import solver as general
from ..dense_rows import DenseRows
from . import adjoint, kernel

Fields: TypeAlias = tuple[Any, ...]
"""Of a named tuple. Numba takes most of a microsecond longer to recognise one that has names."""

_MOST_VARIABLES = LANES + 4
"""Beyond this, one sample fills the vectors well enough, and a triangle is cheaper to update."""


def applies(problem: Problem) -> bool:
    return problem.z.numel() <= _MOST_VARIABLES * problem.z.shape[0] and general.applies(problem)


def _seconds(height: int, width: int) -> float:
    """For one task, which is a sample in each lane."""
    return 5e-7 + 3e-9 * (height + 3 * width) * width**2


def _adjoint_seconds(width: int) -> float:
    return 2e-7 + 3e-9 * width**3


class SmallGoldfarbIdnani(DenseRows[Fields]):
    """It takes no warm start."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.seconds = _seconds(self.height, self.width)

    def load(self, problem: Problem, settings: Settings) -> Fields:
        return tuple(self.polyhedra(problem, settings))

    def project(self, z: ndarray, data: Fields, x: ndarray) -> Found:
        samples = len(z)
        multipliers = np.empty((samples, self.height))
        active_rows = np.empty((samples, self.height), np.int8)
        active_limits: ndarray = np.empty(z.shape, np.int8)
        status = np.empty(samples, np.int64)
        flat_limits = active_limits
        if z.ndim != 2:
            z, x, flat_limits = (each.reshape(samples, -1) for each in (z, x, active_limits))
        threads.run(
            kernel.project,
            -(-samples // LANES),
            self.seconds,
            z,
            data,
            x,
            multipliers,
            active_rows,
            flat_limits,
            status,
        )
        return Found(multipliers, active_rows, active_limits, status)

    def pull_back(
        self, problem: Problem, active: Active, g: ndarray, h: ndarray | None, v: ndarray
    ) -> Pulled:
        samples = len(g)
        mu = np.zeros(active.rows.shape)
        unsolved = np.empty(samples, np.int64)
        active_limits = active.limits
        if g.ndim != 2:
            g, v, active_limits = (each.reshape(samples, -1) for each in (g, v, active_limits))
        threads.run(
            adjoint.pull_back,
            -(-samples // LANES),
            _adjoint_seconds(self.width),
            g,
            np.zeros((1, self.height)) if h is None else h,
            (self.matrix, active.rows, active_limits, self.adjoint_tol),
            v,
            mu,
            unsolved,
        )
        return Pulled(mu, unsolved)


SMALL = Solver("small active set", applies, SmallGoldfarbIdnani, is_kept=True)
