"""The one loop that every method runs in."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..options import Options
from ..solution import History
from ..status import Status
from .emptiness import Prover
from .record import Record
from .samples import choose, look
from .stopping import Rule
from .system import State, Sweep, System
from .variants import choose_method

REVIEW_PERIOD = 8
"""A device is asked whether it has finished only this often. Stalls are looked for then too."""
FIRST_PROOF = 32
"""A proof of emptiness is sought after this many cycles, and each time their number doubles."""


class Outcome(NamedTuple):
    x: Tensor
    state: State
    status: Tensor
    cycles: Tensor
    history: History | None


class Loop:
    """Cycles until each sample has stopped. One that has stopped keeps its state."""

    def __init__(
        self, system: System, options: Options, duals: Sequence[Tensor] | None, history: bool
    ) -> None:
        self.system, self.options = system, options
        warm = duals is not None
        self.method = choose_method(system, options)(system, options, warm)
        self.rule, self.prover = Rule(system, options, warm), Prover(system)
        self.record = Record(system) if history else None
        self.state = system.cold() if duals is None else system.warm(duals)
        size = system.samples.peak(system.geometry.start.detach())
        self.status = torch.full_like(size, Status.MAX_CYCLES, dtype=torch.int64)
        self.cycles = torch.zeros_like(self.status)
        self.running = torch.ones_like(size, dtype=torch.bool)
        self.all_running = system.samples.reading_is_free
        self.lost = ~self.running
        self._stop(~size.isfinite(), Status.NOT_FINITE)
        # A step size that is too long diverges, and is stopped while its squares are finite.
        largest = torch.finfo(size.dtype).max
        self.ceiling = (1024 * size).clamp(largest**0.5, largest)
        self.boxes = [m.form for m in system.problem.members if m.form and m.form.lower is not None]

    def run(self) -> Outcome:
        samples, budget = self.system.samples, self.options.max_cycles
        for cycle in range(1, budget + 1):
            sweep = self._advance(cycle)
            if cycle == budget:
                break
            if cycle % REVIEW_PERIOD == 0 or cycle == REVIEW_PERIOD // 2:
                if not look(self.running):
                    break
                self.rule.review(sweep.end)
                self.state = self.state.unless(
                    self.running, self.method.review(sweep, self.running)
                )
            elif not self.all_running and not samples.maybe(self.running):
                break
        # Sets that are empty can throw the iterate to infinity, as a lower bound of +inf does.
        if look(self.lost):
            empty = self.lost & self.prover.evidently_empty
            self.status = self.status.masked_fill(empty, Status.INFEASIBLE)
        broken = self.status == Status.NOT_FINITE
        x = choose(~broken, self._point(self.state.u), torch.nan)
        history = None if self.record is None else self._history(self.record, broken)
        state = self.method.finish(self.state, self.status != Status.CONVERGED)
        return Outcome(x, state, self.status, self.cycles, history)

    def _advance(self, cycle: int) -> Sweep:
        beta, samples = self.method.beta, self.system.samples
        sweep = self.method.cycle(self.state)
        with torch.no_grad():
            size = samples.peak(sweep.end.u)
            self.cycles = self.cycles + self.running
            self._stop_diverged(size, cycle)
        # Unlike the verdict, the state and its masking belong to the unrolled graph.
        self.state = sweep.end if self.all_running else self.state.unless(self.running, sweep.end)
        with torch.no_grad():
            if self.record is not None:
                self.record.add(sweep, self._point(self.state.u), beta, self.running)
            self._judge(sweep, size, cycle)
        return sweep

    def _stop_diverged(self, size: Tensor, cycle: int) -> None:
        if cycle == 1:
            # NaN in z or in a set has reached the iterate by now.
            self.ceiling = self.ceiling.maximum(1024 * size).clamp(max=torch.finfo(size.dtype).max)
        lost = self.running & ~(size <= self.ceiling)
        if self.system.samples.maybe(lost):
            self.lost = self.lost | lost
            self._stop(lost, Status.NOT_FINITE if cycle == 1 else Status.MAX_CYCLES)

    def _judge(self, sweep: Sweep, size: Tensor, cycle: int) -> None:
        rule, samples, geometry = self.rule, self.system.samples, self.system.geometry
        scale = size if geometry.plain else samples.peak(geometry.point(sweep.end.u))
        last, may_stop = cycle == self.options.max_cycles, self.options.tol != 0
        if self.options.method == "map":
            if may_stop or last:
                x = self._point(sweep.end.u)
                self._stop(rule.holds(sweep, x, scale, cycle), Status.FEASIBLE)
        else:
            still = self.method.vouch(rule.still(sweep, scale, cycle), cycle) & self.running
            if (may_stop or last) and samples.maybe(still):
                x = self._point(sweep.end.u)
                self._stop(still & rule.holds(sweep, x, scale, cycle), Status.CONVERGED)
        due = cycle >= FIRST_PROOF and cycle & (cycle - 1) == 0
        # With tol=0 the caller wants a fixed amount of work, so a short run seeks no proof.
        wanted = due or last if may_stop else last and cycle >= FIRST_PROOF
        if wanted and look(self.running):
            self._stop(self.prover.empty(sweep), Status.INFEASIBLE)

    def _stop(self, mask: Tensor, status: Status) -> None:
        mask = mask & self.running
        if self.system.samples.maybe(mask):
            self.status = self.status.masked_fill(mask, status)
            self.running, self.all_running = self.running & ~mask, False

    def _point(self, u: Tensor) -> Tensor:
        x = self.system.geometry.point(u)
        if self.options.method != "auto" or not self.boxes:
            return x
        # Leaving mirror coordinates rounds, and a box must hold bit for bit.
        clipped = x.detach()
        for box in self.boxes:
            assert box.lower is not None and box.upper is not None
            clipped = clipped.clamp(box.lower.detach().to(x), box.upper.detach().to(x))
        clipped = clipped.where(clipped.isfinite(), x.detach())
        return clipped + (x - x.detach()) if torch.is_grad_enabled() else clipped

    def _history(self, record: Record, broken: Tensor) -> History:
        # A device may have run a few cycles past the last sample's end.
        while len(record.entries) > 1 and not look(self.cycles >= len(record.entries)):
            record.entries.pop()
        return record.history(broken)
