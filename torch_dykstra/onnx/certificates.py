"""The acceptance test and the proof of infeasibility, as `certificates/compiled.py` has them.

Each row and each entry is judged by the size of its own terms, so that nothing large elsewhere can
excuse it. Every test is false for a NaN. The tolerances are an `Arithmetic`'s.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .arithmetic import Arithmetic
from .operations import dot


class Bounds(NamedTuple):
    lower: Tensor
    upper: Tensor


class Sum(NamedTuple):
    value: Tensor
    terms: Tensor
    """The sum of its terms' magnitudes."""


def is_crossed(bounds: Bounds) -> Tensor:
    lower, upper = bounds
    return (lower > upper) | (lower == math.inf) | (upper == -math.inf)


def named_bound(values: Tensor, y: Tensor, bounds: Bounds) -> Tensor:
    """The bound that a multiplier's sign names, or else the nearest value that is allowed."""
    # In onnxruntime a `where` costs several products, so an infinity is clamped in place of one.
    return torch.where(y == 0, values, y * math.inf).clamp(*bounds)


def row_residual(row: Sum, bound: Tensor, offset: Tensor) -> Sum:
    """|aᵀx - bound|. `offset` is the magnitude of what was moved from the row into its bounds."""
    return Sum((row.value - bound).abs(), row.terms + bound.abs() + offset)


def row_holds(residual: Sum, arithmetic: Arithmetic) -> Tensor:
    """Terms that overflowed excuse nothing."""
    return (residual.value <= arithmetic.slack * residual.terms) & (residual.terms < math.inf)


def is_stationary(residual: Sum, x: Tensor, box: Bounds, arithmetic: Arithmetic) -> Tensor:
    """`residual` is z - x - W⁻¹Aᵀy. A bound that `x` is on takes up one sign of it."""
    room = arithmetic.aim * x.abs() + arithmetic.rounding * residual.terms
    is_not_above = (residual.value <= room) | (x == box.upper)
    return is_not_above & ((residual.value >= -room) | (x == box.lower))


def proves_empty(normal: Sum, allowed: Sum, box: Bounds, arithmetic: Arithmetic) -> Tensor:
    """Farkas's lemma: all over the box, yᵀA x is more than the rows' bounds allow.

    `normal` is Aᵀy, and `allowed` is the product of `y` with the bounds that it names.
    """
    cancels = normal.value.abs() <= arithmetic.rounding * normal.terms
    corner = torch.where(cancels, 0, (normal.value * -math.inf).clamp(*box))
    gap = dot(normal.value, corner) - allowed.value
    return gap > arithmetic.slack * (dot(normal.terms, corner.abs()) + allowed.terms)
