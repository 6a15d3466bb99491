"""What is particular to the dual Newton method. `test_polyhedral_kernels.py` has its answers."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from spy import answered_by
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra.jit import threads
from torch_dykstra.solvers.dual_newton import SOLVER, components, kernel, solver


def banded_rows(size, seed=0):
    rng = np.random.default_rng(seed)
    rows = np.arange(size).repeat(4)
    columns = (rows + rng.integers(0, 20, 4 * size)) % size
    return sp.csr_array((rng.standard_normal(4 * size), (rows, columns)), (size, size))


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).standard_normal(shape))


def test_the_components_are_those_of_the_graph():
    rng = np.random.default_rng(0)
    A = sp.coo_array(rng.random((40, 60)) < 0.02)
    order = components.analyse(np.stack([A.row, A.col]).astype(np.int64), 40, 60, 1, 60).order
    count, labels = connected_components(A @ A.T)
    found = np.split(order.rows, order.row_starts[1:-1])
    expected = [np.flatnonzero(labels == label) for label in range(count)]
    assert sorted(map(sorted, found)) == sorted(map(list, [*expected, []]))
    assert sorted(order.actuators) == list(range(60))
    assert sorted(order.entries) == list(range(A.nnz))


def test_both_passes_and_later_calls_share_one_analysis(monkeypatch):
    analyses = []
    monkeypatch.setattr(solver, "analyse", lambda *a: analyses.append(a) or components.analyse(*a))
    A = banded_rows(37, seed=1)
    for batch, bound in [(3, 0.5), (5, 0.2)]:
        z = normal(batch, 37).requires_grad_()
        td.project(z, td.Halfspaces(A, bound), td.Box(-1, 1)).sum().backward()
    assert len(analyses) == 1
    td.project(z, td.Halfspaces(2 * A, bound), td.Box(-1, 1))
    assert len(analyses) == 2


def test_each_sample_may_have_its_own_rows_beside_rate_limits():
    z, A = normal(3, 4, 5), normal(3, 1, 2, 5, seed=1)
    limits = td.Box(-1, 1), td.RateLimit(0.3)
    with answered_by(SOLVER):
        together = td.project(z, *limits, td.Slabs(A, -0.1, 0.1))
    alone = [td.project(z[b], *limits, td.Slabs(A[b, 0], -0.1, 0.1)) for b in range(3)]
    assert_close(together, torch.stack(alone), atol=1e-11, rtol=0)


def test_a_warm_start_saves_steps():
    z, sets = normal(4, 300), (td.Halfspaces(banded_rows(300), 0.3), td.Box(-1, 1))
    with answered_by(SOLVER):
        cold = td.solve(z, *sets)
        warm = td.solve(z, *sets, warm_start=cold)
    assert (warm.cycles < cold.cycles).all()
    assert_close(warm.x, cold.x, atol=1e-11, rtol=0)


@pytest.mark.parametrize(("empty", "runs"), [([0, 1], 1), ([0], 2)])
def test_a_batch_is_passed_on_only_if_all_its_first_samples_fail(monkeypatch, empty, runs):
    kernels, run = [], threads.run
    monkeypatch.setattr(threads, "run", lambda *a, **k: kernels.append(a[0]) or run(*a, **k))
    z, bounds = normal(16, 2), torch.ones(16, 2)
    bounds[empty] = -1
    found = td.solve(z, td.Halfspaces(sp.csr_array([[1.0, 1], [-1, -1]]), bounds))
    assert kernels.count(kernel.project) == runs
    assert found.status.nonzero().flatten().tolist() == empty
    total = z[2:].sum(1, keepdim=True)
    assert_close(found.x[2:], z[2:] - (total - total.clamp(-1, 1)) / 2)
