import math

import numpy as np
import pytest
import torch
from oracle import nearest
from spy import answered_by
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra.solvers.one_row import l1_ball
from torch_dykstra.solvers.one_row import solver as knapsack

INF = math.inf


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def sparsemax(z, dim=-1):
    z = z.movedim(dim, -1)
    sums = z.sort(descending=True).values.cumsum(-1)
    level = ((sums - 1) / torch.arange(1, z.shape[-1] + 1)).amax(-1, keepdim=True)
    return (z - level).relu().movedim(-1, dim)


@pytest.mark.parametrize("seed", range(4))
def test_any_row_box_and_weights_agree_with_the_oracle(seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        n = rng.integers(2, 25)
        z, w = (3 * rng.normal(size=n)).round(seed), rng.uniform(0.1, 3, n)
        a = rng.normal(size=n) * (rng.random(n) > 0.2)
        lower = np.where(rng.random(n) < 0.2, -INF, -rng.random(n).round(1))
        upper = np.where(rng.random(n) < 0.2, INF, rng.random(n).round(1))
        b = a @ rng.normal(size=n).clip(lower / 2, upper / 2)
        low, high = [(b, b), (-INF, b), (b, INF), (b, b + 1)][rng.integers(4)]
        sets = td.Box(lower, upper), td.Slabs(a[None], [low], [high])
        with answered_by(knapsack.SOLVER):
            found = td.solve(tensor(z), *sets, divergence=td.Euclidean(w))
        rows, root = np.vstack([np.eye(n), a]), np.sqrt(w)
        expected = nearest(z * root, rows / root, np.r_[lower, low], np.r_[upper, high]) / root
        assert_close(found.x, tensor(expected), atol=1e-10, rtol=0)
        assert_close(found.x, tensor((z - found.duals[1].item() * a / w).clip(lower, upper)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("shape", "dim"), [((3, 1003), -1), ((2, 3, 37, 4), -2), ((5, 3), -1)])
@pytest.mark.parametrize("scale", [1e-3, 1.0])
def test_sparsemax_and_its_gradient_along_any_axis(dtype, shape, dim, scale):
    z, g = (scale * normal(*shape)).to(dtype).requires_grad_(), normal(*shape, seed=1).to(dtype)
    with answered_by(knapsack.SOLVER):
        x = td.project(z, td.Simplex(dim=dim))
        (gradient,) = torch.autograd.grad(x, z, g)
    expected = sparsemax(z.double(), dim).to(dtype)
    assert_close(x, expected)
    assert_close(gradient, torch.autograd.grad(expected, z, g)[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("masks", [1, 2, 40])
@pytest.mark.parametrize("cap", [INF, 0.625])
def test_masks_cost_no_accuracy(dtype, masks, cap):
    mask = torch.finfo(dtype).min
    z = tensor([[1, 0.5] + [mask] * masks, [mask] * (masks + 2)], dtype)
    with answered_by(knapsack.SOLVER):
        x = td.project(z, td.Simplex(), td.Box(upper=cap))
    first = min(cap, 0.75)
    assert x[0].tolist() == [first, 1 - first] + [0] * masks
    assert_close(x[1], torch.full_like(x[1], 1 / (masks + 2)))


@pytest.mark.parametrize(
    ("z", "row", "total", "expected"),
    [
        ([1e17, 3e16, -2e16], [1, 1, 1], 0.5, [1, 0.5, -1]),
        ([1e17, 3e16, -2e16], [1, 3, 7], -4.5, [1, 0.5, -1]),
        ([1e15 + 0.5, 1e15, -1e300], [1, 1, 1], -0.5, [0.5, 0, -1]),
        ([0.3, 0.7, 0.1], [3, 0, 0], 0, [0, 0.7, 0.1]),
        ([-5, 0, 2], [1, 1, 1], 3, [1, 1, 1]),
    ],
)
def test_distant_points_and_degenerate_rows_are_exact(z, row, total, expected):
    with answered_by(knapsack.SOLVER):
        x = td.project(tensor(z), td.Box(-1, 1), td.Hyperplanes([row], [total]))
    assert x.tolist() == expected


def test_each_line_may_have_its_own_row_total_and_bounds():
    z, rows, totals = normal(2, 3, 5), normal(2, 3, 1, 5, seed=1), normal(3, 1, seed=2) / 9
    upper = normal(2, 1, 5, seed=3).abs()
    with answered_by(knapsack.SOLVER):
        x = td.project(z, td.Box(-1, upper), td.Hyperplanes(rows, totals), td.Box(lower=[[-2]] * 3))
    for s, i in np.ndindex(2, 3):
        matrix = np.vstack([np.eye(5), rows[s, i]])
        bounds = np.r_[[-1] * 5, totals[i]], np.r_[upper[s, 0], totals[i]]
        assert_close(x[s, i], tensor(nearest(z[s, i].tolist(), matrix, *bounds)))


def test_derivatives_in_every_tensor():
    def project(z, upper, row, bound, weights):
        sets = td.Box(-0.5, upper), td.Halfspaces(row, bound)
        return td.project(z, *sets, divergence=td.Euclidean(weights))

    given = normal(3, 5), normal(5, seed=1).abs(), normal(1, 5, seed=2), tensor([-0.1])
    given = [each.requires_grad_() for each in (*given, normal(5, seed=3).exp())]
    with answered_by(knapsack.SOLVER):
        assert gradcheck(project, given, fast_mode=True)
        assert gradgradcheck(project, given, fast_mode=True)


@pytest.mark.slow
def test_bad_samples_get_their_status_and_spare_the_others():
    z = normal(4, 20)
    z[1, -1], z[2, 0] = math.nan, -INF
    found = td.solve(z, td.Simplex(tensor([1, 1, 1, -1])))
    assert found.status.tolist() == [0, *[td.Status.NOT_FINITE] * 2, td.Status.INFEASIBLE]
    assert_close(found.x[0], sparsemax(z[0]))


@pytest.mark.slow
def test_a_weight_of_zero_is_left_to_another_solver():
    z = tensor([0.2, 0.3, 5.0]).requires_grad_()
    x = td.project(z, td.Simplex(), divergence=td.Euclidean([1, 1, 0]))
    assert_close(x, tensor([0.2, 0.3, 0.5]))
    assert_close(torch.autograd.grad(x[2], z)[0], tensor([-1, -1, 0]))


def test_l1_ball_agrees_with_the_oracle():
    z, center, radius = normal(5, 4), normal(4, seed=1) / 3, tensor([0.5, 1, 2, 50, 0])
    with answered_by(l1_ball.L1_BALL):
        x = td.project(z, td.L1Ball(radius, center))
    signs = 2 * np.array(list(np.ndindex(2, 2, 2, 2))) - 1.0
    for i in range(3):
        bound = radius[i].item() + signs @ center.numpy()
        assert_close(x[i], tensor(nearest(z[i].tolist(), signs, [-INF] * 16, bound)))
    assert x[3].equal(z[3]) and x[4].equal(center)


def test_l1_ball_derivatives():
    def project(z, radius, center):
        return td.project(z, td.L1Ball(radius, center))

    given = [t.requires_grad_() for t in (normal(3, 6), tensor([1, 2, 50]), normal(6, seed=1))]
    with answered_by(l1_ball.L1_BALL):
        assert gradcheck(project, given, fast_mode=True)
        assert gradgradcheck(project, given, fast_mode=True)
