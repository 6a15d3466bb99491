"""Linear rows and bounds under KL."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...backends import uses_kernels
from ...kernels.cpu import kl_newton, skyline, threads
from ...kernels.cpu.vectors import LANES
from ...linalg.maps import SUM, LinearMap
from ...problem import ENTROPY, LOGITS, Objective, Problem
from ...solution import ActiveSet, Adjoint, Settings, Solution
from ...standard_form import stack_intervals, stack_matrices
from .arrays import table, tensors
from .lines import grouped

_MOST_ROWS = 4096
"""The factor of so many may take half a gigabyte for each thread."""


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

    def by_row(self, tensor: Tensor) -> ndarray:
        return table(tensor).take(self.order, 1)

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
        rows, columns = matrix.indices.numpy()
    pattern, row_order, value_order = skyline.analyse(rows, columns, matrix.height, width)
    widths, values = np.arange(matrix.height) - pattern.reach, values.take(value_order, 1)
    values = values[:, :1].copy() if (values == values[:, :1]).all() else values
    return _Matrix(pattern, values, row_order, len(rows) + 1, int(widths @ widths) // 4)


def solve(problem: Problem, settings: Settings) -> Solution:
    z, box, matrix = problem.z, problem.box(), _matrix(problem)
    logits = table(z if problem.objective.kind == LOGITS else z.double().log())
    groups = z.shape[:1], z.shape[1:]
    lower, upper = grouped(box.lower, groups, 0.0), grouped(box.upper, groups, math.inf)
    if lower.shape[1] != upper.shape[1]:
        lower, upper = (each.copy() for each in np.broadcast_arrays(lower, upper))
    low, high = map(matrix.by_row, stack_intervals(problem)[:2])
    count, height, product, factor = len(z), len(matrix.order), matrix.product, matrix.factor
    x, codes = np.empty_like(logits), np.empty(logits.shape, np.int8)
    y, sides = np.empty((count, height)), np.empty((count, height), np.int8)
    status, cycles = np.empty(count, np.int64), np.empty(count, np.int64)
    start = table(None) if settings.start is None else matrix.by_row(settings.start)
    # Sweeps get about the time of one Newton step.
    effort = start, 10 + factor // product, settings.max_cycles, settings.slack
    given = matrix.pattern, matrix.values, low, high, logits, lower.clip(min=0.0), upper, *effort
    seconds = 1e-9 * (100 * product + 4 * factor)
    outputs = x, codes, y, sides, status, cycles
    threads.run(kl_newton.project, math.ceil(count / LANES), seconds, *given, *outputs)
    found = matrix.restored(y), matrix.restored(sides), codes.reshape(z.shape), status, cycles
    return Solution._make(tensors(z.dtype, x.reshape(z.shape), *found))


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    assert active.x is not None
    matrix, count, force = _matrix(problem), len(g), table(g)
    height, product, factor = len(matrix.order), matrix.product, matrix.factor
    weights = table(active.x.masked_fill(active.codes != 0, 0))
    gaps = np.zeros((1, height)) if h is None else matrix.by_row(h)
    v, mu, unsolved = np.empty_like(force), np.empty((count, height)), np.empty(count, bool)
    given = matrix.pattern, matrix.values, weights, matrix.by_row(active.sides), force, gaps
    seconds, outputs = 1e-9 * (30 * product + factor), (v, mu, unsolved.view(np.int8))
    threads.run(kl_newton.adjoint, math.ceil(count / LANES), seconds, *given, *outputs)
    return Adjoint._make(tensors(g.dtype, v.reshape(g.shape), matrix.restored(mu), unsolved))
