"""The certificates of the CPU kernels: what a point or a ray must pass to earn a status.

A kernel computes each residual, and the size of its *terms*, in its own data layout. These
predicates judge them one at a time, so that nothing large elsewhere can excuse one. Each takes
scalars or vectors, and is false for a NaN.

- `CONVERGED` needs the KKT conditions: `row_holds` for each row, `cone_holds` for each cone, and
  `is_stationary` for each entry. Huge terms would excuse anything. So a Euclidean projection's
  multipliers must pass `is_credible`, or have their terms capped by `MOST_FROM_MULTIPLIERS`, and
  any other quadratic's gradient must pass `is_resolved`. A direct method needs only `stays_finite`.
- `INFEASIBLE` needs `proves_empty`, of two limits or of a sum of constraints (Farkas).
- `UNBOUNDED` needs a feasible point, and a ray along which the curvature `cancels`, each
  constraint `recedes`, and the slope `proves_unbounded`.
"""

from typing import Any

import numpy as np

from ..jit.compiler import inline
from .tolerances import LARGEST_MULTIPLIER, LEAST_DESCENT, MOST_CANCELLATION, ROUNDING

_AIM_PER_TOLERANCE = 2e-4
"""The error in x is the residual times the condition number, which this leaves room for."""
_LOOSEST_AIM = 2e-9
"""The active set must be right for the gradient's sake, however rough a point the caller allows."""
_TIGHTEST_AIM = 1e-14
"""A float64 sum of a few dozen terms is known no better."""


@inline
def aim(tol: float) -> float:
    """The tolerance that a solver works towards. It settles for `tol` once it stops improving."""
    with_room = min(_AIM_PER_TOLERANCE * tol, _LOOSEST_AIM)
    return min(tol, max(with_room, _TIGHTEST_AIM))


@inline
def _is_within(residual: Any, room: Any) -> Any:
    """Terms that overflowed excuse nothing: 0 times infinity is NaN."""
    return abs(residual) + 0 * room <= room


# Optimality


@inline
def meets(value: Any, bound: Any, terms: Any, tol: Any) -> Any:
    """Whether a row is on a finite bound. `value` is aᵀx, and `terms` is |a|ᵀ|x|."""
    return _is_within(value - bound, tol * (terms + abs(bound)))


@inline
def row_holds(value: Any, low: Any, high: Any, multiplier: Any, terms: Any, tol: Any) -> Any:
    """Whether a row is in its interval, and on the bound that its multiplier's sign names."""
    below_high = ((multiplier <= 0) & (value <= high)) | meets(value, high, terms, tol)
    return below_high & (((multiplier >= 0) & (value >= low)) | meets(value, low, terms, tol))


@inline
def cone_holds(residual: Any, terms: Any, tol: Any) -> Any:
    """Whether a cone's value s is in it, and its multiplier y is normal to it there.

    `residual` is an entry of s - Π(s + y), and `terms` is the largest of the cone's rows'.
    """
    return _is_within(residual, tol * terms)


@inline
def is_stationary(residual: Any, x: Any, terms: Any, tol: Any) -> Any:
    """For a free entry, `residual` is x - z + Aᵀy, and `terms` is |z| + |A|ᵀ|y|.

    For an entry on a bound, it is the part of that residual which the bound cannot carry.
    """
    return _is_within(residual, tol * abs(x) + ROUNDING * terms)


@inline
def is_credible(multiplier: Any, size: Any) -> Any:
    """Whether a unit row's multiplier leaves stationarity a meaning. `size` is ‖x‖₁ + ‖z‖₁."""
    return abs(multiplier) <= LARGEST_MULTIPLIER * size


@inline
def is_resolved(terms: Any, gradient: Any) -> Any:
    """Whether a gradient shows among its terms. Far along a ray they would excuse any point."""
    return terms <= MOST_CANCELLATION * gradient


@inline
def is_noise(x: Any, terms: Any) -> Any:
    """Whether a free entry may be set to 0, which a row whose terms all vanish needs to pass."""
    return abs(x) <= ROUNDING * terms


@inline
def stays_finite(value: Any) -> Any:
    """The test of a direct method, which is exact unless its data or its answer is not finite."""
    return value * 0 == 0


# Infeasibility


@inline
def cancels(total: Any, terms: Any, rounding: Any) -> Any:
    """Whether a sum counts as 0, such as an entry of Aᵀy for a ray y."""
    return _is_within(total, rounding * terms)


@inline
def proves_empty(gap: Any, terms: Any, precision: Any) -> Any:
    """Whether constraints miss each other by more than the rounding of their own tensors."""
    return (gap > precision * terms) | (gap == np.inf)


# Unboundedness


@inline
def recedes(change: Any, low: Any, high: Any, terms: Any, rounding: Any) -> Any:
    """Whether a value that has this change along a ray never comes to a bound."""
    is_free = ((change > 0) & (high == np.inf)) | ((change < 0) & (low == -np.inf))
    return is_free | cancels(change, terms, rounding)


@inline
def cone_recedes(head: Any, tail_norm: Any, terms: Any, rounding: Any) -> Any:
    """The same for a second-order cone, which must hold the change itself."""
    return (tail_norm <= head) | cancels(tail_norm - head, terms, rounding)


@inline
def proves_unbounded(slope: Any, terms: Any) -> Any:
    """Whether the cost falls along a ray by more than the ray's own error could explain."""
    return slope < -LEAST_DESCENT * terms
