"""Derivatives against finite differences, and every transform against eager mode."""

import io
from itertools import product

import pytest
import torch
from cycle_cases import ALL, EXACT, Below, Burg, Cube, Hedged, close, line_and_box, normal, tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torch_dykstra as td
from torch_dykstra.sets.sparse import SparseMatrix

Z, A = 2 * normal(0, 3, 4), normal(1, 2, 4)
PATTERN = torch.tensor([[0, 0, 1, 1], [0, 1, 2, 3]])
WEIGHTS = normal(2, 4).exp()


def sparse(values):
    return SparseMatrix(values, PATTERN, (2, 4))


# Each case is its inputs, and a function from all but z to the sets and the divergence.
CASES = {
    "ball": ([Z, tensor([1, 9, 0.5]), tensor([0.1] * 4)], lambda r, c: ([td.Ball(r, c)], None)),
    "ball and polyhedron": (
        [Z, tensor(1.0), tensor([-0.5] * 4), A, tensor([-0.3, -0.3])],
        lambda r, lo, A, b: ([td.Ball(r), td.Box(lo, 0.7), td.Halfspaces(A, b)], None),
    ),
    "cone and planes": (
        [Z, A[:1], tensor([0.3])],
        lambda A, b: ([td.SecondOrderCone(), td.Hyperplanes(A, b)], None),
    ),
    "semidefinite": (
        [normal(3, 3, 3), tensor([1.0])],
        lambda t: (
            [td.PositiveSemidefinite(), td.Hyperplanes(torch.eye(3).view(1, 9), t, 2)],
            None,
        ),
    ),
    "sparse slabs and simplex": (
        [Z, tensor([1, 2, 1, -1]), tensor([0.3, -0.2]), tensor([0.9, 0.3]), tensor(1.1)],
        lambda a, lo, up, t: ([td.Slabs(sparse(a), lo, up), td.Simplex(t), td.Ball(0.7)], None),
    ),
    "rate limit": (
        [Z, tensor(0.4), tensor([0.1, 0, -0.1, 0.2])],
        lambda rate, u: ([td.RateLimit(rate, u), td.Ball(0.9)], None),
    ),
    "user-written": (
        [Z, tensor(0.8), A[0], tensor(-0.3)],
        lambda size, a, b: ([Cube(size), Below(a, b)], None),
    ),
    "KL": (
        [Z, tensor(0.45), A[:1], tensor([-0.1]), tensor(1.0)],
        lambda up, A, b, t: ([td.Box(0, up), td.Halfspaces(A, b), td.Simplex(t)], td.KL(True)),
    ),
    "weighted": (
        [Z, WEIGHTS, A, tensor([0.3, 0.2])],
        lambda w, A, b: ([td.Box(upper=0.7), td.Halfspaces(A, b), td.Simplex()], td.Euclidean(w)),
    ),
    "Burg": (
        [Z.exp(), A[:1], tensor(0.45)],
        lambda A, up: ([td.Box(0, up), td.Halfspaces(A, -0.1), td.Simplex()], Burg()),
    ),
    "hedged": (
        [Z, tensor(2.0), tensor(0.6)],
        lambda k, up: ([td.Box(upper=up), td.Simplex()], Hedged(k)),
    ),
}


def case(name, **options):
    inputs, make = CASES[name]

    def project(z, *arguments):
        sets, divergence = make(*arguments)
        return td.project(z, *sets, divergence=divergence, **options)

    return project, tuple(t.clone().requires_grad_() for t in inputs)


def gradients(project, inputs):
    x = project(*inputs)
    return x, *torch.autograd.grad(x, inputs, normal(9, *x.shape).to(x))


def agree(actual, expected, atol=1e-6):
    torch.testing.assert_close(actual, expected, atol=atol, rtol=0)


@pytest.mark.parametrize("name", CASES)
def test_gradcheck(name):
    project, inputs = case(name, tol=1e-13, method="accelerated" if name == "weighted" else "auto")
    # A constraint that is never active would pass with any derivative of zero.
    assert all(each.any() for each in gradients(project, inputs))
    assert torch.autograd.gradcheck(project, inputs, fast_mode=True, atol=1e-6, rtol=1e-5)
    assert torch.autograd.gradgradcheck(project, inputs, fast_mode=True, atol=1e-6, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["exact", "unrolled"])
@pytest.mark.parametrize("name", CASES)
def test_the_textbook_cycle_has_the_same_gradient(name, gradient):
    expected = gradients(*case(name))
    agree(gradients(*case(name, method="dykstra", gradient=gradient, tol=1e-11)), expected, 1e-5)


