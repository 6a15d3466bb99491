"""The implicit derivative of a polyhedron, against finite differences."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_dykstra as td

pytestmark = pytest.mark.usefixtures("route")


def random(*shape, seed=0):
    generator = torch.Generator(torch.empty(0).device).manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def positive(*shape, seed=0):
    return 0.2 + 0.2 * random(*shape, seed=seed).abs()


def sparse(values):
    places = torch.tensor([[0, 0, 1, 1, 0], [0, 2, 1, 3, 3]])
    return torch.sparse_coo_tensor(places, values, (2, 4), check_invariants=True)


def limits(lower, upper, rate, previous, fall):
    return [td.Box(-2 * lower, 2 * upper), td.RateLimit(rate, 0.1 * previous, fall=fall)]


def limit_values(*lead):
    return [
        positive(*lead, 3, 4),
        positive(4, seed=1),
        positive(*lead, 3, 1, seed=2),
        random(*lead, 4),
        positive(),
    ]


# Each entry: how to build the sets, and the tensors to build them from. z is (2, 3, 4).
SETS = {
    "box": (lambda a, b: [td.Box(-a, b)], lambda: [positive(4), positive(2, 1, 4, seed=1)]),
    "halfspaces": (lambda A, b: [td.Halfspaces(A, b)], lambda: [random(5, 4), positive(5)]),
    "halfspaces per sample": (
        lambda A, b: [td.Halfspaces(A, b)],
        lambda: [random(2, 3, 5, 4), positive(3, 5)],
    ),
    "halfspaces partly shared": (
        lambda A, b: [td.Halfspaces(A, b)],
        lambda: [random(2, 1, 5, 4), positive()],
    ),
    "hyperplanes": (lambda A, b: [td.Hyperplanes(A, b)], lambda: [random(2, 4), random(2, 3, 2)]),
    "slabs and box": (
        lambda A, a, b, c: [td.Slabs(A, -a, b), td.Box(-2 * c, 1)],
        lambda: [random(3, 2, 4), positive(2), positive(2, 1, 2), positive(4)],
    ),
    "flattened": (
        lambda A, b: [td.Halfspaces(A, b, ndim=2)],
        lambda: [random(2, 5, 12), positive(5)],
    ),
    "sparse": (
        lambda v, b: [td.Slabs(sparse(v), -b, b), td.Box(-1, 1)],
        lambda: [random(5), positive(2)],
    ),
    "simplex": (lambda t: [td.Simplex(4 * t)], lambda: [positive(2, 3)]),
    "simplex along time": (lambda t: [td.Simplex(4 * t, dim=1)], lambda: [positive(2, 1, 4)]),
    "limits": (limits, limit_values),
    "limits per sample": (limits, lambda: limit_values(2)),
    "two rate limits": (
        lambda a, u, b: [td.RateLimit(a, u), td.RateLimit(b, u + 0.1)],
        lambda: [positive(4), random(4), positive(3, 1, seed=1)],
    ),
    "coupled": (
        lambda A, b, *rest: [*limits(*rest), td.Halfspaces(A, b)],
        lambda: [random(2, 4, seed=5) * torch.tensor([1, 0, 1, 1]), positive(2), *limit_values(2)],
    ),
}


def problem(name):
    build, values = SETS[name]
    given = [t.requires_grad_() for t in (random(2, 3, 4, seed=11), *values())]
    return (lambda z, *values: td.project(z, *build(*values))), given


@pytest.mark.parametrize("name", SETS)
def test_first_derivatives(name, route):
    function, given = problem(name)
    forward = name != "sparse"  # PyTorch has no forward mode for sparse tensors
    assert gradcheck(function, given, check_forward_ad=forward, fast_mode=route != "kernels")


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SETS if name != "sparse"])
def test_second_derivatives(name):
    torch.manual_seed(0)
    assert gradgradcheck(*problem(name), fast_mode=True, check_fwd_over_rev=True)


@pytest.mark.parametrize("shape", [(), (4,), (3, 1)])
def test_weights(shape):
    def function(z, weights, A, *values):
        sets = *limits(*values), td.Halfspaces(A, 0.3), td.Box(upper=torch.inf)
        return td.project(z, *sets, divergence=td.Euclidean(weights))

    given = [random(3, 4, seed=11), positive(*shape), random(1, 4), *limit_values()]
    assert gradcheck(function, [t.requires_grad_() for t in given], fast_mode=True)


def test_the_surrogate_does_not_vanish_at_a_vertex():
    z = torch.tensor([4.0, 5.0], dtype=torch.float64)

    def jacobian(z, gradient):
        layer = td.DykstraProjection(td.Box(-1, 1), gradient=gradient)
        assert torch.equal(layer(z), z.clamp(-1, 1))
        return torch.autograd.functional.jacobian(layer, z)

    away = torch.tensor([0.6, 0.8], dtype=torch.float64)
    assert not jacobian(z, "exact").any()
    assert_close(jacobian(z, "surrogate"), torch.eye(2) - away.outer(away))
    assert_close(jacobian(0.1 * z, "surrogate"), torch.eye(2, dtype=torch.float64))


def test_the_surrogate_leaves_the_sets_their_exact_gradients():
    b, z = positive(5).requires_grad_(), random(3, 4)
    sets = [td.Halfspaces(random(5, 4), b)]
    found = [td.project(z, *sets, gradient=kind).sum() for kind in ("exact", "surrogate")]
    assert_close(*[torch.autograd.grad(each, b) for each in found])


def test_saved_memory_does_not_grow_with_the_cycles():
    def saved(distance):
        sizes, z = [], torch.tensor([-distance, 10.0], dtype=torch.float64, requires_grad=True)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), id):
            result = td.solve(z, td.Box(-1, 1), td.Hyperplanes([[0.5, 1]], 1), method="dykstra")
        return sum(sizes), result.cycles

    (near, few), (far, many) = saved(1), saved(60)
    assert many > few + 100 and 0 < near == far
