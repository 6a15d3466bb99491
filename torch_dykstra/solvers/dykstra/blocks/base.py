"""What the cycle needs from a set."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....linalg.samples import any_on_host, choose, peak, widen
from ....model.mirror import Geometry
from ..thresholds import PROJECTION_ROUNDING, SUM_ROUNDING


class Visit(NamedTuple):
    """One projection. All but `u` are in the block's own space."""

    u: Tensor
    """The new iterate, in mirror coordinates."""
    increment: Tensor
    """The new increment, which is normal to the set at `point`."""
    move: Tensor
    """The increment's change, computed without cancellation."""
    point: Tensor
    """Where the set put the iterate."""
    shift: Tensor
    """How far that is from where the iterate was. Without a divergence it equals `move`."""


class Block:
    """The constraint `L x ∈ C` with its increment `y`, whose part in `z - x` is `Lᵀ y`.

    `L` is the identity unless `apply` and `transpose` say otherwise.
    """

    is_exact = True
    """Whether one visit projects onto the whole block."""
    noise = 1.0
    """The rounding error of a visit, relative to that of a sum."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.shape: Sequence[int] = geometry.start.shape

    def project(self, values: Tensor) -> Tensor:
        """The Euclidean projection onto `C`."""
        raise NotImplementedError

    def violation(self, x: Tensor) -> Tensor:
        """By how much `x` violates the block, as far as that is cheap to know."""
        return x[:, :0]

    def apply(self, x: Tensor) -> Tensor:
        return x

    def transpose(self, increment: Tensor) -> Tensor:
        return increment

    def nearest(self, v: Tensor) -> Tensor:
        """The projection under the divergence, in mirror coordinates."""
        return self.project(v)

    def visit(self, u: Tensor, increment: Tensor) -> Visit:
        v = u + increment
        landed = self.nearest(v)
        return self.arrive(u, landed, v - landed)

    def visit_at_once(self, u: Tensor, increment: Tensor) -> Visit:
        """A visit with no loop over rows, which may stop short of the projection."""
        return self.visit(u, increment)

    def arrive(self, u: Tensor, landed: Tensor, increment: Tensor) -> Visit:
        """The visit that took the iterate from `u` to `landed`."""
        move = u - landed
        if self.geometry.plain:
            return Visit(landed, increment, move, landed, move)
        point = self.geometry.point(landed)
        return Visit(landed, increment, move, point, self.geometry.point(u) - point)

    def repeats(self, visit: Visit, move: Tensor, limit: Tensor) -> Tensor:
        """How many times, up to `limit`, the increment can take `move` and keep its point."""

        def keeps_point(count: Tensor) -> Tensor:
            v = visit.u + visit.increment + widen(count, move) * move
            return peak(self.nearest(v) - visit.u) <= self.noise * PROJECTION_ROUNDING * peak(v)

        # The valid counts form an interval. Geometric means find its size, and halving its end.
        low, high = torch.where(keeps_point(limit), limit, 0), limit
        while any_on_host(is_open := high - low > (SUM_ROUNDING * high).clamp(min=1)):
            is_wide = high > 4 * (low + 1)
            middle = torch.where(is_wide, (low + 1).sqrt() * high.sqrt(), (low + high) / 2).floor()
            is_valid = keeps_point(middle)
            low = choose(is_open & is_valid, middle, low)
            high = choose(is_open & ~is_valid, middle, high)
        return low

    def multipliers(self, increment: Tensor) -> Sequence[Tensor]:
        """The increment as a multiplier for each of the block's constraints."""
        return [increment]

    def increment(self, multipliers: Sequence[Tensor]) -> Tensor:
        """The inverse of `multipliers`."""
        return multipliers[0]


class Intervals(Block):
    """A block whose `C` is a box."""

    lower: Tensor
    upper: Tensor

    def violation(self, x: Tensor) -> Tensor:
        values = self.apply(x)
        return values - values.clamp(self.lower, self.upper)

    def repeats(self, visit: Visit, move: Tensor, limit: Tensor) -> Tensor:
        """An increment may not change its sign, unless its interval is one point."""
        if not move.numel():
            return limit
        shrinks = (visit.increment * move.sign() <= 0) & (move != 0) & (self.lower != self.upper)
        counts = torch.where(shrinks, -visit.increment / move, math.inf)
        return counts.flatten(1).amin(-1).floor().minimum(limit)
