"""Sparse rows, or any rows beside rate limits, as a row of the table."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...certificates.tolerances import ROUNDING
from ...jit import threads
from ...model.problem import Problem
from ...model.solution import Settings
from ...model.standard_form import spread, stack_intervals, stack_matrices
from ...runtime.backends import uses_kernels
from ...status import Status
from .. import active_set
from ..arrays import coordinates, table
from ..compiled import Active, Compiled, Found, Pulled
from ..protocol import Solver
from . import adjoint, kernel
from .ascent import GAVE_UP
from .components import analyse
from .unit_rows import normalised

_LEAST_TOL = 1e-14
"""What the rounding of a row's sum allows."""
_TRIAL_SAMPLES = 2
"""If these first samples all defeat the kernel, the rest go straight to the next solver."""
_WORTH_A_TRIAL = 16
"""In a smaller batch, a trial would save less than it costs in idle threads."""
_SECONDS_PER_ENTRY = 1.5e-7
"""Of a projection, for each entry of the matrix and each variable."""
_ADJOINT_SHARE = 1 / 4
"""Of that time."""
_OVERRUN = 20
"""Degenerate rows use up the kernel's budgets before it gives up."""


def applies(problem: Problem) -> bool:
    is_polyhedron = problem.plain and bool(problem.rows) and not problem.curved
    return is_polyhedron and uses_kernels(problem.z) and not active_set.SOLVER.applies(problem)


class DualNewton(Compiled[kernel.Data]):
    def __init__(self, problem: Problem) -> None:
        rows, sample = stack_matrices(problem), problem.z.shape[1:]
        size = sample.numel()
        steps, width = (1, size) if problem.rates is None else sample[-2:]
        indices, values = coordinates(rows)
        components = analyse(indices, rows.height, size, steps, width)
        self.matrix = normalised(components, values)
        self.component_count = components.total
        self.zero_per_row = np.zeros((1, rows.height))
        self.seconds_per_task = _SECONDS_PER_ENTRY * (values.shape[1] + size) / self.component_count
        # Well within the rounding of the gradient's own dtype.
        self.adjoint_tol = max(ROUNDING, torch.finfo(problem.z.dtype).eps / 16)

    def load(self, problem: Problem, settings: Settings) -> kernel.Data:
        row_lower, row_upper, _ = stack_intervals(problem)
        return kernel.Data(
            limits=_limits(problem),
            row_lower=table(row_lower),
            row_upper=table(row_upper),
            guess=self.zero_per_row if settings.start is None else table(settings.start),
            tol=max(settings.slack, _LEAST_TOL),
            most_steps=settings.max_cycles,
        )

    def project(self, z: ndarray, data: kernel.Data, x: ndarray) -> Found:
        count, height = len(z), self.zero_per_row.size
        active_limits = np.empty(z.shape, np.int8)
        out = kernel.Answers(
            x=x.reshape(count, -1),
            active_limits=active_limits.reshape(count, -1),
            multipliers=np.empty((count, height)),
            active_rows=np.empty((count, height), np.int8),
            steps=np.full((count, self.component_count), GAVE_UP, np.int64),
        )

        def run(first: int, last: int) -> None:
            tasks = (last - first) * self.component_count
            given = first * self.component_count, self.matrix, z.reshape(count, -1), data, out
            threads.run(kernel.project, tasks, self.seconds_per_task, *given, overrun=_OVERRUN)

        if count < _WORTH_A_TRIAL:
            run(0, count)
        else:
            run(0, _TRIAL_SAMPLES)
            if _are_solved(out.steps[:_TRIAL_SAMPLES]).any():
                run(_TRIAL_SAMPLES, count)
        is_solved = _are_solved(out.steps)
        status = np.where(is_solved, np.int64(Status.CONVERGED), np.int64(Status.MAX_CYCLES))
        return Found(out.multipliers, out.active_rows, active_limits, status, out.steps.max(1))

    def pull_back(
        self, problem: Problem, active: Active, g: ndarray, h: ndarray | None, v: ndarray
    ) -> Pulled:
        count = len(g)
        given = adjoint.Given(
            g=g.reshape(count, -1),
            h=self.zero_per_row if h is None else h,
            active_rows=active.rows,
            active_limits=active.limits.reshape(count, -1),
            tol=self.adjoint_tol,
        )
        mu = np.zeros((count, self.zero_per_row.size))
        out = adjoint.Answers(v.reshape(count, -1), mu, np.zeros(count, bool))
        tasks, seconds = count * self.component_count, _ADJOINT_SHARE * self.seconds_per_task
        threads.run(adjoint.pull_back, tasks, seconds, self.matrix, given, out)
        return Pulled(mu, out.unsolved)


def _limits(problem: Problem) -> kernel.Limits:
    z = problem.z
    rise, fall, previous = problem.rates or (None, None, None)

    def per_variable(limit: Tensor | None) -> ndarray:
        return table(limit if limit is None or limit.ndim == 0 else spread(limit, z))

    if previous is not None:
        previous = spread(previous, z, shape=(*z.shape[1:-2], z.shape[-1]))
    return kernel.Limits._make([*map(per_variable, (*problem.box(), rise, fall)), table(previous)])


def _are_solved(steps: ndarray) -> ndarray:
    return (steps != GAVE_UP).all(1)


SOLVER = Solver("dual Newton", applies, DualNewton, is_kept=True)
