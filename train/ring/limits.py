"""The magnets' limits, as constraints on a move or a plan: offsets from the last command."""

import torch
from torch import Tensor, nn

import torch_dykstra as td
from train.ring.machine import Machine


class Limits(nn.Module):
    amplitude: Tensor
    rate: Tensor
    cells: Tensor

    def __init__(self, machine: Machine) -> None:
        super().__init__()
        self.supply = machine.settings.ring.supply
        self.register_buffer("amplitude", machine.amplitude, persistent=False)
        rate = machine.rate.float()
        rounded_down = rate.where(rate <= machine.rate, rate.nextafter(0 * rate))
        self.register_buffer("rate", rounded_down, persistent=False)
        self.register_buffer("cells", machine.cells, persistent=False)

    def slew(self) -> td.RateLimit:
        """The limit that is the same at every decision."""
        return td.RateLimit(self.rate, previous=self.rate.new_zeros(len(self.rate)))

    def room(self, command: Tensor) -> tuple[Tensor, Tensor]:
        """The lowest and highest offset that each magnet's amplitude allows."""
        return (-self.amplitude - command).float(), (self.amplitude - command).float()

    def reach(self, command: Tensor) -> tuple[Tensor, Tensor]:
        """The lowest and highest move that each magnet's amplitude and slew rate allow."""
        lower, upper = self.room(command)
        return lower.clamp(min=-self.rate), upper.clamp(max=self.rate)

    def headroom(self, command: Tensor) -> tuple[Tensor, Tensor]:
        """The lowest and highest summed offset that each cell's supply allows."""
        assert self.supply is not None
        drawn = command.double() @ self.cells.T
        return (-self.supply - drawn).float(), (self.supply - drawn).float()

    def around(self, command: Tensor) -> list[td.ConvexSet]:
        """The limits of a plan that depend on the last command."""
        command = command[..., None, :]
        sets: list[td.ConvexSet] = [td.Box(*self.room(command))]
        if self.supply is not None:
            sets.append(td.Slabs(self.cells.float(), *self.headroom(command)))
        return sets

    def excess(self, plan: Tensor, command: Tensor) -> Tensor:
        """The mean squared violation of each plan, in units of the rate limits."""
        lower, upper = self.room(command[..., None, :])
        moves = plan.diff(dim=-2, prepend=0 * plan[..., :1, :])
        broken = [
            (moves.abs() - self.rate).relu() / self.rate,
            (plan - plan.clamp(lower, upper)) / self.rate,
        ]
        if self.supply is not None:
            drawn = (command[..., None, :].double() + plan) @ self.cells.T
            broken.append((drawn.abs() - self.supply).relu().float() / self.rate.mean())
        return torch.cat(broken, -1).square().sum((-2, -1)) / plan.shape[-2:].numel()

    def clip(self, move: Tensor, command: Tensor) -> Tensor:
        """A move cut to each magnet's limits, then scaled back in any cell that it overloads."""
        move = move.clamp(*self.reach(command))
        if self.supply is None:
            return move
        # Only the magnets that push a cell towards its limit give way.
        drawn = (command.double() + move) @ self.cells.T
        overload = drawn - drawn.clamp(-self.supply, self.supply)
        pushing = move * (move * (overload @ self.cells) > 0).double()
        pushed = pushing @ self.cells.T
        share = (overload / pushed.where(pushed != 0, 1)).clamp(0, 1)
        return move - pushing * (share @ self.cells)
