"""Sparse rows, or any rows beside rate limits."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...jit import threads
from ...linalg.maps import LinearMap
from ...model.problem import Problem
from ...model.solution import ActiveSet, Adjoint, Settings, Solution
from ...model.standard_form import spread, stack_intervals, stack_matrices
from ...runtime.backends import uses_kernels
from ...status import Status
from ..active_set import solver as active_set
from ..arrays import adjoint_of, array, solution, table
from ..protocol import Functions, Solver
from ..rate_limits.reference import Limits
from . import kernel as dual_newton
from .components import Components, analyse

_OVERRUN = 20
"""Degenerate rows use up the kernel's budgets before it gives up."""


def applies(problem: Problem) -> bool:
    is_polyhedron = problem.plain and bool(problem.rows) and not problem.curved
    return is_polyhedron and uses_kernels(problem.z) and not active_set.applies(problem)


def _layout(
    rows: LinearMap, sample: Sequence[int], rated: bool
) -> tuple[tuple[Components, int, int], ndarray, int, float]:
    """The sparse kernels' first arguments, the entries, the components, and seconds for each."""
    values, size = array(rows.matrix), math.prod(sample)
    if rows.indices is None:
        indices = np.stack((values != 0).any(0).nonzero())
        values = np.ascontiguousarray(values[:, indices[0], indices[1]])
    else:
        indices = np.ascontiguousarray(array(rows.indices))
    steps, width = sample[-2:] if rated else (1, size)
    layout = analyse(indices, rows.height, size, steps, width)
    parts = len(layout.starts) - 1
    return (layout, steps, width), values, parts, 1.5e-7 * (values.shape[1] + size) / parts


def solve(problem: Problem, settings: Settings) -> Solution:
    z, rows, (*limits, previous) = problem.z, stack_matrices(problem), Limits.of(problem)
    count, *sample = z.shape
    x, active_limits = np.empty(z.shape), np.empty(z.shape, np.int8)
    held = (
        np.zeros((count, rows.height)) if settings.start is None else table(settings.start).copy()
    )
    active_rows = np.empty(held.shape, np.int8)
    layout, values, parts, seconds = _layout(rows, sample, problem.rates is not None)
    limits = [t if t is None or t.ndim == 0 else spread(t, z) for t in limits]
    previous = None if previous is None else spread(previous, z, 0.0, (*sample[:-2], sample[-1]))
    bounds = map(table, stack_intervals(problem)[:2])
    given = (*layout, table(z), values, *bounds, tuple(map(table, (*limits, previous))))
    outputs = (x.reshape(count, -1), held, active_rows, active_limits.reshape(count, -1))
    taken = np.zeros((count, parts), np.int64)
    budget = (max(settings.slack, 1e-14), settings.max_cycles)
    arguments = (*given, *budget, *outputs, taken.reshape(-1))
    # If the first samples of a batch defeat the kernel, the rest go straight to the next solver.
    trial = 2 * parts * (count >= 16)
    run = partial(threads.run, dual_newton.project, overrun=_OVERRUN)
    if trial:
        run(trial, seconds, 0, *arguments)
    if not trial or taken[:2].all(1).any():
        run(taken.size - trial, seconds, trial, *arguments)
    status = np.where(taken.all(1), np.int64(Status.CONVERGED), np.int64(Status.MAX_CYCLES))
    return solution(z, x, held, active_rows, active_limits, status, taken.max(1))


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    (count, *sample), rows = g.shape, stack_matrices(problem)
    active_rows, active_limits = (np.ascontiguousarray(array(t)) for t in active[:2])  # type: ignore[arg-type]
    aims = np.zeros((1, rows.height)) if h is None else table(h)
    v, mu = np.empty(g.shape), np.empty(active_rows.shape)
    layout, values, parts, seconds = _layout(rows, sample, problem.rates is not None)
    face = (
        active_rows,
        active_limits.reshape(count, -1),
        max(1e-12, torch.finfo(g.dtype).eps / 16),
    )
    failed = np.zeros((count, parts), bool)
    outputs = (v.reshape(count, -1), mu, failed.reshape(-1))
    given = (*layout, table(g), aims, values, *face)
    threads.run(dual_newton.adjoint, failed.size, seconds / 4, *given, *outputs)
    return adjoint_of(g, v, mu, np.count_nonzero(failed, 1) > 0)


SOLVER = Solver("dual Newton", applies, Functions(solve, adjoint).bind)
