"""The closed loop: the plant, the observer that every controller shares, and a run of both."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from train.ring.disturbances import Episodes, Stream
from train.ring.machine import Machine


class Estimate(NamedTuple):
    """The ring as it will be when the next command reaches the magnets. Rows are episodes."""

    command: Tensor  # the last one sent, in float64, since a move is far smaller than it
    lag: Tensor  # each magnet's field less that command
    orbit: Tensor  # by mode
    drift: Tensor  # the disturbance's change per sample, by mode


# From an estimate to the change of each magnet's command.
Controller = Callable[[Estimate], Tensor]


class Plant:
    """x[k+1] = a x[k] + (1 - a) u[k - delay], seen through a slightly miscalibrated response."""

    def __init__(self, machine: Machine, episodes: int, dtype: torch.dtype) -> None:
        ring = machine.settings.ring
        random = np.random.default_rng([machine.settings.seed, Stream.CALIBRATION])
        monitor_gain, magnet_gain = (
            torch.from_numpy(random.normal(1, ring.calibration_error, count))
            for count in machine.response.shape
        )
        self.response = (monitor_gain[:, None] * machine.response * magnet_gain).to(dtype)
        self.pole = machine.pole.to(dtype)
        self.field = self.pole.new_zeros(episodes, len(machine.pole))
        self.in_transit = deque([self.field] * ring.delay)

    def orbit(self) -> Tensor:
        return self.field @ self.response.T

    def send(self, command: Tensor) -> None:
        self.in_transit.append(command)
        self.field = self.in_transit.popleft().lerp(self.field, self.pole)

    def detach(self) -> None:
        self.field = self.field.detach()
        self.in_transit = deque(command.detach() for command in self.in_transit)


class Observer:
    """Runs the magnets' model ahead by the delay, and tracks the disturbance and its drift."""

    def __init__(self, machine: Machine, episodes: int, dtype: torch.dtype) -> None:
        self.shapes, self.response = (
            machine.modes.shapes.to(dtype),
            machine.modes.response.to(dtype),
        )
        self.pole = machine.pole.to(dtype)
        self.delay = machine.settings.ring.delay
        self.gain, self.drift_gain = (gain.to(dtype) for gain in _kalman_gains(machine))
        modes, magnets = machine.modes.response.shape
        self.command = self.field = self.pole.new_zeros(episodes, magnets)
        self.disturbance = self.drift = self.pole.new_zeros(episodes, modes)
        # What the magnets add to the orbit, from now until the delay has passed.
        self.corrections = deque([self.drift] * (self.delay + 1), maxlen=self.delay + 1)

    def estimate(self, measured: Tensor) -> Estimate:
        expected = self.disturbance + self.drift
        surprise = measured @ self.shapes - self.corrections[0] - expected
        self.disturbance = expected.addcmul(surprise, self.gain)
        self.drift = self.drift.addcmul(surprise, self.drift_gain)
        orbit = self.corrections[-1] + self.disturbance.add(self.drift, alpha=self.delay)
        lag = self.field - self.command
        return Estimate(self.command, lag.float(), orbit.float(), self.drift.float())

    def send(self, command: Tensor) -> None:
        self.command = command
        self.field = command.lerp(self.field, self.pole)
        self.corrections.append(self.field @ self.response.T)

    def detach(self) -> None:
        self.command, self.field = self.command.detach(), self.field.detach()
        self.disturbance, self.drift = self.disturbance.detach(), self.drift.detach()
        self.corrections = deque((each.detach() for each in self.corrections), self.delay + 1)


def _kalman_gains(machine: Machine) -> tuple[Tensor, Tensor]:
    """The steady-state Kalman filter of a disturbance whose drift is a random walk.

    Kicks disturb each mode in proportion to its singular value, while noise is the same in all.
    So the weak modes are filtered hardest, and no slew is spent on chasing their noise.
    """
    singular = machine.modes.singular
    kept = (1 - machine.settings.control.observer_gain) ** 0.5
    signal_to_noise = 2 * (1 - kept) ** 2 / kept * singular / singular[0]
    root = 1 + (signal_to_noise - (signal_to_noise * (8 + signal_to_noise)).sqrt()) / 4
    return 1 - root**2, 2 * (1 - root) ** 2


@dataclass(frozen=True)
class Trace:
    """A closed-loop run. Every tensor is episodes × time × (monitors or magnets)."""

    orbit: Tensor  # the true error, without the monitors' noise
    commands: Tensor
    estimates: list[Estimate]  # one per sample

    @property
    def rms(self) -> float:
        return self.orbit.square().mean().sqrt().item()

    @property
    def before(self) -> Tensor:
        """The command that each one follows."""
        return torch.stack([estimate.command for estimate in self.estimates], 1)

    @property
    def moves(self) -> Tensor:
        return self.commands - self.before

    def sample(self, count: int, seed: int) -> Estimate:
        """States in random order, with none repeated before all have been used."""
        states = [torch.cat(parts) for parts in zip(*self.estimates, strict=True)]
        order = torch.randperm(len(states[0]), generator=torch.Generator().manual_seed(seed))
        chosen = order[torch.arange(count) % len(order)]
        return Estimate(*(part[chosen] for part in states))


class Loop:
    """A plant and its observer, at rest, for the given episodes side by side."""

    def __init__(self, machine: Machine, episodes: Episodes) -> None:
        like = len(episodes.orbit), episodes.orbit.dtype
        self.plant, self.observer = Plant(machine, *like), Observer(machine, *like)

    def run(self, controller: Controller, episodes: Episodes, label: str = "") -> Trace:
        """Go on from where the last call stopped. A `label` turns on a progress bar.

        Commands reach the magnets as they are, so a controller that breaks a limit is seen to.
        """
        plant, observer = self.plant, self.observer
        orbits, commands, estimates = [], [], []
        samples = [*zip(episodes.orbit.unbind(1), episodes.noise.unbind(1), strict=True)]
        for disturbance, noise in tqdm(samples, label, disable=not label, mininterval=1):
            orbits.append(plant.orbit() + disturbance)
            estimates.append(observer.estimate(orbits[-1] + noise))
            commands.append(observer.command + controller(estimates[-1]).to(noise.dtype))
            plant.send(commands[-1])
            observer.send(commands[-1])
        return Trace(torch.stack(orbits, 1), torch.stack(commands, 1), estimates)

    def detach(self) -> None:
        """Keep the state, but stop gradients from reaching back beyond it."""
        self.plant.detach()
        self.observer.detach()


@torch.no_grad()
def run(machine: Machine, controller: Controller, episodes: Episodes, label: str = "") -> Trace:
    """A whole run from rest, with no gradient."""
    return Loop(machine, episodes).run(controller, episodes, label)
