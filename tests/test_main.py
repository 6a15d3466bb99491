"""`python -m torch_dykstra`."""

import io
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

from torch_dykstra import __main__ as command

AND_LIST_THE_REST = """
from torch_dykstra.__main__ import main
from torch_dykstra.jit.compiler import KERNELS
print("status", main([]), "left", [each.py_func for each in KERNELS if not each.signatures])
"""


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.slow
def test_it_compiles_every_kernel_and_passes_its_checks():
    root = Path(__file__).parents[1]
    output = subprocess.check_output([sys.executable, "-c", AND_LIST_THE_REST], cwd=root, text=True)
    assert f"torch {version('torch')}" in output and "CPU: compiled kernels" in output
    assert output.endswith("All checks passed\nstatus 0 left []\n")


def test_a_wrong_answer_fails_it_and_a_terminal_gets_a_bar(monkeypatch):
    wrong = next(command._checks())._replace(x=[[0.5], [0.5]])
    monkeypatch.setattr(command, "_checks", lambda: [wrong])
    monkeypatch.setattr(sys, "stdout", terminal := Terminal())
    assert command.main([]) == 1
    assert (
        "0/1 rate limits" in terminal.getvalue() and "1 of 1 checks failed" in terminal.getvalue()
    )
