"""The textbook cycle, which is also what the loop needs from any method."""

from torch import Tensor

from ..options import Options
from .system import State, Sweep, System


class Dykstra:
    def __init__(self, system: System, options: Options, warm: bool) -> None:
        self.system = system
        self.order = options.order or range(len(system.blocks))
        self.beta: float | Tensor = options.beta
        """How many times its increment each block is handed."""

    def cycle(self, state: State) -> Sweep:
        return self.system.sweep(state, self.order, self.beta)

    def vouch(self, still: Tensor, cycle: int) -> Tensor:
        """Those of the samples that stood `still` for which this marks the answer."""
        return still

    def review(self, sweep: Sweep, running: Tensor) -> State:
        """The state to go on from. This is called every few cycles, and may wait for the device."""
        return self._anchor(sweep.end)

    def finish(self, state: State, unconverged: Tensor) -> State:
        """The last state, with increments that account for `z - x`."""
        return state

    def _anchor(self, state: State) -> State:
        return self.system.if_valid(self.system.anchored(state.increments), state)
