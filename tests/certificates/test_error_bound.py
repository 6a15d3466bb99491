import math
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from oracle import limit_rows, nearest

import torch_dykstra as td
from torch_dykstra.calls.call import Call
from torch_dykstra.certificates.error_bound import error_bound
from torch_dykstra.certificates.error_bound.feasibility import distance_to
from torch_dykstra.certificates.error_bound.region import Region
from torch_dykstra.result import _witness

INF = math.inf
METHODS = ["dykstra", "fast_forward", "hybrid", "accelerated", "parallel", "map", "auto"]
BUDGETS = [1, 2, 3, 5, 10, 30, 100]


def tensor(values):
    return torch.as_tensor(np.asarray(values), dtype=torch.float64)


def errors(x, exact):
    return (x.double() - exact).flatten(1).norm(dim=-1)


def random_polyhedra(seed, batch, n, equalities=0, weights=1.0):
    """Per-sample polyhedra with an interior in a box, with their exact projections."""
    rng = np.random.default_rng(seed)
    m = int(rng.integers(1, 2 * n)) + equalities
    A = rng.normal(size=(batch, m, n)) * 10 ** rng.uniform(-2, 2, (batch, m, 1))
    values = (A @ rng.uniform(-0.5, 0.5, (batch, n, 1)))[..., 0]
    room = np.linalg.norm(A, axis=-1) * rng.uniform(0.01, 1, (2, batch, m))
    room[:, :, :equalities] = 0
    lower, upper = values - room[0], values + room[1]
    lower[:, equalities::2] = -INF
    z = rng.normal(size=(batch, n)) * 10 ** rng.uniform(-1, 1.5, (batch, 1))
    root, ones = np.sqrt(weights), np.ones(n)
    exact = [
        nearest(p * root, np.vstack([a, np.eye(n)]) / root, np.r_[low, -ones], np.r_[high, ones])
        for p, a, low, high in zip(z, A, lower, upper, strict=True)
    ]
    return tensor(z), (td.Box(-1, 1), td.Slabs(A, lower, upper)), tensor(exact / root)


def random_limits(seed, batch, steps, width):
    """Amplitude and rate limits around a path, a third of them with no room at all."""
    rng = np.random.default_rng(seed)
    # Multiples of 1/64 add exactly, so a set without an interior is still not empty.
    path = rng.integers(-16, 17, (batch, steps + 1, width)).cumsum(1) / 64
    room = rng.choice([0, 0, 0.25, 0.5, 1, INF], (4, batch, steps, width))
    change = np.diff(path, axis=1)
    limits = path[:, 1:] - room[0], path[:, 1:] + room[1], change + room[2], room[3] - change
    previous = path[:, 0] if seed % 2 else None
    z = rng.normal(size=(batch, steps, width)) * 3
    exact = [
        nearest(
            z[i].ravel(),
            *limit_rows(steps, width, *(t[i] for t in limits), path[i, 0] if seed % 2 else None),
        )
        for i in range(batch)
    ]
    sets = td.Box(*limits[:2]), td.RateLimit(limits[2], previous, fall=limits[3])
    return tensor(z), sets, tensor(exact).reshape(z.shape)


def assert_tight(result, exact, slack=1e-4, oracle=0.0):
    error = errors(result.x, exact)
    assert (result.error_bound >= error - oracle).all()
    assert (result.error_bound <= error * 1.001 + slack).all()


@pytest.mark.parametrize("method", METHODS)
def test_bounds_every_method_cut_short_on_polyhedra(method):
    for seed, budget in enumerate(BUDGETS):
        z, sets, exact = random_polyhedra(seed, 60, 2 + 3 * seed, equalities=seed % 3)
        assert_tight(td.solve(z, *sets, method=method, max_cycles=budget), exact)


@pytest.mark.parametrize("method", METHODS)
def test_is_finite_for_amplitude_and_rate_limits_without_an_interior(method):
    for seed, budget in enumerate(BUDGETS):
        z, sets, exact = random_limits(seed, 30, 1 + 2 * seed, 2)
        assert_tight(td.solve(z, *sets, method=method, max_cycles=budget), exact)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-8, 1e-5, 1e-2, 1.0])
