"""Linear constraints, one row at a time (Hildreth's method)."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ....linalg.samples import map_finite
from ....model.mirror import Geometry
from ....model.problem import Constraint
from .base import Intervals, Visit
from .groups import Schedule, schedule
from .roots import find_move

_LONGEST_STEP = 1.9
"""Over the Gram matrix's norm. A gradient step raises the dual for any length below 2."""


class RowBlock(Intervals):
    """Rows scaled to unit length. The increment holds one multiplier for each."""

    is_exact = False

    def __init__(self, geometry: Geometry, constraint: Constraint) -> None:
        super().__init__(geometry)
        (lower, upper), rows, offset, _ = constraint
        assert rows is not None
        self.rows, self.lengths = rows.unit_rows()
        self.shape = rows.shape(geometry.start.shape)

        def scaled(bound: Tensor | None, far: float) -> Tensor:
            if bound is None:
                return self.lengths.new_full((1,), far)
            moved = bound.double() if offset is None else bound - offset
            return map_finite(moved, lambda finite: finite / self.lengths)

        self.lower = scaled(lower, -math.inf)
        self.upper = scaled(upper, math.inf)

    def apply(self, x: Tensor) -> Tensor:
        return self.rows.apply(x)

    def transpose(self, increment: Tensor) -> Tensor:
        return self.rows.transpose(increment, self.geometry.start.shape)

    def multipliers(self, increment: Tensor) -> Sequence[Tensor]:
        return [increment / self.lengths]

    def increment(self, multipliers: Sequence[Tensor]) -> Tensor:
        return multipliers[0] * self.lengths

    def visit(self, u: Tensor, increment: Tensor) -> Visit:
        if not self.rows.height:
            return Visit(u, *[increment] * 4)
        sweep = self._sweep_linear if self.geometry.linear else self._sweep_mirror
        order = self._schedule.order
        if order is None:
            return sweep(u, increment)
        u, *by_row = sweep(u, increment[..., order])
        return Visit(u, *[each[..., self._inverse_order] for each in by_row])

    @cached_property
    def _schedule(self) -> Schedule:
        return schedule(self.rows, self.lower, self.upper, self.geometry.start.shape)

    @cached_property
    def _inverse_order(self) -> Tensor:
        assert self._schedule.order is not None
        return self._schedule.order.argsort()

    def _by_group(self, by_row: Tensor) -> Sequence[Tensor]:
        return by_row.split([each.rows.height for each in self._schedule.groups], -1)

    @cached_property
    def _metric(self) -> tuple[list[Tensor], Tensor | None]:
        """Each group's move in `x` per unit of row value, and the row value per multiplier."""
        groups = self._schedule.groups
        if self.geometry.plain:
            return [each.a for each in groups], None
        slope = self.geometry.slope(self.geometry.start)
        directions, gains = [], []
        for each in groups:
            direction = each.a * each.entries(slope)
            gain = each.total(each.a * direction)
            gains.append(gain.masked_fill(gain == 0, 1))
            directions.append(direction / each.spread(gains[-1]))
        return directions, torch.cat(gains, -1)

    def _sweep_linear(self, u: Tensor, increment: Tensor) -> Visit:
        """Under weights, a row's projection is a clip of its value."""
        directions, gains = self._metric
        handed = self._by_group(increment if gains is None else increment * gains)
        x = self.rows.columns(self.geometry.point(u))
        unclipped, points, shifts = [], [], []
        for each, direction, y in zip(self._schedule.groups, directions, handed, strict=True):
            value = each.total(each.gather(x) * each.a)
            unclipped.append(value + y)
            points.append(unclipped[-1].clamp(each.lower, each.upper))
            shifts.append(value - points[-1])
            x = each.lower_by(x, shifts[-1], direction)
        point, shift = torch.cat(points, -1), torch.cat(shifts, -1)
        normal = torch.cat(unclipped, -1) - point
        u = self.geometry.lift(self.rows.restore(x, u.shape))
        if gains is None:
            return Visit(u, normal, shift, point, shift)
        return Visit(u, normal / gains, shift / gains, point, shift)

    def _sweep_mirror(self, u: Tensor, increment: Tensor) -> Visit:
        """Under any other divergence, it is a root."""
        x = self.geometry.point(u)
        moves, points, shifts = [], [], []
        for each, y in zip(self._schedule.groups, self._by_group(increment), strict=True):
            before = each.total(each.entries(x) * each.a)
            moves.append(find_move(self.geometry, each, u, y))
            u = each.moved(u, moves[-1])
            x = self.geometry.point(u)
            after = each.total(each.entries(x) * each.a).clamp(each.lower, each.upper)
            new_y = y + moves[-1]
            points.append(torch.where(new_y > 0, each.upper, each.lower.where(new_y < 0, after)))
            shifts.append(before - points[-1])
        move = torch.cat(moves, -1)
        return Visit(u, increment + move, move, torch.cat(points, -1), torch.cat(shifts, -1))

    def visit_at_once(self, u: Tensor, increment: Tensor) -> Visit:
        if not self.geometry.linear or not self.rows.height:
            return self.visit(u, increment)
        value = self.apply(self.geometry.point(u))
        unclipped = value + increment * self._stiffness
        point = unclipped.clamp(self.lower, self.upper)
        move = (value - point) / self._stiffness
        increment = (unclipped - point) / self._stiffness
        return Visit(u - self.transpose(move), increment, move, point, value - point)

    @cached_property
    def _stiffness(self) -> Tensor:
        """The inverse of a step along every row at once that is sure to raise the dual."""
        rows = self.rows
        shape = self.geometry.start.shape
        slope = self.geometry.slope(self.geometry.start)
        gains = rows.square().apply(slope)
        gains = gains.masked_fill(gains == 0, 1)
        if rows.indices is None and self.geometry.plain:
            norm = torch.linalg.matrix_norm(rows.matrix.nan_to_num(0, 0, 0), 2)[..., None].square()
        else:
            # Gershgorin's bound on the Gram matrix of the rows, once they have unit gain.
            sizes = rows.abs()
            unit = gains.rsqrt()
            norm = (unit * sizes.apply(slope * sizes.transpose(unit, shape))).amax(-1, keepdim=True)
        return gains * (norm / _LONGEST_STEP).clamp(min=1)
