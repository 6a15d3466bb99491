"""What must not change the answer, its gradient or its status. No oracle is needed.

`python tests/test_properties.py 10000` tries that many draws, and lists those that fail.
"""

import math
import sys
from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_dykstra as td

CYCLES = ["dykstra", "fast_forward", "hybrid", "accelerated", "parallel"]
EXTRAS = ["", "", "", "simplex", "ball", "cone", "l1", "monotone", "rate", "empty"]


@dataclass
class Draw:
    """A box, rows, and one more set on the first `size` entries. Any later ones are independent."""

    z: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray
    low: np.ndarray
    high: np.ndarray
    weights: np.ndarray
    inside: np.ndarray
    size: int
    extra: str
    metric: str
    sparse: bool
    dtype: torch.dtype
    method: str
    backend: str

    def sets(self):
        A, n = scipy.sparse.csr_array(self.A) if self.sparse else self.A, self.size
        sets, inside = (
            [td.Box(self.lower, self.upper), td.Slabs(A, self.low, self.high)],
            self.inside,
        )
        extra = {
            "simplex": lambda: td.Simplex(inside.sum()),
            "ball": lambda: td.Ball(1.2 * np.linalg.norm(inside)),
            "cone": lambda: td.SecondOrderCone(1.2 * np.linalg.norm(inside[1:]) / inside[0]),
            "l1": lambda: td.L1Ball(1.2 * inside.sum()),
            "monotone": lambda: td.Monotone(),
            "empty": lambda: td.Halfspaces(
                [[1, 1] + [0] * (n - 2), [-1, -1] + [0] * (n - 2)], [1, -1.01]
            ),
        }
        if self.extra == "rate":
            return [*sets, td.RateLimit(np.where(np.arange(len(self.z)) < n, 0.3, np.inf))]
        if self.extra:
            whole = len(self.z) == n
            sets.append(extra[self.extra]() if whole else td.Part(extra[self.extra](), slice(n)))
        return sets

    def solve(self):
        """The status, the value and gradient of the first `size` entries, and the box's dual."""
        z = (
            self.z
            if self.extra != "rate"
            else np.stack([self.z, self.z + (np.arange(len(self.z)) < self.size)])
        )
        z = torch.tensor(z, dtype=self.dtype, requires_grad=True)
        divergence = {"": None, "weights": td.Euclidean(self.weights), "KL": td.KL(log_input=True)}
        with td.backend(self.backend):
            result = td.solve(
                z, *self.sets(), method=self.method, divergence=divergence[self.metric]
            )
            x = result.x[..., : self.size]
            (gradient,) = torch.autograd.grad((x * torch.arange(1, self.size + 1).cos()).sum(), z)
        return int(result.status), x.detach(), gradient[..., : self.size], result.duals[0]


def draw(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(3, 7), rng.integers(1, 5)
    method = rng.choice(CYCLES) if seed % 11 == 10 else "auto"
    extra, metric = rng.choice(EXTRAS), rng.choice(["", "", "", "weights", "KL"])
    if method != "auto" and extra in ("ball", "cone", "l1", "rate"):
        metric = ""
    inside = np.sort(rng.uniform(0.2, 1, n))
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.8)

    def around(values, equalities):
        gaps = rng.uniform(0.1, 0.7, (2, len(values)))
        gaps[rng.random(gaps.shape) < 0.3] = np.inf
        gaps[:, : int(equalities)] = 0
        return values - gaps[0], values + gaps[1]

    box, rows = around(inside, 0), around(A @ inside, rng.random() < 0.3)
    dtype = torch.float32 if rng.random() < 0.4 else torch.float64
    z = (inside + rng.normal(size=n)).astype("f").astype(float)
    backend = "torch" if seed % 23 == 7 else "auto"
    weights, sparse = rng.uniform(0.3, 3, n), rng.random() < 0.3
    return Draw(
        z, *box, A, *rows, weights, inside, n, extra, metric, sparse, dtype, method, backend
    )


