"""Statuses at the edge of the arithmetic: overflow, rounding, and a user's NaN."""

import math

import pytest
import torch
from scipy.optimize import lsq_linear

import torch_dykstra as td
from torch_dykstra import Status

EPS = torch.finfo(torch.float32).eps
slow = pytest.mark.slow


@pytest.fixture(params=["auto", pytest.param("torch", marks=slow)])
def each_backend(request):
    with td.backend(request.param):
        yield


def _overflowing(dtype, rows=1):
    """The first sample's projection is (0.6, 1.2) times the least number."""
    least = torch.finfo(dtype).min
    A = torch.tensor([[-1, 0.5], [1, 0]], dtype=dtype)[:rows]
    return torch.tensor([[least, least], [-1, -4]], dtype=dtype), A


@pytest.mark.parametrize("method", ["auto", "dykstra"])
@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_an_answer_that_overflows_is_a_failure(each_backend, dtype, rows, method):
    z, A = _overflowing(dtype, rows)
    with pytest.raises(td.ProjectionError, match=f"sample 0 .* overflows {dtype}") as caught:
        td.project(z, td.Halfspaces(A, 0), method=method, max_cycles=50)
    assert caught.value.result.status.tolist() == [Status.MAX_CYCLES, Status.CONVERGED]
    assert caught.value.result.x[1].tolist() == [-1, -4]


def test_terms_that_overflow_excuse_nothing(each_backend):
    most = torch.finfo(torch.float64).max
    z, A = torch.tensor([[most, -most], [-1, 0.5]], dtype=torch.float64)
    result = td.solve(z, td.Hyperplanes(A[None], 0))
    assert not result.converged or (result.x / most).tolist() == pytest.approx([-0.2, -0.4])


def test_an_overflow_spoils_no_shared_gradient():
    z, A = _overflowing(torch.float32)
    z[1], A = torch.tensor([-1.0, 4]), A.requires_grad_()
    both, alone = (
        torch.autograd.grad(td.solve(points, td.Halfspaces(A, 0)).x.sum(), A)[0]
        for points in (z, z[1:])
    )
    torch.testing.assert_close(both, alone)


@pytest.mark.parametrize("rows", [1, 2])
def test_a_repeated_call_sees_an_overflow(rows):
    z, A = _overflowing(torch.float32, rows)
    layer = td.DykstraProjection(td.Halfspaces(A, 0))
    for _ in range(3):
        layer(torch.ones_like(z))
    with pytest.raises(td.ProjectionError, match="overflows"):
        layer(z)


@pytest.mark.parametrize(
    ("z", "convex", "divergence"),
    [
        ([3e38, 3e38, 3e38, 3e38, 3e38], td.SecondOrderCone(), None),
        ([0.0], td.Box(lower=1e39), None),
        ([[0.0], [0.0]], td.RateLimit(3e38, 0.0, fall=-2e38), None),
        ([0.0, 0.0], td.Ball(1.0, center=torch.tensor([1e39, 0], dtype=torch.float64)), None),
        ([100.0, 100.0], td.Halfspaces([[1.0, -1.0]], 0), td.KL(log_input=True)),
    ],
)
def test_every_solver_sees_an_overflow(each_backend, z, convex, divergence):
    layer = td.DykstraProjection(convex, divergence=divergence)
    for _ in range(3):
        with pytest.raises(td.ProjectionError, match=r"MAX_CYCLES.* overflows"):
            layer(torch.tensor(z, dtype=torch.float32))


def test_the_largest_half_is_an_answer():
    z = torch.zeros(1, dtype=torch.float16)
    assert td.project(z, td.Box(lower=65519.0)).item() == 65504
    assert td.solve(z, td.Box(lower=65520.0)).status == Status.MAX_CYCLES
    assert td.solve_qp(0.5 * torch.eye(1), z - 6e4, on_failure="ignore").status == Status.MAX_CYCLES
    assert td.fast_gradient(0.5 * torch.eye(1), z - 6e4).status == Status.MAX_CYCLES


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
@pytest.mark.parametrize(
    "transform",
    [
        torch.vmap,
        pytest.param(lambda f: torch.compile(f, backend="aot_eager", fullgraph=True), marks=slow),
    ],
)
def test_transforms_see_an_overflow(transform, dtype):
    z, A = _overflowing(dtype)
    with pytest.raises(td.ProjectionError, match=f"overflows {dtype}"):
        transform(td.DykstraProjection(td.Halfspaces(A, 0)))(z)


