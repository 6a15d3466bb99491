"""The kernels' acceptance test."""

import numba
import numpy as np
import pytest
from numpy import inf, nan

from torch_dykstra.certificates.compiled import row_holds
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
