"""The solvers that an ONNX export records, run eagerly, which is far quicker than exporting."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import torch_dykstra as td
from benchmarks.workloads import WORKLOADS
from torch_dykstra.autodiff import operator
from torch_dykstra.onnx import conjugate_gradients, continuation

MASK = torch.finfo(torch.float32).min


@pytest.fixture
def exported(monkeypatch):
    def repeat(cycle, is_unfinished, state, budget):
        while is_unfinished(*state):
            state = cycle(*state)
        return state

    def solve(*arguments, narrowed=False, **options):
        with monkeypatch.context() as patch:
            patch.setattr(operator, "is_onnx_export", lambda: True)
            patch.setattr(conjugate_gradients, "repeat", repeat)
            patch.setattr(continuation, "repeat", repeat)
            patch.setattr(continuation, "onnx_takes_loops", lambda: True)
            patch.setattr(torch.Tensor, "sort", stable_sort)
            if narrowed:
                patch.setattr(torch.Tensor, "double", torch.Tensor.float)
            return td.solve(*arguments, **{"max_cycles": 500} | options)

    torch.manual_seed(0)
    return solve


def stable_sort(values, dim, descending=False):
    """As ONNX's is."""
    return torch.sort(values, dim=dim, descending=descending, stable=True)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("small", {"batch": 300}),
        ("dense", {"batch": 4, "size": 30}),
        ("coupled", {"batch": 2, "steps": 4, "width": 60}),
        ("sparse", {"batch": 2, "size": 150}),
        ("battery", {"steps": 48}),
        ("sparsemax", {"batch": 4, "size": 1000}),
    ],
)
def test_against_an_independent_solver(exported, name, sizes):
    workload = WORKLOADS[name](0, **sizes)
    result = exported(torch.tensor(workload.z), *workload.sets)
    assert result.converged.all()
    np.testing.assert_allclose(result.x, workload.reference(len(workload.z)).x, rtol=0, atol=1e-8)


SETS = {
    "nothing": lambda: [],
    "two boxes": lambda: [td.Box(normal(4), math.inf), td.Box(upper=normal(40, 1, 1) + 1)],
    "rate limit": lambda: [td.Box(-1, 1), td.RateLimit(0.3, normal(40, 4), fall=0.1)],
    "two rate limits": lambda: [td.RateLimit(0.3), td.RateLimit(1.0, 0.0, fall=0.1)],
    "capped simplex": lambda: [td.Simplex(2 * torch.rand(40, 3).double()), td.Box(upper=0.4)],
    "simplex along time": lambda: [td.Simplex(dim=-2)],
    "both simplices": lambda: [td.Simplex(4.0), td.Simplex(3.0, dim=-2)],
    "one slab": lambda: [td.Box(-1, 1), td.Slabs([[2.0, 0, -1, 0.5]], normal(40, 1, 1) * 3, 4)],
    "one row per sample": lambda: [td.Halfspaces(normal(40, 1, 12), 0.1, ndim=2), td.Box(0)],
    "one row through 0": lambda: [td.Hyperplanes([[1.0, 3, 0.1, 7]], 0), td.Box(0)],
    "one sparse row": lambda: [td.Hyperplanes(scipy.sparse.csr_array([[0, 1.0, 2, 0]]), 1)],
    "rows, often empty": lambda: [td.Halfspaces(normal(40, 1, 9, 4), normal(40, 1, 9))],
    "rows in a box": lambda: [td.Halfspaces(normal(6, 4), normal(40, 3, 6) + 0.5), td.Box(-1, 1)],
    "a cone of rows": lambda: [td.Halfspaces(normal(40, 1, 9, 4), 0)],
    "repeated rows": lambda: [td.Hyperplanes(normal(2, 4).repeat(2, 1), 1), td.Box(-1, 1)],
    "rows of zeros": lambda: [td.Halfspaces(torch.zeros(2, 4), normal(40, 1, 2) + 1)],
    "no rows": lambda: [td.Halfspaces(torch.zeros(0, 4), 1), td.Box(0)],
    "monotone": lambda: [td.Monotone(), td.Box(-0.5, 0.5)],
    "part": lambda: [td.Part(td.Simplex(), [0, 2, 3])],
    "preimage": lambda: [td.Preimage(td.Box(-1, 1), normal(5, 4), normal(5) / 4)],
}


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("name", SETS)
def test_against_the_layer(exported, name, is_weighted):
    z, sets = normal(40, 3, 4), SETS[name]()
    z[5, 1, 2], z[6, 0, 0] = math.nan, math.inf
    divergence = td.Euclidean(normal(3, 4).exp() if is_weighted else None)
    found, wanted = (solve(z, *sets, divergence=divergence) for solve in (exported, td.solve))
    assert torch.equal(found.status, wanted.status) and found.converged.any()
    assert_close(found.x[found.converged], wanted.x[found.converged], rtol=0, atol=1e-8)
    assert found.x[found.status == td.Status.NOT_FINITE].isnan().all()
    assert found.x[found.status != td.Status.NOT_FINITE].isfinite().all()


