"""The sparse factorisation, against a dense solve."""

import numpy as np
import pytest
from scipy import sparse

from torch_dykstra.kernels.cpu import ldl
from torch_dykstra.kernels.cpu.jit import kernel
from torch_dykstra.kernels.cpu.pointers import pointer_to
from torch_dykstra.kernels.cpu.references import refer


@kernel
def factorise_and_solve(symbolic, factor, diagonal, vector):
    ldl.factorise(refer(symbolic), refer(factor), pointer_to(diagonal, 0))
    ldl.solve(refer(symbolic), refer(factor), pointer_to(vector, 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "height", "density"),
    [(1, 0, 1), (5, 3, 1), (90, 70, 0.05), (37, 61, 1), (60, 45, 0.3)],
)
def test_it_solves_quasi_definite_systems_with_one_analysis(width, height, density):
    rng = np.random.default_rng(width)
    rows, columns = np.nonzero(rng.random((height, width)) < density)
    rows, size = rows + width, width + height
    symbolic, places = ldl.analyse(rows, columns, size)
    factor = ldl.new_factor(symbolic)
    assert density < 0.3 or width < 10 or symbolic.corner < size
    for _ in range(2):
        entries, vector = rng.standard_normal(len(rows)), rng.standard_normal(size)
        diagonal = rng.uniform(0.1, 2, size) * np.where(np.arange(size) < width, 1, -1)
        lower = sparse.coo_array((entries, (rows, columns)), (size, size)).toarray()
        expected = np.linalg.solve(lower + lower.T + np.diag(diagonal), vector)
        factor.values[:] = 0
        factor.values[places] = entries
        factorise_and_solve(symbolic, factor, diagonal, vector)
        np.testing.assert_allclose(vector, expected, atol=1e-10)
