"""A simplex: bounds at zero, and a given sum."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ....model.mirror import Entropy, Geometry
from ....model.problem import Constraint
from ..thresholds import PROJECTION_ROUNDING
from .base import Block, Visit
from .groups import Group
from .roots import LOG_ZERO, find_move


class SimplexBlock(Block):
    """Its increment is a level, which is the sum's multiplier, less those of the bounds."""

    def __init__(self, geometry: Geometry, constraint: Constraint) -> None:
        super().__init__(geometry)
        assert constraint.map is not None
        self.rows = constraint.map
        self.total = constraint.set.upper.double()

    @cached_property
    def _floor(self) -> Tensor:
        """The mirror image of 0."""
        zero = self.total.new_zeros(())
        return self.geometry.limits(zero, zero + math.inf)[0]

    def _totals(self) -> Tensor:
        """With the axes of `x`."""
        return self.rows.restore(self.total.expand(self.rows.shape(self.shape)), ())

    def _level(self, increment: Tensor) -> Tensor:
        """The bounds only lower the increment, and they leave the positive entries alone."""
        return increment.amax(self.rows.axis, keepdim=True)

    def project(self, values: Tensor) -> Tensor:
        """A sort finds the support. The level is then summed again, for the unrolled gradient."""
        entries = self.rows.columns(values)
        entries = entries - entries.detach().amax(-1, keepdim=True)
        counts = torch.arange(1, entries.shape[-1] + 1, device=entries.device)
        sums = entries.detach().sort(-1, descending=True).values.cumsum(-1)
        support = entries >= ((sums - self.total.detach()) / counts).amax(-1, keepdim=True)
        excess = (entries * support).sum(-1, keepdim=True) - self.total
        level = excess / support.sum(-1, keepdim=True).clamp(min=1)
        return self.rows.restore((entries - level) * support, self.shape)

    def visit(self, u: Tensor, increment: Tensor) -> Visit:
        if self.geometry.plain:
            return super().visit(u, increment)
        if isinstance(self.geometry, Entropy):
            # The increment is constant along the sum, so it does not change the projection.
            move = self._log_excess(self.geometry, u).expand_as(u)
            return self.arrive(u, u - move, increment + move)._replace(move=move)
        level = self._level(increment)
        unbounded = u + (increment - level)
        row = Group(self.rows, self.total, self.total, self.shape)
        move = find_move(self.geometry, row, unbounded, self.rows.columns(level), self._floor)
        landed = (unbounded - self.rows.restore(move, ())).clamp(min=self._floor)
        return self.arrive(u, landed, increment + (u - landed))

    def _log_excess(self, geometry: Entropy, u: Tensor) -> Tensor:
        """log(Σ x / total), which softmax takes off the logits."""
        axis = self.rows.axis
        total = self._totals()
        is_masked = geometry.pinned.all(axis, keepdim=True)
        log_sum = geometry.logits(u).masked_fill(is_masked, 0).logsumexp(axis, keepdim=True)
        log_total = total.masked_fill(total <= 0, 1).log().masked_fill(total <= 0, LOG_ZERO)
        return (log_sum - log_total) * ~is_masked

    def repeats(self, visit: Visit, move: Tensor, limit: Tensor) -> Tensor:
        if self.geometry.plain:
            return super().repeats(visit, move, limit)
        # The level is free, but no bound's multiplier may change its sign.
        is_on_bound = visit.u <= self._floor
        multipliers = self._level(visit.increment) - visit.increment
        decrease = move - self._level(move.masked_fill(is_on_bound, -math.inf))
        counts = torch.where(is_on_bound & (decrease > 0), multipliers / decrease, math.inf)
        return counts.flatten(1).amin(-1).floor().minimum(limit)

    def multipliers(self, increment: Tensor) -> Sequence[Tensor]:
        level = self._level(increment)
        on_bounds = increment - level
        noise = PROJECTION_ROUNDING * (level.abs() + self._totals().abs())
        return [on_bounds.masked_fill(on_bounds >= -noise, 0), self.rows.columns(level)]

    def increment(self, multipliers: Sequence[Tensor]) -> Tensor:
        on_bounds, on_sum = multipliers
        level = self.rows.restore(on_sum, ()).expand(self.shape)
        return level if isinstance(self.geometry, Entropy) else level + on_bounds
