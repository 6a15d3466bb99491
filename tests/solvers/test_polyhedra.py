"""Seeded random polyhedra, against independent solvers."""

import numpy as np
import pytest
import scipy.sparse
import torch
from oracle import limit_rows, nearest

import torch_dykstra as td

pytestmark = pytest.mark.usefixtures("route")
inf = np.inf
FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array}


def draw(seed, kind="plain"):
    """A point, rows, and a box, with one-sided, two-sided, free and equality rows."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 25), rng.integers(1, 35)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < rng.choice([0.3, 1]))
    if kind == "dependent":
        A = np.vstack([A, A[rng.integers(m, size=3)], rng.integers(-2, 3, (3, m)) @ A])
    if kind == "narrow":
        A = np.vstack([A, -A[:3] + 1e-3 * rng.normal(size=A[:3].shape)])
    if kind == "ties":
        A = rng.integers(-1, 2, A.shape).astype(float)
    inside = rng.integers(-1, 2, n).astype(float) if kind == "ties" else rng.normal(size=n)

    def around(values, equalities):
        gaps = rng.exponential(0.5, (2, len(values)))
        gaps = gaps.round() if kind == "ties" else gaps
        gaps[rng.random(gaps.shape) < 0.3] = inf
        gaps[:, rng.random(len(values)) < equalities] = 0
        return values - gaps[0], values + gaps[1]

    rows, box = around(A @ inside, rng.choice([0, 0.2])), around(inside, 0.05)
    z = inside + rng.normal(size=n) * (1e5 if kind == "far" else 3)
    return z.round() if kind == "ties" else z, A, rows, box if seed % 3 else None


def reference(z, A, rows, box):
    if box is not None:
        rows = (np.concatenate(pair) for pair in zip(rows, box, strict=True))
        A = np.vstack([A, np.eye(len(z))])
    return nearest(z, A, *rows)


def sets_of(A, rows, box):
    return [td.Slabs(A, *rows)] + ([] if box is None else [td.Box(*box)])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["plain", "dependent", "narrow", "ties", "far"])
def test_matches_an_independent_solver(kind, form):
    for seed in range(25):
        z, A, rows, box = draw(seed, kind)
        point = torch.tensor(z, requires_grad=True)
        result = td.solve(point, *sets_of(FORMS[form](A), rows, box), on_failure="raise")
        x, expected = result.x.detach().cpu().numpy(), reference(z, A, rows, box)
        np.testing.assert_allclose(x, expected, rtol=0, atol=1e-8 * max(1, abs(expected).max()))
        assert box is None or ((box[0] <= x) & (x <= box[1])).all()
        duals = [dual.cpu().numpy() for dual in result.duals]
        np.testing.assert_allclose(duals[0] @ A + sum(duals[1:]), z - x, atol=1e-8 * abs(z).max())
        assert torch.autograd.grad(result.x.sum(), point)[0].isfinite().all()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit, form):
    for seed in range(12):
        z, A, rows, box = draw(seed)
        factors = 10.0 ** np.random.default_rng(seed).integers(-9, 10, len(A))
        scaled = [unit * factors * bound for bound in rows]
        sets = sets_of(FORMS[form](A * factors[:, None]), scaled, box and [unit * b for b in box])
        x = td.project(torch.tensor(unit * z), *sets)
        np.testing.assert_allclose(x.cpu() / unit, reference(z, A, rows, box), rtol=0, atol=1e-8)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["plain", "dependent"])
def test_float32_data_is_never_called_empty(kind, form):
    """Rounding the rows makes dependent equalities contradict each other, but only just."""
    for seed in range(20):
        z, A, rows, box = draw(seed, kind)
        sets = sets_of(FORMS[form](A.astype("f")), [bound.astype("f") for bound in rows], box)
        x = td.project(torch.tensor(z, dtype=torch.float32), *sets)
        np.testing.assert_allclose(x.cpu(), reference(z, A, rows, box), rtol=0, atol=2e-4)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("gap", [1, 1e-3, 1e-6])
def test_empty_sets_are_proved_empty(gap, form):
    for seed in range(15):
        z, A, (lower, upper), box = draw(seed)
        # A positive mix of the rows cannot exceed the same mix of their upper bounds.
        upper = np.where(np.isinf(upper), np.maximum(lower, 0) + 9, upper)
        mix = np.random.default_rng(seed).random(len(A)) * (np.arange(len(A)) < 4)
        rows = np.append(lower, mix @ upper + gap), np.append(upper, inf)
        point = torch.tensor(z, requires_grad=True)
        result = td.solve(point, *sets_of(FORMS[form](np.vstack([A, mix @ A])), rows, box))
        assert result.status == td.Status.INFEASIBLE
        assert result.cycles < 300
        assert result.x.isfinite().all()
        assert torch.autograd.grad(result.x.sum(), point)[0].isfinite().all()


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    ("n", "m", "equalities"), [(6, 12, 0), (40, 45, 15), (90, 5, 2), (3, 300, 0)]
)
def test_batches(n, m, equalities, shared):
    rng = np.random.default_rng(n)
    A = rng.normal(size=(m, n) if shared else (2, 3, m, n))
    values = (A @ rng.uniform(-0.3, 0.3, (2, 3, n, 1)))[..., 0]
    upper = values + rng.uniform(0.1, 1, values.shape) * (np.arange(m) >= equalities)
    lower, z = np.where(np.arange(m) < equalities, upper, -inf), 2 * rng.normal(size=(2, 3, n))
    x = td.project(torch.tensor(z), td.Slabs(A, lower, upper), td.Box(-1, 1))
    for i in np.ndindex(2, 3):
        box = (-np.ones(n), np.ones(n))
        expected = reference(z[i], A if shared else A[i], (lower[i], upper[i]), box)
        np.testing.assert_allclose(x[i].cpu(), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("ndim", [1, 2])
@pytest.mark.parametrize(("steps", "width"), [(1, 5), (4, 9), (10, 21), (20, 3)])
def test_rows_beside_amplitude_and_rate_limits(steps, width, ndim):
    rng = np.random.default_rng(steps)
    cells = (np.arange(width) * 2 // width == np.arange(2)[:, None]).astype(float)
    every_step = np.kron(np.eye(steps), cells)
    z, previous = rng.normal(size=(3, steps, width)), rng.uniform(-0.1, 0.1, (3, width))
    rows = td.Slabs(cells if ndim == 1 else every_step, -0.3, 0.4, ndim=ndim)
    x = td.project(torch.tensor(z), td.Box(-0.7, 1), td.RateLimit(0.2, previous, fall=0.3), rows)
    for i in range(3):
        A, lower, upper = limit_rows(steps, width, -0.7, 1, 0.2, 0.3, previous[i])
        bounds = np.append(lower, [-0.3] * 2 * steps), np.append(upper, [0.4] * 2 * steps)
        expected = nearest(z[i].ravel(), np.vstack([A, every_step]), *bounds)
        np.testing.assert_allclose(x[i].cpu().ravel(), expected, rtol=0, atol=1e-9)


def test_a_large_sparse_problem():
    rng, n = np.random.default_rng(0), 500
    places = np.repeat(np.arange(n), 4), rng.integers(n, size=4 * n)
    A = scipy.sparse.coo_array((rng.normal(size=4 * n), places), shape=(n, n))
    z, b = rng.normal(size=n), rng.uniform(0.1, 1, n)
    x = td.project(torch.tensor(z), td.Halfspaces(A, b), td.Box(-1, 1))
    rows = np.vstack([A.toarray(), np.eye(n)])
    expected = nearest(z, rows, np.append([-inf] * n, -np.ones(n)), np.append(b, np.ones(n)))
    np.testing.assert_allclose(x.cpu(), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("size", [1, 3, 50, 2000])
@pytest.mark.parametrize("spread", [1e-3, 1, 1e4])
def test_simplex_matches_sorting(size, spread):
    z = spread * np.random.default_rng(size).normal(size=(4, size))
    ordered = -np.sort(-z, axis=1)
    shift = ((ordered.cumsum(1) - 2) / np.arange(1, size + 1)).max(1, keepdims=True)
    x = td.project(torch.tensor(z), td.Simplex(2))
    np.testing.assert_allclose(x.cpu(), np.maximum(z - shift, 0), rtol=0, atol=1e-9)
    along_first = td.project(torch.tensor(z.T), td.Simplex(2, dim=0))
    np.testing.assert_allclose(along_first.T.cpu(), x.cpu(), rtol=0, atol=1e-9)


def test_two_simplices_make_a_transport_plan():
    rng = np.random.default_rng(0)
    z, supply, demand = rng.normal(size=(4, 5)), rng.dirichlet([3] * 4), rng.dirichlet([3] * 5)
    sets = td.Simplex(supply), td.Simplex(demand, dim=-2), td.Box(upper=0.15)
    result = td.solve(torch.tensor(z), *sets)
    A = np.vstack([np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))])
    totals = np.append(supply, demand)
    expected = reference(z.ravel(), A, (totals, totals), (np.zeros(20), np.full(20, 0.15)))
    np.testing.assert_allclose(result.x.cpu().ravel(), expected, rtol=0, atol=1e-9)
    for each, dual in zip(sets, result.duals, strict=True):
        torch.testing.assert_close(each.project(result.x + dual), result.x)


@pytest.mark.parametrize("shape", [(), (3,), (5, 3), (2, 1, 3)])
def test_weights_match_a_change_of_variables(shape):
    rng = np.random.default_rng(len(shape))
    z, weights, row = rng.normal(size=(2, 5, 3)), rng.uniform(0.1, 9, shape), [[1.0, 2.0, -1.0]]
    sets = td.Box(-0.6, 0.7), td.RateLimit(0.3, previous=0.1), td.Halfspaces(row, 0.2)
    result = td.solve(torch.tensor(z), *sets, divergence=td.Euclidean(weights))
    A, lower, upper = limit_rows(5, 3, -0.6, 0.7, 0.3, 0.3, 0.1)
    A = np.vstack([A, np.kron(np.eye(5), row)])
    bounds = np.append(lower, [-inf] * 5), np.append(upper, [0.2] * 5)
    for i, root in enumerate(np.sqrt(np.broadcast_to(weights, z.shape)).reshape(2, 15)):
        expected = nearest(z[i].ravel() * root, A / root, *bounds) / root
        np.testing.assert_allclose(result.x[i].cpu().ravel(), expected, rtol=0, atol=1e-9)
    assert (result.x >= -0.6).all() and (result.x <= 0.7).all()


@pytest.mark.parametrize("form", FORMS)
def test_a_warm_start_never_changes_the_answer(form):
    for seed in range(15):
        z, A, rows, box = draw(seed, "dependent")
        sets = sets_of(FORMS[form](A), rows, box)
        earlier = td.solve(torch.tensor(z), *sets)
        for distance in (0, 0.01, 10):
            moved = z + distance * np.random.default_rng(seed).normal(size=len(z))
            result = td.solve(torch.tensor(moved), *sets, warm_start=earlier, on_failure="raise")
            expected = reference(moved, A, rows, box)
            np.testing.assert_allclose(result.x.cpu(), expected, rtol=0, atol=1e-8)


def test_a_warm_start_saves_cycles():
    rng = np.random.default_rng(0)
    sets = (
        td.Halfspaces(scipy.sparse.random_array((90, 80), density=0.1, random_state=rng), 0.1),
        td.Box(-1, 1),
    )
    z = torch.tensor(rng.normal(size=80)) + 1
    earlier = td.solve(z, *sets)
    assert td.solve(z + 1e-4, *sets, warm_start=earlier).cycles < td.solve(z + 1e-4, *sets).cycles
