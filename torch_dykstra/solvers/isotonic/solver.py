"""Monotone entries as a row of the table. Each line along the last axis is a problem of its own."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...jit import threads
from ...linalg.maps import DIFFERENCE
from ...model.problem import Problem
from ...model.solution import Settings
from ...runtime.backends import any_set, uses_kernels
from ..arrays import grouped
from ..compiled import Active, Compiled, Found, Pulled
from ..protocol import Solver
from . import kernel

_NO_TARGETS = np.zeros((1, 1, 1))


def applies(problem: Problem) -> bool:
    if len(problem.rows) != 1 or problem.rows[0].map.pattern != DIFFERENCE:
        return False
    interval, matrix, offset, _ = problem.rows[0]
    if problem.curved or offset is not None or not matrix.height:
        return False
    if not (problem.is_separable() and uses_kernels(problem.z)):
        return False
    bounds = [bound for bound in interval if bound is not None]
    return len(bounds) < 2 and not any(any_set(bound) for bound in bounds)


class Data(NamedTuple):
    lower: ndarray
    upper: ndarray
    stride: int
    """1 if the entries rise, and -1 if they fall."""


class Isotonic(Compiled[Data]):
    takes_float32 = True

    def __init__(self, problem: Problem) -> None:
        shape = problem.z.shape
        self.count = shape[1:-1].numel()
        """Of the lines in a sample."""
        self.length = shape[-1]
        self.entries = (-1, self.count, self.length)
        self.rows = (-1, self.count, self.length - 1)
        self.weights = grouped(problem.objective.weights, _groups(problem), 1.0)

    def load(self, problem: Problem, settings: Settings) -> Data:
        box = problem.box()
        lower = grouped(box.lower, _groups(problem), -math.inf)
        upper = grouped(box.upper, _groups(problem), math.inf)
        return Data(lower, upper, 1 if problem.rows[0].set.upper is None else -1)

    def project(self, z: ndarray, data: Data, x: ndarray) -> Found:
        y = np.empty((len(z), self.count * (self.length - 1)))
        active_rows = np.empty(y.shape, np.int8)
        active_limits = np.empty(z.shape, np.int8)
        status = np.zeros(len(z), np.int64)
        given = (z.reshape(self.entries), self.weights, *data)
        per_entry = (x.reshape(self.entries), active_limits.reshape(self.entries))
        per_row = (y.reshape(self.rows), active_rows.reshape(self.rows))
        tasks = len(z) * self.count
        threads.run(kernel.project, tasks, 2e-8 * self.length, *given, *per_entry, *per_row, status)
        return Found(y, active_rows, active_limits, status)

    def pull_back(
        self, problem: Problem, active: Active, g: ndarray, h: ndarray | None, v: ndarray
    ) -> Pulled:
        mu = np.empty(active.rows.shape)
        unsolved = np.zeros(len(g), bool)
        targets = _NO_TARGETS if h is None else h.reshape(self.rows)
        given = (g.reshape(self.entries), targets, self.weights)
        activity = (active.limits.reshape(self.entries), active.rows.reshape(self.rows))
        outputs = (v.reshape(self.entries), mu.reshape(self.rows), unsolved)
        tasks = len(g) * self.count
        threads.run(kernel.adjoint, tasks, 5e-9 * self.length, *given, *activity, *outputs)
        return Pulled(mu, unsolved)


def _groups(problem: Problem) -> tuple[tuple[int, ...], ...]:
    shape = problem.z.shape
    return shape[:1], shape[1:-1], shape[-1:]


SOLVER = Solver("isotonic", applies, Isotonic)
