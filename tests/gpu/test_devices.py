"""The routes of a device that has no Triton, on a stand-in for one."""

import math
import weakref
from types import SimpleNamespace

import pytest
import scipy.sparse
import torch
from networks import random
from torch.testing import assert_close

import torch_dykstra as td
from benchmarks.stand_in import DEVICE, stand_in
from torch_dykstra.model.solution import Solution
from torch_dykstra.runtime import backends
from torch_dykstra.solvers import table
from torch_dykstra.solvers.dykstra import Cycled
from torch_dykstra.solvers.protocol import Solver


def actuators(new):
    return td.Box(-1.0, 1.0), td.RateLimit(0.2, previous=0.1 * new(5))


def shared(new):
    return td.Box(-1.0, 1.0), td.Halfspaces(new(6, 5), 0.5)


def per_sample(new):
    return (td.Halfspaces(new(3, 4, 6, 5), 0.5),)


def coupled(new):
    return *actuators(new), td.Slabs(scipy.sparse.csr_array([[1.0] * 5]), -0.5, 0.5)


def ball(new):
    return (td.Ball(1.0, new(5)),)


def both_ways(kind, device, dtype=torch.float64, **options):
    """x, and the gradients of z and of the sets' tensors."""
    leaves = []

    def new(*shape):
        leaves.append(random(*shape, seed=len(leaves)).to(device, dtype).requires_grad_())
        return leaves[-1]

    x = td.project(new(3, 4, 5), *kind(new), **options)
    return x.detach(), *torch.autograd.grad(x.sin().sum(), leaves)


def check(found, expected, tolerance):
    assert {tensor.device.type for tensor in found} == {DEVICE.type}
    assert_close([tensor.cpu() for tensor in found], list(expected), atol=tolerance, rtol=0)


@pytest.mark.parametrize("kind", [actuators, shared, per_sample, coupled, ball])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_device_matches_the_cpu(kind, backend):
    expected = both_ways(kind, "cpu")
    with stand_in(), td.backend(backend):
        check(both_ways(kind, DEVICE), expected, 1e-7)


@pytest.mark.parametrize("kind", [actuators, shared, per_sample, coupled, ball])
def test_a_device_needs_no_float64(kind):
    expected = both_ways(kind, "cpu", torch.float32)
    with stand_in(has_float64=False):
        check(both_ways(kind, DEVICE, torch.float32), expected, 1e-4)


@pytest.mark.parametrize("method", ["auto", "dykstra"])
def test_a_layer_and_its_result_need_no_float64(method):
    def diagnosis(device):
        layer = td.DykstraProjection(*shared(random), method=method).to(device)
        z = random(3, 5).to(device, torch.float32)
        result = layer.solve(z, warm_start=layer.solve(z))
        return result.x, result.violation, result.distance, result.error_bound, *result.duals

    expected = diagnosis("cpu")
    with stand_in(has_float64=False):
        check(diagnosis(DEVICE), expected, 1e-2)


@pytest.mark.parametrize("gradient", ["exact", "unrolled"])
def test_cycles_run_on_the_host(gradient):
    options = {"method": "dykstra", "gradient": gradient, "tol": 0, "max_cycles": 20}
    expected = both_ways(shared, "cpu", **options, on_failure="ignore")
    with stand_in() as counts:
        check(both_ways(shared, DEVICE, **options, on_failure="ignore"), expected, 1e-9)
    assert counts["launches"] < 400


def test_the_host_route_copies_once_each_way():
    with stand_in() as counts:
        layer = td.DykstraProjection(*actuators(random), on_failure="ignore").to(DEVICE)
        z = random(3, 4, 5).to(DEVICE).requires_grad_()
        counts.clear()
        x = layer(z)
        assert (counts["copies out"], counts["copies in"], counts["waits"]) == (1, 1, 1)
        x.sum().backward()
        assert (counts["copies out"], counts["copies in"], counts["waits"]) == (2, 2, 2)


