"""The solvers that were bound last, found again by their structure.

So a backward pass has the analysis and the factors of its forward pass, and a later call has those
of an earlier one. The matrices are compared byte by byte, since an edit through `.data` or NumPy
leaves no other trace.
"""

from collections import deque
from typing import Any, NamedTuple

from torch import Tensor

from ..linalg.maps import LinearMap
from ..model.problem import Opaque, Problem
from ..runtime.storage import contents
from .protocol import Bound, Solver

_MOST_KEPT = 16
"""Enough for the constrained layers of one model. A layer that repeats a call holds its own."""
_MOST_ENTRIES = 2**20
"""In a structure's matrices. What is kept outlives the call, so it must stay modest."""


class _Entry(NamedTuple):
    solver: Solver
    structure: list[Any]
    matrices: list[Any]
    bound: Bound


_KEPT: deque[_Entry] = deque(maxlen=_MOST_KEPT)
"""The newest first. Finding one does not renew it, so that a reader changes nothing."""


def bound(solver: Solver, problem: Problem) -> Bound:
    """`solver.bind(problem)`, or an earlier one's result."""
    if not solver.is_kept or not problem.z.is_cpu:
        return solver.bind(problem)
    structure, tensors = _structure(problem)
    if not has_fixed_matrices(problem) or sum([each.numel() for each in tensors]) > _MOST_ENTRIES:
        return solver.bind(problem)
    matrices = [contents(each, each.nbytes) for each in tensors]
    for entry in tuple(_KEPT):  # A copy, since another thread may add to it.
        if entry.solver is solver and entry.structure == structure and entry.matrices == matrices:
            return entry.bound
    fresh = solver.bind(_with_own_matrices(problem, tensors))
    _KEPT.appendleft(_Entry(solver, structure, matrices, fresh))
    return fresh


def _maps(problem: Problem) -> list[LinearMap]:
    maps = [problem.objective.hessian, *[each.map for each in problem.constraints]]
    return [each for each in maps if each is not None]


def _structure(problem: Problem) -> tuple[list[Any], list[Tensor]]:
    """All that `bind` may depend on: plain values, and the tensors of the matrices.

    An `Opaque` holds its tensors in its first field, and a `LinearMap` in its first two.
    """
    z, kind, weights, hessian, linear, _ = problem.objective
    structure = [z.shape[1:], z.dtype, kind, weights is None, hessian is None, linear is None]
    tensors = [] if weights is None else [weights]
    for convex, matrix, _, _ in problem.constraints:
        structure += (convex[1:] if type(convex) is Opaque else type(convex), matrix is None)
    for matrix in _maps(problem):
        structure += matrix[2:]
        tensors += [each for each in matrix[:2] if each is not None]
    structure += [(each.shape, each.dtype) for each in tensors]
    return structure, tensors


def has_fixed_matrices(problem: Problem) -> bool:
    """Whether the batch shares every matrix. One that is per sample seldom comes again."""
    rank, weights = problem.z.ndim, problem.objective.weights
    if weights is not None and weights.ndim == rank and len(weights) > 1:
        return False
    for each in _maps(problem):
        if each.matrix.ndim == each.rank_per_sample(rank) and len(each.matrix) > 1:
            return False
    return True


def _with_own_matrices(problem: Problem, matrices: list[Tensor]) -> Problem:
    """The caller's may be changed or freed while the bound solver lives."""
    copies = {id(each): each.detach().clone() for each in matrices}
    return problem.map_tensors(lambda each: copies.get(id(each), each))
