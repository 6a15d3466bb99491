"""Preimage, Part, L1Ball, Monotone, slope, floor and the metrics, alone and in combination."""

import copy
import inspect
import math
import pickle
import zlib

import numpy as np
import pytest
import scipy.sparse
import torch
import twins
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra import Status

pytestmark = pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate", "error::torch_dykstra.ProjectionWarning"
)
BATCH, INF = 3, math.inf
LOGITS = {"log_input": True}


def sparse(A):
    """The matrix without a third of the entries off its diagonal."""
    kept = (np.add.outer(*map(np.arange, A.shape)) % 3 != 1) | np.eye(*A.shape, dtype=bool)
    if isinstance(A, np.ndarray):
        return scipy.sparse.csr_array(A * kept)
    indices = torch.tensor(np.array(kept.nonzero()))
    return torch.sparse_coo_tensor(indices, A[tuple(indices)], A.shape, check_invariants=False)


def definite(M):
    """Its entries outweigh their rows, so it stays definite without any of them."""
    eye = (np if isinstance(M, np.ndarray) else torch).eye(M.shape[-1], dtype=M.dtype)
    return 0.15 * M + 2 * eye


def symmetric(A):
    """Rows for a 2 × 2 matrix."""
    return A[..., [0, 1, 1, 2], :]


def without(w, zeros):
    """Weights, of which the last are 0."""
    return w * ((np if isinstance(w, np.ndarray) else torch).arange(len(w)) < len(w) - zeros)


