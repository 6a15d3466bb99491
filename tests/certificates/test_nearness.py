"""The looser test passes a point near the answer, and nothing large excuses one that is not."""

import math

import pytest
import torch

import torch_dykstra as td
from torch_dykstra.calls.call import Call
from torch_dykstra.certificates.acceptance import Certificate
from torch_dykstra.certificates.nearness import is_near
from torch_dykstra.model.standard_form import stack


def passes(z, sets, x, y, divergence=None):
    z, x, y = (torch.tensor([each], dtype=torch.float64) for each in (z, x, y))
    form = stack(Call.checked(z, sets, divergence).problem())
    return bool(is_near(Certificate(form), x, y, 1e-9))


ERRORS = pytest.mark.parametrize(("error", "is_good"), [(1e-8, True), (1e-4, False)])


@ERRORS
@pytest.mark.parametrize(
    "moves",
    [(1, 1, -1), (-1, -1, 1), (1, -1, 0)],
    ids=["a broken row", "a duality gap", "no stationarity"],
)
def test_a_mask_and_a_pressure_excuse_nothing(moves, error, is_good):
    sets = td.Halfspaces([[1, 1, 0, 0]], 1), td.Box(0, [math.inf] * 3 + [1e5])
    first, second, y = (a + error * b for a, b in zip((0.75, 0.25, 1.25), moves, strict=True))
    assert passes([2, 1.5, -3e38, 3e12], sets, [first, second, 0, 1e5], [y]) == is_good


@ERRORS
def test_a_row_of_zeros_is_judged_by_a_typical_entry(error, is_good):
    sets = [td.Halfspaces([[1, 0, 0]], 0)]
    assert passes([1, 50, 50], sets, [error, 50, 50], [1]) == is_good


@ERRORS
@pytest.mark.parametrize("side", [1, -1])
def test_a_ball(side, error, is_good):
    x, z = [0.6 * (1 + side * error), 0.8 * (1 + side * error)], [3, 4]
    assert passes(z, [td.Ball()], x, [z[0] - x[0], z[1] - x[1]]) == is_good


@ERRORS
def test_entropy(error, is_good):
    x = [0.75 + error, 0.25 - error, 1e-12]
    assert passes([3, 1, 1e-200], [td.Simplex()], x, [math.log(4)], td.KL()) == is_good


def test_huge_multipliers_that_cancel_excuse_nothing():
    sets = [td.Hyperplanes([[1, 0, 0], [1, 1e-10, 1e-10]], [0, 1e-10])]
    assert passes([3, -2, 1], sets, [0, -1, 2], [3 + 1e10, -1e10])
    assert not passes([3, -2, 1], sets, [0, 0.5, 0.5], [3 + 1e10, -1e10])


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(("second", "is_good"), [(1.0, True), (0.999, False)])
def test_both_tests_judge_a_matrix_in_each_entrys_own_unit(unit, second, is_good):
    """x₀ x₁ ≥ 1, with the first row and column of its matrix in another unit."""
    rows = torch.tensor([[unit**2, 0], [0, 0], [0, 0], [0, 1]], dtype=torch.float64)
    offset = torch.tensor([0, unit, unit, 0], dtype=torch.float64)
    sets = [td.Preimage(td.PositiveSemidefinite(), rows, offset, shape=(2, 2))]
    x = torch.tensor([[1, second]], dtype=torch.float64)
    certificate = Certificate(stack(Call.checked(x, sets, None).problem()))
    y = x.new_zeros(1, 4)
    assert certificate.check(x, y, 1e-9)[1] == is_good
    assert is_near(certificate, x, y, 1e-9) == is_good
