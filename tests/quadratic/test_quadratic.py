import math

import numpy as np
import pytest
import torch
from oracle import limit_rows, nearest

import torch_dykstra as td


def tensor(values):
    return torch.as_tensor(np.asarray(values), dtype=torch.float64)


def random_hessian(rng, n, condition):
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return basis * np.geomspace(1, condition, n) @ basis.T


def minimiser(J, q, A, lower, upper):
    """With J = RᵀR and v = R u, the program is a projection, which the oracle solves."""
    inverse = np.linalg.inv(np.linalg.cholesky(J).T)
    return inverse @ nearest(-inverse.T @ q, A @ inverse, lower, upper)


def control_problem(condition, batch=4, seed=0):
    rng = np.random.default_rng(seed)
    J = random_hessian(rng, 12, condition)
    q, previous = -rng.normal(size=(batch, 12)) @ J * 0.5, rng.uniform(-1, 1, (batch, 3))
    exact = [
        minimiser(J, each, *limit_rows(4, 3, -1, 1, 0.6, 0.6, before))
        for each, before in zip(q, previous, strict=True)
    ]
    sets = td.Box(-1, 1), td.RateLimit(0.6, previous)
    return tensor(J), tensor(q).reshape(-1, 4, 3), sets, tensor(exact).reshape(-1, 4, 3)


@pytest.mark.parametrize("condition", [1, 10, 1000])
def test_matches_a_qp_solver_to_the_tolerance(condition):
    J, q, sets, exact = control_problem(condition)
    for tol in (1e-3, 1e-9):
        result = td.fast_gradient(J, q, *sets, tol=tol)
        assert result.converged.all()
        assert (result.x - exact).abs().max() <= tol
        assert result.steps.max() <= 2 + 2 * math.sqrt(condition) * math.log(condition / tol)


def test_per_sample_hessians_over_a_polyhedron(route):
    rng = np.random.default_rng(1)
    J = np.stack([random_hessian(rng, 5, condition) for condition in (2, 10, 50)])
    q, A = rng.normal(size=(3, 5)) * 9, rng.normal(size=(6, 5))
    lower, upper = np.r_[0.2, np.full(5, -np.inf)], np.r_[0.2, np.ones(5)]
    exact = tensor([minimiser(*each, A, lower, upper) for each in zip(J, q, strict=True)])
    result = td.fast_gradient(J, tensor(q), td.Slabs(A, lower, upper))
    assert result.converged.all()
    torch.testing.assert_close(result.x, exact, atol=1e-8, rtol=0)
    assert result.steps[0] < result.steps[2]


@pytest.mark.parametrize("method", ["auto", "dykstra", "accelerated"])
def test_callable_hessian_with_each_method(method):
    J, q, sets, exact = control_problem(10)
    result = td.fast_gradient(
        lambda u: (u.flatten(-2) @ J).view_as(u), q, *sets, eigenvalues=(1, 10), method=method
    )
    assert result.converged.all()
    torch.testing.assert_close(result.x, exact, atol=1e-8, rtol=0)


def test_follows_nesterovs_recurrence():
    J, q, sets, _ = control_problem(100)
    u = w = torch.zeros_like(q)
    for _ in range(5):
        stepped = td.project(w - ((w.flatten(1) @ J).view_as(q) + q) / 100, *sets)
        u, w = stepped, stepped + (stepped - u) * 9 / 11
    result = td.fast_gradient(J, q, *sets, max_steps=5)
    torch.testing.assert_close(result.x, u)
    assert (result.steps == 5).all() and (result.status == td.Status.MAX_CYCLES).all()


@pytest.mark.parametrize("cycles", [1, 3])
def test_projections_cut_short_never_fake_convergence(cycles):
    J, q, sets, exact = control_problem(10, batch=16)
    for steps in (20, 400):
        result = td.fast_gradient(J, q, *sets, method="dykstra", max_cycles=cycles, max_steps=steps)
        assert ((result.x - exact)[result.converged].abs() <= 1e-8).all()
    assert result.converged.any()


def test_a_start_changes_only_the_time():
    J, q, sets, exact = control_problem(100)
    cold, warm = td.fast_gradient(J, q, *sets), td.fast_gradient(J, q, *sets, start=exact + 1e-9)
    assert (warm.steps < cold.steps / 2).all()
    for start in (exact, 50.0, math.nan):
        torch.testing.assert_close(td.fast_gradient(J, q, *sets, start=start).x, exact)


def test_a_tolerance_of_zero_runs_every_step():
    J, q, sets, _ = control_problem(2)
    result = td.fast_gradient(J, q, *sets, tol=0, max_steps=60)
    assert (result.steps == 60).all() and result.converged.all()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    J, q, (_, rates), exact = control_problem(30)
    sets = td.Box(-unit, unit), td.RateLimit(0.6 * unit, rates.previous * unit)
    torch.testing.assert_close(td.fast_gradient(J / unit, q, *sets).x / unit, exact)


