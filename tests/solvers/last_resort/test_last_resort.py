"""What the fast paths leave: the answers, what is proved of them, and how INACCURATE is told."""

import math
import threading
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import torch
from networks import random
from oracle import nearest
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra.runtime import memory
from torch_dykstra.solvers import table
from torch_dykstra.solvers.entropy.solver import Entropy
from torch_dykstra.solvers.last_resort import attempt, interior, newton_system, solver

MASK = torch.finfo(torch.float32).min
LOGITS = td.KL(log_input=True)


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


@pytest.fixture
def alone(monkeypatch):
    """No other solver runs. The last row only gives the gradient."""
    monkeypatch.setattr(table, "SOLVERS", (table.LAST_RESORT, *table.SOLVERS[-1:]))


@pytest.fixture(params=["the whole table", "the last resort"])
def each_way(request):
    if request.param == "the last resort":
        request.getfixturevalue("alone")


@pytest.fixture
def unpolished(alone, monkeypatch):
    """As on a degenerate problem, Clarabel's own point is all that there is."""
    monkeypatch.setattr(attempt, "_MOST_STEPS", 0)
    monkeypatch.setattr(attempt.Grader, "as_answer", lambda *_: None)
    monkeypatch.setattr(solver, "_sharpened", lambda *given: given[-1])


def inequality(F, offset):
    order = F.shape[-1]
    return td.Preimage(td.PositiveSemidefinite(), F.flatten(-2).mT, offset, shape=(order, order))


def hyperbola(unit=1.0):
    """x₀ x₁ ≥ unit², over x ≥ 0."""
    return inequality(torch.eye(2).double().diag_embed(), tensor([0, unit, unit, 0]))


@pytest.mark.parametrize("angle", [1e-6, 1e-8, 1e-10])
def test_planes_that_are_nearly_parallel(angle):
    planes = td.Hyperplanes([[1, 0], [1, angle]], [0, angle])
    assert_close(td.project(tensor([0, 0]), planes), tensor([0, 1]), atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("logits", "last"),
    [
        ([-257, 330, -321, 37, -170, 112, -268, -453, 111, 437, 282, 232], [1 / 3] * 3),
        ([230, -273, -218, 285, -32, 347, -741, 478, -164, -178, -374, 249], [0, 0, 1]),
    ],
)
def test_large_logits_in_order(logits, last):
    x = td.project(tensor(logits, torch.float32), td.Simplex(), td.Monotone(), divergence=LOGITS)
    assert_close(x, tensor([0] * 9 + last, torch.float32))


