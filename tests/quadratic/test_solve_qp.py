import math
import operator

import cvxpy as cp
import daqp
import numpy as np
import pytest
import scipy.sparse
import torch
from public_data import files
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra.solvers.augmented_lagrangian import solver as newton


def tensor(values):
    return torch.as_tensor(np.asarray(values), dtype=torch.float64)


def draw(seed, rank=6, batch=3):
    """Six unknowns in a box, with an equality and four other rows."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(batch, 6, rank))
    lower, upper = np.r_[0.2, np.full(4, -np.inf)], np.r_[0.2, np.ones(4)]
    J, q, A = (
        factors @ factors.swapaxes(1, 2),
        5 * rng.normal(size=(batch, 6)),
        rng.normal(size=(5, 6)),
    )
    return tensor(J), tensor(q), (td.Box(-1, 1), td.Slabs(A, lower, upper))


def by_daqp(J, q, rows):
    lower, upper = np.r_[-np.ones(6), rows.lower.clamp(min=-1e30)], np.r_[np.ones(6), rows.upper]
    kinds = np.where(lower == upper, 5, 0).astype(np.intc)
    x, _, flag, _ = daqp.solve(J.numpy(), q.numpy(), rows.A.numpy(), upper, lower, kinds)
    assert flag == 1
    return tensor(x)


def by_clarabel(J, q, constrain):
    x = cp.Variable(len(q))
    cost = cp.quad_form(x, cp.psd_wrap(J)) / 2 + q @ x
    problem = cp.Problem(cp.Minimize(cost), constrain(x))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return tensor(x.value), problem.value


def within(A, lower, upper):
    lower, upper = np.asarray(lower), np.asarray(upper)
    equal = lower == upper
    low, high = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    sides = (equal, operator.eq, upper), (low, operator.ge, lower), (high, operator.le, upper)
    return lambda x: [holds(A[rows] @ x, bound[rows]) for rows, holds, bound in sides if rows.any()]


@pytest.fixture
def no_fallback(monkeypatch):
    monkeypatch.setattr(newton, "solve", lambda *_: pytest.fail("no kernel answered"))


@pytest.mark.parametrize("form", ["per sample", "shared", "scipy", "coo", "csr", "triangle"])
def test_matches_daqp(form, route):
    J, q, sets = draw(0)
    J = J if form == "per sample" else J[:1].expand(3, 6, 6)
    given = {
        "per sample": lambda: J,
        "shared": lambda: J[0].tolist(),
        "scipy": lambda: scipy.sparse.csc_array(J[0].numpy(force=True)),
        "coo": J[0].to_sparse,
        "csr": J[0].to_sparse_csr,
        "triangle": lambda: (J[0].triu() + J[0].triu(1)).to_sparse(),
    }[form]()
    result = td.solve_qp(given, q, *sets)
    exact = torch.stack([by_daqp(*each, sets[1]) for each in zip(J.cpu(), q.cpu(), strict=True)])
    assert_close(result.x, exact.to(q), atol=1e-9, rtol=0)
    slope = (J @ result.x[..., None])[..., 0] + q
    assert_close(result.distance, ((slope + q) * result.x).sum(-1) / 2)
    assert_close(result.duals[0] + result.duals[1] @ sets[1].A.to(q), -slope)
    assert (result.violation <= 1e-12).all()
    assert (result.error_bound + 1e-12 >= (result.x - exact.to(q)).norm(dim=-1)).all()


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_singular_hessians_match_clarabel(rank, route):
    J, q, (box, rows) = draw(rank, rank)
    result, constrain = td.solve_qp(J, q, box, rows), within(rows.A.numpy(), rows.lower, rows.upper)
    for i in range(len(q)):
        arrays = J[i].numpy(force=True), q[i].numpy(force=True)
        x, cost = by_clarabel(*arrays, lambda x: [cp.abs(x) <= 1, *constrain(x)])
        assert result.distance[i].item() == pytest.approx(cost, abs=1e-8)
        assert_close(result.x[i], x, atol=1e-6, rtol=0)


def test_curved_sets_match_clarabel(route):
    (J,), (q,), _ = draw(1, rank=4, batch=1)
    result = td.solve_qp(J, q, td.Ball(2.0), td.Part(td.SecondOrderCone(), slice(3)))
    arrays = J.numpy(force=True), q.numpy(force=True)
    x, cost = by_clarabel(*arrays, lambda x: [cp.norm(x) <= 2, cp.norm(x[1:3]) <= x[0]])
    assert result.distance.item() == pytest.approx(cost, abs=1e-8)
    assert_close(result.x, x, atol=1e-4, rtol=0)


def test_a_plan_agrees_with_fast_gradient():
    J, q, _ = draw(2)
    J, q = J + torch.eye(6), q.view(3, 3, 2)
    for sets in ([], [td.Box(-1, 1)], [td.Box(-1, 1), td.RateLimit(0.3, [0.1, -0.5])]):
        result = td.solve_qp(J, q, *sets)
        assert result.status.shape == (3,)
        assert_close(result.x, td.fast_gradient(J, q, *sets).x)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("rank", [3, 6])
def test_the_unit_of_the_cost_does_not_matter(unit, rank):
    J, q, sets = draw(3, rank)
    assert_close(td.solve_qp(J * unit, q * unit, *sets).x, td.solve_qp(J, q, *sets).x)


@pytest.mark.parametrize("rank", [3, 6])
def test_lower_precisions_and_empty_batches(rank):
    J, q, sets = draw(4, rank)
    exact = td.solve_qp(J, q, *sets).x
    assert_close(td.solve_qp(J.float(), q.float(), *sets).x, exact.float(), atol=1e-4, rtol=0)
    assert_close(td.solve_qp(J, q.half(), *sets).x, exact.half(), atol=1e-2, rtol=0)
    assert td.solve_qp(J[0], q[:0], *sets).x.shape == (0, 6)


@pytest.mark.parametrize("rank", [3, 6])
def test_a_warm_start_changes_only_the_time(rank):
    J, q, sets = draw(5, rank)
    cold, other = td.solve_qp(J, q, *sets), td.solve_qp(J, -q, *sets)
    warm = td.solve_qp(J, q, *sets, warm_start=cold)
    assert (warm.cycles <= cold.cycles).all()
    assert_close(warm.x, cold.x)
    assert_close(td.solve_qp(J, q, *sets, warm_start=other).x, cold.x)


def test_each_sample_has_its_own_status(route):
    J = tensor([[1, 0], [0, 0]]).requires_grad_()
    q = tensor([[1, 1], [1, -1], [1, -1], [math.nan, 1]]).requires_grad_()
    lower = tensor([[-2, 0], [-2, 0], [4, 0], [-2, 0]])
    sets = td.Box(lower), td.Halfspaces([[1, 0]], [3])
    result = td.solve_qp(J, q, *sets, on_failure="ignore")
    assert [td.Status(int(code)).name for code in result.status] == [
        *("CONVERGED", "UNBOUNDED", "INFEASIBLE", "NOT_FINITE")
    ]
    assert_close(result.x[0], tensor([-1, 0]))
    assert result.x[:3].isfinite().all() and result.x[3].isnan().all()
    on_J, on_q = torch.autograd.grad(result.x[0, 0], (J, q), retain_graph=True)
    assert_close(on_J, tensor([[1, 0], [0, 0]]))
    assert_close(on_q[:3], tensor([[-1, 0], [0, 0], [0, 0]]))
    with pytest.raises(td.ProjectionError, match=r"UNBOUNDED in sample 1 .*hessian") as caught:
        td.solve_qp(J, q, *sets)
    assert torch.equal(caught.value.result.status, result.status)
    with pytest.warns(td.ProjectionWarning, match="UNBOUNDED") as warned:
        td.solve_qp(J, q, *sets, on_failure="warn")
    assert warned[0].filename == __file__


@pytest.mark.parametrize(
    ("J", "q", "sets", "status"),
    [
        ([[1, 1], [1, 1]], [1, -1], [], "UNBOUNDED"),
        ([[1, 1], [1, 1]], [1, 1], [], "CONVERGED"),
        ([[0, 0], [0, 0]], [-1, 0], [td.Hyperplanes([[1, -1]], [1])], "UNBOUNDED"),
        ([[0, 0], [0, 0]], [-1, 0.5], [td.SecondOrderCone()], "UNBOUNDED"),
        ([[0, 0], [0, 0]], [1, 0.5], [td.SecondOrderCone()], "CONVERGED"),
        ([[1, 0], [0, 1e-14]], [1, 1], [], "CONVERGED"),
        ([[0, 0], [0, 0]], [-1, 0], [td.Box(upper=1e12)], "CONVERGED"),
        ([[1, 0], [0, math.nan]], [1, 1], [], "NOT_FINITE"),
    ],
)
def test_a_flat_direction_is_unbounded_only_if_it_descends(J, q, sets, status, route):
    assert td.solve_qp(J, tensor(q), *sets, on_failure="ignore").status == td.Status[status]


@pytest.mark.parametrize("rank", [2, 4])
@pytest.mark.parametrize("sparse", [False, True])
def test_gradcheck_in_every_tensor(rank, sparse):
    rng = np.random.default_rng(3)
    values = [rng.normal(size=(4, rank)), 2 * rng.normal(size=(2, 2, 2)), 0.5, 0.45]
    inputs = [tensor(v).requires_grad_() for v in (*values, [0.1, -0.2], [[1.0, 0.7]], [0.1])]

    def minimise(factor, q, upper, rate, previous, A, b):
        J, sets = factor @ factor.T, (td.RateLimit(rate, previous), td.Halfspaces(A, b))
        return td.solve_qp(J.to_sparse() if sparse else J, q, td.Box(-1, upper), *sets).x

    assert torch.autograd.gradcheck(minimise, inputs, fast_mode=True)
    assert sparse or torch.autograd.gradgradcheck(minimise, inputs, fast_mode=True)


class Controller(torch.nn.Module):
    def __init__(self, sets):
        super().__init__()
        self.sets = torch.nn.ModuleList(sets)

    def forward(self, J, q):
        return td.solve_qp(J, q, *self.sets).x


@pytest.mark.parametrize(
    "transform", ["vmap", *[pytest.param(t, marks=pytest.mark.slow) for t in ("compile", "export")]]
)
def test_transforms_keep_values_gradients_and_failures(transform):
    J, q, sets = draw(6)
    plain, inputs = Controller(sets), (J.requires_grad_(), q.requires_grad_())
    changed = {
        "vmap": lambda: torch.vmap(plain),
        "compile": lambda: torch.compile(plain, fullgraph=True, backend="aot_eager"),
        "export": lambda: torch.export.export(plain, inputs).module(),
    }[transform]()
    found, expected = changed(*inputs), plain(*inputs)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(x.square().sum(), inputs) for x in (found, expected)))
    sets[0].upper.fill_(-2)
    with pytest.raises(td.ProjectionError, match="INFEASIBLE"):
        changed(*inputs)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"hessian": torch.eye(3)}, ValueError, r"hessian has shape \(3, 3\).*linear.*\(2, 2\)"),
        ({"hessian": torch.ones(2)}, ValueError, "hessian must have shape"),
        ({"hessian": [[1, 2], [2, 1]]}, ValueError, "hessian must be positive semidefinite"),
        ({"hessian": -scipy.sparse.eye_array(2)}, ValueError, "hessian must be positive semi"),
        ({"hessian": torch.neg}, TypeError, "fast_gradient"),
        ({"hessian": None}, TypeError, "hessian must be"),
        ({"linear": torch.ones(2).long()}, TypeError, "linear must have a floating"),
        ({"linear": 1.0}, ValueError, "linear must have at least one axis"),
        ({"sets": [td.Box([0, 0, 0])]}, ValueError, "with linear of shape"),
        ({"sets": [td.RateLimit(1)]}, ValueError, "axes of linear"),
        ({"method": "dykstra"}, ValueError, "method='dykstra' does not apply to solve_qp"),
        ({"gradient": "unrolled"}, ValueError, "gradient='unrolled' does not apply"),
        ({"tol": 0}, ValueError, "tol=0"),
        ({"divergence": td.KL()}, ValueError, "divergence"),
        ({"warm_start": torch.ones(2)}, TypeError, "warm_start must be a Result"),
    ],
)
def test_mistakes_are_named(change, error, words):
    given = {"hessian": torch.eye(2), "linear": torch.ones(2), "sets": [], **change}
    with pytest.raises(error, match=words):
        td.solve_qp(given.pop("hessian"), given.pop("linear"), *given.pop("sets"), **given)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("path", files("programs"))
def test_public_control_problems(path, form, no_fallback):
    d = np.load(path)
    sets = td.Slabs(form(d["A"]), d["lower"], d["upper"]), td.Box(d["box_lower"], d["box_upper"])
    result, x = td.solve_qp(form(d["P"]), d["q"], *sets), d["x"]
    assert result.distance.item() == pytest.approx(x @ d["P"] @ x / 2 + d["q"] @ x, rel=1e-7)
    assert result.violation <= 1e-9 * np.abs(x).max()
    if not path.stem.startswith("QUAD"):  # Its Hessian is singular.
        assert_close(result.x, tensor(x), atol=1e-5 * np.abs(x).max(), rtol=0)


@pytest.mark.parametrize("path", files("grids"))
def test_public_grids_with_no_weight_on_the_angles(path, no_fallback):
    d = dict(np.load(path))
    z, count = d["z"], int(d["generators"])
    A = scipy.sparse.csr_array((d["data"], d["indices"], d["indptr"]), (len(d["lower"]), len(z)))
    sets = td.Slabs(A, d["lower"], d["upper"]), td.Box(d["box_lower"], d["box_upper"])
    weights = (np.arange(len(z)) < count).astype(float)
    J, rows = (
        scipy.sparse.diags_array(weights),
        scipy.sparse.vstack([A, scipy.sparse.eye_array(len(z))]),
    )
    bounds = np.r_[d["lower"], d["box_lower"]], np.r_[d["upper"], d["box_upper"]]
    exact, _ = by_clarabel(J, -weights * z, within(rows.tocsr(), *bounds))
    projected = td.project(tensor(z), *sets, divergence=td.Euclidean(weights))
    for x in (td.solve_qp(J, -weights * z, *sets).x, projected):
        assert_close(x[:count], exact[:count], atol=1e-5 * exact.abs().max(), rtol=0)
