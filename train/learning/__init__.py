"""Training with Lightning. It needs no labels, and resumes from the folder's checkpoint."""

import logging
import math
import warnings
from collections.abc import Sequence

import lightning
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only

from train.controllers import tuning
from train.files.folder import Folder
from train.learning.checkpoints import SafeCheckpoints, read_checkpoint
from train.learning.learner import Learner
from train.learning.on_cost import OnCost
from train.learning.through_loop import ENDINGS, ThroughLoop
from train.ring.machine import Machine
from train.settings import Settings

# The data are already in memory, the folder holds the results too, and LeafSpec is Lightning's own.
NEEDLESS_ADVICE = ".*(many workers|exists and is not empty|LeafSpec)"

# Set on import, so that DDP's processes are as quiet as the first.
warnings.filterwarnings("ignore", NEEDLESS_ADVICE)
logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)


def train(machine: Machine, folder: Folder, names: Sequence[str] = tuple(ENDINGS)) -> Learner:
    """Train the named networks for the epochs that the folder's checkpoint does not hold yet."""
    stored = read_checkpoint(folder.checkpoint) if folder.checkpoint.exists() else None
    learner: Learner
    if machine.settings.format == 1:
        learner = OnCost(machine)
    else:
        tuned = stored["tuned"] if stored else tuning.clipped(machine)
        learner = ThroughLoop(machine, tuned, names)
    if stored:
        learner.restore(stored)
        print(f"The checkpoint holds {learner.epochs_done} of {learner.spec.epochs} epochs.")
    if learner.epochs_done < learner.spec.epochs:
        trainer = _trainer(machine.settings, folder)
        trainer.fit(learner, ckpt_path=folder.checkpoint if stored else None)
        learner.restore(read_checkpoint(folder.checkpoint))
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
        log_every_n_steps=math.ceil(spec.batches / 12),
        callbacks=[saver, TQDMProgressBar(refresh_rate=math.ceil(spec.batches / 12))],
        plugins=[SafeCheckpoints(), LightningEnvironment()],
        enable_model_summary=False,
    )
