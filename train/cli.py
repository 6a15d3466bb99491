"""The command line. Flags override a YAML file, which overrides the folder's stored settings."""

import multiprocessing
import shlex
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from jsonargparse import ArgumentParser, set_parsing_settings

from train.files.folder import Folder
from train.files.settings_file import read_flags
from train.settings import FORMAT_1, InputError, Settings


def parser(program: str, description: str | None) -> ArgumentParser:
    """A parser with a flag for every setting, and `--out`."""
    set_parsing_settings(docstring_parse_attribute_docstrings=True)
    flags = ArgumentParser(prog=program, description=description)
    flags.add_argument("--out", type=Path, required=True, help="Folder for the results.")
    flags.add_argument("--config", type=Path, help="A YAML file of settings.")
    flags.add_class_arguments(Settings, as_group=False)
    return flags


def settings_of(flags: ArgumentParser, argv: Sequence[str], *stored: Path) -> Settings:
    config = flags.parse_args(argv).config
    files = [*stored, config] if config else stored
    argv = [*(flag for path in files for flag in read_flags(path)), *argv]
    if flags.parse_args(argv).format == 1:
        argv = [*(f"--{name}={value}" for name, value in FORMAT_1.items()), *argv]
    given = flags.parse_args(argv)
    return Settings.from_dict({name: given.as_dict()[name] for name in Settings.__annotations__})


@contextmanager
def stoppable(advice: str) -> Iterator[None]:
    """On SIGTERM, give the advice and exit with the shell's status for it. Lightning's is 0."""

    def stop(number: int, frame: object) -> None:
        for process in multiprocessing.active_children():
            process.kill()
        print(f"\nStopped by SIGTERM. {advice}", file=sys.stderr)
        sys.exit(128 + number)

    if threading.current_thread() is not threading.main_thread():
        yield  # Only the main thread may handle signals.
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def main(argv: Sequence[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else list(argv)
    flags = parser("python -m train", Settings.__doc__)
    flags.add_argument(
        "--redo",
        choices=["evaluation", "timing"],
        help="Repeat a stage of a finished run. The earlier results are kept.",
    )
    arguments = flags.parse_args(argv)
    folder = Folder(arguments.out)
    try:
        resuming = folder.checkpoint.exists() and folder.settings.exists()
        settings = settings_of(flags, argv, *([folder.settings] if resuming else []))
        advice = f"To resume, run: {flags.prog} {shlex.join(argv)}"
        with stoppable(advice), folder.locked():
            from train import pipeline  # Lightning is slow to import, and --help should not wait.

            pipeline.run(settings, folder, arguments.redo)
    except InputError as error:
        sys.exit(f"error: {error}")
