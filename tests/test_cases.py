"""Small inputs on which projection layers are known to go wrong, each with its right value."""

import copy
import gc
import io
import pickle
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.testing import assert_close

import torch_dykstra as td

pytestmark = pytest.mark.usefixtures("route")
inf, nan = np.inf, np.nan


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def random(*shape, seed=0):
    generator = torch.Generator(torch.empty(0).device).manual_seed(seed)
    return torch.randn(*shape, generator=generator, dtype=torch.float64)


def line_and_box(unit=1.0):
    return [(td.Box, -unit, unit), (td.Hyperplanes, [[0.5, 1]], [unit])]


GEOMETRY = {
    "only equalities": ([(td.Hyperplanes, [[1, 1]], [1])], [1, 1], [0.5, 0.5]),
    "padding rows": ([(td.Halfspaces, [[0, 0], [1, 0]], [0, 1])], [3, 2], [1, 2]),
    "a zero row that cannot hold": ([(td.Halfspaces, [[0, 0], [1, 0]], [-1, 1])], [3, 2], None),
    "an infinite bound": ([(td.Halfspaces, [[1, 0], [0, 1]], [inf, 1])], [3, 2], [3, 1]),
    "repeated and dependent rows": (
        [(td.Halfspaces, [[1, 0]] * 3, [1] * 3), (td.Hyperplanes, [[1, 1], [2, 2]], [1, 2])],
        [3, 0],
        [1, 0],
    ),
    "no interior": ([(td.Halfspaces, [[1, 1], [-1, -1]], [1, -1])], [2, 2], [0.5, 0.5]),
    "one point": ([(td.Box, 0, 1), (td.Hyperplanes, [[1, 1, 1]], [3])], [-5, 0, 2], [1, 1, 1]),
    "only just empty": ([(td.Box, 0, 1), (td.Hyperplanes, [[1, 1, 1]], [3.001])], [-5, 0, 2], None),
    "a narrow wedge": ([(td.Halfspaces, [[-1e-4, 1], [-1e-4, -1]], [0, 0])], [-1, 0.5], [0, 0]),
    "a narrower wedge": ([(td.Halfspaces, [[-1e-6, 1], [-1e-6, -1]], [0, 0])], [-1, 0.5], [0, 0]),
    "rows in different units": (
        [(td.Halfspaces, [[1e-8, 0], [1e8, 1e8]], [1e-8, 1e8])],
        [4, 2],
        [1, 0],
    ),
    "tiny units": (line_and_box(1e-9), [-1e-8, 1e-8], [0, 1e-9]),
    "a long stall": (line_and_box(), [-1e6, 10], [0, 1]),
    "feasible is not nearest": (line_and_box(), [0.5, 10], [0, 1]),
    "capped simplex": (
        [(td.Box, 0, 0.5), (td.Simplex, 1)],
        [0.9, 0.8, 0.1, -0.5],
        [0.5, 0.5, 0, 0],
    ),
    "clipping is not projecting": ([(td.Box, -inf, 1), (td.RateLimit, 1)], [[10], [0]], [[1], [0]]),
    "out of reach": ([(td.Box, -1, 1), (td.RateLimit, 0.2, [1.5])], [[0], [0]], None),
    "crossed row bounds": ([(td.Slabs, [[1, 1]], [2], [1])], [0, 0], None),
    "parallel planes": ([(td.Hyperplanes, [[1, 1], [1, 1]], [0, 1e-6])], [1, 2], None),
    "a negative total": ([(td.Simplex, -1)], [1, 2], None),
    "a total of zero": ([(td.Simplex, 0)], [1, -2], [0, 0]),
    "all zeros": ([(td.Box, 0, 1), (td.Hyperplanes, [[1, 1]], [0])], [0, 0], [0, 0]),
    "a far set": ([(td.Halfspaces, [[-1, -1]], [-2e12])], [0, 0], [1e12, 1e12]),
    "huge bounds": (
        [(td.Box, -1e300, 1e20), (td.Slabs, [[1, 1]], [1], [1e30])],
        [0, 0],
        [0.5, 0.5],
    ),
}


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize("case", GEOMETRY)
def test_geometry(case, sparse):
    recipes, z, expected = GEOMETRY[case]
    leaves, sets = [tensor(z)], []
    for kind, *values in recipes:
        given = [tensor(value) for value in values]
        leaves += given
        if sparse and kind in (td.Halfspaces, td.Hyperplanes, td.Slabs):
            given[0] = given[0].to_sparse()
        sets.append(kind(*given))
    result = td.solve(leaves[0], *sets)
    if expected is None:
        assert result.status == td.Status.INFEASIBLE
        assert result.x.isfinite().all()
    else:
        assert result.converged and result.cycles < 200
        scale = np.abs(expected).max() or 1
        np.testing.assert_allclose(result.x.detach().cpu(), expected, rtol=0, atol=1e-8 * scale)
    assert all(each.isfinite().all() for each in torch.autograd.grad(result.x.sum(), leaves))
    if result.x.is_cpu:
        assert torch.equal(td.solve(leaves[0], *sets).x, result.x)


