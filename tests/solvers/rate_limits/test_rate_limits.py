"""Amplitude and rate limits, against independent solvers."""

import numpy as np
import pytest
import scipy.optimize
import torch
from oracle import limit_rows, nearest

import torch_dykstra as td

pytestmark = pytest.mark.usefixtures("route")
inf = np.inf


def draw(seed, steps, width, rounded=False):
    """Limits that vary by magnet and by step, some infinite, around a path that meets them."""
    rng = np.random.default_rng(seed)
    grid = (lambda a: np.round(4 * a) / 4) if rounded else (lambda a: a)
    path = grid(rng.normal(0, 0.2, (steps + 1, width))).cumsum(0)

    def margin(size):
        gaps = grid(rng.exponential(size, (steps, width)))
        return np.where(
            rng.random(gaps.shape) < rng.choice([0, 0.2, 1], p=[0.5, 0.4, 0.1]), inf, gaps
        )

    def perhaps_constant(limit, widest):
        return widest(limit, axis=0) if rng.random() < 0.4 else limit

    lower = perhaps_constant(path[1:] - margin(0.5), np.min)
    upper = perhaps_constant(path[1:] + margin(0.5), np.max)
    rise = perhaps_constant(np.diff(path, axis=0) + margin(0.2), np.max)
    fall = perhaps_constant(-np.diff(path, axis=0) + margin(0.2), np.max)
    z = grid(rng.normal(0, rng.choice([0.3, 1, 5]), (steps, width))) + path[1:]
    return z, (lower, upper, rise, fall, path[0] if rng.random() < 0.7 else None)


def sets_of(lower, upper, rise, fall, previous):
    return td.Box(lower, upper), td.RateLimit(rise, previous, fall=fall)


@pytest.mark.parametrize(
    ("grid", "limits"),
    [(10, (0.2, 0.0, 9.0)), (10, (0.3, 0.1, 0.7)), (4, (0.25, 0.5, 1.0)), (3, (1 / 3, 0.0, 1.0))],
)
def test_the_gradient_at_a_tie_belongs_to_a_face_that_holds_the_answer(grid, limits):
    """On a grid, runs of steps touch each other and the bounds exactly."""
    rng = np.random.default_rng(0)
    z = torch.tensor(rng.integers(-2 * grid, 2 * grid + 1, (10, 9000)) / grid).requires_grad_()
    given = [torch.full_like(z[0], each, requires_grad=True) for each in limits]
    x = td.project(z, td.RateLimit(*given[:2]), td.Box(-given[2], given[2]))
    (along,) = torch.autograd.grad(x, z, (z - x).detach(), retain_graph=True)
    assert along.abs().max() < 1e-12  # z - x is normal to the face.
    # The face holds x only if Euler's identity for a homogeneous function holds.
    g, inputs = torch.tensor(rng.normal(size=z.shape)), (z, *given)
    terms = [u * v for u, v in zip(torch.autograd.grad(x, inputs, g), inputs, strict=True)]
    assert ((g * x - terms[0]).sum(0) - sum(terms[1:])).abs().max() < 1e-12


@pytest.mark.parametrize("method", ["dykstra", "hybrid", "parallel"])
@pytest.mark.slow
def test_cycles_converge_where_the_rate_limit_just_reaches_the_box(method):
    z = torch.tensor(np.random.default_rng(0).normal(size=(10, 400))).requires_grad_()
    sets, g = (td.Box(-1.0, 1.0), td.RateLimit(0.2, 0.0)), torch.ones_like(z)
    result, exact = td.solve(z, *sets, method=method, max_cycles=1500), td.project(z, *sets)
    assert result.converged
    found, expected = (torch.autograd.grad(x, z, g)[0] for x in (result.x, exact))
    torch.testing.assert_close((result.x, found), (exact, expected))


def reference(z, limits):
    steps, columns = len(z), []
    for i in range(z.shape[1]):
        own = [None if t is None else t[..., i : i + 1] for t in limits]
        columns.append(nearest(z[:, i], *limit_rows(steps, 1, *own)))
    return np.stack(columns, 1)


