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
from .arrays import adjoint_of, array, solution, table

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


class Kernel:
    """A problem's rows as arrays, and its bounds too if there are `settings` to solve it with."""

    def __init__(self, problem: Problem, settings: Settings | None = None) -> None:
        z, rows = problem.z, problem.rows
        matrix = rows[0].map if len(rows) == 1 else stack_matrices(problem)
        given = per_sample(matrix.matrix, z.shape[:1], 2)
        check_memory(*given.shape)
        self.matrix = np.ascontiguousarray(array(given.double()))
        self.count, (_, self.height, self.width) = z.shape[0], self.matrix.shape
        self.adjoint_tol = max(1e-11, 32 * torch.finfo(z.dtype).eps)
        if settings is not None:
            self.bounds, self.tol = _bounds(problem), max(settings.slack, 1e-14)

    def solve(self, z: ndarray, start: ndarray | None = None) -> tuple[ndarray, ...]:
        flat, rows = (self.count, self.width), (self.count, self.height)
        x, codes, sides = np.empty(flat), np.empty(flat, np.int8), np.empty(rows, np.int8)
        y = np.zeros(rows) if start is None else start.copy()
        status, cycles = np.empty(self.count, np.int64), np.empty(self.count, np.int64)
        points = np.ascontiguousarray(z if z.ndim == 2 else z.reshape(flat), np.float64)
        self._launch(points, x, y, sides, codes, status, cycles)
        if z.ndim != 2:
            return x.reshape(z.shape), y, sides, codes.reshape(z.shape), status, cycles
        return x, y, sides, codes, status, cycles

    def adjoint(
        self, g: ndarray, sides: ndarray, codes: ndarray, h: ndarray | None = None
    ) -> tuple[ndarray, ndarray, ndarray]:
        flat = (self.count, self.width)
        v, mu, unsolved = np.empty(flat), np.zeros(sides.shape), np.empty(self.count, np.int64)
        gradient = np.ascontiguousarray(g, np.float64)
        if g.ndim != 2:
            gradient, codes = gradient.reshape(flat), codes.reshape(flat)
        self._launch_adjoint(gradient, h, sides, codes, v, mu, unsolved)
        return v if g.ndim == 2 else v.reshape(g.shape), mu, unsolved

    def _launch(self, z: ndarray, *outputs: ndarray) -> None:
        self._run(z, self.bounds, self.tol, False, *outputs)

    def _launch_adjoint(self, g: ndarray, h: ndarray | None, *rest: ndarray) -> None:
        sides, codes, v, mu, unsolved = rest
        targets, box = _ZERO if h is None else h, _ZERO if np.count_nonzero(codes) else table(None)
        outputs = (v, mu, sides, codes, unsolved, np.empty_like(unsolved))
        self._run(g, (targets, targets, box, box), self.adjoint_tol, True, *outputs)

    def _run(
        self, z: ndarray, bounds: tuple[ndarray, ...], tol: float, on_face: bool, *outputs: ndarray
    ) -> None:
        common = _NO_ROWS
        if len(self.matrix) == 1 < self.count:
            is_held = outputs[2].all(0) if on_face else (bounds[0] == bounds[1]).all(0)
            common = (is_held & np.ones(self.height, bool)).view(np.int8)
        constraints = self.height + self.width * (bounds[2].shape[1] > 0)
        seconds = 2e-6 + 6e-12 * constraints * min(constraints, self.width) * (self.width + 100)
        given = (z, self.matrix, *bounds, common, tol, on_face)
        threads.run(active_set.project, self.count, seconds, *given, *outputs, overrun=_OVERRUN)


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


bind = Kernel


def solve(problem: Problem, settings: Settings, bind: type[Kernel] = bind) -> Solution:
    start = None if settings.start is None else table(settings.start)
    return solution(problem.z, *bind(problem, settings).solve(array(problem.z), start))


def adjoint(
    problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None, bind: type[Kernel] = bind
) -> Adjoint:
    sides, codes = (np.ascontiguousarray(array(t)) for t in active[:2])  # type: ignore[arg-type]
    targets = None if h is None else table(h)
    return adjoint_of(g, *bind(problem).adjoint(array(g), sides, codes, targets))
