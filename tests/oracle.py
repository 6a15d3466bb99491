"""Solvers to test against, which the library never calls."""

import daqp
import numpy as np
import piqp
import scipy.optimize
import scipy.sparse


def nearest(z, A, lower, upper):
    """The projection of the vector z onto lower ≤ A x ≤ upper, or None if that set is empty."""
    z, lower, upper = (np.array(v, dtype=float) for v in (z, lower, upper))
    if scipy.sparse.issparse(A):
        return _by_piqp(z, scipy.sparse.csr_array(A), lower, upper)
    A = np.array(A, dtype=float)
    norms = np.linalg.norm(A, axis=1)
    norms[norms == 0] = 1
    A, lower, upper = A / norms[:, None], lower / norms, upper / norms
    kinds = np.where(lower == upper, 5, 0).astype(np.intc)
    bounds = np.minimum(upper, 1e30), np.maximum(lower, -1e30)
    x, _, flag, _ = daqp.solve(np.eye(len(z)), -z, A, *bounds, kinds, primal_tol=1e-11)
    return x if flag == 1 else _by_piqp(z, scipy.sparse.csr_array(A), lower, upper)


def _by_piqp(z, A, lower, upper):
    equal, A = lower == upper, scipy.sparse.csc_matrix(A)
    solver, identity = piqp.SparseSolver(), scipy.sparse.identity(len(z), format="csc")
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-12
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-13
    solver.setup(identity, -z, A[equal], upper[equal], A[~equal], lower[~equal], upper[~equal])
    if (status := solver.solve()) == piqp.PIQP_SOLVED:
        return np.array(solver.result.x)
    rows = scipy.optimize.LinearConstraint(A, lower, upper)
    is_empty = scipy.optimize.milp(0 * z, constraints=rows, bounds=(-np.inf, np.inf)).status == 2
    assert is_empty, status
    return None


def limit_rows(steps, width, lower, upper, rise, fall, previous=None):
    """Amplitude and rate limits on a flattened (steps, width) plan, as (A, lower, upper)."""
    lower, upper, rise, fall = (
        np.broadcast_to(np.asarray(v, dtype=float), (steps, width)).ravel()
        for v in (lower, upper, rise, fall)
    )
    size = steps * width
    low, high = -fall.copy(), rise.copy()
    low[:width] = -np.inf if previous is None else low[:width] + np.asarray(previous)
    high[:width] = np.inf if previous is None else high[:width] + np.asarray(previous)
    A = np.vstack([np.eye(size), np.eye(size) - np.eye(size, k=-width)])
    return A, np.concatenate([lower, low]), np.concatenate([upper, high])
