"""Bounds on each entry."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from ..model.problem import Constraint, Interval
from .arguments import Values
from .base import ConvexSet, worst


class Box(ConvexSet):
    """`lower ≤ x ≤ upper`, entry by entry. The bounds broadcast against `x`."""

    _tensors: ClassVar = {"lower": 0, "upper": 0}
    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Values = -math.inf, upper: Values = math.inf) -> None:
        super().__init__()
        self._hold("lower", lower, "Box's lower")
        self._hold("upper", upper, "Box's upper")

    def project(self, z: Tensor) -> Tensor:
        return z.clamp(self._held("lower", z).to(z), self._held("upper", z).to(z))

    def violation(self, x: Tensor) -> Tensor:
        lower, upper = self._held("lower", x).to(x), self._held("upper", x).to(x)
        return worst(torch.maximum(lower - x, x - upper), 1)

    def _constraints(self, z: Tensor) -> list[Constraint]:
        return [Constraint(Interval(self._held("lower", z), self._held("upper", z)))]