@pytest.mark.parametrize("more", [[], [td.Halfspaces([[1.0, -1, 0]], 5)]], ids=["one row", "two"])
def test_a_mask_costs_the_other_entries_nothing(exported, more):
    result = exported(torch.tensor([1.0, 0.5, MASK]), td.Simplex(), *more)
    assert result.converged and result.x.tolist() == [0.75, 0.25, 0]


@pytest.mark.parametrize("narrowed", [False, True])
@pytest.mark.parametrize("more", [[], [td.Halfspaces([[1.0, -1, 0, 0]], 5)]], ids=["one", "two"])
@pytest.mark.parametrize("mask", [MASK, -1e20, -1e9, -1e4])
def test_masked_entries_take_what_the_others_cannot(exported, mask, more, narrowed):
    z, caps = torch.tensor([[1, 0.5, mask, mask]] * 2), [[0.4] * 4, [0.4, 0.4, 0.4, 0.05]]
    result = exported(z, td.Simplex(), td.Box(upper=caps), *more, narrowed=narrowed)
    assert result.converged.all()
    assert_close(result.x, torch.tensor([[0.4, 0.4, 0.1, 0.1], [0.4, 0.4, 0.15, 0.05]]))


MASKED_SETS = {
    "caps": lambda: [td.Simplex(), td.Box(upper=0.26 + torch.rand(20, 4, 4).double() / 4)],
    "signs": lambda: [td.Slabs([[2.0, -1, 0.5, 0]], 1.5, 2), td.Box(0, 1)],
    "groups": lambda: [td.Simplex(), td.Box(upper=0.4), td.Halfspaces([[1, 1, 0, 0]], 0.5)],
    "transport": lambda: [td.Simplex(), td.Simplex(dim=-2)],
    "monotone": lambda: [td.Monotone(), td.Box(0, 1)],
}


@pytest.mark.parametrize("weights", [None, [1, 1, 2, 0.5]])
@pytest.mark.parametrize("name", MASKED_SETS)
def test_a_mask_acts_as_any_large_number_does(exported, name, weights):
    z, masked, sets = normal(20, 4, 4), torch.rand(20, 4, 4) < 0.6, MASKED_SETS[name]()
    divergence = td.Euclidean(weights)
    result = exported(z.masked_fill(masked, MASK), *sets, divergence=divergence)
    wanted = td.project(z.masked_fill(masked, -1e4), *sets, divergence=divergence)
    assert result.converged.all()
    assert_close(result.x, wanted, rtol=0, atol=1e-7)


@pytest.mark.parametrize("more", [[], [td.Halfspaces([[1.0, -1, 0, 0]], 5)]], ids=["one", "two"])
def test_the_nearer_of_two_masks_takes_the_mass(exported, more):
    z = tensor([[1, -1e9, MASK, -1e9], [1, -1e9 + 0.125, -1e9, -1e9 - 1]])
    result = exported(z, td.Simplex(), td.Box(upper=0.4), *more)
    assert result.converged.all()
    wanted = tensor([[0.4, 0.3, 0, 0.3], [0.4, 0.3625, 0.2375, 0]])
    assert_close(result.x, wanted, rtol=0, atol=1e-6)


def test_a_mask_too_weak_at_first_is_let_out_further(exported):
    rows = td.Hyperplanes([[1, 1e-3, 0], [0, 0, 1]], [1e-3, 0])
    result = exported(tensor([-0.01, MASK, 0]), td.Box(0), rows)
    assert result.converged
    assert_close(result.x, tensor([1e-3, 0, 0]))
    result = exported(tensor([MASK, -1, 0]), td.Box(0), rows)
    assert result.converged
    assert_close(result.x, tensor([0, 1, 0]))


@pytest.mark.parametrize("narrowed", [False, True])
@pytest.mark.parametrize(
    "convex",
    [
        td.Halfspaces([[-1, 0.5]], 0),
        td.Halfspaces([[-1, 0.5], [0, 1]], 0),
        td.Ball(1, [-1e39, 0]),
        td.Box(upper=-1e39),
    ],
)
def test_an_overflow_is_not_converged(exported, convex, narrowed):
    assert not exported(
        torch.tensor([MASK, MASK]), convex, narrowed=narrowed, max_cycles=9
    ).converged


@pytest.mark.parametrize(
    ("gap", "status"), [(1, "CONVERGED"), (3, "CONVERGED"), (16, "INFEASIBLE")]
)
def test_each_number_may_be_off_by_two_epsilons(exported, gap, status):
    one, least = torch.ones(1, 1), torch.tensor([1 + gap * 2.0**-23])
    above = td.Halfspaces(-one, -least)
    for below in (td.Halfspaces(one, one[0]), td.Box(upper=one[0])):
        assert exported(tensor([3]), above, below).status == td.Status[status]


