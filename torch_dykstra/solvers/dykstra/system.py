"""A problem as a list of blocks, and the sweep over them that every method is built on."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.dense import cholesky_ex
from ...linalg.samples import any_on_host, anywhere, choose, pack, peak, widen
from ...model.limits import encode
from ...model.mirror import Entropy, Geometry, geometry_of
from ...model.problem import Constraint, Interval, Opaque, Problem
from ..protocol import Solve
from .blocks import ExactBlock, Visit, closed_form
from .thresholds import SUM_ROUNDING

_MASKED = 1e7
"""An entry is a mask if it is beyond its bound by this many times the size of the others."""


class State(NamedTuple):
    """The iterate and the increments. Always `u = geometry.start - Σ Lᵀ y`, up to rounding."""

    u: Tensor
    increments: Sequence[Tensor]

    def unless(self, mask: Tensor, other: "State") -> "State":
        """`other` for the samples in `mask`, and this state for the rest."""
        return State(choose(mask, other.u, self.u), _each(mask, other.increments, self.increments))


class Sweep(NamedTuple):
    """One cycle."""

    start: State
    end: State
    visits: list[tuple[int, Visit]]
    """Each visit, after the index of its block."""

    def last_visits(self) -> list[Visit]:
        """One for each block, in their own order. A cycle may visit a block several times."""
        return [visit for _, visit in sorted(dict(self.visits).items())]

    def increment_change(self) -> Tensor:
        """Birgin and Raydan's c_I."""
        return pack([visit.shift for _, visit in self.visits]).square().sum(-1)


class Multipliers(NamedTuple):
    """The increments, in the terms of a `Solution`."""

    y: Tensor
    active_rows: Tensor
    active_limits: Tensor
    limit_increments: list[Tensor]

    def unless(self, mask: Tensor, other: "Multipliers") -> "Multipliers":
        return Multipliers(
            choose(mask, other.y, self.y),
            choose(mask, other.active_rows, self.active_rows),
            choose(mask, other.active_limits, self.active_limits),
            _each(mask, other.limit_increments, self.limit_increments),
        )


class System:
    """Each of the user's sets is one block, unless the polyhedral ones are fused into one."""

    def __init__(
        self, problem: Problem, fuses: bool, solve_exactly: Solve, precision: float
    ) -> None:
        self.problem = problem
        self.geometry = geometry = geometry_of(problem.objective)
        _check_metric(geometry)
        if not fuses:
            _check_projections(problem, geometry)
        self.members = _fused(_by_set(problem), geometry) if fuses else _by_set(problem)
        """The constraints that each block stands for."""
        self.blocks = [
            closed_form(geometry, members, fuses)
            or ExactBlock(geometry, members, solve_exactly, precision)
            for members in self.members
        ]
        self.is_polyhedral = geometry.linear and not problem.curved
        self.noise = max(block.noise for block in self.blocks)

    def sweep(self, state: State, order: Sequence[int], beta: float | Tensor = 1.0) -> Sweep:
        """Visit the blocks in turn. Each is handed `beta` times its increment, and adds its move.

        `beta` is 1 in Dykstra's algorithm, and 0 in alternating projections.
        """
        u = state.u
        increments = list(state.increments)
        visits = []
        is_textbook = isinstance(beta, float) and beta == 1
        for i in order:
            y = increments[i]
            if is_textbook:
                visit = self.blocks[i].visit(u, y)
                increments[i] = visit.increment
            else:
                handed = y * (widen(beta, y) if isinstance(beta, Tensor) else beta)
                visit = self.blocks[i].visit(u, handed)
                increments[i] = visit.increment + (y - handed)
            u = visit.u
            visits.append((i, visit))
        return Sweep(state, State(u, increments), visits)

    def cold_start(self) -> State:
        """No increments, but that a box starts with those of its masked entries.

        An entry that far out would drown the others in any set that saw it first.
        """
        u = self.geometry.start
        increments = [self.problem.z.new_zeros(block.shape) for block in self.blocks]
        for i, members in enumerate(self.members):
            if box := _box(members):
                landed = _unmasked(self.geometry, u, box)
                increments[i] = u - landed
                u = landed
        return State(u, increments)

    def warm_start(self, y: Tensor, limit_increments: Sequence[Tensor]) -> State:
        """The inverse of `multipliers`."""
        problem = self.problem
        constraints = (*problem.rows, *problem.curved, *problem.limits())
        given = dict(zip(map(id, constraints), (*problem.split(y), *limit_increments), strict=True))
        increments = [
            block.increment([given[id(each)].double() for each in members]).nan_to_num(0, 0, 0)
            for block, members in zip(self.blocks, self.members, strict=True)
        ]
        return self.if_valid(self.state_of(increments), self.cold_start())

    def multipliers(self, increments: Sequence[Tensor]) -> Multipliers:
        problem = self.problem
        found: dict[int, Tensor] = {}
        active_limits = torch.zeros_like(problem.z, dtype=torch.int8)
        for block, members, increment in zip(self.blocks, self.members, increments, strict=True):
            found.update(zip(map(id, members), block.multipliers(increment), strict=True))
            if isinstance(block, ExactBlock):
                active_limits = active_limits | block.active_limits
            elif _box(members):
                active_limits = active_limits | encode(found[id(members[0])])
        none = problem.z.flatten(1)[:, :0]
        on_rows = [found[id(each)] for each in problem.rows]
        normals = [found[id(each)] for each in problem.curved]
        activity = [_activity(each.set, y) for each, y in zip(problem.rows, on_rows, strict=True)]
        return Multipliers(
            pack([none, *on_rows, *normals]),
            pack([none, *activity, *map(torch.zeros_like, normals)]).to(torch.int8),
            active_limits,
            [found[id(each)] for each in problem.limits()],
        )

    def state_of(self, increments: Sequence[Tensor]) -> State:
        """The state with these increments."""
        first, *rest = self._transposed(increments)
        return State(self.geometry.start - sum(rest, first), increments)

    def anchored(self, state: State) -> State:
        """Free the iterate of the rounding that the cycles gather, where that is the larger."""
        start = self.geometry.start
        parts = self._transposed(state.increments)
        exact = start - sum(parts[1:], parts[0])
        noise = SUM_ROUNDING * sum([part.abs() for part in parts], start.abs())
        u = torch.where((exact - state.u).abs() > noise, exact, state.u)
        return self.if_valid(State(u, state.increments), state)

    def if_valid(self, state: State, fallback: State) -> State:
        """`state`, but `fallback` for a sample that has left the divergence's domain."""
        outside = self.geometry.outside(state.u)
        return state if outside is None else state.unless(anywhere(outside), fallback)

    def _transposed(self, increments: Sequence[Tensor]) -> list[Tensor]:
        """Each block's `Lᵀ y`."""
        return [block.transpose(y) for block, y in zip(self.blocks, increments, strict=True)]


