"""A simulator of an sm_80 card, with a check of every address. Tests skip where it is absent."""

import os
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib.util import module_from_spec, spec_from_file_location
from unittest.mock import patch

import numpy as np
import pytest
import torch
from public_data import DATA

SIMULATOR = DATA.parent / "tools" / "ptx_simulator.py"


@cache
def _simulator():
    spec = spec_from_file_location(SIMULATOR.stem, SIMULATOR)
    module = module_from_spec(spec)
    with patch.dict(os.environ):  # It sets TRITON_INTERPRET, which other tests must not see.
        spec.loader.exec_module(module)
    return module


def _length(tensor):
    """The bytes from its first entry to the end of its last."""
    last = sum((n - 1) * stride for n, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return (last + 1) * tensor.element_size() if tensor.numel() else 0


@contextmanager
def card():
    """Kernels run on CPU tensors inside it.

    A launch fails if a block's threads part at a branch, or if one strays outside the tensors.
    """
    if not SIMULATOR.exists():
        pytest.skip("the PTX simulator is absent")
    pytest.importorskip(
        "triton", "3.7", reason="the simulator reads the PTX of Triton 3.7 or later"
    )
    simulator, given = _simulator(), []
    launch, access = simulator.launch, simulator.Machine.access

    def checked_launch(compiled, arguments, blocks):
        kinds = tuple(compiled.src.signature.values())[: len(arguments)]
        given[:] = [value for value, _ in simulator.leaves(arguments, kinds)]
        assert not launch(compiled, arguments, blocks), "threads disagree at a branch"

    def checked_access(machine, words, operands):
        if "global" in words:
            at = machine.address(operands[0 if words[0] == "st" else 1], False)
            at = at if machine.guard is None else at[machine.guard]
            values = simulator.listed(operands[1 if words[0] == "st" else 0])
            end = at + len(values) * np.dtype(simulator.TYPES[words[-1]]).itemsize
            inside = np.zeros(at.shape, bool)
            for start, tensor in zip(machine.parameters, given, strict=False):
                if isinstance(tensor, torch.Tensor):
                    inside |= (start <= at) & (end <= start + _length(tensor))
            assert inside.all(), "an address is outside every tensor"
        access(machine, words, operands)

    with ExitStack() as stack:
        stack.enter_context(patch.dict(os.environ, TRITON_INTERPRET="1"))
        stack.enter_context(patch.object(simulator, "launch", checked_launch))
        stack.enter_context(patch.object(simulator.Machine, "access", checked_access))
        stack.enter_context(simulator.card())
        yield
