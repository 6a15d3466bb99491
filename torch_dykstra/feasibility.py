"""A proof that a feasible point lies within a known distance of a nearly feasible one.

Floating point can seldom write such a point down, since it cannot meet an equality exactly. But
three arguments show that it exists, provided that the sets have any point in common:

- Equalities: the residual, divided by their smallest nonzero singular value.
- Inequalities: if `x` breaks one by `v` and `s` meets it with `ρ` to spare, then the point
  `v / (v + ρ)` of the way from `x` to `s` meets it. `s` is the projection onto tightened sets.
- Amplitude and rate limits, which need no interior: they are a shortest-path problem, in which a
  violation of `v` on each of a path's `T` edges moves no entry by more than `T v`.

Everything here is in float64.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .polyhedron import Polyhedron, Rows
from .polyhedron.form import without_rates
from .sets.ball import Ball
from .sets.base import ConvexSet
from .sets.box import Box
from .sets.cone import SecondOrderCone
from .sets.linear import Slabs
from .sets.rate import RateLimit
from .sets.semidefinite import PositiveSemidefinite
from .sets.simplex import Simplex

if TYPE_CHECKING:
    from .result import Result

EPS = torch.finfo(torch.float64).eps
# The most entries in one dense temporary. It also limits equalities × unknowns, per sample.
_DENSE_ENTRIES = 2**23
_INTERIOR_CYCLES = 2000


def solve(z: Tensor, sets: Sequence[ConvexSet], **options: Any) -> "Result":
    from . import layer  # The layer's result imports this module.

    return layer.solve(z, *sets, **options)


class Block:
    """Rows, with the rounding errors of their products."""

    def __init__(self, rows: Rows, z: Tensor) -> None:
        self.rows = rows._replace(matrix=rows.matrix.double())
        self._sizes = rows._replace(matrix=self.rows.matrix.abs())
        self._pattern = rows._replace(matrix=(rows.matrix != 0).double())
        shape = rows.shape(z.shape)
        self.lower = (z.new_tensor(-math.inf) if rows.lower is None else rows.lower).double()
        self.upper = (z.new_tensor(math.inf) if rows.upper is None else rows.upper).double()
        self.equal = (self.lower == self.upper).expand(shape)
        self._terms = self._pattern.apply(torch.ones_like(z))
        norms = rows.norms()
        # A length that has underflowed or overflowed proves nothing.
        self.norms = norms.where((self._terms == 0) | (norms.log10().abs() < 150), math.nan)

    def room(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """How far `A x` is below its upper bound, and above its lower bound."""
        values = self.rows.apply(x)
        return self.upper - values, values - self.lower

    def rounding(self, x: Tensor) -> Tensor:
        """A bound on the error of `A x`."""
        return (self._terms + 2) * EPS * self._sizes.apply(x.abs())

    def push(self, multipliers: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
        """`Aᵀ λ`, and a bound on its error."""
        terms = self._pattern.transpose((multipliers != 0).double(), shape)
        error = terms * EPS * self._sizes.transpose(multipliers.abs(), shape)
        return self.rows.transpose(multipliers, shape), error

    def depths(self, x: Tensor) -> list[Tensor]:
        """Lower bounds on the signed distances to both sides of each row."""
        blur = self.rounding(x)
        slacks = [room - blur for room in self.room(x)]
        return [(s / self.norms).where((self._terms > 0) | (s < 0), math.inf) for s in slacks]


class Region:
    """The intersection of some sets: merged bounds, blocks of rows, and curved sets."""

    def __init__(
        self, z: Tensor, sets: Sequence[ConvexSet], axes: int, lower: Tensor, upper: Tensor
    ) -> None:
        self.z, self.sets, self.axes = z, sets, axes
        self.batch, self.size = z.shape[:-axes], math.prod(z.shape[-axes:])
        self.forms: dict[int, Polyhedron] = {}
        self.curved: dict[int, ConvexSet] = {}
        self.blocks: list[Block] = []
        for index, member in enumerate(sets):
            form = member._polyhedron(z)
            if form is None:
                self.curved[index] = member
                continue
            self.forms[index] = form
            plain = without_rates(form, z)
            self.blocks += [Block(rows, z) for rows in plain.blocks]
            if plain.lower is not None and plain.upper is not None:
                lower, upper = (
                    lower.maximum(plain.lower.double()),
                    upper.minimum(plain.upper.double()),
                )
        lower, upper = lower.expand_as(z), upper.expand_as(z)
        self.symmetric = any(type(member) is PositiveSemidefinite for member in sets)
        self.lower = lower.maximum(lower.mT) if self.symmetric else lower
        self.upper = upper.minimum(upper.mT) if self.symmetric else upper
        self.fixed = self.lower == self.upper

    def total(self, values: Tensor) -> Tensor:
        return values.flatten(len(self.batch)).sum(-1)

    def norm(self, values: Tensor) -> Tensor:
        return torch.linalg.vector_norm(values.flatten(len(self.batch)), dim=-1)

    def largest(self, values: Tensor) -> Tensor:
        """The largest entry of each sample, and at least zero."""
        return torch.nn.functional.pad(values.flatten(len(self.batch)), (0, 1)).amax(-1)

    def spread(self, per_sample: Tensor) -> Tensor:
        return self.spread_over(per_sample, self.z)

    def spread_over(self, per_sample: Tensor, values: Tensor) -> Tensor:
        return per_sample.reshape((*self.batch, *[1] * (values.ndim - len(self.batch))))

    def multipliers(self, duals: Sequence[Tensor]) -> Iterator[Tensor]:
        """The multipliers of each block, from the duals of each set."""
        for index, form in self.forms.items():
            if form.rise is None:
                member: Any = self.sets[index]
                yield from member._multipliers(duals[index]) if form.blocks else ()
            else:
                yield duals[index].flip(-2).cumsum(-2).flip(-2)[..., 1:, :].flatten(-2)

    def settle(self, x: Tensor) -> Tensor:
        """`x`, made to meet those constraints that floating point can meet exactly."""
        return ((x + x.mT) / 2 if self.symmetric else x).clamp(self.lower, self.upper)

    def distance(self, x: Tensor, wanted: Tensor) -> Tensor:
        """An upper bound on the distance from a settled `x` to the region; NaN or ∞ if none.

        Only the `wanted` samples prolong the search for an interior point.
        """
        if not self.curved and not any(form.blocks for form in self.forms.values()):
            return self._distance_along_chains(x)
        if len(self.sets) == len(self.curved) == 1 and self.lower.isinf().all():
            member = self.sets[0]
            return self.norm(x - member.project(x)) + projection_error(member, x, self)

        drift = self._distance_to_equalities(x)
        violations = [(self.spread_over(drift, d) - d).clamp(min=0) for d in self._depths(x)]
        inside = reduce(torch.maximum, map(self.largest, violations)) == 0
        distance = drift.where(inside, math.inf)
        for margin, size in self._margins(x):
            wanted = wanted & drift.isfinite() & ~distance.isfinite()
            if not wanted.any():
                break
            found = drift + self._detour(x, violations, drift, margin, size)
            distance = found.where(wanted, distance)
        return distance

    def _distance_along_chains(self, x: Tensor) -> Tensor:
        excess = [self.lower - x, x - self.upper]
        excess += [block.rounding(x) - room for block in self.blocks for room in block.room(x)]
        violation = reduce(torch.maximum, map(self.largest, excess)) + EPS * self.largest(x.abs())
        edges = x.shape[-2] if self.blocks else 1
        return edges * violation * math.sqrt(self.size)

    def _distance_to_equalities(self, x: Tensor) -> Tensor:
        # A bound may itself be rounded: `previous + rate` is one.
        distance = EPS * self.norm(x)
        blocks = [block for block in self.blocks if block.equal.any()]
        if not blocks:
            return distance
        residuals = [
            ((b.room(x)[0].abs() + b.rounding(x)) / b.norms).where(b.equal & (b.norms != 0), 0)
            for b in blocks
        ]
        residual = self.norm(torch.cat([r.flatten(len(self.batch)) for r in residuals], -1))
        return distance + (residual / self._singular_value).where(residual != 0, 0)

    @cached_property
    def _singular_value(self) -> Tensor:
        """A lower bound on the least nonzero singular value of the equalities, as unit rows.

        They act on the directions that the fixed entries, and symmetry, leave free.
        """
        lead = len(self.batch)
        equal = [block.equal.flatten(lead) for block in self.blocks]
        chosen = [mask.reshape(math.prod(self.batch), -1).any(0).nonzero()[:, 0] for mask in equal]
        height = sum(map(len, chosen))
        if height * self.size > _DENSE_ENTRIES:
            return self.z.new_zeros(self.batch)
        parts = []
        for block, mask, picks in zip(self.blocks, equal, chosen, strict=True):
            if len(picks):
                units = torch.nn.functional.one_hot(picks, mask.shape[-1]).double()
                units = units.reshape(-1, *[1] * lead, *block.equal.shape[lead:])
                lengths = block.rows.norms()
                units = units / lengths.masked_fill(lengths == 0, 1)
                parts.append(block.rows.transpose(units, self.z.shape).movedim(0, lead))
        shape = torch.broadcast_shapes(*[part.shape[:lead] for part in parts])
        rows = torch.cat([part.expand(*shape, *part.shape[lead:]) for part in parts], lead)
        rows = ((rows + rows.mT) / 2 if self.symmetric else rows).flatten(lead + 1)
        present = torch.cat(
            [mask[..., picks] for mask, picks in zip(equal, chosen, strict=True)], -1
        )
        present, free = present.reshape(-1, height), ~self.fixed.reshape(-1, self.size)

        owners = torch.arange(math.prod(shape), device=rows.device).reshape(shape)
        keys = torch.cat([owners.expand(self.batch).reshape(-1, 1), present, free], -1)
        # Samples mostly share their equalities, and then one decomposition serves them all.
        keys, inverse = keys.unique(dim=0, return_inverse=True)
        rows = rows.reshape(-1, height, self.size)
        values = [
            _least_singular_value(
                rows[some[:, 0]] * some[:, 1 : height + 1, None] * some[:, None, height + 1 :]
            )
            for some in keys.split(max(_DENSE_ENTRIES // (height * self.size), 1))
        ]
        return torch.cat(values)[inverse].reshape(self.batch)

    def _depths(self, x: Tensor, probe: Tensor | None = None) -> list[Tensor]:
        """For each inequality, a lower bound on a concave function of slope 1 that is 0 on it."""
        bounds = (self.upper - x, x - self.lower)
        depths = [room.masked_fill(self.fixed, math.inf) for room in bounds]
        for block in self.blocks:
            depths += [depth.masked_fill(block.equal, math.inf) for depth in block.depths(x)]
        for member in self.curved.values():
            depth = _depth(member, x, probe, self)
            depths.append(depth - self.spread_over(projection_error(member, x, self), depth))
        return depths

    def _margins(self, x: Tensor) -> Iterator[tuple[float, Tensor]]:
        """Ever smaller margins, each relative to a size. At a cone's apex `x` has no size."""
        near, far = (
            self.largest(x.abs()),
            self.largest((x - self.z).nan_to_num(0.0, 0.0, 0.0).abs()),
        )
        far = far.masked_fill(far == 0, 1)
        near = near.where(near > 1e-9 * far, far)
        yield from ((margin, near) for margin in (1e-3, 1e-6, 1e-9))
        yield from ((margin, far) for margin in (1e-3, 1e-12))

    def _detour(
        self, x: Tensor, violations: list[Tensor], drift: Tensor, margin: float, size: Tensor
    ) -> Tensor:
        """How far `x`, once on the equalities, must move towards an interior point."""
        tightened = self._tightened(x, margin, size)
        tol = max(margin * 1e-3, 1e-13)
        inner = self.settle(solve(x, tightened, tol=tol, max_cycles=_INTERIOR_CYCLES).x)
        inner_drift = self._distance_to_equalities(inner)
        share = torch.zeros_like(drift)
        for violation, depth in zip(violations, self._depths(inner, margin * size), strict=True):
            spare = depth - self.spread_over(inner_drift, depth)
            needed = (violation / (violation + spare)).where(violation != 0, 0)
            share = share.maximum(self.largest(needed.where(spare >= 0, math.inf)))
        return share * (self.norm(inner - x) + drift + inner_drift)

    def _tightened(self, x: Tensor, margin: float, size: Tensor) -> list[ConvexSet]:
        """Sets whose inequalities are moved inward. Nothing in the proof relies on them."""
        inset = self.spread(margin * size)
        sets: list[ConvexSet] = [Box(*_narrowed(self.lower, self.upper, inset))]
        for index, form in self.forms.items():
            if form.rise is not None and form.fall is not None:
                least, most = _narrowed(-form.fall.double(), form.rise.double(), inset)
                sets.append(RateLimit(most, fall=-least))
            elif isinstance(self.sets[index], Simplex):
                sets.append(self.sets[index])
            else:
                sets += [self._narrowed_rows(Block(rows, x), margin * size) for rows in form.blocks]
        return sets + [_shrunk(member, x, margin, size, self) for member in self.curved.values()]

    def _narrowed_rows(self, block: Block, inset: Tensor) -> Slabs:
        rows = block.rows
        matrix = rows.matrix
        if rows.indices is not None:
            shape = (rows.height, math.prod(self.z.shape[rows.axis :]))
            matrix = torch.sparse_coo_tensor(rows.indices, matrix, shape, check_invariants=False)
        inset = self.spread_over(inset, block.equal) * rows.norms()
        return Slabs(matrix, *_narrowed(block.lower, block.upper, inset), ndim=rows.span)


