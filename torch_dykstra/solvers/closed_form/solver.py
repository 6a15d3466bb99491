"""A lone curved set, whose own projection is the answer."""

import math

import torch
from torch import Tensor

from ...linalg.samples import choose, precise
from ...model.curved import Curved
from ...model.problem import Problem
from ...model.solution import ActiveSet, Adjoint, Settings, Solution
from ...status import Status
from ..protocol import Functions, Solver


def applies(problem: Problem) -> bool:
    constraints = problem.constraints
    return problem.plain and len(constraints) == len(problem.curved) == 1 and not constraints[0].map


def solve(problem: Problem, settings: Settings) -> Solution:
    """The set's projection is trusted. It is empty only if its own enclosure is."""
    curved, z = _parts(problem)
    w = curved.values(z)
    point = curved.project(w)
    # An entry that did not move must not be rounded on its way through the offset.
    x = point if problem.curved[0].offset is None else z.where(point == w, point - curved.offset(z))
    lower, upper = curved.enclosure(torch.full_like(z, -math.inf), torch.full_like(z, math.inf))
    is_sound = (x + 0 * z).isfinite().all(-1)  # Of both: 0 times infinity is NaN.
    is_empty = (lower > upper).any(-1)
    status = torch.where(is_sound, is_empty * Status.INFEASIBLE.value, Status.NOT_FINITE.value)
    x = choose(is_sound, x, math.nan).to(problem.z)
    y = choose(is_sound, w - point, 0).to(problem.z)
    active_rows, active_limits = (
        torch.zeros_like(like, dtype=torch.int8) for like in (y, problem.z)
    )
    return Solution(
        x.view(problem.z.shape), y, active_rows, active_limits, status, torch.ones_like(status)
    )


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    """`v = h + J (g - h)`, where `J` is the projection's Jacobian."""
    curved, z = _parts(problem)
    gradient = precise(g.flatten(1))
    jacobian = curved.jacobian(curved.values(z))
    v = jacobian(gradient) if h is None else h + jacobian(gradient - h)
    return Adjoint(v.to(g).view(g.shape), (gradient - v).to(g))


def _parts(problem: Problem) -> tuple[Curved, Tensor]:
    wide = problem.map_tensors(lambda t: precise(t) if t.is_floating_point() else t)
    return Curved(wide.curved[0], wide.z.shape), wide.z.flatten(1)


SOLVER = Solver("closed form", applies, Functions(solve, adjoint).bind, is_final=True)
