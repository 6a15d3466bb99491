"""The sets that one visit projects onto."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from .. import polyhedron
from ..polyhedron import Polyhedron, Rows
from ..sets.base import ConvexSet
from ..sets.semidefinite import PositiveSemidefinite
from ..status import Status
from .block import Block, Intervals, Visit
from .geometry import Entropy, Geometry
from .groups import Group, restore
from .problem import Member
from .roots import find_move
from .rows import RowBlock
from .user_written import checked_projection

EXACT_CYCLES = 10_000
"""The budget of each exact projection onto a polyhedron."""


def exact_tolerance(z: Tensor) -> float:
    return 1e-10 if z.dtype == torch.float64 else 1e-6


class SetBlock(Block):
    """A set that is known only through its own methods."""

    def __init__(self, geometry: Geometry, module: ConvexSet) -> None:
        super().__init__(geometry)
        self.module = module
        self.noise = 8.0 if isinstance(module, PositiveSemidefinite) else 1.0

    def project(self, values: Tensor) -> Tensor:
        return checked_projection(self.module, values)

    def visit(self, u: Tensor, increment: Tensor) -> Visit:
        # The sum is formed twice, since a user's projection may work in place.
        landed = self.project(u + increment)
        return self.arrive(u, landed, u + increment - landed)

    def violation(self, x: Tensor) -> Tensor:
        return self.samples.peak(self.module.violation(x.clone()).unsqueeze(-1))


class BoxBlock(Intervals):
    def __init__(self, geometry: Geometry, form: Polyhedron) -> None:
        super().__init__(geometry)
        assert form.lower is not None and form.upper is not None
        self.lower, self.upper = form.lower.to(geometry.start), form.upper.to(geometry.start)

    @cached_property
    def _limits(self) -> tuple[Tensor, Tensor]:
        return self.geometry.limits(self.lower, self.upper)

    def nearest(self, v: Tensor) -> Tensor:
        return v.clamp(*self._limits)

    def curvature(self, slope: Tensor) -> Tensor:
        return slope


class AffineBlock(Block):
    """Dense equalities, factorised once. The rows may be dependent."""

    def __init__(self, geometry: Geometry, rows: Rows) -> None:
        super().__init__(geometry)
        self.equations = RowBlock(geometry, rows)

    @cached_property
    def _inverse(self) -> Rows:
        rows = self.equations.precise
        # A NaN would make the factorisation raise. It still reaches its sample through A x.
        return rows._replace(matrix=torch.linalg.pinv(rows.matrix.nan_to_num(0, 0, 0)).mT)

    def _excess(self, x: Tensor) -> Tensor:
        rows = self.equations.precise
        assert rows.upper is not None
        return self._inverse.transpose(rows.apply(x.double()) - rows.upper, x.shape).to(x.dtype)

    def project(self, values: Tensor) -> Tensor:
        return values - self._excess(values)

    def visit(self, u: Tensor, increment: Tensor) -> Visit:
        # The increment is normal to the plane, so adding it first would only add rounding.
        move = self._excess(u)
        landed = u - move
        return Visit(landed, increment + move, move, landed, move)

    def violation(self, x: Tensor) -> Tensor:
        return self.equations.violation(x)

    def room(self, visit: Visit, move: Tensor, limit: Tensor) -> Tensor:
        return limit

    def to_duals(self, increment: Tensor, x: Tensor) -> list[Tensor]:
        return self.equations.to_duals(self._inverse.apply(increment.double()), x)

    def from_duals(self, duals: Sequence[Tensor]) -> Tensor:
        return self.equations.transpose(self.equations.from_duals(duals))


class SimplexBlock(Block):
    def __init__(self, geometry: Geometry, rows: Rows) -> None:
        super().__init__(geometry)
        assert rows.upper is not None
        self.rows, self.total = rows, rows.upper.to(geometry.start)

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
        if not self.geometry.linear:
            # Where the divergence keeps x positive, an entry is free however small it is.
            support = support | self.rows.columns(self._floor.isinf())
        excess = (entries * support).sum(-1, keepdim=True) - self.total
        level = excess / support.sum(-1, keepdim=True).clamp(min=1)
        return restore(self.rows, (entries - level) * support, self.shape)

    def visit(self, u: Tensor, increment: Tensor) -> Visit:
        if self.geometry.plain:
            return super().visit(u, increment)
        if isinstance(self.geometry, Entropy):
            # The increment is constant along the sum, so it does not change the projection.
            move = self._normalizer(self.geometry, u).expand_as(u)
            return self.arrive(u, u - move, increment + move)._replace(move=move)
        level = increment.amax(self.rows.axis, keepdim=True)
        base, held = u + (increment - level), self.rows.columns(level)
        group = Group(self.rows._replace(lower=self.total, upper=self.total), self.shape)
        move = restore(self.rows, find_move(self.geometry, group, base, held, self._floor), ())
        landed = (base - move).clamp(min=self._floor)
        return self.arrive(u, landed, increment + (u - landed))

    def _normalizer(self, geometry: Entropy, u: Tensor) -> Tensor:
        axis, total = self.rows.axis, self.total.expand(self.rows.shape(self.shape))
        total = restore(self.rows, total, ())
        masked = geometry.pinned.all(axis, keepdim=True)
        log_sum = geometry.logits(u).masked_fill(masked, 0).logsumexp(axis, keepdim=True)
        # A total of zero is met by logits so low that their exponentials are zero.
        nothing = 2 * math.log(torch.finfo(u.dtype).tiny)
        log_total = total.masked_fill(total <= 0, 1).log().masked_fill(total <= 0, nothing)
        return (log_sum - log_total) * ~masked

    def violation(self, x: Tensor) -> Tensor:
        excess = (self.rows.apply(x) - self.total) / math.sqrt(x.shape[self.rows.axis])
        return self.samples.peak(excess).maximum(self.samples.peak(x.clamp(max=0)))

    def room(self, visit: Visit, move: Tensor, limit: Tensor) -> Tensor:
        if self.geometry.plain:
            return super().room(visit, move, limit)
        # The increment is a level, which is free, less a force on each entry at its bound.
        axis, bound = self.rows.axis, visit.u <= self._floor
        force = visit.increment.amax(axis, keepdim=True) - visit.increment
        spent = move - move.masked_fill(bound, -math.inf).amax(axis, keepdim=True)
        times = torch.where(bound & (spent > 0), force / spent, math.inf)
        return times.flatten(self.samples.rank).amin(-1).floor().minimum(limit)

    def curvature(self, slope: Tensor) -> Tensor:
        return slope.mean(self.rows.axis, keepdim=True).expand_as(slope)

    def from_duals(self, duals: Sequence[Tensor]) -> Tensor:
        if isinstance(self.geometry, Entropy):
            return duals[0].amax(self.rows.axis, keepdim=True).expand(self.shape)
        return duals[0]


class PolyhedralBlock(Block):
    """Any polyhedral sets, fused into one that is projected onto exactly."""

    noise = 2.0

    def __init__(self, geometry: Geometry, members: Sequence[Member]) -> None:
        super().__init__(geometry)
        self.members = members
        self.parts = [member.form for member in members if member.form is not None]
        self.form = polyhedron.intersect(self.parts, geometry.start)
        self.latest: polyhedron.Projected | None = None

    def _solve(self, z: Tensor, weights: Tensor | None) -> polyhedron.Projected:
        start = None
        if self.latest is not None and self.form.blocks:
            start = self.latest.multipliers.nan_to_num(0, 0, 0)
        axes, tol = self.samples.axes, exact_tolerance(z)
        return polyhedron.project(z, self.form, axes, tol, EXACT_CYCLES, start, weights)

    def project(self, values: Tensor) -> Tensor:
        return self._solve(values, None).x

    def nearest(self, v: Tensor) -> Tensor:
        self.latest = self._solve(self.geometry.point(v), self.geometry.weights)
        return self.geometry.lift(self.latest.x)

    def violation(self, x: Tensor) -> Tensor:
        """An upper bound: the distance to the last point that was found in the polyhedron."""
        assert self.latest is not None
        distance = self.samples.sum((x - self.latest.x).square()).sqrt()
        return distance.masked_fill(self.latest.status != Status.CONVERGED, math.inf)

    def to_duals(self, increment: Tensor, x: Tensor) -> list[Tensor]:
        if len(self.members) == 1 and not self.members[0].has_row_duals:
            return [increment]
        weights = self.geometry.weights
        if len(self.members) == 1 and self.members[0].kind == "Hyperplanes":
            x = self._solve(x, weights).x  # A later set may have moved it off the planes.
        z = x + self.geometry.point(increment)
        found = self._solve(z, weights)
        shares = polyhedron.shares(self.parts, z, found.x, found.multipliers, weights)
        duals = []
        for member, share in zip(self.members, shares, strict=True):
            if member.kind == "Simplex" and member.form is not None:
                duals.append(share.limits + restore(member.form.blocks[0], share.rows[0], ()))
            else:
                duals.append(share.rows[0] if member.has_row_duals else share.limits)
        return duals

    def from_duals(self, duals: Sequence[Tensor]) -> Tensor:
        increments = [
            part.blocks[0].transpose(dual, self.shape) if member.has_row_duals else dual
            for member, part, dual in zip(self.members, self.parts, duals, strict=True)
        ]
        return sum(increments[1:], increments[0])
