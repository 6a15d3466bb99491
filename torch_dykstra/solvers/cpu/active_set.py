"""One block of dense rows, and a box."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...backends import uses_kernels
from ...kernels.cpu import active_set, threads
from ...linalg.samples import per_sample
from ...problem import Problem
from ...solution import ActiveSet, Adjoint, Settings, Solution
from ...standard_form import check_memory, spread, stack_intervals, stack_matrices
from .arrays import array, table, tensors

_BELOW, _ZERO, _NO_ROWS = np.full((1, 1), -math.inf), np.zeros((1, 1)), np.zeros(0, bool)


def applies(problem: Problem) -> bool:
    """The kernel adds bounds one at a time, which is slow if they far outnumber the rows."""
    if not (problem.plain and problem.rows) or problem.curved or problem.rates:
        return False
    height = 0
    for _, matrix, _, _ in problem.rows:
        if matrix.indices is not None or matrix.span != problem.axes:
            return False
        height += matrix.height
    is_wide = bool(problem.bounds) and matrix.matrix.shape[-1] > 4 * height + 32
    return not is_wide and uses_kernels(problem.z)


def _needs_no_stacking(problem: Problem) -> bool:
    """Stacking costs more than a small solve."""
    return problem.axes == len(problem.rows) == 1 and problem.rows[0].offset is None


def _dense_matrix(problem: Problem) -> tuple[ndarray, float]:
    """The matrix with one batch axis, and the seconds that a sample takes."""
    rows = problem.rows[0].map if len(problem.rows) == 1 else stack_matrices(problem)
    given = per_sample(rows.matrix, problem.z.shape[:1], 2)
    stored, height, width = given.shape
    check_memory(stored, height, width)
    matrix = np.ascontiguousarray(array(given.double()))
    count = height + bool(problem.bounds) * width
    return matrix, 2e-6 + 1e-11 * count * min(count, width) * (width + 100)


def solve(problem: Problem, settings: Settings) -> Solution:
    z, start, (lower, upper) = problem.z, settings.start, problem.box()
    matrix, seconds = _dense_matrix(problem)
    shape, count, height = z.shape, z.shape[0], matrix.shape[1]
    if _needs_no_stacking(problem):
        row_lower, row_upper = problem.rows[0].set
    else:
        row_lower, row_upper, _ = stack_intervals(problem)
        lower, upper = (t if t is None else spread(t, z) for t in (lower, upper))
    low = _BELOW if row_lower is None else table(row_lower)
    high = -_BELOW if row_upper is None else table(row_upper)
    # Rows that the caller's rounding made inconsistent need only hold to that rounding.
    accuracy = max(1e-3 * settings.tol, 1e-14, min(settings.tol, 8 * settings.precision))
    common = _NO_ROWS
    if len(matrix) == 1 < count:
        common = (low == high).all(0) & np.ones(height, bool)
    x, codes = np.empty(shape), np.empty(shape, np.int8)
    held = np.zeros((count, height)) if start is None else table(start).copy()
    sides = np.empty((count, height), np.int8)
    status, cycles = np.empty(count, np.int64), np.empty(count, np.int64)
    given = (table(z), matrix, low, high, table(lower), table(upper), common, accuracy)
    outputs = (x.reshape(count, -1), held, sides, codes.reshape(count, -1), status, cycles)
    threads.run(active_set.project, count, seconds, *given, *outputs)
    return Solution(*tensors(z.dtype, x, held, sides, codes, status, cycles))


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    sides, codes = (np.ascontiguousarray(array(t)) for t in active[:2])  # type: ignore[arg-type]
    (matrix, seconds), count = _dense_matrix(problem), len(sides)
    common = sides.all(0) if len(matrix) == 1 < count else _NO_ROWS
    v, mu, unsolved = np.empty(g.shape), np.empty(sides.shape), np.zeros(count, bool)
    accuracy, boxed = max(1e-11, 32 * torch.finfo(g.dtype).eps), bool(np.count_nonzero(codes))
    given = (table(g), _ZERO if h is None else table(h), matrix, sides, codes.reshape(count, -1))
    outputs = (v.reshape(count, -1), mu, unsolved)
    threads.run(active_set.adjoint, count, seconds / 2, *given, boxed, common, accuracy, *outputs)
    return Adjoint(*tensors(g.dtype, v, mu, unsolved))
