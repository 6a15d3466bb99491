"""The factor of the equalities that a batch shares."""

from unittest import mock

import numpy as np
import pytest
import torch
from oracle import nearest
from spy import answered_by
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra.solvers import active_set
from torch_dykstra.solvers.active_set import solver


def draw(seed, *shape):
    return torch.tensor(np.random.default_rng(seed).standard_normal(shape))


def test_it_is_made_once_for_both_passes_and_later_calls():
    equalities, inequalities = draw(0, 2, 8, 30)
    with mock.patch.object(solver, "factorise", wraps=solver.factorise) as factorise:
        for seed in range(3):
            z = draw(seed + 1, 40, 30).requires_grad_()
            sets = td.Hyperplanes(equalities, draw(seed, 40, 8)), td.Halfspaces(inequalities, 3.0)
            with answered_by(active_set.SOLVER):
                (gradient,) = torch.autograd.grad(td.project(z, *sets).sum(), z)
            assert_close(gradient @ equalities.T, torch.zeros(40, 8, dtype=z.dtype))
    assert factorise.call_count == 1


@pytest.mark.parametrize("batch", [1, 3])
def test_it_follows_the_bounds_and_the_box_of_one_matrix(batch):
    matrix, z = draw(5, 70, 50), 3 * draw(6, batch, 50)
    matrix[1] = 2 * matrix[0]
    rows = np.vstack([matrix, np.eye(50)])
    for equalities, limit in [(slice(36), 1), (slice(36), None), (slice(34, 70), None), ([], 1)]:
        width = np.ones(70)
        width[equalities] = 0
        box = [] if limit is None else [td.Box(-limit, limit)]
        with answered_by(active_set.SOLVER):
            x = td.project(z, td.Slabs(matrix, -width, width), *box)
        upper = np.r_[width, np.full(50, limit or np.inf)]
        expected = np.stack([nearest(each, rows, -upper, upper) for each in z.numpy()])
        assert_close(x, torch.tensor(expected), atol=1e-9, rtol=0)
