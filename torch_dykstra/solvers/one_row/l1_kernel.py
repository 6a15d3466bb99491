"""A lone l1 ball: the magnitudes go onto a simplex and keep their signs (Duchi et al. 2008).

Arrays are `(samples, lines, length)`, and a task is a line.
"""

import math

import numpy as np
from numpy import ndarray

from ...certificates.overflow import has_overflowed
from ...jit.compiler import builder, inline, kernel, own
from ...jit.tasks import claim
from ...status import Status
from ..closed_form.norm_limit import NormLimits
from .knapsack import Line, find_root, new_work


@builder
def _constant(value: float) -> ndarray:
    array = np.empty(1)
    array[0] = value
    return array


@kernel
def project(
    queue: ndarray, z: ndarray, balls: NormLimits, x: ndarray, normals: ndarray, status: ndarray
) -> None:
    """`status` must come in as CONVERGED."""
    _, lines, length = z.shape
    work = new_work(length)
    sizes = np.empty(length)
    shrunk = np.empty(length)
    activity = np.empty(length, np.int8)
    one = _constant(1.0)
    zero = _constant(0.0)
    infinity = _constant(np.inf)
    for task in claim(queue):
        s, i = divmod(task, lines)
        center = own(own(balls.center, s), i)
        for j in range(length):
            sizes[j] = abs(z[s, i, j] - own(center, j))
        simplex = Line(
            z=sizes,
            weights=one,
            row=one,
            lower=zero,
            upper=infinity,
            low=-np.inf,
            high=own(own(balls.size, s), i),
            x=shrunk,
            active_limits=activity,
            is_contiguous=True,
        )
        root = find_root(simplex, work, balls.tol)
        for j in range(length):
            point = np.float64(z[s, i, j])
            moved = own(center, j) + math.copysign(shrunk[j], point - own(center, j))
            x[s, i, j] = moved if root.activity else point
            normals[s, i, j] = point - x[s, i, j]
        if not root.is_accepted or has_overflowed(x[s, i]):
            status[s] = Status.MAX_CYCLES.value


@inline
def _sign(x: ndarray, center: ndarray, j: int) -> float:
    """Of x - center. An entry that was put on the center was then rounded to its dtype."""
    rounded = x.dtype.type(own(center, j))
    return 1.0 * (x[j] > rounded) - 1.0 * (x[j] < rounded)


@kernel
def adjoint(
    queue: ndarray,
    g: ndarray,
    balls: NormLimits,
    x: ndarray,
    normals: ndarray,
    v: ndarray,
    mu: ndarray,
    unsolved: ndarray,
) -> None:
    """On the boundary, only the entries off the center move, and their sizes keep their sum."""
    _, lines, length = g.shape
    for task in claim(queue):
        s, i = divmod(task, lines)
        center = own(own(balls.center, s), i)
        point = x[s, i]
        is_active = own(own(balls.size, s), i) <= 0
        outward = moving = 0.0
        for j in range(length):
            sign = _sign(point, center, j)
            is_active |= normals[s, i, j] != 0
            outward += sign * g[s, i, j]
            moving += abs(sign)
        mean = outward / max(moving, 1.0)
        for j in range(length):
            sign = _sign(point, center, j)
            tangent = (sign * g[s, i, j] - mean) * sign if is_active else g[s, i, j]
            v[s, i, j] = tangent
            mu[s, i, j] = g[s, i, j] - tangent
