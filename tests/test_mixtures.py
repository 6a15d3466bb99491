"""Random mixtures of every set, divergence and dtype, held to the KKT conditions here.

Only each set's closed-form projection is trusted. `python tests/test_mixtures.py 10000` tries that
many draws, and lists those that fail.
"""

import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_dykstra as td

ROOMS = {"wide": 0.3, "thin": 1e-6, "one point": 0.0, "barely empty": 0.1}
OBJECTIVES = ["Euclidean", "Euclidean", "weights", "Mahalanobis", "KL", "program"]
BATCH = 3


class Constraint(NamedTuple):
    """`matrix @ x + offset`, in the set that `project` projects on, for each line of `x`."""

    set: td.ConvexSet
    matrix: np.ndarray
    offset: np.ndarray
    project: object


class Maker:
    """Sets that hold `inside`, with about `room` of its size to spare."""

    def __init__(self, rng, inside, room, dtype):
        self.rng, self.inside, self.dtype = rng, inside, dtype
        self.lines, self.width = np.atleast_2d(inside), inside.shape[-1]
        self.unit = inside.max()
        self.room, self.identity = room * self.unit, np.eye(self.width)

    def t(self, values):
        return torch.tensor(np.asarray(values, float), dtype=self.dtype)

    def matrix(self, *shape):
        return self.t(self.rng.normal(size=shape)).double().numpy()

    def around(self, values):
        gaps = self.room * self.rng.uniform(0.3, 1, (2, *values.shape))
        gaps[self.rng.random(gaps.shape) < 0.3] = np.inf
        return values - gaps[0], values + gaps[1]

    def per_line(self, values):
        return self.t(values if self.inside.ndim == 2 else values[0])

    def closed_form(self, leaf, matrix=None, offset=0.0, shape=None, outer=None):
        def project(w):
            w = torch.tensor(w)
            return leaf.project(w.view(shape or w.shape)).reshape(w.shape).numpy()

        if matrix is not None and outer is None:
            view = shape and shape[self.inside.ndim - 1 :]
            outer = td.Preimage(leaf, self.t(matrix), self.per_line(offset), shape=view)
        return Constraint(
            outer or leaf, self.identity if matrix is None else matrix, offset, project
        )

    def box(self):
        return self.closed_form(td.Box(*map(self.t, self.around(self.inside))))

    def rows(self, whole=False):
        values = self.inside.reshape(1, -1) if whole else self.lines
        A = self.matrix(self.rng.integers(1, values.shape[1] + 2), values.shape[1])
        low, high = self.around(values @ A.T)
        if self.rng.random() < 0.3:
            low[:, 0] = high[:, 0] = values @ A[0]
        given = scipy.sparse.csr_array(self.t(A).numpy()) if self.rng.random() < 0.3 else self.t(A)
        bounds = [self.t(each[0]) if whole else self.per_line(each) for each in (low, high)]
        slabs = td.Slabs(given, *bounds, ndim=1 + whole)
        return Constraint(slabs, A, 0.0, lambda w: w.clip(low, high))

    def walls(self, gap, count):
        """Halfspaces whose normals sum to 0, and which all miss `inside` by `gap`."""
        A = self.matrix(count, self.width).round(1) * 10
        A = np.vstack([A.round(), -A.round().sum(0)])
        b = self.lines @ A.T - gap * self.lines @ abs(A).T
        return Constraint(
            td.Halfspaces(self.t(A), self.per_line(b)), A, 0.0, lambda w: w.clip(max=b)
        )

    def simplex(self):
        return self.closed_form(td.Simplex(self.per_line(self.lines.sum(1))))

    def monotone(self):
        return Constraint(td.Monotone(), np.diff(self.identity, axis=0), 0.0, lambda w: w.clip(0))

    def rate(self):
        D = np.kron(np.diff(self.identity, axis=0), self.identity)
        rate = abs(D @ self.inside.ravel()).max() + self.room
        return Constraint(td.RateLimit(self.t(rate)), D, 0.0, lambda w: w.clip(-rate, rate))

    def _norm_ball(self, kind, order, values):
        center = self.unit * self.rng.normal(size=values.shape[1])
        radius = np.linalg.norm(values - center, order, axis=1) + self.room
        return kind(self.per_line(radius), self.t(center))

    def ball(self):
        return self.closed_form(self._norm_ball(td.Ball, 2, self.lines))

    def l1_ball(self):
        return self.closed_form(self._norm_ball(td.L1Ball, 1, self.lines))

    def ellipsoid(self):
        L = self.matrix(self.width - 1, self.width)
        ball = self._norm_ball(td.Ball, 2, self.lines @ L.T)
        return self.closed_form(ball, L, np.zeros((len(self.lines), len(L))))

    def part_of_a_cone(self):
        index = self.rng.permutation(self.width)[:3]
        height, *rest = self.lines[:, index].T
        cone = td.SecondOrderCone(self.per_line((np.hypot(*rest) + self.room) / height))
        return self.closed_form(cone, self.identity[index], outer=td.Part(cone, index.tolist()))

    def inequality(self):
        order = 2 + (self.width >= 6)
        F, root = self.matrix(order, order, self.width), self.matrix(order, order - 1)
        F = self.t(F + F.swapaxes(0, 1)).double().numpy().reshape(order**2, -1)
        slack = self.unit * root @ root.T + self.room * np.eye(order)
        shape = (*self.inside.shape[:-1], order, order)
        offset = slack.ravel() - self.lines @ F.T
        return self.closed_form(td.PositiveSemidefinite(), F, offset, shape)

    def semidefinite(self):
        cone = td.PositiveSemidefinite(self.t(np.linalg.eigvalsh(self.inside)[0] - self.room))
        return self.closed_form(cone)


