"""One row and a box: simplices, capped simplices, and halfspaces or slabs with bounds."""

import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray
from torch import Tensor

from ...kernels.cpu import knapsack, threads
from ...linalg.maps import SUM, LinearMap
from ...problem import Problem
from ...solution import ActiveSet, Adjoint, Settings, Solution
from ...storage import output_like
from .arrays import tensors
from .lines import grouped, is_separable, whole, with_nan_settled

Groups = tuple[Sequence[int], ...]


def applies(problem: Problem) -> bool:
    rows = problem.rows
    return len(rows) == 1 == rows[0].map.height and not problem.curved and is_separable(problem)


def solve(problem: Problem, settings: Settings) -> Solution:
    z, box, (interval, matrix, offset, _) = problem.z, problem.box(), problem.rows[0]
    groups, per_line = _groups(z, matrix)
    points = whole(z, groups)
    bounds = grouped(box.lower, groups, -math.inf), grouped(box.upper, groups, math.inf)
    low = grouped(interval.lower, (*per_line, (1,)), -math.inf)
    high = grouped(interval.upper, (*per_line, (1,)), math.inf)
    if offset is not None:
        shift = grouped(offset, (*per_line, (1,)), 0.0)
        low, high = low - shift, high - shift
    count, outer, length, inner = points.shape
    x, codes = output_like(z).zero_(), np.empty(points.shape, np.int8)
    y, sides = np.empty((count, outer, inner)), np.empty((count, outer, inner), np.int8)
    status = np.zeros(count, np.int64)
    given = points, *_metric(problem, groups), *bounds, low, high, settings.slack
    outputs = whole(x, groups), codes, y, sides, status
    threads.run(knapsack.project, y.size, 1e-7 + 2e-9 * length, *given, *outputs)
    found = y.reshape(count, -1), sides.reshape(count, -1)
    rest = codes.reshape(z.shape), status, np.ones_like(status)
    return with_nan_settled(Solution(x, *tensors(z.dtype, *found, *rest)), z)


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    groups, per_line = _groups(g, problem.rows[0].map)
    force, sides = whole(g, groups), whole(active.sides, per_line)
    gaps = np.zeros(sides.shape) if h is None else whole(h.double(), per_line)
    v, mu = output_like(g).zero_(), np.empty(sides.shape)
    unsolved = np.zeros(len(g), bool)
    given = force, gaps, *_metric(problem, groups), whole(active.codes, groups), sides
    outputs = whole(v, groups), mu, unsolved
    threads.run(knapsack.adjoint, mu.size, 5e-8 + 1e-9 * force.shape[2], *given, *outputs)
    return Adjoint(v, *tensors(g.dtype, mu.reshape(len(g), -1), unsolved))


def _groups(z: Tensor, matrix: LinearMap) -> tuple[Groups, Groups]:
    """The axes of the samples, before the row, along it and after it; and all but those along."""
    shape, first = z.shape, z.ndim + matrix.axis
    last = first + matrix.span
    samples, before, after = shape[:1], shape[1:first], shape[last:]
    return (samples, before, shape[first:last], after), (samples, before, after)


def _metric(problem: Problem, groups: Groups) -> tuple[ndarray, ndarray]:
    """The weights and the row."""
    matrix, (samples, before, along, after) = problem.rows[0].map, groups
    length = math.prod(along)
    entries = None if matrix.pattern == SUM else matrix.dense(length)[..., 0, :]
    row = grouped(entries, (samples, before, after, (length,)), 1.0).swapaxes(2, 3)
    return grouped(problem.objective.weights, groups, 1.0), np.ascontiguousarray(row)
