"""Every row of the table on the same problems, held to the protocol and the acceptance test."""

import math
from dataclasses import replace
from functools import cache

import pytest
import scipy.sparse
import torch
from networks import random
from torch.testing import assert_close

import torch_dykstra as td
from torch_dykstra import Status
from torch_dykstra.calls.call import Call
from torch_dykstra.certificates.acceptance import Certificate
from torch_dykstra.model.limits import link_multipliers
from torch_dykstra.model.mirror import geometry_of
from torch_dykstra.model.solution import ActiveSet, Settings
from torch_dykstra.model.standard_form import stack
from torch_dykstra.solvers import augmented_lagrangian, shared_rows, table
from torch_dykstra.solvers.links import as_rows

TOL = 1e-9
SETTINGS = Settings(TOL, 2.0**-52, 10_000)
MASK = torch.finfo(torch.float32).min
ROWS = [
    *table.SOLVERS[:-1],
    as_rows(augmented_lagrangian.SOLVER),  # The table keeps it for what no other row takes.
    replace(shared_rows.SOLVER, applies=lambda problem: on_a_device(problem)),
]

A = random(3, 5, seed=1)
SPARSE = scipy.sparse.csr_array(A.triu().numpy())
METRIC = td.Mahalanobis(A.T @ A + torch.eye(5))
WEIGHTS = td.Euclidean(torch.logspace(-2, 2, 5))
LOGITS = td.KL(log_input=True)
CONE = td.PositiveSemidefinite()
MATRICES = random(5, 3, 3, seed=2)
MATRICES = (MATRICES + MATRICES.mT).flatten(1).T
IDENTITY = torch.eye(3).flatten()


def on_a_device(problem):
    with td.backend("torch"):
        return shared_rows.SOLVER.applies(problem)


def box(r):
    return td.Box(-r, r)


def sums(r):
    return td.Simplex(r), td.Simplex(r, dim=-2)


def running_sums(r):
    return box(r), td.Slabs(torch.ones(700, 700, dtype=torch.float64).tril(), -2 * r, 2 * r)


# The shape of a sample, the sets given a size, and the divergence.
PROBLEMS = {
    "box": ((5,), lambda r: [box(r)], None),
    "rate limits": ((4, 2), lambda r: [box(r), td.RateLimit(0.3 * r, [0.1 * r, 0])], None),
    "coupled": ((4, 2), lambda r: [box(r), td.RateLimit(r / 3), td.Slabs([[1, 1]], -r, r)], None),
    "simplex": ((5,), lambda r: [td.Simplex(r)], None),
    "weighted simplex": ((5,), lambda r: [td.Simplex(r)], WEIGHTS),
    "monotone": ((5,), lambda r: [td.Monotone(), box(r)], None),
    "dense rows": ((5,), lambda r: [box(r), td.Halfspaces(A, 0.3 * r)], None),
    "equalities": (
        (5,),
        lambda r: [td.Hyperplanes(A[:1], r), td.Halfspaces(A[1:], r), box(2 * r)],
        None,
    ),
    "sparse rows": ((5,), lambda r: [box(r), td.Slabs(SPARSE, -0.2 * r, 0.3 * r)], None),
    "weighted rows": ((5,), lambda r: [box(r), td.Halfspaces(A, 0.3 * r)], WEIGHTS),
    "metric": ((5,), lambda r: [box(r), td.Halfspaces(A, 0.3 * r)], METRIC),
    "ball": ((5,), lambda r: [td.Ball(r, 0.1 * r)], None),
    "l1 ball": ((5,), lambda r: [td.L1Ball(r, 0.1 * r)], None),
    "cone in a box": ((5,), lambda r: [td.SecondOrderCone(), box(r)], None),
    "ellipsoid": ((5,), lambda r: [td.Preimage(td.Ball(r), A, 0.1 * r), box(r)], None),
    "unit trace": ((3, 3), lambda r: [CONE, td.Hyperplanes(IDENTITY[None], r, ndim=2)], None),
    "matrix inequality": (
        (5,),
        lambda r: [box(r), td.Preimage(CONE, MATRICES, r * IDENTITY, shape=(3, 3))],
        None,
    ),
    "transport": ((3, 3), sums, LOGITS),
    "ball under KL": ((5,), lambda r: [td.Simplex(r), td.Ball(0.6 * r)], LOGITS),
    "large transport": ((256, 256), sums, LOGITS),
    "running sums": ((700,), running_sums, None),
}
# The general solvers would take long on these, so only the first row that applies does.
LARGE = ("large transport", "running sums")


