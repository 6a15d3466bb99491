"""The methods. Each says how to take one cycle and what a review does. The loop does the rest."""

import torch
from torch import Tensor

from ...linalg.samples import anywhere, pack, peak, total, widen
from ...options import Options
from .stalls import cross_stalls
from .system import State, Sweep, System
from .thresholds import PLAIN_CYCLES


class Dykstra:
    """The textbook cycle, which is also what the loop needs from any method."""

    def __init__(self, system: System, options: Options, is_warm: bool) -> None:
        self.system = system
        self.order = options.order or range(len(system.blocks))
        self.beta: float | Tensor = options.beta
        """How many times its increment each block is handed."""

    def cycle(self, state: State) -> Sweep:
        return self.system.sweep(state, self.order, self.beta)

    def normals(self, sweep: Sweep) -> list[Tensor]:
        """For each block, the normal that its visit found, scaled to its part in `z - x`."""
        found = [visit.increment for visit in sweep.last_visits()]
        if isinstance(self.beta, Tensor) or self.beta in (0, 1):
            return found
        return [each / self.beta for each in found]

    def may_stop(self, is_at_rest: Tensor, cycle: int) -> Tensor:
        """Of the samples whose increments are at rest, those for which that marks the answer."""
        return is_at_rest

    def review(self, sweep: Sweep, running: Tensor) -> State:
        """The state to go on from. This is called every few cycles, and may wait for the device."""
        return self.system.anchored(sweep.end)


class AlternatingProjections(Dykstra):
    """The increments only record the moves."""

    def __init__(self, system: System, options: Options, is_warm: bool) -> None:
        super().__init__(system, options, is_warm)
        self.beta = 0.0

    def review(self, sweep: Sweep, running: Tensor) -> State:
        return sweep.end


class FastForward(Dykstra):
    """The textbook cycle, with each stall crossed in one jump."""

    def review(self, sweep: Sweep, running: Tensor) -> State:
        state, _ = cross_stalls(self.system, sweep, running)
        return self.system.anchored(state)


class Hybrid(FastForward):
    """Alternating projections until they come to rest, then Dykstra's cycle from their moves.

    During that plain phase `beta` is a tensor, which is 1 for each sample that has switched.
    """

    def __init__(self, system: System, options: Options, is_warm: bool) -> None:
        super().__init__(system, options, is_warm)
        if not is_warm:
            self.beta = _zero_per_sample(system)

    def may_stop(self, is_at_rest: Tensor, cycle: int) -> Tensor:
        if not isinstance(self.beta, Tensor):
            return is_at_rest
        if cycle == 1:  # With no increments yet, the first cycle is Dykstra's too.
            was_dykstras = peak(pack(self.system.cold_start().increments)) == 0
        else:
            was_dykstras = self.beta == 1
        self.beta = 1.0 if cycle >= PLAIN_CYCLES else self.beta.masked_fill(is_at_rest, 1)
        return is_at_rest & was_dykstras

    def review(self, sweep: Sweep, running: Tensor) -> State:
        # Only Dykstra's cycle leaves a block with the increment that its visit found.
        for visit, increment in zip(sweep.last_visits(), sweep.end.increments, strict=True):
            running = running & ~anywhere(visit.increment != increment)
        return super().review(sweep, running)


class Accelerated(Dykstra):
    """Nesterov's momentum on the increments, restarted whenever a cycle opposes it."""

    def __init__(self, system: System, options: Options, is_warm: bool) -> None:
        super().__init__(system, options, is_warm)
        self.previous: State | None = None
        self.streak = _zero_per_sample(system)
        """The cycles since the last restart."""
        # An exact first block forgets its increment, so momentum on it has no effect.
        self.with_momentum = range(int(system.blocks[0].is_exact), len(system.blocks))

    def cycle(self, state: State) -> Sweep:
        sweep = super().cycle(self._extrapolated(state))
        agreement = torch.zeros_like(self.streak)
        for i in self.with_momentum:
            _, visit = sweep.visits[i]
            progress = sweep.end.increments[i] - state.increments[i]
            agreement = agreement + total(visit.shift * progress)
        self.previous = state
        self.streak = (self.streak + 1) * (agreement >= 0)
        return sweep

    def _extrapolated(self, state: State) -> State:
        if self.previous is None:
            return state
        # Nesterov's weight (k - 1) / (k + 2), negated since `lerp` goes towards the state before.
        backwards = -(self.streak - 1).relu() / (self.streak + 2)
        pairs = zip(state.increments, self.previous.increments, strict=True)
        increments = [y.lerp(before, widen(backwards, y)) for y, before in pairs]
        u = state.u.lerp(self.previous.u, widen(backwards, state.u))
        return self.system.if_valid(State(u, increments), state)

    def review(self, sweep: Sweep, running: Tensor) -> State:
        state, has_jumped = cross_stalls(self.system, sweep, running)
        self.streak = self.streak * ~has_jumped
        if self.previous is not None:
            # Both states are anchored, or momentum would carry the shift.
            self.previous = self.system.anchored(self.previous)
        return self.system.anchored(state)


class Parallel(Dykstra):
    """Dykstra's cycle between the product of the sets and its diagonal."""

    def __init__(self, system: System, options: Options, is_warm: bool) -> None:
        super().__init__(system, options, is_warm)
        self.beta = float(len(system.blocks))

    def cycle(self, state: State) -> Sweep:
        pairs = zip(self.system.blocks, state.increments, strict=True)
        visits = [block.visit_at_once(state.u, y * self.beta) for block, y in pairs]
        mean = sum((visit.u for visit in visits[1:]), visits[0].u) / self.beta
        end = State(mean, [visit.increment / self.beta for visit in visits])
        return Sweep(state, end, list(enumerate(visits)))


def _zero_per_sample(system: System) -> Tensor:
    start = system.geometry.start
    return start.new_zeros(start.shape[:1])


BY_NAME: dict[str, type[Dykstra]] = {
    # "auto" comes here only when the call needs cycles: see `Options.wants_cycles`.
    "auto": Accelerated,
    "dykstra": Dykstra,
    "fast_forward": FastForward,
    "hybrid": Hybrid,
    "accelerated": Accelerated,
    "parallel": Parallel,
    "map": AlternatingProjections,
}
