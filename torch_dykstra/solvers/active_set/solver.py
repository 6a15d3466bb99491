"""One block of dense rows, and a box."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ...jit import threads
from ...linalg.samples import per_sample
from ...model.problem import Problem
from ...model.solution import Settings
from ...model.standard_form import check_memory, spread, stack_intervals, stack_matrices
from ...runtime.backends import uses_kernels
from ..arrays import array, table
from ..compiled import Active, Compiled, Found, Pulled
from ..protocol import Solver
from . import kernel as active_set

_BELOW, _ZERO, _ABOVE = (np.full((1, 1), value) for value in (-math.inf, 0.0, math.inf))
_NO_ROWS = np.zeros(0, np.int8)
_OVERRUN = 100
"""A distant z, or an empty set, takes many more changes of the active set than is usual."""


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


class Data(NamedTuple):
    bounds: tuple[ndarray, ...]
    tol: float
    start: ndarray | None


class DenseRows(Compiled[Data]):
    def __init__(self, problem: Problem) -> None:
        z, rows = problem.z, problem.rows
        matrix = rows[0].map if len(rows) == 1 else stack_matrices(problem)
        given = per_sample(matrix.matrix, z.shape[:1], 2)
        check_memory(*given.shape)
        self.matrix = np.ascontiguousarray(array(given.double()))
        _, self.height, self.width = self.matrix.shape
        self.adjoint_tol = max(1e-11, 32 * torch.finfo(z.dtype).eps)

    def load(self, problem: Problem, settings: Settings) -> Data:
        start = None if settings.start is None else table(settings.start)
        return Data(_bounds(problem), max(settings.slack, 1e-14), start)

    def project(self, z: ndarray, data: Data, x: ndarray) -> Found:
        count = len(z)
        rows = (count, self.height)
        y = np.zeros(rows) if data.start is None else data.start.copy()
        limits: ndarray = np.empty(z.shape, np.int8)
        found = Found(
            y, np.empty(rows, np.int8), limits, np.empty(count, np.int64), np.empty(count, np.int64)
        )
        if z.ndim != 2:
            z, x = z.reshape(count, -1), x.reshape(count, -1)
            limits = limits.reshape(count, -1)
        self._launch(z, data, x, y, found[1], limits, found[3], found[4])
        return found

    def pull_back(
        self, problem: Problem, active: Active, g: ndarray, h: ndarray | None, v: ndarray
    ) -> Pulled:
        count, limits = len(g), active.limits
        pulled = Pulled(np.zeros(active.rows.shape), np.empty(count, np.int64))
        if g.ndim != 2:
            g, v, limits = (each.reshape(count, -1) for each in (g, v, limits))
        self._launch_adjoint(g, h, active.rows, limits, v, *pulled)
        return pulled

    def _launch(self, z: ndarray, data: Data, *outputs: Any) -> None:
        self._run(z, data.bounds, data.tol, False, *outputs)

    def _launch_adjoint(self, g: ndarray, h: ndarray | None, *rest: Any) -> None:
        rows, limits, v, mu, unsolved = rest
        targets, box = _ZERO if h is None else h, _ZERO if np.count_nonzero(limits) else table(None)
        outputs = (v, mu, rows, limits, unsolved, np.empty_like(unsolved))
        self._run(g, (targets, targets, box, box), self.adjoint_tol, True, *outputs)

    def _run(
        self, z: ndarray, bounds: tuple[ndarray, ...], tol: float, on_face: bool, *outputs: ndarray
    ) -> None:
        common = _NO_ROWS
        if len(self.matrix) == 1 < len(z):
            is_held = outputs[2].all(0) if on_face else (bounds[0] == bounds[1]).all(0)
            common = (is_held & np.ones(self.height, bool)).view(np.int8)
        constraints = self.height + self.width * (bounds[2].shape[1] > 0)
        seconds = 2e-6 + 6e-12 * constraints * min(constraints, self.width) * (self.width + 100)
        given = (z, self.matrix, *bounds, common, tol, on_face)
        threads.run(active_set.project, len(z), seconds, *given, *outputs, overrun=_OVERRUN)


def _bounds(problem: Problem) -> tuple[ndarray, ...]:
    """Those of the rows, and then those of the box."""
    lower, upper = problem.box()
    # Stacking costs more than a small solve.
    if problem.axes == len(problem.rows) == 1 and problem.rows[0].offset is None:
        row_lower, row_upper = problem.rows[0].set
    else:
        row_lower, row_upper, _ = stack_intervals(problem)
        lower, upper = (t if t is None else spread(t, problem.z) for t in (lower, upper))
    low = _BELOW if row_lower is None else table(row_lower)
    return low, _ABOVE if row_upper is None else table(row_upper), table(lower), table(upper)


SOLVER = Solver("active set", applies, DenseRows, is_kept=True)
