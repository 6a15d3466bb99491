"""One problem, solved by the Triton kernels alone and by the CPU's."""

import pytest
import torch
from networks import random
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra.runtime.backends import is_interpreted
from torch_dykstra.solvers import table

MASK = torch.finfo(torch.float32).min


def rated(lower, upper, rise, fall, previous):
    return td.Box(lower, upper), td.RateLimit(rise, previous, fall=fall)


def boxed(lower, upper, A, low, high):
    return td.Box(lower, upper), td.Slabs(A, low, high)


def cotangent(z, converged):
    weights = random(*z.shape, seed=9).to(z)
    return (weights.movedim(0, -1) * converged).movedim(-1, 0)


def solve(build, z, tensors, fused, gradients=True, **options):
    """x, the status, the cycles, and then the gradients, all on the CPU."""
    device = "cuda" if fused and not is_interpreted() else "cpu"
    given = [
        t if t is None else t.to(device, z.dtype, copy=True).requires_grad_() for t in (z, *tensors)
    ]
    with td.backend("triton" if fused else "auto"), pytest.MonkeyPatch.context() as patch:
        if fused:  # No other solver may answer.
            patch.setattr(table, "DEVICE_SOLVERS", table.DEVICE_SOLVERS[:2])
            patch.setattr(table, "SOLVERS", (None,))
            patch.setattr(table, "dykstra", None)
        result = td.solve(given[0], *build(*given[1:]), **options, on_failure="ignore")
        found = [result.x.detach(), result.status, result.cycles]
        if gradients:
            leaves = [t for t in given if t is not None]
            found += torch.autograd.grad(result.x, leaves, cotangent(given[0], result.converged))
    return [tensor.cpu() for tensor in found]


def compare(build, z, tensors, **options):
    (x, status, cycles, *found), (right, verdict, counted, *expected) = (
        solve(build, z, tensors, fused, **options) for fused in (True, False)
    )
    tolerance = 1e-9 if z.dtype == torch.float64 else 1e-4
    assert status.tolist() == verdict.tolist()
    empty = status == td.Status.INFEASIBLE
    assert x[empty].isfinite().all()
    assert_close(x[~empty], right[~empty], atol=tolerance, rtol=tolerance, equal_nan=True)
    assert_close(found, expected, atol=10 * tolerance, rtol=10 * tolerance)
    return status, cycles, counted
