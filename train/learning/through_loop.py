"""Training through the closed loop, by truncated backpropagation through time.

The orbit error is differentiated through the plant, the observer and the layer.
"""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from train.controllers.network import Ending, Network
from train.controllers.tuning import Parameters
from train.learning.learner import Learner
from train.ring import loop
from train.ring.disturbances import Episodes, Stream, draw
from train.ring.loop import Controller, Loop, Trace
from train.ring.machine import Machine

ENDINGS: dict[str, Ending] = {"projected": "layer", "network_clipped": "clip", "penalty": "none"}
VALIDATION_EPISODES = 4


class ThroughLoop(Learner):
    """Keeps the weights with the least validation loss, starting with the clipped controller's."""

    betas = 0.8, 0.95

    def __init__(self, machine: Machine, tuned: Parameters, names: Sequence[str]) -> None:
        super().__init__(machine, names)
        self.loss_label = f"RMS error on validation ({machine.units.orbit})"
        self.tuned, self.tuned_by = tuned, _tuning_settings(machine.settings.stored())
        self.best = {name: Network(machine, tuned, ENDINGS[name]) for name in names}
        if "penalty" in names:
            self.best["penalty"].soften()  # With no clip, the tuned gain may be unstable.
        self.latest = {name: copy.deepcopy(best).soften() for name, best in self.best.items()}
        self.kept = nn.ModuleDict(self.best).requires_grad_(False)
        self.learned = nn.ModuleDict(self.latest)
        self.loops: dict[str, Loop] = {}
        self.stretches: list[Episodes] = []

    @torch.no_grad()
    def controllers(self) -> dict[str, Controller]:
        networks = {**self.best, "untrained": Network(self.machine, self.tuned).soften()}
        return {name: network.controller() for name, network in networks.items()}

    def tuned_clipped(self) -> Parameters:
        unchanged = self.tuned_by == _tuning_settings(self.machine.settings.stored())
        return self.tuned if unchanged else super().tuned_clipped()

    def yardstick(self) -> tuple[str, float]:
        return "clipped", self.curves["network_clipped"][0]

    @cached_property
    def validation(self) -> Episodes:
        # The key sets these apart from the episodes that tuned the clipped controller.
        return draw(
            self.machine, Stream.VALIDATION, VALIDATION_EPISODES, self.spec.steps, 1
        ).float()

    def validation_loss(self, name: str) -> float:
        curve = self.curves[name]
        network = self.latest[name] if curve else self.best[name]
        trace = loop.run(self.machine, network.controller(), self.validation)
        loss = self.loss(network, trace).nan_to_num(math.inf, math.inf).item()
        if curve and loss < min(curve):
            self.best[name].load_state_dict(network.state_dict())
        return loss

    def loss(self, network: Network, trace: Trace) -> Tensor:
        error = trace.orbit.square().mean().sqrt()
        if network.ending != "none":
            return error
        excess = network.limits.excess(trace.moves[..., None, :], trace.before)
        return error * (1 + self.machine.settings.network.penalty * excess.mean())

    def train_dataloader(self) -> DataLoader:
        return DataLoader(TensorDataset(torch.arange(self.spec.batches)))

    def training_step(self, batch: list[Tensor], batch_index: int) -> Tensor:
        if batch_index == 0 or not self.stretches:
            self._begin_episodes(self.current_epoch, self.global_rank, batch_index)
        stretch, losses = self.stretches.pop(0), {}
        for name, network in self.latest.items():
            losses[name] = self.loss(network, self.loops[name].run(network.controller(), stretch))
            self.loops[name].detach()
        self.log_dict({f"loss/{name}": loss for name, loss in losses.items()})
        return torch.stack([*losses.values()]).sum()

    def _begin_episodes(self, *key: int) -> None:
        spec = self.spec
        episodes = draw(self.machine, Stream.TRAINING, spec.episodes, spec.steps, *key).float()
        self.stretches = episodes.stretches(min(spec.stretch, spec.steps))
        self.loops = {name: Loop(self.machine, episodes) for name in self.latest}

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        """Only a gradient's direction counts, since a stretch that chatters gives a huge one."""
        for network in self.latest.values():
            gradients = [each.grad for each in network.parameters() if each.grad is not None]
            norm = nn.utils.get_total_norm(gradients)
            for gradient in gradients:
                gradient.div_(norm).nan_to_num_(0, 0, 0)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["tuned"], checkpoint["tuned_by"] = self.tuned, self.tuned_by

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.tuned_by = checkpoint["tuned_by"]


def _tuning_settings(stored: dict[str, Any]) -> dict[str, int]:
    return {
        name: value for name, value in stored["evaluation"].items() if name.startswith("tuning")
    }
