"""The general CPU kernel, with every other solver taken out of the table."""

from collections import deque

import cvxpy as cp
import numpy as np
import pytest
import torch
from public_data import files
from scipy import sparse
from spy import NO_FALLBACK

import torch_dykstra as td
from torch_dykstra.solvers import conic, kept, table
from torch_dykstra.solvers.conic import kernel, layout
from torch_dykstra.solvers.conic.program import Programs
from torch_dykstra.solvers.conic.solver import Conic
from torch_dykstra.solvers.links import as_rows

TABLE = table.SOLVERS
INF, MASK = np.inf, torch.finfo(torch.float32).min


@pytest.fixture(autouse=True)
def alone(monkeypatch):
    monkeypatch.setattr(table, "SOLVERS", (as_rows(conic.SOLVER), NO_FALLBACK))


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def minimise(objective, constraints, x):
    cp.Problem(cp.Minimize(objective), constraints).solve(
        cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10
    )
    return x.value


def stored_sets(file):
    if "A" in file:
        A = file["A"]
    else:
        shape = (len(file["lower"]), len(file["z"]))
        A = sparse.csr_matrix((file["data"], file["indices"], file["indptr"]), shape)
    return td.Slabs(A, file["lower"], file["upper"]), td.Box(file["box_lower"], file["box_upper"])