# A case is a sample's shape and a function of a namespace, `td` or `twins`, and of tensors. Those
# are declared by their shapes. A, M and b are normal, and r and w positive; a name that ends in an
# underscore is per sample. The last item may be a divergence.
ONE = [1.0, 0.0, 0.0, 1.0]
CASES = {
    "l1 ball": ((5,), lambda S, r_=(), b=(5,): [S.L1Ball(r_, b)]),
    "turnover": ((5,), lambda S, r=(): [S.L1Ball(0.4 * r, 0.2), S.Simplex()]),
    "monotone": ((6,), lambda S: [S.Monotone()]),
    "decreasing in a box": ((6,), lambda S, r_=(6,): [S.Monotone(False), S.Box(-r_, r_)]),
    "monotone in a ball": ((5,), lambda S, r=(), b=(5,): [S.Monotone(), S.Ball(r, 0.1 * b)]),
    "monotone plan": ((3, 3), lambda S, r=(): [S.Monotone(), S.RateLimit(0.3 * r, 0.0)]),
    "slope": ((4,), lambda S, r_=(): [S.SecondOrderCone(r_)]),
    "friction": (
        (2, 3),
        lambda S, r=(), w_=(1,): [S.SecondOrderCone(r), S.Hyperplanes(np.eye(6)[[0]], w_, ndim=2)],
    ),
    "floor": ((3, 3), lambda S, r_=(): [S.PositiveSemidefinite(r_)]),
    "correlation with a floor": (
        (3, 3),
        lambda S, r=(): [S.PositiveSemidefinite(0.2 * r), S.Box(3 * np.eye(3) - 2, 2 - np.eye(3))],
    ),
    "ellipsoid": ((4,), lambda S, A=(4, 4), b=(4,), r=(): [S.Preimage(S.Ball(r), A, b)]),
    "per-sample ellipsoid": (
        (4,),
        lambda S, A_=(3, 4), b_=(3,), r_=(): [S.Preimage(S.Ball(r_), A_, 0.1 * b_), S.Box(-1, 1)],
    ),
    "sparse ellipsoid": ((5,), lambda S, A=(6, 5), r_=(): [S.Preimage(S.Ball(r_), sparse(A))]),
    "general cone": (
        (4,),
        lambda S, A=(3, 4), b_=(3,), r=(): [S.Preimage(S.SecondOrderCone(r), A, b_)],
    ),
    "several cones": (
        (7,),
        lambda S, A_=(6, 7), b=(6,): [S.Preimage(S.SecondOrderCone(), A_, b, shape=(2, 3))],
    ),
    "matrix inequality": (
        (3,),
        lambda S, A_=(3, 3), r_=(): [
            S.Preimage(S.PositiveSemidefinite(0.3 * r_), symmetric(A_), ONE, shape=(2, 2))
        ],
    ),
    "asymmetric matrix inequality": (
        (4,),
        lambda S, A=(4, 4), b_=(4,): [S.Preimage(S.PositiveSemidefinite(), A, b_, shape=(2, 2))],
    ),
    "total variation": (
        (6,),
        lambda S, r_=(): [S.Preimage(S.L1Ball(r_), scipy.sparse.csr_array(np.diff(np.eye(6)).T))],
    ),
    "ball over a plan": (
        (2, 3),
        lambda S, A=(3, 6), r=(): [S.Preimage(S.Ball(r), A, ndim=2), S.RateLimit(r, 0.1)],
    ),
    "ellipsoid at each step": (
        (3, 2),
        lambda S, A=(2, 2), b=(2,), r=(): [S.Preimage(S.Ball(), A, 0.1 * b), S.RateLimit(r)],
    ),
    "preimage of a box": (
        (4,),
        lambda S, A=(5, 4), b_=(5,), r=(5,): [S.Preimage(S.Box(-r, r), A, 0.1 * b_)],
    ),
    "preimage of rows": (
        (4,),
        lambda S, A=(3, 4), M_=(5, 3), b=(3,), r=(5,): [
            S.Preimage(S.Halfspaces(M_, r), sparse(A), 0.1 * b)
        ],
    ),
    "preimage of a simplex": (
        (5,),
        lambda S, A_=(3, 5), b=(3,), r_=(): [S.Preimage(S.Simplex(r_), A_, b)],
    ),
    "preimage of columns": (
        (5,),
        lambda S, A=(4, 5), r_=(2,): [S.Preimage(S.Simplex(r_, dim=-2), A, shape=(2, 2))],
    ),
    "preimage in order": ((5,), lambda S, A=(4, 5), b_=(4,): [S.Preimage(S.Monotone(), A, b_)]),
    "rate limit on outputs": (
        (3, 3),
        lambda S, A=(2, 3), b=(2,), r=(2,), M_=(2,): [S.Preimage(S.RateLimit(r, M_), A, b)],
    ),
    "rate limit on a reshaped image": (
        (7,),
        lambda S, A_=(6, 7), r=(), b_=(2,): [S.Preimage(S.RateLimit(r, b_), A_, shape=(3, 2))],
    ),
    "preimage of a preimage": (
        (4,),
        lambda S, A=(3, 4), b_=(3,), M_=(2, 3), r=(2,): [
            S.Preimage(S.Preimage(S.Ball(), M_, r), A, b_)
        ],
    ),
    "preimage of a part": (
        (5,),
        lambda S, A=(4, 5), b=(4,), r_=(): [S.Preimage(S.Part(S.Ball(r_), [3, 0]), A, b)],
    ),
    "part of a preimage": (
        (5,),
        lambda S, A_=(2, 3), b=(2,), M=(3, 3): [
            S.Part(S.Preimage(S.L1Ball(), A_, 0.1 * b), [4, 0, 2]),
            S.Part(S.Preimage(S.Ball(), sparse(M)), slice(2, None)),
        ],
    ),
    "part of a part": (
        (6,),
        lambda S, r_=(), b=(2,): [S.Part(S.Part(S.Ball(r_, b), [-1, 0]), slice(None, None, -2))],
    ),
    "parts that overlap": (
        (5,),
        lambda S, r=(), w_=(): [
            S.Part(S.Ball(r), slice(3)),
            S.Part(S.SecondOrderCone(w_), [-1, 2, 1]),
            S.Part(S.L1Ball(w_), slice(-2, None)),
        ],
    ),
    "polyhedral parts": (
        (6,),
        lambda S, r_=(2,), A=(3, 3), w=(3,), M_=(1, 2): [
            S.Part(S.Box(-r_, r_), [5, 1]),
            S.Part(S.Slabs(sparse(A), -w, w), slice(1, 4)),
            S.Part(S.Hyperplanes(M_, 0.0), [0, -2]),
            S.Part(S.Monotone(), [3, 0, 2]),
        ],
    ),
    "two simplices": (
        (5,),
        lambda S, r_=(), w=(): [S.Part(S.Simplex(r_), slice(2)), S.Part(S.Simplex(w), [4, 2])],
    ),
    "some columns": ((3, 3), lambda S, r_=(2,): [S.Part(S.Simplex(r_, dim=-2), [2, 0])]),
    "some actuators": (
        (3, 3),
        lambda S, r=(2,), b_=(2,), w=(): [
            S.Part(S.RateLimit(r, b_), [2, 0]),
            S.Part(S.RateLimit(0.2 * w), slice(1, 2)),
        ],
    ),
    "rows on some actuators": (
        (2, 3),
        lambda S, A=(3, 4), r_=(3,): [S.Part(S.Halfspaces(A, r_, ndim=2), [2, 1])],
    ),
    "part of a matrix": ((2, 4), lambda S, r_=(): [S.Part(S.PositiveSemidefinite(r_), [3, 1])]),
    "weighted ball": ((4,), lambda S, w_=(4,), r=(): [S.Ball(r), S.Euclidean(w_)]),
    "weighted l1 ball": ((4,), lambda S, w=(4,), r=(): [S.L1Ball(r), S.Euclidean(w)]),
    "weighted cone": ((4,), lambda S, w=(4,), r_=(): [S.SecondOrderCone(r_), S.Euclidean(w)]),
    "weighted order": ((6,), lambda S, w_=(6,): [S.Monotone(), S.Euclidean(w_)]),
    "weighted plan": (
        (3, 2),
        lambda S, w=(3, 2), r=(): [S.RateLimit(r, 0.0), S.Box(-1, 1), S.Euclidean(w)],
    ),
    "weighted correlation": (
        (3, 3),
        lambda S, w=(3, 3): [
            S.PositiveSemidefinite(),
            S.Box(3 * np.eye(3) - 2, 2 - np.eye(3)),
            S.Euclidean(w),
        ],
    ),
    "auxiliary variables": (
        (5,),
        lambda S, w=(5,), A=(2, 5), b_=(2,): [
            S.Hyperplanes(A, 0.1 * b_),
            S.Box(-1, 1),
            S.Euclidean(without(w, 2)),
        ],
    ),
    "auxiliary variable in a ball": (
        (4,),
        lambda S, w=(4,), r_=(), b=(4,): [S.Ball(0.3 * r_, b), S.Euclidean(without(w, 1))],
    ),
    "metric on a box": (
        (4,),
        lambda S, M=(4, 4), r_=(4,): [S.Box(-r_, r_), S.Mahalanobis(definite(M))],
    ),
    "per-sample metric": (
        (4,),
        lambda S, M_=(4, 4), A=(2, 4), r=(2,): [
            S.Simplex(),
            S.Halfspaces(A, r),
            S.Mahalanobis(definite(M_)),
        ],
    ),
    "sparse metric": (
        (5,),
        lambda S, M=(5, 5), r=(): [S.Ball(r), S.Monotone(), S.Mahalanobis(sparse(definite(M)))],
    ),
    "metric over a plan": (
        (3, 2),
        lambda S, M=(6, 6), r=(), b_=(2,): [S.RateLimit(r, b_), S.Mahalanobis(definite(M))],
    ),
    "metric wider than its sets": (
        (2, 3),
        lambda S, M=(6, 6), A=(2, 3): [S.Preimage(S.L1Ball(), A), S.Mahalanobis(definite(M))],
    ),
    "metric on matrices": (
        (2, 2),
        lambda S, M_=(4, 4), r=(): [S.PositiveSemidefinite(r), S.Mahalanobis(definite(M_))],
    ),
    "softmax in a ball": ((4,), lambda S, r=(): [S.Simplex(), S.Ball(0.2 * r, 0.25), S.KL(True)]),
    "softmax with a risk limit": (
        (4,),
        lambda S, M=(4, 4): [S.Simplex(), S.Preimage(S.Ball(1.3), definite(M)), S.KL(True)],
    ),
    "softmax in order": ((5,), lambda S, r_=(): [S.Simplex(r_), S.Monotone(), S.KL(True)]),
    "entropy in a cone": (
        (4,),
        lambda S, r=(), w_=(): [S.SecondOrderCone(r), S.Part(S.L1Ball(w_), [0, 2]), S.KL(True)],
    ),
}


