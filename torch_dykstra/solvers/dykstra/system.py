"""A problem as a list of blocks, and the sweep over them that every method is built on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...linalg.dense import cholesky_ex
from ...linalg.maps import EQUALITIES, SELECTION, SUM
from ...linalg.samples import any_on_host, anywhere, choose, pack, peak, widen
from ...model.limits import encode
from ...model.mirror import Entropy, Geometry, geometry_of
from ...model.problem import Constraint, Interval, Opaque, Problem, Rates
from .block import Block, Visit
from .blocks import AffineBlock, BoxBlock, ExactBlock, Exactly, SetBlock, SimplexBlock
from .rows import RowBlock

_MASKED = 1e7


class State(NamedTuple):
    """The iterate and the increments. Always `u = geometry.start - Σ Lᵀ y`, up to rounding."""

    u: Tensor
    increments: Sequence[Tensor]

    def unless(self, mask: Tensor, other: "State") -> "State":
        """`other` for the samples in `mask`, and this state for the rest."""
        pairs = zip(other.increments, self.increments, strict=True)
        return State(choose(mask, other.u, self.u), [choose(mask, *pair) for pair in pairs])


class Sweep(NamedTuple):
    """One cycle."""

    start: State
    end: State
    visits: list[tuple[int, Visit]]
    """Each visit, after the index of its block."""


class Multipliers(NamedTuple):
    """The increments, in the terms of a `Solution`."""

    y: Tensor
    active_rows: Tensor
    active_limits: Tensor
    forces: list[Tensor]
    """One for each limit."""

    def unless(self, mask: Tensor, other: "Multipliers") -> "Multipliers":
        y, active_rows, active_limits = (
            choose(mask, *pair) for pair in zip(other[:3], self[:3], strict=True)
        )  # type: ignore[arg-type]
        return Multipliers(
            y,
            active_rows,
            active_limits,
            [choose(mask, *p) for p in zip(other.forces, self.forces, strict=True)],
        )


class System:
    """Each of the user's sets is one block, unless the polyhedral ones are fused."""

    def __init__(self, problem: Problem, fuse: bool, exactly: Exactly, precision: float) -> None:
        self.problem, self.exactly = problem, exactly
        self.geometry = geometry = geometry_of(problem.objective)
        _check_divergence(problem, geometry, fuse)
        owners = sorted({each.owner for each in problem.constraints})
        self.groups = [[c for c in problem.constraints if c.owner == owner] for owner in owners]
        """The constraints that each block stands for."""
        if fuse:
            # The polyhedral sets come last, so that the point returned is in them.
            curved = [group for group in self.groups if type(group[0].set) is Opaque]
            flat = [group for group in self.groups if type(group[0].set) is not Opaque]
            fused = [[each for group in flat for each in group]]
            self.groups = curved + (fused if len(flat) > 1 and geometry.linear else flat)
        self.blocks = [
            _closed_form(geometry, group, fuse) or ExactBlock(geometry, group, exactly, precision)
            for group in self.groups
        ]
        self.is_polyhedral = geometry.linear and not problem.curved
        self.noise = max(block.noise for block in self.blocks)

    def cold(self) -> State:
        """No increments, but that a box starts with those of its masked entries.

        An entry that far out would drown the others in any set that saw it first.
        """
        u, z = self.geometry.start, self.problem.z
        increments = [z.new_zeros(block.shape) for block in self.blocks]
        for i, (first, *_) in enumerate(self.groups):
            if first.map is None and type(first.set) is Interval:
                landed = _unmasked(self.geometry, u, first.set)
                u, increments[i] = landed, u - landed
        return State(u, increments)

    def warm(self, y: Tensor, forces: Sequence[Tensor]) -> State:
        problem = self.problem
        places = map(id, (*problem.rows, *problem.curved, *problem.limits()))
        given = dict(zip(places, (*problem.split(y), *forces), strict=True))
        increments = [
            block.increment([given[id(each)].double() for each in group]).nan_to_num(0, 0, 0)
            for block, group in zip(self.blocks, self.groups, strict=True)
        ]
        return self.if_valid(self.anchored(increments), self.cold())

    def multipliers(self, increments: Sequence[Tensor]) -> Multipliers:
        found: dict[int, Tensor] = {}
        problem, z = self.problem, self.problem.z
        active_limits = torch.zeros_like(z, dtype=torch.int8)
        for block, group, increment in zip(self.blocks, self.groups, increments, strict=True):
            found.update(zip(map(id, group), block.multipliers(increment), strict=True))
            if isinstance(block, ExactBlock) and block.active_limits is not None:
                active_limits = active_limits | block.active_limits
            elif group[0].map is None and type(group[0].set) is Interval:
                active_limits = active_limits | encode(found[id(group[0])])
        none, rows = z.flatten(1)[:, :0], [found[id(each)] for each in problem.rows]
        normals = [found[id(each)] for each in problem.curved]
        held = [_sides(each.set, y) for each, y in zip(problem.rows, rows, strict=True)]
        active_rows = pack([none, *held, *map(torch.zeros_like, normals)]).to(torch.int8)
        forces = [found[id(each)] for each in problem.limits()]
        return Multipliers(pack([none, *rows, *normals]), active_rows, active_limits, forces)

    def push(self, increments: Sequence[Tensor]) -> Tensor:
        """`Σ Lᵀ y`."""
        pushes = [block.transpose(y) for block, y in zip(self.blocks, increments, strict=True)]
        return sum(pushes[1:], pushes[0])

    def anchored(self, increments: Sequence[Tensor]) -> State:
        """The state with these increments, free of the rounding that the cycles gather."""
        return State(self.geometry.start - self.push(increments), increments)

    def if_valid(self, state: State, fallback: State) -> State:
        """`state`, but `fallback` for a sample that has left the divergence's domain."""
        outside = self.geometry.outside(state.u)
        return state if outside is None else state.unless(anywhere(outside), fallback)

    def sweep(self, state: State, order: Sequence[int], beta: float | Tensor = 1.0) -> Sweep:
        """Visit the blocks in turn. Each is handed `beta` times its increment, and adds its move.

        `beta` is 1 in Dykstra's algorithm, and 0 in alternating projections.
        """
        u, increments, visits = state.u, list(state.increments), []
        textbook = isinstance(beta, float) and beta == 1
        for i in order:
            y = increments[i]
            if textbook:
                visit = self.blocks[i].visit(u, y)
                increments[i] = visit.increment
            else:
                handed = y * (widen(beta, y) if isinstance(beta, Tensor) else beta)
                visit = self.blocks[i].visit(u, handed)
                increments[i] = visit.increment + (y - handed)
            u = visit.u
            visits.append((i, visit))
        return Sweep(state, State(u, increments), visits)


