"""Constraints that have no closed form, projected on together by the exact solver."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ....model.limits import limit_increments
from ....model.mirror import Entropy, Geometry
from ....model.problem import LOGITS, Constraint, Problem
from ....model.solution import Settings, Solution
from ...protocol import Solve
from ..thresholds import EXACT_NOISE
from .base import Block

_TOL = 1e-10
"""Finer than the default of the cycle that is built on these projections."""
_BUDGET = 10_000
"""The default, since the caller's budget counts the outer cycles."""
_LOGIT_OF_ZERO = -2000
"""Far enough below the range of `exp` to stay there when an increment is added."""


class ExactBlock(Block):
    noise = EXACT_NOISE
    active_limits: Tensor
    """Of the increment that `multipliers` was last given."""

    def __init__(
        self,
        geometry: Geometry,
        constraints: Sequence[Constraint],
        solve_exactly: Solve,
        precision: float,
    ) -> None:
        super().__init__(geometry)
        self.problem = Problem(geometry.objective, constraints, len(self.shape) - 1)
        self.solve_exactly = solve_exactly
        self.settings = Settings(_TOL, precision, _BUDGET)
        self.settings = self.settings._replace(tol=self.settings.slack)
        self.latest: Solution | None = None

    def nearest(self, v: Tensor) -> Tensor:
        self.latest = self._solve(v)
        return self._lift(self.latest.x, v)

    def multipliers(self, increment: Tensor) -> Sequence[Tensor]:
        """The increment is normal at the latest point, so projecting their sum divides it up."""
        assert self.latest is not None
        problem = self.problem
        found = self._solve(self._lift(self.latest.x, -increment) + increment)
        self.active_limits = found.active_limits
        on_limits = limit_increments(
            problem, found.x, increment - problem.transpose(found.multipliers)
        )
        constraints = (*problem.rows, *problem.curved, *problem.limits())
        parts = (*problem.split(found.multipliers), *on_limits)
        by_constraint = dict(zip(map(id, constraints), parts, strict=True))
        return [by_constraint[id(each)] for each in problem.constraints]

    def increment(self, multipliers: Sequence[Tensor]) -> Tensor:
        pairs = zip(self.problem.constraints, multipliers, strict=True)
        return torch.stack([each.transpose(y, self.shape) for each, y in pairs]).sum(0)

    def _solve(self, v: Tensor) -> Solution:
        """From the multipliers of the latest visit."""
        geometry = self.geometry
        if isinstance(geometry, Entropy):
            objective = geometry.objective._replace(z=geometry.logits(v), kind=LOGITS)
        else:
            objective = geometry.objective._replace(z=geometry.point(v), linear=None)
        start = None
        if self.latest is not None and self.latest.multipliers.shape[-1]:
            start = self.latest.multipliers.nan_to_num(0, 0, 0)
        problem = Problem(objective, self.problem.constraints, self.problem.axes)
        return self.solve_exactly(problem, self.settings._replace(start=start))

    def _lift(self, x: Tensor, v: Tensor) -> Tensor:
        """Under KL, an entry of 0 gets a finite logit that is no larger than its `v`."""
        if not isinstance(self.geometry, Entropy):
            return self.geometry.lift(x)
        return torch.where(x == 0, v.clamp(max=_LOGIT_OF_ZERO), x.masked_fill(x == 0, 1).log())
