"""The sets that one visit projects onto."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import torch
from torch import Tensor

from ...linalg.dense import pinv
from ...linalg.maps import LinearMap
from ...model.curved import Curved
from ...model.limits import limit_forces
from ...model.mirror import Entropy, Geometry
from ...model.problem import LOGITS, Constraint, Problem
from ...model.solution import Settings, Solution
from .block import Block, Intervals, Visit
from .groups import Group
from .roots import find_move
from .rows import RowBlock

Exactly: TypeAlias = Callable[[Problem, Settings], Solution]
"""A solver for what has no closed form."""


class SetBlock(Block):
    """A set that is known only through its own methods, on `x` or on some of its entries."""

    noise = 4.0

    def __init__(self, geometry: Geometry, constraint: Constraint) -> None:
        super().__init__(geometry)
        self.curved = Curved(constraint, self.shape)

    def project(self, values: Tensor) -> Tensor:
        curved, flat = self.curved, values.flatten(1)
        point = curved.project(curved.values(flat))
        point = point if curved.constraint.offset is None else point - curved.offset(flat)
        if curved.constraint.map is not None:
            point = curved.transpose(point) + (flat - curved.transpose(curved.apply(flat)))
        return point.reshape(values.shape)

    def multipliers(self, increment: Tensor) -> Sequence[Tensor]:
        return [self.curved.constraint.apply(increment)]

    def increment(self, multipliers: Sequence[Tensor]) -> Tensor:
        return self.curved.constraint.transpose(multipliers[0], self.shape)


class BoxBlock(Intervals):
    def __init__(self, geometry: Geometry, constraint: Constraint) -> None:
        super().__init__(geometry)
        self.lower, self.upper = (bound.double() for bound in constraint.set)

    @cached_property
    def _limits(self) -> tuple[Tensor, Tensor]:
        return self.geometry.limits(self.lower, self.upper)

    def nearest(self, v: Tensor) -> Tensor:
        return v.clamp(*self._limits)


class AffineBlock(Block):
    """Dense equalities, factorised once. The rows may be dependent."""

    def __init__(self, geometry: Geometry, constraint: Constraint) -> None:
        super().__init__(geometry)
        self.equations = RowBlock(geometry, constraint)

    @cached_property
    def inverse(self) -> LinearMap:
        rows = self.equations.rows
        # A NaN would make the factorisation raise. It still reaches its sample through A x.
        inverse = pinv(rows.matrix.nan_to_num(0, 0, 0)).mT
        # Its rounding must not carry a large variable into rows that do not touch it.
        touched = (rows.matrix != 0).to(inverse)
        linked = touched @ touched.mT
        for _ in range(rows.height.bit_length()):
            linked = (linked @ linked).sign()
        return rows.with_entries(inverse * (linked @ touched).sign())

    def excess(self, x: Tensor) -> Tensor:
        return self.equations.apply(x) - self.equations.upper

    def visit(self, u: Tensor, increment: Tensor) -> Visit:
        # The increment is normal to the plane, so adding it first would only add rounding.
        move = self.inverse.transpose(self.excess(u), u.shape)
        landed = u - move
        return Visit(landed, increment + move, move, landed, move)

    def room(self, visit: Visit, move: Tensor, limit: Tensor) -> Tensor:
        return limit

    def multipliers(self, increment: Tensor) -> Sequence[Tensor]:
        return self.equations.multipliers(self.inverse.apply(increment))

    def increment(self, multipliers: Sequence[Tensor]) -> Tensor:
        return self.equations.transpose(self.equations.increment(multipliers))


class SimplexBlock(Block):
    """Bounds at zero, and the given sum."""

    def __init__(self, geometry: Geometry, constraint: Constraint) -> None:
        super().__init__(geometry)
        assert constraint.map is not None
        self.rows, self.total = constraint.map, constraint.set.upper.double()

    @cached_property
    def _floor(self) -> Tensor:
        zero = self.total.new_zeros(())
        return self.geometry.limits(zero, zero + math.inf)[0]

    def project(self, values: Tensor) -> Tensor:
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
            move = self._normalizer(self.geometry, u).expand_as(u)
            return self.arrive(u, u - move, increment + move)._replace(move=move)
        level = increment.amax(self.rows.axis, keepdim=True)
        base, held = u + (increment - level), self.rows.columns(level)
        group = Group(self.rows, self.total, self.total, self.shape)
        move = self.rows.restore(find_move(self.geometry, group, base, held, self._floor), ())
        landed = (base - move).clamp(min=self._floor)
        return self.arrive(u, landed, increment + (u - landed))

    def _normalizer(self, geometry: Entropy, u: Tensor) -> Tensor:
        axis, total = self.rows.axis, self.total.expand(self.rows.shape(self.shape))
        total = self.rows.restore(total, ())
        masked = geometry.pinned.all(axis, keepdim=True)
        log_sum = geometry.logits(u).masked_fill(masked, 0).logsumexp(axis, keepdim=True)
        # A total of zero is met by logits so low that their exponentials are zero.
        nothing = 2 * math.log(torch.finfo(u.dtype).tiny)
        log_total = total.masked_fill(total <= 0, 1).log().masked_fill(total <= 0, nothing)
        return (log_sum - log_total) * ~masked

    def room(self, visit: Visit, move: Tensor, limit: Tensor) -> Tensor:
        if self.geometry.plain:
            return super().room(visit, move, limit)
        # The increment is a level, which is free, less a force on each entry at its bound.
        axis, bound = self.rows.axis, visit.u <= self._floor
        force = visit.increment.amax(axis, keepdim=True) - visit.increment
        spent = move - move.masked_fill(bound, -math.inf).amax(axis, keepdim=True)
        times = torch.where(bound & (spent > 0), force / spent, math.inf)
        return times.flatten(1).amin(-1).floor().minimum(limit)

    def multipliers(self, increment: Tensor) -> Sequence[Tensor]:
        # The bounds only lower the increment, and they leave the positive entries alone.
        level = increment.amax(self.rows.axis, keepdim=True)
        force = increment - level
        total = self.rows.restore(self.total.expand(self.rows.shape(self.shape)), ())
        noise = 8 * torch.finfo(level.dtype).eps * (level.abs() + total.abs())
        return [force.masked_fill(force >= -noise, 0), self.rows.columns(level)]

    def increment(self, multipliers: Sequence[Tensor]) -> Tensor:
        level = self.rows.restore(multipliers[1], ()).expand(self.shape)
        return level if isinstance(self.geometry, Entropy) else level + multipliers[0]


class ExactBlock(Block):
    """Any constraints, projected on together by the exact solver."""

    noise = 2.0

    def __init__(
        self,
        geometry: Geometry,
        constraints: Sequence[Constraint],
        exactly: Exactly,
        precision: float,
    ) -> None:
        super().__init__(geometry)
        self.problem = Problem(geometry.objective, constraints, len(self.shape) - 1)
        self.exactly, self.settings = (
            exactly,
            Settings(max(1e-10, 2 * precision), precision, 10_000),
        )
        self.latest: Solution | None = None
        self.active_limits: Tensor | None = None
        """Of the increment that `multipliers` was last given."""

    def _solve(self, v: Tensor) -> Solution:
        geometry, start = self.geometry, None
        if self.latest is not None and self.latest.multipliers.shape[-1]:
            start = self.latest.multipliers.nan_to_num(0, 0, 0)
        if isinstance(geometry, Entropy):
            objective = geometry.objective._replace(z=geometry.logits(v), kind=LOGITS)
        else:
            objective = geometry.objective._replace(z=geometry.point(v), linear=None)
        problem = Problem(objective, self.problem.constraints, self.problem.axes)
        return self.exactly(problem, self.settings._replace(start=start))

    def _lift(self, x: Tensor, v: Tensor) -> Tensor:
        if not isinstance(self.geometry, Entropy):
            return self.geometry.lift(x)
        return torch.where(x == 0, v.clamp(max=-2000), x.masked_fill(x == 0, 1).log())

    def nearest(self, v: Tensor) -> Tensor:
        self.latest = self._solve(v)
        return self._lift(self.latest.x, v)

    def multipliers(self, increment: Tensor) -> Sequence[Tensor]:
        assert self.latest is not None
        problem, found = (
            self.problem,
            self._solve(self._lift(self.latest.x, -increment) + increment),
        )
        self.active_limits, rest = (
            found.active_limits,
            increment - problem.transpose(found.multipliers),
        )
        forces = iter(limit_forces(problem, found.x, rest))
        parts = dict(
            zip(
                map(id, (*problem.rows, *problem.curved)),
                problem.split(found.multipliers),
                strict=True,
            )
        )
        return [
            parts[id(each)] if id(each) in parts else next(forces) for each in problem.constraints
        ]

    def increment(self, multipliers: Sequence[Tensor]) -> Tensor:
        pairs = zip(self.problem.constraints, multipliers, strict=True)
        return torch.stack([each.transpose(y, self.shape) for each, y in pairs]).sum(0)
