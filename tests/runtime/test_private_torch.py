"""The private PyTorch calls: where they are, and what stands in for them."""

import re
from pathlib import Path

import pytest
import torch

from torch_dykstra.runtime import private_torch


def test_private_calls_are_in_one_file():
    private = re.compile(r"\b(torch|forward_ad)(\.\w+)*\._[A-Za-z]\w*\b(?!\.__file__)")
    package = Path(private_torch.__file__).parents[1]
    users = [path for path in package.rglob("*.py") if private.search(path.read_text("utf-8"))]
    assert users == [Path(private_torch.__file__)]


def test_a_missing_call_gives_way_to_the_public_one():
    assert private_torch._private("_C._no_such.call", len) is len
    assert private_torch._private("_C._is_tracing", len) is torch._C._is_tracing


@pytest.mark.parametrize("enabled", [False, True])
def test_the_public_test_for_autocast(enabled):
    with torch.autocast("cpu", enabled=enabled):
        assert private_torch._any_autocast() == private_torch.any_autocast() == enabled


def test_the_public_indices_of_a_csr_matrix():
    dense = torch.tensor([[0.0, 1, 2], [0, 0, 0], [3, 0, 0]])
    matrix = dense.to_sparse_csr()
    assert torch.equal(
        private_torch._csr_indices(matrix.crow_indices(), matrix.col_indices()), dense.nonzero().T
    )
