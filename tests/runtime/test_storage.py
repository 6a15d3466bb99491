"""The kernels read tensors through NumPy, which must leave no mark on the caller's storage."""

import numpy as np
import pytest
import scipy.sparse
import torch
from networks import random
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra.runtime.storage import array, output_like

LOGITS = {"divergence": td.KL(log_input=True)}
CASES = {
    "box": lambda u, A: ([td.Box(-u, u)], {}),
    "rate limits": lambda u, A: ([td.Box(upper=u), td.RateLimit(0.3, previous=0 * u)], {}),
    "one row": lambda u, A: ([td.Box(upper=u), td.Simplex()], {}),
    "l1 ball": lambda u, A: ([td.L1Ball(u[0])], {}),
    "monotone": lambda u, A: ([td.Monotone()], {"divergence": td.Euclidean(u)}),
    "dense rows": lambda u, A: ([td.Box(upper=u), td.Halfspaces(A, u)], {}),
    "sparse rows": lambda u, A: ([td.Halfspaces(scipy.sparse.eye_array(4, k=1), u)], {}),
    "rows and a ball": lambda u, A: ([td.Ball(), td.Halfspaces(A, u)], {}),
    "entropy": lambda u, A: ([td.Simplex(), td.Halfspaces(A.abs() / 9, u)], LOGITS),
    "cycles": lambda u, A: ([td.Box(upper=u), td.Halfspaces(A, u)], {"method": "dykstra"}),
}


def assert_resizable(*tensors):
    assert [t.untyped_storage().resizable() for t in tensors] == [True] * len(tensors)


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("shape", [(4, 4), (2, 3, 4)])
@pytest.mark.parametrize("case", CASES)
def test_all_that_goes_in_or_comes_out_can_be_resized(case, shape, learned):
    u, A = (0.5 + random(4).abs()).requires_grad_(learned), random(4, 4, seed=1)
    sets, options = CASES[case](u, A)
    layer = td.DykstraProjection(*sets, **options)
    for _ in range(3):  # The last takes the plan, if there is one.
        z, g = random(*shape, seed=2).requires_grad_(), random(*shape, seed=3)
        x = layer(z)
        gradients = torch.autograd.grad(x, [z, u][: 1 + learned], g, retain_graph=True)
        assert_resizable(z, g, x, *gradients, *layer.buffers())
    result = layer.solve(z)
    assert_resizable(result.x, result.status, result.cycles, *result.duals, z, u, A)


def test_a_sets_copy_of_an_array_is_its_own():
    given = np.ones(3)
    box = td.Box(upper=given)
    given[0] = 5
    assert box.upper.resize_(9)[:3].tolist() == [1, 1, 1]


@pytest.mark.parametrize("case", ["rate limits", "one row", "dense rows"])
def test_a_parameter_may_be_freed_between_uses_as_fsdp_does(case):
    values, A, z = 0.5 + random(4).abs(), random(4, 4, seed=1), 2 * random(3, 4, 4, seed=2)
    u = torch.nn.Parameter(values.clone())
    layer, storage = td.DykstraProjection(*CASES[case](u, A)[0]), u.untyped_storage()
    expected = layer(z)
    (gradient,) = torch.autograd.grad(expected.sum(), u, retain_graph=True)

    def free_and_gather():
        storage.resize_(0)
        storage.resize_(values.nbytes)
        u.data.copy_(values)

    for tracking in (True, False, False, False, True):
        with torch.set_grad_enabled(tracking):
            x = layer(z)
        free_and_gather()
        assert_close(x, expected)
        if tracking:
            assert_close(torch.autograd.grad(x.sum(), u, retain_graph=True)[0], gradient)


def test_a_view_shares_memory_and_layout():
    tensor = random(4, 6)[1:, ::2].T
    view = array(tensor)
    tensor += 1
    assert view.tolist() == tensor.tolist()
    lazily_negated = torch.tensor([1 + 2j]).conj().imag
    assert array(lazily_negated).tolist() == [-2]


def test_a_freed_tensor_is_refused():
    tensor = random(4)
    tensor.untyped_storage().resize_(0)
    with pytest.raises(ValueError, match="its storage was freed"):
        array(tensor)


def test_a_large_output_can_be_resized():
    output = output_like(torch.empty(1).expand(2**10, 2**10 + 1)).fill_(1)
    assert output.is_contiguous()
    assert output.resize_(2**21)[: 2**20].all()
