"""The kernels for rate limits, dense rows and sparse rows, with no fallback behind them."""

import clarabel
import daqp
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose
from spy import NO_FALLBACK

import torch_dykstra as td
from torch_dykstra.solvers import active_set, dual_newton, rate_limits, table

KERNELS = {"small": active_set.SMALL, "dense": active_set.SOLVER, "sparse": dual_newton.SOLVER}
MASK = float(np.finfo(np.float32).min)


@pytest.fixture
def only(monkeypatch):
    return lambda *solvers: monkeypatch.setattr(table, "SOLVERS", (*solvers, NO_FALLBACK))


@pytest.fixture(params=KERNELS)
def kind(request, only):
    only(KERNELS[request.param])
    return request.param


def projected(z, g, *sets, **options):
    z = torch.tensor(z, requires_grad=True)
    x = td.project(z, *sets, **options)
    return x.detach().numpy(), torch.autograd.grad(x, z, torch.tensor(g))[0].numpy()


def on_rows(kind, z, g, A, low, high, lower, upper):
    rows = td.Slabs(sp.csr_array(A) if kind == "sparse" else A, low, high)
    return projected(z, g, rows, td.Box(lower, upper))


def reference(z, g, A, low, high):
    """DAQP's projection of one sample, and the gradient on its face."""
    sense = np.where(low == high, 5, 0).astype(np.int32)
    bounds = np.clip(high, -1e30, 1e30), np.clip(low, -1e30, 1e30)
    x, _, flag, info = daqp.solve(np.eye(len(z)), -z, A, *bounds, sense, primal_tol=1e-11)
    assert flag == 1
    face = A[(info["lam"] != 0) | (low == high)]
    return x, g - np.linalg.pinv(face) @ face @ g