@pytest.mark.parametrize(
    ("scale", "mask"), [(300, None), (1e5, None), (300, -math.inf), (300, MASK)]
)
def test_ordered_logits_give_the_softmax_of_their_regression(scale, mask):
    z, first = scale * random(8, 12), 0 if mask is None else 4
    expected = torch.zeros_like(z)
    for row, logits in zip(expected, z[:, first:], strict=True):
        row[first:] = tensor(scipy.optimize.isotonic_regression(logits.numpy()).x).softmax(0)
    z[:, :first][:, -1:] = mask or 0
    x = td.project(z, td.Simplex(), td.Monotone(), divergence=LOGITS)
    assert_close(x, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dense_rows_under_huge_logits_are_nearly_a_linear_program(dtype):
    A, z = random(4, 20).to(dtype), 1e5 * random(24, 20, seed=1).to(dtype)
    b = A.mean(1) + 0.05
    x = td.project(z, td.Simplex(), td.Halfspaces(A, b), divergence=LOGITS).double()
    for point, logits in zip(x[:6], z.double(), strict=False):
        best = -scipy.optimize.linprog(
            -logits.numpy(), A.numpy(), b.numpy(), np.ones((1, 20)), 1
        ).fun
        # The entropy is at most log 20.
        assert best - 3.1 <= point @ logits <= best + 0.1


def test_an_empty_set_under_kl_is_proved_without_clarabel(monkeypatch):
    monkeypatch.setattr(interior, "guess", None)
    steps, solve = [], Entropy.solve
    monkeypatch.setattr(Entropy, "solve", lambda *a: steps.append(f := solve(*a)) or f)
    A = random(10, 40)
    rows = td.Halfspaces(torch.cat([A, -A.sum(0, keepdim=True)]), -0.01)
    result = td.solve(random(3, 40, seed=1), td.Simplex(), rows, divergence=LOGITS)
    assert (result.status == td.Status.INFEASIBLE).all() and steps[0].cycles.max() < 30


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_a_matrix_inequality_in_any_unit(each_way, unit):
    # The normal at (2, ½) is along (1, 4).
    x = td.project(unit * tensor([[0, 0], [1.9, 0.1], [3, 3]]), hyperbola(unit))
    assert_close(x / unit, tensor([[1, 1], [2, 0.5], [3, 3]]), atol=1e-12, rtol=0)


def test_a_matrix_inequality_beside_a_mask_and_a_pressure(each_way):
    z = tensor([1.9, 0.1, MASK, 3e5], torch.float32)
    sets = td.Part(hyperbola(), [0, 1]), td.Box(0.0, [9, 9, 1, 2e5]), td.Ball(math.inf)
    assert_close(td.project(z, *sets), tensor([2, 0.5, 0, 2e5], torch.float32))


def test_a_lyapunov_inequality(each_way):
    """P ⪰ I and -(AᵀP + PA) ⪰ I, where the unknown matrix need not be symmetric."""
    A, identity = tensor([[-1, 4], [0, -1]]), torch.eye(2).double()
    rows = -torch.kron(A.T.contiguous(), identity) - torch.kron(identity, A.T.contiguous())
    decay = td.Preimage(td.PositiveSemidefinite(1.0), rows, ndim=2, shape=(2, 2))
    z = random(5, 2, 2)
    P = td.project(z, td.PositiveSemidefinite(1.0), decay)
    assert_close(P, P.mT, atol=1e-12, rtol=0)
    assert torch.linalg.eigvalsh(torch.stack([P, -A.T @ P - P @ A])).min() > 1 - 1e-12
    # No other sample's answer lies nearer.
    assert ((z - P)[:, None] * (P - P[:, None])).sum((-2, -1)).max() < 1e-10


def test_an_unstable_system_has_no_lyapunov_function():
    A, identity = tensor([[0.5, 0], [1, -1]]), torch.eye(2).double()
    rows = -torch.kron(A, identity) - torch.kron(identity, A)
    decay = td.Preimage(td.PositiveSemidefinite(1.0), rows, ndim=2, shape=(2, 2))
    assert td.solve(identity, td.PositiveSemidefinite(1.0), decay).status == td.Status.INFEASIBLE


@pytest.mark.parametrize(("unit", "dtype"), [(2.0**13, torch.float32), (1e-9, torch.float64)])
def test_a_state_in_other_units_changes_no_matrix_inequality(each_way, unit, dtype):
    F, z, D = random(4, 3, 3), 2 * random(4, 4, seed=1), tensor([unit, 1, 1]).diag()
    expected = td.project(z, inequality(F + F.mT, torch.eye(3).flatten()))
    scaled = inequality((D @ (F + F.mT) @ D).to(dtype), (D @ D).flatten().to(dtype))
    assert_close(td.project(z.to(dtype), scaled), expected.to(dtype))


@pytest.mark.parametrize("mask", [-1e3, -1e9, MASK])
def test_a_mask_costs_a_matrix_inequality_nothing(each_way, mask):
    F, z = random(6, 4, 4), 2 * random(6, 6, seed=1)
    matrix, z[:, 0] = inequality(F + F.mT, 2 * torch.eye(4).flatten()), mask
    result = td.solve(z, matrix, td.Box(0, 1))
    assert result.converged.all()
    assert_close(result.x, td.project(z.clamp(min=-9), matrix, td.Box(0, [0] + [1] * 5)))


@pytest.mark.parametrize(("order", "size"), [(1, 2), (2, 3), (4, 6), (7, 9)])
def test_the_kernel_for_small_inequalities_agrees_with_the_last_resort(order, size, request):
    F, z = random(5, size, order, order), 2 * random(5, size, seed=1)
    rows, box = td.Slabs(random(2, size, seed=2), [0, -0.1], [0, 0.1]), td.Box(-0.3, 1.0)
    sets = inequality(F + F.mT, 0.2 * torch.eye(order).flatten()), rows, box

    def both_ways():
        x = td.project(z.requires_grad_(), *sets)
        return x, torch.autograd.grad(x.sin().sum(), z)[0]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(interior, "guess", None)
        found = both_ways()
    request.getfixturevalue("alone")
    assert_close(found, both_ways(), atol=1e-9, rtol=0)


def test_gradients_through_a_matrix_inequality(each_way):
    def project(z, F, offset):
        return td.project(z, td.Box(-1.0, 1.0), inequality(F + F.mT, (offset + offset.T).flatten()))

    F = torch.cat([torch.eye(2).diag_embed(), 0.1 * random(1, 2, 2)]) / 2
    inputs = tensor([0.2, -0.3, 2]), F, tensor([[0, 0.3], [0.3, 0]])
    x = project(*inputs)
    assert x[2] == 1 and (x[:2] - inputs[0][:2]).min() > 0.1
    assert torch.autograd.gradcheck(project, [t.requires_grad_() for t in inputs], fast_mode=True)


def test_each_sample_of_a_matrix_inequality_has_its_own_fate(each_way):
    z = tensor([[0, 0], [0, 0], [math.nan, 0], [0, 0], [0, 0]]).requires_grad_()
    lower, upper = [[0], [0], [0], [2], [2]], [[9], [0.999], [9], [2], [1]]
    result = td.solve(z, hyperbola(), td.Box(lower, upper))
    assert result.status.tolist() == [0, td.Status.INFEASIBLE, td.Status.NOT_FINITE, 0, 3]
    assert_close(result.x[[0, 3]], tensor([[1, 1], [2, 2]]), atol=1e-12, rtol=0)
    assert torch.autograd.grad(result.x.nansum(), z)[0][[0, 1, 3, 4]].isfinite().all()


def test_a_semidefinite_program_that_is_unbounded_or_empty():
    nothing, q = torch.zeros(2, 2).double(), tensor([[1, 4], [-1, 1], [-1, 1]])
    box = td.Box(upper=[[math.inf] * 2, [math.inf] * 2, [math.inf, -1]])
    result = td.solve_qp(nothing, q, hyperbola(), box, on_failure="ignore")
    assert result.status.tolist() == [0, td.Status.UNBOUNDED, td.Status.INFEASIBLE]
    assert_close(result.x[0], tensor([2, 0.5]))


def test_a_polyhedron_whose_equalities_differ_by_sample(alone):
    A, z, upper = random(5, 8), 3 * random(4, 8, seed=1), random(4, 5, seed=2).abs()
    lower = torch.where(upper > 0.8, upper, torch.where(upper < 0.3, -math.inf, -upper))
    x = td.project(z, td.Slabs(A, lower, upper))
    for i in range(len(z)):
        assert_close(
            x[i], tensor(nearest(z[i].numpy(), A.numpy(), lower[i].numpy(), upper[i].numpy()))
        )


def test_sets_that_only_rounding_has_made_empty(alone):
    A = random(3, 3).float()
    A, inside = torch.cat([A, -A.sum(0, keepdim=True)]), tensor([0.3, 0.7, 1.1], torch.float32)
    below = (A @ inside).nextafter(torch.tensor(-math.inf))
    x = td.project(random(4, 3, seed=1).float(), td.Halfspaces(A, below), td.Ball(9.0))
    assert_close(x, inside.expand(4, 3), atol=1e-5, rtol=0)


@pytest.mark.parametrize("word", ["Solved", "PrimalInfeasible", "DualInfeasible"])
def test_clarabels_word_is_no_proof(alone, monkeypatch, word):
    monkeypatch.setattr(attempt, "_MOST_STEPS", 0)
    answer = SimpleNamespace(x=[3.0] * 9, z=[1.0] * 9, s=[1.0] * 9, status=word, iterations=1)
    monkeypatch.setattr(interior, "_solver", lambda *_: SimpleNamespace(solve=lambda: answer))
    result = td.solve_qp(torch.eye(2).double(), tensor([0, 0]), hyperbola(), on_failure="ignore")
    assert result.status == td.Status.MAX_CYCLES


def test_a_panic_in_clarabel_is_a_failure_and_no_crash(alone, monkeypatch):
    def panic(*_):
        raise type("PanicException", (BaseException,), {})

    monkeypatch.setattr(interior, "_solver", panic)
    with pytest.raises(td.ProjectionError, match="stopped making progress") as caught:
        td.project(tensor([0, 0]), hyperbola())
    assert caught.value.result.x.isfinite().all()


def test_a_factor_that_cannot_fit_never_reaches_clarabel(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2.0**24)
    monkeypatch.setattr(interior, "guess", None)
    with pytest.raises(MemoryError, match="semidefinite matrices would take"):
        td.solve_qp(torch.zeros(1, 1), torch.ones(1), inequality(torch.eye(50)[None], 0.0))


def test_a_factor_is_freed_on_the_thread_that_made_it(alone, monkeypatch):
    """On any other, SciPy would leak its memory."""
    made, freed, splu = [], [], newton_system.splu

    class Watched:
        def __init__(self, *given, **options):
            self.solve = splu(*given, **options).solve
            made.append(threading.get_ident())

        def __del__(self):
            freed.append(threading.get_ident())

    monkeypatch.setattr(newton_system, "splu", Watched)
    td.project(tensor([0, 0]), hyperbola())
    assert made and freed == made and threading.get_ident() not in made


def test_sets_that_only_touch():
    """There are no multipliers, and the error is the square root of the rounding."""
    with warnings.catch_warnings(action="ignore", category=td.ProjectionWarning):
        x = td.project(tensor([0.3, 2]), td.Ball(), td.Ball(1, [2, 0]))
    assert_close(x, tensor([1, 0]), atol=1e-6, rtol=0)


def test_inaccurate_warns_and_never_raises(unpolished):
    z = tensor([1.9, 0.1]).requires_grad_()
    with pytest.warns(td.ProjectionWarning, match="INACCURATE in the only sample"):
        x = td.project(z, hyperbola())
    with warnings.catch_warnings(action="error"):
        result = td.solve(z, hyperbola())
        td.project(z, hyperbola(), on_failure="ignore")
    assert result.status == td.Status.INACCURATE and not result.converged
    assert (x - tensor([2, 0.5])).norm() <= result.error_bound < 1e-3
    # Only a move along the tangent, (4, -1), is felt.
    (gradient,) = torch.autograd.grad(x[0], z)
    assert gradient[0] > 0.5 and abs(gradient[0] + 4 * gradient[1]) < 1e-3


def test_inaccurate_does_not_hide_a_failure(unpolished):
    with pytest.raises(td.ProjectionError, match=r"INFEASIBLE in sample 1.*INACCURATE in sample 0"):
        td.project(tensor([[1.9, 0.1]] * 2), hyperbola(), td.Box(upper=[[9], [0.5]]))


def test_inaccurate_warns_under_vmap(unpolished):
    with pytest.warns(td.ProjectionWarning, match="INACCURATE"):
        torch.vmap(lambda z: td.project(z, hyperbola()))(tensor([[1.9, 0.1]]))


def test_the_fast_gradient_method_goes_on_through_inaccurate_projections(unpolished):
    result = td.fast_gradient(tensor([[2, 0], [0, 1]]), tensor([0, 0]), hyperbola(), tol=1e-3)
    assert result.status == td.Status.INACCURATE and result.steps > 1
    assert_close(result.x, tensor([2**-0.25, 2**0.25]), atol=1e-2, rtol=0)


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_a_slope_of_rounding_does_not_lead_the_polish_away(alone, seed):
    """The cost is a mixture of the rows, but for float32's rounding, so a whole face is optimal."""
    rows = torch.randn(3, 8, generator=torch.Generator().manual_seed(seed))
    cost = -torch.tensor([0.2, 0.3, 0.5]) @ rows
    result = td.solve_qp(torch.zeros(8, 8), cost, td.Halfspaces(rows, 1.0), on_failure="ignore")
    assert result.distance == pytest.approx(-1, abs=1e-4)
