"""The constraints, in the form that the proofs work on."""

import copy
import math

import torch
from torch import Tensor

from ...linalg.maps import LinearMap
from ...model.problem import Constraint, Interval, Problem
from ...model.standard_form import spread, stack_intervals, stack_matrices
from .rounding import RoundedCurved, Rows


class Region:
    """A box, rows and curved sets, within the objective's domain.

    After the problem's own rows come its rate limit's, and then those that make `L x + b`
    symmetric for a set of symmetric matrices. Where `x` itself must be, `transposed` says so.
    """

    def __init__(self, problem: Problem, lower: Tensor, upper: Tensor) -> None:
        problem, z = problem.double(), problem.z
        self.problem = problem
        width = z.shape[1:].numel()
        self.curved = [RoundedCurved(each, z.shape) for each in problem.curved]
        symmetric = [each.constraint for each in self.curved if each.module._symmetric]
        hidden = [_symmetry(each, z) for each in symmetric if each.map is not None]
        linear = Problem(
            problem.objective, [*problem.without_rates().rows, *hidden], problem.axes
        ).without_empty_rows()
        self.rows = Rows(stack_matrices(linear), *stack_intervals(linear)[:2], width)

        places = torch.arange(width, device=z.device)
        is_symmetric = len(hidden) < len(symmetric)
        self.transposed = places.view(z.shape[1:]).mT.flatten() if is_symmetric else places
        box = problem.box()
        lower = lower.maximum(spread(box.lower, z, -math.inf)).expand(len(z), -1)
        upper = upper.minimum(spread(box.upper, z, math.inf)).expand(len(z), -1)
        self._bound(lower, upper)

    def _bound(self, lower: Tensor, upper: Tensor) -> None:
        self.lower = lower.maximum(lower[:, self.transposed])
        self.upper = upper.minimum(upper[:, self.transposed])
        self.free = self.lower != self.upper
        self.row_gain = self.rows.gain(self.free)

    def holding(self, is_pinned: Tensor, x: Tensor) -> "Region":
        """The part of the region in which some entries are those of `x`."""
        part = copy.copy(self)
        part._bound(x.where(is_pinned, self.lower), x.where(is_pinned, self.upper))
        return part

    def symmetrized(self, x: Tensor) -> Tensor:
        return (x + x[..., self.transposed]) / 2

    def settle(self, x: Tensor) -> Tensor:
        """`x`, made to meet those constraints that floating point can meet exactly."""
        return self.symmetrized(x).clamp(self.lower, self.upper)


def _symmetry(constraint: Constraint, z: Tensor) -> Constraint:
    """The equalities `L x + b = (L x + b)ᵀ`, or no rows at all if every `x` meets them."""
    convex, matrix, offset, _ = constraint
    assert matrix is not None
    swap = torch.arange(matrix.height, device=z.device).view(convex.view).mT.flatten()
    entries, indices = matrix[:2]
    if indices is None:
        matrix = matrix.with_entries(entries - entries[..., swap, :])
    else:
        indices = torch.cat([indices, torch.stack([swap[indices[0]], indices[1]])], 1)
        matrix = matrix.with_entries(torch.cat([entries, -entries], -1), indices)
        matrix = matrix.coalesced(z.shape[matrix.axis :].numel())
    if offset is not None:
        offset = offset.expand(*offset.shape[:-1], len(swap))
        offset = offset - offset[..., swap]
    if not matrix.matrix.any():
        matrix = LinearMap(z.new_zeros(0, z.shape[-1]))
    return Constraint(Interval(z.new_zeros(()), z.new_zeros(())), matrix, offset)
