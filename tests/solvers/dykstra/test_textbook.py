"""Birgin and Raydan's example, their two rules, and the history."""

import pytest
import torch
from cycle_cases import ALL, EXACT, close, line_and_box, normal, random_polyhedra, tensor

import torch_dykstra as td

# Table 1 of "Robust stopping criteria for Dykstra's algorithm": x₁, c, c_L and c_I. x₂ is always 4.
STALL = [(3, 4847 + 9 * k, 4847 + 9 * k, 9 if k else 4847) for k in range(32)]
DESCENT = [
    (3.5, 5134.75, 5133.75, 7.75),
    (4.75, 5139.4375, 5138.4375, 4.6875),
    (5.375, 5140.6094, 5139.6094, 1.171875),
    (5.688, 5140.9023, 5139.9023, 0.29296875),
    (5.844, 5140.9756, 5139.9756, 0.073242188),
    (5.922, 5140.9939, 5139.9939, 0.018310547),
    (5.961, 5140.9985, 5139.9985, 0.0045776367),
    (5.98, 5140.9996, 5139.9996, 0.0011444092),
    (5.99, 5140.9999, 5139.9999, 0.00028610229),
    (5.995, 5141.0, 5140.0, 7.1525574e-05),
    (5.998, 5141.0, 5140.0, 1.7881393e-05),
    (5.999, 5141.0, 5140.0, 4.4703484e-06),
    (5.999, 5141.0, 5140.0, 1.1175871e-06),
    (6.0, 5141.0, 5140.0, 2.7939677e-07),
    (6.0, 5141.0, 5140.0, 6.9849193e-08),
    (6.0, 5141.0, 5140.0, 1.7462298e-08),
    (6.0, 5141.0, 5140.0, 4.3655746e-09),
    (6.0, 5141.0, 5140.0, 1.0913936e-09),
    (6.0, 5141.0, 5140.0, 2.7284841e-10),
    (6.0, 5141.0, 5140.0, 6.8212103e-11),
    (6.0, 5141.0, 5140.0, 1.7053026e-11),
]


def example():
    return tensor([-49, 50]), td.Halfspaces([[-1, -1]], [-10]), td.Box([3, 0], [10, 4])


def test_all_53_rows_of_the_table(route):
    history = td.solve(*example(), method="dykstra", tol=0, max_cycles=53, history=True).history
    x, c, total, change = tensor(STALL + DESCENT).T
    close(history.x, torch.stack([x, torch.full_like(x, 4)], -1), atol=5.1e-4)
    close(history.dual_value, c, atol=5.1e-5)
    close(history.increment_total, total, atol=5.1e-5)
    torch.testing.assert_close(history.increment_change, change, rtol=5e-8, atol=0)


@pytest.mark.parametrize("stop", ["increments", "distance"])
@pytest.mark.parametrize("tol", [None, 1e-2])
def test_neither_rule_stops_in_the_stall(stop, tol, route):
    result = td.solve(*example(), method="dykstra", stop=stop, tol=tol)
    assert result.converged and result.cycles > 33
    close(result.x, [6, 4], atol=0.1 if tol else 1e-7)


def test_the_distance_rule_waits_for_the_gain_in_c():
    z, sets = 10 * normal(0, 6, 3), (td.Ball(), td.Box(0.3, 2.0))
    result = td.solve(z, *sets, method="dykstra", stop="distance", tol=1e-3, history=True)
    gains = result.history.dual_value.diff(dim=0)[result.cycles - 2, range(6)]
    assert result.converged.all() and (gains <= (1e-3 * result.x.abs().amax(-1)) ** 2).all()


def test_a_budget_that_ends_in_the_stall_is_a_failure():
    result = td.solve(*example(), method="dykstra", max_cycles=20)
    assert result.status == td.Status.MAX_CYCLES and result.cycles == 20
    close(result.x, [3, 4])


@pytest.mark.parametrize("method", ["auto", *ALL])
def test_zero_tolerance_runs_every_cycle(method):
    result = td.solve(tensor([0, 1]), *line_and_box(), method=method, tol=0, max_cycles=13)
    assert result.cycles == 13 and result.status <= td.Status.FEASIBLE


def textbook(z, projections, cycles, beta=1.0):
    x, increments = z, [0] * len(projections)
    for _ in range(cycles):
        for i, project in enumerate(projections):
            point = project(x + increments[i])
            x, increments[i] = point, increments[i] + beta * (x - point)
        yield x


@pytest.mark.parametrize("beta", [0.0, 0.6, 1.0, 1.4])
@pytest.mark.parametrize("sparse", [False, True])
def test_each_row_is_its_own_set(beta, sparse, route):
    A = normal(1, 9, 12) * (normal(2, 9, 12) > 0.5) + torch.eye(9, 12)
    b, z = normal(3, 9).abs(), 3 * normal(4, 12)
    rows = [lambda v, i=i: v - (A[i] @ v - b[i]).relu() * A[i] / (A[i] @ A[i]) for i in range(9)]
    expected = torch.stack(list(textbook(z, [*rows, lambda v: v.clamp(-1, 1)], 12, beta)))
    sets = td.Halfspaces(A.to_sparse() if sparse else A, b), td.Box(-1, 1)
    options = {"method": "dykstra", "beta": beta} if beta else {"method": "map"}
    result = td.solve(z, *sets, tol=0, max_cycles=12, history=True, **options)
    close(result.history.x, expected, atol=1e-12)


@pytest.mark.parametrize("method", EXACT)
def test_the_dual_value_is_a_lower_bound_that_ends_at_the_squared_distance(method):
    z, sets, answers = random_polyhedra(5, 5, 4)
    result = td.solve(z, *sets, method=method, history=True)
    values, distance = result.history.dual_value, (z - answers).square().sum(-1)
    assert result.history.x.shape == (result.cycles.max(), 4, 5)
    assert (values <= distance + 1e-9).all()
    close(values[-1], distance)
    assert torch.equal(result.history.x[-1], result.x)