def with_block(case, unit, rng, rows=True):
    """Two more variables in that unit, with a box and perhaps a row of their own."""
    z = rng.normal(size=2) * 2
    A = np.block(
        [[case.A, np.zeros((len(case.A), 2))], [np.zeros((1, case.size)), np.array([[1.0, 0.6]])]]
    )
    kept = len(case.A) + rows
    return replace(
        case,
        z=np.append(case.z, z + math.log(unit) if case.metric == "KL" else z * unit),
        lower=np.append(case.lower, [-unit, 0]),
        upper=np.append(case.upper, [unit, 2 * unit]),
        A=A[:kept],
        low=np.append(case.low, -np.inf)[:kept],
        high=np.append(case.high, 0.5 * unit)[:kept],
        weights=np.append(case.weights, [1, 2]),
    )


def an_independent_variable(case, dual, rng):
    return with_block(case, 10.0 ** rng.integers(-20, 31), rng, rows=False)


def the_unit_of_an_independent_block(case, dual, rng):
    return with_block(case, 10.0 ** rng.integers(-12, 16), rng)


def a_pinned_entry_further_out(case, dual, rng):
    dual = dual.reshape(-1, case.size).numpy()
    pinned = (np.abs(dual) > 1e-2).all(0) & (np.sign(dual) == np.sign(dual[0])).all(0)
    pinned &= np.isfinite(np.where(dual[0] > 0, case.upper, case.lower))
    # Cycles take as long as the stall lasts, so for them only a mask's distance is no burden.
    distance = 10.0 ** rng.integers(1 if case.method == "auto" else 9, 39)
    return replace(case, z=case.z + pinned * np.sign(dual[0]) * distance)


def permuted_rows(case, dual, rng):
    order = rng.permutation(len(case.A))
    return replace(case, A=case.A[order], low=case.low[order], high=case.high[order])


def a_repeated_row(case, dual, rng):
    order = np.append(np.arange(len(case.A)), rng.integers(len(case.A)))
    return replace(case, A=case.A[order], low=case.low[order], high=case.high[order])


CHANGES = [
    an_independent_variable,
    the_unit_of_an_independent_block,
    a_pinned_entry_further_out,
    permuted_rows,
    a_repeated_row,
]


def check(seed):
    case, change = draw(seed), CHANGES[seed % 5]
    status, x, gradient, dual = case.solve()
    expected = td.Status.INFEASIBLE if case.extra == "empty" else td.Status.CONVERGED
    label = (
        f"{change.__name__}: {case.extra} {case.metric} {case.method} {case.backend} {case.dtype}"
    )
    # Averaged projections need more than the budget on about one draw in a hundred.
    is_slow = case.method == "parallel" and status == td.Status.MAX_CYCLES
    assert status == expected or is_slow, f"{label}: status {status} at first"
    again = change(case, dual, np.random.default_rng(seed)).solve()
    assert again[0] == status, f"{label}: status {again[0]}"
    if status == td.Status.CONVERGED:
        # A cycle stops at `tol` times the conditioning, wherever it comes from.
        atol = {torch.float32: 1e-5, torch.float64: 1e-9}[case.dtype] * (
            1 if case.method == "auto" else 500
        )
        for found, before, room in ((again[1], x, 1), (again[2], gradient, 10)):
            error = (found - before).abs().max()
            assert error <= room * atol * max(1, before.abs().max()), f"{label}: off by {error:.1e}"


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (50, 100, 150))]
)
def test_properties(first):
    for seed in range(first, first + 50):
        check(seed)


if __name__ == "__main__":
    failures, seeds = 0, range(*map(int, sys.argv[1:]))
    for seed in seeds:
        try:
            check(seed)
        except AssertionError as error:
            failures += 1
            print(seed, error, flush=True)
    print(f"{len(seeds) - failures} passed, {failures} failed")
    sys.exit(bool(failures))
