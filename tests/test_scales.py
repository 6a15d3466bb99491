"""Masks, distant points and mixed units, on both back ends and with every method."""

import math

import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import torch_dykstra as td

pytestmark = pytest.mark.usefixtures("route")
METHODS = ["auto", "dykstra", "fast_forward", "hybrid", "accelerated", "parallel"]
every_method = pytest.mark.parametrize("method", METHODS)
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
MIN = torch.finfo(torch.float32).min
LOGITS = td.KL(log_input=True)


def solved(z, *sets, dtype=torch.float32, **options):
    z = torch.tensor(z, dtype=dtype, requires_grad=True)
    return z, td.solve(z, *sets, **options)


def assert_answer(result, expected, rtol=None):
    assert result.converged.all()
    rtol = rtol or (2e-4 if result.x.dtype == torch.float32 else 1e-7)
    assert_close(result.x, result.x.new_tensor(expected), rtol=rtol, atol=0)


def assert_answer_or_honest(result, expected, method, rtol=None):
    """A cycle can need more steps than any budget has. It must then say so, and soon."""
    if method != "auto" and result.status == td.Status.MAX_CYCLES:
        assert result.cycles <= 2048 and result.x.isfinite().all()
    else:
        assert_answer(result, expected, rtol)


@every_method
@both_dtypes
@pytest.mark.parametrize("mask", [MIN, -1e30, -1e9])
@pytest.mark.parametrize("before", [[], [td.Halfspaces([[1, 2, 3]], 9)]], ids=["alone", "a row"])
def test_a_masked_logit(before, mask, dtype, method):
    z, result = solved([1, 0.5, mask], *before, td.Simplex(), dtype=dtype, method=method)
    assert_answer(result, [0.75, 0.25, 0])
    assert_close(torch.autograd.grad(result.x[0], z)[0], z.new_tensor([0.5, -0.5, 0]))


@every_method
@both_dtypes
@pytest.mark.parametrize("convex", [td.Simplex(), td.Hyperplanes([[1, 1, 1]], 1)], ids=type)
def test_a_masked_logit_under_kl(convex, dtype, method):
    z, result = solved([1, 0.5, MIN], convex, dtype=dtype, method=method, divergence=LOGITS)
    assert_answer(result, z.softmax(0).tolist())
    assert_close(*(torch.autograd.grad(x[0], z)[0] for x in (result.x, z.softmax(0))))


@every_method
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("far", [-1e9, MIN])
def test_a_distant_pinned_entry(far, order, method):
    z, result = solved([3, 4, far], *[td.Box(lower=0), td.Ball()][::order], method=method)
    assert_answer(result, [0.6, 0.8, 0])
    assert_close(torch.autograd.grad(result.x[0], z)[0], z.new_tensor([0.128, -0.096, 0]))


@every_method
@pytest.mark.parametrize("form", [list, scipy.sparse.csr_array])
def test_a_distant_z(form, method):
    sets = td.Box(-1, 1), td.Hyperplanes(form([[1.0, 1, 1]]), 0.5)
    _, result = solved([1e17, 3e16, -2e16], *sets, dtype=torch.float64, method=method)
    assert_answer_or_honest(result, [1, 0.5, -1], method)


@every_method
def test_a_pressure_beside_two_valves(method):
    sets = td.Box([0, 0, 0.3], [2e7, 1, 1]), td.Halfspaces([[0, 1, 1]], 1)
    assert_answer(solved([1e7, 0.9, 0.1], *sets, method=method)[1], [1e7, 0.7, 0.3])


@pytest.mark.parametrize("method", [*METHODS, "map"])
@both_dtypes
def test_the_same_when_the_valves_cannot_both_open(dtype, method):
    sets = td.Box([0, 0.7, 0.7], [2e7, 1, 1]), td.Halfspaces([[0, 1, 1]], 1)
    assert (
        solved([1e5, 0.9, 0.8], *sets, dtype=dtype, method=method)[1].status == td.Status.INFEASIBLE
    )


@pytest.mark.parametrize("method", [*METHODS, "map"])
def test_out_of_reach_beside_a_large_actuator(method):
    sets = td.Box([0, -1], [2e6, 1]), td.RateLimit([1e3, 0.2], previous=[1e6, 3])
    assert solved([[1e6, 0]], *sets, method=method)[1].status == td.Status.INFEASIBLE


def fixed_diagonal(z, dtype):
    variances = torch.tensor(z, dtype=dtype).diagonal()
    free = torch.full((len(z),) * 2, math.inf, dtype=dtype).fill_diagonal_(0)
    return td.PositiveSemidefinite(), td.Box(variances.diag() - free, variances.diag() + free)


@every_method
def test_variances_of_mixed_size(method):
    point = [[1, 3e-3], [3e-3, 1e-6]]
    z, result = solved(point, *fixed_diagonal(point, torch.float32), method=method)
    assert_answer_or_honest(result, [[1, 1e-3], [1e-3, 1e-6]], method)
    if result.converged:
        assert torch.autograd.grad(result.x[0, 1], z)[0][0, 1].abs() < 1e-6


@every_method
def test_a_zero_variance(method):
    point = [[1, 0.5], [0.5, 0]]
    _, result = solved(
        point, *fixed_diagonal(point, torch.float64), dtype=torch.float64, method=method
    )
    assert_answer_or_honest(result, [[1, 0], [0, 0]], method)


@every_method
def test_the_gradient_at_a_zero_variance(method):
    point = [[2, 0], [0, 0]]
    z, result = solved(
        point, *fixed_diagonal(point, torch.float64), dtype=torch.float64, method=method
    )
    assert_answer(result, point)
    assert not torch.autograd.grad(result.x[0, 1], z)[0].any()


@every_method
def test_peaked_logits(method):
    sets, small = (td.Simplex(dim=-1), td.Simplex(dim=-2)), 1 / (1 + math.exp(20))
    _, result = solved(
        [[0, 0], [-40, 0]], *sets, dtype=torch.float64, divergence=LOGITS, method=method
    )
    assert_answer_or_honest(result, [[1 - small, small], [small, 1 - small]], method, 1e-5)


@every_method
@pytest.mark.parametrize("divergence", [None, LOGITS], ids=str)
def test_totals_rounded_to_float32(divergence, method):
    sets = td.Simplex(torch.tensor([0.1, 0.9])), td.Simplex(torch.tensor([0.5, 0.5]), dim=-2)
    _, result = solved(
        [[0, 0], [0, 0]], *sets, dtype=torch.float64, divergence=divergence, method=method
    )
    assert_answer(result, [[0.05, 0.05], [0.45, 0.45]], 1e-5)


def test_bounds_that_are_residues_of_a_computed_zero_are_not_emptiness():
    rows = td.Slabs([[1, 1, 0], [0, 0, 1]], [-3e-13, 0], [-3e-13, 40])
    assert_answer(solved([1, 2, 50], td.Box(lower=0), rows, dtype=torch.float64)[1], [0, 0, 40])
