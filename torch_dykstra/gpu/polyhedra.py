"""A box with one row, or with a few dense rows."""

import math

import torch
from torch import Tensor

from ..linalg.samples import per_sample
from ..model.problem import Problem
from ..model.solution import ActiveSet, Adjoint, Settings, Solution
from ..model.standard_form import stack_intervals, stack_matrices
from ..runtime.backends import constant
from .kernels import active_set, one_row, polyhedra
from .kernels.polyhedra import Answer, Polyhedron


def applies(problem: Problem) -> bool:
    if not problem.is_dense_polyhedron():
        return False
    m, n = sum(problem.sizes()), problem.z.shape[1:].numel()
    return n <= one_row.MOST_ENTRIES if m == 1 else active_set.fits(m, n)


def solve(problem: Problem, settings: Settings) -> Solution:
    return as_solution(project(problem.z.flatten(1), polyhedron_of(problem), settings), problem)


def project(z: Tensor, polyhedron: Polyhedron, settings: Settings) -> Answer:
    if polyhedron.rows.shape[1] == 1:
        return one_row.project(z, polyhedron, settings.slack)
    return active_set.project(z, polyhedron, settings.tol, settings.precision, settings.max_cycles)


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    # Rows that differ by no more than their own rounding count as dependent.
    is_wide = all(each.map.matrix.dtype == torch.float64 for each in problem.rows)
    precision = torch.finfo(torch.float64 if is_wide else torch.float32).eps
    face = (_matrix(problem), active.active_rows, active.active_limits.flatten(1))
    v, mu = polyhedra.adjoint(g.flatten(1), h, *face, precision)
    return Adjoint(v.view(g.shape), mu)


def polyhedron_of(problem: Problem) -> Polyhedron:
    """One block of rows is read where it lies, in its own dtype."""
    z = problem.z

    def flat(bound: Tensor | None, far: float, shape: tuple[int, ...]) -> Tensor:
        bound = per_sample(
            constant(far, z.device) if bound is None else bound, z.shape[:1], len(shape)
        )
        return bound.expand(-1, *shape).flatten(1)

    def interval(
        bounds: tuple[Tensor | None, ...], shape: tuple[int, ...]
    ) -> tuple[Tensor, Tensor]:
        return flat(bounds[0], -math.inf, shape), flat(bounds[1], math.inf, shape)

    if len(problem.rows) == 1 and problem.rows[0].offset is None:
        low, high = interval(problem.rows[0].set, (problem.rows[0].map.height,))
    else:
        low, high, _ = stack_intervals(problem)
    return Polyhedron(*interval(problem.box(), z.shape[1:]), _matrix(problem), low, high)


def as_solution(answer: Answer, problem: Problem) -> Solution:
    x, y, active_rows, active_limits, status, cycles = answer
    return Solution(
        x.view(problem.z.shape), y, active_rows, active_limits.view(problem.z.shape), status, cycles
    )


def _matrix(problem: Problem) -> Tensor:
    if len(problem.rows) > 1:
        return stack_matrices(problem).matrix
    return per_sample(problem.rows[0].map.matrix, problem.z.shape[:1], 2)