@pytest.mark.parametrize("kind", ["polyhedra", "equalities", "limits", "weighted"])
def test_the_proof_does_not_trust_the_witness(kind, noise):
    """With `x` as its own witness, the whole bound has to come from the proof."""
    weights = np.logspace(-1, 1, 4) if kind == "weighted" else 1.0
    if kind == "limits":
        z, sets, exact = random_limits(1, 200, 6, 1)
    else:
        z, sets, exact = random_polyhedra(2, 200, 4, 2 * (kind == "equalities"), weights)
    divergence = td.Euclidean(weights) if kind == "weighted" else None
    assert_sound_with_a_bad_witness(z, sets, divergence, exact, noise)


def assert_sound_with_a_bad_witness(z, sets, divergence, exact, noise, method="dykstra"):
    generator = torch.Generator().manual_seed(0)

    def shaken(t, size):
        return t + size * torch.randn(t.shape, generator=generator, dtype=t.dtype)

    good = td.solve(z, *sets, divergence=divergence)
    problem, y = Call(z, sets, divergence).problem(), good._multipliers
    wrong = [td.solve(z, *sets, divergence=divergence, method=method, max_cycles=2)]
    wrong.append(td.solve(shaken(z, noise), *sets, divergence=divergence))
    witnesses = [(each.x, each._multipliers) for each in wrong]
    witnesses += [(shaken(good.x, noise), guess) for guess in (y, shaken(y, noise), 0 * y)]
    finite = 0
    for x, y in witnesses:
        fakes = [SimpleNamespace(x=x, multipliers=y, status=good.status)]

        def solver(problem, tol, fakes=fakes):
            return fakes.pop() if fakes else _witness(problem, tol)

        bound = error_bound(problem, x, y, solver)
        # A feasible z has a bound of 0, which is finer than the oracle's own rounding.
        assert (bound >= errors(x, exact) - 1e-14).all()
        finite += bound.isfinite().sum()
    assert finite >= len(z)


@pytest.mark.parametrize("kind", ["polyhedra", "equalities", "limits"])
def test_the_distance_to_the_region_is_never_underestimated(kind):
    if kind == "limits":
        z, sets, _ = random_limits(3, 200, 8, 1)
    else:
        z, sets, _ = random_polyhedra(4, 200, 3, kind == "equalities")
    region = Region(Call(z, sets, None).problem(), tensor(-INF), tensor(INF))
    x = region.settle(z.flatten(1))
    distance = errors(x.view(z.shape), td.project(x.view(z.shape), *sets))[:, None]
    assert (distance > 0.1).any()
    bound = distance_to(region, x, distance, distance >= 0, _witness)
    assert (bound >= distance).all() and bound.isfinite().all()


class Diamond(td.ConvexSet):
    """The unit ball of the 1-norm, known to the library only by its projection."""

    def project(self, z):
        ranked = z.abs().sort(-1, descending=True).values
        levels = (ranked.cumsum(-1) - 1) / torch.arange(1, z.shape[-1] + 1, device=z.device)
        return z.sign() * (z.abs() - levels.amax(-1, keepdim=True).relu()).relu()


