"""Reference answers from DAQP and Clarabel, polished to rounding error and then verified.

An interior-point answer can be 1e-5 away from the projection, too far to judge an error of 1e-8.
So the solver only names the active rows, and the answer is the projection onto those.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import clarabel
import daqp
import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.problems import Answer, Array, Problems, to_dense

LARGEST_FOR_DAQP = 200
TOLERANCE = 1e-11
# Active rows may be dependent. A damped solve, repeated, reaches the undamped answer.
DAMPING = 1e-9
REFINEMENTS = 6
ACTIVE_SET_GUESSES = 20


def reference(problems: Problems) -> Answer:
    """The projection of every problem, and its gradient."""
    A, b, equalities = problems.conic()
    is_small = problems.z.shape[1] <= LARGEST_FOR_DAQP
    find_duals = _daqp_duals if is_small else _clarabel_duals
    A = to_dense(A) if is_small else A

    def answer(i: int) -> Answer:
        rows = A[i] if A.ndim == 3 else A
        duals = find_duals(problems.z[i], rows, b[i], equalities)
        return _polish(problems.z[i], problems.cotangent[i], rows, b[i], equalities, duals)

    with ThreadPoolExecutor(1 if is_small else torch.get_num_threads()) as pool:
        x, gradient = zip(*pool.map(answer, range(len(problems))), strict=True)
    return Answer(np.array(x), np.array(gradient))


def _daqp_duals(z: Array, A: Array, b: Array, equalities: int) -> Array:
    is_equality = np.arange(len(b)) < equalities
    lower = np.where(is_equality, b, -np.inf)
    sense = np.where(is_equality, 5, 0).astype(np.intc)
    *_, info = daqp.solve(np.eye(len(z)), -z, A, b, lower, sense, primal_tol=TOLERANCE)
    return info["lam"]


def _clarabel_duals(z: Array, A: Array, b: Array, equalities: int) -> Array:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(b) - equalities)]
    identity = sparse.eye_array(len(z), format="csc")
    solver = clarabel.DefaultSolver(identity, -z, sparse.csc_array(A), b, cones, settings)
    return np.array(solver.solve().z)


def _polish(
    z: Array, cotangent: Array, A: Array, b: Array, equalities: int, duals: Array
) -> Answer:
    """Project onto the rows that `duals` marks, until the optimality conditions hold."""
    is_equality = np.arange(len(b)) < equalities
    x = z - A.T @ duals
    for _ in range(ACTIVE_SET_GUESSES):
        active = is_equality | (duals + TOLERANCE > b - A @ x)
        project = _affine_projector(A[active])
        x, multipliers = project(z, b[active], duals[active])
        duals = np.zeros(len(b))
        duals[active] = multipliers
        excess = A @ x - b
        faults = np.concatenate([excess, -excess[active], -duals[equalities:]])
        if faults.max() <= TOLERANCE:
            zeros = np.zeros_like(multipliers)
            return Answer(x, project(cotangent, zeros, zeros)[0])
    raise RuntimeError(
        f"the reference misses the optimality conditions by {faults.max():.1e}: is the set empty?"
    )


def _affine_projector(A: Array) -> Callable[[Array, Array, Array], tuple[Array, Array]]:
    """Maps `z`, `b` and rough multipliers to the nearest point with `A x = b`, and exact ones."""
    if isinstance(A, np.ndarray):
        solve = np.linalg.inv(A @ A.T + DAMPING * np.eye(len(A))).dot
    else:
        solve = splu((A @ A.T + DAMPING * sparse.eye_array(A.shape[0])).tocsc()).solve

    def project(z: Array, b: Array, multipliers: Array) -> tuple[Array, Array]:
        for _ in range(REFINEMENTS):
            multipliers = multipliers + solve(A @ (z - A.T @ multipliers) - b)
        return z - A.T @ multipliers, multipliers

    return project
