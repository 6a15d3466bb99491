import math

import numpy as np
import pytest
import torch
from spy import answered_by
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra.solvers.entropy import sinkhorn
from torch_dykstra.solvers.entropy import solver as kl_newton

LOGITS = {"divergence": td.KL(log_input=True)}
BOTH = td.Simplex(dim=-1), td.Simplex(dim=-2)
INF = math.inf


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


def normal(*shape, seed=0):
    return tensor(np.random.default_rng(seed).normal(size=shape))


def scaled(logits, rows=1.0, columns=1.0, sweeps=200):
    """The loop that users write."""
    rows, columns = (torch.as_tensor(each).double().log() for each in (rows, columns))
    v = 0
    for _ in range(sweeps):
        u = rows[..., None] - (logits + v).logsumexp(-1, keepdim=True)
        v = columns - (logits + u).logsumexp(-2, keepdim=True)
    return (logits + u + v).exp()


@pytest.mark.parametrize(
    ("solver", "shape"),
    [
        (kl_newton.SOLVER, (11, 5, 7)),
        (sinkhorn.SINKHORN, (2, 90, 105)),
        (sinkhorn.SINKHORN, (1, 105, 90)),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("way", [1, -1])
def test_transport_agrees_with_the_plain_loop(solver, shape, dtype, way):
    z, g = normal(*shape).to(dtype), normal(*shape, seed=1).to(dtype)
    z[0, 1, 2], z[0, 2, 3] = -INF, -3e38
    z.requires_grad_()
    rows, columns = (normal(size, seed=2).softmax(0) for size in shape[1:])
    sets = (td.Simplex(rows.to(dtype)), td.Simplex(columns.to(dtype), dim=-2))[::way]
    with answered_by(solver):
        x = td.project(z, *sets, **LOGITS)
        (gradient,) = torch.autograd.grad(x, z, g)
    expected, tol = scaled(z.double(), rows, columns, 60).to(dtype), 100 * torch.finfo(dtype).eps
    assert_close(x, expected, atol=0, rtol=tol)
    assert_close(gradient, torch.autograd.grad(expected, z, g)[0], atol=tol, rtol=0)


@pytest.mark.parametrize("gap", [10, 40, 60])
def test_tiny_probabilities_and_their_gradients_keep_their_digits(gap):
    z, tiny = tensor([[0, 0], [-gap, 0]]).requires_grad_(), 1 / (1 + math.exp(gap / 2))
    with answered_by(kl_newton.SOLVER):
        x = td.project(z, *BOTH, **LOGITS)
        (gradient,) = torch.autograd.grad(x[0, 1], z)
    assert_close(x, tensor([[1 - tiny, tiny], [tiny, 1 - tiny]]), atol=0, rtol=1e-9)
    assert_close(gradient, tiny * (1 - tiny) / 2 * tensor([[-1, 1], [1, -1]]), atol=0, rtol=1e-8)


def marginals(n):
    return np.vstack([np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])


MOMENTS = np.vstack([np.ones(25), normal(6, 25, seed=3)])
MEANS = MOMENTS.mean(1)


@pytest.mark.parametrize("scale", [1, 10, 100])
@pytest.mark.parametrize(
    ("rows", "low", "high", "lower", "upper"),
    [
        (marginals(5), 1, 1, 0, INF),
        (marginals(5), 1, 1, 0.01, 0.4),
        (marginals(5), [1] * 5 + [-INF] * 5, 1, 0, INF),
        (marginals(5), 0.8, 1.1, 0, INF),
        (np.ones((1, 25)), 5, 5, 0, 1),
        (MOMENTS, np.r_[MEANS[:4], [-INF] * 3], MEANS, 0, INF),
    ],
    ids=["plan", "capacities", "dependent inequalities", "slabs", "top-k", "moments"],
)
def test_the_kkt_conditions_hold(scale, rows, low, high, lower, upper):
    z, rows, low, high = scale * normal(20, 25), tensor(rows), tensor(low), tensor(high)
    with answered_by(kl_newton.SOLVER):
        found = td.solve(z, td.Slabs(rows, low, high), td.Box(lower, upper), **LOGITS)
    x, y = found.x, found.duals[0]
    assert_close(x, (z - y @ rows).exp().clamp(lower, upper), atol=1e-300, rtol=1e-10)
    values = x @ rows.T
    wanted = torch.where(y > 0, high, torch.where(y < 0, low, values.clamp(low, high)))
    assert_close(values, wanted, atol=1e-11, rtol=0)


def test_a_column_of_masks_is_like_any_constant_column():
    z = normal(3, 3)
    masked, z[:, 1] = z.index_fill(1, torch.tensor(1), -3e38), 0
    with answered_by(kl_newton.SOLVER):
        assert_close(td.project(masked, *BOTH, **LOGITS), scaled(z), atol=1e-14, rtol=0)


def test_a_plan_that_is_reached_only_in_the_limit():
    z = normal(4, 4).masked_fill(torch.ones(4, 4).triu(1).bool(), -INF)
    with answered_by(kl_newton.SOLVER):
        assert_close(td.project(z, *BOTH, **LOGITS), torch.eye(4).double(), atol=1e-13, rtol=0)


@pytest.mark.parametrize(("solver", "n"), [(kl_newton.SOLVER, 4), (sinkhorn.SINKHORN, 96)])
def test_a_total_of_zero_empties_its_row(solver, n):
    z, rows = normal(n, n).requires_grad_(), tensor([0] + [n / (n - 1)] * (n - 1))
    with answered_by(solver):
        x = td.project(z, td.Simplex(rows), BOTH[1], **LOGITS)
        (gradient,) = torch.autograd.grad(x, z, normal(n, n, seed=1))
    assert not x[0].any() and not gradient[0].any()
    assert_close(x[1:], scaled(z[1:], rows[1:]))


def test_totals_that_disagree_by_their_rounding():
    rows, columns = torch.tensor([0.1, 0.9]), torch.tensor([0.5, 0.5])
    with answered_by(kl_newton.SOLVER):
        x = td.project(normal(2, 2), td.Simplex(rows), td.Simplex(columns, dim=-2), **LOGITS)
    assert_close(x, scaled(normal(2, 2), rows, columns), atol=0, rtol=1e-7)


def test_derivatives_in_every_tensor():
    def project(z, rows, bounds, upper):
        sets = td.Simplex(), td.Halfspaces(rows, bounds), td.Box(upper=upper)
        return td.project(z, *sets, divergence=td.KL())

    given = normal(3, 6).exp(), normal(3, 2, 6, seed=1), tensor([0.1, 0.2]), tensor(0.4)
    given = [each.requires_grad_() for each in given]
    with answered_by(kl_newton.SOLVER):
        assert gradcheck(project, given, fast_mode=True)
        assert gradgradcheck(project, given, fast_mode=True)


@pytest.mark.parametrize("n", [3, 96])
def test_bad_samples_get_their_status_and_spare_the_others(n):
    z = normal(3, n, n)
    z[1, 0, 0] = math.nan
    found = td.solve(z, td.Simplex(tensor([[1], [1], [-1]])), BOTH[1], **LOGITS)
    assert found.status.tolist() == [0, td.Status.NOT_FINITE, td.Status.INFEASIBLE]
    assert_close(found.x[0], scaled(z[0]))


def test_a_large_plan_that_scaling_cannot_finish_goes_to_newton():
    z = 30 * normal(96, 96)
    with answered_by(kl_newton.SOLVER):
        x = td.project(z, *BOTH, td.Box(upper=0.5), **LOGITS)
    assert x.max() == 0.5
    assert_close(torch.cat([x.sum(0), x.sum(1)]), torch.ones(192).double(), atol=1e-12, rtol=0)


def test_a_warm_start_changes_the_steps_and_not_the_answer():
    z, sets = 10 * normal(9, 6, 6), (*BOTH, td.Box(upper=0.6))
    cold, far = td.solve(z, *sets, **LOGITS), td.solve(-100 * z, *sets, **LOGITS)
    with answered_by(kl_newton.SOLVER):
        warm, misled = (td.solve(z, *sets, warm_start=each, **LOGITS) for each in (cold, far))
    assert warm.cycles.sum() < cold.cycles.sum() / 3
    assert_close(warm.x, cold.x, atol=1e-12, rtol=0)
    assert_close(misled.x, cold.x, atol=1e-12, rtol=0)


def test_sinkhorn_leaves_the_last_word_to_the_certificate(monkeypatch):
    """A scaling that claims to have settled, but is off in one row, must not be the answer."""
    scale, calls = sinkhorn._scale, []

    def spoilt(*given):
        calls.append(scaling := scale(*given))
        scaling.u[:, 0] *= 1 + 1e-4
        return scaling

    monkeypatch.setattr(sinkhorn, "_scale", spoilt)
    z = normal(96, 96)
    assert_close(td.project(z, *BOTH, **LOGITS), scaled(z, sweeps=30), atol=0, rtol=1e-12)
    assert calls and calls[0].has_settled.all()
