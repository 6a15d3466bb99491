"""The Triton kernels beside the CPU's: on a GPU, or under the interpreter."""

import math
import warnings

import pytest
import torch
from beside_cpu import MASK, boxed, compare, rated, solve
from networks import random
from torch.testing import assert_close

import torch_dykstra as td
from benchmarks.stand_in import DEVICE, stand_in
from torch_dykstra.runtime.backends import is_interpreted
from torch_dykstra.solvers import table

pytest.importorskip("triton")
pytestmark = pytest.mark.skipif(
    not (is_interpreted() or torch.cuda.is_available()),
    reason="needs a CUDA device, or TRITON_INTERPRET=1, which test_triton.py sets",
)
INTERPRETED = pytest.mark.skipif(not is_interpreted(), reason="the stand-in needs the interpreter")
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
BATCH = 67


def spoilt(tensor, value):
    tensor[2].view(-1)[-1] = value
    return tensor


def plans(steps=7, tied=True, far=1.0):
    lower, upper, rise, fall = 0.1 + 0.5 * random(4, BATCH, steps, 3, seed=1).abs()
    upper[:, ::2] *= far
    rise[:, 1::3] *= far
    previous = 0.2 * random(BATCH, 3, seed=2) if tied else None
    return rated, (BATCH, steps, 3), (spoilt(-lower, 9), upper, rise, fall[0], previous)


def rows(m, n, lead=(BATCH,), equalities=0):
    high = 0.3 + random(BATCH, m, seed=2).abs()
    low = torch.where(torch.arange(m) % 2 == 0, -high, -math.inf)
    low[:, :equalities] = high[:, :equalities] = 0.1 * high[:, :equalities]
    high[4, 0] = -50
    low[4, 0] = -60
    bound = 0.5 + random(BATCH, n, seed=3).abs()
    return (
        boxed,
        (BATCH, n),
        (spoilt(-bound, math.nan), bound, random(*lead, m, n, seed=1), low, high),
    )


PROBLEMS = {
    "box": (
        lambda *bounds: [td.Box(*bounds)],
        (BATCH, 5),
        (spoilt(-random(BATCH, 5).abs(), 9), torch.ones(5)),
    ),
    "rates": plans(),
    "rates with no previous": plans(tied=False),
    "rates of one step": plans(steps=1),
    "rates with infinite limits": plans(far=math.inf),
    "one row": rows(1, 37),
    "one equality": rows(1, 5, (), equalities=1),
    "rows per sample": rows(7, 5),
    "shared rows": rows(5, 6, (), equalities=2),
}


@DTYPES
@pytest.mark.parametrize("name", PROBLEMS)
def test_values_statuses_and_gradients(name, dtype):
    build, shape, tensors = PROBLEMS[name]
    z = 1.5 * random(*shape, seed=5).to(dtype)
    z[0].view(-1)[0], z[1].view(-1)[-1] = math.inf, math.nan
    status, *_ = compare(build, z, tensors)
    assert set(status.tolist()) == {td.Status.CONVERGED, td.Status.INFEASIBLE, td.Status.NOT_FINITE}


def test_runs_that_touch_exactly_keep_the_links_that_carry_a_force():
    z = (3 * random(1, 5, 1000)).round().div(3).requires_grad_()
    given = z if is_interpreted() else z.cuda()
    with td.backend("triton"):
        x = td.project(given, td.Box(-1.0, 1.0), td.RateLimit(1 / 3, 0.0))
        (along,) = torch.autograd.grad(x, z, (given - x).detach())
    assert along.abs().max() < 1e-12


@pytest.mark.parametrize("name", ["rates", "one row", "rows per sample"])
def test_a_masked_entry_costs_the_rest_no_accuracy(name):
    build, shape, tensors = PROBLEMS[name]
    masked, distant = (random(*shape, seed=5).float() for _ in range(2))
    masked[:, 1], distant[:, 1] = MASK, -1e4
    x, status, _ = solve(build, masked, tensors, fused=True, gradients=False)
    right, verdict, _ = solve(build, distant.double(), tensors, fused=False, gradients=False)
    assert status.tolist() == verdict.tolist()
    # Elsewhere a row or a rate limit holds the entry, and the mask's size then moves the rest.
    pinned = (status == 0) & (right[:, 1] == tensors[0][:, 1]).view(BATCH, -1).all(1)
    assert pinned.sum() > 3
    assert_close(x[pinned].double(), right[pinned], atol=1e-5, rtol=0)


@pytest.mark.parametrize(("m", "n"), [(1, 3), (9, 5)])
def test_degenerate_sets(m, n):
    """Small whole numbers give repeated and zero rows, crowded vertices, and lone points."""
    A, z, inside, slack = (
        random(BATCH, *shape, seed=seed).round()
        for seed, shape in enumerate([(m, n), (n,), (n,), (m,)])
    )
    high = (A @ inside.clamp(-1, 1)[..., None])[..., 0] + slack.clamp(min=0) - (slack < -1).double()
    low, units = high.where(slack == -1, -math.inf), 0.1 + random(BATCH, m).abs()
    tensors = (-torch.ones(n), torch.ones(n), A * units[..., None], low * units, high * units)
    status, *_ = compare(boxed, 2 * z, tensors, gradients=False)
    assert set(status.tolist()) == {td.Status.CONVERGED, td.Status.INFEASIBLE}


