"""Clarabel's interior-point method (Goulart and Chen 2024), on each sample of a program."""

from itertools import takewhile
from typing import Any, NamedTuple

import clarabel
import numpy as np
from numpy import ndarray
from scipy import sparse

from ...jit import threads
from ...jit.tasks import stopped
from ...linalg.compiled import symbolic
from ...runtime.memory import spare_memory
from .blocks import Block, block
from .cones import Cones
from .program import SMALL, Point, Program

_BLOCK_BYTES = 64
"""For each entry of a semidefinite matrix's dense block, in Clarabel's copies of it."""
_RAY_TOLERANCE = 1e-15
"""Our own proof needs a ray to about rounding, which takes a few more iterations."""
LONG = 1.0
"""Seconds. Each solve counts as long, so that the calling thread only waits, and sees Ctrl-C."""


class Options(NamedTuple):
    tolerance: float
    iterations: int
    regularisation: float


class Guess(NamedTuple):
    """What Clarabel says, which proves nothing."""

    point: Point
    is_ray: ndarray
    """Then `y` would show that the sets are empty, or `x` that there is no minimum."""
    iterations: ndarray


def guess(program: Program, options: Options) -> Guess:
    """A sample that Clarabel cannot take gets NaN."""
    count, width = program.q.shape
    height = program.b.shape[1]
    x, y, s = (np.full((count, size), np.nan) for size in (width, height, height))
    found = Guess(Point(x, y, s), np.zeros(count, bool), np.zeros(count, np.int64))
    P, A = sparse.triu(program.P, format="csc"), program.A.tocsc()
    settings = _settings(options)
    samples = iter(range(count))

    def solve(i: int, queue: ndarray) -> None:
        data = block(P, i, count), program.q[i], block(A, i, count), program.b[i]
        solver = _solver(*data, program.cones, program.entropy[i], settings)
        if width + height > SMALL:
            solver.set_termination_callback(lambda _: stopped.py_func(queue))
        answer = solver.solve()
        x[i], y[i], s[i] = answer.x[:width], answer.z[:height], answer.s[:height]
        found.is_ray[i] = "Infeasible" in str(answer.status)
        found.iterations[i] = answer.iterations

    def work(queue: ndarray) -> None:
        for i in takewhile(lambda _: not stopped.py_func(queue), samples):
            try:
                solve(i, queue)
            except BaseException as error:
                # Rust's panic, as when an eigenvalue overflows, has no class that can be imported.
                if type(error).__name__ != "PanicException":
                    raise

    threads.run(work, count, LONG)
    return found


def operations(program: Program) -> float:
    """Of one sample's factorisation, roughly. Raises MemoryError if the factor cannot fit."""
    width, height = program.q.shape[1], program.b.shape[1]
    if width + height <= SMALL:
        return (width + height) ** 3 / 3
    triangles = np.array([k * (k + 1) / 2 for k in program.cones.semidefinite])
    needed = _BLOCK_BYTES * float(np.sum(triangles**2))
    spare_memory(needed, f"{len(triangles):,} semidefinite matrices", "Use fewer, or smaller ones")
    P, A = program.P.tocoo(), program.A.tocoo()
    rows = np.concatenate([P.row % width, width + A.row % max(height, 1)], dtype=np.int64)
    columns = np.concatenate([P.col % width, A.col % width], dtype=np.int64)
    return symbolic.cost(rows, columns, width + height).operations + float(np.sum(triangles**3)) / 3


def _settings(options: Options) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.max_iter = options.iterations
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = options.tolerance
    settings.tol_infeas_rel = _RAY_TOLERANCE
    settings.static_regularization_constant = options.regularisation
    # With it, Clarabel calls SDPLIB's control1 solved at 18.06, where the optimum is 17.78.
    settings.chordal_decomposition_enable = False
    return settings


def _solver(
    P: Block, q: ndarray, A: Block, b: ndarray, cones: Cones, entropy: ndarray, settings: Any
) -> Any:
    kinds = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonnegative)]
    kinds += map(clarabel.SecondOrderConeT, cones.second_order)
    kinds += map(clarabel.PSDTriangleConeT, cones.semidefinite)
    width = len(q)
    entries = np.flatnonzero(entropy)
    if not (count := len(entries)):
        return clarabel.DefaultSolver(P, q.tolist(), A, b.tolist(), kinds, settings)
    # x log x ≤ t just when (-t, x, 1) is in the exponential cone.
    first = 3 * np.arange(count, dtype=np.int64)
    places = np.r_[first, first + 1], np.r_[width + first // 3, entries]
    rows = sparse.csc_array((np.repeat([1.0, -1.0], count), places), (3 * count, width + count))
    hessian, matrix = (sparse.csc_array(each[:3], each.shape) for each in (P, A))
    hessian.resize(width + count, width + count)
    matrix.resize(len(b), width + count)
    matrix = sparse.vstack([matrix, rows], format="csc")
    q, b = np.r_[q - entropy, entropy[entries]], np.r_[b, np.tile([0.0, 0.0, 1.0], count)]
    kinds += [clarabel.ExponentialConeT()] * count
    return clarabel.DefaultSolver(hessian, q, matrix, b, kinds, settings)