ON_LINES = [
    "box",
    "rows",
    "simplex",
    "monotone",
    "ball",
    "l1_ball",
    "ellipsoid",
    "part_of_a_cone",
    "inequality",
]


class Draw:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.dtype = torch.float32 if rng.random() < 0.4 else torch.float64
        self.room, self.objective = rng.choice(list(ROOMS)), rng.choice(OBJECTIVES)
        self.unit = 10.0 ** rng.choice([0, 0, 0, -6, 5])
        self.distance = rng.choice([1e-3, 1, 1, 30 if self.objective == "KL" else 1e4])
        is_square = rng.random() < 0.3
        line = np.sort(rng.uniform(0.2, 1, rng.integers(3, 5 if is_square else 10)))
        self.inside = self.unit * (np.add.outer(line, line) / 2 if is_square else line)
        make = Maker(rng, self.inside, ROOMS[self.room], self.dtype)
        self.names = list(rng.choice(ON_LINES, rng.integers(1, 4)))
        self.names += [rng.choice(["rate", "semidefinite", "whole"])] * is_square
        self.constraints = [
            make.rows(whole=True) if name == "whole" else getattr(make, name)()
            for name in self.names
        ]
        if self.objective == "program":
            self.constraints.append(make.closed_form(td.Box(0.0, make.t(2 * self.unit))))
        if self.room in ("one point", "barely empty"):
            gap = 1e-3 if self.dtype == torch.float32 else 1e-5
            # Far along two walls, their terms would be so large as to excuse the gap.
            count = rng.choice([1 if self.distance <= 1 else len(line), len(line)])
            self.constraints.append(make.walls(gap * (self.room == "barely empty"), count))
        self.t = make.t

    def __str__(self):
        sets = ", ".join(self.names)
        return f"{self.room} {sets}; {self.objective} {self.dtype} {self.unit:g} {self.distance:g}"

    def solve(self):
        """The result, the input that it depends on, and the two terms of the gradient."""
        rng, shape, n = self.rng, self.inside.shape, self.inside.size
        sets, move = (
            [c.set for c in self.constraints],
            self.distance * rng.normal(size=(BATCH, *shape)),
        )
        if self.objective == "KL":
            z = self.t(np.log(self.inside) + move).requires_grad_()
            result = td.solve(z, *sets, divergence=td.KL(log_input=True))
            return result, z, np.log(_array(result.x).clip(min=1e-300)), _array(z)
        root = rng.integers(-2, 3, (n, n // 2)).astype(float)
        weights = 2.0 ** rng.integers(-4, 5, n)
        Q = {
            "Euclidean": np.eye(n),
            "weights": np.diag(weights),
            "Mahalanobis": root @ root.T + np.eye(n),
            "program": root @ root.T,
        }[self.objective]
        z = self.t(self.inside + self.unit * move).requires_grad_()
        if self.objective == "program":
            result = td.solve_qp(self.t(Q), z, *sets, on_failure="ignore")
            return result, z, _array(result.x) @ Q, -_array(z)
        divergence = {
            "weights": td.Euclidean(self.t(weights.reshape(shape))),
            "Mahalanobis": td.Mahalanobis(self.t(Q)),
        }.get(self.objective)
        result = td.solve(z, *sets, divergence=divergence)
        return result, z, _array(result.x) @ Q, _array(z) @ Q


def _array(tensor):
    return tensor.detach().double().flatten(1).numpy()


def check(seed):
    """Returns the statuses."""
    draw = Draw(seed)
    result, z, pull, push = draw.solve()
    statuses = [td.Status(each) for each in result.status.tolist()]
    allowed = {
        "barely empty": [td.Status.INFEASIBLE],
        "wide": [td.Status.CONVERGED],
    }.get(draw.room, [td.Status.CONVERGED, td.Status.INACCURATE])
    assert set(statuses) <= set(allowed), f"{draw}: {result}"
    for sample, status in enumerate(statuses):
        if status != td.Status.INFEASIBLE:
            error = kkt_error(draw, result, sample, pull[sample], push[sample])
            exact = 1e-4 if draw.dtype == torch.float32 else 1e-8
            assert error <= (exact if status == 0 else 3e-3), f"{draw}: {status.name}, {error:.0e}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", td.ProjectionWarning)
        (gradient,) = torch.autograd.grad(result.x, z, torch.randn_like(z))
    assert gradient.isfinite().all(), f"{draw}: the gradient is not finite"
    return statuses


def kkt_error(draw, result, sample, pull, push):
    """The worst of stationarity and of `v = Π(v + κ y)` for each set, relative to their terms."""
    x, force, errors = _array(result.x)[sample], pull - push, []
    duals = [_array(each)[sample] for each in result.duals]
    pushes = []
    for (convex, L, _, _), dual in zip(draw.constraints, duals, strict=True):
        has_rows = isinstance(convex, td.Slabs | td.Halfspaces)
        dual = dual.reshape(-1, L.shape[1 - has_rows])
        y = dual if has_rows else np.linalg.lstsq(L.T, dual.T, rcond=None)[0].T
        pushes.append((y, (abs(y) @ abs(L)).max()))
        force = force + (y @ L).ravel()
    # A logarithm is lost where x underflows.
    is_known = x > 1e-30 * max(draw.unit, 1) if draw.objective == "KL" else np.ones(len(x), bool)
    strength = max(
        abs(pull[is_known]).max(initial=0), abs(push).max(), *[size for _, size in pushes]
    )
    strength = max(strength, draw.objective == "KL")
    errors.append(abs(force[is_known]).max(initial=0) / strength)
    for (_, L, offset, project), (y, _) in zip(draw.constraints, pushes, strict=True):
        lines = x.reshape(-1, L.shape[1])
        v, size = lines @ L.T + offset, max(draw.unit, (abs(lines) @ abs(L).T).max())
        errors.append(abs(project(v + y * size / strength) - v).max() / size)
    return max(errors)


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(25, 400, 25))]
)
def test_mixtures(first):
    for seed in range(first, first + 25):
        check(seed)


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            counts.update(status.name for status in check(seed))
        except AssertionError as error:
            counts["failed draws"] += 1
            print(seed, error, flush=True)
    print(dict(counts))
    sys.exit(bool(counts["failed draws"]))