def test_rows_that_are_dependent_but_for_their_rounding():
    A, b = random(3, 5).float(), random(BATCH, 3, seed=1).float()
    A[2], b[:, 2] = A[0] + A[1], b[:, 0] + b[:, 1]
    z = random(BATCH, 5, seed=2).float()
    found = solve(lambda: [td.Hyperplanes(A, b)], z, (), fused=True)
    expected = solve(lambda: [td.Hyperplanes(A[:2], b[:, :2])], z, (), fused=False)
    assert_close(found[:2] + found[3:], expected[:2] + expected[3:], atol=1e-4, rtol=0)


@DTYPES
@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_dykstras_iterates(order, dtype):
    build, shape, tensors = rows(3, 5)
    z, options = random(*shape, seed=5).to(dtype), {"tol": 0, "max_cycles": 5, "gradients": False}
    compare(lambda *given: build(*given)[order], z, tensors, method="dykstra", **options)


def test_dykstras_rule_waits_out_a_stall_and_knows_an_empty_set():
    def line_and_box(lower, b):
        return td.Box(lower, 1.0), td.Hyperplanes([[0.5, 1.0]], b)

    z = torch.tensor([[-10, 10], [0.5, 10], [0.2, 0.9], [0, 0], [math.nan, 0]], dtype=torch.float64)
    b = torch.tensor([[1.0], [1], [1], [3], [1]])
    options = {"method": "dykstra", "tol": 1e-6}
    status, cycles, counted = compare(line_and_box, z, (-torch.ones(2), b), **options)
    assert status.tolist() == [0, 0, 0, td.Status.INFEASIBLE, td.Status.NOT_FINITE]
    assert cycles[:4].tolist() == counted[:4].tolist()


SIMPLEX, CYCLES = [td.Simplex()], {"method": "dykstra", "tol": 0, "max_cycles": 3}
ROUTES = {
    "rates": ([td.Box(-1.0, 1.0), td.RateLimit(0.2)], {}),
    "one row": (SIMPLEX, {}),
    "rows": ([td.Box(-1.0, 1.0), td.Halfspaces(random(3, 5), 0.5)], {}),
    "cycles": ([td.Box(-1.0, 1.0), td.Halfspaces(random(3, 5), 0.5)], CYCLES),
}


@pytest.fixture
def untried(monkeypatch):
    for guard in (*table.GUARDS, table.FUSED_CYCLE):
        monkeypatch.setattr(guard, "trusted", set())
        monkeypatch.setattr(guard, "set_aside", set())


def both_ways(device, sets, **options):
    z = random(2, 3, 5).to(device).requires_grad_()
    x = td.project(z, *sets, **options, on_failure="ignore")
    return x.detach(), *torch.autograd.grad(x, z, x.detach().sin())


@INTERPRETED
@pytest.mark.parametrize("name", ROUTES)
def test_once_checked_a_kernel_reads_and_copies_nothing(name, untried):
    sets, options = ROUTES[name]
    with stand_in() as counts:
        both_ways(DEVICE, sets, **options)
        assert counts["waits"] > 0
        counts.clear()
        both_ways(DEVICE, sets, **options)
    assert (counts["kernels"], counts["waits"], counts["copies in"]) == (2, 0, 1)  # z alone


def crash(found):
    raise RuntimeError("out of resources")


def wrong_values(found):
    found[0].add_(0.1)
    return found


def wrong_status(found):
    found.status.fill_(td.Status.INFEASIBLE)
    return found


@INTERPRETED
@pytest.mark.parametrize(
    ("function", "fault"),
    [
        ("one_row.project", crash),
        ("one_row.project", wrong_values),
        ("one_row.project", wrong_status),
        ("adjoints.of_polyhedron", crash),
        ("adjoints.of_polyhedron", wrong_values),
    ],
)
def test_a_faulty_kernel_warns_once_and_is_set_aside(function, fault, untried, monkeypatch):
    from torch_dykstra.gpu.kernels import adjoints, one_row

    sound = {"one_row.project": one_row.project, "adjoints.of_polyhedron": adjoints.of_polyhedron}[
        function
    ]
    monkeypatch.setattr(f"torch_dykstra.gpu.kernels.{function}", lambda *a: fault(sound(*a)))
    expected = both_ways("cpu", SIMPLEX)
    with stand_in(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert_close(tuple(t.cpu() for t in both_ways(DEVICE, SIMPLEX)), expected)
    assert ["Triton kernel" in str(each.message) for each in caught] == [True]
    if fault is crash:
        with td.backend("triton"), pytest.raises(RuntimeError, match="out of resources"):
            both_ways("cpu", SIMPLEX)
