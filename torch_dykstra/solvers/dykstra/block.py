"""What the cycle needs from a set."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.samples import any_on_host, choose, peak, widen
from ...model.mirror import Geometry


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

    exact = True
    """Whether one visit projects onto the whole block."""
    noise = 1.0
    """The rounding error of a visit, relative to that of a sum."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.shape: Sequence[int] = geometry.start.shape

    def project(self, values: Tensor) -> Tensor:
        """The Euclidean projection onto `C`."""
        raise NotImplementedError

    def excess(self, x: Tensor) -> Tensor:
        """By how much `x` misses the block, as far as that is cheap to know."""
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
        move = u - landed
        if self.geometry.plain:
            return Visit(landed, increment, move, landed, move)
        point = self.geometry.point(landed)
        return Visit(landed, increment, move, point, self.geometry.point(u) - point)

    def room(self, visit: Visit, move: Tensor, limit: Tensor) -> Tensor:
        """How many times, up to `limit`, the increment can take `move` and keep its point."""
        eps = torch.finfo(move.dtype).eps

        def holds(times: Tensor) -> Tensor:
            v = visit.u + visit.increment + widen(times, move) * move
            return peak(self.nearest(v) - visit.u) <= 8 * self.noise * eps * peak(v)

        # The valid counts form an interval. Geometric means find its size, and halving its end.
        low, high = torch.where(holds(limit), limit, 0), limit
        while any_on_host(undecided := high - low > (4 * eps * high).clamp(min=1)):
            wide = high > 4 * low + 4
            middle = torch.where(wide, (low + 1).sqrt() * high.sqrt(), (low + high) / 2).floor()
            valid = holds(middle)
            low = choose(undecided & valid, middle, low)
            high = choose(undecided & ~valid, middle, high)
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

    def excess(self, x: Tensor) -> Tensor:
        values = self.apply(x)
        return values - values.clamp(self.lower, self.upper)

    def room(self, visit: Visit, move: Tensor, limit: Tensor) -> Tensor:
        if not move.numel():
            return limit
        objects = (visit.increment * move.sign() <= 0) & (move != 0) & (self.lower != self.upper)
        times = torch.where(objects, -visit.increment / move, math.inf)
        return times.flatten(1).amin(-1).floor().minimum(limit)
