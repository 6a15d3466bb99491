"""One row and a box, as a row of the table. Each line along the row is a problem of its own."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...jit import threads
from ...linalg.maps import SUM
from ...model.problem import Problem
from ...model.solution import Settings
from ...runtime.backends import uses_kernels
from ..arrays import grouped
from ..compiled import Active, Compiled, Found, Pulled
from ..protocol import Solver
from . import kernel


def applies(problem: Problem) -> bool:
    rows = problem.rows
    is_one_row = len(rows) == 1 == rows[0].map.height and not problem.curved
    return is_one_row and problem.is_separable() and uses_kernels(problem.z)


class Data(NamedTuple):
    lower: ndarray
    upper: ndarray
    row_lower: ndarray
    row_upper: ndarray
    tol: float


class OneRow(Compiled[Data]):
    """The kernel's axes are the samples, those before the row, along it, and after it."""

    takes_float32 = True

    def __init__(self, problem: Problem) -> None:
        shape, matrix = problem.z.shape, problem.rows[0].map
        first = len(shape) + matrix.axis
        last = first + matrix.span
        self.before, self.along, self.after = shape[1:first], shape[first:last], shape[last:]
        self.lines = (-1, self.before.numel(), self.along.numel(), self.after.numel())
        self.length = self.along.numel()
        self.height = self.before.numel() * self.after.numel()

        groups = (shape[:1], self.before, self.along, self.after)
        self.weights = grouped(problem.objective.weights, groups, 1.0)
        entries = None if matrix.pattern == SUM else matrix.dense(self.length)[..., 0, :]
        row = grouped(entries, (shape[:1], self.before, self.after, (self.length,)), 1.0)
        self.row = np.ascontiguousarray(row.swapaxes(2, 3))

    def load(self, problem: Problem, settings: Settings) -> Data:
        box, (interval, _, offset, _) = problem.box(), problem.rows[0]
        samples = problem.z.shape[:1]
        per_entry = (samples, self.before, self.along, self.after)
        per_line = (samples, self.before, self.after, (1,))
        row_lower = grouped(interval.lower, per_line, -math.inf)
        row_upper = grouped(interval.upper, per_line, math.inf)
        if offset is not None:
            shift = grouped(offset, per_line, 0.0)
            row_lower, row_upper = row_lower - shift, row_upper - shift
        lower = grouped(box.lower, per_entry, -math.inf)
        upper = grouped(box.upper, per_entry, math.inf)
        return Data(lower, upper, row_lower, row_upper, settings.slack)

    def project(self, z: ndarray, data: Data, x: ndarray) -> Found:
        rows = (len(z), self.height)
        y = np.empty(rows)
        active_rows = np.empty(rows, np.int8)
        active_limits = np.empty(z.shape, np.int8)
        status = np.zeros(len(z), np.int64)
        x.fill(0)
        given = (z.reshape(self.lines), self.weights, self.row, *data)
        outputs = (x.reshape(self.lines), active_limits.reshape(self.lines), y, active_rows, status)
        threads.run(kernel.project, y.size, 1e-7 + 2e-9 * self.length, *given, *outputs)
        return Found(y, active_rows, active_limits, status)

    def pull_back(
        self, problem: Problem, active: Active, g: ndarray, h: ndarray | None, v: ndarray
    ) -> Pulled:
        mu = np.empty(active.rows.shape)
        unsolved = np.zeros(len(g), bool)
        v.fill(0)
        given = (
            g.reshape(self.lines),
            np.zeros(mu.shape) if h is None else h,
            self.weights,
            self.row,
        )
        activity = (active.limits.reshape(self.lines), active.rows)
        outputs = (v.reshape(self.lines), mu, unsolved)
        threads.run(kernel.adjoint, mu.size, 5e-8 + 1e-9 * self.length, *given, *activity, *outputs)
        return Pulled(mu, unsolved)


SOLVER = Solver("one row", applies, OneRow)