def projection_error(member: ConvexSet, z: Tensor, region: Region) -> Tensor:
    """The rounding that a set's own `project` is allowed, per sample."""
    size = z.abs() + member.center.to(z).abs() if type(member) is Ball else z
    return (16 + 4 * max(z.shape[-member._span(z) :])) * EPS * region.norm(size)


def _least_singular_value(matrix: Tensor) -> Tensor:
    """Of unit rows. Rows that are dependent to within rounding count as dependent."""
    broken = ~matrix.isfinite().flatten(-2).all(-1)
    values = torch.linalg.svdvals(matrix.nan_to_num(0.0, 0.0, 0.0))
    rounding = (max(matrix.shape[-2:]) + 8) * EPS * values[..., :1]
    least = (values - rounding).where(values > rounding, math.inf).amin(-1)
    return least.masked_fill(broken, 0)


def _narrowed(lower: Tensor, upper: Tensor, inset: Tensor) -> tuple[Tensor, Tensor]:
    inset = inset.minimum((upper - lower).clamp(min=0) / 4)
    return lower + inset, upper - inset


class _Moved(ConvexSet):
    """The set `shift + factor * inner`."""

    def __init__(self, inner: ConvexSet, shift: Tensor, factor: float = 1.0) -> None:
        super().__init__()
        self.inner, self.shift, self.factor, self.ndim = inner, shift, factor, inner._span(shift)

    def project(self, z: Tensor) -> Tensor:
        return self.shift + self.factor * self.inner.project((z - self.shift) / self.factor)


