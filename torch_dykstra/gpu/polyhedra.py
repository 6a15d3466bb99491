"""A box with one row, or with a few dense rows."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg.samples import per_sample
from ..model.problem import Problem
from ..model.solution import ActiveSet, Adjoint, Settings, Solution
from ..model.standard_form import stack_intervals, stack_matrices
from ..runtime.backends import constant
from .kernels import active_set, adjoints, one_row
from .kernels.polyhedra import Answer, Polyhedron


def applies(problem: Problem) -> bool:
    if not problem.is_dense_polyhedron():
        return False
    m, n = sum(problem.sizes()), problem.z.shape[1:].numel()
    return n <= one_row.MOST_ENTRIES if m == 1 else active_set.fits(m, n)


def solve(problem: Problem, settings: Settings) -> Solution:
    return as_solution(project(problem.z.flatten(1), polyhedron_of(problem), settings), problem)


def project(z: Tensor, polyhedron: Polyhedron, settings: Settings) -> Answer:
    if polyhedron.A.shape[1] == 1:
        return one_row.project(z, polyhedron, settings.slack)
    return active_set.project(z, polyhedron, settings)


def adjoint(problem: Problem, active: ActiveSet, g: Tensor, h: Tensor | None) -> Adjoint:
    is_wide = all(each.map.matrix.dtype == torch.float64 for each in problem.rows)
    precision = torch.finfo(torch.float64 if is_wide else torch.float32).eps
    v, mu = adjoints.of_polyhedron(_matrix(problem), active, g.flatten(1), h, precision)
    return Adjoint(v.view(g.shape), mu)


def polyhedron_of(problem: Problem) -> Polyhedron:
    """One block of rows is read where it lies, in its own dtype."""
    z = problem.z
    if len(problem.rows) == 1 and problem.rows[0].offset is None:
        low, high = _flat_bounds(problem.rows[0].set, z, (problem.rows[0].map.height,))
    else:
        low, high, _ = stack_intervals(problem)
    lower, upper = _flat_bounds(problem.box(), z, z.shape[1:])
    return Polyhedron(lower, upper, _matrix(problem), low, high)


def as_solution(answer: Answer, problem: Problem) -> Solution:
    shape = problem.z.shape
    x, active_limits = answer.x.view(shape), answer.active_limits.view(shape)
    return Solution(*answer._replace(x=x, active_limits=active_limits))


def _flat_bounds(bounds: Sequence[Tensor | None], z: Tensor, shape: Sequence[int]) -> list[Tensor]:
    """Both, as (samples or 1, entries). One that is absent is infinite."""
    filled = [
        constant(far, z.device) if bound is None else bound
        for bound, far in zip(bounds, (-math.inf, math.inf), strict=True)
    ]
    by_sample = [per_sample(each, z.shape[:1], len(shape)) for each in filled]
    return [each.expand(-1, *shape).flatten(1) for each in by_sample]


def _matrix(problem: Problem) -> Tensor:
    if len(problem.rows) > 1:
        return stack_matrices(problem).matrix
    return per_sample(problem.rows[0].map.matrix, problem.z.shape[:1], 2)