def wedge(angle):
    return td.solve(tensor([-1, 0.5]), td.Halfspaces([[-angle, 1], [-angle, -1]], 0))


def test_a_very_narrow_wedge_is_still_solved():
    assert wedge(1e-7).converged and wedge(1e-7).x.abs().max() < 1e-9


@pytest.mark.parametrize("angle", [1e-8, 1e-9])
def test_a_wedge_too_narrow_to_resolve_is_never_called_empty_or_solved_wrongly(angle):
    result = wedge(angle)
    is_right = result.converged and result.x.abs().max() < 1e-6
    assert is_right or (result.status == td.Status.MAX_CYCLES and result.cycles < 200)


def test_an_infinite_bound_gets_no_gradient():
    b = tensor([inf, 1])
    td.project(tensor([3, 2]), td.Halfspaces(np.eye(2), b)).sum().backward()
    assert_close(b.grad, torch.tensor([0.0, 1.0], dtype=torch.float64))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_point_inside_is_returned_with_the_identity_as_jacobian(form):
    layer = td.DykstraProjection(td.Box(-1, 1), td.Halfspaces(form([[1.0, 2, 3]]), 1))
    z = tensor([0.3, -0.2, 0.1])
    assert torch.equal(layer(z), z)
    assert torch.equal(torch.autograd.functional.jacobian(layer, z), torch.eye(3).double())


@pytest.mark.parametrize("rows", [[], [td.Halfspaces([[1.0]], 5)]])
def test_rounding_at_the_edge_of_reach_is_not_emptiness(rows):
    for previous in ([1.2], torch.tensor([1.2])):
        x = td.project(torch.zeros(2, 1), td.Box(-1, 1), td.RateLimit(0.2, previous), *rows)
        assert_close(x, torch.tensor([[1], [0.8]]))
        assert (x <= 1).all()


def test_crossed_bounds_in_one_sample():
    z = random(2, 3)
    result = td.solve(z, td.Box(lower=[[0], [2]], upper=1))
    assert result.status.tolist() == [td.Status.CONVERGED, td.Status.INFEASIBLE]
    assert torch.equal(result.x[0], z[0].clamp(0, 1))


def limits(bound):
    return td.Box(-1, 1), td.RateLimit(0.3, previous=bound)


def rows(bound):
    return td.Box(-1, 1), td.Slabs(
        random(2, 6, seed=3) / 9, bound[..., :2] - 1, bound[..., :2], ndim=2
    )


def coupled(bound):
    return *limits(bound), td.Slabs([[1, 1, -1]], -1.5, 1.5)


KINDS = pytest.mark.parametrize("kind", [limits, rows, coupled])


def value_and_gradients(kind, z, bound, weight=1.0):
    z, bound = z.detach().requires_grad_(), bound.detach().requires_grad_()
    x = td.project(z, *kind(bound), on_failure="ignore")
    return x, *torch.autograd.grad(x, (z, bound), weight * random(2, 3, seed=9).expand_as(x))


@KINDS
def test_bad_samples_do_not_touch_the_others(kind):
    z, bound = random(6, 2, 3), 0.1 * random(6, 3, seed=1)
    bound[1], z[2, 0, 0], z[3, 1, 1], bound[4, 0] = -50, nan, inf, nan
    assert td.solve(z, *kind(bound)).status.tolist() == [0, 3, 4, 4, 4, 0]
    x, *gradients = value_and_gradients(kind, z, bound)
    assert x[1].isfinite().all() and x[2:5].isnan().all()
    assert all(gradient.isfinite().all() for gradient in gradients)
    for i in (0, 5):
        assert_close([t[i] for t in (x, *gradients)], value_and_gradients(kind, z[i], bound[i]))
    assert td.project(z[2:], *kind(bound[2:]))[0].isnan().all()  # NaN raises nothing


