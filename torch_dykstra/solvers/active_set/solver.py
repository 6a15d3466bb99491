"""Dense rows and a box, as a row of the table."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...jit import threads
from ...model.problem import Problem
from ...model.solution import Settings
from ...runtime.backends import uses_kernels
from ..arrays import table
from ..compiled import Active, Found, Pulled
from ..protocol import Solver
from . import kernel
from .dense_rows import DenseRows
from .kernel import Answers
from .polyhedra import Polyhedra
from .shared_factor import NOTHING_SHARED, SharedFactor, factorise

_ZERO = np.zeros((1, 1))
_OVERRUN = 100
"""A distant z, or an empty set, takes many more changes of the active set than is usual."""


def applies(problem: Problem) -> bool:
    if not (problem.plain and problem.rows) or problem.curved or problem.rates:
        return False
    height = 0
    for _, matrix, _, _ in problem.rows:
        if matrix.indices is not None or matrix.span != problem.axes:
            return False
        height += matrix.height
    width = matrix.matrix.shape[-1]
    if problem.bounds and width > _most_bounds(height):
        return False
    return uses_kernels(problem.z)


def _most_bounds(height: int) -> int:
    """The method adds bounds one at a time, which is slow if they far outnumber the rows."""
    return 4 * height + 32


def _seconds(matrix: ndarray, is_boxed: bool) -> float:
    """For one sample."""
    _, height, width = matrix.shape
    constraints = height + width * is_boxed
    return 2e-6 + 6e-12 * constraints * min(constraints, width) * (width + 100)


class Data(NamedTuple):
    polyhedra: Polyhedra
    shared: SharedFactor
    start: ndarray | None


class GoldfarbIdnani(DenseRows[Data]):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        # Which rows are equalities depends on the bounds, so their factor is made on first use.
        # The backward pass has a factor of its own only if more rows are active in every sample.
        self._factor = lru_cache(maxsize=2)(partial(_shared_factor, self.matrix))

    def load(self, problem: Problem, settings: Settings) -> Data:
        given = self.polyhedra(problem, settings)
        shared = NOTHING_SHARED
        if len(self.matrix) == 1:
            is_equality = (given.row_lower == given.row_upper).all(0) & np.ones(self.height, bool)
            shared = self._factor(is_equality.tobytes(), _is_boxed(given))
        return Data(given, shared, None if settings.start is None else table(settings.start))

    def project(self, z: ndarray, data: Data, x: ndarray) -> Found:
        samples = len(z)
        rows = (samples, self.height)
        active_limits = np.empty(z.shape, np.int8)
        out = Answers(
            x=x.reshape(samples, -1),
            multipliers=np.zeros(rows) if data.start is None else data.start.copy(),
            active_rows=np.empty(rows, np.int8),
            active_limits=active_limits.reshape(samples, -1),
            status=np.empty(samples, np.int64),
            cycles=np.empty(samples, np.int64),
        )
        _run(z, data.polyhedra, data.shared, out, is_adjoint=False)
        return Found(out.multipliers, out.active_rows, active_limits, out.status, out.cycles)

    def pull_back(
        self, problem: Problem, active: Active, g: ndarray, h: ndarray | None, v: ndarray
    ) -> Pulled:
        """Project `g` onto the active constraints: each row equal to its `h`, each entry to 0."""
        samples = len(g)
        targets = _ZERO if h is None else h
        box = _ZERO if np.count_nonzero(active.limits) else table(None)
        given = Polyhedra(self.matrix, targets, targets, box, box, self.adjoint_tol)
        shared = NOTHING_SHARED
        if len(self.matrix) == 1 and samples > 1:
            shared = self._factor(active.rows.all(0).tobytes(), _is_boxed(given))
        out = Answers(
            x=v.reshape(samples, -1),
            multipliers=np.zeros(active.rows.shape),
            active_rows=active.rows,
            active_limits=active.limits.reshape(samples, -1),
            status=np.empty(samples, np.int64),
            cycles=np.empty(samples, np.int64),
        )
        _run(g, given, shared, out, is_adjoint=True)
        return Pulled(out.multipliers, out.status)


def _is_boxed(given: Polyhedra) -> bool:
    return given.lower.shape[1] > 0


def _run(
    z: ndarray, given: Polyhedra, shared: SharedFactor, out: Answers, is_adjoint: bool
) -> None:
    seconds = _seconds(given.matrix, _is_boxed(given))
    arguments = (z.reshape(len(z), -1), given, shared, is_adjoint, out)
    threads.run(kernel.project, len(z), seconds, *arguments, overrun=_OVERRUN)


def _shared_factor(matrix: ndarray, flags: bytes, is_boxed: bool) -> SharedFactor:
    """`flags` has a byte for each row, which is set if it is an equality in every sample."""
    if not any(flags):
        return NOTHING_SHARED
    _, height, width = matrix.shape
    is_shared = np.frombuffer(flags, bool).copy()
    most = min(np.count_nonzero(is_shared), width)
    members = np.full(most, -1, np.int64)
    products = np.empty((most, height + width * is_boxed))
    factor = SharedFactor(is_shared, members, products)
    threads.run(factorise, 1, _seconds(matrix, is_boxed), matrix, factor)
    rank = np.count_nonzero(members >= 0)
    return SharedFactor(is_shared, members[:rank], products[:rank])


SOLVER = Solver("active set", applies, GoldfarbIdnani, is_kept=True)
