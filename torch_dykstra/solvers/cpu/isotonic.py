"""Monotone entries, with or without a box."""

import math

import numpy as np
from torch import Tensor

from ...backends import any_set
from ...kernels.cpu import isotonic, threads
from ...linalg.maps import DIFFERENCE
from ...problem import Problem
from ...solution import ActiveSet, Adjoint, Settings, Solution
from ...storage import output_like
from .arrays import tensors
from .lines import grouped, is_separable, whole, with_nan_settled


def applies(problem: Problem) -> bool:
    if len(problem.rows) != 1 or problem.rows[0].map.pattern != DIFFERENCE:
        return False
    interval, matrix, offset, _ = problem.rows[0]
    if problem.curved or offset is not None or not matrix.height or not is_separable(problem):
        return False
    bounds = [bound for bound in interval if bound is not None]
    return len(bounds) < 2 and not any(any_set(bound) for bound in bounds)


def solve(problem: Problem, settings: Settings) -> Solution:
    z, box = problem.z, problem.box()
    groups = z.shape[:1], z.shape[1:-1], z.shape[-1:]
    points, weights = whole(z, groups), grouped(problem.objective.weights, groups, 1.0)
    bounds = grouped(box.lower, groups, -math.inf), grouped(box.upper, groups, math.inf)
    stride = 1 if problem.rows[0].set.upper is None else -1
    count, lines, length = points.shape
    x, codes = output_like(z), np.empty(points.shape, np.int8)
    y, status = np.empty((count, lines, length - 1)), np.zeros(count, np.int64)
    sides = np.empty(y.shape, np.int8)
    given = points, weights, *bounds, stride
    outputs = whole(x, groups), codes, y, sides, status
    threads.run(isotonic.project, count * lines, 2e-8 * length, *given, *outputs)
    found = y.reshape(count, -1), sides.reshape(count, -1)
    rest = codes.reshape(z.shape), status, np.ones_like(status)
    return with_nan_settled(Solution(x, *tensors(z.dtype, *found, *rest)), z)


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    groups = g.shape[:1], g.shape[1:-1], g.shape[-1:]
    per_row = (*groups[:2], (g.shape[-1] - 1,))
    force, sides = whole(g, groups), whole(active.sides, per_row)
    gaps = np.zeros((1, 1, 1)) if h is None else whole(h.double(), per_row)
    weights, (count, lines, length) = grouped(problem.objective.weights, groups, 1.0), force.shape
    v, mu, unsolved = output_like(g), np.empty(sides.shape), np.zeros(count, bool)
    given = force, gaps, weights, whole(active.codes, groups), sides
    threads.run(
        isotonic.adjoint, count * lines, 5e-9 * length, *given, whole(v, groups), mu, unsolved
    )
    return Adjoint(v, *tensors(g.dtype, mu.reshape(len(g), -1), unsolved))
