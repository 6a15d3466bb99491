"""The textbook cycle, which is also what the loop needs from any method."""

import torch
from torch import Tensor

from ...options import Options
from ...runtime.rounding import EPS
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

    def _anchor(self, state: State) -> State:
        """Free the iterate of the rounding that the cycles gather, where that is the larger."""
        system = self.system
        anchored = system.anchored(state.increments)
        pushes = [
            block.transpose(y).abs()
            for block, y in zip(system.blocks, state.increments, strict=True)
        ]
        noise = 4 * EPS * sum(pushes, system.geometry.start.abs())
        u = torch.where((anchored.u - state.u).abs() > noise, anchored.u, state.u)
        return system.if_valid(State(u, state.increments), state)