def _each(mask: Tensor, chosen: Sequence[Tensor], other: Sequence[Tensor]) -> list[Tensor]:
    return [choose(mask, *pair) for pair in zip(chosen, other, strict=True)]


def _by_set(problem: Problem) -> list[list[Constraint]]:
    owners = sorted({each.owner for each in problem.constraints})
    return [[each for each in problem.constraints if each.owner == owner] for owner in owners]


def _fused(sets: list[list[Constraint]], geometry: Geometry) -> list[list[Constraint]]:
    """The polyhedral sets come last, so that the point returned is in them."""
    curved = [members for members in sets if type(members[0].set) is Opaque]
    polyhedral = [members for members in sets if type(members[0].set) is not Opaque]
    if len(polyhedral) > 1 and geometry.linear:
        polyhedral = [[each for members in polyhedral for each in members]]
    return curved + polyhedral


def _box(members: Sequence[Constraint]) -> Interval | None:
    """The bounds that a block begins with, if any."""
    first = members[0]
    return first.set if first.map is None and type(first.set) is Interval else None


def _unmasked(geometry: Geometry, u: Tensor, box: Interval) -> Tensor:
    """`u`, with each entry that is far beyond a bound put on it."""
    lower, upper = box
    assert lower is not None and upper is not None
    if isinstance(geometry, Entropy):
        inside = u.clamp(*geometry.limits(lower.double(), upper.double()))
        return inside.where(((u - inside).abs() > _MASKED) & inside.isfinite(), u)
    if not geometry.linear or geometry.hessian:
        return u
    x = geometry.point(u)
    inside = x.clamp(lower, upper)
    size = peak(inside * (inside == x))
    size = widen(size.where(size > 0, peak(inside)), x)
    is_masked = ((x - inside).abs() > _MASKED * size.maximum(inside.abs())) & inside.isfinite()
    # If every entry is that far out, z is distant, and has no mask.
    is_masked = is_masked & (size > 0) & widen(anywhere(~is_masked), x)
    return torch.where(is_masked, geometry.lift(inside), u)


def _activity(interval: Interval, y: Tensor) -> Tensor:
    """An equality is active even with no multiplier."""
    if interval.lower is None or interval.upper is None:
        return y.sign()
    return torch.where(y == 0, interval.lower == interval.upper, y.sign())


def _check_metric(geometry: Geometry) -> None:
    if geometry.weights is not None and any_on_host(geometry.weights == 0):
        raise ValueError("cycles need weights above 0; a weight of 0 needs method='auto' alone")
    if geometry.hessian is None:
        return
    matrix = geometry.hessian.dense(geometry.hessian.height).nan_to_num(1.0)
    if any_on_host(cholesky_ex(matrix).info != 0):
        raise ValueError(
            "cycles need a positive definite matrix; a singular one needs method='auto' alone"
        )


def _check_projections(problem: Problem, geometry: Geometry) -> None:
    names = [each.set.kind.split()[0] for each in problem.curved if not geometry.plain]
    if problem.rates and not geometry.linear:
        names.append("RateLimit")
    if names:
        raise ValueError(
            f"{names[0]} has no projection under this divergence that a cycle could use; "
            "use method='auto', which takes every set under every divergence"
        )
