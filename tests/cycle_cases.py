"""Problems that the tests of the cycle route share."""

import warnings

import cvxpy as cp
import numpy as np
import torch
from oracle import nearest

import torch_dykstra as td

EXACT = ["dykstra", "fast_forward", "hybrid", "accelerated", "parallel"]
ALL = [*EXACT, "map"]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def normal(seed, *shape):
    return tensor(np.random.default_rng(seed).standard_normal(shape))


def close(actual, expected, atol=1e-7):
    expected = torch.as_tensor(expected, dtype=actual.dtype, device=actual.device)
    torch.testing.assert_close(actual, expected, atol=atol, rtol=0)


def line_and_box():
    return td.Box(-1.0, 1.0), td.Hyperplanes([[0.5, 1.0]], [1.0])


def random_polyhedra(seed, n, count):
    """z, three sets with their own data for each sample, and an independent solver's answers."""
    rng = np.random.default_rng(seed)
    m, e = n // 2 + 2, n // 5
    inside = rng.uniform(-0.5, 0.5, (count, n, 1))
    A, E = rng.standard_normal((count, m, n)), rng.standard_normal((count, e, n))
    b, d = (A @ inside)[..., 0] + rng.uniform(0.1, 1, (count, m)), (E @ inside)[..., 0]
    z = 3 * rng.standard_normal((count, n))
    answers = [
        nearest(
            z[i],
            np.vstack([A[i], E[i], np.eye(n)]),
            np.r_[np.full(m, -np.inf), d[i], -np.ones(n)],
            np.r_[b[i], d[i], np.ones(n)],
        )
        for i in range(count)
    ]
    sets = td.Halfspaces(A, b), td.Hyperplanes(E, d), td.Box(-1.0, 1.0)
    return tensor(z), sets, tensor(np.array(answers))


class Cube(td.ConvexSet):
    """A user-written box."""

    def __init__(self, size):
        super().__init__()
        self.size = torch.as_tensor(size, dtype=torch.float64)

    def project(self, z):
        return torch.minimum(torch.maximum(z, -self.size), self.size)


class Below(td.ConvexSet):
    """A user-written halfspace."""

    def __init__(self, normal, offset):
        super().__init__()
        self.normal, self.offset = normal, offset

    def project(self, z):
        excess = ((z * self.normal).sum(-1, keepdim=True) - self.offset).relu()
        return z - excess * self.normal / self.normal.square().sum(-1, keepdim=True)


class Burg(td.Divergence):
    """Itakura and Saito's divergence, whose mirror space is only half of the line."""

    def potential(self, x):
        return -x.log()

    def mirror(self, x):
        return -1 / x

    def unmirror(self, u):
        return -1 / u


class Hedged(td.Divergence):
    """`f(x) = x²/2 + k x⁴/4`, which is defined on the whole line and has a tensor of its own."""

    def __init__(self, k):
        super().__init__()
        self.k = k

    def potential(self, x):
        return x**2 / 2 + self.k * x**4 / 4

    def mirror(self, x):
        return x + self.k * x**3

    def unmirror(self, u):
        root = (3 * self.k).sqrt()
        return 2 / root * torch.sinh(torch.asinh(1.5 * root * u) / 3)


def by_cvxpy(variable, cost, constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    # These tolerances are more than it can always reach. Each test allows for what it does reach.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return variable.value
