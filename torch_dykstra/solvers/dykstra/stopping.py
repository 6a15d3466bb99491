"""Birgin and Raydan's rules, and the checks that stand between them and `CONVERGED`."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ...certificates.acceptance import Certificate
from ...certificates.presolve import presolve
from ...linalg.samples import pack, peak, total, widen
from ...model.activity import AT_LOWER, AT_UPPER, FALLING, RISING
from ...model.solution import Settings
from ...model.standard_form import stack
from ...options import Options
from ...runtime.rounding import EPS
from .system import Multipliers, Sweep, System


def increment_change(system: System, sweep: Sweep) -> Tensor:
    """Birgin and Raydan's c_I."""
    return pack([visit.shift for _, visit in sweep.visits]).square().sum(-1)


class Rule:
    """Decides, sample by sample, whether a cycle has reached the answer."""

    def __init__(self, system: System, options: Options, settings: Settings) -> None:
        self.system, self.options, self.settings = system, options, settings
        self.eps = 2 * system.noise * EPS
        self.floor = self.eps * math.sqrt(system.problem.z.shape[1:].numel())
        self.tol = system.problem.z.new_full(
            system.problem.z.shape[:1], max(settings.tol, self.floor)
        )
        self.lone = len(system.blocks) == 1 and system.blocks[0].exact
        self.previous: Sweep | None = None
        self.rounding: Tensor | float = self.eps
        self.change: Tensor | None = None

    def review(self, sweep: Sweep, cycle: int) -> None:
        """Allow for the rounding of increments that cancel, and of the sets' own tensors."""
        state, start = sweep.end, self.system.geometry.start
        excess = peak(pack(state.increments)) / peak(start - state.u)
        # The allowance is capped, because increments also grow without end if the sets do not meet.
        self.rounding = self.eps * excess.nan_to_num(1).clamp(1, self.eps**-0.25)
        if self.settings.slack > self.settings.tol > 0:
            before, self.change = self.change, increment_change(self.system, sweep)
            if before is not None:
                self.tol = torch.where(
                    self.change >= 0.99 * before,
                    self.settings.slack,
                    self.tol.clamp(max=self.settings.tol),
                )

    def still(self, sweep: Sweep, scale: Tensor, cycle: int) -> Tensor:
        """Whether the increments have come to rest. `scale` is the largest magnitude in `x`."""
        tol = self.tol
        if self.options.method == "auto":
            if self.lone:
                return torch.ones_like(scale, dtype=torch.bool)
            # Momentum needs about 16 √κ cycles, and the error is about κ times the last step.
            tol = tol.where(tol > self.settings.tol, tol / (1 + (cycle / 16) ** 2))
        limit = self._limit(sweep, scale, tol).square()
        change = increment_change(self.system, sweep)
        still = change <= limit
        if self.options.stop == "distance":
            slide, allowance = self._slide(sweep, scale)
            still = still & (change + slide <= limit + allowance)
            self.previous = sweep
        return still

    def nearly_feasible(self, sweep: Sweep, scale: Tensor) -> Tensor:
        """A cheap test that spares alternating projections most calls of `certify`."""
        x, limit = self.system.geometry.point(sweep.end.u), self._limit(sweep, scale, self.tol)
        blocks = [self.system.blocks[i] for i, _ in sweep.visits]
        return peak(pack([block.excess(x) for block in blocks])) <= limit

    def _slide(self, sweep: Sweep, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The rest of the gain in c, from the points' motion, and its rounding error."""
        geometry = self.system.geometry
        slide, size = torch.zeros_like(scale), torch.zeros_like(scale)
        latest = dict(self.previous.visits) if self.previous else {}
        for i, visit in sweep.visits:
            if i in latest:
                before = latest[i]
                slide = slide + 2 * total(before.increment * (before.point - visit.point))
                size = size + total(before.increment.square()).sqrt()
            latest[i] = visit
        return slide, 4 * size * (self.floor * scale + self.eps * geometry.exposure(sweep.end.u))

    def certify(self, sweep: Sweep, beta: float | Tensor) -> tuple[Tensor, Multipliers, Tensor]:
        """The iterate on its face, the visits' normals, and where those pass the acceptance test.

        Alternating projections need only be feasible.
        """
        system, form = self.system, self._certificate.form
        share = beta if isinstance(beta, float) and beta else 1.0
        found = system.multipliers(
            [v.increment / share for _, v in sorted(dict(sweep.visits).items())]
        )
        x, active_limits, y = (
            system.geometry.point(sweep.end.u).flatten(1),
            found.active_limits.flatten(1),
            None,
        )
        if self.options.method != "map":
            x = torch.where(
                active_limits & AT_UPPER != 0,
                form.upper,
                torch.where(active_limits & AT_LOWER != 0, form.lower, x),
            )
            y = self._with_links(found)
        x, met = self._certificate.check(x, y, widen(self.tol, x))
        return x.view(sweep.end.u.shape), found, met

    def fixed(self) -> Tensor:
        """The entries that have only one possible value, even if nothing presses on them."""
        problem = self.system.problem
        if problem.curved:
            _, _, lower, upper, _ = presolve(self._certificate.form, self.settings.slack)
            return (lower == upper).view(problem.z.shape)
        box = problem.box()
        return torch.zeros_like(problem.z, dtype=torch.bool) | (
            bool(problem.bounds) and box.lower == box.upper
        )

    @cached_property
    def _certificate(self) -> Certificate:
        return Certificate(stack(self.system.problem.map_tensors(Tensor.detach).without_rates()))

    def _with_links(self, found: Multipliers) -> Tensor:
        problem = self.system.problem
        if problem.rates is None:
            return found.y
        place = [each.set is problem.rates for each in problem.limits()].index(True)
        links = found.forces[place].flip(-2).cumsum(-2).flip(-2)
        links = links.relu() * (found.active_limits & RISING != 0) - (-links).relu() * (
            found.active_limits & FALLING != 0
        )
        height = sum(problem.sizes()[: len(problem.rows)])
        return pack([found.y[:, :height], links, found.y[:, height:]])

    def _limit(self, sweep: Sweep, scale: Tensor, tol: Tensor) -> Tensor:
        rounding = self.rounding * self.system.geometry.exposure(sweep.end.u)
        return torch.maximum(tol.clamp(min=self.floor) * scale, rounding)