def degenerate(seed, width=12, height=20):
    """Repeated rows in many units, many of them tight at one point."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((height, width)) * (rng.random((height, width)) < 0.5)
    A[-4:] = -2 * A[:4]
    inside = rng.standard_normal(width)
    room = rng.choice([0, 0.5, INF], (2, height), p=[0.2, 0.4, 0.4])
    units = 10 ** rng.uniform(-3, 3, height)
    lower, upper = (A @ inside - room[0]) * units, (A @ inside + room[1]) * units
    return A * units[:, None], lower, upper, inside, rng


def between(A, lower, upper, x):
    size = abs(A).max(1, initial=1e-300)
    low, high = np.isfinite(lower), np.isfinite(upper)
    A, lower, upper = A / size[:, None], lower / size, upper / size
    return [A[low] @ x >= lower[low], A[high] @ x <= upper[high]]


@pytest.mark.parametrize("path", files("polyhedra") + files("grids"))
def test_public_polyhedra(path):
    file = np.load(path)
    z = torch.tensor(file["z"], requires_grad=True)
    x = td.project(z, *stored_sets(file))
    assert (
        abs(x.detach().numpy() - file["x"]).max() <= 1e-6 * abs(np.r_[file["z"], file["x"]]).max()
    )
    assert torch.autograd.grad(x.sum(), z)[0].isfinite().all()


@pytest.mark.parametrize("path", files("grids"))
def test_a_grid_whose_angles_weigh_nothing(path):
    file = np.load(path)
    weights = 1.0 * (np.arange(len(file["z"])) < file["generators"])
    z = torch.tensor(file["z"], requires_grad=True)
    x = td.project(z, *stored_sets(file), divergence=td.Euclidean(weights))
    cost, rival = (weights @ (each - file["z"]) ** 2 for each in (x.detach().numpy(), file["x"]))
    assert cost <= rival * (1 + 1e-9)
    assert all(each.violation(x) < 1e-9 for each in stored_sets(file))
    assert torch.autograd.grad(x.sum(), z)[0].isfinite().all()


@pytest.mark.parametrize("seed", range(12))
def test_degenerate_rows_with_balls_cones_and_weights(seed):
    A, lower, upper, inside, rng = degenerate(seed)
    z, weights = 3 * rng.standard_normal(12), rng.choice([1, 0.1, 0 if seed % 2 else 5], 12)
    L, x = rng.standard_normal((4, 12)), cp.Variable(12)
    b = [2.0, 0.1, 0.2, 0.3] - L @ inside
    sets = [td.Slabs(A, lower, upper), td.Box(inside - 1, inside + 2)]
    rules = [*between(A, lower, upper, x), x >= inside - 1, x <= inside + 2]
    curved = [
        (td.Ball(1.5, inside), cp.norm(x - inside) <= 1.5),
        (td.L1Ball(3.0, inside), cp.norm1(x - inside) <= 3),
        (
            td.Preimage(td.SecondOrderCone(0.4), L, b),
            cp.norm(L[1:] @ x + b[1:]) <= 0.4 * (L[0] @ x + b[0]),
        ),
    ]
    for convex, rule in curved[: seed % 4]:
        sets.append(convex)
        rules.append(rule)
    found = td.project(tensor(z), *sets, divergence=td.Euclidean(weights)).numpy()
    expected = minimise(weights @ cp.square(x - z), rules, x)
    np.testing.assert_allclose(weights * found, weights * expected, atol=1e-4)
    assert weights @ (found - z) ** 2 <= weights @ (expected - z) ** 2 * (1 + 1e-7)
    assert all(each.violation(tensor(found)) < 1e-10 for each in sets)


@pytest.mark.parametrize("seed", range(8))
def test_a_row_that_contradicts_a_sum_of_others_is_proved_infeasible(seed):
    A, lower, upper, _, rng = degenerate(seed)
    shares = rng.random(len(A)) * np.isfinite(upper) / abs(A).max(1, initial=1e-9)
    most = shares @ np.nan_to_num(upper, posinf=0)
    sets = td.Slabs(A, lower, upper), td.Slabs([shares @ A], most + 1e-3, INF)
    result = td.solve(tensor(rng.standard_normal(12)), *sets)
    assert result.status == td.Status.INFEASIBLE and result.x.isfinite().all()


SUM = [[1.0, 1.0, 1.0]]


@pytest.mark.parametrize(
    ("z", "sets", "expected"),
    [
        ([1, 0.5, MASK], [td.Simplex()], [0.75, 0.25, 0]),
        ([MASK] * 3, [td.Simplex()], [1 / 3] * 3),
        ([3, 4, MASK], [td.Box(lower=0), td.Ball()], [0.6, 0.8, 0]),
        ([3e12, 4e12, -1], [td.Box(lower=0), td.Ball()], [0.6, 0.8, 0]),
        ([1e17, 3e16, -2e16], [td.Box(-1, 1), td.Hyperplanes(SUM, [0.5])], [1, 0.5, -1]),
        (
            [1e30, 0.9, 0.1],
            [td.Box([0, 0, 0.3]), td.Halfspaces([[0, 1, 1]], [1])],
            [1e30, 0.7, 0.3],
        ),
        ([-1e-8, 1e-8], [td.Box(-1e-9, 1e-9), td.Hyperplanes([[0.5, 1]], [1e-9])], [0, 1e-9]),
        ([-1, 0.5], [td.Halfspaces([[-1e-7, 1], [-1e-7, -1]], [0, 0])], [0, 0]),
        ([-5, 0, 2], [td.Box(0, 1), td.Hyperplanes(SUM, [3])], [1, 1, 1]),
        ([3, 4], [td.Box(lower=0), td.Ball(0.0)], [0, 0]),
        ([3, -4], [td.Box(lower=0), td.Ball(INF)], [3, 0]),
        ([3, -4], [td.Box(lower=0), td.L1Ball(INF)], [3, 0]),
        ([-3, 1, 1], [td.Box(upper=9), td.SecondOrderCone()], [0, 0, 0]),
        # The second bound is what rounding left of a 0.
        (
            [1, 1, 3],
            [td.Box(lower=0), td.Hyperplanes([[0, 1, 1], [1, 1, 0]], [2, -3e-16])],
            [0, 0, 2],
        ),
    ],
)
def test_scales_and_edges(z, sets, expected):
    x = td.project(tensor(z), *sets)
    torch.testing.assert_close(x, tensor(expected), rtol=1e-12, atol=1e-22)


@pytest.mark.parametrize(
    "sets",
    [
        [td.Box([0, 0.7, 0.7], [2e7, 1, 1]), td.Halfspaces([[0, 1, 1]], [1])],
        [td.Box(0, 1), td.Hyperplanes(SUM, [3 + 1e-7])],
        [td.Halfspaces([[0, 0, 0], [1, 0, 0]], [-1, 1])],
        [td.Box(lower=0.6), td.Ball()],
        [td.Box(lower=0.4), td.L1Ball()],
        [td.Box(-1, 1), td.Ball(-1.0)],
        [td.Box(2, 1), td.Ball(9.0)],
    ],
)
def test_empty_sets(sets):
    assert td.solve(tensor([1e5, 0.9, 0.8]), *sets).status == td.Status.INFEASIBLE


def test_totals_that_float32_made_inconsistent():
    rows, columns = torch.tensor([0.1, 0.9]), torch.tensor([0.5, 0.5])
    x = td.project(tensor([[1, 0], [0.3, 2]]), td.Simplex(rows), td.Simplex(columns, dim=-2))
    torch.testing.assert_close(x, tensor([[0.1, 0], [0.4, 0.5]]), rtol=0, atol=1e-6)


def test_an_offset_rounded_to_float32_does_not_empty_the_set():
    limit = td.RateLimit(torch.tensor(1000.0), previous=torch.tensor([1000.2]))
    x = td.project(torch.zeros(2, 1), td.Box(-0.2, 0.2), limit)
    torch.testing.assert_close(x, torch.tensor([[0.2], [0.0]]), rtol=0, atol=1e-3)


def test_bad_samples_leave_the_others_alone():
    z = tensor([[2, 1], [np.nan, 0], [2, 1], [2, 1]]).requires_grad_()
    lower = tensor([[0], [0], [0.9], [np.nan]])
    result = td.solve(z, td.Box(lower), td.Ball())
    assert result.status.tolist() == [
        0,
        td.Status.NOT_FINITE,
        td.Status.INFEASIBLE,
        td.Status.NOT_FINITE,
    ]
    torch.testing.assert_close(result.x[0], z[0] / 5**0.5)
    (gradient,) = torch.autograd.grad(result.x[0, 0], z)
    torch.testing.assert_close(gradient[0], tensor([1, -2]) / 5**1.5)


@pytest.mark.parametrize(("leak", "store"), [(1.0, np.asarray), (0.99, sparse.csr_matrix)])
def test_running_sums_come_here_first_and_are_lifted_to_a_band(leak, store, monkeypatch):
    monkeypatch.setattr(table, "SOLVERS", (*TABLE[:-4], NO_FALLBACK))
    steps, rng, entries = 256, np.random.default_rng(0), []
    A = np.tril(leak ** np.subtract.outer(np.arange(steps), np.arange(steps))) / 4
    z, x, analyse = 4 * rng.standard_normal(steps) + 1, cp.Variable(steps), layout.analyse
    monkeypatch.setattr(layout, "analyse", lambda *a: entries.append(a[0].shape[1]) or analyse(*a))

    def project(z, most):
        return td.project(z, td.Box(-5, 5), td.Slabs(store(A), -2, most))

    expected = minimise(cp.sum_squares(x - z), [cp.abs(x) <= 5, A @ x >= -2, A @ x <= 3], x)
    inputs = tensor(z).requires_grad_(), tensor(3.0).requires_grad_()
    np.testing.assert_allclose(project(*inputs).detach(), expected, atol=1e-5)
    assert entries[0] < 6 * steps
    assert torch.autograd.gradcheck(project, inputs, fast_mode=True)


def test_long_runs_of_tight_second_differences():
    """Their Gram matrix has a condition number near 1e13. The multipliers prove the answer."""
    width = 3000
    A = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (width - 2, width), "csr")
    z = np.random.default_rng(0).standard_normal(width)
    result = td.solve(tensor(z), td.Slabs(A, 0.0, INF))
    x, y = result.x.numpy(), result.duals[0].numpy()
    assert result.converged and y.max() <= 0 and (A @ x).min() > -1e-12
    assert abs(A @ x)[y < 0].max() < 1e-12 and abs(x - z + A.T @ y).max() < 1e-8


def plan(z, radius, center, slope, L, b, budget, weights):
    sets = [
        td.Ball(radius, center),
        td.Preimage(td.SecondOrderCone(slope), L, b, ndim=2, shape=(2, 3)),
        td.L1Ball(budget),
        td.RateLimit(0.8, previous=0.0),
    ]
    return td.solve(z, *sets, divergence=td.Euclidean(weights))


def plan_inputs(seed):
    torch.manual_seed(seed)
    z, center, L = torch.randn(2, 3, 3), 0.1 * torch.randn(3), torch.randn(6, 9)
    b, radius = torch.tensor([1.0, 0, 0, 1, 0, 0]), 0.6 + 0.3 * torch.rand(2, 3)
    given = z, radius, center, 0.5 + torch.rand(2, 2), L, b, 0.9 + torch.rand(3) / 3
    return [each.double().requires_grad_() for each in (*given, 0.5 + torch.rand(3))]


@pytest.mark.parametrize("seed", range(3))
def test_gradients_in_every_tensor(seed):
    assert torch.autograd.gradcheck(lambda *a: plan(*a).x, plan_inputs(seed), fast_mode=True)


@pytest.mark.slow
def test_second_derivatives():
    assert torch.autograd.gradgradcheck(lambda *a: plan(*a).x, plan_inputs(0), fast_mode=True)


@pytest.mark.parametrize("extra", [[], [td.Ball(4.0)], [td.L1Ball(12.0)]])
def test_a_warm_start_saves_cycles_and_keeps_the_answer(extra):
    rng = np.random.default_rng(1)
    sets = td.Halfspaces(rng.standard_normal((60, 30)), 1.0), td.Box(-1, 1), *extra
    z = tensor(5 * rng.standard_normal((4, 30)))
    cold = td.solve(z + 1e-4, *sets)
    warm = td.solve(z + 1e-4, *sets, warm_start=td.solve(z, *sets))
    torch.testing.assert_close(warm.x, cold.x, rtol=0, atol=1e-11)
    assert (warm.cycles <= 3).all() and (cold.cycles > 5).all()


def curved_sets(seed):
    """One structure and one matrix, with other values in every other tensor."""
    L = tensor(np.random.default_rng(0).standard_normal((3, 4)))
    rng = np.random.default_rng(seed)
    center, offset = tensor(rng.uniform(-0.1, 0.1, 4)), tensor([1.0, 0, 0] + rng.random(3) / 9)
    sizes = tensor(rng.uniform(0.8, 1.2, 4))
    cone = td.Preimage(td.SecondOrderCone(sizes[0]), L, offset)
    return td.Box(-sizes[1], 2), td.Ball(sizes[2], center), td.L1Ball(1.5 * sizes[3], center), cone


def point_and_gradient(project, z):
    x = project(z.requires_grad_())
    return x, torch.autograd.grad(x.sin().sum(), z)[0]


def test_one_lifting_serves_the_backward_pass_and_every_other_value(monkeypatch):
    def run(seed):
        z = tensor(np.random.default_rng(seed).normal(0, 3, (1 + seed, 4)))
        return point_and_gradient(lambda z: td.project(z, *curved_sets(seed)), z)

    monkeypatch.setattr(kept, "_KEPT", deque(maxlen=0))
    expected = [run(seed) for seed in range(4)]
    monkeypatch.setattr(kept, "_KEPT", deque())
    first = run(0)
    monkeypatch.setattr(conic.solver, "Lifting", None)
    torch.testing.assert_close([first, *map(run, range(1, 4))], expected, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_layers_repeated_call_goes_straight_to_the_kernel(dtype, monkeypatch):
    layer = td.DykstraProjection(*curved_sets(0))
    z = tensor(np.random.default_rng(0).normal(0, 3, (5, 4))).to(dtype)
    expected = point_and_gradient(layer, z)
    monkeypatch.setattr(Conic, "solve", None)
    monkeypatch.setattr(Conic, "adjoint", None)
    for _ in range(3):
        torch.testing.assert_close(point_and_gradient(layer, z), expected)


@pytest.mark.parametrize(("steps", "leads"), [(96, False), (672, True)])
def test_only_long_running_sums_come_here_first(steps, leads, monkeypatch):
    monkeypatch.setattr(table, "SOLVERS", TABLE)
    rows, bind = [], kept.bound
    monkeypatch.setattr(kept, "bound", lambda row, p: rows.append(row.name) or bind(row, p))
    td.project(torch.ones(steps, dtype=torch.float64), td.Slabs(np.tri(steps), -2, 3))
    assert (rows[0] == conic.RUNNING_SUMS.name) == leads


def hard_program():
    A, lower, upper, _, rng = degenerate(0)
    rows, columns = A.nonzero()
    analysed = layout.analyse(np.stack([rows + 12, columns]), 12, len(A))
    free = np.full(12, INF)
    arrays = A[rows, columns], np.ones(12), np.zeros(12)
    bounds = np.r_[-free, lower], np.r_[free, upper]
    programs = Programs._make(each[None] for each in (*arrays, *bounds))
    return analysed, programs, 9 * rng.standard_normal((1, 12))


def test_it_keeps_to_its_budget():
    whole = kernel.solve(*hard_program(), None, kernel.Request(1e-9, 1e-16, 1000))
    assert whole.status == td.Status.CONVERGED and whole.cycles > 3
    for budget in range(whole.cycles[0]):
        cut = kernel.solve(*hard_program(), None, kernel.Request(1e-9, 1e-16, budget))
        assert cut.status == td.Status.MAX_CYCLES and cut.cycles <= budget
        assert np.isfinite(cut.points).all()


@pytest.mark.parametrize("path", files("programs"))
def test_public_programs(path):
    file = np.load(path)
    P, q = file["P"], torch.tensor(file["q"], requires_grad=True)
    x = td.solve_qp(P, q, *stored_sets(file)).x
    found, expected = (u @ P @ u / 2 + file["q"] @ u for u in (x.detach().numpy(), file["x"]))
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-12)
    values, u = file["A"] @ x.detach().numpy(), x.detach().numpy()
    assert np.maximum(file["lower"] - values, values - file["upper"]).max() < 1e-10
    assert (file["box_lower"] <= u).all() and (u <= file["box_upper"]).all()
    assert torch.autograd.grad(x @ tensor(P) @ x, q)[0].isfinite().all()


@pytest.mark.parametrize("rank", [1, 3, 12])
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_matrix])
def test_hessians_of_any_rank(rank, store):
    A, lower, upper, inside, rng = degenerate(rank)
    root, q, x = rng.standard_normal((rank, 12)), rng.standard_normal(12), cp.Variable(12)
    Q, rules = root.T @ root, [*between(A, lower, upper, x), cp.norm(x - inside) <= 2]
    found = td.solve_qp(store(Q), tensor(q), td.Slabs(A, lower, upper), td.Ball(2.0, inside)).x
    expected = minimise(cp.quad_form(x, cp.psd_wrap(Q)) / 2 + q @ x, rules, x)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("Q", [[[1, 0], [0, 0]], [[1, -1], [-1, 1]], [[0, 0], [0, 0]]])
def test_an_objective_with_no_floor_is_unbounded_unless_the_set_is_empty(Q):
    sets = td.Box(lower=0), td.Halfspaces([[1, -1], [0, 0]], [[1, 1], [1, -1]])
    result = td.solve_qp(tensor(Q), tensor([[0, -1]] * 2), *sets, on_failure="ignore")
    assert result.status.tolist() == [td.Status.UNBOUNDED, td.Status.INFEASIBLE]
    assert result.x.isfinite().all()


def test_a_ray_must_descend_under_a_cost_that_was_capped():
    """Each entry is at most ten times the one before, and the first costs more than that gains."""
    size = 6
    A = np.eye(size - 1, size, 1) - 10 * np.eye(size - 1, size)
    q = np.zeros((2, size))
    q[:, 0], q[:, -1] = (10.0**size, 10.0 ** (size - 1) / 2), -1
    sets = td.Box(lower=0), td.Halfspaces(A, 0)
    result = td.solve_qp(tensor(np.zeros((size, size))), tensor(q), *sets, on_failure="ignore")
    assert result.status.tolist() == [td.Status.CONVERGED, td.Status.UNBOUNDED]
    assert not result.x[0].any()
