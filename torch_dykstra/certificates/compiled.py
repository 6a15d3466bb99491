"""The test that an answer must pass to be called converged: the KKT conditions, one at a time.

Each row and each entry is judged by the size of its own terms, so that nothing large elsewhere can
excuse it. Every function takes scalars or vectors, and is false for a NaN.
"""

from typing import Any

import numpy as np

from ..jit.compiler import inline
from .tolerances import LARGEST_MULTIPLIER, ROUNDING


@inline
def aim(tol: float) -> float:
    """What a solver works towards. It settles for `tol` only once it stops improving."""
    return min(tol, max(min(2e-4 * tol, 2e-9), 1e-14))


@inline
def _is_within(miss: Any, room: Any) -> Any:
    """Terms that overflowed excuse nothing: 0 times infinity is NaN."""
    return abs(miss) + 0 * room <= room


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
def is_stationary(residual: Any, x: Any, terms: Any, tol: Any) -> Any:
    """For a free entry, `residual` is x - z + Aᵀy, and `terms` is |z| + |A|ᵀ|y|.

    For an entry on a bound, it is the part of that residual which the bound cannot carry.
    """
    return _is_within(residual, tol * abs(x) + ROUNDING * terms)


@inline
def is_noise(x: Any, terms: Any) -> Any:
    """Whether a free entry may be set to 0, which a row whose terms all vanish needs to pass."""
    return abs(x) <= ROUNDING * terms


@inline
def proves_empty(gap: Any, terms: Any, precision: Any) -> Any:
    """Whether constraints miss each other by more than the rounding of their own tensors."""
    return (gap > precision * terms) | (gap == np.inf)


@inline
def stays_finite(value: Any) -> Any:
    """The test of a direct method, which is exact unless its data or its answer is not finite."""
    return value * 0 == 0


@inline
def is_credible(multiplier: Any, size: Any) -> Any:
    """Whether a unit row's multiplier leaves stationarity a meaning. `size` is ‖x‖₁ + ‖z‖₁."""
    return abs(multiplier) <= LARGEST_MULTIPLIER * size