class Case:
    def __init__(self, name):
        shape, self.build = CASES[name]
        rng = np.random.default_rng(zlib.crc32(name.encode()))
        self.z, self.tensors = torch.tensor(2 * rng.normal(size=(BATCH, *shape))), []
        _, *declared = inspect.signature(self.build).parameters.values()
        self.per_sample = [each.name.endswith("_") for each in declared]
        for each, own in zip(declared, self.per_sample, strict=True):
            size = (BATCH,) * own + each.default
            values = rng.uniform(0.5, 1.5, size) if each.name[0] in "rw" else rng.normal(size=size)
            self.tensors.append(torch.tensor(values))

    def arguments(self, *tensors):
        sets = self.build(td, *(tensors or self.tensors))
        divergence = sets.pop() if isinstance(sets[-1], td.Divergence) else None
        return sets, divergence

    def project(self, z, *tensors, **options):
        sets, divergence = self.arguments(*tensors)
        return td.project(z, *sets, divergence=divergence, **options)

    def solve(self, z, **options):
        sets, divergence = self.arguments()
        return td.solve(z, *sets, divergence=divergence, **options)

    def by_cvxpy(self, i):
        pairs = zip(self.tensors, self.per_sample, strict=True)
        sets = self.build(twins, *[(t[i] if own else t).numpy() for t, own in pairs])
        divergence = twins.Euclidean() if self.arguments()[1] is None else sets.pop()
        return twins.nearest(self.z[i].numpy(), sets, divergence)

    def leaves(self):
        return [t.clone().requires_grad_() for t in (self.z, *self.tensors)]


