"""The method as a row of the table. The box's rows come first in its `L`."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...certificates.acceptance import Certificate
from ...certificates.candidate import Candidate, certified_solution
from ...jit import threads
from ...model.curved import Product
from ...model.problem import Problem
from ...model.solution import Settings, Solution
from ...model.standard_form import StandardForm, stack
from ...runtime.backends import uses_kernels
from ...runtime.storage import array
from .. import kept, pieces
from ..arrays import tensors
from ..protocol import Bound, Solver
from . import kernel

_MOST_UNKNOWNS, _MOST_ROWS = 36, 400
"""Beyond these, a dense Newton matrix gains little on Clarabel's sparse one."""
_MOST_STEPS = 60
"""Twice what most samples take, and still less than the last resort's time."""


def applies(problem: Problem) -> bool:
    if not (problem.plain and problem.curved and uses_kernels(problem.z)):
        return False
    is_small = problem.z[0].numel() <= _MOST_UNKNOWNS and sum(problem.sizes()) <= _MOST_ROWS
    return is_small and all(each.set.kind == "PositiveSemidefinite" for each in problem.curved)


class MatrixInequalities(Bound):
    def __init__(self, problem: Problem) -> None:
        self.matrix: kernel.Matrix | None = None
        """None if each sample has its own, since they may not all fit in memory at once."""
        if kept.has_fixed_matrices(problem):
            first = problem.z.new_zeros(1, dtype=torch.int64)
            self.matrix = _dense_matrix(stack(problem.select(first)))

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        return pieces.solve(self._solve_piece, problem, settings)

    def _solve_piece(self, problem: Problem, settings: Settings) -> Solution:
        form = stack(problem)
        matrix = self.matrix or _dense_matrix(form)
        count = len(problem.z)
        _, width, height = matrix.columns.shape
        found = kernel.Answers(
            np.empty((count, width)), np.empty((count, height)), np.empty(count, np.int64)
        )
        budget = min(settings.max_cycles, _MOST_STEPS)
        threads.run(kernel.project, count, _seconds(matrix), matrix, _vectors(form), budget, found)

        x, multipliers, steps = tensors(torch.float64, *found)
        y = multipliers[:, width:]
        candidate = Candidate(x, y, multipliers[:, :width], y[:, : form.rows.height])
        return certified_solution(Certificate(form), candidate, settings.strict, steps, problem.z)


def _seconds(matrix: kernel.Matrix) -> float:
    """Roughly, for one sample: each step forms the Hessian from its roots."""
    _, width, height = matrix.columns.shape
    return 3e-8 * height * width * (width + int(matrix.orders.max()))


def _dense_matrix(form: StandardForm) -> kernel.Matrix:
    z = form.objective.z
    curved = Product(form.curved)
    count, width = z.shape
    identity = torch.eye(width, dtype=z.dtype, device=z.device)[:, None].expand(-1, count, -1)
    linear = torch.cat([identity, form.rows.apply(identity)], -1)
    matrices = curved.apply(identity)
    squares = torch.cat([linear.square().sum(0), curved.largest(matrices.square().sum(0))], -1)
    orders = [s.shape[-1] for s in form.curved for _ in range(s.size // s.shape[-1] ** 2)]
    return kernel.Matrix(
        columns=array(torch.cat([linear, matrices], -1).transpose(0, 1).contiguous()),
        gains=array(squares.reciprocal().nan_to_num(1.0, 1.0).contiguous()),
        orders=np.array(orders, np.int64),
    )


def _vectors(form: StandardForm) -> kernel.Vectors:
    z = form.objective.z
    apexes = -Product(form.curved).values(torch.zeros_like(z))
    lower = _joined(form.lower, form.row_lower, apexes)
    return kernel.Vectors(array(z), lower, _joined(form.upper, form.row_upper))


def _joined(*parts: Tensor) -> ndarray:
    count = max(map(len, parts))
    return array(torch.cat([part.expand(count, -1) for part in parts], -1).contiguous())


SOLVER = Solver("matrix inequalities", applies, MatrixInequalities, has_adjoint=False, is_kept=True)
