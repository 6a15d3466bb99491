"""Proofs that the sets have no point in common."""

from functools import cached_property

import torch
from torch import Tensor

from .. import polyhedron
from ..sets.ball import Ball
from ..status import Status
from .block import Visit
from .blocks import EXACT_CYCLES, exact_tolerance
from .rows import RowBlock
from .samples import choose, widen
from .system import Sweep, System

_LEVER = 1024.0
_SUPPORT_STEPS = 8


class Prover:
    def __init__(self, system: System) -> None:
        self.system = system

    def empty(self, sweep: Sweep) -> Tensor:
        """The samples that are proved empty."""
        system, empty = self.system, self.evidently_empty
        if all(member.form is not None for member in system.problem.members):
            return empty
        # The increments grow along a proof, and plain projections settle on one.
        plain = system.sweep(sweep.end, range(len(system.blocks)), 0.0)
        for visits in (dict(sweep.visits), dict(plain.visits)):
            for pivot, block in enumerate(system.blocks):
                if not isinstance(block, RowBlock):
                    empty = empty | self._separated(visits, pivot, sweep.end.u)
        return empty

    @cached_property
    def evidently_empty(self) -> Tensor:
        """The samples whose polyhedral sets do not meet, or that have a ball of negative radius."""
        problem, samples = self.system.problem, self.system.samples
        origin = torch.zeros_like(problem.z)
        empty = origin.new_zeros(samples.batch, dtype=torch.bool)
        parts = [member.form for member in problem.members if member.form is not None]
        if parts:
            form = polyhedron.intersect([*parts, self.system.geometry.domain()], origin)
            tol = exact_tolerance(origin)
            found = polyhedron.project(origin, form, problem.axes, tol, EXACT_CYCLES)
            empty = found.status == Status.INFEASIBLE
        for member in problem.members:
            if type(member.module) is Ball:
                empty = empty | samples.any((member.module.radius < 0)[..., None].expand_as(origin))
        return empty

    def _separated(self, visits: dict[int, Visit], pivot: int, x: Tensor) -> Tensor:
        """Farkas's proof: normals `d` with `Σ d = 0` and `Σ σ(d) < 0`, both to rounding.

        Each block but the pivot gives a normal and a point that attains its support `σ`. The
        pivot must take the normal that remains, and its point is found by projection.
        """
        system = self.system
        total, peak = system.samples.sum, system.samples.peak
        eps = system.noise * torch.finfo(x.dtype).eps
        normal, support = torch.zeros_like(x), x.new_zeros(system.samples.batch)
        weight, scale = torch.zeros_like(support), peak(x)
        for i, visit in visits.items():
            scale = scale.maximum(peak(visit.point))
            if i != pivot:
                block = system.blocks[i]
                normal = normal - block.transpose(visit.increment)
                support = support + total(visit.increment * (visit.point - block.apply(x)))
                weight = weight + total(visit.increment.abs())

        # Pushing along the normal and projecting back climbs to the point that supports it.
        lever = _LEVER * scale / peak(normal)
        push = choose(lever.isfinite(), widen(lever, normal) * normal, 0)
        point = before = visits[pivot].point
        for _ in range(_SUPPORT_STEPS):
            before, point = point, system.blocks[pivot].project(point + push)
        arrived = lever.isfinite() & (peak(point - before) <= 2 * eps * peak(push))
        support = support + total(normal * (point - x))
        # Each point is known to eps times the size of what was projected, and so is each normal.
        doubt = 4 * eps * (weight + total(normal.abs()) * _LEVER + total(x.abs())) * scale
        return arrived & (support < -doubt)
