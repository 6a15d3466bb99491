"""Linear rows and bounds under KL, as a row of the table."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...jit import threads
from ...jit.vectors import BYTES, LANES
from ...linalg.compiled import skyline
from ...model.problem import ENTROPY, LOGITS, Problem
from ...model.solution import Settings
from ...model.standard_form import stack_intervals, stack_matrices
from ...runtime.backends import uses_kernels
from ...runtime.memory import room_for
from ...runtime.storage import array
from ..arrays import coordinates, grouped, table
from ..compiled import Active, Compiled, Found, Pulled
from ..protocol import Solver
from . import adjoint, kernel

_MOST_ROWS = 4096
"""The factor of so many may take half a gigabyte for each thread."""
_LEAST_SWEEPS = 10
"""These take about as long as a Newton step's passes over the entries. Its factor adds more."""
_OVERRUN = 100
"""A hard sample takes hundreds of steps."""
_OVERRUN_WITH_INEQUALITIES = 8 * _OVERRUN
"""Each step may then factorise several times."""


def applies(problem: Problem) -> bool:
    if problem.objective.kind not in (ENTROPY, LOGITS) or problem.curved:
        return False
    links = 0 if problem.rates is None else problem.z.shape[1:].numel()
    return uses_kernels(problem.z) and 0 < sum(problem.sizes()) + links <= _MOST_ROWS


class Loaded(NamedTuple):
    data: kernel.Data
    overrun: float
    """See `threads.run`."""


class _Costs(NamedTuple):
    """In vector operations, of about a nanosecond each."""

    product: int
    """With the matrix."""
    factor: int
    """Of the Hessian."""

    def seconds(self, products: int, factors: int) -> float:
        return 1e-9 * (products * self.product + factors * self.factor)


class Entropy(Compiled[Loaded]):
    def __init__(self, problem: Problem) -> None:
        matrix = stack_matrices(problem)
        height, width = matrix.height, problem.z.shape[1:].numel()
        (rows, columns), values = coordinates(matrix)
        self.pattern, self.row_order, value_order = skyline.analyse(rows, columns, height, width)
        self.row_places = self.row_order.argsort()
        is_uniform = (values == values[:, :1]).all()
        self.values = values[:, :1].copy() if is_uniform else values.take(value_order, 1)
        self.takes_logits = problem.objective.kind == LOGITS

        size, operations = skyline.factor_costs(self.pattern)
        subject = f"the factor of {height:,} rows under KL"
        self.most_threads = room_for(BYTES * size, subject, "Use fewer rows")
        costs = _Costs(len(rows) + 1, operations)
        self.most_sweeps = _LEAST_SWEEPS + costs.factor // costs.product
        self.projection_seconds = costs.seconds(products=100, factors=4)
        self.adjoint_seconds = costs.seconds(products=30, factors=1)

    def load(self, problem: Problem, settings: Settings) -> Loaded:
        row_lower, row_upper, _ = stack_intervals(problem)
        lower, upper = _box(problem)
        data = kernel.Data(
            row_lower=self._pivoted(array(row_lower)),
            row_upper=self._pivoted(array(row_upper)),
            lower=lower,
            upper=upper,
            guess=table(None) if settings.start is None else self._pivoted(array(settings.start)),
            # Half of what `slack` allows for rounding. The steps spread a contradiction over its
            # rows, so all of it would excuse one that a later solver could prove.
            tol=max(settings.tol, settings.precision),
            most_sweeps=self.most_sweeps,
            most_steps=settings.max_cycles,
        )
        are_equalities = data.row_lower.tobytes() == data.row_upper.tobytes()
        return Loaded(data, _OVERRUN if are_equalities else _OVERRUN_WITH_INEQUALITIES)

    def project(self, z: ndarray, data: Loaded, x: ndarray) -> Found:
        logits = z
        if not self.takes_logits:
            with np.errstate(all="ignore"):
                logits = np.log(z)
        count, height = len(z), len(self.row_order)
        active_limits = np.empty(z.shape, np.int8)
        out = kernel.Answers(
            x=x.reshape(count, -1),
            active_limits=active_limits.reshape(count, -1),
            multipliers=np.empty((count, height)),
            active_rows=np.empty((count, height), np.int8),
            status=np.empty(count, np.int64),
            steps=np.empty(count, np.int64),
        )
        given = logits.reshape(count, -1), data.data, out
        self._run(kernel.project, count, self.projection_seconds, data.overrun, *given)
        multipliers, active_rows = map(self._unpivoted, (out.multipliers, out.active_rows))
        return Found(multipliers, active_rows, active_limits, out.status, out.steps)

    def pull_back(
        self, problem: Problem, active: Active, g: ndarray, h: ndarray | None, v: ndarray
    ) -> Pulled:
        assert active.x is not None
        count = len(g)
        has_limits = np.count_nonzero(active.limits)
        weights = np.where(active.limits, 0, active.x) if has_limits else active.x
        given = adjoint.Given(
            weights=weights.astype(np.float64, copy=False).reshape(count, -1),
            active_rows=self._pivoted(active.rows),
            g=g.reshape(count, -1),
            h=np.zeros((1, len(self.row_order))) if h is None else self._pivoted(h),
        )
        mu, unsolved = np.empty(active.rows.shape), np.empty(count, bool)
        out = adjoint.Answers(v.reshape(count, -1), mu, unsolved.view(np.int8))
        self._run(adjoint.pull_back, count, self.adjoint_seconds, threads.OVERRUN, given, out)
        return Pulled(self._unpivoted(mu), unsolved)

    def _run(self, entry: Any, count: int, seconds: float, overrun: float, *given: Any) -> None:
        tasks, arguments = math.ceil(count / LANES), (self.pattern, self.values, *given)
        threads.run(
            entry, tasks, seconds, *arguments, most_threads=self.most_threads, overrun=overrun
        )

    def _pivoted(self, per_row: ndarray) -> ndarray:
        return per_row.astype(np.float64, copy=False).take(self.row_order, 1)

    def _unpivoted(self, per_row: ndarray) -> ndarray:
        return per_row.take(self.row_places, 1)


def _box(problem: Problem) -> tuple[ndarray, ndarray]:
    """Within the entropy's domain, and with the same number of columns."""
    box, groups = problem.box(), (problem.z.shape[:1], problem.z.shape[1:])
    lower, upper = grouped(box.lower, groups, 0.0), grouped(box.upper, groups, math.inf)
    if lower.shape[1] != upper.shape[1]:
        lower, upper = (each.copy() for each in np.broadcast_arrays(lower, upper))
    return lower.clip(min=0.0), upper


SOLVER = Solver("entropy", applies, Entropy, is_kept=True)
