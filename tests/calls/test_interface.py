"""The door, the result and the failures."""

import re

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import torch_dykstra as td

Z = torch.zeros(2, 3)
ROW = [[1.0, 1, 1]]

MISTAKES = [
    (lambda: td.project([1.0], td.Box()), TypeError, "z must be a tensor, but got list"),
    (lambda: td.project(torch.tensor(1.0)), ValueError, "at least one axis"),
    (lambda: td.project(Z.to(torch.complex64)), TypeError, "complex64"),
    (lambda: td.project(Z.to_sparse()), TypeError, "z must be a dense tensor"),
    (lambda: td.project(Z, [td.Box()]), TypeError, "set 0 must be a ConvexSet"),
    (lambda: td.DykstraProjection(td.Box), TypeError, "set 0 must be a ConvexSet"),
    (lambda: td.DykstraProjection()(Z, Z), TypeError, "but got Tensor"),
    (lambda: td.Box("low"), TypeError, "Box's lower must be a real number"),
    (lambda: td.Box(upper=None), TypeError, "Box's upper must be a real number"),
    (lambda: td.Box([[0, 1], [0]]), ValueError, "must be rectangular"),
    (
        lambda: td.project(Z, td.Box([0, 0])),
        ValueError,
        "lower has shape (2,), but with z of shape (2, 3)",
    ),
    (lambda: td.project(Z[0], td.Box(upper=Z)), ValueError, "must broadcast to (3,)"),
    (lambda: td.Halfspaces([1, 1, 1], 0), ValueError, "a single row has shape (1, n)"),
    (lambda: td.Halfspaces(ROW, [0, 0]), ValueError, "b has shape (2,), but A has shape (1, 3)"),
    (lambda: td.Slabs(ROW, 0, 1, ndim=0), ValueError, "ndim must be at least 1"),
    (lambda: td.Slabs(ROW, 0, 1, ndim=1.0), TypeError, "ndim must be an integer"),
    (lambda: td.project(Z, td.Hyperplanes([[1, 1]], 0)), ValueError, "must have 3 columns"),
    (lambda: td.project(Z, td.Hyperplanes(ROW, 0, ndim=2)), ValueError, "must have 6 columns"),
    (lambda: td.project(Z, td.Halfspaces(torch.ones(5, 1, 3), 0)), ValueError, "broadcast to (2,)"),
    (
        lambda: td.project(Z, td.Halfspaces(ROW, torch.ones(5, 1))),
        ValueError,
        "broadcast to (2, 1)",
    ),
    (
        lambda: td.Halfspaces(torch.ones(2, 1, 3).to_sparse(), 0),
        ValueError,
        "must have shape (m, n)",
    ),
    (lambda: td.project(Z[0], td.RateLimit(1)), ValueError, "RateLimit acts on the last 2 axes"),
    (lambda: td.project(Z, td.RateLimit(1, [0, 0])), ValueError, "previous has shape (2,)"),
    (lambda: td.project(Z, td.RateLimit(1, fall=[0, 0])), ValueError, "fall has shape (2,)"),
    (lambda: td.project(Z, td.Simplex(dim=2)), ValueError, "dim is 2"),
    (lambda: td.project(Z, td.Simplex([1, 1, 1])), ValueError, "total has shape (3,)"),
    (lambda: td.project(Z, method="newton"), ValueError, "method must be one of"),
    (lambda: td.project(Z, tolerance=1), TypeError, "unknown option 'tolerance'"),
    (lambda: td.project(Z, tol=-1), ValueError, "tol must be finite and at least 0"),
    (lambda: td.project(Z, max_cycles=1.5), TypeError, "max_cycles must be an integer"),
    (lambda: td.project(Z, beta=0.5), ValueError, "does not apply to method='auto'"),
    (lambda: td.project(Z, td.Box(), method="map", order=[1]), ValueError, "order must name each"),
    (lambda: td.project(Z, divergence="kl"), TypeError, "divergence must be"),
    (lambda: td.project(Z, history=True), TypeError, "pass it to solve()"),
    (lambda: td.solve(Z, history=1), TypeError, "history must be True or False"),
    (lambda: td.solve(Z, warm_start=Z), TypeError, "warm_start must be a Result"),
    (lambda: td.solve(Z, warm_start=td.solve(Z[:1])), ValueError, "of the same shape"),
    (
        lambda: td.solve(Z, td.Box(), warm_start=td.solve(Z, td.Simplex())),
        ValueError,
        "same kinds of set",
    ),
    (lambda: td.backend("gpu").__enter__(), ValueError, "must be 'auto', 'torch' or 'triton'"),
]


@pytest.mark.parametrize(("mistake", "kind", "text"), MISTAKES, ids=[row[2] for row in MISTAKES])
def test_mistakes_are_named(mistake, kind, text):
    with pytest.raises(kind, match=re.escape(text)):
        mistake()


def test_failures_name_the_samples_the_cause_and_the_remedy():
    z, box = torch.zeros(2, 2, 1), td.Box([[[0], [2]], [[0], [0]]], 1)
    with pytest.raises(
        td.ProjectionError, match=r"INFEASIBLE in sample \(0, 1\).*on_failure"
    ) as caught:
        td.project(z, box)
    assert caught.value.result.violation.tolist() == [[0, 1], [0, 0]]
    with pytest.warns(td.ProjectionWarning, match="no point in common") as record:
        td.project(z, box, on_failure="warn")
    assert record[0].filename == __file__
    assert not td.DykstraProjection(box).solve(z).converged.all()
    for solve in (
        lambda: td.solve(z, box, on_failure="raise"),
        lambda: td.DykstraProjection(box, on_failure="raise").solve(z),
    ):
        with pytest.raises(td.ProjectionError):
            solve()


