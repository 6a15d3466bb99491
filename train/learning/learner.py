"""What the two ways of training share: the optimiser, the curves and the checkpoint's fields."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import lightning
import torch

from train.controllers import tuning
from train.ring.loop import Controller
from train.ring.machine import Machine


class Learner(lightning.LightningModule, ABC):
    """Trains several networks side by side, on the same disturbances.

    An epoch's data depend only on the seed, the epoch, the process and the weights. So a run
    that resumes from a checkpoint ends exactly where an unbroken one would.
    """

    betas: tuple[float, float]
    loss_label: str

    def __init__(self, machine: Machine, names: Iterable[str]) -> None:
        super().__init__()
        self.machine, self.spec = machine, machine.settings.training
        # Each network's validation loss, before training and after each epoch.
        self.curves: dict[str, list[float]] = {name: [] for name in names}

    @abstractmethod
    def controllers(self) -> dict[str, Controller]:
        """The networks by their names in the report."""

    @abstractmethod
    def yardstick(self) -> tuple[str, float]:
        """A rival's name and its validation loss, to draw beside the curves."""

    @abstractmethod
    def validation_loss(self, name: str) -> float: ...

    def tuned_clipped(self) -> tuning.Parameters:
        """The parameters of the clipped controller that the networks are compared with."""
        return tuning.clipped(self.machine)

    def on_train_start(self) -> None:
        if not any(self.curves.values()):
            self._validate()

    def on_train_epoch_end(self) -> None:
        self._validate()
        latest = {f"validation/{name}": curve[-1] for name, curve in self.curves.items()}
        self.log_dict(latest, prog_bar=True, sync_dist=True)

    @torch.no_grad()
    def _validate(self) -> None:
        for name, curve in self.curves.items():
            curve.append(self.validation_loss(name))

    def configure_optimizers(self) -> Any:
        learned = [weights for weights in self.parameters() if weights.requires_grad]
        optimiser = torch.optim.Adam(learned, self.spec.learning_rate, betas=self.betas)
        total = self.spec.epochs * self.spec.batches
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda step: (1 + math.cos(math.pi * step / total)) / 2
        )
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format"] = self.machine.settings.format
        checkpoint["settings"] = self.machine.settings.stored()
        checkpoint["curves"] = self.curves
        del checkpoint["callbacks"]  # It holds only absolute paths, and the folder may move.

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.curves = checkpoint["curves"]

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.load_state_dict(checkpoint["state_dict"])
        self.on_load_checkpoint(checkpoint)

    @property
    def epochs_done(self) -> int:
        return max(1, *map(len, self.curves.values())) - 1