ROW = np.array([[1.0, 2.0, -1.0, 0.5]])
MAP = np.random.default_rng(1).normal(size=(4, 4))
ONE = np.eye(2).ravel()
CURVED = {
    "ball": (
        (4,),
        lambda: (td.Ball(1.5, 0.2), td.Halfspaces(ROW, [0.3]), td.Box(-0.8, 2)),
        lambda x: [cp.norm(x - 0.2) <= 1.5, ROW @ x <= 0.3, x >= -0.8, x <= 2],
    ),
    "cone": (
        (4,),
        lambda: (td.SecondOrderCone(), td.Hyperplanes(ROW, [1.0])),
        lambda x: [cp.norm(x[1:]) <= x[0], ROW @ x == 1],
    ),
    "apex": (
        (4,),
        lambda: (td.SecondOrderCone(), td.Halfspaces(ROW, [0.0])),
        lambda x: [cp.norm(x[1:]) <= x[0], ROW @ x <= 0],
    ),
    "correlation": (
        (3, 3),
        lambda: (td.PositiveSemidefinite(), td.Box(2 * np.eye(3) - 1, 1)),
        lambda x: [x >> 0, x == x.T, cp.diag(x) == 1],
    ),
    "trace": (
        (3, 3),
        lambda: (td.PositiveSemidefinite(), td.Hyperplanes(np.eye(3).reshape(1, 9), 1, ndim=2)),
        lambda x: [x >> 0, x == x.T, cp.trace(x) == 1],
    ),
    "custom": (
        (4,),
        lambda: (Diamond(), td.Hyperplanes(ROW, [0.5]), td.Box(upper=0.4)),
        lambda x: [cp.norm1(x) <= 1, ROW @ x == 0.5, x <= 0.4],
    ),
    "custom alone": ((4,), lambda: (Diamond(),), lambda x: [cp.norm1(x) <= 1]),
    "l1 ball": (
        (4,),
        lambda: (td.L1Ball(1.5, 0.2), td.Box(0, 1)),
        lambda x: [cp.norm1(x - 0.2) <= 1.5, x >= 0, x <= 1],
    ),
    "slope": (
        (4,),
        lambda: (td.SecondOrderCone(0.3), td.Box(upper=1)),
        lambda x: [cp.norm(x[1:]) <= 0.3 * x[0], x <= 1],
    ),
    "floor": (
        (3, 3),
        lambda: (td.PositiveSemidefinite(0.2), td.Box(2 * np.eye(3) - 1, 1)),
        lambda x: [x >> 0.2 * np.eye(3), x == x.T, cp.diag(x) == 1],
    ),
    "ellipsoid": (
        (4,),
        lambda: (td.Preimage(td.Ball(), MAP, 0.1), td.Simplex(0.5)),
        lambda x: [cp.norm(MAP @ x + 0.1) <= 1, x >= 0, cp.sum(x) == 0.5],
    ),
    "custom preimage": (
        (4,),
        lambda: (td.Preimage(Diamond(), scipy.sparse.csr_array(MAP), 0.1),),
        lambda x: [cp.norm1(MAP @ x + 0.1) <= 1],
    ),
    "matrix inequality": (
        (4,),
        lambda: (td.Preimage(td.PositiveSemidefinite(), MAP[[0, 1, 1, 2]], ONE, shape=(2, 2)),),
        lambda x: [cp.reshape(MAP[[0, 1, 1, 2]] @ x + ONE, (2, 2), order="C") >> 0],
    ),
    "matrix inequality that implies an equality": (
        (4,),
        lambda: (td.Preimage(td.PositiveSemidefinite(), MAP, ONE, shape=(2, 2)),),
        lambda x: [cp.reshape(MAP @ x + ONE, (2, 2), order="C") >> 0, MAP[1] @ x == MAP[2] @ x],
    ),
    "part of a matrix": (
        (2, 3),
        lambda: (td.Part(td.PositiveSemidefinite(), [0, 2]), td.Box(upper=1)),
        lambda x: [x[:, ::2] >> 0, x[0, 2] == x[1, 0], x <= 1],
    ),
    "parts in order": (
        (4,),
        lambda: (td.Part(td.Ball(0.8), [0, -1]), td.Part(td.Monotone(), slice(1, None))),
        lambda x: [cp.norm(x[::3]) <= 0.8, cp.diff(x[1:]) >= 0],
    ),
    "a ball at each step": (
        (3, 2),
        lambda: (td.Ball(), td.RateLimit(0.5, previous=0.0)),
        lambda x: [cp.norm(x, axis=1) <= 1, cp.abs(x[0]) <= 0.5, cp.abs(cp.diff(x)) <= 0.5],
    ),
}


def by_cvxpy(z, cost, constraints):
    x, point = cp.Variable(z.shape[1:]), cp.Parameter(z.shape[1:])
    problem = cp.Problem(cp.Minimize(cost(x, point)), constraints(x))
    answers = []
    for point.value in z.numpy():
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        answers.append(x.value)
    return tensor(answers)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.slow
