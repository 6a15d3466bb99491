"""The one loop that every method runs in."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ...linalg.samples import any_on_host, choose, maybe, peak
from ...model.activity import AT_UPPER, BOXED
from ...model.mirror import feasibility_of
from ...model.problem import Constraint, Interval, Problem
from ...model.solution import History, Settings, Solution
from ...options import Options
from ...status import Status
from .compiled import launch as compiled
from .method import Dykstra
from .record import Record
from .request import Cycled, Request
from .stalling import Progress
from .stopping import Rule
from .system import Multipliers, Sweep, System
from .variants import choose_method

REVIEW_PERIOD = 8
"""A device is asked whether it has finished only this often. Stalls are looked for then too."""
PROOF = 32
"""A proof of emptiness is sought after this many cycles."""


def run(
    problem: Problem, settings: Settings, request: Request, method: type[Dykstra] | None = None
) -> Cycled:
    """`method` is given by an exact solver, which then answers for emptiness itself."""
    options, exactly, forces, history = request
    wide, dtype, limits = problem.double(), problem.z.dtype, len(problem.limits())
    if not problem.constraints:
        # With nothing to project on, an unbounded box does the checks that every sample gets.
        far = wide.z.new_full((), math.inf)
        wide, settings = (
            Problem(wide.objective, [Constraint(Interval(-far, far))], wide.axes),
            settings._replace(start=None),
        )
    loop = Loop(
        problem,
        System(wide, options.method == "auto", exactly, settings.precision),
        options,
        settings,
        forces,
        history,
        method,
    )
    x, found = loop.run()
    broken = loop.status == Status.NOT_FINITE
    records = [] if loop.record is None else loop.history(loop.record, broken)
    y, active_rows = found.y, found.active_rows
    if maybe(broken):
        x, y, active_rows = (
            choose(~broken, x, math.nan),
            choose(~broken, y, 0),
            choose(~broken, active_rows, 0),
        )
    solution = Solution(
        x.to(dtype, copy=True),
        y.to(dtype),
        active_rows,
        choose(loop.status <= Status.MAX_CYCLES, found.active_limits, 0),
        loop.status,
        loop.cycles,
    )
    return Cycled(
        solution,
        [force.to(dtype).clone() for force in found.forces[:limits]],
        History(*[field.movedim(0, 1).to(dtype) for field in records]) if records else None,
    )


class Loop:
    """Cycles until each sample has stopped. One that has stopped keeps its state."""

    def __init__(
        self,
        given: Problem,
        system: System,
        options: Options,
        settings: Settings,
        forces: Sequence[Tensor],
        history: bool,
        method: type[Dykstra] | None,
    ) -> None:
        self.given, self.system, self.options, self.settings = given, system, options, settings
        self.proves = method is None
        self.method = (method or choose_method(options))(
            system, options, settings.start is not None
        )
        self.rule, self.progress = Rule(system, options, settings), Progress(system)
        self.record = Record(system) if history else None
        self.state = (
            system.cold() if settings.start is None else system.warm(settings.start, forces)
        )
        size = peak(system.geometry.start.detach())
        self.status = torch.full_like(size, Status.MAX_CYCLES, dtype=torch.int64)
        self.cycles = self.refusals = torch.zeros_like(self.status)
        self.running, self.all_running = torch.ones_like(size, dtype=torch.bool), True
        self.lost = ~self.running
        self.accepted: Tensor | None = None
        self.certified: Multipliers | None = None
        self._stop(~size.isfinite(), Status.NOT_FINITE)
        # A step size that is too long diverges, and is stopped while the dtype still holds it.
        self.ceiling = (1024 * size).clamp(min=1e19 if settings.precision > 1e-10 else 1e150)

    def run(self) -> tuple[Tensor, Multipliers]:
        if self.proves and self.record is None and compiled.takes(self.system, self.options):
            self._cycle_compiled()
        else:
            self._cycle()
        # Sets that are empty can throw the iterate to infinity, as a lower bound of +inf does.
        if self.proves and any_on_host(self.lost):
            self.status = self.status.masked_fill(self.lost & self._empty, Status.INFEASIBLE)
        if self.proves and self.settings.slack > self.settings.tol > 0:
            self._excuse_rounding()
        return self._answer()

    @torch.no_grad()
    def _excuse_rounding(self) -> None:
        """On sets that rounding has made empty the increments never rest, though `x` may pass."""
        unfinished = (self.status == Status.MAX_CYCLES) & (self.cycles >= PROOF) & ~self.lost
        if any_on_host(unfinished):
            self.rule.tol = torch.full_like(self.rule.tol, self.settings.slack)
            if isinstance(self.method.beta, Tensor):  # A kernel took the hybrid past its switch.
                self.method.beta = 1.0
            beta, sweep = self.method.beta, self.method.cycle(self.state)
            x, found, met = self.rule.certify(sweep, beta)
            if self.certified is None:
                self.certified = self.system.multipliers(self.state.increments)
            self._accept(unfinished & met, x, found)
            verdict = Status.FEASIBLE if self.options.method == "map" else Status.CONVERGED
            self.status = self.status.masked_fill(unfinished & met, verdict)

    def _cycle_compiled(self) -> None:
        """The same cycles and verdicts. The kernel pauses for the proof, and then starts over."""
        budget, may_stop = self.options.max_cycles, self.options.tol != 0
        cycles = compiled.Cycles(
            self.system, self.options, self.settings, self.state, REVIEW_PERIOD
        )
        pause = min(PROOF, budget) if may_stop else budget
        end = cycles.run(self.running, pause)
        met, empty = end.status == Status.FEASIBLE, torch.zeros_like(self.running)
        doubtful = (end.status == Status.MAX_CYCLES) & ~end.lost
        if (may_stop or budget >= PROOF) and any_on_host(doubtful):
            empty[doubtful] = self._prove_empty(self.given.select(doubtful.nonzero()[:, 0]))
        if pause < budget and any_on_host(running := met | (doubtful & ~empty)):
            end = cycles.run(running, budget)
        self.state, self.accepted, status, self.cycles, self.lost = end
        status = status.masked_fill(status == Status.FEASIBLE, Status.MAX_CYCLES)
        self.status = status.masked_fill(empty, Status.INFEASIBLE)

    def _cycle(self) -> None:
        budget = self.options.max_cycles
        for cycle in range(1, budget + 1):
            sweep = self._advance(cycle)
            if cycle == budget:
                break
            if cycle % REVIEW_PERIOD == 0 or cycle == REVIEW_PERIOD // 2:
                if not any_on_host(self.running):
                    break
                self._review(sweep, cycle)
            elif not self.all_running and not maybe(self.running):
                break

    def _advance(self, cycle: int) -> Sweep:
        beta, sweep = self.method.beta, self.method.cycle(self.state)
        with torch.no_grad():
            size = peak(sweep.end.u)
            self.cycles = self.cycles + self.running
            self._stop_diverged(size, cycle)
        # Unlike the verdict, the state and its masking belong to the unrolled graph.
        self.state = sweep.end if self.all_running else self.state.unless(self.running, sweep.end)
        with torch.no_grad():
            moved = self.running
            self._judge(sweep, size, beta, cycle)
            if self.record is not None:
                self.record.add(sweep, self._point(), beta, moved)
        return sweep

    def _review(self, sweep: Sweep, cycle: int) -> None:
        with torch.no_grad():
            self.rule.review(sweep, cycle)
            left = self.options.max_cycles - cycle
            if self.options.tol != 0 and self.record is None:
                self._stop(self.progress.is_hopeless(sweep, cycle, left), Status.MAX_CYCLES)
        self.state = self.state.unless(self.running, self.method.review(sweep, self.running))

    def _stop_diverged(self, size: Tensor, cycle: int) -> None:
        if cycle == 1:
            # NaN in z or in a set has reached the iterate by now.
            self.ceiling = self.ceiling.maximum(1024 * size).clamp(max=torch.finfo(size.dtype).max)
        lost = self.running & ~(size <= self.ceiling)
        if maybe(lost):
            self.lost = self.lost | lost
            self._stop(lost, Status.NOT_FINITE if cycle == 1 else Status.MAX_CYCLES)

    def _judge(self, sweep: Sweep, size: Tensor, beta: float | Tensor, cycle: int) -> None:
        geometry, is_map = self.system.geometry, self.options.method == "map"
        scale = size if geometry.plain else peak(geometry.point(sweep.end.u))
        last, may_stop = cycle == self.options.max_cycles, self.options.tol != 0
        if is_map:
            ready = self.running & (last | self.rule.nearly_feasible(sweep, scale))
        else:
            ready = self.running & self.method.vouch(self.rule.still(sweep, scale, cycle), cycle)
        if not (last or self.system.is_polyhedral or cycle % REVIEW_PERIOD == 0):
            # Here the test costs several cycles, so a sample that keeps failing it waits.
            ready = ready & (self.refusals < 2 * REVIEW_PERIOD)
        if (may_stop or last) and any_on_host(ready):
            self.refusals = self.refusals + ready
            x, found, met = self.rule.certify(sweep, beta)
            self._accept(ready & met, x, found)
            self._stop(ready & met, Status.FEASIBLE if is_map else Status.CONVERGED)
        # With tol=0 the caller wants a fixed amount of work, so a short run seeks no proof.
        wanted = cycle == PROOF or last if may_stop else last and cycle >= PROOF
        if wanted and self.proves and any_on_host(self.running):
            self._stop(self._empty, Status.INFEASIBLE)

    def _accept(self, mask: Tensor, x: Tensor, found: Multipliers) -> None:
        if self.accepted is not None and self.certified is not None:
            x, found = choose(mask, x, self.accepted), self.certified.unless(mask, found)
        self.accepted, self.certified = x, found

    @cached_property
    def _empty(self) -> Tensor:
        return self._prove_empty(self.given)

    @torch.no_grad()
    def _prove_empty(self, problem: Problem) -> Tensor:
        """Emptiness does not depend on the method, so the exact solver is asked for the proof.

        It needs the sets in their own dtypes, whose rounding does not make them empty.
        """
        settings = self.settings._replace(
            start=None, max_cycles=1000, tol=max(self.settings.tol, 1e-9)
        )
        found = self.system.exactly(feasibility_of(problem), settings)
        return found.status == Status.INFEASIBLE

    def _stop(self, mask: Tensor, status: Status) -> None:
        mask = mask & self.running
        if maybe(mask):
            self.status = self.status.masked_fill(mask, status)
            self.running, self.all_running = self.running & ~mask, False

    def _point(self) -> Tensor:
        """The iterate. Where a sample has stopped, it is the one that was cleaned and accepted."""
        x = self.system.geometry.point(self.state.u)
        if self.accepted is None:
            return x
        accepted = self.accepted.detach() + (x - x.detach())
        return choose(self.status <= Status.FEASIBLE, accepted, x)

    def _answer(self) -> tuple[Tensor, Multipliers]:
        x, geometry = self._point(), self.system.geometry
        with torch.no_grad():
            converged, found = self.status == Status.CONVERGED, self.certified
            if found is None or maybe(~converged):
                rest = self.system.multipliers(self.state.increments)
                found = rest if found is None else rest.unless(converged, found)
            boxes = [
                i
                for i, each in enumerate(self.system.problem.limits())
                if type(each.set) is Interval
            ]
            if boxes and geometry.linear:
                # The box answers for the cleaning, so that the increments still account for x.
                found.forces[boxes[0]] = found.forces[boxes[0]] + (self.state.u - geometry.lift(x))
            fixed = self.rule.fixed() & (found.active_limits & BOXED == 0)
            found = found._replace(
                active_limits=found.active_limits | fixed.to(torch.int8) * AT_UPPER
            )
        return x, found

    def history(self, record: Record, broken: Tensor) -> History:
        # A device may have run a few cycles past the last sample's end.
        while len(record.entries) > 1 and not any_on_host(self.cycles >= len(record.entries)):
            record.entries.pop()
        return record.history(broken)
