"""The kernels' solvers for positive definite systems, against NumPy."""

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from torch_dykstra.jit.pointers import new_arena, pointer_to, release
from torch_dykstra.jit.tasks import new_queue
from torch_dykstra.jit.vectors import WIDE
from torch_dykstra.linalg.compiled import banded, cholesky, conjugate_gradients
from torch_dykstra.linalg.compiled.sparse_rows import NormalEquations, SparseRows


@numba.njit
def by_cholesky(matrix, vector):
    cholesky.factorise(matrix, len(vector))
    cholesky.solve(matrix, len(vector), vector)


@numba.njit
def by_normal_equations(is_banded, csr, shape, damping, right_side, solution, queue):
    arena, (height, width) = new_arena(), shape
    matrix = SparseRows(pointer_to(csr[0], 0), pointer_to(csr[1], 0), pointer_to(csr[2], 0))
    vectors = pointer_to(right_side, 0), pointer_to(solution, 0)
    system = NormalEquations(matrix, height, width, damping, *vectors)
    if is_banded:
        band = banded.new_band(arena, height, width, len(csr[2]), height * height // 2)
        banded.analyse(band, matrix, height)
        banded.solve(band, system)
    else:
        work = conjugate_gradients.new_workspace(arena, height, width, pointer_to(queue, 0))
        conjugate_gradients.solve(work, system, 1e-12, 1000)
    release(arena)


def test_cholesky_reads_only_the_lower_triangle():
    rng = np.random.default_rng(0)
    roots, vector = rng.standard_normal((7, 9)), rng.standard_normal(7)
    expected = np.linalg.solve(roots @ roots.T, vector)
    by_cholesky(np.tril(roots @ roots.T), vector)
    assert_allclose(vector, expected, rtol=1e-10)


@pytest.mark.parametrize("is_banded", [True, False])
@pytest.mark.parametrize("damping", [0.0, 0.1])
def test_normal_equations_with_a_repeated_row(is_banded, damping):
    rng = np.random.default_rng(0)
    dense = np.triu(np.tril(rng.standard_normal((45, 60)), 9))
    dense[20] = dense[19]
    gram, rows = dense @ dense.T + damping * np.eye(45), sp.csr_array(dense)
    expected = gram @ rng.standard_normal(45)
    right_side, solution = np.pad(expected, (0, WIDE)), np.zeros(45 + WIDE)
    csr = rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data
    by_normal_equations(is_banded, csr, dense.shape, damping, right_side, solution, new_queue(1, 1))
    assert_allclose(gram @ solution[:45], expected, atol=1e-10)
