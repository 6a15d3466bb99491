"""What each sample has come to, and how that becomes a `Solution`."""

import math

import torch
from torch import Tensor

from ...linalg.samples import choose, maybe
from ...model.activity import AT_UPPER, BOXED
from ...model.problem import Interval, Problem
from ...model.solution import Solution
from ...status import Status
from .acceptance import Candidate
from .request import Cycled
from .system import Multipliers, State, System


class Samples:
    """Which samples are still running, and how the others ended."""

    def __init__(self, system: System, like: Tensor) -> None:
        self.system = system
        self.status = torch.full_like(like, Status.MAX_CYCLES, dtype=torch.int64)
        self.cycles = torch.zeros_like(self.status)
        self.running = torch.ones_like(like, dtype=torch.bool)
        self.all_running = True
        """False unless that is known without a wait."""
        self.diverged = ~self.running
        self.accepted_x: Tensor | None = None
        self.accepted_multipliers: Multipliers | None = None
        """With `accepted_x`, what passed the acceptance test, for the samples that did."""

    def stop(self, mask: Tensor, status: Status) -> None:
        mask = mask & self.running
        if maybe(mask):
            self.status = self.status.masked_fill(mask, status)
            self.running = self.running & ~mask
            self.all_running = False

    def accept(self, mask: Tensor, candidate: Candidate) -> None:
        x, multipliers, _ = candidate
        if self.accepted_x is not None and self.accepted_multipliers is not None:
            x = choose(mask, x, self.accepted_x)
            multipliers = self.accepted_multipliers.unless(mask, multipliers)
        self.accepted_x = x
        self.accepted_multipliers = multipliers

    def point(self, state: State) -> Tensor:
        """The accepted point where there is one, with the graph of the iterate."""
        x = self.system.geometry.point(state.u)
        if self.accepted_x is None:
            return x
        accepted = self.accepted_x.detach() + (x - x.detach())
        return choose(self.status <= Status.FEASIBLE, accepted, x)

    def answer(self, given: Problem, state: State, is_fixed: Tensor) -> Cycled:
        """In the dtype of the problem that was `given`. A fixed entry's bound is always active."""
        dtype = given.z.dtype
        x = self.point(state)
        y, active_rows, active_limits, limit_increments = self._multipliers(state, x)
        is_idle = is_fixed & (active_limits & BOXED == 0)
        active_limits = active_limits | is_idle.to(torch.int8) * AT_UPPER
        active_limits = choose(self.status <= Status.MAX_CYCLES, active_limits, 0)
        is_finite = self.status != Status.NOT_FINITE
        if maybe(~is_finite):
            x = choose(is_finite, x, math.nan)
            y = choose(is_finite, y, 0)
            active_rows = choose(is_finite, active_rows, 0)
        x = x.to(dtype, copy=True)
        return Cycled(
            Solution(x, y.to(dtype), active_rows, active_limits, self.status, self.cycles),
            [each.to(dtype).clone() for each in limit_increments[: len(given.limits())]],
        )

    @torch.no_grad()
    def _multipliers(self, state: State, x: Tensor) -> Multipliers:
        """Those that were accepted, and for any other sample its increments."""
        system = self.system
        is_converged = self.status == Status.CONVERGED
        found = self.accepted_multipliers
        if found is None or maybe(~is_converged):
            latest = system.multipliers(state.increments)
            found = latest if found is None else latest.unless(is_converged, found)
        are_boxes = [type(each.set) is Interval for each in system.problem.limits()]
        if any(are_boxes) and system.geometry.linear:
            # The box answers for the cleaning, so that the increments still account for x.
            box = are_boxes.index(True)
            cleaning = state.u - system.geometry.lift(x)
            found.limit_increments[box] = found.limit_increments[box] + cleaning
        return found
