"""Bregman projections against closed forms and CVXPY."""

import math
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
import torch
from cycle_cases import EXACT, Burg, Hedged, by_cvxpy, close, normal, tensor
from oracle import limit_rows, nearest

import torch_dykstra as td

LOGITS = td.KL(log_input=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1, 50, 1e4])
@pytest.mark.parametrize("convex", [td.Simplex(), td.Hyperplanes([[1] * 7], [1])], ids=type)
def test_a_simplex_gives_softmax(convex, size, dtype):
    z = (size * normal(0, 5, 7)).to(dtype).requires_grad_()
    x, expected = td.project(z, convex, divergence=LOGITS), z.softmax(-1)
    atol, seed = 10 * size * torch.finfo(dtype).eps, normal(1, 5, 7).to(dtype)
    close(x, expected, atol)
    close(*(torch.autograd.grad(each, z, seed)[0] for each in (x, expected)), 4 * atol)


def test_the_gradient_of_a_tiny_probability_is_relatively_exact():
    z = tensor([0, -1, -80]).requires_grad_()
    loss = td.project(z, td.Simplex(), td.Box(0, 1), divergence=LOGITS)[2].log()
    close(torch.autograd.grad(loss, z)[0], torch.autograd.grad(z.log_softmax(0)[2], z)[0])


@pytest.mark.parametrize("gradient", ["exact", "unrolled"])
@pytest.mark.parametrize("log_input", [True, False])
def test_masked_entries_stay_zero(log_input, gradient):
    z = tensor([[0, -math.inf, 0], [-math.inf] * 3])
    z = (z if log_input else z.exp()).requires_grad_()
    result = td.solve(z, td.Simplex(), divergence=td.KL(log_input), gradient=gradient)
    assert result.status.tolist() == [td.Status.CONVERGED, td.Status.INFEASIBLE]
    close(result.x, [[0.5, 0, 0.5], [0, 0, 0]], 1e-15)
    close(torch.autograd.grad(result.x[:, 0].sum(), z)[0], [[0.25, 0, -0.25], [0, 0, 0]])


@pytest.mark.parametrize("method", ["auto", *EXACT])
def test_two_simplices_give_sinkhorns_scaling(method, route):
    z, rows, columns = 2 * normal(0, 2, 4, 3), tensor([0.2, 0, 0.5, 0.3]), tensor([0.1, 0.6, 0.3])
    plan = z.exp()
    for _ in range(500):
        plan = plan * (rows / plan.sum(-1).clamp(min=1e-300))[..., None]
        plan = plan * (columns / plan.sum(-2))[:, None]
    sets = td.Simplex(rows), td.Simplex(columns, dim=-2)
    close(td.project(z, *sets, divergence=LOGITS, method=method), plan)


def test_transport_with_capacities():
    z, x = normal(1, 4, 4).exp(), cp.Variable((4, 4))
    sets = td.Box(upper=0.35), td.Simplex(), td.Simplex(dim=-2)
    result = td.solve(z, *sets, divergence=td.KL())
    rules = [x <= 0.35, x.sum(0) == 1, x.sum(1) == 1]
    cost = cp.sum(cp.kl_div(x, z.numpy()))
    close(result.x, by_cvxpy(x, cost, rules), 1e-6)
    close(result.distance, cost.value)
    close(sum(result.duals), z.log() - result.x.log())
    assert result.x.max() == 0.35


def mixed_sets(sparse):
    A = normal(2, 4, 6) * (normal(3, 4, 6) > -0.3)
    inside = tensor([0.1, 0.2, 0.3, 0.1, 0.2, 0.1])
    lower, upper = (
        A @ inside - tensor([0, 0.05, math.inf, 0.1]),
        A @ inside + tensor([0, 0.05, 0.02, 0.1]),
    )
    x = cp.Variable(6)
    finite = [0, 1, 3]
    rules = [A.numpy() @ x <= upper.numpy(), A[finite].numpy() @ x >= lower[finite].numpy()]
    rules += [x >= 0.05, x <= 0.32, cp.sum(x) == 1]
    rows = td.Slabs(A.to_sparse() if sparse else A, lower, upper)
    return (rows, td.Box(0.05, 0.32), td.Simplex()), x, rules


DIVERGENCES = {
    "KL": (td.KL(), lambda x, z: cp.sum(cp.kl_div(x, z))),
    "weighted": (td.Euclidean(np.arange(1.0, 7)), lambda x, z: np.arange(1, 7) @ (x - z) ** 2),
    "Burg": (Burg(), lambda x, z: cp.sum(x / z - cp.log(x))),
    "hedged": (
        Hedged(tensor(2.0)),
        lambda x, z: cp.sum(x**4 / 2 + x**2 / 2 - (2 * z**3 + z) @ x / 6),
    ),
}


@pytest.mark.parametrize(
    ("name", "method", "sparse"),
    [
        *product(DIVERGENCES, ["auto", "hybrid"], [False]),
        *product(DIVERGENCES, ["dykstra"], [True]),
        *product(["KL", "weighted", "hedged"], ["parallel"], [True]),
    ],
)
def test_rows_boxes_and_simplices(name, method, sparse):
    (divergence, cost), (sets, x, rules) = DIVERGENCES[name], mixed_sets(sparse)
    z = normal(4, 2, 6).exp() / 5
    result = td.solve(z, *sets, divergence=divergence, method=method, history=True)
    assert result.converged.all()
    close(result.x, np.array([by_cvxpy(x, cost(x, each), rules) for each in z.numpy()]), 2e-6)
    power = 2 if name == "weighted" else 1
    close(result.history.dual_value[-1], result.distance**power)
    with td.backend("auto"):  # The torch back end counts smaller steps as cycles.
        again = td.solve(z, *sets, divergence=divergence, method=method, warm_start=result)
    assert again.converged.all() and (again.cycles <= 5).all()