def value_and_gradients(function, leaves):
    x = function(*leaves)
    return x, torch.autograd.grad(x.sin().sum(), leaves)


every_case = pytest.mark.parametrize("name", CASES)


@every_case
def test_agrees_with_cvxpy(name):
    case = Case(name)
    result = case.solve(case.z)
    assert result.converged.all() and (result.violation < 1e-9).all()
    assert_close(result.x, torch.tensor(np.array([*map(case.by_cvxpy, range(BATCH))])), **ROUGH)
    assert not torch.allclose(result.x, case.z)
    assert (result.error_bound < 1e-4).all() or name.startswith("auxiliary")


ROUGH = {"atol": 5e-5, "rtol": 0}
"""An interior-point method is no better where a constraint is curved."""


@pytest.mark.slow
@every_case
def test_gradcheck_in_every_tensor(name):
    case = Case(name)
    assert torch.autograd.gradcheck(case.project, case.leaves(), fast_mode=True, rtol=1e-5)


@pytest.mark.slow
@every_case
def test_the_torch_back_end_agrees(name):
    case = Case(name)
    expected = value_and_gradients(case.project, case.leaves())
    with td.backend("torch"):
        assert_close(value_and_gradients(case.project, case.leaves()), expected)


@pytest.mark.slow
@every_case
def test_duals_account_for_the_move_and_warm_starts_keep_the_answer(name):
    case = Case(name)
    (sets, divergence), result = case.arguments(), case.solve(case.z)
    x, z = result.x, case.z
    if isinstance(divergence, td.Mahalanobis):
        Q = divergence.Q.to_dense()
        force = ((Q + Q.mT) / 2 @ (z - x).flatten(1)[..., None]).view(z.shape)
    elif isinstance(divergence, td.KL):
        force = z - x.log()
    else:
        force = (z - x) * (1 if divergence is None else divergence.weights)
    for each, dual in zip(sets, result.duals, strict=True):
        is_linear = isinstance(each, (td.Halfspaces, td.Hyperplanes))
        force = force - ((dual @ each.A).view(z.shape) if is_linear else dual)
    assert_close(force, torch.zeros_like(z))
    assert_close(case.solve(z + 0.1, warm_start=result).x, case.project(z + 0.1))


@pytest.mark.slow
@every_case
def test_float32_and_a_nan_sample(name):
    case = Case(name)
    z = case.z.float()
    z[0].view(-1)[0] = math.nan
    leaves = [t.float().requires_grad_() for t in (z, *case.tensors)]
    x = case.project(*leaves)
    assert x[0].isnan().all()
    assert_close(x[1:], case.project(case.z)[1:].float(), atol=1e-4, rtol=0)
    assert all(each.isfinite().all() for each in torch.autograd.grad(x[1:].sum(), leaves))


