"""The kernels' acceptance test."""

import numba
import numpy as np
import pytest
from numpy import inf, nan

from torch_dykstra.certificates.compiled import cone_holds, cone_recedes, recedes, row_holds
from torch_dykstra.jit.vectors import splat, total, where


@numba.njit
def verdicts(given):
    value, low, high, multiplier, terms = given
    lanes = row_holds(splat(given, value), low, high, splat(given, multiplier), terms, 1e-9)
    return row_holds(value, low, high, multiplier, terms, 1e-9), total(where(lanes, 1, 0)) > 0


@pytest.mark.parametrize(
    ("value", "low", "high", "multiplier", "terms", "holds"),
    [
        (0.5, 0, 1, 0, 1, True),
        (0.5, 0, 1, 1, 1, False),
        (0.5, 0, 1, -1, 1, False),
        (1 + 1e-10, -inf, 1, 1, 1, True),
        (1 + 1e-7, -inf, 1, 1, 1, False),
        (1 + 1e-7, -inf, 1, 1, 1e4, True),
        (0, 0, inf, -1, 0, True),
        (0, 0, inf, 1, 0, False),
        (1e-300, 0, 0, 0, 1e-300, False),
        (nan, -inf, inf, 0, 1, False),
        (0, nan, 1, 0, 1, False),
    ],
)
def test_a_row_is_judged_on_its_own_terms(value, low, high, multiplier, terms, holds):
    assert verdicts(np.array([value, low, high, multiplier, terms], float)) == (holds, holds)


@pytest.mark.parametrize(
    ("residual", "terms", "holds"),
    [(1e-10, 1, True), (-1e-8, 1, False), (1e-8, 1e4, True), (1, inf, False), (nan, 1, False)],
)
def test_a_cone_is_judged_on_its_own_terms(residual, terms, holds):
    assert _cone_holds(float(residual), float(terms)) == holds


@pytest.mark.parametrize(
    ("change", "low", "high", "is_free"),
    [
        (1, 0, inf, True),
        (-1, 0, inf, False),
        (-1, -inf, 0, True),
        (1, -inf, 1e300, False),
        (1e-13, 0, 0, True),
        (1e-11, 0, 0, False),
        (nan, -inf, inf, False),
    ],
)
def test_a_ray_must_come_to_no_bound(change, low, high, is_free):
    assert _recedes(np.array([change, low, high], float))[0] == is_free


@pytest.mark.parametrize(
    ("head", "norm", "is_free"),
    [(2, 1, True), (1, 1 + 1e-13, True), (1, 1 + 1e-11, False), (-1, 0, False), (nan, 0, False)],
)
def test_a_ray_must_stay_in_its_cone(head, norm, is_free):
    assert _recedes(np.array([head, norm, 0], float))[1] == is_free


@numba.njit
def _cone_holds(residual, terms):
    return cone_holds(residual, terms, 1e-9)


@numba.njit
def _recedes(given):
    first, second, third = given
    return recedes(first, second, third, 1.0, 1e-12), cone_recedes(first, second, 1.0, 1e-12)