@pytest.mark.parametrize("name", CURVED)
def test_curved_sets(name):
    shape, sets, constraints = CURVED[name]
    z = tensor(np.random.default_rng(0).normal(size=(20, *shape)) * 2)
    exact = by_cvxpy(z, lambda x, point: cp.sum_squares(x - point), constraints)
    for method, budget in [("dykstra", 1), ("map", 5), ("auto", 10_000)]:
        result = td.solve(z, *sets(), method=method, max_cycles=budget)
        assert_tight(result, exact, slack=2e-4, oracle=2e-5)
    # An interior-point answer is too rough to judge bounds of 1e-6, and ours agrees with it.
    sharp = td.project(z, *sets())
    assert_sound_with_a_bad_witness(z, sets(), None, sharp, 1e-3)


METRIC = MAP @ MAP.T + 0.3 * np.eye(4)
METRICS = {
    "weights": (td.Euclidean([0.2, 1, 3, 5]), np.diag([0.2, 1, 3, 5])),
    "dense": (td.Mahalanobis(METRIC), METRIC),
    "sparse": (td.Mahalanobis(scipy.sparse.csr_array(METRIC)), METRIC),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("name", ["ball", "ellipsoid"])
def test_metrics(name, metric):
    (_, sets, constraints), (divergence, Q) = CURVED[name], METRICS[metric]
    z = tensor(np.random.default_rng(0).normal(size=(10, 4)) * 2)
    root = np.linalg.cholesky(Q).T
    exact = by_cvxpy(z, lambda x, point: cp.sum_squares(root @ (x - point)), constraints)
    assert_tight(td.solve(z, *sets(), divergence=divergence), exact, oracle=2e-5)
    sharp = td.project(z, *sets(), divergence=divergence)
    assert_sound_with_a_bad_witness(z, sets(), divergence, sharp, 1e-3, "auto")


def test_a_quadratic_program():
    q = tensor(np.random.default_rng(0).normal(size=(10, 4)) * 3)
    root, ones = np.linalg.cholesky(METRIC), np.ones(4)
    back = np.linalg.inv(root.T)
    exact = tensor([back @ nearest(-back.T @ each, back, -ones, ones) for each in q.numpy()])
    assert_tight(td.solve_qp(METRIC, q, td.Box(-1, 1)), exact)


def test_a_float32_metric_counts_by_its_exact_symmetric_part():
    Q = torch.tensor([[1, 3], [-1 + 2**-24, 1 + 2**-10]])
    z, symmetric = tensor([[1000, 0]]), (Q.double() + Q.double().T) / 2
    result = td.solve(z, td.Box(upper=[0, INF]), divergence=td.Mahalanobis(Q))
    assert_tight(result, tensor([[0, 1000 * symmetric[0, 1] / symmetric[1, 1]]]), slack=1.0)


def test_a_sparse_metric_too_large_to_decompose():
    Q = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(3000, 3000))
    z = torch.ones(1, 3000, dtype=torch.float64)
    assert_tight(td.solve(z, td.Box(upper=0), divergence=td.Mahalanobis(Q)), 0 * z)


MASKED = {
    "box": (td.Box(0, 1),),
    "simplex": (td.Simplex(),),
    "ball": (td.Box(lower=0), td.Ball()),
    "rows": (td.Box(0, 1), td.Halfspaces(abs(ROW), [1.0])),
    "rates": (td.Box(0, 1), td.RateLimit(0.3)),
}


@pytest.mark.parametrize("mask", [-1e9, -3e38])
@pytest.mark.parametrize("name", MASKED)
def test_an_entry_that_a_bound_pins_costs_nothing(name, mask, route):
    z = tensor(np.random.default_rng(0).normal(size=(10, 3, 4)))
    z[:, 1, 2] = -100
    exact = td.project(z, *MASKED[name])
    z[:, 1, 2] = mask
    result = td.solve(z, *MASKED[name])
    assert (result.error_bound < 1e-5).all()
    error = (result.x - exact).flatten(result.status.ndim).norm(dim=-1)
    assert (result.error_bound >= error - 1e-12).all()