@slow
@pytest.mark.filterwarnings("ignore")
def test_onnx_sees_an_overflow_of_half(tmp_path):
    runtime, path = pytest.importorskip("onnxruntime"), str(tmp_path / "layer.onnx")
    z, A = _overflowing(torch.float16)
    torch.onnx.export(
        td.DykstraProjection(td.Halfspaces(A, 0)).eval(), (z,), path, input_names=["z"]
    )
    (x,) = runtime.InferenceSession(path).run(None, {"z": z.numpy()})
    assert all(map(math.isnan, x[0]))
    assert x[1].tolist() == [-1, -4]


def _routes(bound):
    """Ways to write x₀ ≤ 1 and x₀ ≥ bound in float32: the width, the sets and the options."""
    A, b = torch.tensor([[1.0], [-1.0]]) * torch.eye(1, 30), torch.stack([bound**0, -bound])
    rows, one = td.Halfspaces(A[:, :2], b), td.Halfspaces(A[:1, :2], b[:1])
    methods = ("dykstra", "fast_forward", "hybrid", "accelerated", "parallel", "map")
    return {
        "small": (2, [rows], {}),
        "dense": (30, [td.Halfspaces(A, b)], {}),
        "sparse": (30, [td.Halfspaces(A.to_sparse(), b)], {}),
        "row and box": (2, [one, td.Box(lower=bound)], {}),
        "rate": (1, [td.RateLimit(b[0] / 2, previous=b[:1] / 2), td.Box(lower=bound)], {}),
        "ball": (2, [rows, td.Ball(10.0)], {}),
        "KL": (2, [rows], {"divergence": td.KL()}),
        "singular": (2, [rows], {"divergence": td.Mahalanobis(torch.ones(2, 2).double())}),
        **{method: (2, [rows], {"method": method, "max_cycles": 200}) for method in methods},
    }


@pytest.mark.parametrize("ks", [(16,), pytest.param((3, 4, 5), marks=slow)])
@pytest.mark.parametrize("route", _routes(torch.ones(())))
def test_one_set_has_one_verdict(each_backend, route, ks):
    met = Status.FEASIBLE if route == "map" else Status.CONVERGED
    for k in ks:
        width, sets, options = _routes(torch.tensor(1 + k * EPS, dtype=torch.float32))[route]
        result = td.solve(torch.full((1, width), 3.0, dtype=torch.float64), *sets, **options)
        assert result.status == (met if k <= 4 else Status.INFEASIBLE), k
        assert k > 4 or abs(result.x[0, 0] - 1) <= 4 * EPS


def _least_squares(seed):
    generator = torch.Generator().manual_seed(seed)
    data = torch.randn(3, 9, generator=generator, dtype=torch.float32)
    return data[:, :8], data[:, 8]


def test_a_slope_of_rounding_is_not_unbounded(each_backend):
    a = torch.tensor([[0.3, -0.7]], dtype=torch.float32)
    assert td.solve_qp(a.T @ a, -a[0], td.Box(0.0)).distance.item() == pytest.approx(-0.5, abs=1e-6)


@slow
@pytest.mark.parametrize("bounds", [(-math.inf, math.inf), (0.0, math.inf), (-1e6, 1e6)])
@pytest.mark.parametrize("form", [torch.Tensor.float, torch.Tensor.double, torch.Tensor.to_sparse])
def test_least_squares_in_float32(each_backend, form, bounds):
    for a, b in map(_least_squares, range(6)):
        hessian = form(a.T @ a)
        result = td.solve_qp(hessian, (-a.T @ b).to(hessian.dtype), td.Box(*bounds))
        best = lsq_linear(a.double(), b.double(), bounds, method="bvls").cost
        assert result.converged
        assert (a @ result.x.float() - b).square().sum() / 2 == pytest.approx(best, abs=1e-5)


@slow
def test_a_true_slope_is_unbounded(each_backend):
    for a, b in map(_least_squares, range(6)):
        flat = torch.linalg.svd(a).Vh[-1]
        result = td.solve_qp(a.T @ a, 1e-2 * flat - a.T @ b, on_failure="ignore")
        assert result.status == Status.UNBOUNDED


def test_least_squares_in_float32_under_a_rate_limit():
    """The flat direction moves every step alike, which the rate limit allows."""
    a = torch.tensor([[0.3, -0.7, 0.4]], dtype=torch.float32)
    x = td.solve_qp(a.T @ a, -a.T, td.RateLimit(0.5)).x
    assert (x.diff(dim=0).flatten() - torch.tensor([-0.5, 0.5])).abs().max() < 1e-4


