"""Every method against an independent solver, and what each adds to the textbook cycle."""

import math

import numpy as np
import pytest
import torch
from cycle_cases import ALL, EXACT, Cube, close, line_and_box, normal, random_polyhedra, tensor
from oracle import limit_rows, nearest

import torch_dykstra as td


@pytest.mark.parametrize("n", [2, 3, 5, 10, 20])
@pytest.mark.parametrize("method", ["auto", *EXACT])
def test_random_polyhedra(method, n):
    z, sets, answers = random_polyhedra(n, n, 12)
    result = td.solve(z, *sets, method=method)
    assert result.converged.all()
    close(result.x, answers, atol=1e-6)
    rows, planes, box = result.duals
    forces = rows[:, None] @ sets[0].A + planes[:, None] @ sets[1].A
    close(forces[:, 0] + box, z - result.x, atol=1e-10)
    assert (rows >= 0).all()


@pytest.mark.parametrize("n", [2, 5, 20])
def test_map_ends_feasible_but_not_nearest(n, route):
    z, sets, answers = random_polyhedra(0, n, 12)
    result = td.solve(z, *sets, method="map")
    assert (result.status == td.Status.FEASIBLE).all() and (result.violation <= 1e-9).all()
    assert (result.x - answers).abs().max() > 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"method": "dykstra", "beta": 0.4},
        {"method": "dykstra", "beta": 1.5},
        *({"method": method, "order": [2, 0, 2, 1, 0]} for method in EXACT[:3]),
        *({"method": method, "stop": "distance"} for method in EXACT),
        {"history": True},
        {"gradient": "unrolled"},
    ],
    ids=str,
)
def test_options_keep_the_answer_and_the_duals(options):
    z, sets, answers = random_polyhedra(1, 6, 5)
    result = td.solve(z, *sets, **options)
    assert result.converged.all()
    close(result.x, answers, atol=1e-6)
    for dual, expected in zip(result.duals, td.solve(z, *sets).duals, strict=True):
        close(dual, expected, atol=1e-5)


def test_order_is_the_order_of_the_visits():
    z, (box, line) = tensor([-10, 10]), line_and_box()
    options = {"method": "dykstra", "tol": 0, "max_cycles": 3}
    swapped = td.solve(z, box, line, order=[1, 0], **options)
    assert torch.equal(swapped.x, td.solve(z, line, box, **options).x)
    assert not torch.equal(swapped.x, td.solve(z, box, line, **options).x)


@pytest.mark.parametrize("method", ["auto", *EXACT])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_actuator_limits_beside_shared_rows(method, dtype):
    z, previous = 2 * normal(0, 3, 4, 2), tensor([0.3, -0.2])
    A, lower, upper = limit_rows(4, 2, -1, 1, 0.4, 0.4, previous.numpy())
    A = np.vstack([A, np.kron(np.eye(4), [[1, 1]])])
    bounds = np.r_[lower, [-0.3] * 4], np.r_[upper, [0.5] * 4]
    answers = np.array([nearest(each.flatten().numpy(), A, *bounds) for each in z])
    sets = td.RateLimit(0.4, previous), td.Slabs([[1, 1]], -0.3, 0.5), td.Box(-1, 1)
    result = td.solve(z.to(dtype), *sets, method=method, history=True)
    assert result.converged.all() and result.x.dtype == dtype
    close(result.x.flatten(1), answers, atol=1e-7 if dtype == torch.float64 else 3e-4)


@pytest.mark.parametrize("method", ["auto", "fast_forward", "hybrid", "accelerated"])
@pytest.mark.parametrize("box", [td.Box(-1, 1), Cube(1.0), td.Slabs(np.eye(2), -1, 1)], ids=type)
def test_no_start_is_far(method, box, route):
    z = tensor([[-(10.0**power), 10] for power in range(1, 7)] + [[0.5, 10]])
    result = td.solve(z, box.to(z.device), line_and_box()[1], method=method)
    assert result.converged.all() and (result.cycles < 200).all()
    close(result.x, [[0, 1]] * 7, atol=1e-6)


def test_the_textbook_cycle_takes_longer_the_farther_it_starts():
    z = tensor([[-10, 10], [-100, 10], [-300, 10]])
    cycles = td.solve(z, *line_and_box(), method="dykstra").cycles
    assert (cycles.diff() > 300).all()


@pytest.mark.parametrize("box", [td.Box(-1, 1), Cube(1.0), td.Slabs(np.eye(2), -1, 1)], ids=type)
def test_fast_forward_leaves_out_only_the_repeats(box):
    z, sets = tensor([-40.1, 10]), (box, line_and_box()[1])
    slow, fast = (td.solve(z, *sets, method=m, history=True).history.x for m in EXACT[:2])
    assert len(fast) < len(slow) - 150
    close(fast[4:], slow[4 - len(fast) :], atol=1e-12)