@pytest.mark.parametrize("name", [name for name in SETS if name != "rows, often empty"])
def test_without_float64(exported, name):
    z, sets = normal(40, 3, 4), SETS[name]()
    found, wanted = exported(z.float(), *sets, narrowed=True), td.solve(z, *sets)
    assert torch.equal(found.status, wanted.status)
    assert_close(found.x[found.converged], wanted.x[found.converged].float(), rtol=0, atol=1e-5)


def test_a_distant_point_on_the_simplex(exported):
    result = exported(tensor([[1e20, 0, -1], [MASK, MASK, MASK]]), td.Simplex())
    assert result.converged.all()
    assert_close(result.x, tensor([[1, 0, 0], [1 / 3, 1 / 3, 1 / 3]]))


def test_pascals_beside_fractions(exported):
    rows = [[1.0, 0, 0], [0, 1, 1]]
    least = tensor([[2e7, 1.5], [2e7, 2.0001]])
    box = td.Box(0, [math.inf, 1, 1])
    result = exported(tensor([[1e7, 0.2, 0.1]] * 2), td.Slabs(rows, least, math.inf), box)
    assert result.status.tolist() == [td.Status.CONVERGED, td.Status.INFEASIBLE]
    assert_close(result.x[0], tensor([2e7, 0.8, 0.7]), rtol=1e-10, atol=0)


def test_a_set_that_is_empty_only_by_rounding(exported):
    supply, demand = torch.rand(50, 5).softmax(-1), torch.rand(50, 6).softmax(-1)
    z, sets = torch.rand(50, 5, 6) / 10, (td.Simplex(supply), td.Simplex(demand, dim=-2))
    result = exported(z, *sets)
    assert result.converged.all()
    assert_close(result.x, td.project(z, *sets), rtol=0, atol=1e-5)


@pytest.mark.parametrize("height", [1, 3])
def test_nan_in_a_set(exported, height):
    A, b = normal(3, height, 4), torch.ones(3, height)
    A[0, 0, 1], b[1, 0] = math.nan, math.nan
    status = exported(normal(3, 4), td.Halfspaces(A, b)).status
    assert status.tolist() == [td.Status.NOT_FINITE, td.Status.NOT_FINITE, td.Status.CONVERGED]


def test_the_budget_is_max_cycles(exported):
    result = exported(3 * normal(5, 20), td.Halfspaces(normal(30, 20), 0.1), max_cycles=3)
    assert (result.status == td.Status.MAX_CYCLES).all() and (result.cycles == 3).all()
    assert result.x.isfinite().all()


def test_a_sample_is_alone(exported):
    z, rows = 2 * normal(30, 5), td.Halfspaces(normal(8, 5), 0.3)
    together, alone = exported(z, rows), exported(z[:1], rows)
    assert together.cycles[0] == alone.cycles[0] < together.cycles.max()
    assert_close(together.x[:1], alone.x, rtol=0, atol=1e-13)


def test_a_weight_of_zero_is_unfinished(exported):
    divergence = td.Euclidean(tensor([[1, 0, 1], [1, 2, 1]]))
    status = exported(normal(2, 3), td.Simplex(), divergence=divergence).status
    assert status.tolist() == [td.Status.MAX_CYCLES, td.Status.CONVERGED]


@pytest.mark.parametrize("convex", [td.Ball, td.L1Ball])
def test_a_negative_radius_is_empty(exported, convex):
    status = exported(normal(3, 4), convex(tensor([1, -1, math.nan]))).status
    assert status.tolist() == [td.Status.CONVERGED, td.Status.INFEASIBLE, td.Status.NOT_FINITE]


@pytest.mark.parametrize(
    ("name", "sets", "options"),
    [
        ("PositiveSemidefinite", [td.PositiveSemidefinite()], {}),
        ("Ball beside other sets", [td.Ball(), td.Box(0)], {}),
        ("Ball inside a Preimage", [td.Preimage(td.Ball(), torch.ones(2, 3))], {}),
        ("Ball with weights", [td.Ball()], {"divergence": td.Euclidean([1, 2, 3])}),
        ("KL", [td.Simplex()], {"divergence": td.KL()}),
        ("Mahalanobis", [td.Simplex()], {"divergence": td.Mahalanobis(torch.eye(3))}),
        ("method='map'", [td.Simplex()], {"method": "map"}),
        ("tol=0", [td.Simplex()], {"tol": 0}),
    ],
)
def test_the_rest_is_refused_by_name(exported, name, sets, options):
    with pytest.raises(NotImplementedError, match=f"{name}.* cannot be exported to ONNX"):
        exported(torch.ones(3, 3), *sets, **options)
