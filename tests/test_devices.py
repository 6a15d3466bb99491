"""What can be checked about the GPU path without a GPU."""

import os
import traceback
from collections import Counter

import pytest
import scipy.sparse
import torch
from networks import random
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_dykstra as td
from torch_dykstra import autograd

PACKAGE = os.path.dirname(td.__file__)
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
    """Counts operators, and says yes to every question, so that each loop runs out its budget."""

    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls[function.overloadpacket] += 1
        return is_question(function, args) or function(*args, **(kwargs or {}))


def is_question(function, args):
    return function is aten._local_scalar_dense.default and args[0].dtype == torch.bool


def count(kind, batch, width, budget):
    """Operator calls and synchronisations in one forward and backward pass."""
    z, sets = random(batch, 4, width).requires_grad_(), kind(width, random)
    layer = td.DykstraProjection(*sets, max_cycles=budget, on_failure="ignore")
    with td.backend("torch"), Census() as census:
        layer(z).sum().backward()
    return census.calls.total(), sum(census.calls[operator] for operator in SYNCHRONISING)


@KINDS
def test_no_loop_over_samples_or_rows(kind):
    assert count(kind, 2, 5, budget=8) == count(kind, 40, 12, budget=8)


def test_amplitude_and_rate_limits_never_wait_for_the_device():
    assert count(actuators, 2, 3, budget=8)[1] == 0


@pytest.mark.parametrize("kind", [dense, sparse, coupled])
def test_rows_wait_for_the_device_once_in_four_cycles(kind):
    (_, few), (_, many) = count(kind, 2, 3, budget=8), count(kind, 2, 3, budget=24)
    # The interior-point start may take half the budget before the main loop takes all of it.
    assert many - few == (8 + 16) / 4


@KINDS
def test_the_torch_back_end_never_copies_to_numpy(kind, monkeypatch):
    z, sets = random(2, 4, 5).requires_grad_(), kind(5, random)
    monkeypatch.setattr(torch.Tensor, "numpy", None, raising=False)
    with td.backend("torch"):
        td.project(z, *sets).square().sum().backward()
    assert z.grad.isfinite().all()


class AnswersYesOnce(TorchDispatchMode):
    """Stands in for the values that a fake tensor lacks, so that each loop runs a few times."""

    def __init__(self):
        super().__init__()
        self.asked = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if is_question(function, args):
            *_, caller = (f for f in traceback.extract_stack() if f.filename.startswith(PACKAGE))
            self.asked[caller.filename, caller.lineno] += 1
            return self.asked[caller.filename, caller.lineno] == 1
        if function is aten.nonzero.default:
            return args[0].new_empty((args[0].numel(), args[0].ndim), dtype=torch.int64)
        return function(*args, **(kwargs or {}))


@KINDS
@pytest.mark.parametrize("width", [3, 300])
def test_no_tensor_is_made_on_the_wrong_device(kind, width, monkeypatch):
    """Fake CUDA tensors refuse to mix with CPU ones, as real ones do."""
    # A build without CUDA cannot index even a fake CUDA tensor, so another device stands in.
    device = "cuda" if torch.backends.cuda.is_built() else "lazy"
    monkeypatch.setattr(autograd, "_is_traced", lambda tensor: False)
    with FakeTensorMode(allow_non_fake_inputs=True), AnswersYesOnce():

        def new(*shape):
            return torch.empty(shape, device=device)

        z = new(2, 4, width).requires_grad_()
        result = td.solve(z, *kind(width, new))
        with torch.autograd.set_multithreading_enabled(False):
            (gradient,) = torch.autograd.grad(result.x.sum(), z)
        found = (result.x, result.status, *result.duals, gradient)
        assert {tensor.device.type for tensor in found} == {device}
