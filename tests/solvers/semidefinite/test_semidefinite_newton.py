import math

import numpy as np
import pytest
import torch
from spy import answered_by
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra.solvers import semidefinite

CONE = td.PositiveSemidefinite()


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


def uniform(*shape, seed=0):
    return tensor(np.random.default_rng(seed).uniform(-1, 1, shape))


def diagonal(variances, lower=-math.inf, upper=math.inf):
    fixed, own = torch.diag_embed(variances), torch.eye(variances.shape[-1], dtype=torch.bool)
    return td.Box(torch.where(own, fixed, lower), torch.where(own, fixed, upper))


def by_clarabel(z, constraints, floor=0.0):
    cp = pytest.importorskip("cvxpy")
    x = cp.Variable(z.shape, symmetric=True)
    program = cp.Problem(
        cp.Minimize(cp.sum_squares(x - z.numpy())),
        [x >> floor * np.eye(len(z)), *constraints(cp, x)],
    )
    program.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return tensor(x.value)


ONES, PICKS, ROWS = torch.ones(5).double(), torch.eye(25).double()[::6], uniform(4, 25, seed=1)
LEVELS = ROWS @ torch.eye(5).double().flatten()
CASES = {
    "box": (diagonal(ONES), lambda cp, x: [cp.diag(x) == 1]),
    "dense rows": (td.Hyperplanes(PICKS, ONES, ndim=2), lambda cp, x: [cp.diag(x) == 1]),
    "sparse rows": (td.Hyperplanes(PICKS.to_sparse(), 1, ndim=2), lambda cp, x: [cp.diag(x) == 1]),
    "bounded": (
        diagonal(ONES, -0.1, 0.6),
        lambda cp, x: [cp.diag(x) == 1, cp.upper_tri(x) >= -0.1, cp.upper_tri(x) <= 0.6],
    ),
    "halfspaces": (
        td.Halfspaces(ROWS, LEVELS, ndim=2),
        lambda cp, x: [ROWS.numpy() @ cp.vec(x, order="C") <= LEVELS.numpy()],
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("floor", [0.0, 0.2])
def test_agrees_with_clarabel(name, floor):
    (linear, constraints), z = CASES[name], 3 * uniform(2, 5, 5)
    with answered_by(semidefinite.SOLVER):
        x = td.project(z, td.PositiveSemidefinite(floor), linear)
    assert x.equal(x.mT)
    assert_close(x[1], by_clarabel(z[1], constraints, floor), atol=1e-5, rtol=0)


def test_highams_example():
    z = tensor([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    with answered_by(semidefinite.SOLVER):
        x = td.project(z, CONE, diagonal(ONES[:3]))
    assert x.diagonal().tolist() == [1, 1, 1]
    assert_close(x[0], tensor([1, 0.7607, 0.1573]), atol=1e-4, rtol=0)


def test_a_matrix_inside_is_left_as_it_is():
    z = tensor([[1, 0.3], [0.3, 1]])
    with answered_by(semidefinite.SOLVER):
        assert td.project(z, CONE, diagonal(ONES[:2])).equal(z)


def test_derivatives_in_every_tensor():
    def project(z, variances, floor, rows, bounds):
        sets = (
            td.PositiveSemidefinite(floor),
            diagonal(variances),
            td.Halfspaces(rows, bounds, ndim=2),
        )
        return td.project(z, *sets)

    given = 3 * uniform(2, 4, 4), 2 + uniform(4, seed=1), tensor(0.1), uniform(2, 16, seed=2)
    given = [each.requires_grad_() for each in (*given, tensor([-0.5, 0.0]))]
    with answered_by(semidefinite.SOLVER):
        assert gradcheck(project, given, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("deviation", [1e-3, 1e-7, 0.0])
def test_a_small_variance_bounds_its_covariance(dtype, deviation):
    covariance = 3 * deviation or 0.5
    z = tensor([[1, covariance], [covariance, deviation**2]], dtype).requires_grad_()
    with answered_by(semidefinite.SOLVER):
        x = td.project(z, CONE, diagonal(z.detach().diagonal()))
        (gradient,) = torch.autograd.grad(x[0, 1], z)
    assert x[0, 1].item() == pytest.approx(deviation, rel=1e-6, abs=0)
    assert gradient.abs().max() < 1e-6


def test_variances_of_any_size_leave_a_correlation_matrix():
    deviations = 10 ** (3 * uniform(4, 8, seed=1))
    scales = deviations[:, None] * deviations[..., None]
    with answered_by(semidefinite.SOLVER):
        x = td.project(3 * uniform(4, 8, 8) * scales, CONE, diagonal(deviations**2))
    assert torch.linalg.eigvalsh(x / scales)[:, 0].abs().max() < 1e-9


def test_bad_samples_get_their_status_and_spare_the_others():
    z, variances = uniform(3, 3, 3), tensor([[1, 1, 1], [1, 1, 1], [1, -1, 1]])
    z[1, 0, 1] = math.nan
    found = td.solve(z, CONE, diagonal(variances))
    assert found.status.tolist() == [0, td.Status.NOT_FINITE, td.Status.INFEASIBLE]
    assert_close(found.x[0], td.project(z[0], CONE, diagonal(variances[0])))
