"""A bound solver serves the backward pass and later calls, and never goes stale."""

from collections import deque
from dataclasses import replace

import pytest
import torch
from networks import random
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra.solvers import kept, table, whitening

A = random(3, 5)
KINDS = {
    "dense rows": lambda A: ([td.Box(-1, 1), td.Halfspaces(A, 0.3)], None),
    "sparse rows": lambda A: ([td.Halfspaces(A.to_sparse(), 0.3), td.Box(-1, 1)], None),
    "ellipsoid": lambda A: ([td.Preimage(td.Ball(0.5), A), td.Box(-1, 1)], None),
    "rows under KL": lambda A: ([td.Simplex(), td.Halfspaces(A, 0.3)], td.KL(log_input=True)),
    "metric": lambda A: ([td.Box(-1, 1)], td.Mahalanobis(A.T @ A + torch.eye(5))),
}


@pytest.fixture
def bindings(monkeypatch):
    """The names of the solvers that were set up."""
    names = []

    def counted(row):
        return replace(row, bind=lambda problem: names.append(row.name) or row.bind(problem))

    monkeypatch.setattr(table, "SOLVERS", [counted(r) if r.is_kept else r for r in table.SOLVERS])
    monkeypatch.setattr(kept, "_KEPT", deque(maxlen=4))
    factorise = whitening.cholesky_ex
    monkeypatch.setattr(whitening, "cholesky_ex", lambda Q: names.append("Q") or factorise(Q))
    return names


def both_ways(kind, A, count=4):
    sets, divergence = KINDS[kind](A)
    z = random(count, 5, seed=count).requires_grad_()
    x = td.project(z, *sets, divergence=divergence)
    return x, torch.autograd.grad(x.sin().sum(), z)[0]


@pytest.mark.parametrize("kind", KINDS)
def test_one_set_up_serves_both_passes_and_any_batch(kind, bindings):
    for count in (4, 7):
        both_ways(kind, A.clone(), count)
    assert bindings and len(bindings) == len(set(bindings))


@pytest.mark.parametrize("kind", KINDS)
def test_an_edit_that_leaves_no_trace_is_seen(kind, bindings):
    edited = A.clone()
    before = both_ways(kind, edited)
    edited.numpy()[:] += 0.2
    after = both_ways(kind, edited)
    assert_close(both_ways(kind, A.clone()), before, atol=0, rtol=0)
    kept._KEPT.clear()
    assert_close(both_ways(kind, A + 0.2), after, atol=0, rtol=0)
    assert not torch.allclose(before[0], after[0])


def test_a_matrix_for_each_sample_is_not_kept(bindings):
    td.project(random(4, 5), td.Halfspaces(random(4, 3, 5), 0.3))
    assert bindings and not kept._KEPT
