"""A lone l1 ball: the magnitudes go onto a simplex and keep their signs (Duchi et al. 2008)."""

import torch
from torch import Tensor

from ...linalg.maps import SUM, LinearMap
from ...model.problem import Constraint, Interval, Objective, Problem
from ...model.solution import ActiveSet, Adjoint, Settings, Solution
from ...runtime.backends import uses_kernels
from ..protocol import Functions, Solver
from .solver import OneRow


def applies(problem: Problem) -> bool:
    if len(problem.curved) != 1 or len(problem.constraints) != 1 or not problem.plain:
        return False
    ball, matrix, offset, _ = problem.curved[0]
    return ball.kind == "L1Ball" and matrix is None and offset is None and uses_kernels(problem.z)


def solve(problem: Problem, settings: Settings) -> Solution:
    z, (radius, center) = problem.z, problem.curved[0].set.tensors
    away = z.double() - center
    sizes, ones = away.abs(), LinearMap(z.new_ones(1, z.shape[-1]), pattern=SUM)
    positive = Constraint(Interval(z.new_zeros(()), None))
    within = Constraint(Interval(None, radius[..., None]), ones)
    simplex = Problem(Objective(sizes), [positive, within], problem.axes)
    found = OneRow(simplex).solve(simplex, settings)
    inside = found.active_rows.view(*z.shape[:-1], 1) == 0
    inside &= (found.status == 0).view(-1, *[1] * problem.axes)
    x = torch.where(inside, z, found.x.copysign_(away).add_(center)).to(z.dtype)
    normal = (z - x).flatten(1).nan_to_num_(0.0, 0.0, 0.0)
    active_rows, active_limits = (torch.zeros_like(like, dtype=torch.int8) for like in (normal, z))
    return Solution(x, normal, active_rows, active_limits, found.status, found.cycles)


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    """On the boundary, only the entries off the center move, and their sizes keep their sum."""
    assert active.x is not None and active.multipliers is not None
    radius, center = (each.to(g.dtype) for each in problem.curved[0].set.tensors)
    held = active.multipliers.reshape(g.shape).any(-1, keepdim=True) | (radius[..., None] <= 0)
    force, signs = g if h is None else g - h.reshape(g.shape), (active.x - center).sign_()
    along = signs * force
    mean = along.sum(-1, keepdim=True) / signs.count_nonzero(-1).clamp(min=1)[..., None]
    v = torch.where(held, along.sub_(mean).mul_(signs), force)
    v = v if h is None else v + h.reshape(g.shape)
    return Adjoint(v, (g - v).flatten(1))


L1_BALL = Solver("l1 ball", applies, Functions(solve, adjoint).bind)
