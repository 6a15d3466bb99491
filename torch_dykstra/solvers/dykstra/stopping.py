"""Birgin and Raydan's rules. They say when to try the acceptance test, and grant no status."""

import math

import torch
from torch import Tensor

from ...linalg.samples import pack, peak, total
from ...model.solution import Settings
from ...options import Options
from .system import Sweep, System
from .thresholds import CANCELLATION_POWER, CYCLE_ROUNDING, GAIN_ROUNDING, STAGNATION

_CYCLES_PER_ROOT_CONDITION = 16
"""Momentum needs about this many times √κ cycles, and its error is about κ times its last step."""


class Rule:
    """In each test, `scale` is the largest magnitude in `x`."""

    def __init__(self, system: System, options: Options, settings: Settings) -> None:
        z = system.problem.z
        self.system = system
        self.options = options
        self.settings = settings
        self.eps = system.noise * CYCLE_ROUNDING
        self.least_tol = self.eps * math.sqrt(z.shape[1:].numel())
        self.tol = z.new_full(z.shape[:1], max(settings.tol, self.least_tol))
        """For each sample. The acceptance test uses it too."""
        self.rounding: Tensor | float = self.eps
        """Of the increments, relative to `z`."""
        self.last_sweep: Sweep | None = None
        self.reviewed_change: Tensor | None = None

    def is_at_rest(self, sweep: Sweep, scale: Tensor, cycle: int) -> Tensor:
        """Whether c_I is within the tolerance, and with `stop="distance"` the gain in c too."""
        tol = self.tol
        if self.options.method == "auto":  # It stands for an exact solver, so it bounds the error.
            if len(self.system.blocks) == 1 and self.system.blocks[0].is_exact:
                return torch.ones_like(scale, dtype=torch.bool)
            condition = 1 + (cycle / _CYCLES_PER_ROOT_CONDITION) ** 2
            tol = tol.where(tol > self.settings.tol, tol / condition)
        limit = self._longest_move(sweep, scale, tol).square()
        change = sweep.increment_change()
        if self.options.stop != "distance":
            return change <= limit
        gain, noise = self._gain_from_points(sweep, scale)
        self.last_sweep = sweep
        return (change <= limit) & (change + gain <= limit + noise)

    def is_nearly_feasible(self, sweep: Sweep, scale: Tensor) -> Tensor:
        """The rule for alternating projections, which spares them most acceptance tests."""
        x = self.system.geometry.point(sweep.end.u)
        violations = [self.system.blocks[i].violation(x) for i, _ in sweep.visits]
        return peak(pack(violations)) <= self._longest_move(sweep, scale, self.tol)

    def review(self, sweep: Sweep) -> None:
        """Allow for the rounding of increments that cancel, and of the sets' own tensors."""
        u, increments = sweep.end
        cancellation = peak(pack(increments)) / peak(self.system.geometry.start - u)
        most = self.eps**CANCELLATION_POWER
        self.rounding = self.eps * cancellation.nan_to_num(1).clamp(1, most)

        tol, slack = self.settings.tol, self.settings.slack
        if slack > tol > 0:
            change = sweep.increment_change()
            if self.reviewed_change is not None:
                stagnates = change >= STAGNATION * self.reviewed_change
                self.tol = torch.where(stagnates, slack, self.tol.clamp(max=tol))
            self.reviewed_change = change

    def _longest_move(self, sweep: Sweep, scale: Tensor, tol: Tensor) -> Tensor:
        rounding = self.rounding * self.system.geometry.exposure(sweep.end.u)
        return torch.maximum(tol.clamp(min=self.least_tol) * scale, rounding)

    def _gain_from_points(self, sweep: Sweep, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The gain in c less c_I, which is 2 Σ ⟨y, point before - point now⟩; and its rounding."""
        gain = lengths = torch.zeros_like(scale)
        latest = dict(self.last_sweep.visits) if self.last_sweep else {}
        for i, visit in sweep.visits:
            if i in latest:
                before = latest[i]
                gain = gain + 2 * total(before.increment * (before.point - visit.point))
                lengths = lengths + total(before.increment.square()).sqrt()
            latest[i] = visit
        exposure = self.system.geometry.exposure(sweep.end.u)
        return gain, GAIN_ROUNDING * lengths * (self.least_tol * scale + self.eps * exposure)
