"""Any quadratic objective over rows, balls and cones, as rows of the table."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...linalg.samples import any_on_host
from ...model.activity import AT_LOWER, AT_UPPER
from ...model.problem import QUADRATIC, Constraint, Problem
from ...model.solution import Settings
from ...runtime.backends import uses_kernels
from ...status import Status
from ..arrays import table
from ..compiled import Active, Compiled, Found, Pulled
from ..protocol import Solver
from . import adjoint, kernel, layout
from .lifting import Lifted, Lifting
from .program import Programs
from .running_sums import has_running_sums

_FEWEST_SUMS_TO_LEAD = 256
"""About where a band overtakes the active-set method, which sees only dense rows."""
_BITS = np.array([0, AT_UPPER, AT_LOWER], np.int8)
"""Indexed by an activity, of which -1 is the last."""
_HAS_POINT = int(Status.MAX_CYCLES)
"""Every later status comes with no multipliers and no active set."""


def applies(problem: Problem) -> bool:
    is_quadratic = problem.objective.kind == QUADRATIC
    return is_quadratic and uses_kernels(problem.z) and all(map(is_conic, problem.curved))


def leads(problem: Problem) -> bool:
    """Whether it should go before the kernels for polyhedra."""
    return has_running_sums(problem, _FEWEST_SUMS_TO_LEAD) and applies(problem)


def is_conic(constraint: Constraint) -> bool:
    limit = None if constraint.set.lacks is None else constraint.set.module()._norm_limit()
    return limit is not None and (limit.slope is None or not any_on_host(~(limit.slope > 0)))


class Data(NamedTuple):
    lifted: Lifted
    start: ndarray | None
    request: kernel.Request


class Conic(Compiled[Data]):
    def __init__(self, problem: Problem) -> None:
        self.lifting = lifting = Lifting(problem)
        sizes = lifting.unknowns, lifting.linear_rows, lifting.cones
        self.layout = layout.analyse(lifting.indices, *sizes)
        self.rows = lifting.places[: lifting.height]
        """Where the program has the caller's linear rows."""

    def load(self, problem: Problem, settings: Settings) -> Data:
        lifted = self.lifting.load(problem)
        start = None
        if settings.start is not None:
            start = self.lifting.lift(lifted, None, table(settings.start)).points
        tolerances = float(settings.tol), float(settings.precision)
        return Data(lifted, start, kernel.Request(*tolerances, int(settings.max_cycles)))

    def project(self, z: ndarray, data: Data, x: ndarray) -> Found:
        lifting = self.lifting
        points, activity, status, cycles = self._minimise(z.reshape(len(z), -1), data)
        x[...] = points[:, : lifting.width].reshape(x.shape)
        if np.count_nonzero(status):
            points[status > _HAS_POINT] = activity[status > _HAS_POINT] = 0
        y = points.take(lifting.places, 1) * data.lifted.factors
        active_rows = np.zeros(y.shape, np.int8)
        active_rows[:, : lifting.height] = activity.take(self.rows, 1)
        active_limits = _BITS.take(activity[:, : lifting.width]).reshape(z.shape)
        return Found(y, active_rows, active_limits, status, cycles)

    def _minimise(self, z: ndarray, data: Data) -> kernel.Answers:
        """A proof of emptiness must also outlast the rounding of the offsets."""
        lifted, start, request = data
        z = self.lifting.padded(z)
        found = kernel.solve(self.layout, lifted.programs, z, start, request)
        is_empty = found.status == int(Status.INFEASIBLE)
        if np.count_nonzero(is_empty) and lifted.offsets.any():
            widened = self._widened(lifted, request.precision)
            again = kernel.solve(self.layout, widened, z, start, request)
            for first, second in zip(found, again, strict=True):
                first[is_empty] = second[is_empty]
        return found

    def _widened(self, lifted: Lifted, precision: float) -> Programs:
        """With room for that rounding, whose size the rows' bounds do not show."""
        room = np.zeros((len(lifted.offsets), self.lifting.size))
        room[:, self.rows] = np.nan_to_num(2 * precision * lifted.offsets, posinf=0)
        programs = lifted.programs
        return programs._replace(lower=programs.lower - room, upper=programs.upper + room)

    def pull_back(
        self, problem: Problem, active: Active, g: ndarray, h: ndarray | None, v: ndarray
    ) -> Pulled:
        lifting = self.lifting
        lifted = lifting.load_for_adjoint(problem)
        goals = np.zeros((len(g), lifting.size))
        goals[:, : lifting.width] = g.reshape(len(g), -1)
        if h is not None:
            goals[:, lifting.places] = h * lifted.factors
        points, activity = self._lifted_answer(lifted, active)
        moves, unsolved = adjoint.solve(self.layout, lifted.programs, points, activity, goals)
        v[...] = moves[:, : lifting.width].reshape(v.shape)
        return Pulled(moves.take(lifting.places, 1) * lifted.factors, unsolved)

    def _lifted_answer(self, lifted: Lifted, active: Active) -> tuple[ndarray, ndarray]:
        """A polyhedron's adjoint needs only the activity, so its point may be 0."""
        lifting = self.lifting
        limits = active.limits.reshape(len(active.limits), -1)
        x = np.zeros(limits.shape) if active.x is None else active.x.reshape(limits.shape)
        y = np.zeros(active.rows.shape) if active.multipliers is None else active.multipliers
        points, activity = lifting.lift(lifted, x.astype(np.float64, copy=False), y)
        points[np.isnan(points)] = 0
        at_upper = (limits & AT_UPPER != 0).view(np.int8)
        activity[:, : lifting.width] = at_upper - (limits & AT_LOWER != 0)
        activity[:, self.rows] = active.rows[:, : lifting.height]
        return points, activity


SOLVER = Solver("conic", applies, Conic, is_kept=True)
RUNNING_SUMS = Solver("running sums", leads, Conic, is_kept=True)
