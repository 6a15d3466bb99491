"""Problems of the kinds that users of projection layers publish."""

from pathlib import Path

import numpy as np
import torch
from scipy import sparse as sp

import torch_dykstra as td
from benchmarks.files import read
from benchmarks.oracles import inequality as by_scs
from benchmarks.oracles import structured
from benchmarks.problems import Cones, Inequalities, Inequality, Points, Problems, differences
from benchmarks.workloads.workload import Workload

TURNOVER = 0.2
FRICTION = 0.6
LARGEST_NORMAL_FORCE = 80.0
# From the centre of mass to each foot, with the vertical axis first.
FEET = np.array([[-0.4, along, across] for along in (-0.3, 0.3) for across in (-0.2, 0.2)])
THRUST_RATE = 0.5


def sparsemax(seed: int, batch: int = 64, size: int = 32_000) -> Workload:
    """A sparse distribution over a vocabulary."""
    points = Points(*np.random.default_rng(seed).standard_normal((2, batch, size)))
    return Workload.uncut([td.Simplex()], points, oracle=structured.sparsemax)


def sinkhorn(seed: int, batch: int = 64, size: int = 20, scale: float = 1) -> Workload:
    """The doubly stochastic matrix that is nearest to `exp(z)` in relative entropy."""
    z, cotangent = np.random.default_rng(seed).standard_normal((2, batch, size, size))
    return Workload.uncut(
        [td.Simplex(), td.Simplex(dim=-2)],
        Points(scale * z, cotangent),
        oracle=structured.sinkhorn,
        divergence=td.KL(log_input=True),
    )


def portfolio(seed: int, batch: int = 64, size: int = 50) -> Workload:
    """Long-only weights, with nine tenths of the risk of equal ones under a five-factor model."""
    rng = np.random.default_rng(seed)
    loadings, specific = 0.1 * rng.standard_normal((size, 5)), rng.uniform(0.05, 0.15, size)
    L = np.linalg.cholesky(loadings @ loadings.T + np.diag(specific**2)).T
    risk = 0.9 * float(np.linalg.norm(L.mean(axis=1)))
    z, cotangent = 0.1 * rng.standard_normal((batch, size)), rng.standard_normal((batch, size))
    ball = Cones(
        sp.csr_array(np.vstack([np.zeros(size), L])), risk * np.eye(size + 1)[0], (size + 1,)
    )
    total = sp.csr_array(np.ones((1, size)))
    problems = Problems.broadcast(z, cotangent, total, (1, 1), (0, np.inf), ball)
    return Workload.uncut([td.Simplex(), td.Preimage(td.Ball(risk), torch.tensor(L))], problems)


def turnover(seed: int, batch: int = 64, size: int = 50) -> Workload:
    """Long-only weights near those held. Peers get an auxiliary bound on each trade."""
    rng = np.random.default_rng(seed)
    held = rng.dirichlet(np.ones(size), batch)
    z, cotangent = np.pad(rng.standard_normal((2, batch, size)), [(0, 0), (0, 0), (0, size)])
    eye, ones, one = np.eye(size), np.ones((1, size)), np.ones((batch, 1))
    A = sp.csr_array(np.block([[ones, 0 * ones], [0 * ones, ones], [eye, -eye], [-eye, -eye]]))
    bounds = np.r_[1, [-np.inf] * (2 * size + 1)], np.hstack([one, TURNOVER * one, held, -held])
    box = np.repeat([0, -np.inf], size), np.inf
    problems = Problems.broadcast(0.1 * z, cotangent, A, bounds, box, auxiliary=size)
    return Workload.uncut([td.Simplex(), td.L1Ball(TURNOVER, torch.tensor(held))], problems, [size])


def friction(seed: int, batch: int = 256) -> Workload:
    """The contact forces of four feet, normal entry first, that give a force and a moment."""
    rng = np.random.default_rng(seed)
    A = np.hstack([np.vstack([np.eye(3), np.cross(foot, np.eye(3)).T]) for foot in FEET])
    directions = np.insert(rng.uniform(-0.3, 0.3, (batch, 4, 2)), 0, 1, axis=2)
    wrench = (rng.uniform(10, 70, (batch, 4, 1)) * directions).reshape(batch, 12) @ A.T
    z, cotangent = 30 * rng.standard_normal((batch, 12)), rng.standard_normal((batch, 12))
    upper = np.array([LARGEST_NORMAL_FORCE, np.inf, np.inf])
    cones = Cones(-sp.diags_array(np.tile([FRICTION, 1, 1], 4)).tocsr(), np.zeros(12), (3,) * 4)
    box = -np.inf, np.tile(upper, 4)
    problems = Problems.broadcast(z, cotangent, sp.csr_array(A), (wrench, wrench), box, cones)
    sets = [
        td.SecondOrderCone(slope=FRICTION),
        td.Box(upper=upper),
        td.Hyperplanes(torch.tensor(A), torch.tensor(wrench), ndim=2),
    ]
    return Workload.uncut(sets, problems, [4, 3])


