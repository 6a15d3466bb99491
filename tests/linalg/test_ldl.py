"""The sparse factorisation and its analysis, against dense elimination."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import splu

import torch_dykstra as td
from torch_dykstra.linalg.compiled import ldl, symbolic
from torch_dykstra.runtime import memory


@pytest.mark.parametrize(
    ("width", "height", "density"),
    [(1, 0, 1), (5, 3, 1), (90, 70, 0.05), (37, 61, 1), (60, 45, 0.3)],
)
def test_it_solves_quasi_definite_systems_with_one_analysis(width, height, density):
    rng = np.random.default_rng(width)
    rows, columns = np.nonzero(rng.random((height, width)) < density)
    rows, size = rows + width, width + height
    pattern, places = symbolic.analyse(rows, columns, size)
    assert density < 0.3 or width < 10 or pattern.corner < size
    for _ in range(2):
        entries, vector = rng.standard_normal(len(rows)), rng.standard_normal(size)
        diagonal = rng.uniform(0.1, 2, size) * np.where(np.arange(size) < width, 1, -1)
        lower = sparse.coo_array((entries, (rows, columns)), (size, size)).toarray()
        expected = np.linalg.solve(lower + lower.T + np.diag(diagonal), vector)
        factor = ldl.Factorisation(pattern, places, entries, diagonal)
        assert factor.has_signs
        np.testing.assert_allclose(factor.solve(vector), expected, atol=1e-10)


def random_graph(seed):
    """With repeats, loops, lone nodes, twins and a few nodes that meet most others."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 200))
    edges = rng.integers(0, size, (2, int(size * rng.choice([0, 0.5, 2, 6]))))
    for hub in rng.integers(0, size, seed % 3):
        edges = np.c_[edges, [np.full(2 * size, hub), rng.integers(0, size, 2 * size)]]
    if seed % 2:
        edges = np.c_[edges, edges + size, edges + np.array([[0], [size]])]
    return *edges, size * (1 + seed % 2)


@pytest.mark.parametrize("seed", range(24))
def test_the_pattern_and_the_cost_are_those_of_elimination(seed):
    rows, columns, size = random_graph(seed)
    pattern, _ = symbolic.analyse(rows[rows != columns], columns[rows != columns], size)
    assert sorted(pattern.order) == list(range(size))
    filled = np.zeros((size, size), bool)
    filled[rows, columns] = filled[columns, rows] = True
    filled = filled[np.ix_(pattern.order, pattern.order)]
    for j in range(size):
        below = j + 1 + np.flatnonzero(filled[j + 1 :, j])
        filled[np.ix_(below, below)] = True
        assert pattern.rows[pattern.starts[j] : pattern.starts[j + 1]].tolist() == below.tolist()
    counts = np.tril(filled, -1).sum(0)
    assert symbolic.cost(rows, columns, size) == (counts.sum(), (counts**2).sum())


def random_rows(count):
    rng = np.random.default_rng(0)
    places = np.arange(count).repeat(4), rng.integers(0, count, 4 * count)
    return sparse.csr_array((rng.standard_normal(4 * count), places), (count, count))


def grid(side):
    line = sparse.eye_array(side, k=1)
    return sparse.kronsum(line, line)


@pytest.mark.parametrize("matrix", [grid(50), random_rows(700)], ids=["grid", "random"])
def test_the_ordering_is_as_good_as_superlus(matrix):
    size = matrix.shape[0]
    definite = (abs(matrix) + abs(matrix.T) + 100 * sparse.eye_array(size)).tocsc()
    theirs = splu(definite, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).L.nnz - size
    assert symbolic.cost(*matrix.nonzero(), size).entries < 1.1 * theirs


@pytest.mark.slow
def test_more_entries_than_int32_can_count(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2.0**40)
    size, rng = 140_000, np.random.default_rng(0)
    found = symbolic.cost(*rng.integers(0, size, (2, 6 * size)), size)
    assert 2**31 < found.entries < size**2 / 2 and found.operations > 2**45


def test_a_factor_that_cannot_fit_is_refused_before_it_is_computed(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2.0**28)
    monkeypatch.setattr(ldl, "new_factor", None)
    A, z = random_rows(30_000), torch.ones(30_000, dtype=torch.float64)
    with pytest.raises(MemoryError, match=r"sparse factor .* entries, .* has 0.2 GiB"):
        td.project(z, td.Halfspaces(A, 0.1), td.Ball(5.0))


@pytest.mark.slow
def test_only_as_many_threads_run_as_there_is_room_for_factors(monkeypatch):
    A, z = random_rows(1500), torch.randn(4, 1500, dtype=torch.float64)
    made, new_factor = [], ldl.new_factor
    monkeypatch.setattr(ldl, "new_factor", lambda *given: made.append(1) or new_factor(*given))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    monkeypatch.setattr(memory, "memory_limit", lambda: 1.3e7)
    x = td.project(z, td.Halfspaces(A, 0.1), td.Ball(5.0))
    assert len(made) == 1
    assert (A @ x.numpy().T).max() < 0.1 + 1e-9 and x.norm(dim=1).max() < 5 + 1e-9
