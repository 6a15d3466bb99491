"""The one loop that every method runs in."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ...linalg.samples import any_on_host, maybe, peak
from ...model.mirror import feasibility_of
from ...model.problem import Constraint, Interval, Problem
from ...model.solution import Settings
from ...runtime.storage import array
from ...status import Status
from . import methods
from .acceptance import Acceptance
from .answer import Samples
from .compiled import launch
from .history import Record
from .request import Cycled, Request
from .stalls import Progress
from .stopping import Rule
from .system import Sweep, System
from .thresholds import (
    FIRST_REVIEW,
    MOST_GROWTH,
    PROOF_BUDGET,
    PROOF_CYCLE,
    PROOF_TOL,
    REVIEW_PERIOD,
    ceiling_for,
)

_MOST_REFUSALS = 16
"""Beside a curved set the acceptance test costs several cycles. A sample that has failed it this
often is tried only at the reviews."""


def run(
    problem: Problem,
    settings: Settings,
    request: Request,
    method: type[methods.Dykstra] | None = None,
) -> Cycled:
    """By the method that the options name.

    A row of the table gives a `method` instead, and leaves emptiness to the rows after it.
    """
    wide = problem.double()
    if not problem.constraints:
        # With nothing to project on, an unbounded box does the checks that every sample gets.
        far = wide.z.new_full((), math.inf)
        wide = Problem(wide.objective, [Constraint(Interval(-far, far))], wide.axes)
        settings = settings._replace(start=None)
    fuses = request.options.method == "auto"
    system = System(wide, fuses, request.solve_exactly, settings.precision)
    loop = Loop(problem, system, settings, request, method)
    if method is not None:
        loop.cycle_in_torch()
        return loop.answer()

    if launch.applies(system, request):
        loop.cycle_in_kernel()
    else:
        loop.cycle_in_torch()
    loop.explain_divergence()
    loop.excuse_rounding()
    return loop.answer()


class Loop:
    """Cycles until each sample has stopped. One that has stopped keeps its state."""

    def __init__(
        self,
        given: Problem,
        system: System,
        settings: Settings,
        request: Request,
        method: type[methods.Dykstra] | None,
    ) -> None:
        options = request.options
        self.given = given
        """In its own dtypes. The system's problem is in float64."""
        self.system = system
        self.settings = settings
        self.request = request
        self.budget = options.max_cycles
        self.stops_early = options.tol != 0
        self.seeks_proof = method is None
        self.is_map = options.method == "map"
        self.success = Status.FEASIBLE if self.is_map else Status.CONVERGED

        is_warm = settings.start is not None
        self.method = (method or methods.BY_NAME[options.method])(system, options, is_warm)
        self.rule = Rule(system, options, settings)
        self.acceptance = Acceptance(system, needs_optimality=not self.is_map)
        self.progress = Progress(system)
        self.record = Record(system) if request.wants_history else None

        if settings.start is None:
            self.state = system.cold_start()
        else:
            self.state = system.warm_start(settings.start, request.limit_increments)
        size = peak(system.geometry.start.detach())
        self.ceiling = (MOST_GROWTH * size).clamp(min=ceiling_for(settings.precision))
        self.samples = Samples(system, size)
        self.samples.stop(~size.isfinite(), Status.NOT_FINITE)
        self.refusals = torch.zeros_like(self.samples.cycles)

    def cycle_in_torch(self) -> None:
        samples = self.samples
        for cycle in range(1, self.budget + 1):
            sweep = self.method.cycle(self.state)
            with torch.no_grad():
                samples.cycles = samples.cycles + samples.running
                size = peak(sweep.end.u)
                self._stop_diverged(size, cycle)
            has_moved = samples.running
            # Unlike the statuses, the state and its masking belong to the unrolled graph.
            self.state = (
                sweep.end if samples.all_running else self.state.unless(has_moved, sweep.end)
            )
            with torch.no_grad():
                self._stop_converged(sweep, size, cycle)
                self._stop_empty(cycle)
                if self.record is not None:
                    x = samples.point(self.state)
                    self.record.add(sweep, self.method.normals(sweep), x, has_moved)
            if cycle == self.budget:
                break
            if cycle % REVIEW_PERIOD == 0 or cycle == FIRST_REVIEW:
                if not any_on_host(samples.running):
                    break
                self._review(sweep, cycle)
            elif not samples.all_running and not maybe(samples.running):
                break

    def _stop_diverged(self, size: Tensor, cycle: int) -> None:
        if cycle == 1:
            largest = torch.finfo(size.dtype).max
            self.ceiling = self.ceiling.maximum(MOST_GROWTH * size).clamp(max=largest)
        diverged = self.samples.running & ~(size <= self.ceiling)
        if maybe(diverged):
            self.samples.diverged = self.samples.diverged | diverged
            # NaN in a set reaches the iterate in the first cycle.
            self.samples.stop(diverged, Status.NOT_FINITE if cycle == 1 else Status.MAX_CYCLES)

    def _stop_converged(self, sweep: Sweep, size: Tensor, cycle: int) -> None:
        """The stopping rule proposes, and the acceptance test decides."""
        geometry = self.system.geometry
        scale = size if geometry.plain else peak(geometry.point(sweep.end.u))
        is_last = cycle == self.budget
        if self.is_map:
            is_ready = is_last | self.rule.is_nearly_feasible(sweep, scale)
        else:
            is_ready = self.method.may_stop(self.rule.is_at_rest(sweep, scale, cycle), cycle)
        if not (self.stops_early or is_last):
            return
        is_ready = is_ready & self.samples.running
        if not (is_last or self.system.is_polyhedral or cycle % REVIEW_PERIOD == 0):
            is_ready = is_ready & (self.refusals < _MOST_REFUSALS)
        if any_on_host(is_ready):
            self.refusals = self.refusals + is_ready
            candidate = self.acceptance.check(
                sweep.end.u, self.method.normals(sweep), self.rule.tol
            )
            passes = is_ready & candidate.passes
            self.samples.accept(passes, candidate)
            self.samples.stop(passes, self.success)

    def _stop_empty(self, cycle: int) -> None:
        is_due = cycle == self.budget or (self.stops_early and cycle == PROOF_CYCLE)
        if is_due and self._wants_proof() and any_on_host(self.samples.running):
            self.samples.stop(self._is_empty, Status.INFEASIBLE)

    def _review(self, sweep: Sweep, cycle: int) -> None:
        with torch.no_grad():
            self.rule.review(sweep)
            if self.stops_early and self.record is None:
                is_hopeless = self.progress.is_hopeless(sweep, cycle, self.budget - cycle)
                if is_hopeless is not None:
                    self.samples.stop(is_hopeless, Status.MAX_CYCLES)
        running = self.samples.running
        self.state = self.state.unless(running, self.method.review(sweep, running))

    def cycle_in_kernel(self) -> None:
        """`cycle_in_torch`, compiled. The kernel pauses for the proof, and then starts over."""
        samples = self.samples
        kernel = launch.Launch(self.system, self.request.options, self.settings, self.state)
        pause = min(PROOF_CYCLE, self.budget) if self.stops_early else self.budget
        kernel.run(array(samples.running), pause)
        is_empty = torch.zeros_like(samples.running)
        if self._wants_proof() and kernel.paused().any():
            chosen = torch.from_numpy(kernel.paused().nonzero()[0])
            is_empty[chosen] = self._prove_empty(self.given.select(chosen))
        if pause < self.budget:
            kernel.run(kernel.paused() & ~array(is_empty), self.budget)

        ending = kernel.ending()
        self.state = ending.state
        samples.status = ending.status.masked_fill(is_empty, Status.INFEASIBLE)
        samples.cycles = ending.cycles
        samples.diverged = ending.diverged
        samples.accepted_x = ending.x
        # Any further cycle is past the hybrid's switch.
        self.method = methods.Dykstra(self.system, self.request.options, is_warm=True)

    def explain_divergence(self) -> None:
        """Sets that are empty can throw the iterate to infinity, as a lower bound of +inf does."""
        samples = self.samples
        if any_on_host(samples.diverged):
            is_empty = samples.diverged & self._is_empty
            samples.status = samples.status.masked_fill(is_empty, Status.INFEASIBLE)

    @torch.no_grad()
    def excuse_rounding(self) -> None:
        """On sets that rounding has made empty the increments never rest, though `x` may pass."""
        samples = self.samples
        if not self.settings.slack > self.settings.tol > 0:
            return
        unfinished = (samples.status == Status.MAX_CYCLES) & ~samples.diverged
        unfinished = unfinished & (samples.cycles >= PROOF_CYCLE)
        if not any_on_host(unfinished):
            return
        sweep = self.method.cycle(self.state)
        slack = torch.full_like(self.rule.tol, self.settings.slack)
        candidate = self.acceptance.check(sweep.end.u, self.method.normals(sweep), slack)
        if samples.accepted_multipliers is None:  # The kernel left them in the state.
            samples.accepted_multipliers = self.system.multipliers(self.state.increments)
        passes = unfinished & candidate.passes
        samples.accept(passes, candidate)
        samples.status = samples.status.masked_fill(passes, self.success)

    def answer(self) -> Cycled:
        with torch.no_grad():
            is_fixed = self.acceptance.fixed_entries(self.settings.slack)
        found = self.samples.answer(self.given, self.state, is_fixed)
        if self.record is None:
            return found
        is_not_finite = self.samples.status == Status.NOT_FINITE
        history = self.record.stacked(self.samples.cycles, is_not_finite, self.given.z.dtype)
        return found._replace(history=history)

    def _wants_proof(self) -> bool:
        """With tol=0 the caller wants a fixed amount of work, so a short run seeks no proof."""
        return self.seeks_proof and (self.stops_early or self.budget >= PROOF_CYCLE)

    @cached_property
    def _is_empty(self) -> Tensor:
        return self._prove_empty(self.given)

    @torch.no_grad()
    def _prove_empty(self, problem: Problem) -> Tensor:
        """Emptiness does not depend on the method, so the exact solver is asked for the proof.

        It needs the sets in their own dtypes, whose rounding does not make them empty.
        """
        tol = max(self.settings.tol, PROOF_TOL)
        settings = self.settings._replace(tol=tol, max_cycles=PROOF_BUDGET, start=None)
        found = self.request.solve_exactly(feasibility_of(problem), settings)
        return found.status == Status.INFEASIBLE
