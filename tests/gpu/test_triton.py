"""With no GPU, the kernels are compiled for three, and run under Triton's interpreter."""

import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import torch

pytest.importorskip("triton")
from benchmarks import census

pytestmark = pytest.mark.slow
# The Triton of PyTorch 2.8 for CUDA has no linker for AMD's cards, unless it is given one.
LINKS_FOR_AMD = not version("triton").startswith("3.4.") or "TRITON_HIP_LLD_PATH" in os.environ
TARGETS = [each for each in census.TARGETS.values() if each.backend != "hip" or LINKS_FOR_AMD]
SELECTIONS = {
    "kernels": ["tests/gpu/test_fused.py"],
    "hard inputs": ["tests/gpu/test_hard_inputs.py"],
    "cases": ["tests/test_cases.py", "-k", "triton"],
    "gradients": ["tests/autodiff/test_gradients.py", "-k", "triton"],
}


@pytest.mark.parametrize("name", SELECTIONS)
def test_under_the_interpreter(name):
    """It must be chosen before Triton is imported, so it gets a process of its own."""
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *SELECTIONS[name]]
    environment, root = os.environ | {"TRITON_INTERPRET": "1"}, Path(__file__).parents[2]
    run = subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True)
    assert run.returncode == 0 and " passed" in run.stdout, run.stdout[-5000:] + run.stderr


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("name", "options"), census.FUSED)
def test_both_passes_compile_for_every_target(name, options, dtype):
    launches = census.launches(name, dtype, **options)
    assert len(launches) == 2 + bool(options)  # A long run of cycles also proves emptiness.
    for launch in launches:
        for target in TARGETS:
            registers, spilt = census.resources(*launch, target)
            assert registers > 0 and spilt <= 64
