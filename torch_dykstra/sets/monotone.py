"""Entries in order."""

import math

from torch import Tensor

from ..linalg.maps import DIFFERENCE, LinearMap, differences
from ..model.problem import Constraint, Interval, static
from .base import CompositeSet, worst


class Monotone(CompositeSet):
    """`x[i] ≤ x[i + 1]` along the last axis, or the reverse if not `increasing`."""

    def __init__(self, increasing: bool = True) -> None:
        super().__init__()
        if not isinstance(increasing, bool):
            raise TypeError(f"Monotone's increasing must be True or False, but got {increasing!r}")
        self.increasing = increasing

    def extra_repr(self) -> str:
        return "" if self.increasing else "increasing=False"

    def violation(self, x: Tensor) -> Tensor:
        return worst(-x.diff() if self.increasing else x.diff(), 1) / math.sqrt(2)

    def _constraints(self, z: Tensor) -> list[Constraint]:
        entries, indices, height, *_ = differences(static(z.shape[-1]), 1, z, first=1)
        zero = z.new_zeros(())
        interval = Interval(zero, None) if self.increasing else Interval(None, zero)
        return [Constraint(interval, LinearMap(entries, indices, height, pattern=DIFFERENCE))]
