"""Clarabel by itself, which has no backward pass. One solver is set up, and serves each sample."""

import clarabel
import numpy as np
from scipy import sparse

from benchmarks.oracles.conic import clarabel_solver
from benchmarks.problems import Array, Inequalities
from benchmarks.timing import Pass


def prepare(problems: Inequalities, tol: float) -> Pass:
    order, size = problems.inequality.F.shape[1], problems.z.shape[1]
    A, b = problems.inequality.conic(np.tril_indices(order))
    cones = [clarabel.NonnegativeConeT(2 * size), clarabel.PSDTriangleConeT(order)]
    settings = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tol)
    # It takes new data only with these off.
    settings |= {"presolve_enable": False, "chordal_decomposition_enable": False}
    identity = sparse.eye_array(size, format="csc")
    solver = clarabel_solver(identity, -problems.z[0], A, b, cones, **settings)

    def project(z: Array) -> list[float]:
        solver.update(q=(-z).tolist())
        return solver.solve().x

    return lambda: (np.array([project(z) for z in problems.z]), np.full(problems.z.shape, np.nan))
