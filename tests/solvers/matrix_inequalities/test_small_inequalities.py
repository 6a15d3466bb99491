"""The kernel for small matrix inequalities, against the cone's own projection."""

import pytest
import torch
from networks import random
from spy import answered_by
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra.solvers.matrix_inequalities import SOLVER

ORDER = 3


def symmetric_basis():
    """Orthonormal, so that a projection of the coefficients is one of the matrix."""
    rows, columns = torch.tril_indices(ORDER, ORDER)
    basis = torch.zeros(len(rows), ORDER, ORDER, dtype=torch.float64)
    basis[range(len(rows)), rows, columns] = basis[range(len(rows)), columns, rows] = 1
    return torch.nn.functional.normalize(basis.flatten(1)).T


def projected(z, basis, offset):
    matrices = (z @ basis.T + offset).unflatten(-1, (ORDER, ORDER))
    values, vectors = torch.linalg.eigh(matrices)
    return ((vectors * values.clamp(min=0)[:, None] @ vectors.mT).flatten(1) - offset) @ basis


def inequality(matrix, offset):
    return td.Preimage(td.PositiveSemidefinite(), matrix, offset, shape=(ORDER, ORDER))


@pytest.mark.parametrize("is_shared", [True, False])
def test_one_matrix_with_other_batches_and_offsets(is_shared):
    basis = symmetric_basis()
    for count in (4, 1, 7):
        z, offset = random(count, 6, seed=count), random(count, 6, seed=9) @ basis.T
        scales = 1 + torch.arange(count)[:, None]
        given = (basis, offset) if is_shared else (scales[..., None] * basis, scales * offset)
        with answered_by(SOLVER):
            x = td.project(z, inequality(*given))
        assert_close(x, projected(z, basis, offset), atol=1e-11, rtol=0)


def test_a_matrix_that_float32_made_skew():
    basis, z = symmetric_basis(), random(8, 6)
    skewed = (basis * (1 + 5e-8 * random(9, 6, seed=1))).float()
    assert not skewed.view(ORDER, ORDER, 6).equal(skewed.view(ORDER, ORDER, 6).transpose(0, 1))
    with answered_by(SOLVER):
        x = td.project(z.float(), inequality(skewed, torch.eye(ORDER).flatten()))
    assert_close(x, projected(z, basis, torch.eye(ORDER).flatten()).float())