def thrust(seed: int, batch: int = 64, steps: int = 20) -> Workload:
    """Accelerations of bounded size and rate that end at a given position and velocity."""
    rng = np.random.default_rng(seed)
    step = 10 / steps
    final = np.kron([step**2 * (np.arange(steps, 0, -1) - 0.5), np.full(steps, step)], np.eye(3))
    first, last = rng.uniform(-0.5, 0.5, (2, batch, 3))
    ramps = np.linspace(first, last, steps, axis=1)
    goal = ramps.reshape(batch, -1) @ final.T
    z, cotangent = rng.standard_normal((2, batch, 3 * steps))
    A = sp.vstack([sp.csr_array(final), differences(steps, 3)], format="csr")
    rate = np.full((batch, 3 * (steps - 1)), THRUST_RATE)
    lifted = sp.csr_array(np.kron(np.eye(steps), np.eye(4)[:, 1:]))
    balls = Cones(lifted, np.tile([1.0, 0, 0, 0], steps), (4,) * steps)
    bounds = np.hstack([goal, -rate]), np.hstack([goal, rate])
    sets = [
        td.Ball(1.0),
        td.RateLimit(THRUST_RATE),
        td.Hyperplanes(torch.tensor(final), torch.tensor(goal), ndim=2),
    ]
    problems = Problems.broadcast(z, cotangent, A, bounds, cones=balls)
    return Workload.uncut(sets, problems, [steps, 3])


def correlation(seed: int, batch: int = 32, size: int = 30) -> Workload:
    """The nearest correlation matrix to a symmetric one."""
    rng = np.random.default_rng(seed)
    z = np.triu(rng.uniform(-1, 1, (batch, size, size)))
    points = Points(z + np.triu(z, 1).swapaxes(1, 2), rng.standard_normal(z.shape))
    diagonal = sp.eye_array(size**2, format="csr")[:: size + 1]
    sets = [td.PositiveSemidefinite(), td.Hyperplanes(diagonal, 1.0, ndim=2)]
    return Workload.uncut(sets, points, oracle=structured.correlation)


def inequality(seed: int, batch: int = 64, size: int = 6, order: int = 4) -> Workload:
    """Variables in a box, under one linear matrix inequality."""
    rng = np.random.default_rng(seed)
    F = np.triu(rng.uniform(-1, 1, (size, order, order)))
    F += np.triu(F, 1).swapaxes(1, 2)
    z, cotangent = rng.standard_normal((2, batch, size))
    rows, identity = torch.tensor(F).flatten(1).T, np.eye(order).ravel()
    matrix = td.Preimage(td.PositiveSemidefinite(), rows, identity, shape=(order, order))
    problems = Inequalities(z, cotangent, Inequality(F))
    return Workload.uncut([td.Box(-1.0, 1.0), matrix], problems, oracle=by_scs.reference)


def grid(seed: int, path: Path, batch: int = 64) -> Workload:
    """DC power flow. The file's equalities are the demands, and its boxed entries generate."""
    rng, case = np.random.default_rng(seed), read(path)
    rows, size = case.A.shape
    load = rng.uniform(0.8, 1, (batch, 1)) * rng.uniform(0.95, 1.05, (batch, rows))
    load = np.where(case.lower == case.upper, load, 1)
    bounds, box = (load * case.lower, load * case.upper), (case.box_lower, case.box_upper)
    z, cotangent = 0.1 * rng.standard_normal((batch, size)), rng.standard_normal((batch, size))
    boxed = np.isfinite(box).all(axis=0)
    z[:, boxed] = rng.uniform(box[0][boxed], box[1][boxed], (batch, boxed.sum()))
    sets = [td.Slabs(case.A, *bounds), td.Box(*box)]
    return Workload.uncut(sets, Problems.broadcast(z, cotangent, case.A, bounds, box))


def battery(seed: int, batch: int = 1, steps: int = 672) -> Workload:
    """A week of charging by the quarter hour, full at half time.

    The layer gets the charge as dense running sums. Peers get it as auxiliary unknowns, which makes
    their problem banded, and Clarabel some hundred times as fast.
    """
    rng = np.random.default_rng(seed)
    z, cotangent = np.pad(rng.standard_normal((2, batch, steps)), [(0, 0), (0, 0), (0, steps)])
    lower, upper = np.full(steps, -7.0), np.full(steps, 11.0)
    lower[steps // 2] = 11
    change = sp.vstack([sp.eye_array(1, steps), differences(steps, 1)])
    A = sp.block_array([[-sp.eye_array(steps) / 4, change], [change, None]], format="csr")
    limit, power = np.repeat([0, 2.5], steps), np.full(steps, 5)
    box = np.r_[-power, lower], np.r_[power, upper]
    problems = Problems.broadcast(4 * z, cotangent, A, (-limit, limit), box, auxiliary=steps)
    sets = [
        td.Box(-5.0, 5.0),
        td.RateLimit(2.5, previous=0.0),
        td.Slabs(torch.tensor(np.tri(steps) / 4), lower, upper, ndim=2),
    ]
    return Workload.uncut(sets, problems, [steps, 1])