@pytest.mark.parametrize("rounded", [False, True], ids=["generic", "ties"])
@pytest.mark.parametrize(
    ("steps", "width", "draws"),
    [(1, 9, 8), (2, 17, 8), (3, 1, 20), (10, 19, 12), (30, 1, 12), (50, 9, 3), (200, 2, 2)],
)
def test_matches_an_active_set_solver(steps, width, draws, rounded):
    for seed in range(draws):
        z, limits = draw(seed, steps, width, rounded)
        expected = reference(z, limits)
        for dtype, error in ((torch.float64, 1e-10), (torch.float32, 3e-5)):
            x = td.project(torch.tensor(z, dtype=dtype), *sets_of(*limits))
            np.testing.assert_allclose(x.cpu(), expected, rtol=0, atol=error)
            lower, upper = (torch.tensor(bound, dtype=dtype) for bound in limits[:2])
            assert ((lower <= x) & (x <= upper)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "width"), [(1, 3), (2, 9), (10, 11), (40, 1), (200, 2)])
def test_gradients_match_finite_differences(steps, width):
    for seed in range(6):
        z, limits = draw(seed, steps, width)
        values = [torch.tensor(t) for t in (z, *limits) if t is not None]
        generator = torch.Generator(values[0].device).manual_seed(seed)
        moves = [torch.randn(t.shape, generator=generator, dtype=t.dtype) for t in values]
        weights = torch.randn(z.shape, generator=generator, dtype=torch.float64)

        def loss(z, lower, upper, rise, fall, previous=None, weights=weights):
            return (td.project(z, *sets_of(lower, upper, rise, fall, previous)) * weights).sum()

        gradients = torch.autograd.grad(loss(*[t.requires_grad_() for t in values]), values)
        for i, (gradient, move) in enumerate(zip(gradients, moves, strict=True)):
            ahead, behind = (
                loss(*values[:i], values[i] + step * move, *values[i + 1 :])
                for step in (1e-7, -1e-7)
            )
            expected = ((ahead - behind) / 2e-7).item()
            assert (gradient * move).sum().item() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("steps", [10, 60])
def test_float32_finds_the_same_face(steps):
    generator = torch.Generator(torch.empty(0).device).manual_seed(0)
    z = torch.randn(4, steps, 35, generator=generator)
    previous = 2 * torch.rand(4, 35, generator=generator) - 1
    gradients = []
    for point in (z.clone().requires_grad_(), z.double().requires_grad_()):
        x = td.project(point, td.Box(-1, 1), td.RateLimit(0.25, previous))
        gradients.append(torch.autograd.grad(x, point, z.to(x))[0].float())
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("steps", [5, 100, 1000])
def test_isotonic_regression_matches_scipy(steps):
    z = np.random.default_rng(steps).normal(size=(steps, 3)) + np.linspace(0, 3, steps)[:, None]
    x = td.project(torch.tensor(z), td.RateLimit(inf, fall=0))
    expected = np.stack([scipy.optimize.isotonic_regression(column).x for column in z.T], 1)
    np.testing.assert_allclose(x.cpu(), expected, rtol=0, atol=1e-11)
    point = torch.tensor(z[:5], requires_grad=True)
    assert torch.autograd.gradcheck(lambda z: td.project(z, td.RateLimit(inf, fall=0)), point)


@pytest.mark.parametrize("steps", [4, 300])
def test_a_rate_of_zero_averages(steps):
    z = torch.ones(steps, 2, dtype=torch.float64, requires_grad=True)
    td.project(z, td.RateLimit(0))[0].sum().backward()
    torch.testing.assert_close(z.grad, torch.full_like(z, 1 / steps))


@pytest.mark.parametrize("steps", [6, 300])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_plan_inside_is_returned_as_it_is(steps, dtype):
    z = (0.05 * torch.arange(steps * 3, dtype=dtype).view(steps, 3).sin()).requires_grad_()
    x = td.project(z, td.Box(-1, 1), td.RateLimit(0.2, previous=0.0))
    assert torch.equal(x, z)
    assert torch.equal(torch.autograd.grad(x, z, z)[0], z)