@KINDS
def test_a_nan_gradient_stays_in_its_sample(kind):
    z, incoming = random(3, 2, 3).requires_grad_(), random(3, 2, 3, seed=1)
    x = td.project(0.3 * z, *kind(0.1 * random(3, 3)))
    (clean,) = torch.autograd.grad(x, z, incoming, retain_graph=True)
    incoming[1] = nan
    (spoilt,) = torch.autograd.grad(x, z, incoming)
    assert_close(spoilt[::2], clean[::2])
    assert spoilt[1].isnan().any()


def test_a_nan_sample_leaves_a_shared_matrix_a_finite_gradient():
    A, z = random(2, 3).requires_grad_(), 3 * random(4, 3, seed=1)
    z[0] = nan
    gradients = [
        torch.autograd.grad(td.project(p, td.Halfspaces(A, 0)).sum(), A) for p in (z, z[1:])
    ]
    assert_close(*gradients)


@KINDS
def test_a_shared_tensor_gets_the_sum_of_the_gradients(kind):
    z, bound = random(8, 2, 3), 0.1 * random(3)
    alone = [value_and_gradients(kind, sample, bound)[2] for sample in z]
    assert_close(value_and_gradients(kind, z, bound)[2], sum(alone))


@KINDS
@pytest.mark.parametrize("weight", [1e-12, 1e12])
def test_backward_is_linear(kind, weight):
    given = random(4, 2, 3), 0.1 * random(4, 3)
    scaled = value_and_gradients(kind, *given, weight)[1:]
    assert_close([each / weight for each in scaled], value_and_gradients(kind, *given)[1:])


@KINDS
def test_views_are_read_as_if_contiguous_and_left_unchanged(kind):
    bound = (0.1 * random(3, 1)).expand(3, 4).T
    for z in (
        random(3, 2, 4).permute(2, 1, 0),
        random(8, 2, 6)[::2, :, 1::2],
        random(3).expand(4, 2, 3),
    ):
        before = z.clone(), bound.clone()
        plain = value_and_gradients(kind, z.contiguous(), bound.contiguous())
        assert_close(value_and_gradients(kind, z, bound), plain)
        assert torch.equal(z, before[0]) and torch.equal(bound, before[1])


@KINDS
def test_two_calls_then_backward(kind):
    bound = 0.1 * random(3)
    layer, points = td.DykstraProjection(*kind(bound)), [random(2, 3, seed=s) for s in (1, 2)]
    outputs = [layer(z.requires_grad_()) for z in points]
    gradients = torch.autograd.grad(outputs, points, [random(2, 3, seed=9)] * 2)
    assert_close(gradients, [value_and_gradients(kind, z, bound)[1] for z in points])


@KINDS
@pytest.mark.parametrize("batch", [(), (4,), (2, 2)])
def test_the_output_may_be_changed_in_place(kind, batch):
    z, bound = random(*batch, 2, 3).requires_grad_(), 0.1 * random(3)
    x = td.project(z, *kind(bound)).mul_(random(2, 3, seed=9))
    assert_close(torch.autograd.grad(x.sum(), z)[0], value_and_gradients(kind, z, bound)[1])


@KINDS
def test_an_empty_batch(kind):
    x, in_z, in_bound = value_and_gradients(kind, random(0, 2, 3), random(3))
    assert x.shape == in_z.shape == (0, 2, 3) and not in_bound.any()
    result = td.solve(x, *kind(random(3)))
    for field in (result.status, result.violation, result.distance, result.error_bound):
        assert field.shape == (0,)


def test_no_rows_and_no_sets():
    z = random(2, 3).requires_grad_()
    A, b = tensor(np.zeros((0, 3))), tensor([])
    for sets in ([], [td.Halfspaces(A, b)], [td.Halfspaces(scipy.sparse.csr_array((0, 3)), b)]):
        result = td.solve(z, *sets)
        assert torch.equal(result.x, z) and result.converged.all() and not result.violation.any()
        result.x.backward(z)
        assert torch.equal(z.grad, z)
        z.grad = None


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype):
    z = tensor([-1000, -1001, -1003] if dtype == torch.float16 else [-200, -201, -203], dtype)
    x = td.project(z, td.Simplex())
    assert_close(x, tensor([1, 0, 0], dtype), rtol=0, atol=1e-9)
    assert torch.autograd.grad(x[0], z)[0].dtype == dtype