def _unmasked(geometry: Geometry, u: Tensor, box: Any) -> Tensor:
    """`u`, with each entry that is far beyond a bound put on it."""
    if isinstance(geometry, Entropy):
        inside = u.clamp(*geometry.limits(*[bound.double() for bound in box]))
        return inside.where(((u - inside).abs() > _MASKED) & inside.isfinite(), u)
    if not geometry.linear or geometry.hessian:
        return u
    x = geometry.point(u)
    inside = x.clamp(*box)
    size = peak(inside * (inside == x))
    size = widen(size.where(size > 0, peak(inside)), x)
    masked = ((x - inside).abs() > _MASKED * size.maximum(inside.abs())) & inside.isfinite()
    # If every entry is that far out, z is distant, and has no mask.
    return torch.where(masked & (size > 0) & widen(anywhere(~masked), x), geometry.lift(inside), u)


def _sides(interval: Interval, y: Tensor) -> Tensor:
    if interval.lower is None or interval.upper is None:
        return y.sign()
    return torch.where(y == 0, interval.lower == interval.upper, y.sign())


def _closed_form(geometry: Geometry, group: Sequence[Constraint], fuse: bool) -> Block | None:
    last = group[-1]
    pattern = None if last.map is None else last.map.pattern
    if geometry.hessian is not None or type(last.set) is Rates:
        return None
    if len(group) == 2 and pattern == SUM and group[0].owner == last.owner:
        return None if geometry.weights is not None else SimplexBlock(geometry, last)
    if len(group) > 1:
        return None
    if type(last.set) is Opaque:
        return SetBlock(geometry, last) if geometry.plain and pattern in (None, SELECTION) else None
    if last.map is None:
        return BoxBlock(geometry, last)
    if pattern == EQUALITIES and geometry.plain and last.map.indices is None:
        return AffineBlock(geometry, last)
    together = geometry.linear and last.map.height > 1 and (fuse or pattern == EQUALITIES)
    return None if together else RowBlock(geometry, last)


def _check_divergence(problem: Problem, geometry: Geometry, fuse: bool) -> None:
    weights, hessian = geometry.weights, geometry.hessian
    if weights is not None and any_on_host(weights == 0):
        raise ValueError("cycles need weights above 0; a weight of 0 needs method='auto' alone")
    if hessian is not None and any_on_host(
        cholesky_ex(hessian.dense(hessian.height).nan_to_num(1.0)).info != 0
    ):
        raise ValueError(
            "cycles need a positive definite matrix; a singular one needs method='auto' alone"
        )
    names = [each.set.kind.split()[0] for each in problem.curved if not geometry.plain]
    names += ["RateLimit"] if problem.rates and not geometry.linear else []
    if names and not fuse:
        raise ValueError(
            f"{names[0]} has no projection under this divergence that a cycle could use; "
            "use method='auto', which takes every set under every divergence"
        )
