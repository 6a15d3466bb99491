"""Dense rows and a box, as the arrays that both kernels take."""

import math
from typing import TypeVar

import numpy as np
import torch

from ...linalg.samples import per_sample
from ...model.problem import Problem
from ...model.solution import Settings
from ...model.standard_form import check_memory, spread, stack_intervals, stack_matrices
from ...runtime.storage import array
from ..arrays import table
from ..compiled import Compiled
from .polyhedra import Polyhedra

Data = TypeVar("Data")

_BELOW = np.full((1, 1), -math.inf)
_ABOVE = np.full((1, 1), math.inf)
_LEAST_TOL = 1e-14
"""The sum of a row is rounded by about this much."""
_LEAST_ADJOINT_TOL = 1e-11
"""The adjoint solves with the Gram matrix, which squares the rows' condition number."""
_ADJOINT_ULPS = 32
"""Of the gradient's dtype. The rows of a float32 problem depend on each other only so closely."""


class DenseRows(Compiled[Data]):
    def __init__(self, problem: Problem) -> None:
        z, rows = problem.z, problem.rows
        matrix = rows[0].map if len(rows) == 1 else stack_matrices(problem)
        given = per_sample(matrix.matrix, z.shape[:1], 2)
        check_memory(*given.shape)
        self.matrix = np.ascontiguousarray(array(given.double()))
        _, self.height, self.width = self.matrix.shape
        self.adjoint_tol = max(_LEAST_ADJOINT_TOL, _ADJOINT_ULPS * torch.finfo(z.dtype).eps)

    def polyhedra(self, problem: Problem, settings: Settings) -> Polyhedra:
        lower, upper = problem.box()
        # Stacking costs more than a small solve.
        if problem.axes == len(problem.rows) == 1 and problem.rows[0].offset is None:
            row_lower, row_upper = problem.rows[0].set
        else:
            row_lower, row_upper, _ = stack_intervals(problem)
            lower, upper = (t if t is None else spread(t, problem.z) for t in (lower, upper))
        return Polyhedra(
            self.matrix,
            _BELOW if row_lower is None else table(row_lower),
            _ABOVE if row_upper is None else table(row_upper),
            table(lower),
            table(upper),
            max(settings.slack, _LEAST_TOL),
        )
