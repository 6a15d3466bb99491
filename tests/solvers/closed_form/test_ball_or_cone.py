"""The kernel for a lone ball or cone, beside the sets' own formulas."""

import math

import pytest
import torch
from spy import answered_by
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra.solvers.closed_form import BALL_OR_CONE

SETS = {"ball": td.Ball, "cone": lambda slope, _: td.SecondOrderCone(slope)}


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("length", [1, 3, 40])
@pytest.mark.parametrize(
    ("dtype", "unit"),
    [(torch.float64, unit) for unit in (1e-300, 1e-160, 1, 1e160, 1e300)]
    + [(torch.float32, unit) for unit in (1e-30, 1, 1e30)],
)
def test_point_and_gradient_in_any_unit(kind, length, dtype, unit):
    z, g = normal(2, 8, 5, length).to(dtype)
    size, center = normal(5, seed=1).exp(), normal(8, 1, length, seed=2)
    scaled = SETS[kind](size * (unit if kind == "ball" else 1), center * unit)
    point = (z * unit).requires_grad_()
    with answered_by(BALL_OR_CONE):
        x = td.project(point, scaled)
        (gradient,) = torch.autograd.grad(x, point, g)
    expected, pull_back = torch.func.vjp(SETS[kind](size, center).project, z.double())
    tol = 50 * torch.finfo(dtype).eps
    assert_close(x.double() / unit, expected, atol=tol, rtol=tol)
    assert_close(gradient.double(), pull_back(g.double())[0], atol=tol, rtol=tol)


def test_a_distant_center_costs_a_float32_gradient_no_accuracy():
    z, g = (1e4 + normal(9, 4)).float().requires_grad_(), normal(9, 4, seed=1).float()
    ball = td.Ball(0.3, 1e4)
    with answered_by(BALL_OR_CONE):
        (gradient,) = torch.autograd.grad(td.project(z, ball), z, g)
    assert_close(gradient, torch.autograd.grad(ball.project(z.double()), z, g.double())[0])


@pytest.mark.parametrize("kind", SETS)
def test_derivatives_in_every_tensor(kind):
    def project(z, size, center):
        found = td.solve(z, SETS[kind](size, center))
        return found.x, found.duals[0]

    given = normal(6, 3), torch.tensor([0.3, 0.5, 1, 2, 9, 50]).double(), normal(3, seed=1)
    given = [each.requires_grad_() for each in given]
    with answered_by(BALL_OR_CONE):
        assert gradcheck(project, given, fast_mode=True)
        assert gradgradcheck(project, given, fast_mode=True)


def test_odd_samples_go_to_the_sets_own_projection():
    z = torch.tensor([[3.0, 4], [3, 4], [3, 4], [math.nan, 4], [3, 4]])
    found = td.solve(z, td.Ball(torch.tensor([0, math.inf, -1, 1, 1])))
    assert found.status.tolist() == [0, 0, td.Status.INFEASIBLE, td.Status.NOT_FINITE, 0]
    assert_close(found.x[[0, 1, 4]], torch.tensor([[0, 0], [3, 4], [0.6, 0.8]]))

    z = torch.tensor([[-3.0, 4], [-3, 4]], requires_grad=True)
    x = td.project(z, td.SecondOrderCone(torch.tensor([0.0, 1])))
    assert_close(x, torch.tensor([[-3, 0], [0.5, 0.5]]))
    assert_close(torch.autograd.grad(x.sum(), z)[0], torch.tensor([[1.0, 0], [1, 1]]))
