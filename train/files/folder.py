"""A run's folder. Files are replaced whole or not at all, and results are never overwritten."""

import itertools
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from filelock import FileLock, Timeout

from train.files.response import Response, read_response, read_with_units
from train.settings import InputError, Settings

PICTURES = ("orbit.png", "spectrum.png", "command.png", "training.png", "summary.png")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` once it is complete."""
    draft = path.with_name(f".draft-{path.name}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _slurm_advice() -> str:
    if os.environ.get("SLURM_NTASKS", "1") == "1":
        return ""
    return "; SLURM starts one per task, so use --ntasks=1 with --training.processes"


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path = path.expanduser()
        self.settings = path / "settings.yaml"
        self.response = path / "response.npy"
        self.units = path / "response_units.txt"
        self.checkpoint = path / "checkpoint.ckpt"
        self.report = path / "report.json"
        self.table = path / "report.md"
        self.picture = path / "summary.png"
        self.commands = path / "commands.npz"
        self.controller = path / "controller.onnx"
        self.observer = path / "observer.npz"

    @contextmanager
    def locked(self) -> Iterator[None]:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.path / ".lock").acquire(timeout=0)
        except Timeout as error:
            raise InputError(f"another run is writing to {self.path}{_slurm_advice()}") from error
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from error
        with lock:
            yield

    def given_response(self, settings: Settings) -> Response | None:
        """The user's response. Once training has begun, the folder's copy outlives their file."""
        if settings.response is None:
            return None
        if not (self.checkpoint.exists() and self.response.exists()):
            return read_with_units(settings.response, settings.plane)
        kept = read_response(self.response)
        if not Path(settings.response).expanduser().exists():
            return Response(kept, self.units.read_text("utf-8") if self.units.exists() else "")
        given = read_with_units(settings.response, settings.plane)
        if not np.array_equal(kept, given.matrix):
            raise InputError(
                f"{settings.response} is not the matrix that {self.path} was trained on; "
                "give another --out"
            )
        return given

    def check_continues(self, settings: Settings, trained: Settings) -> None:
        """Refuse settings under which the checkpoint would be another run's."""
        now, then = settings.flat(), trained.flat()
        free = {"training.processes"}
        if now["training.epochs"] > then["training.epochs"]:
            free.add("training.epochs")
        if now["response"] and then["response"]:
            free.add("response")  # The file may have moved; its content is checked.
        changed = [
            f"{name} was {then[name]}, not {value}"
            for name, value in now.items()
            if value != then[name] and name not in free and not name.startswith("evaluation.")
        ]
        if changed:
            raise InputError(
                f"{self.path} holds a run with other settings ({'; '.join(changed)}); "
                "give another --out"
            )

    def begin(self, settings: Settings, response: Response | None) -> None:
        """Record the settings, having set aside any results that other settings gave."""
        text = yaml.safe_dump(settings.stored(), sort_keys=False)
        if not self.settings.exists() or self.settings.read_bytes() != text.encode():
            self.set_aside()
            with replacing(self.settings) as draft:
                draft.write_bytes(text.encode())
        if response is not None:
            matrix, units = response
            if self.response.exists() and not np.array_equal(read_response(self.response), matrix):
                self.set_aside(self.response)
            with replacing(self.response) as draft:
                np.save(draft, matrix)
            if units or self.units.exists():
                with replacing(self.units) as draft:
                    draft.write_text(units, encoding="utf-8")

    def set_aside(self, *more: Path, keep: bool = False) -> None:
        """Move the results to `earlier/N`, with a copy of their settings; or just copy them."""
        results = [self.report, self.table, self.commands, self.controller, self.observer]
        results += [self.path / name for name in PICTURES]
        results = [path for path in [*results, *more] if path.exists()]
        if not results:
            return
        places = (self.path / "earlier" / str(number) for number in itertools.count(1))
        place = next(place for place in places if not place.exists())
        place.mkdir(parents=True)
        if self.settings.exists():
            shutil.copy2(self.settings, place)
        for path in results:
            (shutil.copy2 if keep else shutil.move)(path, place)
        print(f"The earlier results are kept in {place}.")

    def read_report(self) -> dict[str, dict[str, Any]]:
        try:
            return json.loads(self.report.read_bytes()) if self.report.exists() else {}
        except ValueError as error:
            raise InputError(f"{self.report} is damaged; pass --redo evaluation") from error

    def write_report(self, report: dict[str, dict[str, Any]]) -> None:
        with replacing(self.report) as draft:
            draft.write_text(json.dumps(report, indent=2, allow_nan=False) + "\n")

    def write_table(self, table: str) -> None:
        with replacing(self.table) as draft:
            draft.write_text(table + "\n", encoding="utf-8")
