"""Checkpoints, which are written whole or not at all, and read without running any code."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from train.files.folder import replacing
from train.settings import InputError, check_format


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
    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        with replacing(Path(path)) as draft:
            torch.save(checkpoint, draft)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        # DDP hands its weights back through here too, in a file that has no format number.
        return torch.load(path, map_location="cpu", weights_only=True)
