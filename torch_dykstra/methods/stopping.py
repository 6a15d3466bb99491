"""Birgin and Raydan's rules, and the checks that stand between them and `CONVERGED`."""

import math

import torch
from torch import Tensor

from ..options import Options
from .system import Sweep, System


def increment_change(system: System, sweep: Sweep) -> Tensor:
    """Birgin and Raydan's c_I."""
    return system.samples.pack([visit.shift for _, visit in sweep.visits]).square().sum(-1)


class Rule:
    """Decides, sample by sample, whether a cycle has reached the answer."""

    def __init__(self, system: System, options: Options) -> None:
        self.system, self.options = system, options
        z = system.problem.z
        self.eps = 2 * system.noise * torch.finfo(z.dtype).eps
        self.floor = self.eps * math.sqrt(math.prod(z.shape[system.samples.rank :]))
        self.tol = options.tolerance(z.dtype)
        self.previous: Sweep | None = None

    def still(self, sweep: Sweep, scale: Tensor, cycle: int) -> Tensor:
        """Whether the increments have come to rest. `scale` is the largest magnitude in `x`."""
        system, tol = self.system, self.tol
        if self.options.method == "auto":
            if len(system.blocks) == 1 and system.blocks[0].exact:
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
                slide = slide + 2 * samples.sum(
                    latest[i].increment * (latest[i].point - visit.point)
                )
                size = size + samples.sum(latest[i].increment.square()).sqrt()
            latest[i] = visit
        return slide, 4 * size * (self.floor * scale + self.eps * geometry.exposure(sweep.end.u))

    def feasible(self, sweep: Sweep, x: Tensor, scale: Tensor) -> Tensor:
        limit = self._limit(sweep, scale, self.tol)
        return (self.system.violation(x) <= limit) & limit.isfinite()

    def complementary(self, sweep: Sweep, x: Tensor, scale: Tensor) -> Tensor:
        """Whether `x` is where each increment is normal to its set: the rest of optimality."""
        system = self.system
        gaps = [system.blocks[i].apply(x) - visit.point for i, visit in dict(sweep.visits).items()]
        return system.samples.peak(system.samples.pack(gaps)) <= self._limit(sweep, scale, self.tol)

    def _limit(self, sweep: Sweep, scale: Tensor, tol: float) -> Tensor:
        rounding = self.eps * self.system.geometry.exposure(sweep.end.u)
        return torch.maximum(max(tol, self.floor) * scale, rounding)
