import math

import numpy as np
import pytest
import torch
from oracle import nearest
from scipy.optimize import isotonic_regression
from spy import answered_by
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra.solvers.isotonic import solver as isotonic


@pytest.mark.parametrize("increasing", [True, False])
def test_bounds_and_weights_agree_with_the_oracle(increasing):
    rng, sign = np.random.default_rng(0), 1 if increasing else -1
    for trial in range(60):
        n = rng.integers(3, 12)
        z, w = rng.normal(size=n).round(trial % 3), rng.uniform(0.2, 2, n)
        inside = sign * np.sort(rng.normal(size=n)).round(1)
        lower, upper = (inside + way * rng.choice([0, 0.3, math.inf], n) for way in (-1, 1))
        sets = td.Monotone(increasing), td.Box(lower, upper)
        with answered_by(isotonic.SOLVER):
            found = td.solve(torch.tensor(z), *sets, divergence=td.Euclidean(w))
        rows, root = np.vstack([np.eye(n), sign * np.diff(np.eye(n), axis=0)]), np.sqrt(w)
        bounds = np.r_[lower, np.zeros(n - 1)], np.r_[upper, np.full(n - 1, math.inf)]
        x, on_box = found.x.numpy(), found.duals[1].numpy()
        np.testing.assert_allclose(x, nearest(z * root, rows / root, *bounds) / root, atol=1e-10)
        assert (x == upper)[on_box > 1e-10].all() and (x == lower)[on_box < -1e-10].all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_long_lines_agree_with_scipy(dtype):
    z = torch.tensor(np.random.default_rng(0).normal(size=(2, 3, 2000)).cumsum(-1), dtype=dtype)
    with answered_by(isotonic.SOLVER):
        x = td.project(z, td.Monotone(), td.Box(lower=[[-5.0], [0.0], [5.0]]))
    fits = np.apply_along_axis(lambda line: isotonic_regression(line).x, -1, z.double().numpy())
    assert_close(x, torch.tensor(fits.clip([[-5], [0], [5]]), dtype=dtype))


def test_a_mask_pins_its_pool_and_spares_the_rest():
    z = torch.tensor([0.25, -3e38, 0.75, 0.25], dtype=torch.float64)
    with answered_by(isotonic.SOLVER):
        assert td.project(z, td.Monotone(), td.Box(0, 1)).tolist() == [0, 0, 0.5, 0.5]


@pytest.mark.parametrize("increasing", [True, False])
def test_derivatives_in_every_tensor(increasing):
    def project(z, lower, upper, weights):
        sets = td.Monotone(increasing), td.Box(lower, upper)
        return td.project(z, *sets, divergence=td.Euclidean(weights))

    rng = np.random.default_rng(1)
    given = 2 * rng.normal(size=(6, 7)), *rng.uniform([[-1], [0], [0.5]], [[0], [1], [2]], (3, 7))
    given = [torch.tensor(each, requires_grad=True) for each in given]
    with answered_by(isotonic.SOLVER):
        assert gradcheck(project, given, fast_mode=True)
        assert gradgradcheck(project, given, fast_mode=True)


@pytest.mark.slow
def test_bad_samples_get_their_status_and_spare_the_others():
    z = torch.tensor([[3, 1, 5], [3, math.nan, 5], [3, 1, 5]], dtype=torch.float64)
    found = td.solve(z, td.Monotone(), td.Box([[0, 0, 0], [0, 0, 0], [7, 0, 0]], [9, 9, 6]))
    assert found.status.tolist() == [0, td.Status.NOT_FINITE, td.Status.INFEASIBLE]
    assert found.x[0].tolist() == [2, 2, 5]
