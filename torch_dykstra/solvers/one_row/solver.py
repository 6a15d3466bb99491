"""One row and a box, as a row of the table. Each line along the row is a problem of its own."""

import math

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
from .kernel import Knapsacks, Linearised


def applies(problem: Problem) -> bool:
    rows = problem.rows
    is_one_row = len(rows) == 1 == rows[0].map.height and not problem.curved
    return is_one_row and problem.is_separable() and uses_kernels(problem.z)


def _seconds(length: int) -> float:
    """For one line. The adjoint takes about half as long."""
    return 1e-7 + 2e-9 * length


class OneRow(Compiled[Knapsacks]):
    """The kernel's axes are the samples, those before the row, along it, and after it."""

    takes_float32 = True

    def __init__(self, problem: Problem) -> None:
        shape = problem.z.shape
        matrix = problem.rows[0].map
        first = len(shape) + matrix.axis
        last = first + matrix.span
        self.before, self.along, self.after = shape[1:first], shape[first:last], shape[last:]
        length = self.along.numel()
        self.lines = (-1, self.before.numel(), length, self.after.numel())
        self.count = self.before.numel() * self.after.numel()
        """Of the lines in a sample."""
        self.seconds = _seconds(length)

        groups = (shape[:1], self.before, self.along, self.after)
        self.weights = grouped(problem.objective.weights, groups, 1.0)
        entries = None if matrix.pattern == SUM else matrix.dense(length)[..., 0, :]
        row = grouped(entries, (shape[:1], self.before, self.after, (length,)), 1.0)
        self.row = np.ascontiguousarray(row.swapaxes(2, 3))

    def load(self, problem: Problem, settings: Settings) -> Knapsacks:
        box = problem.box()
        interval, _, offset, _ = problem.rows[0]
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
        return Knapsacks(self.weights, self.row, lower, upper, row_lower, row_upper, settings.slack)

    def project(self, z: ndarray, data: Knapsacks, x: ndarray) -> Found:
        samples, lines = len(z), self.lines
        multipliers = np.empty((samples, self.count))
        active_rows = np.empty((samples, self.count), np.int8)
        active_limits = np.empty(z.shape, np.int8)
        status = np.zeros(samples, np.int64)
        threads.run(
            kernel.project,
            samples * self.count,
            self.seconds,
            z.reshape(lines),
            data,
            x.reshape(lines),
            multipliers,
            active_rows,
            active_limits.reshape(lines),
            status,
        )
        return Found(multipliers, active_rows, active_limits, status)

    def pull_back(
        self, problem: Problem, active: Active, g: ndarray, h: ndarray | None, v: ndarray
    ) -> Pulled:
        lines = self.lines
        mu = np.empty(active.rows.shape)
        unsolved = np.zeros(len(g), bool)
        threads.run(
            kernel.adjoint,
            mu.size,
            self.seconds / 2,
            g.reshape(lines),
            np.zeros(mu.shape) if h is None else h,
            Linearised(self.weights, self.row, active.limits.reshape(lines), active.rows),
            v.reshape(lines),
            mu,
            unsolved,
        )
        return Pulled(mu, unsolved)


SOLVER = Solver("one row", applies, OneRow)
