"""Empty sets, NaN and exhausted budgets: each is reported, and harms no other sample."""

import math

import pytest
import torch
from cycle_cases import ALL, Below, Cube, close, line_and_box, normal, random_polyhedra, tensor

import torch_dykstra as td

EMPTY = {
    "crossed bounds": [td.Box(2, 1)],
    "a bound at infinity": [td.Box(math.inf)],
    "a zero row": [td.Halfspaces([[0, 0, 0], [1, 0, 0]], [-1, 1])],
    "only just": [td.Box(0, 1), td.Hyperplanes([[1, 1, 1]], [3.001])],
    "parallel planes": [td.Hyperplanes([[1, 1, 0], [2, 2, 0]], [1, 3])],
    "negative total": [td.Simplex(-1)],
    "negative radius": [td.Ball(-1)],
    "two balls": [td.Ball(), td.Ball(1, [2.1, 0, 0])],
    "ball and halfspace": [td.Ball(), td.Halfspaces([[0, 3, 4]], [-5.001])],
    "ball and box": [td.Ball(), td.Box(0.6, 2)],
    "cone and halfspace": [td.SecondOrderCone(), td.Halfspaces([[1, 0, 0]], [-0.5])],
    "user-written": [Cube(1.0), Below(tensor([1, 1, 0]), tensor(-2.5))],
}


@pytest.mark.parametrize("method", ["auto", *ALL])
@pytest.mark.parametrize("name", EMPTY)
def test_empty_sets_are_proved_empty(name, method):
    z = normal(0, 4, 3).requires_grad_()
    result = td.solve(z, *EMPTY[name], method=method, history=True)
    assert (result.status == td.Status.INFEASIBLE).all() and (result.cycles <= 512).all()
    assert result.x.isfinite().all()
    assert torch.autograd.grad(result.x.sum(), z)[0].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_correlation_matrix_has_a_large_entry(dtype):
    lower, upper = torch.eye(3) * 2 - 1, torch.full((3, 3), 2.0) - torch.eye(3)
    lower[0, 1] = 1.2
    result = td.solve(normal(0, 3, 3).to(dtype), td.PositiveSemidefinite(), td.Box(lower, upper))
    assert result.status == td.Status.INFEASIBLE


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["auto", "fast_forward", "map"])
@pytest.mark.parametrize(
    "sets",
    [
        [td.Ball(), td.Ball(1, [2, 0])],
        [td.Ball(), td.Halfspaces([[3, 4]], [-5])],
        [Below(tensor([-1e-4, 1]), tensor(-1)), Below(tensor([-1e-4, -1]), tensor(-1))],
        [td.SecondOrderCone(), td.Halfspaces([[0.9999, -1]], [-1e-3]), td.Ball(1e3)],
    ],
    ids=["touching balls", "a tangent", "a distant wedge", "a thin slice of a cone"],
)
def test_thin_sets_are_never_called_empty(sets, method, dtype):
    result = td.solve(3 * normal(1, 16, 2).to(dtype), *sets, method=method, max_cycles=130)
    assert (result.status != td.Status.INFEASIBLE).all()


@pytest.mark.parametrize(
    "options", [{}, *({"method": m} for m in ALL), {"gradient": "unrolled"}], ids=str
)
def test_a_sample_is_alone(options, route):
    z = 2 * normal(3, 6, 3)
    z[1, 0], z[2, 1] = math.nan, math.inf
    radii = tensor([1, 1, 1, math.nan, 0.1, 1.2])

    def run(chosen):
        inputs = [
            t.clone().requires_grad_() for t in (z[chosen], radii[chosen], tensor([[1, 2, 2]]))
        ]
        sets = td.Ball(inputs[1]), td.Halfspaces(inputs[2], [-1.0])
        result = td.solve(inputs[0], *sets, **options)
        sound = (result.status <= td.Status.FEASIBLE)[:, None]
        return result, torch.autograd.grad(result.x, inputs, sound * tensor([1, 2, -1]))

    result, gradients = run([0, 1, 2, 3, 4, 5])
    assert result.status[1:5].tolist() == [td.Status.NOT_FINITE] * 3 + [td.Status.INFEASIBLE]
    assert result.x[1:4].isnan().all() and all(each.isfinite().all() for each in gradients)
    shared = 0
    for i in (0, 5):
        alone, own = run([i])
        assert alone.cycles == result.cycles[i]
        close(result.x[i], alone.x[0], atol=1e-12)
        close(gradients[0][i], own[0][0])
        close(gradients[1][i], own[1][0])
        shared = shared + own[2]
    close(gradients[2], shared)


@pytest.mark.parametrize("divergence", [None, td.Euclidean([1.0, 2.0]), td.KL()], ids=str)
@pytest.mark.parametrize(
    "make",
    [
        lambda v: td.Box(upper=v),
        lambda v: td.Simplex(v[:, 0]),
        lambda v: td.Halfspaces([[1, 1]], v),
        lambda v: td.Hyperplanes(v.expand(2, 2)[:, None], [1]),
        lambda v: td.Slabs(v.expand(2, 2)[:, None], 0, 1),
    ],
)
def test_nan_in_a_set_marks_its_sample(make, divergence):
    z, convex = tensor([[1, 2], [1, 2]]), make(tensor([[1], [math.nan]]))
    result = td.solve(z, convex, method="dykstra", divergence=divergence)
    assert result.status.tolist() == [td.Status.CONVERGED, td.Status.NOT_FINITE]


def test_a_step_that_diverges_keeps_a_finite_iterate():
    z, sets, _ = random_polyhedra(0, 5, 4)
    result = td.solve(z.requires_grad_(), *sets, method="dykstra", beta=50.0, max_cycles=300)
    assert (result.status == td.Status.MAX_CYCLES).all() and result.x.isfinite().all()
    assert torch.autograd.grad(result.x.sum(), z)[0].isfinite().all()


def test_the_back_ends_agree_on_every_cycle():
    z, sets = tensor([[-50, 10], [0.5, 3], [0, 1]]), line_and_box()
    for method in ALL:
        free = td.solve(z, *sets, method=method, history=True)
        with td.backend("torch"):
            masked = td.solve(z, *sets, method=method, history=True)
        assert torch.equal(free.cycles, masked.cycles)
        assert torch.equal(free.history.x, masked.history.x)
