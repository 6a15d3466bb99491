"""The projections onto a Euclidean ball and a second-order cone, and their Jacobians.

Both scale a vector d: for a ball d = z - center, and for a cone d = z[1:]. So both Jacobians
shrink the part of the gradient that is across d, and differ only along it.

Arrays are `(samples, lines, length)`, and a task is a line.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.compiled import stays_finite
from ...jit.compiler import inline, kernel, own, step
from ...jit.tasks import claim
from ...status import Status
from .norm_limit import NormLimits

_SAFE = 2.0**900
"""A number between this and its reciprocal has neither overflowed nor lost digits to underflow."""
_RESCALE = 2.0**600
"""Brings the squares of any other vector into the normal range."""


class _Image(NamedTuple):
    """Where a line goes."""

    is_inside: bool
    """If it is, it stays, and the other fields do not matter."""
    radius: float
    """The length that d gets."""
    height: float
    """A cone's x[0]."""


@step
def _norm(d: ndarray, first: int) -> float:
    """Of d[first:], without overflow or underflow."""
    squares = _squares(d, first, 1.0)
    if 1 / _SAFE < squares < _SAFE:
        return math.sqrt(squares)
    scale = _RESCALE if squares < 1 else 1 / _RESCALE
    return math.sqrt(_squares(d, first, scale)) / scale


@inline
def _squares(d: ndarray, first: int, scale: float) -> float:
    squares = 0.0
    for j in range(first, len(d)):
        squares += (d[j] * scale) * (d[j] * scale)
    return squares


@inline
def _is_regular(is_cone: bool, size: float, norm: float, first_entry: float) -> bool:
    is_usual = size > 0 and 1 / _SAFE < size * size < _SAFE if is_cone else size >= 0
    return is_usual and stays_finite(norm) and stays_finite(first_entry)


@inline
def _image(is_cone: bool, size: float, norm: float, first_entry: float) -> _Image:
    """`size` is the radius or the slope, and `norm` is ‖d‖."""
    if not is_cone:
        return _Image(norm <= size and size > 0, size, 0.0)
    weight = 1 / (1 + size * size)
    height = max(weight * first_entry + (weight * size) * norm, 0.0)
    return _Image(norm <= size * first_entry, size * height, height)


@kernel
def project(
    queue: ndarray, z: ndarray, sets: NormLimits, x: ndarray, normals: ndarray, status: ndarray
) -> None:
    """`status` must come in as CONVERGED."""
    _, lines, length = z.shape
    first = np.int64(sets.is_cone)
    d = np.empty(length)
    for task in claim(queue):
        s, i = divmod(task, lines)
        center = own(own(sets.center, s), i)
        size = own(own(sets.size, s), i)
        for j in range(length):
            d[j] = z[s, i, j] - own(center, j)
        norm = _norm(d, first)
        image = _image(sets.is_cone, size, norm, d[0])
        is_accepted = _is_regular(sets.is_cone, size, norm, d[0])
        for j in range(length):
            moved = own(center, j) + image.radius * (d[j] / norm if norm else 0.0)
            x[s, i, j] = z[s, i, j] if image.is_inside else image.height if j < first else moved
            normals[s, i, j] = np.float64(z[s, i, j]) - x[s, i, j]
            is_accepted &= stays_finite(x[s, i, j])
        if not is_accepted:
            status[s] = Status.MAX_CYCLES.value


@kernel
def adjoint(
    queue: ndarray,
    g: ndarray,
    sets: NormLimits,
    x: ndarray,
    normals: ndarray,
    v: ndarray,
    mu: ndarray,
    unsolved: ndarray,
) -> None:
    """With u = d / ‖d‖, J g = (radius / ‖d‖) (g - (uᵀg) u), and a cone's x slides along its ray."""
    _, lines, length = g.shape
    first = np.int64(sets.is_cone)
    d = np.empty(length)
    for task in claim(queue):
        s, i = divmod(task, lines)
        center = own(own(sets.center, s), i)
        size = own(own(sets.size, s), i)
        for j in range(length):
            d[j] = (x[s, i, j] - own(center, j)) + normals[s, i, j]
        norm = _norm(d, first)
        image = _image(sets.is_cone, size, norm, d[0])
        if not _is_regular(sets.is_cone, size, norm, d[0]):
            unsolved[s] = True

        along = 0.0
        for j in range(first, length):
            d[j] = d[j] / norm if norm else 0.0
            along += d[j] * g[s, i, j]
        shrink = image.radius / norm if norm else 0.0
        rise = (g[s, i, 0] + size * along) / (1 + size * size) if image.height > 0 else 0.0
        outward = size * rise if sets.is_cone else 0.0
        for j in range(length):
            moved = shrink * (g[s, i, j] - along * d[j]) + outward * d[j]
            product = g[s, i, j] if image.is_inside else rise if j < first else moved
            v[s, i, j] = product
            mu[s, i, j] = g[s, i, j] - product
