"""What a solver is asked for, and what it hands back. Every tensor begins with the batch axis."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from ..linalg.samples import choose
from .problem import Problem

_STRICTER = 1e-4
"""Of `tol`, for curved sets. Where they only touch, the error is the root of the residual."""


class Settings(NamedTuple):
    tol: float
    precision: float
    """The epsilon of the coarsest dtype among the constraints' tensors."""
    max_cycles: int
    start: Tensor | None = None
    """A guess at the multipliers."""
    unwatched: bool = False
    """Whether the caller asked to ignore failures, so that no status need be read."""

    @property
    def slack(self) -> float:
        """By how much of its own terms a constraint may be violated."""
        return max(self.tol, 2 * self.precision)

    @property
    def strict(self) -> float:
        """The same for curved sets."""
        return max(_STRICTER * self.tol, 2 * self.precision)


class Solution(NamedTuple):
    x: Tensor
    multipliers: Tensor
    """`(batch, m)`: for each row, positive at its upper bound; then each curved set's normal."""
    active_rows: Tensor
    """Per multiplier, as int8: 1 if a row is active at its upper bound, -1 at its lower, else 0."""
    active_limits: Tensor
    """Per entry of `x`, as int8: the bits of `activity.py` for its bound and its rate limit."""
    status: Tensor
    cycles: Tensor

    def unless(self, is_replaced: Tensor, other: "Solution") -> "Solution":
        """With `other`'s samples where `is_replaced`."""
        pairs = zip(other, self, strict=True)
        return Solution._make(choose(is_replaced, new.to(old), old) for new, old in pairs)


class ActiveSet(NamedTuple):
    """Where the KKT system is linearised.

    A Euclidean projection onto a polyhedron needs no `x` and no `multipliers`. Nor does its problem
    then keep `z`, any bound or any offset: only its maps are there.
    """

    active_rows: Tensor
    active_limits: Tensor
    x: Tensor | None = None
    multipliers: Tensor | None = None


class Adjoint(NamedTuple):
    """The solution of `H v + Lᵀ μ = g` and `(I - J) (L v - h) = J μ`, on the active limits.

    `H` is the objective's Hessian, and `J` the Jacobian of the projection onto the sets at
    `L x + b + y`: 0 for an active row, and 1 for any other.
    """

    v: Tensor
    mu: Tensor
    unsolved: Tensor | None = None
    """Per sample. None if the solver cannot fail."""


class History(NamedTuple):
    """A record of every cycle. Each field has a leading cycle axis; entry 0 is after cycle 1."""

    x: Tensor
    """The iterate."""
    dual_value: Tensor
    """Birgin and Raydan's c, which rises to the squared distance."""
    increment_change: Tensor
    """Their c_I: the squared change of the increments in one cycle."""
    increment_total: Tensor
    """Their c_L: the running sum of c_I."""


Found = TypeVar("Found", Solution, Adjoint)


def picked(tensors: Sequence[Tensor | None], samples: Any) -> list[Any]:
    return [t if t is None else t[samples] for t in tensors]


def redone(
    found: Found, left: Tensor, problem: Problem, again: Callable[[Problem, Any], Found]
) -> Found:
    """`found`, with other answers for the samples that are `left`."""
    samples = left.nonzero()[:, 0]
    if not len(samples):
        return found
    if len(samples) == len(left):
        return again(problem, slice(None))
    parts: Sequence[Tensor | None]
    if problem.user_written():  # Its tensors cannot be told apart by sample.
        parts = picked(again(problem, slice(None)), samples)
    else:
        parts = again(problem.select(samples), samples)
    for whole, part in zip(found, parts, strict=True):
        assert whole is not None
        whole[samples] = 0 if part is None else part
    return found
