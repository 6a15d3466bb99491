"""Bounds on each entry."""

import math

import torch
from torch import Tensor

from ..arguments import Values, as_tensor, check_fits
from ..polyhedron import Polyhedron
from .base import ConvexSet, on_device, worst


class Box(ConvexSet):
    """`lower ≤ x ≤ upper`, entry by entry. The bounds broadcast against `x`."""

    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Values = -math.inf, upper: Values = math.inf) -> None:
        super().__init__()
        self.lower = as_tensor(lower, "Box's lower")
        self.upper = as_tensor(upper, "Box's upper")

    def project(self, z: Tensor) -> Tensor:
        return z.clamp(self.lower.to(z), self.upper.to(z))

    def violation(self, x: Tensor) -> Tensor:
        return worst(torch.maximum(self.lower.to(x) - x, x - self.upper.to(x)), 1)

    def _check(self, z: Tensor) -> None:
        check_fits(self.lower, z.shape, "Box's lower", z)
        check_fits(self.upper, z.shape, "Box's upper", z)

    def _polyhedron(self, z: Tensor) -> Polyhedron:
        return Polyhedron(on_device(self.lower, z), on_device(self.upper, z))