def test_masked_logits():
    z = tensor([0, -inf, 0])
    x = td.project(z, td.Simplex(), divergence=td.KL(log_input=True))
    assert_close(x, tensor([0.5, 0, 0.5]))
    assert_close(torch.autograd.grad(x[0], z)[0], tensor([0.25, 0, -0.25]))


def test_integer_sets_are_accepted_but_not_an_integer_z():
    for A in (torch.tensor([[1, 1]]), torch.tensor([[1, 1]]).to_sparse(), np.array([[1, 1]])):
        sets = td.Halfspaces(A, torch.tensor([1])), td.Box(torch.tensor(0), torch.tensor([2, 2]))
        result = td.solve(tensor([1, 1]), *sets)
        assert_close(result.x, tensor([0.5, 0.5]))
        assert result.violation < 1e-12
    with pytest.raises(TypeError, match=r"z must have a floating-point dtype.*int64"):
        td.project(torch.tensor([1, 1]), *sets)


def test_mixed_dtypes():
    z, b = tensor([1, 1], torch.float32), tensor([1])
    x = td.project(z, td.Halfspaces(np.ones((1, 2)), b))
    assert x.dtype == torch.float32
    assert [each.dtype for each in torch.autograd.grad(x.sum(), (z, b))] == [z.dtype, b.dtype]


def test_python_numbers_lose_no_precision():
    assert td.project(tensor([1]), td.Box(upper=0.1)).item() == 0.1


@pytest.mark.parametrize("layout", ["dense", "coo", "csr"])
@pytest.mark.parametrize("change", ["step", "data", "load"])
def test_a_changed_matrix_takes_effect(change, layout):
    def build(A):
        A = {"dense": A.clone, "coo": A.to_sparse, "csr": A.to_sparse_csr}[layout]()
        return td.DykstraProjection(td.Hyperplanes(nn.Parameter(A), 1.0))

    layer, z = build(random(2, 4)), random(5, 4, seed=1)
    (A,), before = layer.parameters(), layer(z)
    if change == "step":
        before.sum().backward()
        assert A.grad.layout == A.layout
        torch.optim.SGD([A], lr=0.1).step()
    elif change == "data":
        (A.data if layout == "dense" else A.data.values()).mul_(2)
    else:
        layer.load_state_dict(build(random(2, 4, seed=2)).state_dict())
    assert not torch.allclose(layer(z), before)
    assert_close(layer(z), build(A.detach().to_dense())(z))


def saved_and_loaded(layer):
    file = io.BytesIO()
    torch.save(layer, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("form", ["dense", "scipy", "coo", "csr", "graph"])
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), saved_and_loaded]
)
def test_copies_after_a_forward_pass(clone, form):
    A, z = random(2, 3), 2 * random(4, 3, seed=1)
    forms = {"dense": A, "scipy": scipy.sparse.csc_matrix(A.cpu()), "coo": A.to_sparse()}
    forms |= {"csr": A.to_sparse_csr(), "graph": 1 * A.clone().requires_grad_()}
    layer = td.DykstraProjection(td.Box(-1, 1), td.Halfspaces(forms[form], 0.1), max_cycles=99)
    x = layer(z)
    twin = clone(layer)
    assert_close(twin(z), x)
    assert twin.options == layer.options


@pytest.mark.slow
def test_long_training_keeps_memory_flat(route):
    steps = 10_000 if route == "kernels" else 100
    weight, z = nn.Parameter(random(3, 3)), random(2, 2, 3)
    layer = td.DykstraProjection(td.Halfspaces([[1, 1, 1]], 0.5))

    def train(count):
        for _ in range(count):
            loss = (layer(z @ weight, td.Box(-1, 1)) - 2).square().mean()
            weight.data -= 0.01 * torch.autograd.grad(loss, weight)[0]
        gc.collect()
        sys._clear_type_cache()  # It keeps up to 4,096 of the names that torch looks up from C.
        return len(gc.get_objects())

    before = train(10)
    assert train(steps - steps // 20) - before < 50
    tracemalloc.start()
    train(steps // 20)
    sys._clear_type_cache()  # it keeps a bounded number of the names that torch looks up
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 20_000 and weight.isfinite().all()
