"""The kernels' cache on disk, and the notice that they are compiling."""

import errno
import importlib
import io
import sys
from pathlib import Path

import numpy as np
import pytest

from torch_dykstra.kernels.cpu import internals, jit
from torch_dykstra.kernels.cpu.cache import _digest

PART = """
from torch_dykstra.kernels.cpu.jit import step
@step
def factor(): return {}
"""
KERNEL = """
from torch_dykstra.kernels.cpu.jit import kernel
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


def test_kernels_work_without_numbas_private_interfaces(start, tmp_path, monkeypatch):
    monkeypatch.delattr("numba.core.caching.FunctionCache")
    monkeypatch.delattr("numba.core.codegen.JITCodeLibrary")
    internals._part_compiler.cache_clear()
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