def test_lower_precisions():
    J, q, sets, exact = control_problem(100)
    result = td.fast_gradient(J, q.float(), *sets)
    assert result.converged.all()
    torch.testing.assert_close(result.x, exact.float(), atol=1e-4, rtol=0)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert torch.equal(td.fast_gradient(J, q.float(), *sets).x, result.x)
    assert td.fast_gradient(J, q.half(), *sets).x.dtype == torch.float16


def test_does_not_vouch_for_what_float32_cannot_resolve():
    J, q = torch.diag(torch.tensor([1e-6, 1.0])), torch.tensor([-1.1e-6, -1.0])
    result = td.fast_gradient(J, q, start=1.0, max_steps=50)
    assert not result.converged and abs(result.x[0] - 1.1) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_divergence_is_not_convergence(dtype):
    q = torch.ones(2, dtype=dtype)
    result = td.fast_gradient(lambda u: 100 * u, q, eigenvalues=(0.5, 1))
    assert result.status == td.Status.MAX_CYCLES and result.x.isfinite().all()


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_float32_squares_may_leave_its_range(unit):
    result = td.fast_gradient([[1, 0], [0, 10]], torch.tensor([-unit, -unit]))
    assert result.converged
    torch.testing.assert_close(result.x / unit, torch.tensor([1, 0.1]))


def test_shapes_and_degenerate_programs():
    J, q, _, _ = control_problem(10)
    free = td.fast_gradient(J, q.flatten(1))
    torch.testing.assert_close(free.x, -torch.linalg.solve(J, q.flatten(1).T).T)
    # The Hessian spans both axes, although the box acts on each entry.
    boxed = td.fast_gradient(J, q, td.Box(-0.3, 0.3))
    assert boxed.steps.shape == (4,)
    torch.testing.assert_close(
        boxed.x.flatten(1), td.fast_gradient(J, q.flatten(1), td.Box(-0.3, 0.3)).x
    )
    assert td.fast_gradient(J, q[:0], td.RateLimit(1.0)).x.shape == (0, 4, 3)
    zero = td.fast_gradient(J, torch.zeros(12), start=1.0)
    assert zero.converged and zero.x.abs().max() < 1e-5
    plain = td.fast_gradient([[2, 0], [0, 4]], [-2, -8], td.Box(upper=1.5))
    torch.testing.assert_close(plain.x, tensor([1, 1.5]))


@pytest.mark.parametrize("gradient", ["exact", "unrolled"])
def test_gradcheck_in_every_tensor(gradient):
    rng = np.random.default_rng(3)
    values = [random_hessian(rng, 4, 4), rng.normal(size=(2, 2, 2)) * 2, 0.5, 0.45]
    values += [[0.1, -0.2], [[1.0, 0.7]], [0.1]]
    inputs = [tensor(value).requires_grad_() for value in values]

    def minimise(J, q, upper, rate, previous, A, b):
        sets = td.Box(-1, upper), td.RateLimit(rate, previous), td.Halfspaces(A, b)
        return td.fast_gradient(J, q, *sets, tol=1e-12, gradient=gradient).x

    assert torch.autograd.gradcheck(minimise, inputs, fast_mode=True)


def test_gradcheck_through_a_callable_and_a_ball():
    inputs = [tensor(v).requires_grad_() for v in ([1.5, 2.0, 3.0], [3.0, -2.0, 1.0], 0.8)]

    def minimise(diagonal, q, radius):
        return td.fast_gradient(
            lambda u: diagonal * u, q, td.Ball(radius), eigenvalues=(1, 4), tol=1e-12
        ).x

    assert torch.autograd.gradcheck(minimise, inputs)


def test_the_gradient_is_exact_after_one_step_from_the_answer():
    J = tensor(random_hessian(np.random.default_rng(0), 5, 400))
    q = tensor(np.arange(5)).requires_grad_()
    for size in (1e-12, 1e12):
        x = td.fast_gradient(J, q, start=-torch.linalg.solve(J, q), max_steps=1).x
        (gradient,) = torch.autograd.grad(x.sum() * size, q)
        torch.testing.assert_close(gradient / size, -J.inverse().sum(0), atol=1e-8, rtol=0)


def test_memory_does_not_grow_with_the_steps():
    J, q, sets, _ = control_problem(10)

    def saved(steps):
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t) or t, lambda t: t):
            td.fast_gradient(J, q.requires_grad_(), *sets, tol=0, max_steps=steps)
        return len(kept)

    assert 0 < saved(2) == saved(50)


def test_second_derivatives_are_unrolled_or_refused():
    J, q = tensor([[2, 1], [1, 3]]).requires_grad_(), tensor([1, -4])

    def minimise(J, gradient="unrolled"):
        return td.fast_gradient(J, q, td.Box(upper=1), tol=1e-12, gradient=gradient).x

    assert torch.autograd.gradgradcheck(minimise, [J])
    with pytest.raises(NotImplementedError, match="unrolled"):
        torch.autograd.grad(minimise(J, "exact").sum(), J, create_graph=True)


