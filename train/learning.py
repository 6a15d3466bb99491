"""Training with Lightning: no labels, only the MPC cost, on states that the closed loop visits."""

import dataclasses
import logging
import math
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from train.controllers.planner import Planner
from train.files.folder import Folder, replacing
from train.ring import loop
from train.ring.disturbances import Stream, draw
from train.ring.loop import Estimate
from train.ring.machine import Machine
from train.settings import FORMAT, InputError, Settings, check_format

VALIDATION_STATES = 48

# The data are already in memory, the folder holds the results too, and LeafSpec is Lightning's own.
NEEDLESS_ADVICE = ".*(many workers|exists and is not empty|LeafSpec)"

# Set on import, so that DDP's processes are as quiet as the first.
warnings.filterwarnings("ignore", NEEDLESS_ADVICE)
logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)


class Learner(lightning.LightningModule):
    """Trains two networks side by side: one ends in the projection, and one pays a penalty.

    An epoch's data depend only on the seed, the epoch, the process and the weights. So a run
    that resumes from a checkpoint ends exactly where an unbroken one would.
    """

    def __init__(self, machine: Machine) -> None:
        super().__init__()
        self.machine, self.spec = machine, machine.settings.training
        self.projected, self.penalty = Planner(machine), Planner(machine, projected=False)
        self.planners = {"projected": self.projected, "penalty": self.penalty}
        self.states: dict[str, Estimate] = {}
        self.validation: Estimate | None = None
        # Each network's loss on the validation states, before training and after each epoch.
        self.curves: dict[str, list[float]] = {name: [] for name in self.planners}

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

    def on_train_start(self) -> None:
        self.validation = validation_states(self.machine)
        if not self.curves["projected"]:
            self._validate()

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

    def on_train_epoch_end(self) -> None:
        self._validate()
        latest = {f"validation/{name}": curve[-1] for name, curve in self.curves.items()}
        self.log_dict(latest, prog_bar=True, sync_dist=True)

    @torch.no_grad()
    def _validate(self) -> None:
        assert self.validation is not None
        for name, curve in self.curves.items():
            curve.append(self.loss(name, self.validation).item())

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.parameters(), self.spec.learning_rate, betas=(0.9, 0.99))
        total = self.spec.epochs * self.spec.batches
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda step: (1 + math.cos(math.pi * step / total)) / 2
        )
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format"] = FORMAT
        checkpoint["settings"] = dataclasses.asdict(self.machine.settings)
        checkpoint["curves"] = self.curves
        del checkpoint["callbacks"]  # It holds only absolute paths, and the folder may move.

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.curves = checkpoint["curves"]

    def restore(self, path: Path) -> None:
        checkpoint = read_checkpoint(path)
        self.load_state_dict(checkpoint["state_dict"])
        self.on_load_checkpoint(checkpoint)

    @property
    def epochs_done(self) -> int:
        return max(len(self.curves["projected"]) - 1, 0)


def _within_limits(planner: Planner) -> loop.Controller:
    """An untrained network with no projection may be unstable, so it gathers states clipped."""
    decide = planner.controller()
    if planner.project is not None:
        return decide
    return lambda estimate: planner.limits.clip(decide(estimate), estimate.command)


def validation_states(machine: Machine) -> Estimate:
    """States that stay the same throughout training: those that an untrained network visits."""
    episodes = draw(machine, Stream.VALIDATION, 2, machine.settings.training.steps)
    return loop.run(machine, Planner(machine).controller(), episodes).sample(VALIDATION_STATES, 0)


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint["format"]
    except Exception as error:  # A damaged archive fails in many ways.
        raise InputError(
            f"{path} is damaged, or is not a checkpoint of this program; "
            "move it away to train from the start"
        ) from error
    check_format(version, f"{path}: ")
    return checkpoint


class SafeCheckpoints(TorchCheckpointIO):
    """A kill while saving leaves the last checkpoint whole, and loading runs no code."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        with replacing(Path(path)) as draft:
            torch.save(checkpoint, draft)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        # DDP hands its weights back through here too, in a file that has no format number.
        return torch.load(path, map_location="cpu", weights_only=True)


def train(machine: Machine, folder: Folder) -> Learner:
    """Train for the epochs that the folder's checkpoint does not hold yet."""
    learner = Learner(machine)
    if resuming := folder.checkpoint.exists():
        learner.restore(folder.checkpoint)
        print(f"The checkpoint holds {learner.epochs_done} of {learner.spec.epochs} epochs.")
    if learner.epochs_done < learner.spec.epochs:
        trainer = _trainer(machine.settings, folder)
        trainer.fit(learner, ckpt_path=folder.checkpoint if resuming else None)
        learner.restore(folder.checkpoint)
    return learner


def _trainer(settings: Settings, folder: Folder) -> lightning.Trainer:
    spec = settings.training
    # A run starts its own processes, so the ranks that SLURM gives to its tasks do not apply.
    rank_zero_only.rank = 0  # type: ignore[attr-defined]
    saver = ModelCheckpoint(folder.path, folder.checkpoint.stem, enable_version_counter=False)
    return lightning.Trainer(
        accelerator="cpu",
        devices=spec.processes,
        strategy="ddp_spawn" if spec.processes > 1 else "auto",
        use_distributed_sampler=False,
        max_epochs=spec.epochs,
        logger=CSVLogger(folder.path, name="logs"),
        log_every_n_steps=min(10, spec.batches),
        callbacks=[saver, TQDMProgressBar(refresh_rate=10)],
        plugins=[SafeCheckpoints(), LightningEnvironment()],
        enable_model_summary=False,
    )