def test_what_a_device_route_leaves_goes_to_the_host():
    z, sets = 2 * random(4, 5), (td.Box(upper=[[1], [1], [-9], [1]], lower=-1), shared(random)[1])
    z[1, 0] = torch.nan
    expected = td.solve(z, *sets)
    with stand_in() as counts:
        found = td.solve(z.to(DEVICE), *sets)
        assert counts["copies out"] == 1
        assert found.status.tolist() == [0, td.Status.NOT_FINITE, td.Status.INFEASIBLE, 0]
        assert_close(found.x.cpu()[[0, 1, 3]], expected.x[[0, 1, 3]], equal_nan=True)


@pytest.mark.parametrize("method", ["auto", "dykstra"])
def test_a_kernels_word_that_the_sets_are_empty_is_checked_on_the_host(method, monkeypatch):
    def mistaken(problem, *_):
        z, status = problem.z, torch.tensor([3, 3], device=DEVICE)
        codes = torch.zeros_like(z, dtype=torch.int8)
        return Solution(
            z.clone(), z[:, :2].clone(), codes[:, :2].clone(), codes, status, 0 * status
        )

    kernel = SimpleNamespace(applies=lambda p, *_: not p.z.is_cpu, solve=mistaken)
    row = Solver("mistaken", kernel.applies, lambda _: kernel, is_fused=True)
    monkeypatch.setattr(table, "DEVICE_SOLVERS", (row, *table.DEVICE_SOLVERS))
    cycles = SimpleNamespace(applies=kernel.applies, solve=lambda p, *_: Cycled(mistaken(p), ()))
    monkeypatch.setattr(table, "FUSED_CYCLE", cycles)
    rows = td.Halfspaces([[1, 0, 0], [-1, 0, 0]], [[1, 1], [1, -2]])
    with stand_in():
        found = td.solve(torch.full((2, 3), 2.0, device=DEVICE), rows, method=method)
        assert found.status.tolist() == [td.Status.CONVERGED, td.Status.INFEASIBLE]
        assert found.x[0].tolist() == [1, 2, 2]


@pytest.mark.parametrize("has_float64", [True, False])
def test_a_users_set_stays_on_its_device_if_it_can(has_float64):
    class Positive(td.ConvexSet):
        def project(self, z):
            assert z.is_cpu != has_float64
            return z.relu()

    with stand_in(has_float64):
        x = td.project(torch.tensor([2.0, -1.0]).to(DEVICE), Positive(), td.Box(upper=1.0))
        assert_close(x.cpu(), torch.tensor([1.0, 0.0]))


def test_constants_are_copied_once_and_never_go_stale():
    radius = torch.tensor(0.3125, dtype=torch.float64)
    with stand_in() as counts:
        z = torch.tensor([3.0, 4.0], dtype=torch.float64).to(DEVICE)
        with torch.inference_mode():
            td.project(z, td.Ball(radius))
        counts.clear()
        td.project(z.requires_grad_(), td.Ball(radius)).sum().backward()
        assert counts["copies in"] == 0
        radius.data.mul_(16)
        assert td.project(z, td.Ball(radius)).tolist() == [3, 4]


def test_constants_that_a_graph_may_hold_are_never_freed(monkeypatch):
    def copied(value):
        return weakref.ref(backends.on_device(torch.tensor(value), DEVICE))

    recording = SimpleNamespace(is_current_stream_capturing=lambda: True)
    with stand_in():
        own, passing = weakref.ref(backends.constant(math.inf, DEVICE)), copied(-0.25)
        with monkeypatch.context() as patch:
            patch.setattr(torch, DEVICE.type, recording, raising=False)
            recorded = copied(-0.75)
        for other in range(300):
            copied(other + 0.5)
        assert passing() is None
        assert (own().item(), recorded().item()) == (math.inf, -0.75)


@pytest.mark.parametrize("name", ["solve", "adjoint", "report_failures"])
def test_a_compiler_keeps_the_operators_out_of_cuda_graphs(name):
    assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.torch_dykstra, name).default.tags


def test_the_triton_back_end_says_when_triton_is_missing(monkeypatch):
    monkeypatch.setattr(backends, "_has_triton", lambda: False)
    with pytest.raises(ValueError, match="Triton is not installed"), td.backend("triton"):
        pass
