"""Shared dense rows by matrix products, against DAQP."""

import numpy as np
import pytest
import torch
from networks import random
from oracle import nearest
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_dykstra as td
from benchmarks.timing import torch_pass
from benchmarks.workloads import WORKLOADS
from torch_dykstra.solvers import table
from torch_dykstra.solvers.shared_rows import solver as shared_rows


@pytest.fixture
def alone(monkeypatch):
    """No other solver may answer."""
    monkeypatch.setattr(table, "SOLVERS", (None,))
    with td.backend("torch"):
        yield


def slabs(kind):
    A, upper = random(9, 13, seed=1), 0.5 + random(20, 9, seed=2).abs()
    lower = torch.where(torch.arange(9) < 5, -upper, -torch.inf)
    if kind in ("equalities", "dependent"):
        lower[:, :3] = upper[:, :3] = 0.1 * random(20, 3)
    if kind == "dependent":
        A[2], A[8], A[7] = A[0] + A[1], A[6], 0
        lower[:, 2] = upper[:, 2] = upper[:, 0] + upper[:, 1]
    if kind == "some equalities":
        lower[::2, 0] = upper[::2, 0] = 0.1
    if kind == "signs":
        A[5:], upper[:, 5:] = -torch.eye(13)[:4], 0
    units = torch.logspace(-8, 8, 9) if kind == "units" else torch.ones(9)
    return A * units[:, None], lower * units, upper * units


@pytest.mark.parametrize("bound", [None, 1.0])
@pytest.mark.parametrize("kind", ["equalities", "dependent", "some equalities", "signs", "units"])
def test_values_and_gradients(kind, bound, alone):
    (A, lower, upper), z, g = slabs(kind), random(20, 13).requires_grad_(), random(20, 13, seed=3)
    x = td.project(z, td.Slabs(A, lower, upper), *[td.Box(-bound, bound)] if bound else [])
    x.backward(g)
    rows, box = np.vstack([A, np.eye(13)]), np.full(13, bound or np.inf)
    for i, point in enumerate(z.detach().numpy()):
        bounds = np.r_[lower[i], -box], np.r_[upper[i], box]
        ahead, behind = (
            nearest(point + step * g[i].numpy(), rows, *bounds) for step in (1e-6, -1e-6)
        )
        assert_close(x[i].detach().numpy(), nearest(point, rows, *bounds), atol=1e-10, rtol=0)
        assert_close(z.grad[i].numpy(), (ahead - behind) / 2e-6, atol=1e-6, rtol=0)


def test_a_large_batch_is_solved_in_pieces(alone, monkeypatch):
    once = torch_pass(
        td.DykstraProjection(td.Slabs(*slabs("equalities"))), *random(2, 20, 13).numpy()
    )
    whole = once()
    monkeypatch.setattr(shared_rows, "_MOST_ENTRIES", 7 * 6**2)
    assert_close(once(), whole, atol=1e-12, rtol=0)


class Census(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))


def test_the_dense_workload_takes_few_operators(alone):
    workload = WORKLOADS["dense"](0)
    once = torch_pass(workload.layer(), workload.z, workload.cotangent)
    with Census() as census:
        x, gradient = once()
    expected = workload.reference(4)
    assert_close((x[:4].numpy(), gradient[:4].numpy()), tuple(expected), atol=1e-9, rtol=0)
    assert census.count <= 600
