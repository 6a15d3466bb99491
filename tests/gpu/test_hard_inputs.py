"""Every kernel, forward and backward, on feasible, degenerate, empty and distant inputs.

They run on a GPU, under the interpreter, or else as compiled code on the simulated card.
"""

import math
from functools import partial

import pytest
import simulated_card
import torch
from beside_cpu import MASK, boxed, compare, cotangent, rated, solve
from networks import random
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra import Status
from torch_dykstra.gpu import guard
from torch_dykstra.runtime.backends import is_interpreted
from torch_dykstra.solvers import table

triton = pytest.importorskip("triton")
tl = triton.language
from torch_dykstra.gpu.kernels.launching import launch  # noqa: E402
from torch_dykstra.gpu.kernels.tiles import View, read, view  # noqa: E402

DEVICE = "cuda" if torch.cuda.is_available() and not is_interpreted() else "cpu"
IS_SIMULATED = DEVICE == "cpu" and not is_interpreted()
BATCH = 11
pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def card():
    if IS_SIMULATED:
        with simulated_card.card():
            yield
    else:
        yield


def polyhedron(kind, m, n):
    """z, and the tensors of `boxed`. The set holds `inside`, unless it is meant to be empty."""
    A, inside = random(BATCH, m, n), random(BATCH, n, seed=1).tanh()
    z, room = 2 * random(BATCH, n, seed=2), random(BATCH, m, seed=3).abs()
    if kind == "degenerate":  # Repeated and zero rows, crowded vertices, and lone points.
        A, inside, z, room = A.round(), inside.round(), z.round(), room.floor()
    value, bound = (A @ inside[..., None])[..., 0], torch.ones(BATCH, n)
    low, high = (value - room).where(random(BATCH, m, seed=4) > 0, -math.inf), value + room
    if kind == "empty":
        low[:, 0], high[:, 0] = 1.001 * A[:, 0].abs().sum(-1), math.inf
    return moved(kind, z, inside), (-bound, bound, A, low, high)


def plan(kind, steps, tied):
    """z, and the tensors of `rated`. The set holds 0, unless it is meant to be empty."""
    z, limits = 2 * random(BATCH, steps, 3), 0.1 + random(4, BATCH, steps, 3, seed=1).abs()
    if kind == "degenerate":  # Ties, and limits of no width.
        z, limits = z.round(), limits.round()
    depth, upper, rise, fall = limits
    if kind == "empty":
        depth[:, -1], upper[:, -1] = -50, 60
    previous = torch.zeros(BATCH, 3) if tied else None
    return moved(kind, z, 0.01 * z.tanh()), (-depth, upper, rise, fall, previous)


def moved(kind, z, inside):
    masked = z.index_fill(1, torch.tensor(0), MASK)
    return {"feasible": inside, "distant": 1e6 * z, "masked": masked}.get(kind, z)


def lone_box(kind):
    z, (lower, upper, *_) = plan(kind, 4, False)
    return z[..., 0], (lower[..., 0], upper[..., 0].clamp(max=40))


CYCLES = {"method": "dykstra", "max_cycles": 24}
# The longer rows and plans spread a sample over several warps.
KERNELS = {
    "box": (lambda *bounds: [td.Box(*bounds)], lone_box, {}),
    "rates": (rated, partial(plan, steps=7, tied=True), {}),
    "long rates": (rated, partial(plan, steps=40, tied=False), {}),
    "one row": (boxed, partial(polyhedron, m=1, n=10), {}),
    "one long row": (boxed, partial(polyhedron, m=1, n=300), {}),
    "rows": (boxed, partial(polyhedron, m=3, n=5), {}),
    "many rows": (boxed, partial(polyhedron, m=14, n=9), {}),
    "cycles": (boxed, partial(polyhedron, m=3, n=5), CYCLES),
}
COMPILED = [(name, torch.float32) for name in KERNELS]
COMPILED += [(name, torch.float64) for name in ("box", "rates", "one row", "rows", "cycles")]


