"""The accelerated fixed-point iteration, which serves the forward and the backward pass."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..linalg.samples import look
from ..status import Status
from .curvature import Curvature

Step: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From a point to the next one, with the status of its projection."""

# Plain integers, because comparing a tensor with an enum is slow.
_CONVERGED, _INFEASIBLE = int(Status.CONVERGED), int(Status.INFEASIBLE)
# Rounding leaves a step of about this many epsilons, relative to the iterate.
_STEP_ROUNDING = 2
# An answer that rounding makes less certain than this, relative to its size, is not converged.
_WORST_ACCURACY = 1e-2
# Asking an accelerator whether every sample has stopped makes the host wait for it.
_STEPS_PER_SYNCHRONISATION = 8


class Nesterov(NamedTuple):
    """Nesterov's iteration for a step that contracts by `1 - 1 / condition`."""

    curvature: Curvature
    tol: float
    max_steps: int

    def projection_tol(self) -> float:
        """The answer's error is up to the condition number times that of a projection."""
        eps = torch.finfo(self.curvature.largest.dtype).eps
        return max(self.tol / self.curvature.worst_condition(), 16 * eps)

    def run(self, step: Step, u: Tensor, offset: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The fixed point, status and step count. `offset` is the step's constant term."""
        spread, root = self.curvature.spread, self.curvature.condition().sqrt()
        reach = spread(2 * root / (root + 1))  # One plus the momentum.
        is_short = self._rule(offset)
        x, w = u, u
        status = torch.full_like(self.curvature.norm(u), Status.MAX_CYCLES, dtype=torch.int64)
        steps = torch.full_like(status, self.max_steps)
        running = torch.ones_like(status, dtype=torch.bool)
        on_cpu = u.device.type == "cpu"
        for count in range(1, self.max_steps + 1):
            stepped, outcome = step(w)
            stops = outcome >= _INFEASIBLE
            # The rule costs as much as a cheap projection, so a long run applies it less often.
            due = self.tol > 0 and count % (1 + min(count // 16, 7)) == 0
            if due or count == self.max_steps:
                stops = stops | (is_short(w, stepped) & (outcome == _CONVERGED))
            stops = stops & running
            if not on_cpu or count == 1 or look(stops):
                # Infinity that was not there at first comes from wrong eigenvalues, not from data.
                diverged = (outcome == Status.NOT_FINITE) & (count > 1)
                x = torch.where(spread(stops), torch.where(spread(diverged), u, stepped), x)
                status = torch.where(stops & ~diverged, outcome, status)
                steps = torch.where(stops, count, steps)
                running = running & ~stops
                if (on_cpu or count % _STEPS_PER_SYNCHRONISATION == 0) and not look(running):
                    break
            u, w = stepped, torch.lerp(u, stepped, reach)
        return torch.where(spread(running), u, x), status, steps

    def _rule(self, offset: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """The test of whether a step is short enough for its end to be the answer."""
        norm, condition = self.curvature.norm, self.curvature.condition().double()
        noise = _STEP_ROUNDING * torch.finfo(offset.dtype).eps
        # By contraction the error is at most (condition - 1) times the length of a step.
        allowance = self.tol / (condition - 1).clamp(min=1e-30)
        floor = torch.where(condition * noise <= _WORST_ACCURACY, noise * norm(offset), torch.nan)

        def is_short(w: Tensor, stepped: Tensor) -> Tensor:
            limit = floor.add(norm(w), alpha=noise).maximum(
                allowance * self.curvature.peak(stepped)
            )
            # Both a floor of NaN and an overflow make this false.
            return (norm(stepped - w) <= limit) & (limit < math.inf)

        return is_short