@pytest.mark.parametrize("gradient", ["exact", "unrolled"])
def test_failed_samples_leave_the_others_alone(gradient):
    J = tensor([[2, 1], [1, 3]]).requires_grad_()
    q = tensor([[1, -4], [math.nan, 0], [1, 1], [math.inf, 0]]).requires_grad_()
    lower = tensor([[-2], [-2], [2], [-2]])
    result = td.fast_gradient(J, q, td.Box(lower, 1), gradient=gradient)
    assert [td.Status(int(code)).name for code in result.status] == [
        *("CONVERGED", "NOT_FINITE", "INFEASIBLE", "NOT_FINITE")
    ]
    assert result.x[[1, 3]].isnan().all() and result.x[2].isfinite().all()
    alone = td.fast_gradient(J, q[0], td.Box(-2, 1), gradient=gradient)
    assert alone.steps == result.steps[0]
    torch.testing.assert_close(result.x[0], alone.x)
    torch.testing.assert_close(
        torch.autograd.grad(result.x[0].sum(), (J, q)), torch.autograd.grad(alone.x.sum(), (J, q))
    )


def test_nan_in_one_hessian_is_data():
    J = torch.stack([torch.eye(2), torch.full((2, 2), math.nan)])
    result = td.fast_gradient(J, torch.ones(2, 2), on_failure="raise")
    assert result.status.tolist() == [td.Status.CONVERGED, td.Status.NOT_FINITE]


def test_failure_is_loud_on_request():
    J, q, sets, _ = control_problem(100)
    with pytest.raises(td.ProjectionError, match=r"samples 0, 1, 2, 3.*max_steps") as caught:
        td.fast_gradient(J, q, *sets, max_steps=2, on_failure="raise")
    assert (caught.value.result.steps == 2).all()
    with pytest.warns(td.ProjectionWarning, match="INFEASIBLE"):
        td.fast_gradient(J, q, *sets, td.Box(2, 3), on_failure="warn")


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"hessian": torch.eye(3)}, ValueError, r"hessian has shape \(3, 3\).*\(2, 2\)"),
        ({"hessian": torch.ones(2, 2)}, ValueError, "positive definite"),
        ({"hessian": torch.neg}, ValueError, "needs eigenvalues"),
        ({"hessian": torch.sum, "eigenvalues": (1, 1)}, ValueError, "shaped like u"),
        ({"eigenvalues": (2, 1)}, ValueError, "smallest <= largest"),
        ({"eigenvalues": 2.0}, TypeError, "pair"),
        ({"eigenvalues": ([1, 1, 1], 2)}, ValueError, "batch shape"),
        ({"linear": torch.ones(2).long()}, TypeError, "linear must have a floating"),
        ({"linear": 1.0}, ValueError, "at least one axis"),
        ({"start": torch.ones(3)}, ValueError, "start has shape"),
        ({"max_steps": 0}, ValueError, "max_steps"),
        ({"max_steps": 1.5}, TypeError, "max_steps"),
        ({"tol": -1}, ValueError, "tol"),
        ({"method": "map"}, ValueError, "nearest"),
        ({"divergence": td.KL()}, ValueError, "divergence"),
        ({"gradient": "surrogate"}, ValueError, "surrogate"),
        ({"max_iter": 3}, TypeError, "max_iter"),
        ({"warm_start": None}, TypeError, "start="),
    ],
)
def test_mistakes_are_named(change, error, words):
    with pytest.raises(error, match=words):
        td.fast_gradient(**{"hessian": torch.eye(2), "linear": torch.ones(2), **change})


@pytest.mark.parametrize("method", ["auto", "dykstra"])
def test_unrolled_steps_see_through_warm_started_projections(method):
    J, q = tensor([[2, 1, 0], [1, 3, 0.5], [0, 0.5, 1]]), tensor([-3, -4, 1]).requires_grad_()

    def minimise(q):
        sets = td.Ball(), td.Halfspaces([[1, 2, 0]], [1])
        return td.fast_gradient(J, q, *sets, tol=1e-12, method=method, gradient="unrolled").x

    assert torch.autograd.gradcheck(minimise, q, fast_mode=True)


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd, torch.vmap])
def test_functional_transforms_are_unrolled_or_refused(transform):
    J, q = tensor([[2, 1], [1, 3]]), tensor([[1, -4], [1, 1]])

    def minimise(q, gradient="unrolled"):
        return td.fast_gradient(J, q, td.Box(upper=1), gradient=gradient).x

    expected = minimise(q)
    if transform is not torch.vmap:
        expected = torch.autograd.functional.jacobian(lambda q: minimise(q, "exact"), q)
    torch.testing.assert_close(transform(minimise)(q), expected)
    with pytest.raises(NotImplementedError, match="unrolled"):
        transform(lambda q: minimise(q, "exact"))(q)


def test_a_gradient_that_would_be_lost_is_an_error():
    size = tensor(0.5).requires_grad_()

    class Enclosed(td.ConvexSet):
        def project(self, z):
            return z.minimum(size)

    with pytest.raises(ValueError, match="not one of its attributes"):
        td.fast_gradient(torch.eye(2), -torch.ones(2), Enclosed())