# A cycle needs each set's own projection, which a curved set has only in the Euclidean distance.
NO_CYCLE = [
    *("weighted ball", "weighted l1 ball", "weighted cone", "weighted correlation"),
    *("auxiliary variables", "auxiliary variable in a ball", "sparse metric"),
    *("metric wider than its sets", "metric on matrices"),
    *("softmax in a ball", "softmax with a risk limit", "entropy in a cone"),
]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name not in NO_CYCLE])
def test_dykstras_cycles_reach_the_same_point(name):
    case = Case(name)
    methods = ["dykstra", "fast_forward", "hybrid", "accelerated", "parallel"]
    result = case.solve(case.z, method=methods[list(CASES).index(name) % 5], max_cycles=300)
    assert_close(result.x, case.project(case.z), atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", NO_CYCLE)
def test_where_no_cycle_can_run_the_error_names_the_default_method(name):
    with pytest.raises(ValueError, match="method='auto'"):
        Case(name).solve(Case(name).z, method="dykstra")


@pytest.mark.slow
@every_case
def test_vmap(name):
    case = Case(name)
    mapped = torch.vmap(case.project, (0, *[0 if own else None for own in case.per_sample]))
    assert_close(*[value_and_gradients(f, case.leaves()) for f in (mapped, case.project)])


class Layer(torch.nn.Module):
    def __init__(self, case):
        super().__init__()
        # From NumPy, since no compiler takes a torch sparse tensor.
        sets, divergence = case.arguments(*[tensor.numpy() for tensor in case.tensors])
        self.layer = td.DykstraProjection(*sets, divergence=divergence)

    def forward(self, z):
        return self.layer(z)


@pytest.mark.slow
@every_case
def test_compile_and_export(name):
    case = Case(name)
    torch.compiler.reset()
    layer, z = Layer(case), case.leaves()[:1]
    expected = value_and_gradients(layer, z)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert_close(value_and_gradients(compiled, z), expected)
    assert_close(value_and_gradients(torch.export.export(layer, (case.z,)).module(), z), expected)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


class Orthant(td.ConvexSet):
    def project(self, z):
        return z.relu()


EYE = np.eye(2)
BY_HAND = {
    "an l1 ball of radius 0": ([3, 1], [td.L1Ball(0.0, [1, 2])], [1, 2]),
    "an endless l1 ball": ([3, 1], [td.L1Ball(INF), td.Box(upper=2)], [2, 1]),
    "an endless ellipsoid": ([3, 1], [td.Preimage(td.Ball(INF), EYE), td.Box(upper=2)], [2, 1]),
    "ties in an l1 ball": ([2, -2, 2, 0], [td.L1Ball(1.5)], [0.5, -0.5, 0.5, 0]),
    "a distant point and an l1 ball": ([3e38, 1], [td.L1Ball()], [1, 0]),
    "one entry in order": ([3], [td.Monotone()], [3]),
    "a mask in order": ([-3e38, 2, 1], [td.Monotone(), td.Box(lower=0)], [0, 1.5, 1.5]),
    "a slope of 0": ([3, 1], [td.SecondOrderCone(0.0), td.Box(upper=2)], [2, 0]),
    "a steep cone": ([-1, 1], [td.SecondOrderCone(1e9)], [1e-9, 1]),
    "a negative floor": ([[-3, 0], [0, 1]], [td.PositiveSemidefinite(-1.0)], [[-1, 0], [0, 1]]),
    "an empty part": ([3, 4], [td.Part(td.Ball(), []), td.Part(td.Box(0, 1), slice(0))], [3, 4]),
    "an index from NumPy": ([3, 9, 4], [td.Part(td.Ball(), np.array([0, 2]))], [0.6, 9, 0.8]),
    "a mask beside a part": ([3, -3e38, 4], [td.Part(td.Ball(), [0, 2])], [0.6, -3e38, 0.8]),
    "a map of zeros": ([3, 4], [td.Preimage(td.Ball(), 0 * EYE, 0.5)], [3, 4]),
    "a map with no rows": ([3, 4], [td.Preimage(td.Ball(), np.zeros((0, 2)))], [3, 4]),
    "an integer map": ([3, 4], [td.Preimage(td.Ball(2), torch.eye(2).long() * 2, 0)], [0.6, 0.8]),
    "a map in pascals": ([3, 4], [td.Preimage(td.Ball(1e9), 1e9 * EYE)], [0.6, 0.8]),
    "a ball of radius 0": ([3, 1], [td.Preimage(td.Ball(0.0), [[1, 1]], -2.0)], [2, 0]),
    "part of a user's set": ([-1, -2], [td.Part(Orthant(), [1])], [-1, 0]),
    "preimage of a user's set": ([3, 1], [td.Preimage(Orthant(), [[-1, 1]])], [2, 2]),
    "a simplex along a leading axis": (
        [[3, 7], [1, 8]],
        [td.Part(td.Simplex(dim=0), [0])],
        [[1, 7], [0, 8]],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_HAND)
def test_by_hand(name, route):
    z, sets, expected = BY_HAND[name]
    z = tensor(z).requires_grad_()
    result = td.solve(z, *sets, max_cycles=200)
    assert result.converged and result.violation < 1e-6
    assert_close(result.x, tensor(expected))
    assert torch.autograd.grad(result.x.sum(), z)[0].isfinite().all()
    assert all(dual.isfinite().all() for dual in result.duals)
    assert result.error_bound >= 0


# Each is empty for a number of -1, and not for 2.
SOMETIMES_EMPTY = {
    "l1 ball": lambda t: [td.L1Ball(t)],
    "l1 ball and a row": lambda t: [td.L1Ball(t + 1.5), td.Hyperplanes([[1, 1]], 1)],
    "ellipsoid": lambda t: [td.Preimage(td.Ball(t + 1.5), [[1, 1], [1, 1]], [1, -1])],
    "preimage of a box": lambda t: [td.Preimage(td.Box(0, t[:, None]), EYE)],
    "part": lambda t: [td.Part(td.Ball(t + 1.5), [1]), td.Box(lower=1)],
    "order": lambda t: [td.Monotone(), td.Box([0, -INF], t[:, None] + tensor([5, 0]))],
    "slope": lambda t: [td.SecondOrderCone(t + 1.5), td.Box([0, 1], 1)],
    "floor": lambda t: [
        td.Preimage(td.PositiveSemidefinite(-t), [[1, 0], [0, 1], [0, 1], [-1, 0]], shape=(2, 2))
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("divergence", [None, td.Mahalanobis([[2, 1], [1, 2]])], ids=repr)
@pytest.mark.parametrize("name", SOMETIMES_EMPTY)
def test_each_sample_has_its_own_status(name, divergence):
    z, t = tensor([[3, 4]] * 3), tensor([2, -1, math.nan]).requires_grad_()
    result = td.solve(z, *SOMETIMES_EMPTY[name](t), divergence=divergence, max_cycles=300)
    assert result.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.NOT_FINITE]
    assert result.x[1].isfinite().all() and result.x[2].isnan().all()
    assert_close(
        result.x[:1], td.project(z[:1], *SOMETIMES_EMPTY[name](t[:1]), divergence=divergence)
    )
    assert torch.autograd.grad(result.x[:2].sum(), t)[0].isfinite().all()
    assert result.error_bound[0] < 1e-4 and result.error_bound[1:].isinf().all()


def nearest_in(divergence):
    return td.project(torch.ones(2, 3), td.Ball(), divergence=divergence)


MISTAKES = [
    (TypeError, "Part's set", lambda: td.Part(td.Ball, [0])),
    (TypeError, "Part's index", lambda: td.Part(td.Ball(), 0)),
    (TypeError, "Part's index", lambda: td.Part(td.Ball(), [0.5])),
    (TypeError, "Part's index", lambda: td.Part(td.Ball(), torch.tensor([True, False, True]))),
    (TypeError, "Part's index", lambda: td.Part(td.Ball(), slice(0.5))),
    (ValueError, "Part's index", lambda: td.Part(td.Ball(), slice(0, 2, 0))),
    (ValueError, "index 3 is out of range", lambda: td.Part(td.Ball(), [3])),
    (ValueError, "index -4 is out of range", lambda: td.Part(td.Ball(), [-4])),
    (ValueError, "repeat", lambda: td.Part(td.Ball(), [2, -1])),
    (ValueError, "Part's index selects.*center", lambda: td.Part(td.Ball(1, [0, 0, 0]), [0, 1])),
    (TypeError, "Preimage's set", lambda: td.Preimage(np.eye(3), td.Ball())),
    (ValueError, "Preimage's A.*3 columns", lambda: td.Preimage(td.Ball(), EYE)),
    (ValueError, "Preimage's A", lambda: td.Preimage(td.Ball(), [1, 2, 3])),
    (ValueError, "Preimage's A", lambda: td.Preimage(td.Ball(), np.ones((5, 2, 3)))),
    (ValueError, "Preimage's b", lambda: td.Preimage(td.Ball(), np.eye(3), [1, 2])),
    (ValueError, "Preimage's shape", lambda: td.Preimage(td.Ball(), np.eye(3), shape=(2, 2))),
    (TypeError, "Preimage's shape", lambda: td.Preimage(td.Ball(), np.eye(3), shape=3)),
    (ValueError, "A x \\+ b.*n, n", lambda: td.Preimage(td.PositiveSemidefinite(), np.eye(3))),
    (ValueError, "L1Ball's radius", lambda: td.L1Ball([1, 2, 3])),
    (ValueError, "L1Ball's center", lambda: td.L1Ball(1, [1, 2])),
    (TypeError, "increasing", lambda: td.Monotone("down")),
    (ValueError, "slope", lambda: td.SecondOrderCone(-1.0)),
    (ValueError, "slope", lambda: td.SecondOrderCone([1, 2, 3])),
    (ValueError, "floor", lambda: td.PositiveSemidefinite([1, 2])(torch.ones(3, 2, 2))),
    (ValueError, "Q.*indefinite", lambda: nearest_in(td.Mahalanobis(np.diag([1, -1, 1])))),
    (ValueError, "Q.*indefinite", lambda: nearest_in(td.Mahalanobis(-scipy.sparse.eye_array(3)))),
    (ValueError, r"Q.*\(3, 3\)", lambda: nearest_in(td.Mahalanobis(EYE))),
    (ValueError, "Q", lambda: nearest_in(td.Mahalanobis(np.ones((2, 3))))),
    (ValueError, "Q", lambda: td.Mahalanobis([1, 2, 3])),
    (ValueError, "weights", lambda: nearest_in(td.Euclidean(torch.tensor([1, -1, 1])))),
]


@pytest.mark.parametrize(("kind", "message", "make"), MISTAKES, ids=[m[1] for m in MISTAKES])
def test_mistakes_are_named(kind, message, make):
    with pytest.raises(kind, match=message):
        td.project(torch.ones(2, 3), make())


@pytest.mark.slow
def test_rows_given_as_a_list_of_tensors_keep_their_graph():
    def project(A, c, b, d):
        return td.project(tensor([3, -4]), td.Preimage(td.SecondOrderCone(), [c, *A], [d, *b]))

    given = [tensor(each).requires_grad_() for each in ([[1, 2], [0, 1]], [0.1, 0.2], [0, 1], 2)]
    assert torch.autograd.gradcheck(project, given)


@pytest.mark.slow
def test_nested_sets_are_modules():
    def build(radius):
        inner = td.Preimage(td.Ball(torch.nn.Parameter(tensor(radius))), scipy.sparse.eye_array(2))
        return td.DykstraProjection(td.Part(inner, slice(None, None, 2)), td.Monotone())

    layer, other, z = build(1.0), build(9.0), tensor([3, 3.5, 4])
    other.load_state_dict(layer.state_dict())
    for each in (other, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(each(z), layer(z))
    layer(z).sum().backward()
    assert [p.grad > 0 for p in layer.parameters()] == [True]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if "part" in name or "preimage" in name])
def test_a_set_projects_and_measures_by_itself(name):
    case = Case(name)
    first = case.arguments()[0][0]
    x = first.project(case.z)
    assert_close(x, td.project(case.z, first))
    assert first.violation(x).shape[0] == BATCH and first.violation(x).max() < 1e-9
    assert first.violation(case.z).max() > 1e-3
