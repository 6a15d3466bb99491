"""A cycle's iterate and normals, put to the shared acceptance test."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...certificates.acceptance import Certificate
from ...certificates.presolve import presolve
from ...linalg.samples import pack, widen
from ...model.activity import AT_LOWER, AT_UPPER, FALLING, RISING
from ...model.standard_form import stack
from .system import Multipliers, System


class Candidate(NamedTuple):
    x: Tensor
    """On its active bounds, and cleaned by the test."""
    multipliers: Multipliers
    passes: Tensor


class Acceptance:
    def __init__(self, system: System, needs_optimality: bool) -> None:
        self.system = system
        self.needs_optimality = needs_optimality
        """Alternating projections need only be feasible."""

    @cached_property
    def _certificate(self) -> Certificate:
        return Certificate(stack(self.system.problem.map_tensors(Tensor.detach).without_rates()))

    def check(self, u: Tensor, normals: Sequence[Tensor], tol: Tensor) -> Candidate:
        form = self._certificate.form
        found = self.system.multipliers(normals)
        x = self.system.geometry.point(u).flatten(1)
        y = None
        if self.needs_optimality:
            active = found.active_limits.flatten(1)
            x = torch.where(active & AT_LOWER != 0, form.lower, x)
            x = torch.where(active & AT_UPPER != 0, form.upper, x)
            y = self._with_rate_rows(found)
        x, passes = self._certificate.check(x, y, widen(tol, x))
        return Candidate(x.view(u.shape), found, passes)

    def fixed_entries(self, slack: float) -> Tensor:
        """Those that have only one possible value, even if nothing presses on them."""
        problem = self.system.problem
        if problem.curved:
            tightest = presolve(self._certificate.form, slack)
            return (tightest.lower == tightest.upper).view(problem.z.shape)
        none = torch.zeros_like(problem.z, dtype=torch.bool)
        box = problem.box()
        return none | (box.lower == box.upper) if problem.bounds else none

    def _with_rate_rows(self, found: Multipliers) -> Tensor:
        """The test takes a rate limit as rows, whose multipliers sum its increment from the end."""
        problem = self.system.problem
        if problem.rates is None:
            return found.y
        place = [each.set is problem.rates for each in problem.limits()].index(True)
        sums = found.limit_increments[place].flip(-2).cumsum(-2).flip(-2)
        rising = sums.relu() * (found.active_limits & RISING != 0)
        falling = (-sums).relu() * (found.active_limits & FALLING != 0)
        height = sum(problem.sizes()[: len(problem.rows)])
        return pack([found.y[:, :height], rising - falling, found.y[:, height:]])
