"""Ctrl-C stops every route within two seconds, and leaves no thread at work."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import sparse

import torch_dykstra as td
from torch_dykstra.jit import threads
from torch_dykstra.linalg import dense, kkt
from torch_dykstra.linalg.compiled import ldl
from torch_dykstra.linalg.maps import LinearMap
from torch_dykstra.runtime import memory

PROMISE = 2.0


def draw(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def random_rows(count, entries=4):
    """Their factor fills in."""
    rng = np.random.default_rng(0)
    places = np.arange(count).repeat(entries), rng.integers(0, count, entries * count)
    return sparse.csr_array((rng.standard_normal(entries * count), places), (count, count))


def beside_a_ball(n):
    return td.project(10 * draw(n), td.Halfspaces(random_rows(n), 0.1), td.Ball(5.0))


def sparse_hessian(n):
    rows = random_rows(n)
    return td.solve_qp(rows @ rows.T, draw(n), td.Box(-1, 1))


def torch_newton_step(n):
    """The torch route's, forward and backward."""
    rows = random_rows(n + 100).tocoo()
    indices = torch.from_numpy(np.stack(rows.coords)).long()
    matrix = LinearMap(torch.from_numpy(rows.data)[None], indices, rows.shape[0])
    ones = torch.ones(1, rows.shape[0], dtype=torch.float64)
    return kkt.factorise(matrix, ones > 0, ones, ones, None)


def equalities(n):
    return td.project(draw(2, n + 20), td.Hyperplanes(draw(n, n + 20), 0.0))


def distant(n):
    return td.project(100 * draw(n + 20), td.Halfspaces(draw(n, n + 20), 0.1))


def under_kl(n):
    rows = td.Halfspaces(random_rows(n, 8), 9.0)
    return td.project(draw(n), rows, td.Simplex(), divergence=td.KL(log_input=True))


def empty_under_kl(n):
    """It is small, and far slower than its size suggests."""
    rows, divergence = td.Halfspaces(draw(n, n // 2), -1.0), td.KL(log_input=True)
    return td.solve(
        100 * draw(n // 2),
        rows,
        td.Simplex(),
        divergence=divergence,
        on_failure="ignore",
        max_cycles=n * n,
    )


def matrix_inequalities(n):
    """The last resort's."""
    cone = td.Preimage(td.PositiveSemidefinite(), torch.eye(144), shape=(12, 12))
    return td.project(draw(n, 144), cone, td.Box(-0.5, 0.5))


def endless_cycles(n):
    sets = td.Box(-1, 1), td.Halfspaces(draw(2, 3), 0.1)
    return td.solve(draw(3), *sets, method="dykstra", tol=0, max_cycles=n, on_failure="ignore")


@pytest.fixture
def pool(monkeypatch):
    monkeypatch.setattr(threads, "_pool", own := ThreadPoolExecutor(64))
    return own


def delay_of_ctrl_c(call, after):
    """The signal goes to another thread than the main one, so it cannot end a wait by itself."""
    timer = threading.Timer(after, signal.raise_signal, [signal.SIGINT])
    before, due = signal.signal(signal.SIGINT, signal.default_int_handler), time.monotonic() + after
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        try:
            while time.monotonic() < due + PROMISE:
                call()
        finally:
            timer.cancel()
    signal.signal(signal.SIGINT, before)
    return lambda: time.monotonic() - due


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "size"),
    [
        (beside_a_ball, 30_000),
        (sparse_hessian, 30_000),
        (torch_newton_step, 30_000),
        (equalities, 4000),
        (distant, 4000),
        (under_kl, 4000),
        (empty_under_kl, 280),
        (matrix_inequalities, 2000),
        (endless_cycles, 10**9),
    ],
)
def test_a_long_solve(solve, size, pool):
    torch.manual_seed(0)
    solve(4)  # compiles
    delay = delay_of_ctrl_c(lambda: solve(size), 1.5)
    pool.shutdown()
    assert delay() < PROMISE


def test_a_library_call_is_left_to_finish_by_itself(pool):
    finish, matrix = threading.Event(), torch.zeros(()).expand(5000, 5000)
    delay = delay_of_ctrl_c(lambda: dense._factorise(lambda _: finish.wait(9), 1e-10, matrix), 0.01)
    assert delay() < PROMISE
    finish.set()


def test_a_factorisation_on_another_thread_is_the_same(monkeypatch):
    monkeypatch.setattr(dense, "_LONG", 0.0)
    matrix = draw(3, 5, 5)
    found = dense._factorise(lambda m: (threading.current_thread(), m.inverse()), 1.0, matrix)
    assert found[0] is not threading.current_thread() and found[1].equal(matrix.inverse())


@pytest.mark.parametrize(
    ("solve", "size"), [(sparse_hessian, 4000), (torch_newton_step, 4000), (under_kl, 2000)]
)
def test_a_factor_that_cannot_fit_is_refused_on_every_route(solve, size, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2.0**21)
    monkeypatch.setattr(ldl, "new_factor", None)
    with pytest.raises(MemoryError, match=r"factor of .* would take"):
        solve(size)