def test_a_stall_in_a_simplex_is_crossed():
    sets = td.Simplex(), td.Halfspaces([[1, 0, 0]], [0.5])
    result = td.solve(tensor([1e6, 0, -1]), *sets, method="fast_forward")
    assert result.converged and result.cycles < 200
    close(result.x, [0.5, 0.5, 0], atol=1e-6)


def test_momentum_shortens_a_narrow_angle():
    z, sets = tensor([-1, 0.5]), [td.Halfspaces([[-0.05, 1], [-0.05, -1]], [0, 0])]
    slow, fast = (td.solve(z, *sets, method=m) for m in ("dykstra", "accelerated"))
    assert slow.converged and fast.converged and fast.cycles < slow.cycles / 4


@pytest.mark.parametrize("method", ["auto", *EXACT])
def test_a_warm_start_changes_the_time_and_not_the_answer(method):
    z, sets, _ = random_polyhedra(2, 6, 4)
    sets = (*sets, td.Ball(1.5))
    cold = td.solve(z, *sets, method=method)
    again = td.solve(z, *sets, method=method, warm_start=cold)
    misled = td.solve(z, *sets, method=method, warm_start=td.solve(-z, *sets, max_cycles=2))
    assert again.cycles.sum() < cold.cycles.sum() / 4
    assert again.converged.all() and misled.converged.all()
    close(again.x, cold.x, atol=1e-6)
    close(misled.x, cold.x, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "dykstra", "accelerated"])
@pytest.mark.parametrize("more", [[], [td.Box(-2, 2)]], ids=["alone", "in a box"])
@pytest.mark.parametrize(("dtype", "far"), [(torch.float32, 1e6), (torch.float64, 1e14)])
def test_the_rounding_of_a_distant_warm_start_does_not_reach_the_answer(dtype, far, more, method):
    z, sets = 3 * normal(0, 8, 3).to(dtype), (td.Ball(), *more)
    earlier = td.solve(far * z, *sets, method=method, max_cycles=1)
    result = td.solve(z, *sets, method=method, warm_start=earlier)
    assert result.converged.all()
    close(result.x, z / z.norm(dim=-1, keepdim=True), 1e-4 if dtype == torch.float32 else 1e-7)


@pytest.mark.parametrize("method", ["auto", *ALL])
@pytest.mark.parametrize("sparse", [False, True])
def test_the_duals_of_a_run_that_was_cut_short_account_for_the_move(method, sparse):
    z, A = 5 * normal(0, 3, 4), normal(1, 2, 4)
    sets = td.Hyperplanes(A.to_sparse() if sparse else A, 0.1), td.Ball(), td.Box(-0.1, 0.6)
    result = td.solve(z, *sets, method=method, max_cycles=3)
    planes, ball, box = result.duals
    close(planes @ A + ball + box, z - result.x, 1e-8)


def test_map_refuses_a_warm_start():
    z = tensor([3, 3])
    with pytest.raises(ValueError, match="warm_start"):
        td.solve(z, td.Ball(), method="map", warm_start=td.solve(z, td.Ball()))


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize(
    ("sets", "z", "answer"),
    [
        ([td.Halfspaces([[0, 0], [1, 0]], [0, 1])], [3, 2], [1, 2]),
        ([td.Halfspaces(np.eye(2), [math.inf, 1])], [3, 2], [3, 1]),
        (
            [td.Halfspaces([[1, 0]] * 3, 1), td.Hyperplanes([[1, 1], [2, 2]], [1, 2])],
            [3, 0],
            [1, 0],
        ),
        ([td.Halfspaces([[1, 1], [-1, -1]], [1, -1])], [2, 2], [0.5, 0.5]),
        ([td.Box(0, 1), td.Hyperplanes([[1, 1, 1]], [3])], [-5, 0, 2], [1, 1, 1]),
        ([td.Halfspaces([[1e-8, 0], [1e8, 1e8]], [1e-8, 1e8])], [4, -1], [1, -1]),
        ([td.Halfspaces(np.zeros((0, 2)), np.zeros(0))], [3, 2], [3, 2]),
        ([], [3, 2], [3, 2]),
    ],
)
def test_degenerate_geometry(method, sets, z, answer):
    z = tensor(z).requires_grad_()
    x = td.project(z, *sets, method=method)
    close(x, answer)
    assert torch.autograd.grad(x[0], z)[0].abs().max() <= 1 + 1e-9


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(method, unit):
    sets = td.Box(-unit, unit), td.Hyperplanes([[0.5, 1]], [unit])
    close(td.project(unit * tensor([-10, 10]), *sets, method=method) / unit, [0, 1])


@pytest.mark.parametrize("method", ["auto", *ALL])
@pytest.mark.parametrize("shape", [(0, 3), (2, 0), (2, 0, 3)])
def test_empty_tensors(method, shape):
    z = torch.zeros(shape, requires_grad=True)
    result = td.solve(z, td.Ball(), td.Box(0, 1), method=method, history=True)
    assert result.x.shape == shape and result.status.shape == shape[:-1]
    assert torch.autograd.grad(result.x.sum(), z)[0].shape == shape
