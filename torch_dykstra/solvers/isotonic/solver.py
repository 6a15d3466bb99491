"""Monotone entries as a row of the table. Each line along the last axis is a problem of its own."""

import math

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
from .kernel import Chains, Linearised

_NO_TARGETS = np.zeros((1, 1, 1))
_SECONDS_PER_ENTRY = 2e-8
"""The adjoint takes about a quarter as long."""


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


class Isotonic(Compiled[Chains]):
    takes_float32 = True

    def __init__(self, problem: Problem) -> None:
        shape = problem.z.shape
        length = shape[-1]
        self.count = shape[1:-1].numel()
        """Of the lines in a sample."""
        self.height = self.count * (length - 1)
        self.entries = (-1, self.count, length)
        self.rows = (-1, self.count, length - 1)
        self.seconds = _SECONDS_PER_ENTRY * length
        self.weights = grouped(problem.objective.weights, _groups(problem), 1.0)

    def load(self, problem: Problem, settings: Settings) -> Chains:
        box = problem.box()
        lower = grouped(box.lower, _groups(problem), -math.inf)
        upper = grouped(box.upper, _groups(problem), math.inf)
        return Chains(self.weights, lower, upper, 1 if problem.rows[0].set.upper is None else -1)

    def project(self, z: ndarray, data: Chains, x: ndarray) -> Found:
        samples = len(z)
        multipliers = np.empty((samples, self.height))
        active_rows = np.empty((samples, self.height), np.int8)
        active_limits = np.empty(z.shape, np.int8)
        status = np.zeros(samples, np.int64)
        threads.run(
            kernel.project,
            samples * self.count,
            self.seconds,
            z.reshape(self.entries),
            data,
            x.reshape(self.entries),
            multipliers.reshape(self.rows),
            active_rows.reshape(self.rows),
            active_limits.reshape(self.entries),
            status,
        )
        return Found(multipliers, active_rows, active_limits, status)

    def pull_back(
        self, problem: Problem, active: Active, g: ndarray, h: ndarray | None, v: ndarray
    ) -> Pulled:
        mu = np.empty(active.rows.shape)
        unsolved = np.zeros(len(g), bool)
        active_limits = active.limits.reshape(self.entries)
        threads.run(
            kernel.adjoint,
            len(g) * self.count,
            self.seconds / 4,
            g.reshape(self.entries),
            _NO_TARGETS if h is None else h.reshape(self.rows),
            Linearised(self.weights, active_limits, active.rows.reshape(self.rows)),
            v.reshape(self.entries),
            mu.reshape(self.rows),
            unsolved,
        )
        return Pulled(mu, unsolved)


def _groups(problem: Problem) -> tuple[tuple[int, ...], ...]:
    shape = problem.z.shape
    return shape[:1], shape[1:-1], shape[-1:]


SOLVER = Solver("isotonic", applies, Isotonic)