def test_entries_are_not_held_where_the_equalities_need_them():
    z, w = tensor([[-1e9, -1e9, 5]]), tensor([[0, 0, 5]])
    problem = Call(z, (td.Box(lower=0), td.Hyperplanes([[1, 1, 0]], [1])), None).problem()
    fakes = [SimpleNamespace(x=w, multipliers=tensor([[0]]), status=torch.zeros(1))]
    bound = error_bound(problem, w, None, lambda *a: fakes.pop() if fakes else _witness(*a))
    assert bound >= math.sqrt(0.5)


def test_two_rate_limits_that_leave_no_interior():
    sets = td.RateLimit(0.25, previous=0.0), td.RateLimit(1.0, previous=0.0, fall=-0.25)
    assert_tight(td.solve(tensor([[[3], [-1], [2]]]), *sets), tensor([[[0.25], [0.5], [0.75]]]))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.slow
def test_entropic_transport_with_capacities():
    z = tensor(np.random.default_rng(0).normal(size=(20, 3, 4)))
    sets = td.Simplex(1 / 3), td.Simplex(1 / 4, dim=-2), td.Box(upper=0.15)
    exact = by_cvxpy(
        z,
        lambda x, logits: -cp.sum(cp.entr(x) + x + cp.multiply(x, logits)),
        lambda x: [cp.sum(x, 1) == 1 / 3, cp.sum(x, 0) == 1 / 4, x <= 0.15],
    )
    divergence = td.KL(log_input=True)
    for budget in (1, 5, 1000):
        result = td.solve(z, *sets, divergence=divergence, method="dykstra", max_cycles=budget)
        assert_tight(result, exact, oracle=1e-5)
    sharp = td.project(z, *sets, divergence=divergence)
    assert_sound_with_a_bad_witness(z, sets, divergence, sharp, 1e-3)


def test_softmax_with_masked_and_underflowing_entries():
    z = tensor([[0, -INF, 1, 2], [0, -2000, 1, 2], [50, -INF, -INF, -INF], [0, -3e38, 1, 2]])
    result = td.solve(z, td.Simplex(), divergence=td.KL(log_input=True))
    assert_tight(result, z.softmax(-1))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16])
def test_dependent_equalities_in_each_precision(dtype):
    z = tensor(np.random.default_rng(0).normal(size=(10, 3, 3))).to(dtype)
    A = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3)), np.eye(9)])
    bounds = np.r_[np.ones(6), np.zeros(9)], np.r_[np.ones(6), np.full(9, INF)]
    exact = tensor([nearest(each.double().numpy().ravel(), A, *bounds) for each in z]).reshape(
        z.shape
    )
    assert_tight(td.solve(z, td.Simplex(), td.Simplex(dim=-2)), exact, slack=1e-5)


def test_marginals_that_agree_only_in_float32():
    generator = torch.Generator().manual_seed(0)
    rows, columns = torch.rand(2, 8, 4, generator=generator).softmax(-1)
    z = torch.rand(8, 4, 4, generator=generator)
    result = td.solve(z, td.Simplex(rows), td.Simplex(columns, dim=-2))
    # The exact problem is the nearest one whose marginals do agree.
    A = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4)), np.eye(16)])
    totals = torch.cat([rows, columns], -1).double().numpy()
    signs = np.repeat([1.0, -1.0], 4)
    totals = totals - np.outer(totals @ signs, signs) / 8
    exact = [
        nearest(point.ravel(), A, np.r_[total, np.zeros(16)], np.r_[total, np.full(16, INF)])
        for point, total in zip(z.numpy(), totals, strict=True)
    ]
    assert_tight(result, tensor(exact).reshape(z.shape), slack=1e-2)


def test_sparse_rows_at_each_step_of_a_plan(route):
    rng = np.random.default_rng(0)
    z, A = rng.normal(size=(6, 4, 3)), np.array([[1.0, 1, 0], [0, 1, -1]])
    rows, lower, upper = limit_rows(4, 3, -1, 1, 0.3, 0.3, np.zeros(3))
    stacked = np.vstack([rows, np.kron(np.eye(4), A)])
    bounds = np.r_[lower, [-INF, 0.1] * 4], np.r_[upper, [0.2, 0.1] * 4]
    exact = tensor([nearest(each.ravel(), stacked, *bounds) for each in z]).reshape(z.shape)
    slabs = td.Slabs(scipy.sparse.csr_array(A), [-INF, 0.1], [0.2, 0.1])
    sets = td.Box(-1, 1), td.RateLimit(0.3, previous=0.0), slabs
    assert_tight(td.solve(tensor(z), *sets, method="dykstra", max_cycles=3), exact)