def test_a_small_rate_beside_a_large_command_breaks_by_rounding_only():
    generator = torch.Generator(torch.empty(0).device).manual_seed(0)
    previous = 20 * torch.rand(396, generator=generator)
    z = previous + torch.randn(10, 396, generator=generator)
    x = td.project(z, td.Box(-20, 20), td.RateLimit(4e-4, previous))
    change = x.double().diff(dim=0, prepend=previous[None].double()).abs()
    assert (change <= 4e-4 + 20 * torch.finfo(x.dtype).eps).all()


def test_huge_float32_entries():
    z = torch.tensor([[3e38], [-1e35], [0.5]])
    x = td.project(z, td.Box(-1, 1), td.RateLimit(inf))
    assert x.tolist() == [[1], [-1], [0.5]]


def test_several_boxes_and_rate_limits_merge():
    z = np.random.default_rng(0).normal(size=(6, 2))
    sets = (
        td.Box(-1, 2),
        td.RateLimit(0.5, [0.2, 0]),
        td.Box(-2, 0.4),
        td.RateLimit(0.3, 0.1, fall=1),
    )
    first, second = (
        limit_rows(6, 2, -1, 2, 0.5, 0.5, [0.2, 0]),
        limit_rows(6, 2, -2, 0.4, 0.3, 1, 0.1),
    )
    expected = nearest(
        z.ravel(), *(np.concatenate(pair) for pair in zip(first, second, strict=True))
    )
    result = td.solve(torch.tensor(z), *sets)
    np.testing.assert_allclose(result.x.cpu().ravel(), expected, atol=1e-12)
    for each, dual in zip(sets, result.duals, strict=True):
        torch.testing.assert_close(each.project(result.x + dual), result.x)


@pytest.mark.parametrize("rounded", [False, True], ids=["generic", "ties"])
def test_duals_are_the_increments_of_a_fixed_point(rounded):
    for seed in range(10):
        z, limits = draw(seed, 12, 5, rounded)
        sets, z = sets_of(*limits), torch.tensor(z)
        result = td.solve(z, *sets)
        torch.testing.assert_close(sum(result.duals), z - result.x)
        for each, dual in zip(sets, result.duals, strict=True):
            torch.testing.assert_close(each.project(result.x + dual), result.x)


@pytest.mark.parametrize(
    "sets",
    [
        lambda: [td.Box(-1, 1), td.RateLimit(0.2, previous=[1.5])],
        lambda: [td.RateLimit(0.1, fall=-0.2)],
        lambda: [td.Box([[0], [0], [1]], [[0], [1], [1]]), td.RateLimit(0.4)],
        lambda: [td.Box(inf, inf)],
        lambda: [td.Box(1 + 1e-15, 1)],
        lambda: [td.RateLimit(1, previous=inf)],
    ],
)
def test_limits_that_cannot_be_met(sets):
    z = torch.zeros(3, 1, dtype=torch.float64, requires_grad=True)
    result = td.solve(z, *sets())
    assert (result.status == td.Status.INFEASIBLE).all()
    assert result.x.isfinite().all()
    assert torch.autograd.grad(result.x.sum(), z)[0].isfinite().all()


def test_a_gap_that_the_rounding_of_many_rate_limits_explains_is_no_proof():
    """A hundred float32 rates fall 6e-6 short, which is far more than one step's rounding."""
    upper = torch.full((100, 1), inf, dtype=torch.float64)
    upper[-1] = 0
    z, rate = torch.zeros_like(upper), torch.tensor(1 - 2.0**-24, dtype=torch.float32)
    near, far = (td.solve(z, td.Box(upper=upper), td.RateLimit(rate, u)) for u in (100.0, 100.1))
    assert near.status != td.Status.INFEASIBLE
    assert far.status == td.Status.INFEASIBLE
