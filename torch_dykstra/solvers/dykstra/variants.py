"""The methods. Each says how to take one cycle, and the loop does the rest."""

import torch
from torch import Tensor

from ...linalg.samples import anywhere, pack, peak, total, widen
from ...options import Options
from .method import Dykstra
from .stalling import cross_stalls
from .system import State, Sweep, System

PLAIN_CYCLES = 32
"""The longest that the hybrid stays with alternating projections."""


class AlternatingProjections(Dykstra):
    """The increments only record the moves."""

    def __init__(self, system: System, options: Options, warm: bool) -> None:
        super().__init__(system, options, warm)
        self.beta = 0.0

    def review(self, sweep: Sweep, running: Tensor) -> State:
        return sweep.end


class FastForward(Dykstra):
    def review(self, sweep: Sweep, running: Tensor) -> State:
        return self._anchor(cross_stalls(self.system, sweep, running)[0])


class Hybrid(FastForward):
    """Alternating projections until they come to rest, then Dykstra's cycle from their moves."""

    def __init__(self, system: System, options: Options, warm: bool) -> None:
        super().__init__(system, options, warm)
        if not warm:
            self.beta = system.geometry.start.new_zeros(system.geometry.start.shape[:1])

    def vouch(self, still: Tensor, cycle: int) -> Tensor:
        if not isinstance(self.beta, Tensor):
            return still
        # With no increments yet, the first cycle is Dykstra's too.
        vouched = still & (
            peak(pack(self.system.cold().increments)) == 0 if cycle == 1 else self.beta == 1
        )
        self.beta = 1.0 if cycle >= PLAIN_CYCLES else self.beta.masked_fill(still, 1)
        return vouched

    def review(self, sweep: Sweep, running: Tensor) -> State:
        # Only Dykstra's cycle leaves a block with the increment that its visit found.
        for i, visit in dict(sweep.visits).items():
            running = running & ~anywhere(visit.increment != sweep.end.increments[i])
        return super().review(sweep, running)


class Accelerated(Dykstra):
    """Nesterov's momentum on the increments, dropped whenever a cycle opposes it."""

    def __init__(self, system: System, options: Options, warm: bool) -> None:
        super().__init__(system, options, warm)
        self.previous: State | None = None
        self.streak = system.geometry.start.new_zeros(system.geometry.start.shape[:1])
        # An exact first block forgets its increment, so momentum on it has no effect.
        self.carried = range(system.blocks[0].exact, len(system.blocks))

    def cycle(self, state: State) -> Sweep:
        system, start = self.system, state
        if self.previous is not None:
            weight = -(self.streak - 1).relu() / (self.streak + 2)
            pairs = zip(state.increments, self.previous.increments, strict=True)
            increments = [y.lerp(before, widen(weight, y)) for y, before in pairs]
            pushed = State(state.u.lerp(self.previous.u, widen(weight, state.u)), increments)
            start = system.if_valid(pushed, state)
        sweep = super().cycle(start)
        agreement = torch.zeros_like(self.streak)
        for i in self.carried:
            progress = sweep.end.increments[i] - state.increments[i]
            agreement = agreement + total(sweep.visits[i][1].shift * progress)
        self.previous, self.streak = state, (self.streak + 1) * (agreement >= 0)
        return sweep

    def review(self, sweep: Sweep, running: Tensor) -> State:
        state, jumped = cross_stalls(self.system, sweep, running)
        self.streak = self.streak * ~jumped
        if self.previous is not None:
            # Both states are anchored, or momentum would carry the shift.
            self.previous = self._anchor(self.previous)
        return self._anchor(state)


class Parallel(Dykstra):
    """Dykstra's cycle between the product of the sets and its diagonal."""

    def __init__(self, system: System, options: Options, warm: bool) -> None:
        super().__init__(system, options, warm)
        self.beta = float(len(system.blocks))

    def cycle(self, state: State) -> Sweep:
        pairs = zip(self.system.blocks, state.increments, strict=True)
        visits = [block.visit_at_once(state.u, y * self.beta) for block, y in pairs]
        u = sum((visit.u for visit in visits[1:]), visits[0].u) / self.beta
        end = State(u, [visit.increment / self.beta for visit in visits])
        return Sweep(state, end, list(enumerate(visits)))


def choose_method(options: Options) -> type[Dykstra]:
    return _METHODS[options.method]


_METHODS: dict[str, type[Dykstra]] = {
    "auto": Accelerated,
    "dykstra": Dykstra,
    "fast_forward": FastForward,
    "hybrid": Hybrid,
    "accelerated": Accelerated,
    "parallel": Parallel,
    "map": AlternatingProjections,
}