@pytest.mark.parametrize("name", ["KL", "Burg"])
def test_roots_are_found_without_asking_the_device(name):
    z, sets, divergence = normal(4, 2, 6).exp(), mixed_sets(False)[0], DIVERGENCES[name][0]
    with td.backend("torch"):
        blind = td.project(z, *sets, divergence=divergence, tol=1e-7)
    close(blind, td.project(z, *sets, divergence=divergence), 1e-6)


def test_a_simplex_can_zero_entries_under_a_divergence_that_allows_it():
    z, x = normal(5, 6), cp.Variable(6)
    divergence, cost = DIVERGENCES["hedged"]
    found = td.project(z, td.Simplex(), divergence=divergence)
    close(found, by_cvxpy(x, cost(x, z.numpy()), [x >= 0, cp.sum(x) == 1]), 1e-5)
    assert (found == 0).any()


@pytest.mark.parametrize("convex", [td.Halfspaces([[1, 2, 0]], [0]), td.Box(upper=[0, 0, 9])])
def test_kl_reaches_an_answer_with_zero_entries(convex):
    x = td.project(tensor([1, 2, 3]), convex, td.Simplex(), divergence=td.KL(), method="dykstra")
    close(x, [0, 0, 1], 1e-9)


@pytest.mark.parametrize("divergence", [td.KL(), Burg()], ids=str)
@pytest.mark.parametrize(
    "convex", [td.Halfspaces([[1, 2]], [-1]), td.Box(upper=-1), td.Simplex(-1)]
)
def test_sets_outside_the_domain_are_empty(convex, divergence):
    result = td.solve(tensor([1, 2]), convex, divergence=divergence)
    assert result.status == td.Status.INFEASIBLE and result.x.isfinite().all()


def test_a_point_outside_the_domain_is_not_finite():
    for divergence in (td.KL(), Burg()):
        status = td.solve(tensor([[1, -2], [1, 2]]), td.Simplex(), divergence=divergence).status
        assert status.tolist() == [td.Status.NOT_FINITE, td.Status.CONVERGED]


@pytest.mark.parametrize("method", EXACT)
def test_weights_with_a_rate_limit(method):
    z, weights = 2 * normal(0, 4, 2), normal(1, 4, 2).exp()
    A, lower, upper = limit_rows(4, 2, -1, 1, 0.4, 0.4, [0, 0])
    root = weights.sqrt().flatten().numpy()
    expected = nearest(z.flatten().numpy() * root, A / root, lower, upper) / root
    sets = td.RateLimit(0.4, [0, 0]), td.Box(-1, 1)
    x = td.project(z, *sets, divergence=td.Euclidean(weights), method=method)
    close(x.flatten(), expected)


@pytest.mark.parametrize(
    ("convex", "divergence"),
    [(td.Ball(), td.KL()), (td.Ball(), td.Euclidean([1, 2])), (td.RateLimit(1), Burg())],
)
def test_a_set_without_such_a_projection_is_an_error_in_a_cycle(convex, divergence):
    with pytest.raises(ValueError, match=f"{type(convex).__name__} has no projection under"):
        td.project(torch.ones(2, 2), convex, divergence=divergence, method="dykstra")


def test_bad_divergences_are_errors():
    with pytest.raises(ValueError, match="above 0, but one is -1"):
        td.Euclidean([1, -1])
    with pytest.raises(ValueError, match="above 0"):
        td.project(torch.ones(2), td.Box(), divergence=td.Euclidean(torch.zeros(2)), method="map")
    with pytest.raises(ValueError, match=r"weights has shape \(3,\)"):
        td.project(torch.ones(2), td.Box(), divergence=td.Euclidean([1, 2, 3]))
    with pytest.raises(TypeError, match="log_input"):
        td.KL("yes")
    with pytest.raises(NotImplementedError, match="must define mirror"):
        td.project(torch.ones(2), td.Box(), divergence=td.Divergence())


def test_a_divergence_whose_maps_are_not_inverses_is_an_error():
    class Mistaken(Burg):
        def unmirror(self, u):
            return -2 / u

    with pytest.raises(ValueError, match=r"Mistaken\.unmirror must undo mirror"):
        td.project(tensor([0.1, 0.2]), td.Box(0, 1), divergence=Mistaken())


def test_a_subclass_of_kl_still_reads_logits():
    class Renamed(td.KL):
        pass

    z = tensor([1, 2, 3])
    close(td.project(z, td.Simplex(), divergence=Renamed(log_input=True)), z.softmax(0))


def test_an_entry_on_the_edge_of_the_domain_stays_there_and_costs_nothing():
    class Logistic(td.Divergence):
        def potential(self, x):
            return torch.xlogy(x, x) + torch.xlogy(1 - x, 1 - x)

        def mirror(self, x):
            return x.logit()

        def unmirror(self, u):
            return u.sigmoid()

    result = td.solve(tensor([0.1, 0.1, 0, 1]), td.Simplex(2), divergence=Logistic())
    close(result.x, [0.5, 0.5, 0, 1])
    close(result.distance, math.log(0.5 / 0.1) + math.log(0.5 / 0.9))


def test_gradcheck_of_sinkhorns_scaling():
    def plan(z, rows, columns):
        sets = td.Simplex(rows.softmax(0)), td.Simplex(columns.softmax(0), dim=-2)
        return td.project(z, *sets, divergence=LOGITS, tol=1e-13)

    inputs = [normal(i, *shape).requires_grad_() for i, shape in enumerate([(3, 2), (3,), (2,)])]
    assert torch.autograd.gradcheck(plan, inputs)
