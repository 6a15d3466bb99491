"""Clarabel's interior-point method (Goulart and Chen 2024), on each sample of a program."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
from numpy import ndarray
from scipy import sparse

from ...kernels.cpu import symbolic, threads
from ...kernels.cpu.tasks import stopped
from .blocks import block
from .cones import Cones
from .program import Point, Program

_SMALL = 1000
"""With no more entries and rows than this, a solve takes little memory and about a second."""


class Guess(NamedTuple):
    """What Clarabel says, which proves nothing."""

    point: Point
    is_ray: ndarray
    """Whether the point is offered as a sign of empty sets, or of an objective with no minimum."""
    iterations: ndarray


def guess(program: Program, tolerance: float, iterations: int) -> Guess:
    (count, width), height = program.q.shape, program.b.shape[1]
    point = Point(np.zeros((count, width)), np.zeros((count, height)), np.zeros((count, height)))
    found = Guess(point, np.zeros(count, bool), np.zeros(count, np.int64))
    P, A = sparse.triu(program.P, format="csc"), program.A.tocsc()
    settings, samples = _settings(tolerance, iterations), iter(range(count))

    def work(queue: ndarray) -> None:
        for i in samples:
            if stopped(queue):
                return
            data = block(P, i, count), program.q[i], block(A, i, count), program.b[i]
            solver = _solver(*data, program.cones, program.entropy[i], settings)
            if width + height > _SMALL:
                solver.set_termination_callback(lambda _: stopped(queue))
            answer = solver.solve()
            point.x[i], point.y[i] = answer.x[:width], answer.z[:height]
            point.s[i], found.iterations[i] = answer.s[:height], answer.iterations
            found.is_ray[i] = "Infeasible" in str(answer.status)

    # Counted as long, so that the calling thread only waits, and sees Ctrl-C.
    threads.run(work, count, 1.0)
    return found


def operations(program: Program) -> float:
    """Of one sample's factorisation, at most. Raises MemoryError if the factor cannot fit."""
    (count, width), height = program.q.shape, program.b.shape[1]
    if width + height <= _SMALL:
        return (width + height) ** 3 / 3
    P, A = program.P.tocoo(), program.A.tocoo()
    rows, columns = [P.row % width, width + A.row % height], [P.col % width, A.col % width]
    end = width + height
    for order in reversed(program.cones.semidefinite):  # Each has a dense block.
        size = order * (order + 1) // 2
        i, j = np.tril_indices(size, -1)
        end -= size
        rows, columns = [*rows, end + i], [*columns, end + j]
    places = (np.concatenate(each, dtype=np.int64) for each in (rows, columns))
    return symbolic.cost(*places, width + height).operations


def _settings(tolerance: float, iterations: int) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, 1, iterations
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    # With it, Clarabel calls SDPLIB's control1 solved at 18.06, where the optimum is 17.78.
    settings.chordal_decomposition_enable = False
    return settings


def _solver(
    P: sparse.csc_array,
    q: ndarray,
    A: sparse.csc_array,
    b: ndarray,
    cones: Cones,
    entropy: ndarray,
    settings: Any,
) -> Any:
    kinds = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonnegative)]
    kinds += map(clarabel.SecondOrderConeT, cones.second_order)
    kinds += map(clarabel.PSDTriangleConeT, cones.semidefinite)
    (entries,), width = entropy.nonzero(), len(q)
    if count := len(entries):
        # x log x ≤ t just when (-t, x, 1) is in the exponential cone.
        first = 3 * np.arange(count, dtype=np.int64)
        places = np.r_[first, first + 1], np.r_[width + first // 3, entries]
        rows = sparse.csc_array((np.repeat([1.0, -1.0], count), places), (3 * count, width + count))
        P.resize(width + count, width + count)
        A.resize(len(b), width + count)
        A, b = sparse.vstack([A, rows], format="csc"), np.r_[b, np.tile([0.0, 0.0, 1.0], count)]
        q = np.r_[q - entropy, entropy[entries]]
        kinds += [clarabel.ExponentialConeT()] * count
    return clarabel.DefaultSolver(P, q.tolist(), A, b.tolist(), kinds, settings)
