"""The method as a row of the table."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...certificates.acceptance import Certificate
from ...certificates.candidate import Candidate, certified_solution
from ...model.problem import Problem
from ...model.solution import ActiveSet, Adjoint, Settings, Solution
from ...model.standard_form import concatenate, stack, stack_matrices
from ...runtime.backends import has_float64, uses_device_routes
from ..protocol import Bound, Solver
from .identification import identify
from .reduction import Reduction, eliminate, solve_on_active_set

_MOST_ROWS, _MOST_BOUNDS = 1024, 256
"""Each sample factorises a dense block of its active rows, and most bounds may be among them."""
_MOST_ENTRIES = 2**26
"""In a batch of factors. A larger batch is solved in pieces."""
_UNSOLVED = 1e-11
"""A relative residual of the adjoint beyond this means that its system is singular."""


def applies(problem: Problem) -> bool:
    z = problem.z
    if not (problem.is_dense_polyhedron() and uses_device_routes(z) and has_float64(z.device)):
        return False
    if any(each.map.matrix.shape[:-2].numel() > 1 for each in problem.rows):
        return False
    bounds = z.shape[1:].numel() if problem.bounds else 0
    return sum(problem.sizes()) <= _MOST_ROWS and bounds <= _MOST_BOUNDS


class SharedRows(Bound):
    def __init__(self, problem: Problem) -> None:
        self.matrix = stack_matrices(problem)
        self.rows = self.matrix.matrix[0]
        """With the identity below them, if there are bounds."""
        if problem.bounds:
            self.rows = torch.cat([self.rows, torch.diag(self.rows.new_ones(self.rows.shape[1]))])

    def solve(self, problem: Problem, settings: Settings) -> Solution:
        form = stack(problem, self.matrix)
        height = self.matrix.height
        lower, upper = form.row_lower, form.row_upper
        if problem.bounds:
            lower, upper = concatenate([lower, form.lower]), concatenate([upper, form.upper])
        is_inequality = (lower < upper).any(0)
        reduction = eliminate(self.rows, ~is_inequality, is_inequality.nonzero()[:, 0])
        run = partial(_project, reduction, settings.max_cycles)
        x, y, signs, guesses = _in_pieces(run, reduction, form.objective.z, lower, upper)
        bound_signs = signs[:, height:] if problem.bounds else torch.zeros_like(x)
        candidate = Candidate(x, y[:, :height], bound_signs, signs[:, :height])
        return certified_solution(Certificate(form), candidate, settings.tol, guesses, problem.z)

    def adjoint(self, problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
        gradient = g.flatten(1).double()
        is_active = active.active_rows != 0
        goal = gradient.new_zeros(1, 1) if h is None else h.double()
        if problem.bounds:
            is_pinned = active.active_limits.flatten(1) != 0
            is_active = torch.cat([is_active, is_pinned], 1)
            gradient = gradient.masked_fill(is_pinned, 0)
            goal = goal if h is None else torch.cat([goal, torch.zeros_like(gradient)], 1)
        always = is_active.all(0)
        reduction = eliminate(self.rows, always, (is_active.any(0) ^ always).nonzero()[:, 0])
        run = partial(solve_on_active_set, reduction)
        v, mu = _in_pieces(run, reduction, gradient, is_active, goal)
        if problem.bounds:
            v = v.masked_fill(is_pinned, 0)
        residuals = torch.addmm(goal, v, self.rows.mT, beta=-1).abs()
        terms = torch.addmm(goal.abs(), gradient.abs() + v.abs(), self.rows.abs().mT)
        unsolved = (is_active & ~(residuals <= _UNSOLVED * terms)).any(1)
        return Adjoint(v.to(g).view(g.shape), mu[:, : self.matrix.height].to(g), unsolved)


def _project(
    reduction: Reduction, budget: int, z: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, ...]:
    """The point, its multipliers, their signs, and the guesses that it took."""
    signs, guesses = identify(reduction, z, lower, upper, budget)
    is_equality = lower == upper
    signs = signs.masked_fill(is_equality, 1)
    x, y = solve_on_active_set(reduction, z, signs != 0, torch.where(signs > 0, upper, lower))
    y = torch.where(is_equality, y, signs * (signs * y).relu())
    return x, y, signs.masked_fill(y < 0, -1), guesses


def _in_pieces(run: Callable[..., Any], reduction: Reduction, *tensors: Tensor) -> Any:
    count = len(tensors[0])
    size = _MOST_ENTRIES // max(len(reduction.kept), 1) ** 2
    if count <= size:
        return run(*tensors)
    pieces = zip(*(each.expand(count, -1).split(size) for each in tensors), strict=True)
    return map(torch.cat, zip(*[run(*piece) for piece in pieces], strict=True))


SOLVER = Solver("shared rows", applies, SharedRows)