def _shrunk(member: ConvexSet, x: Tensor, margin: float, size: Tensor, region: Region) -> ConvexSet:
    """A set inside the interior of `member`."""
    inset = region.spread(margin * size)
    if type(member) is Ball:
        radius = member.radius.to(x)
        return Ball(radius - inset[..., 0].minimum(radius / 2), member.center)
    if type(member) is SecondOrderCone:
        return _Moved(member, inset * (torch.arange(x.shape[-1], device=x.device) == 0))
    if type(member) is PositiveSemidefinite:
        return _Moved(member, inset * torch.eye(x.shape[-1], device=x.device))
    # Points of the set that surround x have their mean inside it.
    total, count = torch.zeros_like(x), 0
    for probes in _probes(x, region.spread(size), member._span(x)):
        total, count = total + member.project(probes).sum(0), count + len(probes)
    return _Moved(member, margin * total / count, 1 - margin)


def _depth(member: ConvexSet, x: Tensor, probe: Tensor | None, region: Region) -> Tensor:
    """At most the distance from `x` to the outside of the set, and negative there."""
    if type(member) is Ball:
        offset = torch.linalg.vector_norm(x - member.center.to(x), dim=-1, keepdim=True)
        return member.radius.to(x).unsqueeze(-1) - offset
    if type(member) is SecondOrderCone:
        radius = torch.linalg.vector_norm(x[..., 1:], dim=-1, keepdim=True)
        return (x[..., :1] - radius) / math.sqrt(2)
    if type(member) is PositiveSemidefinite:
        least = torch.linalg.eigvalsh(x.nan_to_num(0.0, 0.0, 0.0))[..., :1]
        return least.where(x.isfinite().all(-1).all(-1, keepdim=True), math.nan)

    span = member._span(x)

    def outside(points: Tensor) -> Tensor:
        moves = (points - member.project(points)).flatten(-span)
        return torch.linalg.vector_norm(moves, dim=-1, keepdim=True)

    depth = -outside(x)
    if probe is not None:
        # The hull of the 2n points x ± δ e_j holds a ball of radius δ / √n.
        for step in (probe / 16**power for power in range(4)):
            reach = region.spread(step)
            worst = reduce(torch.maximum, (outside(p).amax(0) for p in _probes(x, reach, span)))
            radius = step / math.sqrt(math.prod(x.shape[-span:]))
            radius = radius - projection_error(member, x.abs() + reach, region)
            depth = depth.maximum(region.spread_over(radius, worst) - worst)
    return depth


def _probes(x: Tensor, reach: Tensor, span: int) -> Iterator[Tensor]:
    """The points `x ± reach e_j` over the last `span` axes, some at a time on a new first axis."""
    size = math.prod(x.shape[-span:])
    for some in torch.arange(size, device=x.device).split(max(_DENSE_ENTRIES // x.numel(), 1)):
        units = torch.nn.functional.one_hot(some, size)
        steps = reach * units.reshape(-1, *[1] * (x.ndim - span), *x.shape[-span:])
        yield x + steps
        yield x - steps
