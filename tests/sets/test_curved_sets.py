"""The ball, the cones and user-written sets."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from cycle_cases import EXACT, Below, Cube, by_cvxpy, close, normal, tensor

import torch_dykstra as td


@pytest.mark.parametrize("method", ["auto", *EXACT])
def test_a_ball_and_a_cone_among_linear_sets(method, route):
    z, x, center = 2 * normal(0, 3, 5), cp.Variable(5), np.array([0.5, 0, 0.1, 0, 0])
    rules = [cp.norm(x - center) <= 0.8, cp.norm(x[1:]) <= x[0], x <= 0.9, cp.sum(x) >= 1]
    answers = [by_cvxpy(x, cp.sum_squares(x - each), rules) for each in z.cpu().numpy()]
    sets = td.Box(upper=0.9), td.Ball(0.8, center), td.Halfspaces([[-1] * 5], -1)
    result = td.solve(z, *sets, td.SecondOrderCone(), method=method)
    assert result.converged.all()
    close(result.x, np.array(answers), 1e-5)
    box, ball, row, cone = result.duals
    close(box + ball - row + cone, z - result.x)
    assert method != "auto" or result.x.max() <= 0.9


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_nearest_correlation_matrix(dtype, route):
    z, x = normal(1, 6, 6), cp.Variable((6, 6), PSD=True)
    expected = by_cvxpy(x, cp.sum_squares(x - z.cpu().numpy()), [cp.diag(x) == 1])
    unit_diagonal = td.Box(2 * torch.eye(6) - 1, 1)
    found = td.project(z.to(dtype), td.PositiveSemidefinite(), unit_diagonal)
    close(found, expected, 1e-5 if dtype == torch.float64 else 1e-4)
    assert (found.diagonal() == 1).all()


@pytest.mark.parametrize("distance", [1e2, 1e4, 1e6])
def test_a_distant_point_and_a_curved_set(distance):
    z = distance * normal(0, 8, 2).abs()
    result = td.solve(z, td.Ball(), td.Box(upper=[0.6, 2]))
    assert result.converged.all() and result.cycles.max() < 500
    direction = z / z.norm(dim=-1, keepdim=True)
    close(result.x, torch.where(direction[:, :1] > 0.6, tensor([0.6, 0.8]), direction))


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_norms_neither_overflow_nor_underflow(size):
    x = td.project(size * torch.tensor([3.0, 4.0]), td.Ball(size))
    close(x / size, [0.6, 0.8], 1e-6)


def test_a_radius_and_a_center_for_each_sample():
    ball = td.Ball([1, 0, math.inf], [[0, 0], [1, 1], [0, 0]])
    close(td.project(tensor([[3, 4]] * 3), ball), [[0.6, 0.8], [1, 1], [3, 4]])
    close(ball.violation(tensor([[3, 4], [1, 2], [9, 9]])), [4, 1, 0])


@pytest.mark.parametrize(
    ("convex", "z"),
    [
        (td.Ball(), [0, 0, 0]),
        (td.Ball(math.inf), [1, 2, 3]),
        (td.SecondOrderCone(), [0, 0, 0]),
        (td.SecondOrderCone(), [-1, 0, 0]),
        (td.SecondOrderCone(), [-1]),
        (td.PositiveSemidefinite(), np.zeros((3, 3))),
        (td.PositiveSemidefinite(), np.ones((3, 3))),
        (td.PositiveSemidefinite(), np.diag([1, 1, -1])),
    ],
)
@pytest.mark.parametrize("more", [[], [td.Box(-5, 5)]], ids=["alone", "in a box"])
def test_derivatives_are_finite_at_singular_points(convex, z, more):
    z = tensor(z)
    jacobian = torch.autograd.functional.jacobian(lambda z: td.project(z, convex, *more), z)
    hessian = torch.autograd.functional.hessian(lambda z: td.project(z, convex, *more).sum(), z)
    assert jacobian.abs().max() <= 1 + 1e-12 and hessian.isfinite().all()


def test_derivatives_are_right_at_repeated_eigenvalues():
    basis = torch.linalg.qr(normal(0, 4, 4)).Q
    z = (basis * tensor([2, 2, -1, -1]) @ basis.T).requires_grad_()
    assert torch.autograd.gradcheck(td.PositiveSemidefinite(), z, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(td.PositiveSemidefinite(), z)


def test_one_matrix_with_nan_does_not_stop_the_others():
    z = normal(0, 2, 3, 3)
    z[0, 0, 0] = math.nan
    result = td.solve(z, td.PositiveSemidefinite())
    assert result.status.tolist() == [td.Status.NOT_FINITE, td.Status.CONVERGED]


@pytest.mark.parametrize(
    ("convex", "message"),
    [
        (td.Ball([1, 2, 3]), r"radius has shape \(3,\)"),
        (td.Ball(1, [0, 0]), r"center has shape \(2,\)"),
        (td.PositiveSemidefinite(), r"\(\.\.\., n, n\)"),
    ],
)
def test_wrong_shapes_are_named(convex, message):
    with pytest.raises(ValueError, match=message):
        td.project(torch.zeros(2, 3), convex)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_user_written_sets_match_the_built_in_ones(dtype):
    z, a = 3 * normal(0, 5, 4).to(dtype), normal(1, 4)
    expected = td.project(z, td.Box(-1, 1), td.Halfspaces(a[None], [-0.5]))
    close(td.project(z, Cube(1.0), Below(a, tensor(-0.5))), expected, 1e-4)


def test_a_projection_may_work_in_place():
    class Positive(td.ConvexSet):
        def project(self, z):
            return z.clamp_(min=0)

    z = normal(0, 4, 3).requires_grad_()
    x, expected = (td.project(z, first, td.Ball(0.5)) for first in (Positive(), td.Box(0)))
    close(x, expected)
    close(*(torch.autograd.grad(each.sum(), z)[0] for each in (x, expected)))


def test_mistakes_in_a_user_written_set_are_named():
    size = torch.ones(1, requires_grad=True)

    class Enclosed(td.ConvexSet):
        def project(self, z):
            return z.minimum(size)

    class Shrinking(td.ConvexSet):
        def project(self, z):
            return z[..., 0]

    with pytest.raises(ValueError, match="not one of its attributes"):
        td.project(torch.full((2,), 3.0), Enclosed())
    x = td.project(torch.full((2,), 3.0), Enclosed(), gradient="unrolled")
    assert torch.autograd.grad(x.sum(), size)[0] == 2
    with pytest.raises(ValueError, match="must keep the shape"):
        td.project(torch.ones(2, 2), Shrinking())
    with pytest.raises(NotImplementedError, match="must define project"):
        td.project(torch.ones(2), td.ConvexSet())


@pytest.mark.parametrize("gradient", ["exact", "unrolled"])
@pytest.mark.parametrize("more", [[], [td.Ball(5)]], ids=["alone", "in a ball"])
def test_a_projection_that_autograd_cannot_follow_gives_no_silent_zeros(more, gradient):
    class ByNumpy(td.ConvexSet):
        def project(self, z):
            return torch.from_numpy(z.detach().numpy().clip(-1, 1))

    class Point(td.ConvexSet):
        def project(self, z):
            return torch.ones_like(z)

    z = tensor([0.2, 3])
    close(td.project(z, ByNumpy(), *more, gradient=gradient), [0.2, 1])
    z.requires_grad_()
    with pytest.raises(RuntimeError, match=r"ByNumpy\.project is not differentiable"):
        td.project(z, ByNumpy(), *more, gradient=gradient).sum().backward()
    x = td.project(z, Point(), *more, gradient=gradient)
    close(torch.autograd.grad((x + z).sum(), z)[0], [1, 1])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_semidefinite_cone_by_itself_takes_half_precision(dtype):
    cone, z = td.PositiveSemidefinite(), torch.tensor([[0, 2], [2, 0]], dtype=dtype)
    assert torch.equal(cone(z), torch.ones_like(z))
    close(cone.violation(z), 2)
