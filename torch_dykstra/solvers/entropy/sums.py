"""Sums that keep their rounding errors. Plain ones would hide tiny entries behind large ones."""

from typing import Any

from ...jit.compiler import inline
from ...jit.pointers import Pointer
from ...jit.vectors import splat
from ...linalg.compiled.skyline import Matrix, coefficient


@inline
def two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """Knuth's: the sum, and its rounding error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inline
def row_product(a: Matrix, i: int, x: Pointer) -> tuple[Any, Any, Any]:
    """aᵀx, its rounding error, and |a|ᵀ|x|."""
    value = errors = terms = splat(x, 0)
    for k in range(a.starts[i], a.starts[i + 1]):
        term = coefficient(a, k) * x[a.columns[k]]
        value, error = two_sum(value, term)
        errors = errors + error
        terms = terms + abs(term)
    return value, errors, terms
