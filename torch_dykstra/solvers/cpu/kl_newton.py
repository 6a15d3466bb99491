"""Linear rows and bounds under KL."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...backends import uses_kernels
from ...kernels.cpu import kl_newton, skyline, threads
from ...kernels.cpu.vectors import BYTES, LANES
from ...linalg.maps import SUM, LinearMap
from ...memory import room_for
from ...problem import ENTROPY, LOGITS, Objective, Problem
from ...solution import ActiveSet, Adjoint, Settings, Solution
from ...standard_form import stack_intervals, stack_matrices
from .arrays import array, table, tensors
from .lines import grouped

_MOST_ROWS = 4096
"""The factor of so many may take half a gigabyte for each thread."""
_OVERRUN, _FACTORISATIONS = 100, 8
"""A hard sample takes hundreds of steps. With inequalities, each may factorise several times."""


def applies(problem: Problem) -> bool:
    if problem.objective.kind not in (ENTROPY, LOGITS) or problem.curved:
        return False
    links = 0 if problem.rates is None else problem.z.shape[1:].numel()
    return uses_kernels(problem.z) and 0 < sum(problem.sizes()) + links <= _MOST_ROWS


class _Matrix(NamedTuple):
    pattern: skyline.Pattern
    values: ndarray
    order: ndarray
    """Of the rows, as the kernel takes them."""
    product: int
    """The operations in a product with the matrix."""
    factor: int
    """Those in factorising the Hessian."""
    copies: int
    """How many threads' factors fit in memory at once."""

    def run(self, kernel: Any, count: int, seconds: float, overrun: float, *given: Any) -> None:
        tasks = math.ceil(count / LANES)
        threads.run(kernel, tasks, seconds, *given, most_threads=self.copies, overrun=overrun)

    def by_row(self, values: ndarray) -> ndarray:
        return values.astype(np.float64, copy=False).take(self.order, 1)

    def restored(self, values: ndarray) -> ndarray:
        return values.take(self.order.argsort(), 1)


def _matrix(problem: Problem) -> _Matrix:
    if all(each.map.pattern == SUM for each in problem.rows):
        return _sums(problem.z.shape[1:], tuple([each.map.axis for each in problem.rows]))
    return _analysed(stack_matrices(problem), problem.z.shape[1:].numel())


@lru_cache(maxsize=4)
def _sums(shape: torch.Size, axes: tuple[int, ...]) -> _Matrix:
    """Marginals depend on nothing but the shape."""
    z = torch.empty(1, *shape, device="cpu")
    maps = [LinearMap(z.new_ones(1, shape[axis]), axis=axis) for axis in axes]
    return _analysed(stack_matrices(Problem(Objective(z), (), len(shape)), maps), shape.numel())


def _analysed(matrix: LinearMap, width: int) -> _Matrix:
    values = table(matrix.matrix)
    if matrix.indices is None:
        places = np.flatnonzero(values.any(0))
        (rows, columns), values = np.divmod(places, width), values[:, places]
    else:
        rows, columns = array(matrix.indices)
    pattern, row_order, value_order = skyline.analyse(rows, columns, matrix.height, width)
    widths, values = (
        np.arange(matrix.height, dtype=np.int64) - pattern.reach,
        values.take(value_order, 1),
    )
    values = values[:, :1].copy() if (values == values[:, :1]).all() else values
    size = BYTES * (int(widths.sum()) + matrix.height)
    copies = room_for(size, f"the factor of {matrix.height:,} rows under KL", "Use fewer rows")
    return _Matrix(pattern, values, row_order, len(rows) + 1, int(widths @ widths) // 4, copies)


class Kernel:
    """A problem's rows as arrays, and its bounds too if there are `settings` to solve it with."""

    def __init__(self, problem: Problem, settings: Settings | None = None) -> None:
        self.matrix = matrix = _matrix(problem)
        if settings is None:
            return
        box, groups = problem.box(), (problem.z.shape[:1], problem.z.shape[1:])
        lower, upper = grouped(box.lower, groups, 0.0), grouped(box.upper, groups, math.inf)
        if lower.shape[1] != upper.shape[1]:
            lower, upper = (each.copy() for each in np.broadcast_arrays(lower, upper))
        self.rows = [matrix.by_row(array(each)) for each in stack_intervals(problem)[:2]]
        start = table(None) if settings.start is None else matrix.by_row(array(settings.start))
        has_inequalities = self.rows[0].tobytes() != self.rows[1].tobytes()
        self.overrun = _OVERRUN * (_FACTORISATIONS if has_inequalities else 1)
        # Sweeps get about the time of one Newton step.
        # Rows share a contradiction here, so half the slack ends where a proof of one begins.
        slack = max(settings.tol, settings.precision)
        effort = 10 + matrix.factor // matrix.product, settings.max_cycles, slack
        self.rest = lower.clip(min=0.0), upper, start, *effort

    def solve(self, z: ndarray) -> tuple[ndarray, ...]:
        """From logits."""
        matrix, logits = self.matrix, _flat(z)
        count, height = len(z), len(matrix.order)
        x, codes = np.empty_like(logits), np.empty(logits.shape, np.int8)
        y, sides = np.empty((count, height)), np.empty((count, height), np.int8)
        status, cycles = np.empty(count, np.int64), np.empty(count, np.int64)
        given = matrix.pattern, matrix.values, *self.rows, logits, *self.rest
        seconds = 1e-9 * (100 * matrix.product + 4 * matrix.factor)
        outputs = x, codes, y, sides, status, cycles
        matrix.run(kl_newton.project, count, seconds, self.overrun, *given, *outputs)
        by_row = matrix.restored(y), matrix.restored(sides)
        return x.reshape(z.shape), *by_row, codes.reshape(z.shape), status, cycles

    def adjoint(
        self, g: ndarray, sides: ndarray, codes: ndarray, h: ndarray | None, x: ndarray
    ) -> tuple[ndarray, ndarray, ndarray]:
        matrix, force, count = self.matrix, _flat(g), len(g)
        weights = _flat(np.where(codes, 0, x) if np.count_nonzero(codes) else x)
        gaps = np.zeros((1, sides.shape[1])) if h is None else matrix.by_row(h)
        v, mu, unsolved = np.empty_like(force), np.empty(sides.shape), np.empty(count, bool)
        given = matrix.pattern, matrix.values, weights, matrix.by_row(sides), force, gaps
        seconds = 1e-9 * (30 * matrix.product + matrix.factor)
        outputs = v, mu, unsolved.view(np.int8)
        matrix.run(kl_newton.adjoint, count, seconds, threads.OVERRUN, *given, *outputs)
        return v.reshape(g.shape), matrix.restored(mu), unsolved


bind = Kernel


def _flat(values: ndarray) -> ndarray:
    return np.ascontiguousarray(values, np.float64).reshape(len(values), -1)


def solve(problem: Problem, settings: Settings) -> Solution:
    z = problem.z
    logits = array(z if problem.objective.kind == LOGITS else z.double().log())
    return Solution._make(tensors(z.dtype, *Kernel(problem, settings).solve(logits)))


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    assert active.x is not None
    face = array(active.sides), array(active.codes), h if h is None else array(h), array(active.x)
    return Adjoint._make(tensors(g.dtype, *Kernel(problem).adjoint(array(g), *face)))
