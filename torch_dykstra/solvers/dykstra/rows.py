"""Linear constraints, one row at a time (Hildreth's method)."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ...linalg.samples import map_finite
from ...model.mirror import Geometry
from ...model.problem import Constraint
from .block import Intervals, Visit
from .groups import Group, group
from .roots import find_move


class RowBlock(Intervals):
    """Rows scaled to unit length. The increment holds one multiplier for each."""

    exact = False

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

        self.lower, self.upper = scaled(lower, -math.inf), scaled(upper, math.inf)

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
        groups, order = self._groups
        ordered = increment if order is None else increment[..., order]
        held = ordered.split([each.rows.height for each in groups], -1)
        sweep = self._sweep_linear if self.geometry.linear else self._sweep_mirror
        u, *columns = sweep(u, ordered, held)
        if order is not None:
            columns = [column[..., self._unorder] for column in columns]
        return Visit(u, *columns)

    @cached_property
    def _groups(self) -> tuple[list[Group], Tensor | None]:
        return group(self.rows, self.lower, self.upper, self.geometry.start.shape)

    @cached_property
    def _unorder(self) -> Tensor | None:
        order = self._groups[1]
        return None if order is None else order.argsort()

    @cached_property
    def _metric(self) -> tuple[list[Tensor], Tensor | None]:
        """Each group's move in `x` per unit of row value, and the row value per multiplier."""
        groups = self._groups[0]
        if self.geometry.plain:
            return [each.a for each in groups], None
        slope = self.geometry.slope(self.geometry.start)
        pushes = [each.a * each.entries(slope) for each in groups]
        gains = [each.total(each.a * push) for each, push in zip(groups, pushes, strict=True)]
        gains = [gain.masked_fill(gain == 0, 1) for gain in gains]
        units = [p / each.spread(g) for each, p, g in zip(groups, pushes, gains, strict=True)]
        return units, torch.cat(gains, -1)

    def _sweep_linear(self, u: Tensor, increment: Tensor, held: Sequence[Tensor]) -> list[Tensor]:
        directions, gains = self._metric
        if gains is not None:
            held = (increment * gains).split([part.shape[-1] for part in held], -1)
        x = self.rows.columns(self.geometry.point(u))
        wishes, points, shifts = [], [], []
        for each, direction, multiplier in zip(self._groups[0], directions, held, strict=True):
            value = each.total(each.gather(x) * each.a)
            wishes.append(value + multiplier)
            points.append(wishes[-1].clamp(each.lower, each.upper))
            shifts.append(value - points[-1])
            x = each.lower_by(x, shifts[-1], direction)
        wish, point, shift = (torch.cat(parts, -1) for parts in (wishes, points, shifts))
        u = self.geometry.lift(self.rows.restore(x, u.shape))
        if gains is None:
            return [u, wish - point, shift, point, shift]
        return [u, (wish - point) / gains, shift / gains, point, shift]

    def _sweep_mirror(self, u: Tensor, increment: Tensor, held: Sequence[Tensor]) -> list[Tensor]:
        x = self.geometry.point(u)
        moves, points, shifts = [], [], []
        for each, multiplier in zip(self._groups[0], held, strict=True):
            before = each.total(each.entries(x) * each.a)
            moves.append(find_move(self.geometry, each, u, multiplier))
            u = each.moved(u, moves[-1])
            x = self.geometry.point(u)
            after = each.total(each.entries(x) * each.a).clamp(each.lower, each.upper)
            side = multiplier + moves[-1]
            points.append(torch.where(side > 0, each.upper, each.lower.where(side < 0, after)))
            shifts.append(before - points[-1])
        move, point, shift = (torch.cat(parts, -1) for parts in (moves, points, shifts))
        return [u, increment + move, move, point, shift]

    def visit_at_once(self, u: Tensor, increment: Tensor) -> Visit:
        if not self.geometry.linear or not self.rows.height:
            return self.visit(u, increment)
        value = self.apply(self.geometry.point(u))
        wish = value + increment * self._stiffness
        point = wish.clamp(self.lower, self.upper)
        move = (value - point) / self._stiffness
        increment = (wish - point) / self._stiffness
        return Visit(u - self.transpose(move), increment, move, point, value - point)

    @cached_property
    def _stiffness(self) -> Tensor:
        """The inverse of a step along every row at once that is sure to raise the dual."""
        rows, shape = self.rows, self.geometry.start.shape
        slope = self.geometry.slope(self.geometry.start)
        gains = rows.square().apply(slope)
        gains = gains.masked_fill(gains == 0, 1)
        if rows.indices is None and self.geometry.plain:
            norm = torch.linalg.matrix_norm(rows.matrix.nan_to_num(0, 0, 0), 2)[..., None].square()
        else:
            # Gershgorin's bound on the Gram matrix of the rows, once they have unit gain.
            rows, unit = rows.abs(), gains.rsqrt()
            norm = (unit * rows.apply(slope * rows.transpose(unit, shape))).amax(-1, keepdim=True)
        return gains * (norm / 1.9).clamp(min=1)
