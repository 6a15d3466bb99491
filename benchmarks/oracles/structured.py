"""References for problems that a conic solver does not reach: a formula, or Newton on the dual.

Each Newton method ends only when the constraints hold to rounding. The other optimality conditions
hold by construction.
"""

import numpy as np
from scipy.special import logsumexp

from benchmarks.problems import Answer, Array, Points

TOLERANCE = 1e-12
NEWTON_STEPS = 200
RIDGE = 1e-13


def sparsemax(points: Points) -> Answer:
    """By sorting (Held, Wolfe and Crowder 1974)."""
    sums = np.sort(points.z)[:, ::-1].cumsum(axis=1)
    level = ((sums - 1) / np.arange(1, sums.shape[1] + 1)).max(axis=1, keepdims=True)
    x = np.maximum(points.z - level, 0)
    mean = points.cotangent.mean(axis=1, where=x > 0, keepdims=True)
    return Answer(x, np.where(x > 0, points.cotangent - mean, 0))


def sinkhorn(points: Points) -> Answer:
    """A scaling sweep and a short Newton step in turn."""
    logits = points.z
    for _ in range(NEWTON_STEPS):
        for axis in (1, 2):
            logits = logits - logsumexp(logits, axis, keepdims=True)
        x = np.exp(logits)
        excess = _marginals(x) - 1
        if np.abs(excess).max() <= TOLERANCE:
            return Answer(x, x * (points.cotangent - _shift(x, _marginals(x * points.cotangent))))
        step = _shift(x, excess)
        logits = logits - step / np.abs(step).max(axis=(1, 2), keepdims=True).clip(min=1)
    raise RuntimeError(f"the reference misses the marginals by {np.abs(excess).max():.1e}")


def correlation(points: Points) -> Answer:
    """Qi and Sun's (2006) Newton method, with a dense Jacobian."""
    x, gradient = zip(*map(_nearest_correlation, points.z, points.cotangent), strict=True)
    return Answer(np.array(x), np.array(gradient))


def _marginals(x: Array) -> Array:
    return np.hstack([x.sum(axis=2), x.sum(axis=1)])


def _shift(x: Array, change: Array) -> Array:
    """The `u[i] + v[j]` that, added to `log x`, changes the marginals so, to first order."""
    n = x.shape[1]
    hessian = (_marginals(x)[:, None] + RIDGE) * np.eye(2 * n)
    hessian[:, :n, n:], hessian[:, n:, :n] = x, x.swapaxes(1, 2)
    # Raising u and lowering v changes nothing, so the last of v stays zero.
    free = np.linalg.solve(hessian[:, :-1, :-1], change[:, :-1, None])[..., 0]
    u, v = np.split(np.pad(free, [(0, 0), (0, 1)]), 2, axis=1)
    return u[:, :, None] + v[:, None]


def _nearest_correlation(z: Array, cotangent: Array) -> Answer:
    shift = 1 - z.diagonal()
    for _ in range(NEWTON_STEPS):
        values, Q = np.linalg.eigh(z + np.diag(shift))
        x = Q * values.clip(min=0) @ Q.T
        slopes = (1 + (values + values[:, None]) / (abs(values) + abs(values[:, None]))) / 2
        jacobian = np.array([((Q * row) @ slopes * (Q * row)).sum(axis=1) for row in Q])
        excess = x.diagonal() - 1
        if np.abs(excess).max() <= TOLERANCE:
            break
        shift = shift - np.linalg.solve(jacobian, excess)
    else:
        raise RuntimeError(f"the reference misses the diagonal by {np.abs(excess).max():.1e}")

    def derivative(change: Array) -> Array:
        return Q @ (slopes * (Q.T @ change @ Q)) @ Q.T

    free = derivative((cotangent + cotangent.T) / 2)
    return Answer(x, free - derivative(np.diag(np.linalg.solve(jacobian, free.diagonal()))))
