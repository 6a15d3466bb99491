"""Batches drawn to stress one structure each."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse as sp

import torch_dykstra as td
from benchmarks.problems import Array, Problems, differences
from benchmarks.workloads.workload import Piece, Workload

RATE = 0.2
CELLS = 24
CELL_LIMIT = 0.5


def actuators(seed: int, batch: int = 64, steps: int = 10, width: int = 396) -> Workload:
    """Amplitude and rate limits, which fall apart into one small problem per actuator."""
    rng = np.random.default_rng(seed)
    z, cotangent = rng.standard_normal((2, batch, steps, width))
    previous = rng.uniform(-1, 1, (batch, width))
    piece = _actuator_piece(z, cotangent, previous, np.arange(width)[:, None], summed=False)
    return Workload(z, cotangent, _actuator_sets(previous), [piece])


def coupled(seed: int, batch: int = 64, steps: int = 10, width: int = 396) -> Workload:
    """Those limits, and at each step one on the sum over each cell: a problem per cell."""
    rng = np.random.default_rng(seed)
    z, cotangent = rng.standard_normal((2, batch, steps, width))
    cell = CELLS * np.arange(width) // width
    sums = (cell == np.arange(CELLS)[:, None]).astype(float)
    sizes = sums.sum(axis=1)
    previous = rng.uniform(-1, 1, (batch, width))
    previous = (previous - (previous @ sums.T / sizes)[:, cell]) / 2

    groups = (np.flatnonzero(sizes[cell] == size).reshape(-1, int(size)) for size in set(sizes))
    pieces = [_actuator_piece(z, cotangent, previous, group, summed=True) for group in groups]
    sets = [*_actuator_sets(previous), td.Slabs(torch.tensor(sums), -CELL_LIMIT, CELL_LIMIT)]
    return Workload(z, cotangent, sets, pieces)


def dense(seed: int, batch: int = 1024, size: int = 100) -> Workload:
    """Shared dense equalities and inequalities, with a right-hand side per sample."""
    rng = np.random.default_rng(seed)
    E, G = rng.standard_normal((2, size // 2, size))
    b = rng.uniform(-1, 1, (batch, len(E)))
    # With this h, E⁺ b is feasible for every b in the cube.
    h = np.abs(G @ np.linalg.pinv(E)).sum(axis=1)
    z, cotangent = 3 * rng.standard_normal((batch, size)), rng.standard_normal((batch, size))
    lower = np.hstack([b, np.full_like(b, -np.inf)])
    upper = np.hstack([b, np.full_like(b, h)])
    problems = Problems.broadcast(z, cotangent, sp.csr_array(np.vstack([E, G])), (lower, upper))
    sets: list[td.ConvexSet] = [
        td.Hyperplanes(torch.tensor(E), torch.tensor(b)),
        td.Halfspaces(torch.tensor(G), torch.tensor(h)),
    ]
    return Workload.uncut(sets, problems)


def small(seed: int, batch: int = 4096, size: int = 6) -> Workload:
    """A box and a few rows, different for each sample."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((batch, 2 * size, size))
    b = rng.uniform(0.1, 1, (batch, 2 * size))
    z, cotangent = 2 * rng.standard_normal((batch, size)), rng.standard_normal((batch, size))
    problems = Problems.broadcast(z, cotangent, A, bounds=(-np.inf, b), box=(-1, 1))
    rows = td.Halfspaces(torch.tensor(A), torch.tensor(b))
    return Workload.uncut([td.Box(-1.0, 1.0), rows], problems)


def single(seed: int, batch: int = 1) -> Workload:
    """One sample of `small`: the cost of a call."""
    return small(seed, batch)


def sparse(seed: int, batch: int = 8, size: int = 10_000) -> Workload:
    """A box and as many shared rows as unknowns, each with five entries near the diagonal."""
    rng = np.random.default_rng(seed)
    rows = np.arange(size)[:, None].repeat(5, axis=1)
    columns = (rows + rng.integers(1, 20, rows.shape).cumsum(axis=1)) % size
    entries = rng.standard_normal(rows.size)
    A = sp.csr_array((entries, (rows.ravel(), columns.ravel())), shape=(size, size))
    b = rng.uniform(0.1, 1, size)
    z, cotangent = rng.standard_normal((2, batch, size))
    problems = Problems.broadcast(z, cotangent, A, bounds=(-np.inf, b), box=(-1, 1))
    return Workload.uncut([td.Box(-1.0, 1.0), td.Halfspaces(A, torch.tensor(b))], problems)


def _actuator_sets(previous: Array) -> list[td.ConvexSet]:
    return [td.Box(-1.0, 1.0), td.RateLimit(RATE, previous=torch.tensor(previous))]


def _actuator_piece(
    z: Array, cotangent: Array, previous: Array, groups: NDArray[np.intp], summed: bool
) -> Piece:
    """A problem for each row of `groups`, over the plans of the actuators that it lists."""
    batch, steps, width = z.shape
    size = groups.shape[1]
    entries = (width * np.arange(steps)[:, None] + groups[:, None]).reshape(len(groups), -1)

    def cut(plans: Array) -> Array:
        return plans.reshape(batch, -1)[:, entries].reshape(-1, steps * size)

    A = differences(steps, size)
    limit = np.full(A.shape[0], RATE)
    if summed:
        totals = sp.kron(sp.eye_array(steps), np.ones((1, size)), format="csr")
        A, limit = sp.vstack([A, totals], format="csr"), np.append(limit, [CELL_LIMIT] * steps)
    # The first step's rate limit narrows the box, which spares the peers those rows.
    lower, upper = -np.ones_like(z), np.ones_like(z)
    lower[:, 0], upper[:, 0] = np.maximum(previous - RATE, -1), np.minimum(previous + RATE, 1)
    box = cut(lower), cut(upper)
    return Piece(Problems.broadcast(cut(z), cut(cotangent), A, (-limit, limit), box), entries)
