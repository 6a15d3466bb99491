"""Birgin and Raydan's rules, and the checks that stand between them and `CONVERGED`."""

import math

import torch
from torch import Tensor

from ..options import Options
from .system import State, Sweep, System


def increment_change(system: System, sweep: Sweep) -> Tensor:
    """Birgin and Raydan's c_I."""
    return system.samples.pack([visit.shift for _, visit in sweep.visits]).square().sum(-1)


class Rule:
    """Decides, sample by sample, whether a cycle has reached the answer."""

    def __init__(self, system: System, options: Options, warm: bool) -> None:
        self.system, self.options, self.warm = system, options, warm
        z = system.problem.z
        self.eps = 2 * system.noise * torch.finfo(z.dtype).eps
        self.floor = self.eps * math.sqrt(math.prod(z.shape[system.samples.rank :]))
        self.tol = options.tolerance(z.dtype)
        self.lone = len(system.blocks) == 1 and system.blocks[0].exact
        self.strict_until = min(64, options.max_cycles)
        self.previous: Sweep | None = None
        self.rounding: Tensor | float = self.eps

    @torch.no_grad()
    def review(self, state: State) -> None:
        """Allow for increments that cancel, as at a narrow angle, since they round more than `z`.

        The allowance is capped, because increments also grow without end if the sets do not meet.
        """
        samples, start = self.system.samples, self.system.geometry.start
        excess = samples.peak(samples.pack(state.increments)) / samples.peak(start - state.u)
        self.rounding = self.eps * excess.nan_to_num(1).clamp(1, self.eps**-0.25)

    def still(self, sweep: Sweep, scale: Tensor, cycle: int) -> Tensor:
        """Whether the increments have come to rest. `scale` is the largest magnitude in `x`."""
        system, tol = self.system, self.tol
        if self.options.method == "auto":
            if self.lone:
                return torch.ones_like(scale, dtype=torch.bool)
            # Momentum needs about 16 √κ cycles, and the error is about κ times the last step.
            tol /= 1 + (cycle / 16) ** 2
        limit = self._limit(sweep, scale, tol).square()
        change = increment_change(system, sweep)
        still = change <= limit
        if self.options.stop == "distance":
            slide, allowance = self._slide(sweep, scale)
            still = still & (change + slide <= limit + allowance)
            self.previous = sweep
        return still

    def _slide(self, sweep: Sweep, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The rest of the gain in c, from the points' motion, and its rounding error."""
        samples, geometry = self.system.samples, self.system.geometry
        slide, size = torch.zeros_like(scale), torch.zeros_like(scale)
        latest = dict(self.previous.visits) if self.previous else {}
        for i, visit in sweep.visits:
            if i in latest:
                before = latest[i]
                slide = slide + 2 * samples.sum(before.increment * (before.point - visit.point))
                size = size + samples.sum(before.increment.square()).sqrt()
            latest[i] = visit
        return slide, 4 * size * (self.floor * scale + self.eps * geometry.exposure(sweep.end.u))

    def holds(self, sweep: Sweep, x: Tensor, scale: Tensor, cycle: int) -> Tensor:
        """Whether `x` is feasible and, unless the method is "map", optimal.

        The increments account for `z - x`, and each is normal to its set at the point that its
        visit found. What remains of the optimality conditions is that `x` is at those points.
        """
        system, method = self.system, self.options.method
        limit = self._limit(sweep, scale, self.tol)
        if method == "auto" and not self.lone and cycle < self.strict_until:
            # The sets can usually be met far more closely than a distant z is known.
            limit = max(self.tol, self.floor) * scale
        error = system.violation(x)
        if method != "map":
            gaps = [system.blocks[i].apply(x) - v.point for i, v in dict(sweep.visits).items()]
            error = error.maximum(system.samples.peak(system.samples.pack(gaps)))
        met = (error <= limit) & limit.isfinite()
        return met & self._anchored(sweep, scale) if self.warm else met

    def _anchored(self, sweep: Sweep, scale: Tensor) -> Tensor:
        """Whether the iterate is still that of `z`, after a warm start's increments have shrunk.

        Large ones leave their rounding in it until the next review.
        """
        geometry, end = self.system.geometry, sweep.end
        drift = geometry.point(self.system.anchored(end.increments).u) - geometry.point(end.u)
        allowance = 32 * self.rounding * geometry.exposure(end.u)
        return self.system.samples.peak(drift) <= self._limit(sweep, scale, self.tol) + allowance

    def _limit(self, sweep: Sweep, scale: Tensor, tol: float) -> Tensor:
        rounding = self.rounding * self.system.geometry.exposure(sweep.end.u)
        return torch.maximum(max(tol, self.floor) * scale, rounding)
