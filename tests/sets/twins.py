"""The sets in CVXPY, written from their definitions. Each gives the constraints on one sample."""

import math

import cvxpy as cp
import numpy as np


def lines(x):
    return [x] if x.ndim == 1 else list(x)


def flat(x):
    return cp.vec(x, order="C")


def images(x, A, ndim):
    return [A @ flat(x)] if x.ndim == ndim else [A @ line for line in x]


def Box(lower=None, upper=None):
    return lambda x: (
        ([] if lower is None else [x >= lower]) + ([] if upper is None else [x <= upper])
    )


def Halfspaces(A, b, ndim=1):
    return lambda x: [image <= b for image in images(x, A, ndim)]


def Hyperplanes(A, b, ndim=1):
    return lambda x: [image == b for image in images(x, A, ndim)]


def Slabs(A, lower, upper, ndim=1):
    return lambda x: [c for image in images(x, A, ndim) for c in Box(lower, upper)(image)]


def RateLimit(rate, previous=None):
    def constraints(x):
        first = [] if previous is None else [cp.abs(x[0] - previous) <= rate]
        return first + [cp.abs(x[k] - x[k - 1]) <= rate for k in range(1, x.shape[0])]

    return constraints


def Simplex(total=1.0, dim=-1):
    return lambda x: [x >= 0, cp.sum(x, axis=x.ndim + dim) == total]


def Ball(radius=1.0, center=0.0):
    return lambda x: [cp.norm(line - center) <= radius for line in lines(x)]


def L1Ball(radius=1.0, center=0.0):
    return lambda x: [cp.norm1(line - center) <= radius for line in lines(x)]


def SecondOrderCone(slope=1.0):
    return lambda x: [cp.norm(line[1:]) <= slope * line[0] for line in lines(x)]


def PositiveSemidefinite(floor=0.0):
    return lambda x: [x == x.T, x >> floor * np.eye(x.shape[0])]


def Monotone(increasing=True):
    return lambda x: [cp.diff(line if increasing else -line) >= 0 for line in lines(x)]


def Part(inner, index):
    return lambda x: inner(x[..., index])


def Preimage(inner, A, b=0.0, *, ndim=1, shape=None):
    def constraints(x):
        values = [image + b for image in images(x, A, ndim)]
        if shape is not None:
            return [c for each in values for c in inner(cp.reshape(each, shape, order="C"))]
        return inner(values[0] if x.ndim == ndim else cp.vstack(values))

    return constraints


def Euclidean(weights=1.0):
    return lambda x, z: cp.sum(cp.multiply(weights + 0 * z, cp.square(x - z)))


def Mahalanobis(Q):
    Q = Q.toarray() if hasattr(Q, "toarray") else Q
    return lambda x, z: cp.quad_form(flat(x - z), cp.psd_wrap((Q + Q.T) / 2))


def KL(log_input):
    return lambda x, z: -cp.sum(cp.entr(x) + x + cp.multiply(x, z if log_input else np.log(z)))


def nearest(z, sets, divergence):
    x = cp.Variable(z.shape)
    problem = cp.Problem(cp.Minimize(divergence(x, z)), [c for each in sets for c in each(x)])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert math.isfinite(problem.value), problem.status
    return x.value
