"""Linear rows and bounds under KL."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...jit import threads
from ...jit.vectors import BYTES, LANES
from ...linalg import skyline
from ...linalg.maps import LinearMap
from ...model.problem import ENTROPY, LOGITS, Problem
from ...model.solution import Settings
from ...model.standard_form import stack_intervals, stack_matrices
from ...runtime.backends import uses_kernels
from ...runtime.memory import room_for
from ..arrays import array, grouped, table
from ..compiled import Active, Compiled, Found, Pulled
from ..protocol import Solver
from . import kernel as kl_newton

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


class Entropy(Compiled[tuple[Any, ...]]):
    def __init__(self, problem: Problem) -> None:
        self.matrix = _analysed(stack_matrices(problem), problem.z.shape[1:].numel())
        self.takes_logits = problem.objective.kind == LOGITS

    def load(self, problem: Problem, settings: Settings) -> tuple[Any, ...]:
        matrix = self.matrix
        box, groups = problem.box(), (problem.z.shape[:1], problem.z.shape[1:])
        lower, upper = grouped(box.lower, groups, 0.0), grouped(box.upper, groups, math.inf)
        if lower.shape[1] != upper.shape[1]:
            lower, upper = (each.copy() for each in np.broadcast_arrays(lower, upper))
        rows = [matrix.by_row(array(each)) for each in stack_intervals(problem)[:2]]
        start = table(None) if settings.start is None else matrix.by_row(array(settings.start))
        has_inequalities = rows[0].tobytes() != rows[1].tobytes()
        overrun = _OVERRUN * (_FACTORISATIONS if has_inequalities else 1)
        # Sweeps get about the time of one Newton step.
        # Rows share a contradiction here, so half the slack ends where a proof of one begins.
        slack = max(settings.tol, settings.precision)
        effort = 10 + matrix.factor // matrix.product, settings.max_cycles, slack
        return rows, overrun, (lower.clip(min=0.0), upper, start, *effort)

    def project(self, z: ndarray, data: tuple[Any, ...], x: ndarray) -> Found:
        matrix, (rows, overrun, rest) = self.matrix, data
        if not self.takes_logits:
            with np.errstate(all="ignore"):
                z = np.log(z)
        count, height = len(z), len(matrix.order)
        limits = np.empty(z.shape, np.int8)
        y, active_rows = np.empty((count, height)), np.empty((count, height), np.int8)
        status, cycles = np.empty(count, np.int64), np.empty(count, np.int64)
        given = matrix.pattern, matrix.values, *rows, _flat(z), *rest
        seconds = 1e-9 * (100 * matrix.product + 4 * matrix.factor)
        outputs = _flat(x), limits.reshape(count, -1), y, active_rows, status, cycles
        matrix.run(kl_newton.project, count, seconds, overrun, *given, *outputs)
        return Found(matrix.restored(y), matrix.restored(active_rows), limits, status, cycles)

    def pull_back(
        self, problem: Problem, active: Active, g: ndarray, h: ndarray | None, v: ndarray
    ) -> Pulled:
        matrix, count, (rows, limits, x, _) = self.matrix, len(g), active
        assert x is not None
        weights = _flat(np.where(limits, 0, x) if np.count_nonzero(limits) else x)
        gaps = np.zeros((1, rows.shape[1])) if h is None else matrix.by_row(h)
        mu, unsolved = np.empty(rows.shape), np.empty(count, bool)
        given = matrix.pattern, matrix.values, weights, matrix.by_row(rows), _flat(g), gaps
        seconds = 1e-9 * (30 * matrix.product + matrix.factor)
        outputs = _flat(v), mu, unsolved.view(np.int8)
        matrix.run(kl_newton.adjoint, count, seconds, threads.OVERRUN, *given, *outputs)
        return Pulled(matrix.restored(mu), unsolved)


def _flat(values: ndarray) -> ndarray:
    return np.ascontiguousarray(values, np.float64).reshape(len(values), -1)


SOLVER = Solver("entropy", applies, Entropy, is_kept=True)