def draw(kind, seed, batch=5):
    """Rows of every sort around a point in the box. The first entry is meant to be masked."""
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 7) if kind == "small" else rng.integers(9, 40)
    m = rng.integers(n // 2 + 1, 2 * n)
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < max(4 / n, rng.random()))
    inside = rng.uniform(0.1, 0.9, n) * (np.arange(n) > 0)
    middle, is_equality = A @ inside, np.arange(m) < rng.integers(0, n // 3 + 1)
    low = np.where(rng.random(m) < 0.5, -np.inf, middle - rng.uniform(0.1, 1, m))
    high = middle + rng.uniform(0.1, 1, m)
    low[is_equality] = high[is_equality] = middle[is_equality]
    z, g = 2 * rng.standard_normal((2, batch, n))
    return z, g, A, low, high, np.zeros(n), np.where(rng.random(n) < 0.3, np.inf, 1)


@pytest.mark.parametrize("seed", range(12))
def test_rows_and_a_box(kind, seed):
    z, g, A, low, high, lower, upper = draw(kind, seed)
    x, v = on_rows(kind, z, g, A, low, high, lower, upper)
    assert ((lower <= x) & (x <= upper)).all()
    stacked = np.vstack([A, np.eye(len(lower))]), np.append(low, lower), np.append(high, upper)
    expected = [reference(*sample, *stacked) for sample in zip(z, g, strict=True)]
    assert_allclose(np.stack([x, v], 1), expected, atol=1e-9)


@pytest.mark.parametrize("mask", [-1e9, MASK, float(np.finfo(float).min)])
def test_pushing_a_pinned_entry_further_out_changes_nothing(kind, mask):
    for seed in range(8):
        z, g, *polyhedron = draw(kind, seed)
        z[:, 0] = -1e3
        expected = on_rows(kind, z, g, *polyhedron)
        z[:, 0], g[:, 0] = mask, np.inf
        assert_allclose(on_rows(kind, z, g, *polyhedron), expected, atol=1e-9)


@pytest.mark.parametrize("unit", [1e-30, 1e7, 1e30])
def test_an_independent_block_in_another_unit_changes_nothing(kind, only, unit):
    if kind == "small" and unit != 1e7:  # beyond 16 digits, the rounding of one hides the other
        only(active_set.SMALL, active_set.SOLVER)
    for seed in range(8):
        z, g, A, low, high, lower, upper = draw(kind, seed)
        expected = on_rows(kind, z, g, A, low, high, lower, upper)
        z, g = (np.hstack([t, np.tile([2.3 * unit, 0.9 * unit], (len(t), 1))]) for t in (z, g))
        rows = sp.block_diag([A, [[1, 3]]]).toarray(), np.append(low, 0), np.append(high, unit)
        x, v = on_rows(
            kind, z, g, *rows, np.append(lower, [-np.inf] * 2), np.append(upper, [np.inf] * 2)
        )
        assert_allclose((x[:, :-2], v[:, :-2]), expected, atol=1e-9)
        assert_allclose(x[:, -2:] / unit, [[1.9, -0.3]] * len(x), atol=1e-12)
        assert_allclose(v[:, -2:] / unit, [[1.8, -0.6]] * len(x), atol=1e-11)


def test_repeated_and_permuted_rows_change_nothing(kind):
    for seed in range(8):
        z, g, A, low, high, *box = draw(kind, seed)
        order = np.random.default_rng(seed).permutation(np.tile(np.arange(len(A)), 2))
        found = on_rows(kind, z, g, A[order], low[order], high[order], *box)
        assert_allclose(found, on_rows(kind, z, g, A, low, high, *box), atol=1e-9)


def test_a_projection_is_its_own_projection(kind):
    for seed in range(8):
        z, g, *polyhedron = draw(kind, seed)
        x, _ = on_rows(kind, z, g, *polyhedron)
        assert_allclose(on_rows(kind, x, g, *polyhedron)[0], x, atol=1e-11)


def test_rows_whose_terms_all_vanish_hold_exactly(kind):
    z, g = np.random.default_rng(0).standard_normal((2, 20, 4))
    A = np.array([[0.3, 0.7, 0, 0], [0.9, -0.2, 0, 0], [1, 1, 1, 1]])
    x, _ = on_rows(kind, z, g, A, [0, 0, 1], [0, 0, 1], -9, 9)
    assert (x[:, :2] == 0).all()
    assert_allclose(x[:, 2], (1 + z[:, 2] - z[:, 3]) / 2, atol=1e-12)


def test_a_distant_point(only):
    only(active_set.SOLVER)
    z = np.array([[1e17, 3e16, -2e16]])
    x, _ = on_rows("dense", z, z, np.ones((1, 3)), 0.5, 0.5, -1, 1)
    assert_allclose(x, [[1, 0.5, -1]], atol=1e-12)


def test_a_large_variable_does_not_hide_an_empty_set(kind):
    z = np.array([[1e5, 0.9, 0.8]])
    with pytest.raises(AssertionError, match="gave up"):
        on_rows(kind, z, z, np.array([[0.0, 1, 1]]), -np.inf, 1, [0, 0.7, 0.7], [2e7, 1, 1])


def test_numbers_that_are_not_finite_need_no_fallback(kind):
    z, g, *polyhedron = draw(kind, 0)
    x, v = on_rows(kind, z, g, *polyhedron)
    z[0, 1], g[1] = np.nan, np.inf
    lost, overflowed = on_rows(kind, z, g, *polyhedron)
    assert np.isnan(lost[0]).all() and (np.isnan(overflowed[1]).all() or not v[1].any())
    assert_allclose((lost[2:], overflowed[2:]), (x[2:], v[2:]), atol=1e-12)


@pytest.mark.parametrize("reach", [20, 2000])
def test_many_sparse_rows_near_the_diagonal_or_anywhere(only, reach):
    only(dual_newton.SOLVER)
    rng, n = np.random.default_rng(0), 1800
    rows = np.arange(n).repeat(4)
    columns = (rows + rng.integers(0, reach, 4 * n)) % n
    A, b = sp.csr_array((rng.standard_normal(4 * n), (rows, columns))), rng.uniform(0.1, 1, n)
    z, g = rng.standard_normal((2, n))
    x, v = projected(z, g, td.Halfspaces(A, b), td.Box(-1, 1))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-13, 1e-13
    stacked = sp.vstack([A, sp.eye(n), -sp.eye(n)], "csc"), np.append(b, np.ones(2 * n))
    cones = [clarabel.NonnegativeConeT(3 * n)]
    expected = clarabel.DefaultSolver(
        sp.eye(n, format="csc"), -z, *stacked, cones, settings
    ).solve()
    assert_allclose(x, expected.x, atol=1e-7)
    nudged, _ = projected(z + 1e-7 * g, g, td.Halfspaces(A, b), td.Box(-1, 1))
    assert_allclose(v, (nudged - x) / 1e-7, atol=1e-4)


def plans(seed, steps, width):
    rng = np.random.default_rng(seed)
    z, g = rng.standard_normal((2, steps, width))
    upper, rise, fall = rng.uniform(0.3, 1, (3, steps, width)) * np.c_[[1, 0.4, 0.3]][..., None]
    rise[rng.random(rise.shape) < 0.1] = np.inf
    return z, g, -upper, upper, rise, fall, rng.uniform(-0.05, 0.05, width)


def on_plans(z, g, lower, upper, rise, fall, previous, summed):
    sums = [td.Slabs(np.ones((1, z.shape[1])), -0.3, 0.3)] * summed
    return projected(z, g, td.Box(lower, upper), td.RateLimit(rise, previous, fall=fall), *sums)


SHAPES = [(1, 3), (2, 1), (7, 5), (4, 27), (40, 1), (70, 3)]


@pytest.mark.parametrize("summed", [False, True])
@pytest.mark.parametrize(("steps", "width"), SHAPES)
def test_rate_limits(only, steps, width, summed):
    only(dual_newton.SOLVER if summed else rate_limits.SOLVER)
    z, g, lower, upper, rise, fall, previous = given = plans(steps, steps, width)
    size, start = z.size, np.append(previous, np.zeros(z.size - width))
    sums = np.kron(np.eye(steps), np.ones((1, width)))[: steps * summed]
    A = np.vstack([np.eye(size), np.eye(size) - np.eye(size, k=-width), sums])
    low = np.concatenate([lower.ravel(), start - fall.ravel(), [-0.3] * len(sums)])
    high = np.concatenate([upper.ravel(), start + rise.ravel(), [0.3] * len(sums)])
    x, v = on_plans(*given, summed)
    assert ((lower <= x) & (x <= upper)).all()
    assert_allclose(
        (x.ravel(), v.ravel()), reference(z.ravel(), g.ravel(), A, low, high), atol=1e-9
    )


@pytest.mark.parametrize("summed", [False, True])
@pytest.mark.parametrize("mask", [MASK, float(np.finfo(float).min)])
def test_a_mask_in_a_plan_changes_nothing(only, mask, summed):
    only(dual_newton.SOLVER if summed else rate_limits.SOLVER)
    for steps, width in [(7, 5), (4, 27), (70, 3)]:
        z, g, *limits = plans(1, steps, width)
        z[steps // 2, 0] = -1e4
        expected = on_plans(z, g, *limits, summed)
        z[steps // 2, 0] = mask
        assert_allclose(on_plans(z, g, *limits, summed), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("previous", "status"), [(1.2, td.Status.CONVERGED), (1.2001, td.Status.INFEASIBLE)]
)
def test_reach_is_judged_for_each_actuator_alone(only, previous, status):
    only(rate_limits.SOLVER)
    box = td.Box([0, -1], [2e6, 1])
    rate = td.RateLimit([1e3, 0.2], previous=torch.tensor([1e6, previous]))
    assert td.solve(torch.tensor([[1e6, 0], [MASK, 0]]), box, rate).status == status
