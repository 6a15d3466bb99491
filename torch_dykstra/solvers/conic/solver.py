"""Any quadratic objective over rows, balls and cones, by a sparse direct factorisation."""

import numpy as np
from torch import Tensor

from ...linalg.samples import any_on_host
from ...model.activity import AT_LOWER, AT_UPPER
from ...model.problem import QUADRATIC, Constraint, Problem
from ...model.solution import ActiveSet, Adjoint, Settings, Solution
from ...runtime.backends import uses_kernels
from ...status import Status
from ..arrays import array, table, tensors
from ..protocol import Functions, Solver
from . import kernel as newton
from .lifting import Conic, has_running_sums

_LARGEST = 1e300
"""Beyond this a row's terms may overflow, so the kernel's word on a point is not taken."""


def applies(problem: Problem) -> bool:
    is_quadratic = problem.objective.kind == QUADRATIC
    return is_quadratic and uses_kernels(problem.z) and all(map(is_conic, problem.curved))


def leads(problem: Problem) -> bool:
    """Where it is far quicker than the kernels for polyhedra, which see only dense rows."""
    return has_running_sums(problem) and applies(problem)


def is_conic(constraint: Constraint) -> bool:
    limit = None if constraint.set.lacks is None else constraint.set.module()._norm_limit()
    return limit is not None and (limit.slope is None or not any_on_host(~(limit.slope > 0)))


def solve(problem: Problem, settings: Settings) -> Solution:
    conic, z = Conic(problem), problem.z
    start = None if settings.start is None else conic.lift(None, table(settings.start))[0]
    limits = (start, settings.tol, settings.precision, settings.max_cycles)
    found = newton.solve(conic.layout, conic.programs, conic.count, *limits)
    is_empty = found.status == Status.INFEASIBLE
    if is_empty.any() and conic.offsets.any():
        again = newton.solve(conic.layout, conic.widened(settings.precision), conic.count, *limits)
        for first, second in zip(found, again, strict=True):
            first[is_empty] = second[is_empty]
    is_huge = abs(found.points[:, : conic.width]).max(1) > _LARGEST
    found.status[is_huge & (found.status == Status.CONVERGED)] = Status.MAX_CYCLES
    has_face = found.status[:, None] <= Status.MAX_CYCLES
    y = np.where(has_face, found.points.take(conic.places, 1) * conic.factors, 0.0)
    active_rows, rows = np.zeros(y.shape, np.int8), conic.places[: conic.height]
    active_rows[:, : conic.height] = found.sides[:, rows] * has_face
    x, on_bounds = found.points[:, : conic.width].copy(), found.sides[:, : conic.width] * has_face
    active_limits = np.array([0, AT_UPPER, AT_LOWER], np.int8)[on_bounds]
    x, active_limits = x.reshape(z.shape), active_limits.reshape(z.shape)
    return Solution(*tensors(z.dtype, x, y, active_rows, active_limits, found.status, found.cycles))


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    conic, active_limits = Conic(problem), array(active.active_limits).reshape(len(g), -1)
    x = np.zeros(active_limits.shape) if active.x is None else table(active.x)
    y = (
        np.zeros(active.active_rows.shape)
        if active.multipliers is None
        else table(active.multipliers)
    )
    points, active_rows = conic.lift(x, y)
    active_rows[:, : conic.width] = (active_limits & AT_UPPER != 0).view(np.int8) - (
        active_limits & AT_LOWER != 0
    )
    active_rows[:, conic.places[: conic.height]] = array(active.active_rows)[:, : conic.height]
    points[np.isnan(points)] = 0
    goals = np.zeros(points.shape)
    goals[:, : conic.width] = table(g)
    if h is not None:
        goals[:, conic.places] = table(h) * conic.factors
    moves, unsolved = newton.adjoint(conic.layout, conic.programs, points, active_rows, goals)
    v, mu = moves[:, : conic.width].copy(), moves.take(conic.places, 1) * conic.factors
    return Adjoint(*tensors(g.dtype, v.reshape(g.shape), mu, unsolved))


SOLVER = Solver("conic", applies, Functions(solve, adjoint).bind)
RUNNING_SUMS = Solver("running sums", leads, SOLVER.bind)
