"""Compiled kernels on disk.

Numba's own store numbers its files through an index, which two processes can write at once, and
misses changes to the other files that a kernel calls into. Here a file's name says what it holds.
"""

import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numba

_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def _hash(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest()[:24].encode()


@cache
def _digest(source: Path) -> bytes:
    """Of a file, and of every file of its package that it imports."""
    text = source.read_bytes()
    return _hash(b"".join([text, *map(_digest, _imported(source, text.decode()))]))


def _imported(source: Path, text: str) -> Iterator[Path]:
    for dots, module, names in _RELATIVE_IMPORT.findall(text):
        place = source.parents[len(dots) - 1].joinpath(*module.split("."))
        if place.is_dir():
            files = [place / f"{name}.py" for name in re.findall(r"\w+", names)]
        else:
            files = [place.with_suffix(".py")]
        yield from filter(Path.exists, files)


def _is_writable(folder: Path) -> bool:
    """It is made if it is missing. Only a trial tells, on network and Windows file systems."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        trial = _draft(folder)
        trial.touch()
        trial.unlink()
    except OSError:
        return False
    return True


def _draft(folder: Path) -> Path:
    return folder / f"{uuid.uuid4().hex}.tmp"


class Store:
    """One function's machine code, with a file for each signature and processor.

    It uses the first of its folders that is writable. It also reads those that are read-only,
    such as one that another user filled while building a container's image.
    """

    def __init__(self, folders: list[Path], name: str, source: Path) -> None:
        self.folders, self.name = folders, ".".join(name.split(".")[-3:])
        self.edition = _digest(source).decode()

    @cached_property
    def _own(self) -> Path | None:
        return next(filter(_is_writable, self.folders), None)

    def _file_name(self, key: tuple[Any, ...]) -> str:
        variant = _hash(repr((key, numba.__version__, sys.version)).encode()).decode()
        return f"{self.name}-{self.edition}-{variant}.nbc"

    def load(self, key: tuple[Any, ...]) -> Any:
        """None if the file is missing or damaged, and then the function is compiled again."""
        for folder in self.folders:
            with suppress(Exception):  # unpickling can raise anything
                checksum, _, payload = (folder / self._file_name(key)).read_bytes().partition(b"\n")
                if checksum == _hash(payload) and (folder == self._own or not _is_writable(folder)):
                    return pickle.loads(payload)
        return None

    def save(self, key: tuple[Any, ...], data: Any) -> None:
        if self._own is None:
            return
        payload, draft = pickle.dumps(data), _draft(self._own)
        with suppress(OSError):  # a full disk must not stop a solve
            try:
                self._own.mkdir(parents=True, exist_ok=True)
                self.flush(keep=self.edition)
                draft.write_bytes(_hash(payload) + b"\n" + payload)
                os.replace(draft, self._own / self._file_name(key))
            finally:
                draft.unlink(missing_ok=True)

    def flush(self, keep: str | None = None) -> None:
        for path in self._own.glob(f"{self.name}-*-*.nbc") if self._own else ():
            if path.name.split("-")[1] != keep:
                path.unlink(missing_ok=True)