def test_a_cost_that_rounding_tilts_off_a_face(each_backend):
    a, _ = _least_squares(0)
    cost, hessian = -a.new_tensor([0.2, 0.3, 0.5]) @ a, a.new_zeros(8, 8)
    assert td.solve_qp(hessian, cost, td.Halfspaces(a, 1.0)).distance == pytest.approx(-1, abs=1e-5)
    tilted = td.solve_qp(hessian, cost + 1e-3, td.Halfspaces(a, 1.0), on_failure="ignore")
    assert tilted.status == Status.UNBOUNDED


@pytest.mark.parametrize("form", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
@pytest.mark.parametrize(("rank", "size"), [(1, 3), pytest.param(20, 200, marks=slow)])
def test_a_covariance_rounded_to_float32(form, rank, size):
    returns = torch.randn(rank, size, generator=torch.Generator().manual_seed(1)).float()
    returns = returns - returns.mean(1, keepdim=True)  # So equal weights have no variance.
    covariance, zero = (returns.T @ returns).double(), torch.zeros(size, dtype=torch.float64)
    assert torch.linalg.eigvalsh(covariance)[0] < -1e-10
    result = td.solve_qp(form(covariance), zero, td.Simplex())
    assert result.converged
    assert (returns.double() @ result.x).square().sum() < 1e-7
    indefinite = (covariance - 1e-3 * covariance.diag().diag()).float().double()
    with pytest.raises(ValueError, match="indefinite"):
        td.solve_qp(form(indefinite), zero, td.Simplex())


def test_true_float64_gets_no_excuse():
    hessian = torch.tensor([[1, 1 + 1e-8], [1 + 1e-8, 1]], dtype=torch.float64)
    with pytest.raises(ValueError, match="indefinite"):
        td.solve_qp(hessian, hessian.new_zeros(2), td.Simplex())


class Careless(td.ConvexSet):
    """A ball, but for 0 / 0 at its centre."""

    def __init__(self, radius=1.0):
        super().__init__()
        self.radius = torch.tensor(radius)

    def project(self, z):
        length = z.norm(dim=-1, keepdim=True)
        return z / length * length.minimum(self.radius)


class Holed(td.Divergence):
    """The Euclidean one, but for 0 / 0 at 0."""

    def potential(self, x):
        return x**2 / 2

    def mirror(self, x):
        return x**2 / x

    def unmirror(self, u):
        return u


@pytest.mark.parametrize("method", ["auto", "dykstra"])
@pytest.mark.parametrize(
    ("sets", "divergence", "name"),
    [
        ([Careless()], None, "Careless"),
        ([Careless(), td.Box(-2, 2)], None, "Careless"),
        ([td.Box(-2, 2)], Holed(), "Holed"),
    ],
)
def test_a_users_nan_is_a_failure(each_backend, sets, divergence, name, method):
    z = torch.tensor([[0.0, 0.0], [0.3, 0.4], [math.nan, 1.0]], dtype=torch.float64)
    with pytest.raises(td.ProjectionError, match=f"user-written {name} made NaN") as caught:
        td.project(z, *sets, divergence=divergence, method=method)
    expected = [Status.MAX_CYCLES, Status.CONVERGED, Status.NOT_FINITE]
    assert caught.value.result.status.tolist() == expected


def test_a_users_nan_is_named_under_vmap():
    with pytest.raises(td.ProjectionError, match="Careless"):
        torch.vmap(td.DykstraProjection(Careless()))(torch.zeros(2, 3))


def test_nan_in_a_users_tensor_is_data():
    assert td.project(torch.ones(2), Careless(math.nan)).isnan().all()


def test_a_rigid_link_carries_its_bound(each_backend):
    """Both steps are one value, which the bound holds at 0: their mean in `z` is -1."""
    z = torch.tensor([[-2.0], [0.0]], dtype=torch.float64, requires_grad=True)
    layer = td.DykstraProjection(td.Box(0.0), td.RateLimit([[2.0], [0.0]]))
    assert not torch.autograd.functional.jacobian(layer, z).any()
    assert torch.autograd.gradcheck(layer, z)


def test_least_squares_with_far_more_unknowns_than_rows_is_never_unbounded():
    generator = torch.Generator().manual_seed(0)
    B, y = (torch.randn(60, 2, size, generator=generator) for size in (20, 1))
    x = td.solve_qp(B.mT @ B, -(B.mT @ y)[..., 0], td.Box()).x
    assert (B @ x[..., None] - y).abs().max() < 1e-4
