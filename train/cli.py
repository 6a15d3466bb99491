"""The command line. Flags override a YAML file, which overrides the folder's stored settings."""

import sys
from collections.abc import Sequence
from pathlib import Path

import yaml
from jsonargparse import ArgumentParser, Namespace, set_parsing_settings

from train.folder import Folder
from train.settings import FORMAT, InputError, Settings, check_format


def parser(program: str, description: str | None) -> ArgumentParser:
    """A parser with a flag for every setting, and `--out`."""
    set_parsing_settings(docstring_parse_attribute_docstrings=True)
    flags = ArgumentParser(prog=program, description=description)
    flags.add_argument("--out", type=Path, required=True, help="Folder for the results.")
    flags.add_argument("--config", action="config", help="A YAML file of settings.")
    flags.add_class_arguments(Settings, as_group=False)
    return flags


def settings_of(arguments: Namespace) -> Settings:
    given = arguments.as_dict()
    return Settings.from_dict({k: v for k, v in given.items() if k in Settings.__annotations__})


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
        if folder.checkpoint.exists() and folder.settings.exists():
            _check_version(folder.settings)
            arguments = flags.parse_args(["--config", str(folder.settings), *argv])
        settings = settings_of(arguments)
        with folder.locked():
            from train import pipeline  # Lightning is slow to import, and --help should not wait.

            pipeline.run(settings, folder, arguments.redo)
    except InputError as error:
        sys.exit(f"error: {error}")


def _check_version(path: Path) -> None:
    """A later release's settings should be named as such, not reported as unknown keys."""
    try:
        version = yaml.safe_load(path.read_bytes()).get("format", FORMAT)
    except (yaml.YAMLError, AttributeError) as error:
        raise InputError(f"{path} is not a file of settings") from error
    check_format(version, str(path))
