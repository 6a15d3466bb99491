"""One call's point, sets and divergence: checked, and lowered to a problem."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..divergences import Divergence
from ..model.problem import Constraint, Objective, Problem, Rates
from ..sets.base import ConvexSet, check_set

_WORKING_DTYPES = (torch.float32, torch.float64)


class Call(NamedTuple):
    z: Tensor
    """In float32 or float64."""
    sets: tuple[ConvexSet, ...]
    divergence: Divergence | None
    linear: Tensor | None = None
    """The linear term of a quadratic program, whose `z` is zero."""

    @staticmethod
    def checked(z: Tensor, sets: tuple[ConvexSet, ...], divergence: Divergence | None) -> "Call":
        if not isinstance(z, Tensor):
            raise TypeError(f"z must be a tensor, but got {type(z).__name__}; try torch.as_tensor")
        if z.dtype not in _WORKING_DTYPES:
            if not z.is_floating_point():
                raise TypeError(f"z must have a floating-point dtype, but has {z.dtype}")
            z = z.float()
        if z.layout != torch.strided:
            raise TypeError(f"z must be a dense tensor, but has layout {z.layout}")
        if z.ndim == 0:
            raise ValueError("z must have at least one axis, but has shape (); try z[None]")
        return Call(z, sets, divergence)

    def problem(self) -> Problem:
        """Raises `ValueError` unless every shape fits."""
        z, sets, divergence, linear = self
        constraints = self.constraints()
        axes = max([1, *[each._span(z) for each in sets]])
        if divergence is None:
            return Problem(Objective(z), constraints, axes)
        axes = divergence._span(z, axes)
        centre, kind, weights, hessian, _, own = divergence._objective(z, axes)
        return Problem(Objective(centre, kind, weights, hessian, linear, own), constraints, axes)

    def constraints(self, is_known_to_fit: bool = False) -> list[Constraint]:
        """Only the first rate limit stays one. Any other becomes rows."""
        z = self.z
        has_rates = False
        constraints = []
        for owner, each in enumerate(self.sets):
            lowered = each._constraints(z) if is_known_to_fit else each._lowered(z)
            for convex, matrix, offset, _ in lowered:
                constraint = Constraint(convex, matrix, offset, owner)
                constraints.append(constraint.as_rows(z) if has_rates else constraint)
                has_rates = has_rates or type(convex) is Rates
        return constraints

    def snapshot(self) -> "Call":
        """A copy that later changes to the caller's tensors cannot reach."""
        sets = tuple([each.map_tensors(snapshot) for each in self.sets])
        divergence = None if self.divergence is None else self.divergence.map_tensors(snapshot)
        return Call(
            snapshot(self.z),
            sets,
            divergence,
            None if self.linear is None else snapshot(self.linear),
        )


def snapshot(tensor: Tensor) -> Tensor:
    """A copy with no graph."""
    tensor = tensor.detach()
    if tensor.layout == torch.strided and 0 in tensor.stride():
        # An expanded tensor stays expanded, since in full it may not fit in memory.
        core = tensor[tuple([slice(None) if step else slice(1) for step in tensor.stride()])]
        return core.clone().expand(tensor.shape)
    return tensor.clone()


def check_sets(sets: Sequence[object]) -> None:
    for index, each in enumerate(sets):
        if not isinstance(each, ConvexSet):
            check_set(each, f"set {index}")


def check_divergence(divergence: object) -> None:
    if divergence is not None and not isinstance(divergence, Divergence):
        raise TypeError(
            f"divergence must be Euclidean(), KL() or another Divergence, but got {divergence!r}"
        )