def posed(name, size=1.0, count=3, more=(), mask=False):
    shape, sets, divergence = PROBLEMS[name]
    z = 2 * random(count, *shape, seed=count)
    z = z + math.log(size) if divergence is LOGITS else size * z
    if mask:
        z.view(count, -1)[0, 1] = MASK
    return Call(z, (*sets(size), *more), divergence).problem()


def rows_for(name, problem):
    return [row for row in ROWS if row.applies(problem)][: 1 if name in LARGE else None]


def passes(problem, found):
    """A rate limit's multipliers are not stored, so they are recovered from the rest."""
    x, y = found.x, found.multipliers
    if problem.rates is not None:
        rest = -geometry_of(problem.objective).gradient(x) - problem.transpose(y)
        links = link_multipliers(rest, x, problem.box(), problem.rates, 1e-12)
        y = torch.cat([y, links.flatten(1)], 1)
    _clean, is_optimal = Certificate(stack(problem.without_rates())).check(x.flatten(1), y, TOL)
    lower, upper = stack(problem)[1:3]
    return is_optimal & ((x.flatten(1) >= lower) & (x.flatten(1) <= upper)).all(1)


@cache
def answers(name):
    """Each solver is bound on another problem of the same structure."""
    problem, other = posed(name), posed(name, size=3.0, count=2)
    bound = [(row, row.bind(other)) for row in rows_for(name, problem)]
    return problem, [(row, each, each.solve(problem, SETTINGS)) for row, each in bound]


def cases(quick):
    return [pytest.param(n, marks=() if n in quick else pytest.mark.slow) for n in PROBLEMS]


@pytest.mark.parametrize("name", cases({"simplex", "dense rows", "cone in a box", "transport"}))
def test_all_agree_on_the_answer_and_its_adjoint(name):
    problem, attempts = answers(name)
    _, _, best = attempts[0]
    assert not best.status.any()
    g, adjoints = random(*problem.z.shape, seed=9), []
    for row, bound, found in attempts:
        is_answer = found.status == Status.CONVERGED
        assert (is_answer | (found.status == Status.MAX_CYCLES)).all(), row.name
        assert passes(problem, found)[is_answer].all(), row.name
        assert_close(found.x[is_answer], best.x[is_answer], atol=1e-7, rtol=0, msg=row.name)
        if row.has_adjoint and is_answer.all():
            active = ActiveSet(found.active_rows, found.active_limits, found.x, found.multipliers)
            adjoints.append(bound.adjoint(problem, active, g, None).v)
            assert_close(adjoints[-1], adjoints[0], atol=1e-6, rtol=0, msg=row.name)
    assert adjoints


@pytest.mark.slow
def test_every_row_answers_some_problem():
    attempts = [each for name in PROBLEMS for each in answers(name)[1]]
    successful = {row.name for row, _, found in attempts if not found.status.any()}
    assert successful == {row.name for row in ROWS}


@pytest.mark.slow
@pytest.mark.parametrize("hard", [{"size": 1e-9}, {"size": 1e9}, {"mask": True}], ids=str)
@pytest.mark.parametrize("name", PROBLEMS)
def test_converged_is_true_at_any_scale(name, hard):
    problem = posed(name, **hard)
    for row in rows_for(name, problem):
        found = row.bind(problem).solve(problem, SETTINGS)
        assert passes(problem, found)[found.status == Status.CONVERGED].all(), row.name
        assert not torch.isin(found.status, torch.tensor([3, 4, 5])).any(), row.name


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_none_vouches_for_an_empty_set_or_for_nan(name):
    rank = len(PROBLEMS[name][0])
    lower = torch.tensor([50.0, -math.inf, -math.inf]).view(3, *[1] * rank)
    problem = posed(name, more=[td.Box(lower=lower)])
    problem.z.view(3, -1)[1, 0] = math.nan
    for row in rows_for(name, problem):
        empty, spoilt, sound = row.bind(problem).solve(problem, SETTINGS).status.tolist()
        assert empty in (Status.INFEASIBLE, Status.MAX_CYCLES), row.name
        assert spoilt in (Status.NOT_FINITE, Status.MAX_CYCLES), row.name
        assert sound in (Status.CONVERGED, Status.MAX_CYCLES), row.name
