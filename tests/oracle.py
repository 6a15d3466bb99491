"""Independent solvers to test against."""

import clarabel
import daqp
import numpy as np
import scipy.sparse


def nearest(z, A, lower, upper):
    """The projection of the vector z onto lower ≤ A x ≤ upper, or None if that set is empty."""
    z, lower, upper = (np.array(v, dtype=float) for v in (z, lower, upper))
    if scipy.sparse.issparse(A):
        return _by_clarabel(z, scipy.sparse.csr_array(A), lower, upper)
    A = np.array(A, dtype=float)
    norms = np.linalg.norm(A, axis=1)
    norms[norms == 0] = 1
    A, lower, upper = A / norms[:, None], lower / norms, upper / norms
    kinds = np.where(lower == upper, 5, 0).astype(np.intc)
    bounds = np.minimum(upper, 1e30), np.maximum(lower, -1e30)
    x, _, flag, _ = daqp.solve(np.eye(len(z)), -z, A, *bounds, kinds, primal_tol=1e-11)
    return x if flag == 1 else _by_clarabel(z, scipy.sparse.csr_array(A), lower, upper)


def _by_clarabel(z, A, lower, upper):
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    rows = scipy.sparse.vstack([A[equal], A[above], -A[below]], format="csc")
    bounds = np.concatenate([upper[equal], upper[above], -lower[below]])
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-13
    identity = scipy.sparse.identity(len(z), format="csc")
    found = clarabel.DefaultSolver(identity, -z, rows, bounds, cones, settings).solve()
    if "Infeasible" in str(found.status):
        return None
    assert "Solved" in str(found.status), found.status
    return np.array(found.x)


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
