"""A problem as a list of blocks, and the sweep over them that every method is built on."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .block import Block, Visit
from .blocks import AffineBlock, BoxBlock, PolyhedralBlock, SetBlock, SimplexBlock
from .geometry import Geometry, geometry_of
from .problem import Member, Problem
from .rows import RowBlock
from .samples import Samples, choose, widen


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


class System:
    def __init__(self, problem: Problem, fuse: bool) -> None:
        self.problem = problem
        self.samples = Samples(problem.z, problem.axes)
        self.geometry = geometry_of(problem.z, self.samples, problem.divergence)
        members = problem.members
        _check_divergence(problem, self.geometry)
        self.owners = [[i] for i in range(len(members))]
        """The indices of the sets that each block stands for."""
        if fuse:
            # The polyhedral sets come last, so that the point returned is in them.
            flat = [i for i, member in enumerate(members) if member.form is not None]
            self.owners = [[i] for i in range(len(members)) if i not in flat]
            self.owners += [flat] if flat and self.geometry.linear else [[i] for i in flat]
        self.blocks = [
            _block(self.geometry, [members[i] for i in owners], fuse) for owners in self.owners
        ]
        self.noise = max(block.noise for block in self.blocks)

    def cold(self) -> State:
        start = self.geometry.start
        return State(start, [start.new_zeros(block.shape) for block in self.blocks])

    def warm(self, duals: Sequence[Tensor]) -> State:
        increments = [
            block.from_duals([duals[i].nan_to_num(0, 0, 0) for i in owners]).nan_to_num(0, 0, 0)
            for block, owners in zip(self.blocks, self.owners, strict=True)
        ]
        return self.if_valid(self.anchored(increments), self.cold())

    def duals(self, state: State, x: Tensor) -> list[Tensor]:
        found: dict[int, Tensor] = {}
        for block, owners, y in zip(self.blocks, self.owners, state.increments, strict=True):
            found.update(zip(owners, block.to_duals(y, x), strict=True))
        return [found[i] for i in range(len(found))]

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
        return state if outside is None else state.unless(self.samples.any(outside), fallback)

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

    def violation(self, x: Tensor) -> Tensor:
        return torch.stack([block.violation(x) for block in self.blocks]).amax(0)


def _block(geometry: Geometry, members: Sequence[Member], fuse: bool) -> Block:
    kind, form, module = members[0]
    if form is None:
        assert module is not None
        return SetBlock(geometry, module)
    if len(members) > 1 or kind == "RateLimit":
        return PolyhedralBlock(geometry, members)
    if kind == "Box":
        return BoxBlock(geometry, form)
    rows = form.blocks[0]
    if kind == "Simplex":
        return SimplexBlock(geometry, rows)
    if kind == "Hyperplanes" and geometry.plain and rows.indices is None:
        return AffineBlock(geometry, rows)
    if geometry.linear and rows.height > 1 and (fuse or kind == "Hyperplanes"):
        return PolyhedralBlock(geometry, members)
    return RowBlock(geometry, rows)


def _check_divergence(problem: Problem, geometry: Geometry) -> None:
    for kind, form, _ in problem.members:
        if not geometry.plain and (form is None or (kind == "RateLimit" and not geometry.linear)):
            name = "Euclidean(weights)" if geometry.linear else type(problem.divergence).__name__
            raise ValueError(
                f"{kind} has no projection under divergence={name}, which works with Box, "
                f"Halfspaces, Hyperplanes, Slabs{', RateLimit' * geometry.linear} and Simplex"
            )