@pytest.mark.parametrize("unit", [1e-30, 1e-9, 1.0, 1e9, 1e30])
def test_follows_a_change_of_units(unit):
    sets = td.Box(-unit, unit), td.Hyperplanes([[0.5, 1]], [unit])
    result = td.solve(tensor([[-10, 10]]) * unit, *sets, method="dykstra", max_cycles=5)
    assert_tight(result, tensor([[0, unit]]), slack=1e-5 * unit)


@pytest.mark.parametrize(
    ("z", "sets", "exact"),
    [
        ([3, 2], [td.Halfspaces([[0, 0], [1, 0]], [0, 1])], [1, 2]),
        ([3, 2], [td.Halfspaces(np.eye(2), [INF, 1])], [3, 1]),
        ([3, 2], [td.Halfspaces(np.zeros((0, 2)), np.zeros(0))], [3, 2]),
        ([3, 2], [td.Box(-1e300, [1e300, 1])], [3, 1]),
        ([3, 2], [], [3, 2]),
        ([0, 0], [td.Halfspaces([[1, 1]], [0])], [0, 0]),
        ([4, 2], [td.Halfspaces([[1e-8, 0], [1e8, 1e8]], [1e-8, 1e8])], [1, 0]),
        ([-1, 0.5], [td.Halfspaces([[-1e-4, 1], [-1e-4, -1]], [0, 0])], [0, 0]),
        ([3, 0], [td.Box(upper=1), td.Hyperplanes([[1, 1], [2, 2]], [1, 2])], [1, 0]),
    ],
)
def test_awkward_geometry(z, sets, exact):
    for budget in (1, 10_000):
        assert_tight(td.solve(tensor([z]), *sets, max_cycles=budget), tensor([exact]))


def test_stays_useful_for_a_distant_point(route):
    result = td.solve(tensor([[-1e6, 10]]), td.Box(-1, 1), td.Hyperplanes([[0.5, 1]], [1]))
    assert_tight(result, tensor([[0, 1]]), slack=1e-3)


def test_no_proof_is_infinity():
    class Hyperbolic(td.Divergence):
        def potential(self, x):
            return x.cosh()

        def mirror(self, x):
            return x.sinh()

        def unmirror(self, u):
            return u.asinh()

    z = tensor([2, 2])
    assert td.solve(z, td.Halfspaces([[1, 1], [-1, -1]], [1, -1])).error_bound == INF
    assert td.solve(z, td.Box(-1, 1), divergence=Hyperbolic()).error_bound == INF
    for singular in (td.Euclidean([1, 0]), td.Mahalanobis([[1, 1], [1, 1]])):
        assert td.solve(z, td.Ball(), divergence=singular).error_bound == INF
    empty = td.Box(0, 1), td.Hyperplanes([[1, 1]], [2.5])
    assert td.solve(z, *empty, method="map", max_cycles=1).error_bound == INF


def test_a_sample_is_alone():
    z = tensor([[3, 1, 0], [math.nan, 0, 0], [3, 1, 0], [-5, 0, 2], [3, 1, 0]])
    totals = tensor([[1], [1], [4], [3], [math.nan]])

    def bound(part):
        sets = td.Box(0, 1), td.Hyperplanes([[1, 1, 1]], totals[part]), td.Ball(5.0)
        return td.solve(z[part], *sets, method="dykstra", max_cycles=2).error_bound

    together = bound(slice(None))
    assert together[0].isfinite() and together[[1, 2, 4]].isinf().all()
    torch.testing.assert_close(together[0], bound(0))
    assert bound(slice(0)).shape == (0,)


def test_vmap_is_refused_with_a_remedy():
    with pytest.raises(NotImplementedError, match=r"error_bound.*batch"):
        torch.vmap(lambda z: td.solve(z, td.Ball()).error_bound)(torch.ones(2, 3))
