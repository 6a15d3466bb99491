"""The training of format 1: lower the MPC cost, on states that the closed loop visits."""

from functools import cached_property

import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from train.controllers.baselines import converged_mpc
from train.controllers.planner import Planner
from train.learning.learner import Learner
from train.ring import loop
from train.ring.disturbances import Stream, draw
from train.ring.loop import Controller, Estimate
from train.ring.machine import Machine
from train.settings import InputError

VALIDATION_STATES = 48


class OnCost(Learner):
    """One network ends in the projection, and one pays a penalty."""

    betas = 0.9, 0.99
    loss_label = "Validation loss / cost of holding still"

    def __init__(self, machine: Machine) -> None:
        super().__init__(machine, ["projected", "penalty"])
        self.projected, self.penalty = Planner(machine), Planner(machine, projected=False)
        self.planners = {"projected": self.projected, "penalty": self.penalty}
        self.states: dict[str, Estimate] = {}

    def controllers(self) -> dict[str, Controller]:
        planners = {**self.planners, "untrained": Planner(self.machine)}
        return {name: planner.controller() for name, planner in planners.items()}

    @torch.no_grad()
    def yardstick(self) -> tuple[str, float]:
        """No network within the limits can beat MPC's plans."""
        mpc = converged_mpc(self.machine)
        return "mpc", mpc.cost.relative(mpc.plan(self.validation), self.validation).mean().item()

    @cached_property
    def validation(self) -> Estimate:
        """States that stay the same throughout training: those that an untrained network visits."""
        episodes = draw(self.machine, Stream.VALIDATION, 2, self.spec.steps)
        trace = loop.run(self.machine, Planner(self.machine).controller(), episodes)
        return trace.sample(VALIDATION_STATES, 0)

    def validation_loss(self, name: str) -> float:
        return self.loss(name, self.validation).item()

    def loss(self, name: str, states: Estimate) -> Tensor:
        planner = self.planners[name]
        plan = planner(states)
        loss = planner.cost.relative(plan, states)
        if planner.project is None:
            weight = self.machine.settings.network.penalty
            loss = loss + weight * planner.limits.excess(plan, states.command)
        return loss.mean()

    def train_dataloader(self) -> DataLoader:
        """Indices into the states, which each epoch gathers and shuffles anew."""
        indices = torch.arange(self.spec.batches * self.spec.batch_size)
        return DataLoader(TensorDataset(indices), self.spec.batch_size)

    def on_train_epoch_start(self) -> None:
        spec, key = self.spec, (self.current_epoch, self.global_rank)
        episodes = draw(self.machine, Stream.TRAINING, spec.episodes, spec.steps, *key)
        for name, planner in self.planners.items():
            trace = loop.run(self.machine, _within_limits(planner), episodes)
            self.states[name] = trace.sample(spec.batches * spec.batch_size, self.current_epoch)
            self.log(f"rms/{name}", trace.rms, sync_dist=True)

    def training_step(self, batch: list[Tensor], batch_index: int) -> Tensor:
        losses = {
            name: self.loss(name, Estimate(*(part[batch[0]] for part in states)))
            for name, states in self.states.items()
        }
        self.log_dict({f"loss/{name}": loss for name, loss in losses.items()})
        total = torch.stack([*losses.values()]).sum()
        if not total.isfinite():
            raise InputError(
                "the loss is no longer finite; start again with a lower training.learning_rate"
            )
        return total


def _within_limits(planner: Planner) -> Controller:
    """An untrained network with no projection may be unstable, so it gathers states clipped."""
    decide = planner.controller()
    if planner.project is not None:
        return decide
    return lambda estimate: planner.limits.clip(decide(estimate), estimate.command)