def test_a_short_budget_ends_as_max_cycles(route):
    rng = np.random.default_rng(0)
    sets = td.Halfspaces(scipy.sparse.csr_array(rng.normal(size=(9, 6))), 0.1), td.Box(-1, 1)
    z = torch.tensor(5 * rng.normal(size=6), requires_grad=True)
    with pytest.raises(td.ProjectionError, match=r"MAX_CYCLES.*Raise max_cycles") as caught:
        td.project(z, *sets, max_cycles=2)
    result = caught.value.result
    assert result.cycles <= 2
    assert result.x.isfinite().all() and torch.autograd.grad(result.x.sum(), z)[0].isfinite().all()


def test_the_fields_of_a_result(route):
    z = torch.tensor([[3.0, 2], [0, -4]], dtype=torch.float64)
    result = td.solve(z, td.Box(-1, 5), td.Slabs([[2, 0], [0, 1]], [1, -9], [2, 9]))
    assert_close(result.x, z.new_tensor([[1, 2], [0.5, -1]]))
    assert_close(
        result.duals, (z.new_tensor([[0, 0], [0, -3]]), z.new_tensor([[1, 0], [-0.25, 0]]))
    )
    assert_close(result.distance, z.new_tensor([2, 9.25**0.5]))
    assert (result.violation < 1e-12).all() and (result.error_bound < 1e-5).all()
    assert result.history is None and "2 CONVERGED" in repr(result)


def test_a_result_is_not_changed_by_later_changes_to_its_inputs():
    z, upper = torch.tensor([3.0, 0]), torch.tensor(1.0)
    result = td.solve(z, td.Box(upper=upper))
    for each in (z, upper, result.x):
        each.sub_(7)
    assert (result.distance, result.violation, result.duals[0].tolist()) == (2, 0, [2, 0])


def test_violation_is_the_distance_to_the_worst_constraint():
    x = torch.tensor([[3.0, -4], [0, 0]], dtype=torch.float64)
    expected = {
        td.Box(-1, 1): [3, 0],
        td.Halfspaces([[3, -4], [0, 0]], [0, 0]): [5, 0],
        td.Hyperplanes(scipy.sparse.csr_array([[0, 2]]), 2): [5, 1],
        td.Slabs([[1, 0]], 1, 2): [1, 1],
        td.Simplex(): [4, 0.5**0.5],
        td.RateLimit(1): 3 / 2**0.5,
        td.RateLimit(1, previous=[0, 2], fall=2): 4,
    }
    for each, distances in expected.items():
        assert_close(each.violation(x), x.new_tensor(distances))


def test_the_layer_takes_options_for_one_solve():
    layer = td.DykstraProjection(td.Box(-1, 1), td.Hyperplanes([[0.5, 1]], 1), max_cycles=5)
    result = layer.solve(torch.tensor([-10.0, 10]), method="dykstra")
    assert (result.status, result.cycles) == (td.Status.MAX_CYCLES, 5)
    assert layer.options.method == "auto"


@td.backend("auto")
def test_a_warm_start_may_come_from_another_method():
    z, sets = torch.tensor([2.0, 1, -1]).double(), (td.Simplex(), td.Halfspaces([[1, 0, 0]], 0.6))
    for first, second in (("auto", "dykstra"), ("dykstra", "auto")):
        result = td.solve(z, *sets, method=second, warm_start=td.solve(z, *sets, method=first))
        assert_close(result.x, z.new_tensor([0.6, 0.4, 0]))
        assert result.cycles <= 3


def test_a_problem_too_large_for_memory_is_refused():
    A = torch.ones(1, 1).expand(300_000, 300_000)
    with pytest.raises(MemoryError, match=r"sparse matrix, or as one .* shared"):
        td.project(torch.zeros(300_000), td.Halfspaces(A, 1))


def test_a_huge_sparse_problem_never_becomes_dense():
    n = 300_000
    A = scipy.sparse.eye_array(n // 2, n) + scipy.sparse.eye_array(n // 2, n, k=n // 2)
    z = torch.ones(n, dtype=torch.float64, requires_grad=True)
    x = td.project(z, td.Halfspaces(A, 1))
    assert_close(x, z / 2)
    assert torch.autograd.grad(x.sum(), z)[0].abs().max() < 1e-9


@pytest.mark.parametrize("kind", [td.Box, td.Slabs])
def test_a_subclass_of_a_built_in_set_keeps_its_own_projection(kind):
    class Shifted(kind):
        def project(self, z):
            return super().project(z - 5) + 5

    cube = Shifted(0, 1) if kind is td.Box else Shifted([[1, 0], [0, 1]], 0, 1)
    z = torch.tensor([0.0, 9.0], dtype=torch.float64, requires_grad=True)
    sets = (cube, td.Halfspaces([[0, 1]], 5.5))
    result = td.solve(z, *sets, warm_start=td.solve(z, *sets))
    assert result.converged and result.violation < 1e-8
    assert result.x.tolist() == pytest.approx([5, 5.5])
