"""The kernels' cache on disk, and the notice that they are compiling."""

import errno
import importlib
import io
import os
import sys
from pathlib import Path

import numpy as np
import pytest

from torch_dykstra.jit import compiler as jit
from torch_dykstra.jit import private_numba as internals
from torch_dykstra.jit.cache import _digest

PART = """
from torch_dykstra.jit.compiler import step
@step
def factor(): return {}
"""
KERNEL = """
from torch_dykstra.jit.compiler import kernel
from .part import factor
@kernel
def scale(x): return x[0] * factor()
"""
SINGLE, DOUBLE = np.ones(1, np.float32), np.ones(1)


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Gives a kernel as a new process would find it."""
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "whole.py").write_text(KERNEL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(jit, "KERNELS", [])
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))

    def start(factor=2):
        (tmp_path / "toy" / "part.py").write_text(PART.format(factor))
        _digest.cache_clear()
        for name in ("toy", "toy.part", "toy.whole"):
            sys.modules.pop(name, None)
        return importlib.import_module("toy.whole").scale

    return start


def stored(tmp_path):
    return [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def hits(kernel):
    return sum(kernel.stats.cache_hits.values())


def test_two_processes_that_compile_different_dtypes_at_once(start, monkeypatch):
    first, second, write = start(), start(), Path.write_bytes

    def interrupted(path, data):
        monkeypatch.setattr(Path, "write_bytes", write)
        assert second(DOUBLE) == 2
        return write(path, data)

    monkeypatch.setattr(Path, "write_bytes", interrupted)
    assert first(SINGLE) == 2
    later = start()
    assert (later(SINGLE), later(DOUBLE), hits(later)) == (2, 2, 2)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-99], lambda b: b[:999] + bytes(99) + b[1098:]]
)
def test_a_damaged_file_is_compiled_again_and_replaced(start, tmp_path, damage):
    start()(DOUBLE)
    (path,) = stored(tmp_path)
    path.write_bytes(damage(path.read_bytes()))
    for expected in (0, 1):
        kernel = start()
        assert (kernel(DOUBLE), hits(kernel)) == (2, expected)


def test_a_full_disk_after_an_upgrade_of_a_file_that_the_kernel_calls(start, tmp_path, monkeypatch):
    def full(path, data):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    start(2)(DOUBLE)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        assert start(3)(DOUBLE) == 3
    assert start(3)(DOUBLE) == 3 and len(stored(tmp_path)) == 1


@pytest.mark.parametrize(("built", "run"), [("cache", "cache"), ("", ""), ("", "cache")])
@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_folder_is_read(start, tmp_path, monkeypatch, built, run, has_home):
    def use(name):
        monkeypatch.setattr("numba.config.CACHE_DIR", name and str(tmp_path / name))

    def open_as_another_user(path, flags, *more):
        if not (has_home and Path(path).relative_to(tmp_path).parts[0] not in (built, "toy")):
            raise PermissionError(errno.EACCES, "Permission denied")
        return really_open(path, flags, *more)

    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    use(built)
    start()(DOUBLE)
    use(run)
    kernel, really_open = start(), os.open
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", open_as_another_user)  # root could write in spite of any mode
        assert (kernel(DOUBLE), kernel(SINGLE), hits(kernel)) == (2, 2, 1)
    assert len(list(tmp_path.rglob("*.nbc"))) == 1 + has_home


def test_an_empty_folder_of_ones_choice_is_a_fresh_start(start, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("numba.config.CACHE_DIR", "")
        start()(DOUBLE)
    kernel = start()
    assert (kernel(DOUBLE), hits(kernel), len(stored(tmp_path))) == (2, 0, 1)


def test_checked_kernels_are_cached_apart(start, monkeypatch):
    for is_checked, expected in ((False, 0), (True, 0), (False, 1), (True, 1)):
        monkeypatch.setattr(jit, "CHECKED", is_checked)
        kernel = start()
        assert (kernel(DOUBLE), hits(kernel)) == (2, expected)


def test_kernels_work_without_numbas_private_interfaces(start, tmp_path, monkeypatch):
    monkeypatch.delattr("numba.core.caching.FunctionCache")
    monkeypatch.delattr("numba.core.codegen.JITCodeLibrary")
    internals._part_compiler.cache_clear()
    internals._kernel_compiler.cache_clear()
    assert start()(DOUBLE) == 2 and not stored(tmp_path)


@pytest.mark.parametrize(
    ("terminal", "cached", "lines"), [(True, False, 1), (False, False, 0), (True, True, 0)]
)
def test_the_wait_is_explained_once_on_a_terminal(start, monkeypatch, terminal, cached, lines):
    if cached:
        kernel = start()
        kernel(SINGLE), kernel(DOUBLE)
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(jit.NOTICE, "given", False)
    kernel = start()
    kernel(SINGLE), kernel(DOUBLE)
    assert screen.getvalue().count("is compiling") == lines
