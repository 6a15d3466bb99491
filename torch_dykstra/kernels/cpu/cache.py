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
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

_SIBLINGS = re.compile(rb"^from \.(?:(\w+) import| import (\([^)]*\)|.*))", re.MULTILINE)


def _hash(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest()[:24].encode()


@cache
def _digest(source: Path) -> bytes:
    """Of a file, and of every file beside it that it imports."""
    text = source.read_bytes()
    names = re.findall(r"\w+", b" ".join(map(b" ".join, _SIBLINGS.findall(text))).decode())
    imported = [source.with_name(f"{name}.py") for name in names]
    return _hash(b"".join([text, *(_digest(path) for path in imported if path.exists())]))


class Store:
    """One function's machine code, with a file for each signature and processor."""

    def __init__(self, folder: Path, name: str, source: Path) -> None:
        self.folder, self.name = folder, ".".join(name.split(".")[-2:])
        self.edition = _digest(source).decode()

    def _path(self, key: tuple[Any, ...]) -> Path:
        variant = _hash(repr((key, numba.__version__, sys.version)).encode()).decode()
        return self.folder / f"{self.name}-{self.edition}-{variant}.nbc"

    def load(self, key: tuple[Any, ...]) -> Any:
        """None if the file is missing or damaged, and then the function is compiled again."""
        try:
            checksum, _, payload = self._path(key).read_bytes().partition(b"\n")
            return pickle.loads(payload) if checksum == _hash(payload) else None
        except Exception:  # unpickling can raise anything
            return None

    def save(self, key: tuple[Any, ...], data: Any) -> None:
        payload, draft = pickle.dumps(data), self.folder / f"{uuid.uuid4().hex}.tmp"
        with suppress(OSError):  # a full disk must not stop a solve
            try:
                self.flush(keep=self.edition)
                draft.write_bytes(_hash(payload) + b"\n" + payload)
                os.replace(draft, self._path(key))
            finally:
                draft.unlink(missing_ok=True)

    def flush(self, keep: str | None = None) -> None:
        for path in self.folder.glob(f"{self.name}-*-*.nbc"):
            if path.name.split("-")[1] != keep:
                path.unlink(missing_ok=True)
