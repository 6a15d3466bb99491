"""The algebra of second-order cones ‖s[1:]‖ ≤ s[0]. `s[0]` is the head, and the rest the tail.

The interior-point method's scaling is Nesterov and Todd's, as in Vandenberghe (2010).
"""

import math
from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inline, step
from ...jit.pointers import Pointer


class Cone(NamedTuple):
    """It lies over the places from `start` to `end` of a vector."""

    number: int
    start: int
    end: int


class Eigenvalues(NamedTuple):
    """Both Newton methods give a cone's block of H this form, for some unit vector u."""

    ray: float
    """The largest, along (1, u)."""
    across: float
    normal: float
    """The smallest, along (1, -u)."""


@inline
def cone_at(cones: ndarray, number: int) -> Cone:
    return Cone(number, cones[number], cones[number + 1])


@step
def tail_dot(a: Pointer, b: Pointer, cone: Cone) -> float:
    result = 0.0
    for i in range(cone.start + 1, cone.end):
        result += a[i] * b[i]
    return result


@inline
def tail_norm(s: Pointer, cone: Cone) -> float:
    return math.sqrt(tail_dot(s, s, cone))


@inline
def _hyperbolic_norm(s: Pointer, cone: Cone) -> float:
    """The root of head² - ‖tail‖²."""
    norm = tail_norm(s, cone)
    return math.sqrt((s[cone.start] - norm) * (s[cone.start] + norm))


@step
def find_scaling(slack: Pointer, dual: Pointer, cone: Cone, w: Pointer) -> float:
    """The W with W dual = W⁻¹ slack, as a point `w` of hyperbolic norm 1, and a factor."""
    slack_norm = _hyperbolic_norm(slack, cone)
    dual_norm = _hyperbolic_norm(dual, cone)
    product = slack[cone.start] * dual[cone.start] + tail_dot(slack, dual, cone)
    divisor = math.sqrt(2 + 2 * product / (slack_norm * dual_norm))
    for i in range(cone.start, cone.end):
        reflected = dual[i] if i == cone.start else -dual[i]
        w[i] = (slack[i] / slack_norm + reflected / dual_norm) / divisor
    return math.sqrt(slack_norm / dual_norm)


@inline
def squared_scaling(w: Pointer, factor: float, cone: Cone) -> Eigenvalues:
    """Of W²."""
    across = factor * factor
    spread = (w[cone.start] + tail_norm(w, cone)) ** 2
    return Eigenvalues(across * spread, across, across / spread)


@step
def apply_scaling(w: Pointer, factor: float, cone: Cone, v: Pointer, out: Pointer) -> None:
    """W v, which may overwrite v."""
    inner = tail_dot(w, v, cone)
    head = v[cone.start]
    along = head + inner / (1 + w[cone.start])
    out[cone.start] = factor * (w[cone.start] * head + inner)
    for i in range(cone.start + 1, cone.end):
        out[i] = factor * (v[i] + w[i] * along)


@inline
def jordan_product(a: Pointer, b: Pointer, cone: Cone, out: Pointer) -> None:
    head = cone.start
    out[head] = a[head] * b[head] + tail_dot(a, b, cone)
    for i in range(head + 1, cone.end):
        out[i] = a[head] * b[i] + b[head] * a[i]


@step
def jordan_divide(v: Pointer, by: Pointer, cone: Cone) -> None:
    """Undo the Jordan product with `by`, in place."""
    head = cone.start
    norm = _hyperbolic_norm(by, cone)
    v[head] = (by[head] * v[head] - tail_dot(by, v, cone)) / (norm * norm)
    for i in range(head + 1, cone.end):
        v[i] = (v[i] - v[head] * by[i]) / by[head]


@step
def inverse_step(s: Pointer, move: Pointer, cone: Cone) -> float:
    """The inverse of the longest step from `s` that stays in the cone, or less than 0."""
    norm = _hyperbolic_norm(s, cone)
    head = (s[cone.start] * move[cone.start] - tail_dot(s, move, cone)) / norm
    along = (head + move[cone.start]) / (s[cone.start] + norm)
    square = 0.0
    for i in range(cone.start + 1, cone.end):
        square += (move[i] - along * s[i]) ** 2
    return (math.sqrt(square) - head) / norm
