"""What the proof needs to know about each divergence `F`, and its Bregman remainder `D`."""

import math
from typing import Any

import torch
from torch import Tensor

from .region import Region
from .rounding import EPS, SMALLEST


class Squares:
    """`F = ½ Σ weights (x - z)²`."""

    def __init__(self, z: Tensor, divergence: Any) -> None:
        weights = None if divergence is None else divergence.weights
        self.z = z
        self.weights = (
            z.new_ones(()).expand_as(z) if weights is None else weights.to(z).expand_as(z)
        )

    def domain(self) -> tuple[Tensor, Tensor]:
        return self.z.new_tensor(-math.inf), self.z.new_tensor(math.inf)

    def enter(self, x: Tensor) -> Tensor:
        return x

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`∇F(x)`, and a bound on its rounding error."""
        gradient = self.weights * (x - self.z)
        return gradient, 2 * EPS * gradient.abs()

    def softness(self, x: Tensor, region: Region) -> tuple[Tensor, float]:
        """`(a, b)` such that `D(x + d, x) ≥ ‖d‖² / 2 (a + b ‖d‖)`."""
        return region.largest(1 / self.weights), 0

    def remainder(self, x: Tensor, radius: Tensor, region: Region) -> Tensor:
        """The most that `D(f, x)` can be within `radius` of `x`."""
        return region.largest(self.weights) * radius.square() / 2


class Entropy:
    """`F = Σ x log(x / z) - x + z`, with the methods of `Squares`."""

    def __init__(self, z: Tensor, divergence: Any) -> None:
        self.logits = z if divergence.log_input else z.log()
        self.masked = self.logits == -math.inf

    def domain(self) -> tuple[Tensor, Tensor]:
        zero = torch.zeros_like(self.logits)
        return zero, zero.masked_fill(~self.masked, math.inf)

    def enter(self, x: Tensor) -> Tensor:
        """`x`, with its underflows lifted to where `F` has a gradient."""
        return x.clamp(min=SMALLEST**2).masked_fill(self.masked, 0)

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_x, log_z = (t.masked_fill(self.masked, 0) for t in (x.log(), self.logits))
        return log_x - log_z, 4 * EPS * (log_x.abs() + log_z.abs())

    def softness(self, x: Tensor, region: Region) -> tuple[Tensor, float]:
        # The second derivative is 1 / x, and no entry between x and x + d exceeds max x + ‖d‖.
        return region.largest(x), 1

    def remainder(self, x: Tensor, radius: Tensor, region: Region) -> Tensor:
        # Entry by entry, D(x + d, x) ≤ |d| (1 + log(1 + |d| / x)).
        slopes = 1 + (x + region.spread(radius)).log() - x.log()
        return radius * region.norm(slopes.masked_fill(self.masked, 0))