@pytest.mark.parametrize("gradient", ["exact", "unrolled"])
@pytest.mark.parametrize("method", ["auto", *EXACT[1:]])
def test_every_method_has_the_same_gradient(method, gradient):
    name = "ball and polyhedron"
    agree(gradients(*case(name, method=method, gradient=gradient)), gradients(*case(name)), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        *product(["ball and polyhedron"], ["auto", *ALL]),
        *product(["KL", "hedged", "weighted", "sparse slabs and simplex"], ["dykstra", "map"]),
        ("weighted", "parallel"),
        ("cone and planes", "dykstra"),
    ],
)
def test_unrolling_differentiates_a_run_that_was_cut_short(name, method):
    options = {"gradient": "unrolled", "tol": 0, "max_cycles": 3, "on_failure": "ignore"}
    project, inputs = case(name, method=method, **options)
    assert torch.autograd.gradcheck(project, inputs, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("name", ["ball and polyhedron", "semidefinite", "KL"])
def test_single_precision_and_the_torch_back_end(name, route):
    project, inputs = case(name)
    single = tuple(t.detach().to(tensor(0).device).float().requires_grad_() for t in inputs)
    found = [each.cpu().double() for each in gradients(project, single)]
    agree(found, list(gradients(project, inputs)), 2e-3)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_backward_is_linear(factor):
    project, inputs = case("ball and polyhedron")
    scaled = gradients(lambda *given: factor * project(*given), inputs)
    agree([each / factor for each in scaled], list(gradients(project, inputs)), 1e-10)


def test_backward_keeps_the_same_tensors_however_many_cycles_ran():
    def saved(cycles):
        sizes, z = [], tensor([-50, 10]).requires_grad_()
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), print):
            td.solve(z, *line_and_box(), method="dykstra", tol=0, max_cycles=cycles)
        return sizes

    assert saved(3) == saved(100) != []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("ball", "ball and polyhedron", "semidefinite", "KL")),
        *((name, {}) for name in ("user-written", "hedged")),
        ("ball and polyhedron", {"method": "map"}),
    ],
    ids=str,
)
def test_functional_transforms(name, options):
    project, inputs = case(name, **options)
    inputs, every = tuple(t.detach() for t in inputs), tuple(range(len(inputs)))
    jacobian = torch.autograd.functional.jacobian(project, inputs)
    agree(torch.func.jacrev(project, every)(*inputs), jacobian)
    agree(torch.func.jacfwd(project, every)(*inputs), jacobian)

    def loss(*given):
        return project(*given).cumsum(-1).square().sum()

    agree(torch.func.hessian(loss, every)(*inputs), torch.autograd.functional.hessian(loss, inputs))
    stacks = [torch.stack([t, 1.05 * t]) for t in inputs]
    for mapped in (every, (0,), (1,)):
        dims = tuple(0 if i in mapped else None for i in every)
        given = [stacks[i] if i in mapped else inputs[i] for i in every]
        both = torch.func.grad_and_value(loss, every)
        found, values = torch.vmap(both, dims)(*given)
        expected = both(*(t if d is None else t[1] for t, d in zip(given, dims, strict=True)))
        agree((tuple(each[1] for each in found), values[1]), expected)


@pytest.mark.parametrize("name", ["ball and polyhedron", "user-written", "hedged"])
def test_checkpointing_and_inference_mode(name):
    project, inputs = case(name)
    expected = gradients(project, inputs)
    runs = []

    def counted(*given):
        runs.append(given)
        return project(*given)

    agree(gradients(lambda *t: checkpoint(counted, *t, use_reentrant=False), inputs), expected)
    assert len(runs) == 2
    with torch.inference_mode():
        close(project(*(t.clone() for t in inputs)), expected[0].detach())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "compiler"),
    [
        ("ball and polyhedron", {}, "inductor"),
        *((name, {}, "aot_eager") for name in ("ball", "semidefinite", "KL")),
        ("weighted", {"method": "hybrid"}, "aot_eager"),
        ("cone and planes", {"method": "map"}, "aot_eager"),
    ],
    ids=str,
)
def test_one_graph_with_a_changing_batch(name, options, compiler):
    torch._dynamo.reset()
    project, inputs = case(name, **options)
    compiled = torch.compile(project, fullgraph=True, backend=compiler)
    agree(gradients(compiled, inputs), gradients(project, inputs))
    if name in ("KL", "cone and planes"):
        inputs = (normal(5, 5, 4).requires_grad_(), *inputs[1:])
        agree(gradients(compiled, inputs), gradients(project, inputs))


@pytest.mark.parametrize("method", ["auto", "map"])
def test_export_save_and_load(method):
    layer = td.DykstraProjection(td.Ball(), td.Halfspaces(A, [0.1, 0.2]), method=method)
    file, batch = io.BytesIO(), torch.export.Dim("batch")
    torch.export.save(torch.export.export(layer, (Z,), dynamic_shapes=({0: batch},)), file)
    inputs = (normal(5, 6, 4).requires_grad_(),)
    agree(gradients(torch.export.load(file).module(), inputs), gradients(layer, inputs))


def test_a_user_written_set_breaks_the_graph_or_says_why_it_cannot():
    layer, inputs = td.DykstraProjection(Cube(0.8), td.Ball()), (Z.clone().requires_grad_(),)
    torch._dynamo.reset()
    agree(gradients(torch.compile(layer, backend="aot_eager"), inputs), gradients(layer, inputs))
    torch._dynamo.reset()
    with pytest.raises(Exception, match="user-written Cube cannot be part of a graph"):
        torch.compile(layer, fullgraph=True, backend="aot_eager")(Z)
    with pytest.raises(NotImplementedError, match="user-written Cube"):
        torch.export.export(layer, (Z,))


class Reads(TorchDispatchMode):
    """Counts the operations that would make the host wait for a device."""

    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        self.count += operation.overloadpacket.__name__ in ("_local_scalar_dense", "nonzero")
        return operation(*arguments, **(keywords or {}))


@pytest.mark.parametrize("method", [*EXACT, "map"])
@pytest.mark.parametrize("name", ["ball and polyhedron", "KL"])
def test_the_torch_back_end_does_not_wait_in_each_cycle(name, method):
    project, inputs = case(name, method=method, tol=0, max_cycles=31, on_failure="ignore")
    with td.backend("torch"), Reads() as reads:
        project(*inputs)
    assert 0 < reads.count <= 12


@pytest.mark.parametrize("name", CASES)
def test_no_tensor_is_made_on_the_default_device(name):
    inputs, make = CASES[name]
    inputs = [t.clone().requires_grad_() for t in inputs]
    sets, divergence = make(*inputs[1:])
    with td.backend("torch"), torch.device("meta"):
        result = td.solve(inputs[0], *sets, divergence=divergence, method="hybrid", max_cycles=9)
        found = torch.autograd.grad(result.x.sum(), inputs)
    assert all(each.isfinite().all() for each in found)