@pytest.mark.parametrize("kind", ["near", "feasible", "degenerate", "empty", "distant", "masked"])
@pytest.mark.parametrize(("name", "dtype"), COMPILED, ids=str)
def test_both_passes(name, dtype, kind):
    build, draw, options = KERNELS[name]
    z, tensors = draw(kind)
    z, is_smooth = z.to(dtype), kind not in ("degenerate", "masked")
    status, *_ = compare(build, z, tensors, gradients=is_smooth, **options)
    if kind == "empty":
        assert (status == Status.INFEASIBLE).all()
    elif not options:
        assert (status == Status.CONVERGED).all()
    if not is_smooth:
        # There are several right Jacobians. Each projects onto a face, to which z - x is normal.
        x, status, _, v, *_ = solve(build, z, tensors, fused=True, **options)
        for normal in (cotangent(z, status == Status.CONVERGED) - v, z - x):
            normal = normal.double().flatten(1)
            along = (normal * v.flatten(1)).sum(1)
            assert (along.abs() <= 1e-4 * normal.abs().amax(1).clamp(min=1)).all()
        assert v.any()


def test_a_bound_holds_the_steps_that_cannot_leave_it():
    """x₂ = x₁ ≥ 0. Near this z the answer is 0, although z₂ itself presses on nothing."""
    z, rate = torch.tensor([[[-2.0], [0.0]]]), torch.tensor([[2.0], [0.0]])
    x, _, _, v, _ = solve(lambda rate: (td.Box(0.0), td.RateLimit(rate)), z, (rate,), fused=True)
    assert not x.any() and not v.any()


@pytest.mark.parametrize("name", ["one row", "rows"])
def test_second_derivatives(name):
    build, draw, _ = KERNELS[name]
    z, tensors = draw("near")

    def second(backend, device):
        given = [t.to(device, torch.float64, copy=True).requires_grad_() for t in (z, *tensors)]
        with td.backend(backend):
            x = td.project(given[0], *build(*given[1:]))
            first = torch.autograd.grad(x.sin().sum(), given, create_graph=True)
            return torch.autograd.grad(sum(each.square().sum() for each in first), given)

    assert_close(second("triton", DEVICE), second("auto", "cpu"), check_device=False)


def test_the_threads_of_a_sample_agree_that_its_point_is_on_the_plane():
    """With fused products, each had its own rounding of aᵀz, and some samples came out empty."""
    z, A = random(1024, 10).tanh(), random(1024, 1, 10, seed=1)
    b = (A @ z[..., None])[..., 0]
    x, status, _ = solve(
        lambda A, b: (td.Box(-1.0, 1.0), td.Hyperplanes(A, b)), z, (A, b), True, gradients=False
    )
    assert (status == Status.CONVERGED).all()
    assert_close(x, z, atol=1e-14, rtol=0)


def on_kernels(z, *sets, **options):
    x, status, _ = solve(lambda: sets, z, (), fused=True, gradients=False, **options)
    return x, status


@pytest.mark.parametrize(("m", "options"), [(1, {}), (3, {}), (3, {"method": "dykstra"})])
def test_integer_bounds_are_padded_with_infinity(m, options):
    A, b = torch.eye(3)[:m], torch.tensor([1, 2, 3])
    sets = td.Box(0 * b, 2 * b.byte()), td.Halfspaces(A, b[:m])
    x, status = on_kernels(torch.tensor([[5.0, -1.0, 2.5]]), *sets, **options)
    assert (x.tolist(), status.item()) == ([[1, 0, 2.5]], Status.CONVERGED)


@pytest.mark.parametrize("name", ["box", "rates", "one row", "rows", "cycles"])
def test_a_point_that_overflows_is_not_converged(name):
    row = td.Halfspaces([[-1.0, 0.5]], [0.0])
    sets = {
        "box": [td.Box(upper=torch.tensor(2 * MASK, dtype=torch.float64))],
        "rates": [td.RateLimit(MASK / 2, MASK, fall=math.inf)],
        "one row": [row],
    }.get(name, [row, td.Halfspaces([[0.0, 1.0]], [0.0])])
    z = torch.full((1, 1, 2), MASK)
    x, status = on_kernels(z, *sets, **KERNELS[name][2])
    assert (status == Status.MAX_CYCLES).all() and x.isfinite().all()


