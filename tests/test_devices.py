"""What can be checked about the GPU path without a GPU."""

from collections import Counter

import pytest
import scipy.sparse
import torch
from networks import random
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_dykstra as td
from torch_dykstra import autograd

aten = torch.ops.aten
SYNCHRONISING = (aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal)


def actuators(width, new):
    return td.Box(-1.0, 1.0), td.RateLimit(0.2, previous=0.1 * new(width))


def dense(width, new):
    return td.Box(-1.0, 1.0), td.Halfspaces(new(width, width), 0.5)


def sparse(width, new):
    return td.Simplex(), td.Slabs(scipy.sparse.eye_array(width), -1.0, new(width).abs() + 1, ndim=1)


def coupled(width, new):
    return *actuators(width, new), td.Slabs(scipy.sparse.csr_array([[1.0] * width]), -0.5, 0.5)


KINDS = pytest.mark.parametrize("kind", [actuators, dense, sparse, coupled])


class Census(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls[function.overloadpacket] += 1
        return function(*args, **(kwargs or {}))


def count(kind, batch, width):
    """Operator calls, synchronisations and cycles in one forward and backward pass."""
    z, sets = random(batch, 4, width).requires_grad_(), kind(width, random)
    with td.backend("torch"), Census() as census:
        result = td.solve(z, *sets)
        result.x.sum().backward()
    assert result.converged.all()
    waits = sum(census.calls[operator] for operator in SYNCHRONISING)
    return census.calls.total(), waits, int(result.cycles.max())


@KINDS
@pytest.mark.parametrize(("batch", "width"), [(1, 3), (40, 12)])
def test_no_loop_over_samples_or_rows_and_no_wait_in_each_cycle(kind, batch, width):
    calls, waits, cycles = count(kind, batch, width)
    assert calls <= 1000 + 450 * cycles
    assert waits <= (0 if kind is actuators else 8 + cycles // 4)


def test_the_torch_back_end_never_copies_to_numpy(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "numpy", None, raising=False)
    for kind in (actuators, dense, sparse, coupled):
        assert count(kind, 2, 5)[2] > 0


class AnswersYesOnce(TorchDispatchMode):
    """Stands in for the values that a fake tensor lacks, so that each loop runs a few times."""

    asked = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function is aten._local_scalar_dense.default and args[0].dtype == torch.bool:
            self.asked += 1
            return self.asked % 2 == 1
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("kind", [actuators, dense, sparse, coupled])
@pytest.mark.parametrize("width", [3, 300])
def test_no_tensor_is_made_on_the_wrong_device(kind, width, monkeypatch):
    """Fake CUDA tensors refuse to mix with CPU ones, as real ones do."""
    monkeypatch.setattr(autograd, "_is_traced", lambda tensor: False)
    with FakeTensorMode(allow_non_fake_inputs=True), AnswersYesOnce():

        def new(*shape):
            return torch.empty(shape, device="cuda")

        result = td.solve(new(2, 4, width), *kind(width, new))
        assert {t.device.type for t in (result.x, result.status, *result.duals)} == {"cuda"}
