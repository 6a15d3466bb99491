"""A YAML file of settings, as the flags that it stands for."""

import difflib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import yaml

from train.files.encoding import decode
from train.settings import InputError, Settings, check_format


class Entry(NamedTuple):
    line: int
    name: str
    value: str | None


def read_flags(path: Path) -> list[str]:
    try:
        root = yaml.compose(decode(path.expanduser().read_bytes()), yaml.SafeLoader)
        if root is None:
            raise InputError("the file holds no settings")
        return _flags([*_entries(root)])
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}: line {line}: not YAML: {error.problem}") from error
    except (InputError, yaml.YAMLError) as error:
        raise InputError(f"{path}: {error}") from error


def _entries(section: yaml.Node, prefix: str = "") -> Iterator[Entry]:
    """Values stay text, so that each is read by its setting's type, just as a flag is."""
    if not isinstance(section, yaml.MappingNode):
        raise InputError(f"line {section.start_mark.line + 1}: expected settings, as `name: value`")
    for key, node in section.value:
        line, name = key.start_mark.line + 1, f"{prefix}{key.value}"
        if isinstance(node, yaml.MappingNode):
            yield from _entries(node, f"{name}.")
        elif isinstance(node, yaml.SequenceNode):
            yield Entry(line, name, f"[{', '.join(str(item.value) for item in node.value)}]")
        else:
            yield Entry(line, name, node.value if node.value or node.style else None)


def _flags(entries: list[Entry]) -> list[str]:
    # A later release's file should be named as such, not reported by its first unknown key.
    for _, name, value in entries:
        if name == "format" and value and value.isdecimal():
            check_format(int(value))
    known, flags = Settings().flat(), {}
    sections = {name.partition(".")[0] for name in known if "." in name}
    for line, name, value in entries:
        if name in sections and value is None:
            continue
        if name not in known:
            hints = [
                f"; did you mean {near}?" for near in difflib.get_close_matches(name, known, 1)
            ]
            raise InputError(f"line {line}: {name} is not a setting{''.join(hints)}")
        if value is None:
            raise InputError(f"line {line}: {name} has no value")
        if name in flags:
            raise InputError(f"line {line}: {name} is given twice")
        flags[name] = f"--{name}={value}"
    return [*flags.values()]