@pytest.mark.parametrize("z", [-3.0, 3.0])
@pytest.mark.parametrize("name", ["rows", "box and row", "box and rows", "box and rate"])
def test_each_number_is_allowed_two_epsilons_of_its_dtype(name, z):
    """x ≤ 1, and x ≥ 1 + k ε in float32."""
    floor = (1 + torch.tensor([[0.0], [1], [4], [9], [16]]) * 2**-23).float()
    one, A = torch.ones_like(floor), torch.tensor([[-1.0], [1.0]]).float()
    sets = {
        "rows": [td.Halfspaces(A, torch.cat([-floor, one], 1))],
        "box and row": [td.Box(upper=one), td.Halfspaces(A[:1], -floor)],
        "box and rows": [td.Box(upper=one), td.Halfspaces(A, torch.cat([-floor, 9 * one], 1))],
        "box and rate": [td.Box(floor[..., None]), td.RateLimit(one[0] / 2, one[0] / 2)],
    }[name]
    shape = (5, 1, 1) if "rate" in name else (5, 1)
    x, status = on_kernels(torch.full(shape, z, dtype=torch.float64), *sets)
    assert status.tolist() == [Status.CONVERGED] * 3 + [Status.INFEASIBLE] * 2
    assert (x[:3] - 1).abs().max() <= 4 * 2**-23


@triton.jit
def _read_far(answer, given, count, LANES: tl.constexpr):
    four = tl.full((1,), 4, tl.int32)
    tl.store(answer + tl.arange(0, 1), read(given, 1, four, four))


def test_offsets_beyond_int32():
    """The strides cancel, so no large tensor is needed."""
    given, found = torch.tensor([7.0], device=DEVICE), torch.zeros(1, device=DEVICE)
    launch(_read_far, found, 1, 1, found, View(given, -(2**33), 2**30, 2**30))
    assert found.item() == 7


def test_a_tensor_that_is_too_short_is_never_read():
    with pytest.raises(ValueError, match=r"needs the shape \(4, 3\), but got \(4, 2\)"):
        view(torch.zeros(4, 2), 4, 3)


def guarded(monkeypatch, reference):
    """Puts a new guard first in the table, and lets it check."""
    first = guard.Guard("polyhedra", reference, table.adjoint)
    monkeypatch.setattr(table, "DEVICE_SOLVERS", (first.solver,))
    monkeypatch.setattr(guard, "forces_triton", lambda: False)
    return first


@pytest.mark.skipif(is_interpreted(), reason="the interpreter compiles nothing")
def test_the_guard_checks_each_binary_once(monkeypatch):
    checked = []

    def reference(problem, settings):
        checked.append(problem)
        return table.solve(problem, settings, table.SOLVERS)

    guarded(monkeypatch, reference)
    z = random(17, 6).to(DEVICE)
    # Triton specialises on a stride of 1, on a size that 16 divides, and on an aligned address.
    for count, layout in enumerate([z[:3], z.T.contiguous().T[:3], z[:16], z.view(-1)[1:19]], 1):
        for _ in range(2):
            with td.backend("triton"):
                td.project(layout.reshape(-1, 6), td.Simplex())
            assert len(checked) == count


def test_an_inaccurate_answer_on_the_host_does_not_contradict_a_kernel(monkeypatch):
    def reference(problem, settings):
        found = table.solve(problem, settings, table.SOLVERS)
        return found._replace(status=torch.full_like(found.status, Status.INACCURATE))

    first = guarded(monkeypatch, reference)
    with td.backend("triton"):
        assert td.solve(random(3, 6).to(DEVICE), td.Simplex()).converged.all()
    assert not first.set_aside and not first.trusted
